"""The cheapest route of one demand, given what is open.

A* over (place, steps still to do), keeping every label that no other beats in both cost and delay. The
estimates are the exact answers without bandwidth, rules and the delay bound, so it mostly walks straight.
A route can also collide with itself: two new instances on one site, one link twice. Each such collision
puts that limit under watch, and the search runs again with labels that remember their use of it.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from heapq import heappop, heappush
from math import inf
from typing import Any, NamedTuple

import numpy as np

from ryu_vnf_app.model import Demand
from ryu_vnf_app.placement.fitting.ledger import Booking, Call, Conflict, Ledger, Step, function_of, padded
from ryu_vnf_app.placement.fitting.topology import Floats, Metric

_LABEL_BUDGET = 10_000  # after this many, labels stop competing on their use of watched limits
_MOST_UNORDERED = 6  # exact estimates for more steps in any order would take 2^n tables
_COARSE = 1e6  # added to an estimate, it rounds off the noise that would hide a tie

Stage = tuple[int, ...]  # the steps still to do
Trail = tuple[tuple[int, int], ...]  # sorted uses of watched limits: (step or _ARC or _VISIT, node or arc)
_ARC, _VISIT, _SKIP = -1, -2, -3


class _Terrain(NamedTuple):
    """Where a demand may go. A place is a node, or for a pinned demand an index into its path."""

    nodes: Sequence[int]
    exits: Sequence[dict[int, int]]
    start: int
    goal: int
    stop_row: dict[int, int]  # the places that are sites, and their rows in the tables below
    stop_places: Any
    site_rows: Any  # their rows in the topology's tables
    cost_to_stops: Floats
    delay_to_stops: Floats
    cost_to_goal: Floats
    delay_to_goal: Floats


def _open_terrain(ledger: Ledger, demand: Demand, metric: Metric) -> _Terrain:
    topology = ledger.topology
    start, goal = topology.index[demand.src], topology.index[demand.dst]
    cheapest, scale = metric.paths, metric.scale
    quickest = cheapest if demand.max_delay_ms is None else topology.quickest  # unused without a bound
    rows = np.flatnonzero(quickest.to_sites[start] + quickest.to_sites[goal] <= padded(demand.max_delay_ms))
    places = [topology.sites[row] for row in rows.tolist()]
    return _Terrain(
        range(len(topology.names)), topology.exits, start, goal,
        dict(zip(places, range(len(places)))), np.array(places, dtype=int), rows,
        scale * cheapest.from_sites[rows], quickest.from_sites[rows],
        scale * cheapest.distances(goal), quickest.distances(goal),
    )  # fmt: skip


def _pinned_terrain(ledger: Ledger, path: Sequence[str], arcs: Sequence[int], per_cost: float) -> _Terrain:
    topology = ledger.topology
    nodes = [topology.index[name] for name in path]
    places = [place for place, node in enumerate(nodes) if node in topology.site_row]
    stops = np.array(places, dtype=int)
    behind = np.where(stops[:, None] < np.arange(len(nodes)), inf, 0.0)
    cost = np.cumsum([0.0, *(topology.weight[arc] + per_cost * topology.cost[arc] for arc in arcs)])
    delay = np.cumsum([0.0, *(topology.delay[arc] for arc in arcs)])
    return _Terrain(
        nodes, [*({place + 1: arc} for place, arc in enumerate(arcs)), {}], 0, len(arcs),
        {place: row for row, place in enumerate(places)}, stops,
        [topology.site_row[nodes[place]] for place in places],
        cost[stops, None] - cost + behind, delay[stops, None] - delay + behind,
        cost[-1] - cost, delay[-1] - delay,
    )  # fmt: skip


# Cost, delay, place, stage, trail, the label before, how it was reached (a step, _ARC or _SKIP), and the arc.
# A plain tuple, as making labels is most of the work.
_Label = tuple[float, float, int, Stage, Trail, Any, int, int]


class Search:
    """`obstacle` is the first limit that barred the way, and `least_delay` what no route can beat."""

    def __init__(
        self, ledger: Ledger, demand: Demand, share: float, steps: Sequence[Step], ordered: bool
    ) -> None:
        self.ledger, self.demand, self.share, self.steps, self.ordered = ledger, demand, share, steps, ordered
        self.obstacle: Conflict | None = None
        self.least_delay = 0.0
        self._metric = ledger.topology.metric(demand.load_mbps)
        self._bound = padded(demand.max_delay_ms)
        self._there, self._back = share * demand.rate_mbps, share * demand.reply_mbps
        self._watched_links: set[int] = set()
        self._watched_rules: set[int] = set()
        self._watched_sites: set[int] = set()
        self._watched_functions: set[str] = set()
        self._budget: float = _LABEL_BUDGET
        self._tables: dict[Stage, tuple[Floats, Floats]] = {}
        self._estimates: dict[Stage, tuple[list[float], list[float], list[tuple[int, Stage]]]] = {}
        self._trails: dict[Trail, bool] = {}

    def book(self) -> Booking | None:
        if not self._prepare():
            return None
        while True:
            label = self._run()
            if label is None:
                if self._budget > 0:
                    return None
                self._budget, self.ordered = inf, self.ordered or len(self.steps) > _MOST_UNORDERED
                self._tables.clear()
                self._estimates.clear()
                continue
            outcome = self.ledger.book(self.demand, self.share, *self._unwind(label))
            if isinstance(outcome, Booking):
                return outcome
            self.obstacle = outcome
            if not self._watch(outcome):
                return None

    def _prepare(self) -> bool:
        ledger, demand, topology = self.ledger, self.demand, self.ledger.topology
        if demand.pinned and demand.path:
            arcs = topology.arcs_along(demand.path)
            if arcs is None:
                return False
            self._terrain = _pinned_terrain(ledger, demand.path, arcs, self._metric.per_cost)
        else:
            self._terrain = _open_terrain(ledger, demand, self._metric)
        objective, functions = ledger.problem.objective, ledger.problem.functions
        detour: Floats | float = 0.0
        if objective.detour and self.steps:
            near = [topology.index[name] for name in demand.path or [demand.src]]
            detour = objective.detour * topology.nearest.to_sites[near].min(axis=0)
        mbps = self._there + self._back
        self._delays = [functions[function_of(step)].delay_ms for step in self.steps]
        self._prices = [
            (ledger.prices(step, mbps, self.share) / self.share + (detour + objective.delay * delay))[
                self._terrain.site_rows
            ]
            for step, delay in zip(self.steps, self._delays)
        ]
        self._skip_price = objective.unserved if demand.best_effort else inf
        return True

    def _choices(self, stage: Stage) -> list[tuple[int, Stage]]:
        if self.ordered:
            return [(stage[0], stage[1:])] if stage else []
        last_of_kind = {self.steps[step]: at for at, step in enumerate(stage)}
        return [(stage[at], stage[:at] + stage[at + 1 :]) for at in last_of_kind.values()]

    def _table(self, stage: Stage) -> tuple[Floats, Floats]:
        """From each place, lower bounds on the cost and on the delay of finishing."""
        if stage in self._tables:
            return self._tables[stage]
        terrain, skip = self._terrain, self._skip_price
        cost, delay = terrain.cost_to_goal, terrain.delay_to_goal
        if not self.ordered and len(stage) > _MOST_UNORDERED:
            cost = cost + sum(self._prices[step].min(initial=skip) for step in stage)
        elif stage:
            costs, delays = [], []
            for step, rest in self._choices(stage):
                cost_after, delay_after = self._table(rest)
                prices = self._prices[step]
                onward = prices + cost_after[terrain.stop_places]
                costs.append((terrain.cost_to_stops + onward[:, None]).min(axis=0, initial=inf))
                if skip < inf:
                    costs.append(cost_after + skip)
                elif self._bound < inf:
                    onward = np.where(
                        prices < inf, delay_after[terrain.stop_places] + self._delays[step], inf
                    )
                    delays.append((terrain.delay_to_stops + onward[:, None]).min(axis=0, initial=inf))
            cost = costs[0] if len(costs) == 1 else np.min(costs, axis=0)
            if delays:
                delay = delays[0] if len(delays) == 1 else np.min(delays, axis=0)
        self._tables[stage] = cost, delay
        return cost, delay

    def _estimate(self, stage: Stage) -> tuple[list[float], list[float], list[tuple[int, Stage]]]:
        if stage not in self._estimates:
            cost, delay = self._table(stage)
            self._estimates[stage] = cost.tolist(), delay.tolist(), self._choices(stage)
        return self._estimates[stage]

    def _run(self) -> _Label | None:
        terrain, bound = self._terrain, self._bound
        stage, source = tuple(range(len(self.steps))), terrain.nodes[terrain.start]
        self.least_delay = float(self._table(stage)[1][terrain.start])
        trail = self._visit((), source)
        if trail is None or self.least_delay > bound:
            return None
        queue = [(0.0, 0, (0.0, 0.0, terrain.start, stage, trail, None, _SKIP, 0))]
        settled: dict[tuple[int, Stage, Trail], float] = {}  # the least delay that a state was left with
        pushed, exact = 0, self._budget < inf
        while queue and self._budget > 0:
            label = heappop(queue)[2]
            _, delay, place, stage, trail = label[:5]
            if place == terrain.goal and not stage:
                return label
            state = place, stage, trail if exact else ()
            if state in settled and (bound == inf or settled[state] <= delay):
                continue
            settled[state] = delay
            self._budget -= 1
            for estimate, successor in self._successors(label):
                pushed -= 1  # among equals, the newest goes first
                heappush(queue, (estimate + _COARSE, pushed, successor))
        return None

    def _successors(self, label: _Label) -> Iterator[tuple[float, _Label]]:
        cost, delay, place, stage, trail, _, reached_by, last_arc = label
        terrain, ledger, bound = self._terrain, self.ledger, self._bound
        weights, delays, bandwidth = ledger.topology.weight, ledger.topology.delay, ledger.bandwidth
        per_cost, link_costs = self._metric.per_cost, ledger.topology.cost
        cost_left, delay_left, choices = self._estimate(stage)
        way_back = last_arc ^ 1 if reached_by == _ARC and not self.demand.pinned else None
        longer: Trail | None
        for ahead, arc in terrain.exits[place].items():
            if arc == way_back:
                continue
            later = delay + delays[arc]
            if later + delay_left[ahead] > bound or cost_left[ahead] == inf:
                continue
            if bandwidth[arc] < self._there or bandwidth[arc ^ 1] < self._back:
                self.obstacle = self.obstacle or Conflict(arc=arc ^ (bandwidth[arc] >= self._there))
                continue
            longer = self._extend(trail, _ARC, arc) if arc >> 1 in self._watched_links else trail
            if longer is not None and ledger.counts_rules:
                longer = self._visit(longer, terrain.nodes[ahead])
            if longer is not None:
                paid = cost + weights[arc] + per_cost * link_costs[arc]
                yield paid + cost_left[ahead], (paid, later, ahead, stage, longer, label, _ARC, arc)
        row, node = terrain.stop_row.get(place), terrain.nodes[place]
        for step, rest in choices:
            cost_left, delay_left, _ = self._estimate(rest)
            if self._skip_price < inf:
                paid = cost + self._skip_price
                yield paid + cost_left[place], (paid, delay, place, rest, trail, label, _SKIP, 0)
            if row is None:
                continue
            paid, later = cost + self._prices[step].item(row), delay + self._delays[step]
            if paid + cost_left[place] == inf or later + delay_left[place] > bound:
                continue
            watched = node in self._watched_sites or function_of(self.steps[step]) in self._watched_functions
            longer = self._visit(trail, node)
            if longer is not None and watched:
                longer = self._extend(longer, step, node)
            if longer is not None:
                yield paid + cost_left[place], (paid, later, place, rest, longer, label, step, 0)

    def _visit(self, trail: Trail, node: int) -> Trail | None:
        if self.ledger.rules[node] < self.demand.rules:
            self.obstacle = self.obstacle or Conflict(node=node)
            return None
        return self._extend(trail, _VISIT, node) if node in self._watched_rules else trail

    def _extend(self, trail: Trail, kind: int, where: int) -> Trail | None:
        trail = tuple(sorted((*trail, (kind, where))))
        if trail not in self._trails:
            self._trails[trail] = self._allows(trail, kind, where)
        return trail if self._trails[trail] else None

    def _allows(self, trail: Trail, kind: int, where: int) -> bool:
        ledger, uses = self.ledger, trail.count((kind, where))
        if kind == _VISIT:
            return uses * self.demand.rules <= ledger.rules[where]
        if kind == _ARC:
            returns = trail.count((_ARC, where ^ 1))
            return (
                uses * self._there + returns * self._back <= ledger.bandwidth[where]
                and returns * self._there + uses * self._back <= ledger.bandwidth[where ^ 1]
            )
        calls = [(self.steps[step], node, 0) for step, node in trail if step >= 0]
        return ledger.can_seat(self.demand, self.share, calls)

    def _watch(self, conflict: Conflict) -> bool:
        """False if that limit was already watched."""
        before = self._watch_count()
        if conflict.arc is not None:
            self._watched_links.add(conflict.arc >> 1)
        elif conflict.node is not None:
            (self._watched_rules if conflict.function is None else self._watched_sites).add(conflict.node)
        function = conflict.function
        if function is not None and self.ledger.problem.functions[function].max_instances is not None:
            self._watched_functions.add(function)
        return self._watch_count() > before

    def _watch_count(self) -> int:
        network = len(self._watched_links) + len(self._watched_rules)
        return network + len(self._watched_sites) + len(self._watched_functions)

    def _unwind(self, label: _Label) -> tuple[tuple[int, ...], list[Call]]:
        moves = []
        while label[5] is not None:
            _, _, place, _, _, label, step, arc = label
            moves.append((place, step, arc))
        arcs: list[int] = []
        calls: list[Call] = []
        for place, step, arc in reversed(moves):
            if step == _ARC:
                arcs.append(arc)
            elif step != _SKIP:
                calls.append((self.steps[step], self._terrain.nodes[place], len(arcs)))
        return tuple(arcs), calls
