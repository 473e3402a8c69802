"""Sang, Ji, Gupta, Du and Ye: "Provably Efficient Algorithms for Joint Placement and Allocation of Virtual
Network Functions" (2017). The fewest instances of one function for splittable flows on fixed paths.

A problem outside that model is narrowed to it in these ways, which are this project's design:

- A demand without a `path`, or with one whose sites cannot serve it, first gets the cheapest walk past
  suitable sites, unless it is pinned. The `links` and `delay` weights affect only the choice of that walk.
- For chains, the algorithm runs once for each function at each position. An unordered chain is first given an
  order that its path can serve.
- A demand that is not `splittable` is packed whole into one instance.
- The shared repair deals with sites' resources, bandwidth, delay bounds, `max_instances` and rule limits.

In a plan's `details`, `raw_instances` is the number of instances before repair.
"""
