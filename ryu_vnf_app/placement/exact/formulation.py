"""The program, and the routes in its solution."""

from __future__ import annotations

import math
from collections import Counter, defaultdict, deque
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Optional

from ryu_vnf_app.model import Demand, Function, Problem
from ryu_vnf_app.model.validation import within
from ryu_vnf_app.placement.exact.graphs import END, START, Edge, RouteGraph, network_is_unlimited
from ryu_vnf_app.placement.exact.packing import Draft, DraftStop, Pool
from ryu_vnf_app.placement.fitting.topology import Topology
from ryu_vnf_app.placement.milp import Program

_PARTS = 3
_NOISE = 1e-9

Terms = list[tuple[int, float]]


@dataclass(frozen=True)
class Detail:
    """What the program spells out."""

    pools: frozenset[Pool] = frozenset()  # these have variables for each instance
    timed: frozenset[str] = frozenset()  # split demands whose graphs track delay, so that each share keeps it
    parted: frozenset[str] = frozenset()  # split demands held to a few whole routes: no longer a relaxation


class _Column(NamedTuple):
    edge: Edge
    copy: Optional[int]  # which instance of the pool, where the pool is spelled out
    flow: int  # the variable for the share of the demand on this edge
    used: int  # for whether the route has it: the same one, except in a part
    routes: int  # for how many routes have it: the same as `used`, except where shares pay for rules


def _fill(demand: Demand, terms: Function) -> float:
    """The fractions of an instance's two capacities that one stop takes, added up."""
    pairs = (demand.load_mbps, terms.capacity_mbps), (1, terms.max_flows)
    return sum(load / capacity for load, capacity in pairs if capacity)


class Formulation:
    def __init__(self, problem: Problem, topology: Topology, detail: Detail, deadline: float) -> None:
        self.problem, self.topology, self.detail = problem, topology, detail
        self.program = Program(deadline)
        self.is_relaxation = not detail.parted
        self._unlimited = network_is_unlimited(problem)
        self._counts_rules = any(node.max_rules is not None for node in problem.nodes)
        self._users: dict[str, list[Demand]] = defaultdict(list)
        for demand in problem.demands:
            for function in demand.chain:
                self._users[function].append(demand)
        self._copies: dict[Pool, list[int]] = {}  # one variable that counts, or one for each instance
        self._mbps: dict[int, Terms] = defaultdict(list)  # by such a variable
        self._flows: dict[int, Terms] = defaultdict(list)
        self._arc_loads: dict[int, Terms] = defaultdict(list)
        self._rules: dict[int, Terms] = defaultdict(list)
        self._routes: list[tuple[RouteGraph, list[_Column]]] = []
        for demand in problem.demands:
            self._add_demand(demand)
        self._limit_instances()
        for arc, terms in self._arc_loads.items():
            self.program.require(terms, most=problem.links[arc // 2].bandwidth_mbps or 0)
        for node, terms in self._rules.items():
            self.program.require(terms, most=problem.nodes[node].max_rules or 0)

    def _most_copies(self, pool: Pool) -> int:
        """No optimal plan needs more instances in the pool."""
        function, site = pool
        terms, users = self.problem.hosting[function][site], self._users[function]
        fills = [_fill(demand, terms) for demand in users]
        most: float = sum(max(1, math.ceil(fill)) if d.splittable else 1 for d, fill in zip(users, fills))
        if not any(demand.distinct and demand.chain.count(function) > 1 for demand in users):
            # Two instances that are at most half full could be merged.
            most = min(most, 1 if sum(fills) <= 1 else 2 * sum(fills) + 1)
        sizes = self.problem.node_by_id[site].resources or {}
        fitting = [sizes[kind] / need for kind, need in terms.resources.items() if need and kind in sizes]
        licences = math.inf if terms.max_instances is None else terms.max_instances
        return int(min(most, licences, *fitting) + 1e-7)

    def _pool(self, pool: Pool) -> list[int]:
        if pool not in self._copies:
            cost = self.problem.objective.setup * self.problem.hosting[pool[0]][pool[1]].cost
            most = self._most_copies(pool)
            if pool in self.detail.pools:
                copies = [self.program.variable(cost) for _ in range(most)]
                for earlier, later in zip(copies, copies[1:]):
                    self.program.require([(earlier, 1), (later, -1)], least=0)
            else:
                copies = [self.program.variable(cost, most)] if most else []
            self._copies[pool] = copies
        return self._copies[pool]

    def _limit_instances(self) -> None:
        taken: dict[tuple[str, str], Terms] = defaultdict(list)
        licensed: dict[str, Terms] = defaultdict(list)
        for (function, site), copies in self._copies.items():
            terms = self.problem.hosting[function][site]
            for copy in copies:
                for loads, limit in ((self._mbps, terms.capacity_mbps), (self._flows, terms.max_flows)):
                    if limit is not None:
                        self.program.require([*loads[copy], (copy, -limit)], most=0)
                for kind, amount in terms.resources.items():
                    taken[site, kind].append((copy, amount))
                licensed[function].append((copy, 1))
        for (site, kind), uses in taken.items():
            size = (self.problem.node_by_id[site].resources or {}).get(kind)
            if size is not None:
                self.program.require(uses, most=size)
        for function, uses in licensed.items():
            licences = self.problem.functions[function].max_instances
            if licences is not None:
                self.program.require(uses, most=licences)

    def _add_demand(self, demand: Demand) -> None:
        parted = demand.id in self.detail.parted
        graph = RouteGraph(self.problem, self.topology, demand, demand.id in self.detail.timed and not parted)
        edges = graph.edges(self.program.check_size)
        must_route = edges and demand.best_effort and self._unlimited and demand.max_delay_ms is None
        price = self.problem.objective.unserved * max(1, len(demand.chain))
        whole = [(self.program.variable(price, 0 if must_route else 1), 1.0)]  # the demand is rejected
        for _ in range(_PARTS if parted else 1) if edges else ():
            columns = list(self._columns(graph, edges, parted))
            self._conserve(columns, parted)
            self._charge(graph, columns)
            self._routes.append((graph, columns))
            if len(whole) > 1:  # the largest part first
                self.program.require([whole[-1], (columns[0].flow, -1)], least=0)
            whole.append((columns[0].flow, 1))
        self.program.require(whole, least=1, most=1)

    def _delay(self, edge: Edge) -> float:
        if edge.function is not None and edge.node is not None:
            return self.problem.functions[edge.function].delay_ms
        return sum(self.topology.delay[arc] for arc in edge.arcs)

    def _columns(self, graph: RouteGraph, edges: Sequence[Edge], parted: bool) -> Iterator[_Column]:
        demand, objective, topology = graph.demand, self.problem.objective, self.topology
        detours = None
        if objective.detour and demand.chain:
            # Rounding takes off what the topology adds to each hop.
            detours = topology.nearest.to_sites[graph.path or [graph.start]].min(axis=0).round(7)
        # Between whole stops, a flow that meets no limit follows cheapest paths without being told to.
        whole_moves = not self._unlimited or demand.max_delay_ms is not None
        tallied = demand.splittable and demand.rules and self._counts_rules and not parted
        for edge in edges:
            cost = objective.delay * self._delay(edge)
            cost += (objective.links + objective.traffic * demand.load_mbps) * sum(
                topology.cost[arc] for arc in edge.arcs
            )
            copies: Sequence[int | None] = [None]
            if edge.function is not None and edge.node is None:
                cost = objective.unserved
            elif edge.function is not None and edge.node is not None:
                pool = edge.function, topology.names[edge.node]
                terms, count = self.problem.hosting[pool[0]][pool[1]], len(self._pool(pool))
                if not count or not (demand.splittable or _holds(terms, demand)):
                    continue
                copies = range(count) if pool in self.detail.pools else copies
                cost += 0 if detours is None else objective.detour * detours[topology.site_row[edge.node]]
            integral = not demand.splittable and (whole_moves or edge.function is not None)
            for copy in copies:
                flow = self.program.variable(cost, integral=integral)
                used = self.program.variable() if parted else flow
                yield _Column(edge, copy, flow, used, self.program.variable(0, math.inf) if tallied else used)

    def _conserve(self, columns: Sequence[_Column], parted: bool) -> None:
        balances: dict[tuple[Hashable, int], Terms] = defaultdict(list)
        for column in columns:
            for kind, variable in enumerate(dict.fromkeys((column.flow, column.routes))):
                balances[column.edge.tail, kind].append((variable, -1))
                balances[column.edge.head, kind].append((variable, 1))
            if column.routes != column.flow:
                self.program.require([(column.flow, 1), (column.routes, -1)], most=0)
            if parted:  # all along its route, the flow is the part's whole share
                self.program.require([(column.flow, 1), (column.used, -1), (columns[0].flow, -1)], least=-1)
        for (state, _), terms in balances.items():
            if state not in (START, END):
                self.program.require(terms, least=0, most=0)

    def _charge(self, graph: RouteGraph, columns: Sequence[_Column]) -> None:
        demand, program, entry = graph.demand, self.program, columns[0].used
        stops: dict[tuple[int, str, int], Terms] = defaultdict(list)
        taken: dict[str, Terms] = defaultdict(list)
        self._charge_rules(demand, graph.start, columns[0].routes)
        for edge, copy, flow, used, routes in columns:
            for arc in edge.arcs:
                self._charge_rules(demand, self.topology.head[arc], routes)
                if self.problem.links[arc // 2].bandwidth_mbps is not None:
                    self._arc_loads[arc].append((flow, demand.rate_mbps))
                    if demand.reply_mbps:
                        self._arc_loads[arc ^ 1].append((flow, demand.reply_mbps))
            if edge.function is not None:
                taken[edge.function].append((used, 1))
            if edge.function is not None and edge.node is not None:
                self._charge_rules(demand, edge.node, routes)
                instances = self._copies[edge.function, self.topology.names[edge.node]][copy or 0]
                self._mbps[instances].append((flow, demand.load_mbps))
                self._flows[instances].append((flow, 1))
                stops[instances, edge.function, 0 if demand.distinct else edge.turn].append((used, 1))
        repeats = Counter(demand.chain)
        for (instances, function, _), terms in stops.items():
            each = repeats[function] if graph.counted and not demand.distinct else 1
            program.require([*terms, (instances, -each)], most=0)
        for function, count in repeats.items() if graph.counted else ():
            program.require([*taken[function], (entry, -count)], least=0, most=0)
        if demand.max_delay_ms is not None:
            delays = [(column.used, self._delay(column.edge)) for column in columns]
            program.require([*delays, (entry, -demand.max_delay_ms)], most=0)

    def _charge_rules(self, demand: Demand, node: int, variable: int) -> None:
        if self.problem.nodes[node].max_rules is not None:
            self._rules[node].append((variable, demand.rules))

    def read(self, values: Sequence[float]) -> tuple[list[Draft], dict[Pool, int]]:
        """The routes of a solution, and the number of instances in each pool."""
        drafts = []
        for graph, columns in self._routes:
            demand = graph.demand
            divisible = demand.splittable and demand.id not in self.detail.parted
            for share, path in _paths(columns, values, divisible):
                walk, stops = graph.walk([column.edge for column in path])
                calls = [
                    DraftStop((path[index].edge.function or "", walk[hop]), hop, path[index].copy)
                    for hop, index in stops
                ]
                delay = sum(self._delay(column.edge) for column in path)
                drafts.append(
                    Draft(demand, share if demand.splittable else 1.0, walk, calls, delay, divisible)
                )
        return drafts, {
            pool: round(sum(values[copy] for copy in copies)) for pool, copies in self._copies.items()
        }


def _holds(terms: Function, demand: Demand) -> bool:
    return within(demand.load_mbps, terms.capacity_mbps) and within(1, terms.max_flows)


def _paths(
    columns: Sequence[_Column], values: Sequence[float], divisible: bool
) -> Iterator[tuple[float, list[_Column]]]:
    """Takes a flow apart into paths. One that is not divisible gives one path, with all of its share."""
    share = values[columns[0].flow]
    if share < 1e-7:
        return
    left = {column.flow: values[column.flow] for column in columns}
    leaving: dict[Hashable, list[_Column]] = defaultdict(list)
    for column in columns:
        if left[column.flow] > (_NOISE if divisible else share * 1e-4):
            leaving[column.edge.tail].append(column)
    while True:
        reached: dict[Hashable, list[_Column]] = {START: []}
        waiting: deque[Hashable] = deque([START])
        while waiting and END not in reached:
            state = waiting.popleft()
            for column in leaving[state]:
                if left[column.flow] > _NOISE and column.edge.head not in reached:
                    reached[column.edge.head] = [*reached[state], column]
                    waiting.append(column.edge.head)
        if END not in reached:
            return
        amount = min(left[column.flow] for column in reached[END]) if divisible else share
        yield amount, reached[END]
        if not divisible:
            return
        for column in reached[END]:
            left[column.flow] -= amount
