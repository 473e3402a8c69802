"""Tomassilli et al.: "Provably Efficient Algorithms for Placement of Service Function Chains with Ordering
Constraints" (2018). The cheapest functions that serve ordered chains on fixed paths, without capacities.

A problem outside that model is narrowed to it in these ways:

- A demand without a `path`, or with one whose sites cannot serve it, first gets the cheapest walk past
  suitable sites, unless it is pinned. The `links` and `delay` weights affect only the choice of that walk.
- An unordered chain becomes one request for each of its functions, which has the same optimum.
- The shared repair deals with instances' capacities, sites' resources, bandwidth, delay bounds,
  `max_instances` and rule limits.

If `chain-rounding` or `chain-tree` runs out of time, or the latter's tables grow too large, the plan is that
of `chain-greedy`, with a note.

A plan's `details` have these keys:

- `raw_setup` is the setup cost before repair.
- `setup_before_dropping` is the setup cost before `chain-greedy` or `chain-rounding` dropped the unneeded
  instances.
- `relaxed_setup` is the optimum of `chain-rounding`'s linear program, and `trials` is how many roundings it
  tried.
"""
