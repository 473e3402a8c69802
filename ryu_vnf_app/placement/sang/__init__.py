"""Sang, Ji, Gupta, Du and Ye: "Provably Efficient Algorithms for Joint Placement and Allocation of Virtual
Network Functions" (2017). The fewest instances of one function for splittable flows on fixed paths.
"""
