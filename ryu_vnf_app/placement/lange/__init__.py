"""Lange et al., "A Multi-Objective Heuristic for the Optimization of Virtual Network Function Chain
Placement" (2017).

A placement is the site of each function of each demand. Routes follow from it by least-delay paths, and
instances by first-fit packing. Total delay, hops, instances and cpu are minimised together.
"""
