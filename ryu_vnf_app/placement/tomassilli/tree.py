"""`chain-tree`: TreeSFCAlgo.

Idea: dynamic programming from the leaves. All that a subtree's placement means to the rest of the tree is
its cost and its constraints: for each suffix of a chain, the depth at or below which it must still be
served. A node merges its children's tables with its own requests, and tries every set of functions.
Solutions that another matches or beats in cost and in every constraint are dropped. A downstream request is
an upstream one with path and chain reversed, so the two kinds may be mixed.

The paper is given a rooted tree. Here only the demands' walks must form a tree, and `narrowing.forest`
chooses its root. A demand that goes up and then down is served too, but the plan may then not be optimal. The
dropping of beaten solutions is this project's design too. The package's docstring says how a problem outside
the paper's model is treated.

Complexity: linear in the demands, polynomial in the nodes, and exponential in the functions and the
distinct chains.

Guarantee: the least setup cost, if each demand runs only up or only down the tree.

Reference: Tomassilli et al., "Provably Efficient Algorithms for Placement of Service Function Chains with
Ordering Constraints" (2018), Algorithm 2.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple, Optional

import numpy as np
from numpy.typing import NDArray

from ryu_vnf_app.model import Plan, Problem
from ryu_vnf_app.placement.narrowing.clock import Deadline, GaveUp, with_fallback
from ryu_vnf_app.placement.narrowing.fixed_paths import FixedPaths
from ryu_vnf_app.placement.narrowing.forest import Forest, tree_refusal
from ryu_vnf_app.placement.options import Options
from ryu_vnf_app.placement.tomassilli.covering import Covering, Location, Request
from ryu_vnf_app.placement.tomassilli.greedy import greedy_plan

MOST_CELLS = 20_000_000  # of one table before it is pruned


def refusal(problem: Problem) -> Optional[str]:
    return tree_refusal(problem)


def solve(problem: Problem, options: Options) -> Plan:
    covering = Covering(FixedPaths(problem))
    fallback = partial(greedy_plan, covering, options)
    return with_fallback(partial(_optimise, covering), fallback, "chain-greedy", options)


def _optimise(covering: Covering, deadline: Deadline) -> Plan:
    forest = Forest(covering.paths.courses)
    requests = [part for request in covering.requests for part in _upstream(request, covering, forest)]
    placement = _Program(covering, forest, requests, deadline).run()
    notes = []
    if bent := forest.count_bent(covering.paths.courses):
        notes.append(f"{bent} demand(s) run both up and down the tree; each function was tied to one leg")
    return covering.plan(covering.without_unneeded(placement), notes, {})


def _upstream(request: Request, covering: Covering, forest: Forest) -> Iterator[Request]:
    """Upstream requests that together satisfy this one. They are equivalent if its path does not turn."""
    for path, chain in _straight_parts(request, covering, forest.legs(request.path)):
        step = 1 if forest.depth[path[0]] >= forest.depth[path[-1]] else -1
        yield Request(path[::step], chain[::step])


def _straight_parts(request: Request, covering: Covering, legs: list[range]) -> list[Request]:
    stretches = [request.path[leg.start : leg.stop] for leg in legs]
    for stretch in sorted(stretches, key=len, reverse=True):
        if Request(stretch, request.chain).hops(covering.costs) is not None:
            return [Request(stretch, request.chain)]
    chains = defaultdict(list)
    for hop, function in zip(request.hops(covering.costs) or [], request.chain):
        chains[next(index for index, leg in enumerate(legs) if hop in leg)].append(function)
    return [Request(stretches[index], tuple(chain)) for index, chain in chains.items()]


class _Table(NamedTuple):
    """A row for each partial solution."""

    depths: NDArray[np.int32]  # a column for each suffix; 0 where there is no constraint
    costs: NDArray[np.float64]
    placements: list[tuple[Location, ...]]


class _Program:
    def __init__(
        self, covering: Covering, forest: Forest, requests: list[Request], deadline: Deadline
    ) -> None:
        self._costs, self._forest, self._deadline = covering.costs, forest, deadline
        suffixes = {chain[start:] for _, chain in requests for start in range(len(chain))}
        self._suffixes = sorted(suffixes, key=lambda suffix: (-len(suffix), suffix))
        self._column = {suffix: column for column, suffix in enumerate(self._suffixes)}
        self._starting: dict[str, list[Request]] = defaultdict(list)
        for request in requests:
            self._starting[request.path[0]].append(request)

    def run(self) -> list[Location]:
        below: dict[Optional[str], list[_Table]] = defaultdict(list)
        for node in self._forest.bottom_up():
            table = self._own_constraints(node)
            for child in below.pop(node, []):
                table = self._merge(table, child)
            below[self._forest.parent[node]].append(self._add_node(node, table))
        # No constraint outlives a root, so the cheapest solution is the only one left.
        return [location for table in below[None] for location in table.placements[0]]

    def _own_constraints(self, node: str) -> _Table:
        depths = np.zeros((1, len(self._suffixes)), np.int32)
        for path, chain in self._starting[node]:
            column = self._column[chain]
            depths[0, column] = max(depths[0, column], self._forest.depth[path[-1]])
        return _Table(self._with_implied(depths), np.zeros(1), [()])

    def _with_implied(self, depths: NDArray[np.int32]) -> NDArray[np.int32]:
        """A constraint on a suffix also binds each shorter suffix of it. Saying so makes rows comparable."""
        for column, suffix in enumerate(self._suffixes):
            if len(suffix) > 1:
                tail = self._column[suffix[1:]]
                depths[:, tail] = np.maximum(depths[:, tail], depths[:, column])
        return depths

    def _merge(self, left: _Table, right: _Table) -> _Table:
        width = len(right.costs)
        self._require_room(len(left.costs) * width)
        depths = np.maximum(left.depths[:, None], right.depths).reshape(len(left.costs) * width, -1)
        costs = np.add.outer(left.costs, right.costs).ravel()
        rows = self._undominated(depths, costs)
        placements = [left.placements[row // width] + right.placements[row % width] for row in rows]
        return _Table(depths[rows], costs[rows], placements)

    def _add_node(self, node: str, table: _Table) -> _Table:
        wanted = {self._suffixes[column][0] for column in np.flatnonzero(table.depths.any(axis=0))}
        functions = sorted(function for function in wanted if (node, function) in self._costs)
        width = 2 ** len(functions)
        self._require_room(len(table.costs) * width)
        sets = np.arange(width)[:, None] >> np.arange(len(functions)) & 1
        starts = np.array([[suffix[0] == function for suffix in self._suffixes] for function in functions])
        # The paper's POP: a suffix that starts with a placed function goes, and its implied ones remain.
        stays = sets @ starts.reshape(len(functions), len(self._suffixes)) == 0
        depths = self._with_implied((table.depths[:, None] * stays).reshape(len(table.costs) * width, -1))
        costs = np.add.outer(
            table.costs, sets @ [self._costs[node, function] for function in functions]
        ).ravel()
        costs[(depths >= self._forest.depth[node]).any(axis=1)] = np.inf  # this node was their last chance
        rows = self._undominated(depths, costs)
        placements = [
            table.placements[row // width]
            + tuple((node, function) for function, placed in zip(functions, sets[row % width]) if placed)
            for row in rows
        ]
        return _Table(depths[rows], costs[rows], placements)

    def _undominated(self, depths: NDArray[np.int32], costs: NDArray[np.float64]) -> list[int]:
        left = np.lexsort((depths.sum(axis=1), costs))[: np.isfinite(costs).sum()]
        kept = []
        while len(left):
            if self._deadline.passed():
                raise GaveUp("the dynamic program did not finish in time")
            kept.append(int(left[0]))
            left = left[(depths[left] < depths[left[0]]).any(axis=1)]
        return kept

    def _require_room(self, rows: int) -> None:
        if rows * len(self._suffixes) > MOST_CELLS:
            raise GaveUp("there are too many functions and chains for the dynamic program")
