"""The hosts' UDP sockets. They send evenly spaced packets of one size, each with a number at its end."""

from __future__ import annotations

import selectors
import socket
import struct
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Optional

from mininet_topos.lab.isolation import network_of
from mininet_topos.lab.network import Network, namespace_of
from mininet_topos.playback.staging import Host, all_hosts, hosts_of
from ryu_vnf_app.replay.scenario import FIRST_PORT, Scenario, TracedFlow
from ryu_vnf_app.steering.classes import CLASSES

FRAME_BYTES = 1400  # large, so that labels and probes hardly show in the switches' counters
PACKET_MBIT = FRAME_BYTES * 8e-6
NUMBER = struct.Struct("!Q")
_PADDING = bytes(FRAME_BYTES - 42 - NUMBER.size)
_CLIENT_PORT = 8000  # and the even ones after it: one for each class of connections
_MOST_LAG_S, _MOST_BURST = 0.1, 1000  # what is due beyond these is not sent, since a burst overflows queues
_SO_TIMESTAMP, _SO_SNDBUFFORCE, _SO_RCVBUFFORCE = 29, 32, 33
_TIMEVAL = struct.Struct("ll")


@dataclass
class Packet:
    """`due_s` is its time in the trace, and `sent_at` the Unix time at which it left."""

    flow: int
    is_reply: bool
    due_s: float
    sent_at: float
    seen_on: list[str] = field(default_factory=list)  # the ports by which it entered switches
    delay_s: Optional[float] = None  # absent: it has not arrived


@dataclass
class _Stream:
    """One direction of a flow. It takes its connections in turn."""

    flow: int
    is_reply: bool
    share: float  # of the flow's rate
    connections: list[tuple[socket.socket, tuple[str, int]]]
    credit: float  # packets that are due
    sent: int = 0


def connections_of(scenario: Scenario) -> list[int]:
    """For each flow: one, or one for each class if it may grow so large that the controller splits it."""

    def may_split(flow: TracedFlow, mbps: float) -> bool:
        terms = (each for name in flow.policy.chain for each in scenario.network.hosting[name].values())
        most = 2 * mbps * (1 + flow.reply) * (1 + scenario.config.optimizer.headroom)
        return any(each.capacity_mbps is not None and most > each.capacity_mbps for each in terms)

    return [CLASSES if may_split(*each) else 1 for each in zip(scenario.flows, scenario.peak_mbps)]


class Hosts:
    def __init__(self, scenario: Scenario, network: Network) -> None:
        self.in_flight: dict[int, Packet] = {}  # by number, the oldest first
        self._count = 0
        self._nodes = dict(zip(all_hosts(scenario), network.net.hosts))
        self._sockets: dict[tuple[Host, int], socket.socket] = {}
        self._selector = selectors.DefaultSelector()
        self._streams: list[_Stream] = []
        for number, (flow, count) in enumerate(zip(scenario.flows, connections_of(scenario))):
            client, server = hosts_of(flow)
            served = server, FIRST_PORT + scenario.config.policies.index(flow.policy)
            pairs = [((client, _CLIENT_PORT + 2 * each), served) for each in range(count)]
            phase = (number + 0.5) / len(scenario.flows)  # or slow flows would all send at once
            for is_reply, share in enumerate([1, flow.reply] if flow.reply else [1]):
                ends = [self._connection(*(pair[::-1] if is_reply else pair)) for pair in pairs]
                self._streams.append(_Stream(number, bool(is_reply), share, ends, phase))

    def _connection(
        self, source: tuple[Host, int], target: tuple[Host, int]
    ) -> tuple[socket.socket, tuple[str, int]]:
        for host, port in {source, target} - self._sockets.keys():
            with network_of(namespace_of(self._nodes[host])):
                opened = self._sockets[host, port] = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
            opened.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMP, 1)
            for option in (_SO_SNDBUFFORCE, _SO_RCVBUFFORCE):
                opened.setsockopt(socket.SOL_SOCKET, option, 1 << 24)
            opened.setblocking(False)
            opened.bind((self._nodes[host].IP(), port))
            self._selector.register(opened, selectors.EVENT_READ, opened)
        return self._sockets[source], self._sockets[target].getsockname()

    def send(self, mbps: Sequence[float], from_s: float, until_s: float) -> None:
        """What falls due between those times, at these rates of the flows."""
        rates = [mbps[stream.flow] * stream.share / PACKET_MBIT for stream in self._streams]
        seconds = min(until_s - from_s, _MOST_LAG_S, _MOST_BURST / (sum(rates) or 1))
        for stream, per_s in zip(self._streams, rates):
            stream.credit += per_s * seconds
            while stream.credit >= 1:
                stream.credit -= 1
                self._send_one(stream, until_s - stream.credit / per_s)

    def _send_one(self, stream: _Stream, due_s: float) -> None:
        source, target = stream.connections[stream.sent % len(stream.connections)]
        packet = Packet(stream.flow, stream.is_reply, due_s, time.time())
        with suppress(OSError):  # it is then missing from what was offered
            source.sendto(_PADDING + NUMBER.pack(self._count), target)
            self.in_flight[self._count] = packet
            self._count, stream.sent = self._count + 1, stream.sent + 1

    def receive(self) -> None:
        """The kernel has stamped each arrival, so this need not be prompt."""
        for key, _ in self._selector.select(0):
            with suppress(BlockingIOError):
                while True:
                    payload, [(*_, stamp)], *_ = key.data.recvmsg(FRAME_BYTES, 64)
                    packet = self.in_flight.get(number_of(payload))
                    if packet is not None and packet.delay_s is None:
                        seconds, microseconds = _TIMEVAL.unpack(stamp)
                        packet.delay_s = max(0, seconds + microseconds / 1e6 - packet.sent_at)

    def take(self, before_s: float) -> Iterator[Packet]:
        """Stops waiting for the packets that were due before that time."""
        for number in range(self._count - len(self.in_flight), self._count):
            if self.in_flight[number].due_s >= before_s:
                return
            yield self.in_flight.pop(number)


def number_of(frame: bytes) -> int:
    return int.from_bytes(frame[-NUMBER.size :], "big")
