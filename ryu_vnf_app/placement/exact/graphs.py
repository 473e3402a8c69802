"""For one demand, a graph whose paths from START to END are its possible routes."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from math import inf
from typing import Any, Callable, NamedTuple, Optional

from ryu_vnf_app.model import Demand, Problem
from ryu_vnf_app.placement.fitting.ledger import padded
from ryu_vnf_app.placement.fitting.topology import Topology

START, END = "start", "end"
_MOST_SUBSETS = 4  # for more functions in any order, stages count the functions instead of naming them

State = tuple[int, Any, float]  # place, stage, and the delay so far where that is tracked


class Edge(NamedTuple):
    """Crosses links, or stops at a function, or leaves one out (`node` is None)."""

    tail: Hashable
    head: Hashable
    arcs: tuple[int, ...] = ()
    function: Optional[str] = None
    node: Optional[int] = None
    turn: int = 0  # no route has two stops with the same function and turn, unless the graph is `counted`


class RouteGraph:
    """A place is a node; or an index into a pinned path; or, where the walk does not matter, just 0.

    In a `counted` graph, a path is a route only if it takes each function as often as the chain has it.
    """

    def __init__(self, problem: Problem, topology: Topology, demand: Demand, timed: bool) -> None:
        self.problem, self.topology, self.demand, self.timed = problem, topology, demand, timed
        self.start, self.goal = topology.index[demand.src], topology.index[demand.dst]
        self.pinned_arcs = topology.arcs_along(demand.path or ()) if demand.pinned else None
        self.path = [topology.index[name] for name in demand.path or ()]
        self.flat = not demand.ordered if demand.pinned else _walk_is_free(problem, demand)
        any_order = not demand.ordered and not self.flat
        self.counted = any_order and len(demand.chain) > _MOST_SUBSETS and not demand.splittable
        self._subsets = any_order and not self.counted
        self._bound = padded(demand.max_delay_ms)
        self._from_start: list[float] = topology.quickest.distances(self.start).tolist()
        self._to_goal: list[float] = topology.quickest.distances(self.goal).tolist()
        certain = () if demand.best_effort else demand.chain
        self._link_delay = self._bound - sum(problem.functions[name].delay_ms for name in certain)

    def _within_reach(self, tail: int, delay: float, head: int) -> bool:
        least = self._from_start[tail] + delay + self._to_goal[head]
        return least < inf and least <= self._link_delay

    def _moves(self, place: int) -> list[tuple[int, int]]:
        if self.flat:
            return []
        if self.pinned_arcs is not None:
            return [(place + 1, arc) for arc in self.pinned_arcs[place : place + 1]]
        delays, exits = self.topology.delay, self.topology.exits[place]
        return [(node, arc) for node, arc in exits.items() if self._within_reach(place, delays[arc], node)]

    def _sites(self, place: int, function: str) -> list[int]:
        nodes: Sequence[int]
        if self.demand.pinned:
            nodes = list(dict.fromkeys(self.path)) if self.flat else [self.path[place]]
        else:
            nodes = self.topology.sites if self.flat else [place]
        hosts, names = self.problem.hosting[function], self.topology.names
        return [node for node in nodes if names[node] in hosts and self._within_reach(node, 0, node)]

    def _next_functions(self, stage: tuple[str, ...]) -> Iterator[tuple[str, tuple[str, ...], int]]:
        if self._subsets:
            for function, count in Counter(stage).items():
                at = stage.index(function)
                yield function, stage[:at] + stage[at + 1 :], count
        elif stage:
            for function in dict.fromkeys(self.demand.chain) if self.counted else stage[:1]:
                yield function, stage[1:], 0 if self.counted else len(stage)

    def _later(self, delay: float, more: float) -> float:
        return round(delay + more, 9) if self.timed else 0.0

    def _edges_from(self, state: State) -> Iterator[Edge]:
        place, stage, delay = state
        for ahead, arc in self._moves(place):
            yield Edge(state, (ahead, stage, self._later(delay, self.topology.delay[arc])), (arc,))
        for function, rest, turn in self._next_functions(stage):
            done = place, rest, self._later(delay, self.problem.functions[function].delay_ms)
            for node in self._sites(place, function):
                yield Edge(state, done, (), function, node, turn)
            if self.demand.best_effort:
                yield Edge(state, (place, rest, delay), (), function)

    def edges(self, check_size: Callable[[int], None]) -> list[Edge]:
        demand = self.demand
        if not self._within_reach(self.start, 0, self.start) or (demand.pinned and self.pinned_arcs is None):
            return []
        entry = (self.pinned_arcs or ()) if self.flat else ()
        first, last = (0, 0) if self.flat else (self.start, self.goal)
        if demand.pinned and not self.flat:
            first, last = 0, len(self.path) - 1
        stage = tuple(sorted(demand.chain) if self._subsets else demand.chain)
        origin = first, stage, self._later(0, sum(self.topology.delay[arc] for arc in entry))
        edges, waiting, seen = [Edge(START, origin, entry)], [origin], {origin}
        while waiting:
            check_size(len(edges))
            state = waiting.pop()
            if state[:2] == (last, ()) and state[2] <= self._bound:
                edges.append(Edge(state, END))
                continue
            for edge in self._edges_from(state):
                head: Any = edge.head
                ahead = 0 if self.flat or demand.pinned else self._to_goal[head[0]]
                if head[2] + ahead <= self._bound:
                    edges.append(edge)
                    if head not in seen:
                        seen.add(head)
                        waiting.append(head)
        return edges

    def walk(self, edges: Sequence[Edge]) -> tuple[list[str], list[tuple[int, int]]]:
        """The walk along a path of this graph, and for each stop its hop and its index in `edges`."""
        arcs: list[int] = []
        stops, here = [], self.start
        for index, edge in enumerate(edges):
            arcs += edge.arcs
            if edge.node is None:
                continue
            if self.flat and not self.demand.pinned:
                arcs += self._cheapest(here, edge.node)
                here = edge.node
            stops.append(
                (self.path.index(edge.node) if self.flat and self.demand.pinned else len(arcs), index)
            )
        if self.flat and not self.demand.pinned:
            arcs += self._cheapest(here, self.goal)
        return self.topology.walk_along(self.demand.src, arcs), sorted(stops)

    def _cheapest(self, start: int, end: int) -> tuple[int, ...]:
        segment = self.topology.cheapest.segment(start, end)
        assert segment is not None  # only sites within reach have edges
        return segment[0]


def network_is_unlimited(problem: Problem) -> bool:
    return all(link.bandwidth_mbps is None for link in problem.links) and all(
        node.max_rules is None for node in problem.nodes
    )


def _walk_is_free(problem: Problem, demand: Demand) -> bool:
    weighed = (
        problem.objective.links or problem.objective.delay or problem.objective.traffic * demand.load_mbps
    )
    return not weighed and demand.max_delay_ms is None and network_is_unlimited(problem)
