"""Steady traffic in the emulated switches' counters.

Thousands of flows are too many to send packets for. A stream's way is found once, and again when a rule
on it changes. All counters on the way run at the same rate meanwhile, so the controller sees no loss.
"""

from __future__ import annotations

import asyncio
import time
from collections import defaultdict

from benchmarks.fake_hosts import Flow, Hosts
from benchmarks.fake_packets import Packet
from benchmarks.fake_switches import Fabric
from benchmarks.fake_tables import Counter

_PERIOD_S = 0.02


class Streams:
    def __init__(self, fabric: Fabric, hosts: Hosts) -> None:
        self._hosts = hosts
        self._ways: dict[Packet, list[Counter]] = {}
        self._users: dict[Counter, set[Packet]] = defaultdict(set)
        self._stale: set[Packet] = set()
        fabric.on_change = lambda counter: self._stale.update(self._users.pop(counter, ()))

    def add(self, flow: Flow) -> None:
        self._stale.update((flow.request(), flow.reply()))

    async def run(self) -> None:
        while True:
            await asyncio.sleep(_PERIOD_S)
            for packet in list(self._stale):
                self._reroute(packet)
                await asyncio.sleep(0)  # or the echoes would time this loop

    def _reroute(self, packet: Packet) -> None:
        journey, now = self._hosts.follow(packet), time.monotonic()
        for counter in self._ways.pop(packet, ()):
            counter.add_streams(-1, now)
            self._users.get(counter, set()).discard(packet)
        if journey.deliveries:
            self._stale.remove(packet)
            self._ways[packet] = journey.counters
            for counter in journey.counters:
                counter.add_streams(1, now)
                self._users[counter].add(packet)
