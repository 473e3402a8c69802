"""The hosts of the emulated network, one at each switch and with its number, and their flows."""

from __future__ import annotations

import asyncio
import random
import sys
import time
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

from benchmarks import fake_packets as packets
from benchmarks.fake_forwarding import Journey, Port
from benchmarks.fake_packets import Packet, field_of
from benchmarks.fake_switches import Fabric

_CLIENT_PORT = 50000
_NOBODY = packets.address_of(0xFFFFFE)
_RESEND_S, _PATIENCE_S = 4, 600


class Flow(NamedTuple):
    client: int
    server: int
    port: int

    def request(self) -> Packet:
        return packets.datagram(self.client, self.server, _CLIENT_PORT, self.port)

    def reply(self) -> Packet:
        return packets.datagram(self.server, self.client, self.port, _CLIENT_PORT)


class Hosts:
    def __init__(self, fabric: Fabric, chains: Mapping[int, list[str]], seed: int) -> None:
        """`chains`: the functions that a request to each port must cross."""
        self._fabric, self._chains, self._rng = fabric, chains, random.Random(seed)
        self.ports = {dpid: switch.datapath.new_port() for dpid, switch in fabric.switches.items()}
        self.under_way: dict[Flow, float] = {}  # first packets, and when they were sent
        self.waits_ms: dict[Flow, float] = {}  # of those that have arrived
        self.resent = self.off_chain = 0
        self._drawn: set[tuple[int, int]] = set()
        self._heard_by: dict[int, set[int]] = defaultdict(set)
        fabric.on_delivery = self._receive

    def draw_flows(self, count: int, among: Iterable[int] | None = None) -> list[Flow]:
        """Each has a pair of hosts to itself, so no controller has a rule for it yet."""
        free = [pair for pair in combinations(sorted(among or self.ports), 2) if pair not in self._drawn]
        if len(free) < count:
            sys.exit(f"there are {len(free)} pairs of hosts for {count} flows: use more switches")
        pairs = self._rng.sample(free, count)
        self._drawn.update(pairs)
        ends = [self._rng.choice([pair, pair[::-1]]) for pair in pairs]
        return [Flow(client, server, self._rng.choice(list(self._chains))) for client, server in ends]

    # Looking, which the controller does not notice.

    def follow(self, packet: Packet) -> Journey:
        port = self.ports[field_of(packet.bits, packets.ETH_SRC)]
        return Journey(port.datapath, port.number, packet)

    def works(self, flow: Flow) -> bool:
        """Whether the switches alone carry it over its chain, both ways."""
        chain = self._chains[flow.port]
        ways = (flow.request(), flow.server, chain), (flow.reply(), flow.client, chain[::-1])
        for packet, receiver, functions in ways:
            journey = self.follow(packet)
            if journey.deliveries != [(self.ports[receiver], packet)] or journey.functions != functions:
                return False
        return True

    async def broken(self, flows: Sequence[Flow]) -> int:
        count = 0
        for flow in flows:
            count += not self.works(flow)
            await asyncio.sleep(0)  # the switches must go on answering
        return count

    # Sending.

    def _send(self, packet: Packet) -> None:
        self._fabric.carry_out(self.follow(packet), 12 + len(packet.rest))

    def _receive(self, port: Port, packet: Packet, functions: list[str]) -> None:
        host, bits = port.datapath.dpid, packet.bits
        sender = field_of(bits, packets.ETH_SRC)
        if field_of(bits, packets.VLAN_VID):
            return
        if field_of(bits, packets.ARP_OP) == packets.ARP_REQUEST:
            self._heard_by[sender].add(host)
            if field_of(bits, packets.ARP_TPA) == packets.address_of(host):
                self._send(packets.arp(packets.ARP_REPLY, host, sender, field_of(bits, packets.ARP_SPA)))
        elif field_of(bits, packets.UDP_SRC) == _CLIENT_PORT and field_of(bits, packets.ETH_DST) == host:
            flow = Flow(sender, host, field_of(bits, packets.UDP_DST))
            self.off_chain += functions != self._chains[flow.port]
            if flow in self.under_way:
                self.waits_ms[flow] = 1000 * (time.monotonic() - self.under_way.pop(flow))

    async def announce(self) -> None:
        """Each broadcasts until all have heard it. A learning switch then knows every host too."""
        deadline = time.monotonic() + _PATIENCE_S
        for host in self.ports:
            again_at = 0.0
            while len(self._heard_by[host]) < len(self.ports) - 1:
                if time.monotonic() > deadline:
                    sys.exit(f"the broadcasts of host {host} do not reach all others")
                if time.monotonic() > again_at:
                    again_at = time.monotonic() + 1
                    self._send(packets.arp(packets.ARP_REQUEST, host, packets.EVERYONE, _NOBODY))
                await asyncio.sleep(0.002)

    def open(self, flow: Flow) -> None:
        self.under_way[flow] = time.monotonic()
        self._send(flow.request())

    async def open_all(self, flows: Sequence[Flow], at_once: int) -> float:
        """Keeps `at_once` first packets under way until all have arrived. Returns the flows a second."""
        began, unopened = time.monotonic(), list(flows)
        while unopened or self.under_way:
            now = time.monotonic()
            if now - began > _PATIENCE_S:
                sys.exit(f"{len(unopened) + len(self.under_way)} flows did not get through")
            for flow in [flow for flow, sent_at in self.under_way.items() if now - sent_at > _RESEND_S]:
                self.resent += 1
                self.open(flow)
            while unopened and len(self.under_way) < at_once:
                self.open(unopened.pop())
            await asyncio.sleep(0.001)
        return len(flows) / (time.monotonic() - began)
