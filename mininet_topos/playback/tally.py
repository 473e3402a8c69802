"""Counts packets by flow and route, and makes a report's steps of them with the replay's own meter."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from copy import copy
from statistics import fmean
from typing import Optional

from mininet_topos.playback.history import History, with_shares
from mininet_topos.playback.hosts import Packet, connections_of
from mininet_topos.playback.tracks import Track
from ryu_vnf_app.controller.routes import LiveRoute, LiveRoutes
from ryu_vnf_app.model.replay import Step
from ryu_vnf_app.replay.meter import Meter
from ryu_vnf_app.replay.scenario import Period, Scenario

_SLICE_S = 0.5  # a load is the mean over this long. Less would show single packets as overloads
_MOMENTS = 5  # in a slice, at which the flows' routes are looked up


class _Slice:
    def __init__(self, time_s: float, duration_s: float) -> None:
        self.time_s, self.duration_s = time_s, duration_s
        self.sent = self.arrived = 0
        self.delay_s = 0.0  # of all that arrived
        self.routes: dict[int, Counter[LiveRoute]] = defaultdict(Counter)  # by flow


class Tally:
    """`packet_mbit` is what one packet stands for at the scenario's rates."""

    def __init__(self, scenario: Scenario, packet_mbit: float) -> None:
        self._scenario, self._packet_mbit = scenario, packet_mbit
        self._steps = [list(_slices_of(period)) for period in scenario.periods()]
        self._slices = [each for slices in self._steps for each in slices]
        self._starts = [each.time_s for each in self._slices]
        idle_s = scenario.config.timers.flow_idle_s
        self._histories = [History(count, idle_s) for count in connections_of(scenario)]
        self._carried: Counter[tuple[int, bool]] = Counter()  # by flow and direction
        self.untracked = 0  # packets that arrived by a route that was not seen whole
        self.without_room = 0  # packets that a busy switch did not read in time
        self.skipped: Counter[int] = Counter()  # packets that arrived without crossing their chain, by flow

    @property
    def sent(self) -> int:
        return sum(each.sent for each in self._slices)

    def add(self, packet: Packet, track: Optional[Track]) -> None:
        """`track` is absent if it did not arrive. Before time 0, only routes and skipped chains count."""
        history = self._histories[packet.flow]
        if track is not None and track.skips:
            self.skipped[packet.flow] += 1
        if not packet.is_reply and track is None:
            history.lost(packet.due_s)
        elif not packet.is_reply and track is not None and track.route is not None:
            history.arrived(packet.due_s, track.route)
        if packet.due_s < 0:
            return
        counts = self._slices[bisect_right(self._starts, packet.due_s) - 1]
        counts.sent += 1
        if track is not None:
            counts.arrived += 1
            counts.delay_s += packet.delay_s or 0
            if track.route is None:
                self.untracked += not track.skips
            else:
                counts.routes[packet.flow][track.route] += 1
                self._carried[packet.flow, packet.is_reply] += 1

    def steps(self) -> tuple[list[Step], list[Step]]:
        """As measured; and the same with the problem's own delays along the measured routes."""
        measured = copy(self._scenario)
        measured.flows = [
            flow._replace(reply=self._carried[number, True] / (self._carried[number, False] or 1))
            for number, flow in enumerate(self._scenario.flows)
        ]
        # One meter is given the routes that the flows held, which a slow flow does not show in every slice.
        # The other is given each slice's packets, whose shares waver without any move.
        held, loads = Meter(measured), Meter(measured)
        steps = []
        for slices in self._steps:
            whole = self._period(measured, slices)
            for each in slices:
                for moment in range(_MOMENTS):
                    time_s = each.time_s + (moment + 0.5) * each.duration_s / _MOMENTS
                    held.add(whole, [one.at(time_s) for one in self._histories], each.duration_s / _MOMENTS)
                part = self._period(measured, [each])
                loads.add(part, self._routes(each), each.duration_s)
                loads.end(part)
            held.end(whole)
            steps.append(held.steps[-1].model_copy(update=self._figures(slices, loads.steps[-len(slices) :])))
        return steps, held.steps

    def _routes(self, counts: _Slice) -> list[LiveRoutes]:
        return [with_shares(counts.routes[flow].elements()) for flow in range(len(self._histories))]

    def _period(self, measured: Scenario, slices: Sequence[_Slice]) -> Period:
        """With the rates that were carried, and no failures: the packets have shown what those did."""
        seconds = sum(each.duration_s for each in slices)
        mbps = [
            sum(sum(each.routes[number].values()) for each in slices)
            * self._packet_mbit
            / (seconds * (1 + flow.reply))
            for number, flow in enumerate(measured.flows)
        ]
        return Period(slices[0].time_s, seconds, mbps, ())

    def _figures(self, slices: Sequence[_Slice], loads: Sequence[Step]) -> dict[str, object]:
        sent, arrived = sum(each.sent for each in slices), sum(each.arrived for each in slices)
        packet_mbps = self._packet_mbit / sum(each.duration_s for each in slices)
        return {
            "offered_mbps": round(sent * packet_mbps, 6),
            "dropped_mbps": round((sent - arrived) * packet_mbps, 6),
            "over_mbps": round(fmean(each.over_mbps for each in loads), 6),
            "delay_ms": round(1000 * sum(each.delay_s for each in slices) / arrived, 4) if arrived else None,
            "placement": loads[-1].placement,
            "link_mbps": loads[-1].link_mbps,
        }


def _slices_of(period: Period) -> Iterator[_Slice]:
    count = max(1, math.floor(period.duration_s / _SLICE_S + 1e-6))
    seconds = period.duration_s / count
    return (_Slice(period.time_s + number * seconds, seconds) for number in range(count))
