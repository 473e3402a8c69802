"""Tomassilli et al.: "Provably Efficient Algorithms for Placement of Service Function Chains with Ordering
Constraints" (2018). The cheapest functions that serve ordered chains on fixed paths, without capacities.
"""
