"""`onpath-fng` and `onpath-frg`: FNG and FRG, the greedy algorithms by flow number and by flow rate.

Idea: take the node that the most unprocessed flows pass (FNG), or the greatest unprocessed rate (FRG).
Process all of them there with just enough instances, and repeat. Ties go to the node that is listed first.
The two differ in that one score, so they share this module.

The package's docstring says how a problem outside the paper's model is treated.

Complexity: O(n^2 + mn) for n nodes and m flows.

Guarantee: for FNG, at most (1 - o(1)) ln m + 2 times the fewest instances. The paper claims that for FRG
too, which can need m / 4 times as many: see docs/papers.md. Both need less than A / (A - 1) times the fewest
if the chosen nodes hold A > 1 instances on average. All this is for one function and splittable flows on
fixed paths.

Reference: Sang et al., "Provably Efficient Algorithms for Joint Placement and Allocation of Virtual Network
Functions" (2017), Algorithm 1 and Section IV-C.
"""

from __future__ import annotations

from decimal import Decimal
from typing import Callable

from ryu_vnf_app.model import Plan, Problem
from ryu_vnf_app.placement.narrowing.fixed_paths import FixedPaths
from ryu_vnf_app.placement.options import Options
from ryu_vnf_app.placement.sang.allocation import Allocation, Flow, solve_in_rounds


def solve_fng(problem: Problem, options: Options) -> Plan:
    return _solve(problem, lambda flow: 1)


def solve_frg(problem: Problem, options: Options) -> Plan:
    # Whole bits per second keep the running sums exact, and so the ties.
    return _solve(problem, lambda flow: int(Decimal(flow.rate).scaleb(6).to_integral_value()))


def _solve(problem: Problem, weight_of: Callable[[Flow], int]) -> Plan:
    def place(flows: list[Flow], allocation: Allocation) -> None:
        weights = {flow: weight_of(flow) for flow in flows}
        passing: dict[str, dict[Flow, None]] = {node.id: {} for node in problem.nodes}
        # Largest first, which packs unsplittable flows best.
        for flow in sorted(flows, key=lambda flow: -flow.rate):
            for node in flow.hops:
                passing[node][flow] = None
        scores = {node: sum(weights[flow] for flow in here) for node, here in passing.items() if here}
        while scores:
            chosen = max(scores, key=scores.__getitem__)
            for flow in list(passing[chosen]):
                allocation.process(flow, chosen)
                for node in flow.hops:
                    del passing[node][flow]
                    scores[node] -= weights[flow]
                    if not passing[node]:
                        del scores[node]

    return solve_in_rounds(FixedPaths(problem), place)
