"""`chain-greedy`: SFCFastGreedy.

Idea: chains are satisfied exactly when all their proper cuts are hit (see `cuts`), which is a hitting set
problem. Place the function that has the least cost for each newly hit cut, and repeat. Only the requests
that the new instance touches are counted again. At the end, instances that no request needs are dropped.

Two parts are this project's design. The first is the counting, which uses two tables, one from each end of
the path, to find the cuts that each possible instance would newly hit. The second is the dropping of unneeded
instances, which tries the dearest first. The package's docstring says how a problem outside the paper's model
is treated.

Complexity: O(ls) for each count, and at most ls counts for each request, on paths of l nodes with chains of
s functions.

Guarantee: at most H(number of proper cuts), about ln |D| + (s - 1) ln l, times the least setup cost.

Reference: Tomassilli et al., "Provably Efficient Algorithms for Placement of Service Function Chains with
Ordering Constraints" (2018), Section IV-C.
"""

from __future__ import annotations

import heapq
from collections import Counter

from ryu_vnf_app.model import Plan, Problem
from ryu_vnf_app.placement.narrowing.clock import Deadline
from ryu_vnf_app.placement.narrowing.fixed_paths import FixedPaths
from ryu_vnf_app.placement.options import Options
from ryu_vnf_app.placement.tomassilli.covering import Covering, Location, Request
from ryu_vnf_app.placement.tomassilli.cuts import count_newly_hit

LEAST_SECONDS = 0.25  # stopping sooner saves nothing, as the repair step would have to do the work


def solve(problem: Problem, options: Options) -> Plan:
    return greedy_plan(Covering(FixedPaths(problem)), options)


def greedy_plan(covering: Covering, options: Options) -> Plan:
    chosen = choose(covering, Deadline(max(LEAST_SECONDS, options.seconds_left() - options.time_limit / 5)))
    notes = []
    placed = set(chosen)
    if any(request.hops(placed) is None for request in covering.requests):
        notes.append("time ran out before the greedy algorithm had served every demand")
    placement = covering.without_unneeded(sorted(chosen, key=covering.costs.__getitem__, reverse=True))
    return covering.plan(placement, notes, {"setup_before_dropping": covering.cost(chosen)})


def choose(covering: Covering, deadline: Deadline) -> list[Location]:
    """The locations in the order of their choice. Incomplete only if time runs out."""
    chosen: dict[Location, None] = {}
    gains: Counter[Location] = Counter()
    counted: dict[Request, dict[Location, int]] = {request: {} for request in covering.requests}

    def count_again(request: Request) -> None:
        copies = covering.requests[request]
        for location, cuts in counted[request].items():
            gains[location] -= copies * cuts
        counted[request] = count_newly_hit(request, chosen)
        for location, cuts in counted[request].items():
            gains[location] += copies * cuts

    def price(location: Location) -> float:
        # Dividing integers works even where the count is too great for a float.
        numerator, denominator = float(covering.costs[location]).as_integer_ratio()
        return numerator / (denominator * gains[location])

    for request in covering.requests:
        if deadline.passed():
            return []
        count_again(request)
    queue = [(price(location), location) for location in covering.costs]
    heapq.heapify(queue)
    while queue and not deadline.passed():
        queued, location = heapq.heappop(queue)
        if not gains[location]:
            continue
        if price(location) > queued:  # prices only rise, so the first that is still true is the least
            heapq.heappush(queue, (price(location), location))
            continue
        chosen[location] = None
        for request in covering.users[location]:
            if location in counted[request]:
                count_again(request)
    return list(chosen)
