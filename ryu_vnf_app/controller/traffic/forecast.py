"""Decides the rate that each flow is planned with, and when the planner cannot wait for its period.

A planned rate is the measured one plus headroom. Rates are noisy and moves disturb connections, so:

- It rises once half of the headroom is used up, and falls only after `hold_s` well below.
- While the ports of a flow's instances show that they cope, it rises only into the room that they have.
- An instance or a link is pressed if its load is about to use up half of the headroom. Its flows then rise
  freely, to where their trend leads, and the planner runs at once.

With a capacity of 100 and 10% of headroom, flows are packed up to 91, and stay until they head for 95.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from statistics import fmean
from typing import NamedTuple, Union

from ryu_vnf_app.controller.routes import instances_of
from ryu_vnf_app.controller.traffic.flows import Flow
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.network.rates import planned_rate

Part = Union[str, tuple[int, int]]  # an instance, or one direction of a link
Rates = tuple[float, float]  # from a flow's first host, and to it
_LEAD_S = 2  # a smoothed rate lags by more, so this never overshoots a step
_FULL = 0.999  # of an instance, with room for rounding
_FLOWS_IN_A_SLICE = 300


class Load(NamedTuple):
    mbps: float
    limit_mbps: float


class _Bookings:
    """What the planned rates add up to on each instance."""

    def __init__(self, loads: Mapping[Part, Load]) -> None:
        self._loads = loads
        self._mbps: dict[Part, float] = defaultdict(float)
        self._instances_of: dict[str, set[str]] = defaultdict(set)  # by function

    def add(self, flow: Flow, mbps: float) -> None:
        for route in flow.plan.routes or ():
            for stop in route.stops:
                self._mbps[stop.instance] += route.share * mbps
                self._instances_of[stop.function].add(stop.instance)

    def mbps(self, part: Part) -> float:
        return self._mbps.get(part, 0)

    def room(self, part: Part) -> float:
        return (_FULL * self._loads[part].limit_mbps if part in self._loads else math.inf) - self.mbps(part)

    def most_room(self, function: str) -> float:
        return max(0, max(map(self.room, self._instances_of[function]), default=math.inf))


class Forecast:
    def __init__(self, world: World) -> None:
        self._world = world
        self._reviewed_at = -math.inf
        self._loads: Mapping[Part, Load] = {}
        self._needs_relief = False

    def take_need_of_relief(self) -> bool:
        """Whether a pressed part has come to need a new plan since the last call."""
        news, self._needs_relief = self._needs_relief, False
        return news

    def review(self, loads: Mapping[Part, Load]) -> Iterator[float]:
        """Takes the load of every part with a limit, after a round over the counters. Yields short pauses."""
        world = self._world
        lead = _LEAD_S / max(world.now - self._reviewed_at, world.config.timers.stats_s)  # in rounds
        pressed = self._pressed(loads, lead)
        self._loads, self._reviewed_at = loads, world.now
        with_links = any(isinstance(part, tuple) for part in pressed)
        bookings, grown = _Bookings(loads), set[Part]()
        rising: dict[Flow, Rates] = {}
        rates: dict[str, list[float]] = defaultdict(list)
        for number, flow in enumerate(list(world.flows.by_id.values()), 1):
            if number % _FLOWS_IN_A_SLICE == 0:
                yield 0
            if flow.is_planned and any(each.rates[0].known for each in flow.clients or [flow]):
                crossed = pressed and pressed & _parts_of(flow, with_links)
                wanted = self._wanted(flow, lead if crossed else 0)
                rises = sum(wanted) > sum(flow.planned_mbps)
                if rises and not crossed and len(flow.plan.routes or ()) == 1:
                    rising[flow] = wanted
                else:
                    flow.planned_mbps = wanted
                    grown.update(crossed if rises else ())
                if flow.key.policy is not None and flow.nat is None:
                    rates[flow.key.policy].append(sum(wanted))
            if any(flow.planned_mbps):
                bookings.add(flow, sum(flow.planned_mbps))
        _rise_into_room(rising, bookings, loads)
        self._needs_relief |= any(isinstance(part, tuple) or bookings.room(part) < 0 for part in grown)
        world.typical_mbps = {name: self._typical(name, each, bookings) for name, each in rates.items()}

    def _pressed(self, loads: Mapping[Part, Load], lead: float) -> set[Part]:
        margin = 1 + self._world.config.optimizer.headroom / 2
        return {
            part
            for part, load in loads.items()
            if margin * (load.mbps + lead * (load.mbps - self._loads.get(part, load).mbps)) > load.limit_mbps
        }

    def _wanted(self, flow: Flow, lead: float) -> Rates:
        """The rates to plan with if there is room. A rise is taken to go on for `lead` more rounds."""
        now, optimizer, measured = self._world.now, self._world.config.optimizer, flow.mbps
        former = flow.reviewed_mbps if flow.measured else measured
        rate, reply = (
            planned_rate(planned, mbps + lead * max(0, mbps - before), optimizer.headroom)
            for planned, mbps, before in zip(flow.planned_mbps, measured, former)
        )
        falls = rate < flow.planned_mbps[0] or reply < flow.planned_mbps[1]
        if falls and flow.measured and now < flow.needed_at + optimizer.hold_s:
            rate, reply = max(rate, flow.planned_mbps[0]), max(reply, flow.planned_mbps[1])
        else:
            flow.needed_at = now
        flow.reviewed_mbps, flow.measured = measured, True
        return rate, reply

    def _typical(self, policy: str, rates: list[float], bookings: _Bookings) -> float:
        """A guess at a new flow's rate. It is no reason to start an instance if the flow can move later."""
        book = self._world.book
        chain = book.policies[policy].chain if policy in book.policies else []
        rooms = map(bookings.most_room, chain) if book.stateful.isdisjoint(chain) else ()
        return min([round(fmean(rates), 3), *rooms])


def _parts_of(flow: Flow, with_links: bool) -> set[Part]:
    routes = flow.plan.routes or ()
    hops = [hop for route in routes for hop in zip(route.walk, route.walk[1:])] if with_links else []
    return {*instances_of(routes), *hops, *((b, a) for a, b in hops)}


def _rise_into_room(rising: Mapping[Flow, Rates], bookings: _Bookings, loads: Mapping[Part, Load]) -> None:
    """Where an instance cannot take all that its flows have grown, each gets the same share of its growth."""
    growth = _Bookings(loads)
    for flow, wanted in rising.items():
        growth.add(flow, sum(wanted) - sum(flow.planned_mbps))
    shares = {
        flow: min(
            [1, *(bookings.room(name) / growth.mbps(name) for name in instances_of(flow.plan.routes or ()))]
        )
        for flow in rising
    }
    for flow, share in shares.items():
        if share > 1e-6:
            rate, reply = (old + share * (new - old) for old, new in zip(flow.planned_mbps, rising[flow]))
            bookings.add(flow, rate + reply - sum(flow.planned_mbps))
            flow.planned_mbps = rising[flow] if share == 1 else (rate, reply)
