"""Totals up what the true rates do on the routes that the flows have, whatever they were planned for."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from ryu_vnf_app.controller.planning.snapshot import dpid_of
from ryu_vnf_app.controller.routes import LiveRoute, LiveRoutes, instances_of
from ryu_vnf_app.model import (
    Demand,
    Function,
    Instance,
    Plan,
    Problem,
    Route,
    SiteTerms,
    Stop,
    Totals,
    measure,
)
from ryu_vnf_app.model.replay import InstanceLoad, Step, Summary
from ryu_vnf_app.model.wiring import switch_id
from ryu_vnf_app.placement.adaptation import with_paths
from ryu_vnf_app.replay.scenario import Period, Scenario


class _Moment(NamedTuple):
    rates: dict[str, float]  # the figures that are averaged over time
    placement: list[InstanceLoad]
    link_mbps: list[float]


def _without_limits(network: Problem) -> Problem:
    """So that the validator totals an overloaded network, and does not refuse it."""
    functions = {
        name: Function(
            cost=function.cost,
            delay_ms=function.delay_ms,
            at={site: SiteTerms(cost=terms.cost) for site, terms in function.at.items()},
        )
        for name, function in network.functions.items()
    }
    nodes = [node.model_copy(update={"resources": {}, "max_rules": None}) for node in network.nodes]
    links = [link.model_copy(update={"bandwidth_mbps": None}) for link in network.links]
    return network.model_copy(update={"nodes": nodes, "links": links, "functions": functions})


def _shares(routes: LiveRoutes) -> Counter[tuple[str, ...]]:
    shares: Counter[tuple[str, ...]] = Counter()
    for route in routes:
        shares[tuple(stop.instance for stop in route.stops)] += route.share  # type: ignore[assignment]
    return shares


def _survives(route: LiveRoute, failed: set[frozenset[int]]) -> bool:
    parts = [*zip(route.walk, route.walk[1:]), *([route.walk[stop.hop]] for stop in route.stops)]
    return not failed or failed.isdisjoint(map(frozenset, parts))


class Meter:
    """Is told the routes of every flow for each stretch of a period, and then makes a step of the report."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self._unlimited = scenario, _without_limits(scenario.network)
        self.steps: list[Step] = []
        self._routes: Sequence[LiveRoutes] = ()
        self._moment: _Moment | None = None
        self._sums: dict[str, float] = Counter()  # type: ignore[assignment]
        self._moves = self._starts = 0
        self._moved_mbps = 0.0

    def add(self, period: Period, routes: Sequence[LiveRoutes], seconds: float) -> None:
        if self._moment is None or routes != self._routes:
            if self._routes:
                self._count_moves(period, routes)
            self._routes, self._moment = routes, self._look(period, routes)
        for name, value in self._moment.rates.items():
            self._sums[name] += value * seconds

    def end(self, period: Period) -> None:
        assert self._moment is not None
        means = {name: total / period.duration_s for name, total in self._sums.items()}
        carried, delay = means.pop("carried_mbps"), means.pop("delay")
        step = Step(
            time_s=period.time_s,
            duration_s=period.duration_s,
            delay_ms=round(delay / carried, 4) if carried else None,
            moves=self._moves,
            moved_mbps=round(self._moved_mbps, 6),
            starts=self._starts,
            placement=self._moment.placement,
            link_mbps=self._moment.link_mbps,
            **{name: round(mean, 9) for name, mean in means.items()},
        )
        self.steps.append(step)
        self._sums.clear()
        self._moment, self._moves, self._starts, self._moved_mbps = None, 0, 0, 0

    def _count_moves(self, period: Period, routes: Sequence[LiveRoutes]) -> None:
        for flow, mbps, old, new in zip(self._scenario.flows, period.mbps, self._routes, routes):
            if old and new and old != new and (moved := sum((_shares(old) - _shares(new)).values())) > 1e-6:
                self._moves += 1
                self._moved_mbps += moved * mbps * (1 + flow.reply)
        before, after = (set().union(*map(instances_of, each)) for each in (self._routes, routes))
        self._starts += len(after - before)

    def _totals(self, working: list[tuple[LiveRoute, float, float]]) -> tuple[Plan, Totals]:
        """Of routes with what each carries there and back."""
        plan, demands, instances = Plan(), [], {}
        for number, (route, rate, reply) in enumerate(working):
            name, walk = str(number), list(map(switch_id, route.walk))
            chain = [stop.function for stop in route.stops]
            demands.append(
                Demand(id=name, src=walk[0], dst=walk[-1], chain=chain, rate_mbps=rate, reply_mbps=reply)
            )
            stops = [Stop(instance=stop.instance, hop=stop.hop) for stop in route.stops]
            plan.routes.append(Route(demand=name, walk=walk, stops=stops))
            instances.update({stop.instance: (stop.function, walk[stop.hop]) for stop in route.stops})
        plan.instances.extend(Instance(id=i, function=f, node=n) for i, (f, n) in sorted(instances.items()))
        problem = self._unlimited.model_copy(update={"demands": demands})
        return plan, measure(with_paths(problem) if problem.objective.detour else problem, plan)

    def _look(self, period: Period, routes: Sequence[LiveRoutes]) -> _Moment:
        scenario, network = self._scenario, self._scenario.network
        failed = scenario.failed(period.failures)
        working = [
            (route, route.share * mbps, route.share * mbps * flow.reply)
            for flow, mbps, own in zip(scenario.flows, period.mbps, routes)
            for route in own
            if _survives(route, failed)
        ]
        plan, totals = self._totals(working)
        flows = Counter(stop.instance for route in plan.routes for stop in route.stops)
        placement = [
            InstanceLoad(
                id=each.id,
                function=each.function,
                node=scenario.problem.nodes[dpid_of(each.node) - 1].id,
                load_mbps=round(totals.instance_mbps[each.id], 6),
                capacity_mbps=network.hosting[each.function][each.node].capacity_mbps,
                flows=flows[each.id],
            )
            for each in plan.instances
        ]
        excess: dict[object, float] = {e.id: _excess(e.load_mbps, e.capacity_mbps) for e in placement}
        for (a, b), mbps in totals.link_mbps.items():
            excess[a, b] = _excess(mbps, network.neighbours[a][b].bandwidth_mbps)
        over = delay = 0.0
        for (live, rate, reply), route in zip(working, plan.routes):
            # Traffic that meets two overloads counts once, at the worse one.
            hops = list(zip(route.walk, route.walk[1:]))
            worst = max(excess[stop.instance] for stop in live.stops)
            over += rate * max([worst, *(excess[hop] for hop in hops)])
            over += reply * max([worst, *(excess.get(hop[::-1], 0) for hop in hops)])
            delay_ms = sum(network.neighbours[a][b].delay_ms for a, b in hops)
            delay += (rate + reply) * (
                delay_ms + sum(network.functions[s.function].delay_ms for s in live.stops)
            )
        offered = sum(mbps * (1 + flow.reply) for flow, mbps in zip(scenario.flows, period.mbps))
        carried = sum(rate + reply for _, rate, reply in working)
        rates = {
            "offered_mbps": offered,
            "over_mbps": over,
            "dropped_mbps": offered - carried if offered - carried > 1e-6 * offered else 0,
            "instances": len(placement),
            "cost": totals.cost,
            "carried_mbps": carried,
            "delay": delay,
        }
        loads = totals.link_mbps
        return _Moment(
            rates, placement, [round(max(loads[x.a, x.b], loads[x.b, x.a]), 6) for x in network.links]
        )


def _excess(mbps: float, limit: float | None) -> float:
    """The share of a load that is beyond its limit."""
    return 0 if limit is None or mbps <= limit * (1 + 1e-6) else 1 - limit / mbps


def summarise(steps: Sequence[Step]) -> Summary:
    def total(name: str) -> float:
        return float(sum(getattr(step, name) * step.duration_s for step in steps))

    # Rates can be so small that they are rounded to nothing.
    offered, seconds = total("offered_mbps") or 1, sum(step.duration_s for step in steps)
    delays = [(s.delay_ms, (s.offered_mbps - s.dropped_mbps) * s.duration_s) for s in steps]
    carried = sum(weight for delay, weight in delays if delay is not None)
    return Summary(
        instance_hours=total("instances") / 3600,
        cost=total("cost") / seconds,
        over_share=total("over_mbps") / offered,
        dropped_share=total("dropped_mbps") / offered,
        delay_ms=sum((delay or 0) * weight for delay, weight in delays) / carried if carried else None,
        moves=sum(step.moves for step in steps),
        moved_share=sum(step.moved_mbps for step in steps) / (sum(step.offered_mbps for step in steps) or 1),
        starts=sum(step.starts for step in steps),
    )
