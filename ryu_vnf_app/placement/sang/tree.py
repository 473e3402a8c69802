"""`onpath-tree`: GFT, the greedy algorithm for trees.

Idea: go up from the deepest level, and process no flow before it must be. At the highest node of its path a
flow gets the instances that it needs. Their spare capacity goes to the other flows through that node, first
to those whose own highest node is deepest. The direction of a flow plays no part, so upstream and
downstream flows may be mixed.

The paper is given a rooted tree. Here only the demands' walks must form a tree, and `narrowing.forest`
chooses its root. A demand that goes up and then down is served too, but the plan may then not be optimal. The
package's docstring says how a problem outside the paper's model is treated.

Complexity: O(n log n + m log m + mh) for n nodes, m flows and height h.

Guarantee: the fewest instances, for one function of one capacity and splittable flows that each run only up
or only down the tree.

Reference: Sang et al., "Provably Efficient Algorithms for Joint Placement and Allocation of Virtual Network
Functions" (2017), Algorithm 2.
"""

from __future__ import annotations

from collections import defaultdict
from functools import partial
from typing import Optional

from ryu_vnf_app.model import Plan, Problem
from ryu_vnf_app.placement.narrowing.fixed_paths import FixedPaths
from ryu_vnf_app.placement.narrowing.forest import Forest, tree_refusal
from ryu_vnf_app.placement.options import Options
from ryu_vnf_app.placement.sang.allocation import Allocation, Flow, solve_in_rounds


def refusal(problem: Problem) -> Optional[str]:
    return tree_refusal(problem)


def solve(problem: Problem, options: Options) -> Plan:
    paths = FixedPaths(problem)
    forest = Forest(paths.courses)
    notes = []
    if bent := forest.count_bent(paths.courses):
        notes.append(f"{bent} demand(s) run both up and down the tree, so the plan may not be optimal")
    return solve_in_rounds(paths, partial(_place, forest), *notes)


def _place(forest: Forest, flows: list[Flow], allocation: Allocation) -> None:
    top = {flow: min(flow.hops, key=forest.depth.__getitem__) for flow in flows}
    waiting = defaultdict(list)
    for flow in sorted(flows, key=lambda flow: (-forest.depth[top[flow]], -flow.rate)):
        for node in flow.hops:
            waiting[node].append(flow)
    for node in forest.bottom_up():
        for flow in waiting[node]:
            if top[flow] == node:
                allocation.process(flow, node)
        for flow in waiting[node]:
            allocation.use_spare(flow, node)
