"""Cohen, Lewin-Eytan, Naor and Raz: "Near Optimal Placement of Virtual Network Functions" (2015).
The least setup cost plus distance from clients to their functions, on nodes of limited size.

A problem outside that model is narrowed to it in these ways:

- The paper has no routes. A demand keeps its `path` if the chosen sites lie on it in a suitable order.
  Otherwise it is routed through those sites.
- The paper has no order. Each function of an ordered chain is placed alone, and the route then visits them in
  order.
- With a `links` or `delay` weight, a client's distance includes what the site adds to its walk.
- The shared repair deals with overfilled sites, bandwidth, delay bounds, `max_instances` and rule limits. For
  `location-uncapacitated`, it deals with the instances' capacities too.

The paper has one kind of resource. Several kinds work here, but the factors on node size are not proven for
them. If one of the two rounding algorithms runs out of time, the plan is that of `location-greedy`, with a
note.

A plan's `details` describe the raw result, which is the one before repair:

- `raw_cost` is the paper's weighted cost, and `raw_setup` and `raw_distance` are its two terms.
- `raw_size_factor` is the fullest site's load over its size. A value above 1 is a violation.
- `relaxed_cost` is the optimum of the paper's linear program. Only the rounding algorithms give it.
"""
