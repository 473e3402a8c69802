"""Sends a scenario's traffic through a running lab in real time, and follows every packet."""

from __future__ import annotations

import gc
import math
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Optional

from mininet_topos.lab.capture import Capture, frames_without_room
from mininet_topos.lab.session import Session
from mininet_topos.playback.failures import Failures
from mininet_topos.playback.hosts import FRAME_BYTES, PACKET_MBIT, Hosts, Packet, number_of
from mininet_topos.playback.tally import Tally
from mininet_topos.playback.tracks import Entrance, Track, instance_entrances, track_of, wired_entrances
from ryu_vnf_app.replay.runs import WARM_UP_S
from ryu_vnf_app.replay.scenario import Period, Scenario

_TICK_S = 0.01  # a userspace switch forwards a few packets for the price of one
_PATIENCE_S = 2  # a packet that takes longer is lost
_FAIL_AGAIN_S = 0.5


def warm_up_s(scenario: Scenario) -> float:
    """Of the first step's traffic, as in a replay, unless the trace is very short."""
    return min(WARM_UP_S, max(5, scenario.trace.end_s / 2))


class Player:
    def __init__(self, session: Session, scenario: Scenario, shrink: float) -> None:
        self._session, self._scenario, self._shrink = session, scenario, shrink
        self._hosts, self._capture = Hosts(scenario, session.network), Capture(FRAME_BYTES)
        self._entrances: dict[str, Optional[Entrance]] = {**wired_entrances(session.network)}
        self._tracks: dict[tuple[object, ...], Track] = {}
        self._failures = Failures(session.network)
        self._thread = ThreadPoolExecutor(1)  # for failures, because the packets must go on meanwhile
        self._failing = self._thread.submit(self._failures.make, set())
        self._tally = Tally(scenario, PACKET_MBIT * shrink)
        self._zero_at = 0.0
        self._overflowed_at = -math.inf

    def play(self, stepped: Callable[[int], None]) -> Tally:
        """`stepped` is told how many steps are made."""
        gc.freeze()  # a collection of all that is loaded would hold the senders up
        first, warm_s = next(self._scenario.periods()), warm_up_s(self._scenario)
        self._zero_at = time.monotonic() + warm_s
        stepped(0)
        self._play(Period(-warm_s, warm_s, first.mbps, ()))
        lost_before = frames_without_room()
        for number, period in enumerate(self._scenario.periods(), 1):
            self._play(period)
            stepped(number)
        # The last packets are given their time, under the last failures.
        self._play(Period(self._scenario.trace.end_s, _PATIENCE_S, [0] * len(first.mbps), period.failures))
        self._settle(math.inf)
        self._capture.close()
        self._tally.without_room = max(0, frames_without_room() - lost_before)
        return self._tally

    def _play(self, period: Period) -> None:
        mbps, failed = [each / self._shrink for each in period.mbps], self._scenario.failed(period.failures)
        fail_at = period.time_s
        for from_s, until_s in self._ticks(period):
            if from_s >= fail_at and self._failing.done():
                self._failing.result()
                self._failing, fail_at = (
                    self._thread.submit(self._failures.make, failed),
                    from_s + _FAIL_AGAIN_S,
                )
                self._session.controller.require_running()
            self._listen()
            self._settle(until_s - _PATIENCE_S)
            self._hosts.send(mbps, from_s, until_s)

    def _ticks(self, period: Period) -> Iterator[tuple[float, float]]:
        from_s, end_s = period.time_s, period.time_s + period.duration_s
        while from_s < end_s:
            time.sleep(max(0, self._zero_at + min(from_s + _TICK_S, end_s) - time.monotonic()))
            until_s = min(time.monotonic() - self._zero_at, end_s)
            yield from_s, until_s
            from_s = until_s

    def _listen(self) -> None:
        self._hosts.receive()  # first, so that a packet that has arrived has been seen all along its way
        in_flight = self._hosts.in_flight
        for frame, port in self._capture.waiting():
            if port not in self._entrances:
                self._learn(port)
            if (packet := in_flight.get(number_of(frame))) is not None:
                packet.seen_on.append(port)
        if self._capture.overflowed():
            self._overflowed_at = time.time()

    def _learn(self, port: str) -> None:
        """At once, because the instance may be gone soon. Its ports' names are never used again."""
        self._entrances[port] = None
        self._entrances.update(instance_entrances(lambda _, name: name == port))

    def _settle(self, before_s: float) -> None:
        for packet in self._hosts.take(before_s):
            self._tally.add(packet, None if packet.delay_s is None else self._track(packet))

    def _track(self, packet: Packet) -> Track:
        key = (packet.flow, packet.is_reply, *packet.seen_on)
        if key not in self._tracks:
            flow = self._scenario.flows[packet.flow]
            self._tracks[key] = track_of(flow, packet.is_reply, packet.seen_on, self._entrances)
        # What the capture has missed, the packet may well have crossed.
        in_doubt = self._tracks[key].skips and packet.sent_at <= self._overflowed_at
        return Track(None) if in_doubt else self._tracks[key]
