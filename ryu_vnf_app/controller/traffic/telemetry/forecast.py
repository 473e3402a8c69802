"""Decides the rate that each flow is planned with, and when the planner cannot wait for its period.

A planned rate is the expected one plus headroom. Rates are noisy and moves disturb connections, so:

- It rises once half of the headroom is used up, and falls only after `hold_s` well below.
- It rises only into the room on the flow's instances, unless one of them is pressed.
- An instance is pressed if both its ports and its flows are about to use up half of the headroom. For a link,
  its ports are enough. Its flows are then planned for where they are heading, and the planner runs at once.

With a capacity of 100 and 10% of headroom, flows are packed up to 91, and stay until they head for 95.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Generator, Iterator, Mapping
from statistics import fmean
from typing import NamedTuple, Optional, Union

from ryu_vnf_app.controller.pace import FLOWS_IN_A_SLICE
from ryu_vnf_app.controller.routes import instances_of
from ryu_vnf_app.controller.traffic.flow import Flow
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.network.rates import LEAD_S, MEMORY_S, WHOLE, Trend, planned_rate

Part = Union[str, tuple[int, int]]  # an instance, or one direction of a link
Rates = tuple[float, float]  # from a flow's first host, and to it
_SURGE = 0.15  # of a limit, in one round
_NONE: frozenset[Part] = frozenset()


class Load(NamedTuple):
    mbps: float
    limit_mbps: float


class Relief(NamedTuple):
    """What pressed parts ask of planning."""

    needs_plan: bool = False
    surging: tuple[Flow, ...] = ()  # these grow too fast to wait for it


class _Outlook(NamedTuple):
    flow: Flow
    expected: Optional[Rates]  # None: it has not been measured yet
    busy: frozenset[Part]  # of the parts that it crosses


class _Bookings:
    """What the flows' rates add up to on each instance."""

    def __init__(self, loads: Mapping[Part, Load]) -> None:
        self._loads = loads
        self.mbps: dict[Part, float] = defaultdict(float)
        self._instances_of: dict[str, set[str]] = defaultdict(set)  # by function

    def add(self, flow: Flow, mbps: float) -> None:
        for route in flow.plan.routes or ():
            for instance, function, _ in route.stops:
                self.mbps[instance] += route.share * mbps
                self._instances_of[function].add(instance)

    def room(self, part: Part) -> float:
        return (WHOLE * self._loads[part].limit_mbps if part in self._loads else math.inf) - self.mbps[part]

    def most_room(self, function: str) -> float:
        return max(0, max(map(self.room, self._instances_of[function]), default=math.inf))


class Forecast:
    def __init__(self, world: World) -> None:
        self._world = world
        self._reviewed_at = -math.inf
        self._loads: Mapping[Part, Load] = {}
        self.overloaded: frozenset[Part] = _NONE  # as of the last review
        self.relief = Relief()  # likewise

    def review(self, loads: Mapping[Part, Load]) -> Iterator[float]:
        """Takes the load of every part with a limit, after a round over the counters. Yields short pauses."""
        world, former = self._world, self._loads
        elapsed = max(world.now - self._reviewed_at, world.config.timers.stats_s)
        self._loads, self._reviewed_at = loads, world.now
        margin = 1 + world.config.optimizer.headroom / 2
        busy = frozenset(
            part
            for part, load in loads.items()
            if margin * (load.mbps + (load.mbps - former.get(part, load).mbps) * LEAD_S / elapsed)
            > load.limit_mbps
        )
        needs = _Bookings(loads)
        outlooks = yield from self._look_ahead(busy, elapsed, needs)
        pressed = {
            part
            for part in busy
            if isinstance(part, tuple) or margin * needs.mbps[part] > loads[part].limit_mbps
        }
        relief = yield from self._book(outlooks, pressed)
        overloaded = frozenset(part for part, load in loads.items() if load.mbps > load.limit_mbps)
        # What no flow's rate explains, such as plain traffic on a link, may overload a part too.
        self.relief = relief._replace(needs_plan=relief.needs_plan or not overloaded <= self.overloaded)
        self.overloaded = overloaded

    def _look_ahead(
        self, busy: frozenset[Part], elapsed: float, needs: _Bookings
    ) -> Generator[float, None, list[_Outlook]]:
        """Also adds the flows of the busy parts to `needs`."""
        weight, lead = 1 - math.exp(-elapsed / MEMORY_S), LEAD_S / elapsed
        with_links, outlooks = any(isinstance(part, tuple) for part in busy), []
        for number, flow in enumerate(list(self._world.flows.by_id.values()), 1):
            if number % FLOWS_IN_A_SLICE == 0:
                yield 0
            if not flow.is_planned:
                continue
            crossed, expected = busy & _parts_of(flow, with_links) if busy else _NONE, None
            if flow.load.measured or any(each.load.rates[0].known for each in flow.clients or [flow]):
                (rate, reply), ahead = flow.mbps, lead if crossed else 0
                there, back = flow.load.trends = flow.load.trends or (Trend(rate), Trend(reply))
                expected = there.expect(rate, weight, ahead), back.expect(reply, weight, ahead)
            if crossed:
                needs.add(flow, sum(expected or flow.load.planned_mbps))
            outlooks.append(_Outlook(flow, expected, crossed))
        return outlooks

    def _book(self, outlooks: list[_Outlook], pressed: set[Part]) -> Generator[float, None, Relief]:
        world, bookings = self._world, _Bookings(self._loads)
        grown: dict[Part, dict[Flow, float]] = defaultdict(dict)  # on the pressed parts, by how much
        rising: dict[Flow, Rates] = {}
        rates: dict[str, list[float]] = defaultdict(list)
        for number, (flow, expected, busy) in enumerate(outlooks, 1):
            if number % FLOWS_IN_A_SLICE == 0:
                yield 0
            if expected is not None:
                crossed = busy and busy & pressed
                wanted = self._wanted(flow, expected, bool(crossed))
                if (growth := sum(wanted) - sum(flow.load.planned_mbps)) <= 0:
                    flow.load.planned_mbps = wanted
                elif crossed or len(flow.plan.routes or ()) != 1:
                    flow.load.planned_mbps = wanted
                    for part in crossed:
                        grown[part][flow] = growth
                else:
                    rising[flow] = wanted
                if flow.key.policy is not None and flow.kind != "from-nat":
                    rates[flow.key.policy].append(sum(wanted))
            if any(flow.load.planned_mbps):
                bookings.add(flow, sum(flow.load.planned_mbps))
        yield from self._rise_into_room(rising, bookings)
        world.typical_mbps = {name: self._typical(name, each, bookings) for name, each in rates.items()}
        return self._relief(grown, bookings)

    def _wanted(self, flow: Flow, expected: Rates, pressed: bool) -> Rates:
        """The rates to plan with if there is room."""
        now, optimizer, planned = self._world.now, self._world.config.optimizer, flow.load.planned_mbps
        rate = planned_rate(planned[0], expected[0], optimizer.headroom)
        reply = planned_rate(planned[1], expected[1], optimizer.headroom)
        if (rate < planned[0] or reply < planned[1]) and now < flow.load.needed_at + optimizer.hold_s:
            rate, reply = max(rate, planned[0]), max(reply, planned[1])
        else:
            flow.load.needed_at = now
        if pressed:  # what it holds to spare would push other flows off
            most = 1 + optimizer.headroom
            return min(rate, most * expected[0]), min(reply, most * expected[1])
        return rate, reply

    def _rise_into_room(self, rising: Mapping[Flow, Rates], bookings: _Bookings) -> Iterator[float]:
        """Where an instance cannot take all that its flows have grown, each gets the same share of that."""
        growth = _Bookings(self._loads)
        crossed = {}  # a flow may move during a pause
        for number, (flow, wanted) in enumerate(rising.items(), 1):
            if number % FLOWS_IN_A_SLICE == 0:
                yield 0
            growth.add(flow, sum(wanted) - sum(flow.load.planned_mbps))
            crossed[flow] = instances_of(flow.plan.routes or ())
        shares = {part: bookings.room(part) / mbps for part, mbps in growth.mbps.items()}
        for number, (flow, wanted) in enumerate(rising.items(), 1):
            if number % FLOWS_IN_A_SLICE == 0:
                yield 0
            share = min([1, *map(shares.__getitem__, crossed[flow])])
            if share > 1e-6:
                rate, reply = (old + share * (new - old) for old, new in zip(flow.load.planned_mbps, wanted))
                bookings.add(flow, rate + reply - sum(flow.load.planned_mbps))
                flow.load.planned_mbps = wanted if share == 1 else (rate, reply)

    def _relief(self, grown: Mapping[Part, Mapping[Flow, float]], bookings: _Bookings) -> Relief:
        full = [part for part in grown if isinstance(part, tuple) or bookings.room(part) < 0]
        fastest = {part: max(grown[part], key=grown[part].__getitem__) for part in full}
        surging = (
            flow
            for part, flow in fastest.items()
            if grown[part][flow] > _SURGE * self._loads[part].limit_mbps
        )
        return Relief(bool(full), tuple(surging))

    def _typical(self, policy: str, rates: list[float], bookings: _Bookings) -> float:
        """A guess at a new flow's rate. It is no reason to start an instance if the flow can move later."""
        book = self._world.book
        chain = book.policies[policy].chain if policy in book.policies else []
        can_move = book.stateful.intersection(chain) <= self._world.handing_over
        rooms = map(bookings.most_room, chain) if can_move else ()
        return min([round(fmean(rates), 3), *rooms])


def _parts_of(flow: Flow, with_links: bool) -> set[Part]:
    routes = flow.plan.routes or ()
    hops = [hop for route in routes for hop in zip(route.walk, route.walk[1:])] if with_links else []
    return {*instances_of(routes), *hops, *((b, a) for a, b in hops)}
