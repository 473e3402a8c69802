"""The network by index, with its cheapest and its quickest paths.

Link `i` is the arcs `2i` (a to b) and `2i + 1`, so `arc ^ 1` is the way back.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from math import ceil, log2
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import dijkstra

from ryu_vnf_app.model import Problem

Floats = NDArray[np.float64]
Segment = tuple[tuple[int, ...], float]  # arcs and their delay

_TIE_BREAK = 1e-6  # where the objective is silent, the lower link cost wins, then fewer hops
_HOP_MS = 1e-10  # SciPy takes a weight of zero for no link
_LEVELS_PER_DOUBLING = 2  # of the load, where `delay` and `traffic` are both weighed
_BLOCK = 16  # a call to SciPy costs as much as several trees, so they are grown in blocks


class Paths:
    """Shortest paths under one weight, found when first asked for."""

    def __init__(self, topology: Topology, weights: Sequence[float]) -> None:
        # Not the topology itself, which holds this: a cycle would outlive the controller's `gc.freeze`.
        self._sites, self._site_row = topology.sites, topology.site_row
        self._exits, self._delay = topology.exits, topology.delay
        arcs = [arc for exits in topology.exits for arc in exits.values()]
        starts = np.cumsum([0, *map(len, topology.exits)], dtype=np.int32)
        heads = np.array([topology.head[arc] for arc in arcs], dtype=np.int32)
        size = len(topology.names)
        self._graph = csr_matrix((np.array([weights[arc] for arc in arcs]), heads, starts), (size, size))
        self._trees: dict[int, tuple[Floats, NDArray[np.int32]]] = {}
        self._parents: dict[int, list[int]] = {}
        self._segments: dict[tuple[int, int], Segment] = {}

    def _grow(self, roots: Sequence[int]) -> None:
        missing = [root for root in roots if root not in self._trees]
        if missing:
            distances, parents = dijkstra(self._graph, indices=missing, return_predecessors=True)
            self._trees.update(zip(missing, zip(distances, parents)))

    def distances(self, root: int) -> Floats:
        if root not in self._trees and root in self._site_row:
            self._grow(self._sites)
        if root not in self._trees:
            first = root - root % _BLOCK
            self._grow(range(first, min(first + _BLOCK, len(self._exits))))
        return self._trees[root][0]

    @cached_property
    def from_sites(self) -> Floats:
        """A row for each site and a column for each node."""
        sites = self._sites
        self._grow(sites)
        rows = [self._trees[site][0] for site in sites]
        return np.array(rows).reshape(len(sites), len(self._exits))

    @cached_property
    def to_sites(self) -> Floats:
        return np.ascontiguousarray(self.from_sites.T)

    def segment(self, start: int, end: int) -> Segment | None:
        """None if no path joins the two."""
        segment = self._segments.get((start, end))
        if segment is not None:
            return segment
        # Most segments have a site at one end, so the trees of the sites serve them all.
        site_row = self._site_row
        backwards = start in site_row and end not in site_row
        root, node = (start, end) if backwards else (end, start)
        if root not in self._parents:
            self.distances(root)
            self._parents[root] = self._trees[root][1].tolist()
        parents, exits, delays = self._parents[root], self._exits, self._delay
        arcs, delay = [], 0.0
        while node != root:
            parent = parents[node]
            if parent < 0:
                return None
            arc = exits[node][parent]
            arcs.append(arc ^ backwards)
            delay += delays[arc]
            node = parent
        segment = self._segments[start, end] = tuple(arcs[::-1] if backwards else arcs), delay
        return segment


class Metric(NamedTuple):
    """What the links cost one demand: each its `Topology.weight`, and `per_cost` times its cost."""

    paths: Paths
    scale: float = 1  # times the distances of `paths`, it gives a lower bound on the demand's own
    per_cost: float = 0
    exact: bool = True  # that bound is met, and `paths` are the demand's cheapest


class Topology:
    def __init__(self, problem: Problem) -> None:
        self.names = [node.id for node in problem.nodes]
        self.index = {name: number for number, name in enumerate(self.names)}
        self.sites = [number for number, node in enumerate(problem.nodes) if node.resources is not None]
        self.site_row = {node: row for row, node in enumerate(self.sites)}
        self.exits: list[dict[int, int]] = [{} for _ in self.names]  # neighbour -> arc
        self.head: list[int] = []
        self.delay: list[float] = []
        self.cost: list[float] = []
        self.weight: list[float] = []
        self._objective = objective = problem.objective
        self._by_level: dict[float, Paths] = {}
        dearest = max((link.cost for link in problem.links), default=0) or 1
        for link in problem.links:
            a, b = self.index[link.a], self.index[link.b]
            self.exits[a][b], self.exits[b][a] = len(self.head), len(self.head) + 1
            weight = objective.links * link.cost + objective.delay * link.delay_ms
            self.head += b, a
            self.delay += [link.delay_ms] * 2
            self.cost += [link.cost] * 2
            self.weight += [weight + _TIE_BREAK * (link.cost / dearest + 0.01)] * 2

    @cached_property
    def cheapest(self) -> Paths:
        return Paths(self, self.weight)

    @cached_property
    def quickest(self) -> Paths:
        return Paths(self, [delay + _HOP_MS for delay in self.delay])

    @cached_property
    def nearest(self) -> Paths:
        """By link cost alone, as the `detour` term measures."""
        return Paths(self, [cost + _HOP_MS for cost in self.cost])

    def metric(self, load_mbps: float) -> Metric:
        """With `delay` weighed too, the load decides which path is cheapest. Like loads then share paths."""
        objective = self._objective
        per_cost = objective.traffic * load_mbps
        if not per_cost:
            return Metric(self.cheapest)
        own = objective.links + per_cost
        if not objective.delay:
            return Metric(self.nearest, own, per_cost)
        level = 2 ** (ceil(log2(own) * _LEVELS_PER_DOUBLING) / _LEVELS_PER_DOUBLING)
        if level not in self._by_level:
            weights = [
                level * cost + objective.delay * ms + _HOP_MS for cost, ms in zip(self.cost, self.delay)
            ]
            self._by_level[level] = Paths(self, weights)
        return Metric(self._by_level[level], own / level, per_cost, exact=False)

    def cut(self, a: int, b: int) -> None:
        self._by_level.clear()
        del self.exits[a][b], self.exits[b][a]
        for stale in ("cheapest", "quickest", "nearest"):
            self.__dict__.pop(stale, None)

    def arcs_along(self, walk: Sequence[str]) -> tuple[int, ...] | None:
        """None if a node or link of the walk is gone."""
        exits, index = self.exits, self.index
        try:
            nodes = [index[name] for name in walk]
            return tuple([exits[a][b] for a, b in zip(nodes, nodes[1:])])
        except KeyError:
            return None

    def walk_along(self, start: str, arcs: Sequence[int]) -> list[str]:
        names, head = self.names, self.head
        return [start, *[names[head[arc]] for arc in arcs]]

    def path(self, src: str, dst: str) -> list[str] | None:
        segment = self.cheapest.segment(self.index[src], self.index[dst])
        return None if segment is None else self.walk_along(src, segment[0])
