"""Lange et al., "A Multi-Objective Heuristic for the Optimization of Virtual Network Function Chain
Placement" (2017).

A placement is the site of each function of each demand. Routes follow from it by least-delay paths, and
instances by first-fit packing. Total delay, hops, instances and cpu are minimised together.

Both algorithms take each chain in its written order, and place a demand whole or not at all. Splitting,
leaving functions out, routing round a full link and `max_rules` are left to the shared repair. A pinned
demand is refused. A link's bandwidth is for each direction here, whereas in the paper both directions share
it.
"""
