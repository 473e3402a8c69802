"""Emulated OpenFlow 1.3 switches as a controller sees them: real sockets on loopback.

They have one table, VLAN tags and, if wanted, fast-failover groups.
"""

from __future__ import annotations

import asyncio
import struct
import time
from dataclasses import dataclass, field
from typing import Callable, cast

from benchmarks.fake_forwarding import FAST_FAILOVER, LOCAL, Datapath, Journey, Port
from benchmarks.fake_packets import Packet, parse
from benchmarks.fake_tables import (
    Change,
    Counter,
    Group,
    Key,
    Rule,
    read_actions,
    read_buckets,
    read_instructions,
    read_key,
)

_HELLO, _ERROR, _ECHO_REQUEST, _ECHO_REPLY, _, _FEATURES_REQUEST, _FEATURES_REPLY = range(7)
_PACKET_IN, _FLOW_REMOVED, _PORT_STATUS, _PACKET_OUT, _FLOW_MOD, _GROUP_MOD = range(10, 16)
_MULTIPART_REQUEST, _MULTIPART_REPLY, _BARRIER_REQUEST, _BARRIER_REPLY = range(18, 22)
_FLOWS, _PORT_COUNTERS, _GROUPS, _GROUP_FEATURES, _PORTS = 1, 4, 7, 8, 13
_ADD, _DELETE_STRICT, _DELETE_GROUP = 0, 4, 2
_TELL_REMOVAL, _BY_DELETE, _BY_ACTION, _PORT_MODIFIED = 1, 2, 1, 2
_VERSION, _NO_BUFFER, _PART_BYTES, _PORT_KBPS = 4, 0xFFFFFFFF, 60_000, 10**7
_HEADER = struct.Struct("!BBHI")
_FLOW_MOD_HEAD = struct.Struct("!Q9xB4xH12xH2x")
_RULE_HEAD = struct.Struct("!H10xH4xH4xQQQ")


@dataclass
class Fabric:
    """All the switches, and what they have seen."""

    has_groups: bool = True
    switches: dict[int, Switch] = field(default_factory=dict)
    changes: int = 0
    dropped: int = 0
    echo_ms: list[float] = field(default_factory=list)
    history: list[Change] | None = None  # of the rules and groups, while someone wants it
    on_delivery: Callable[[Port, Packet, list[str]], None] = lambda port, packet, functions: None
    on_change: Callable[[Counter], None] = lambda counter: None  # gets that of the rule or group

    def carry_out(self, journey: Journey, size: int) -> None:
        for counter in journey.counters:
            counter.packets += 1
            counter.size += size
        for dpid, port, packet, cookie in journey.packet_ins:
            self.switches[dpid].packet_in(port, packet.render(), cookie)
        for at, packet in journey.deliveries:
            self.on_delivery(at, packet, journey.functions)

    def cut(self, port: Port) -> None:
        """Takes down both ends of a link, or both ports of an appliance."""
        for end in filter(None, (port, port.beyond)):
            end.up = False
            self.switches[end.datapath.dpid].report_port(end)


class Switch(asyncio.Protocol):
    def __init__(self, dpid: int, fabric: Fabric) -> None:
        self.datapath, self._fabric = Datapath(dpid), fabric
        self.stalls_at_next_rule = self.stalled = self._greeted = False
        self._transport: asyncio.Transport | None = None
        self._unread = b""
        self._unsent: list[bytes] = []
        fabric.switches[dpid] = self

    # The connection.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._send(_HELLO)

    def connection_lost(self, error: Exception | None) -> None:
        self._transport = None
        self._fabric.dropped += 1

    def hang_up(self) -> None:
        if self._transport is not None:
            self._transport.abort()

    def _send(self, kind: int, body: bytes = b"", xid: int = 0) -> None:
        if not self._unsent:
            asyncio.get_running_loop().call_soon(self._flush)
        self._unsent.append(_HEADER.pack(_VERSION, kind, _HEADER.size + len(body), xid) + body)

    def _flush(self) -> None:
        data, self._unsent = b"".join(self._unsent), []
        if self._transport is not None and not self._transport.is_closing():
            self._transport.write(data)

    def data_received(self, data: bytes) -> None:
        data, at = self._unread + data, 0
        while len(data) - at >= _HEADER.size:
            _, kind, length, xid = _HEADER.unpack_from(data, at)
            if len(data) - at < length:
                break
            if kind == _FLOW_MOD and self.stalls_at_next_rule and self._transport is not None:
                self._transport.pause_reading()
                self.stalled = True
                break
            self._handle(kind, xid, data[at + _HEADER.size : at + length])
            at += length
        self._unread = data[at:]

    # What it says unasked.

    def ping(self) -> None:
        """The manager answers on its event loop, so the wait shows how long that was held up."""
        if self._greeted:
            self._send(_ECHO_REQUEST, struct.pack("!d", time.monotonic()))

    def packet_in(self, port: int, data: bytes, cookie: int) -> None:
        head = struct.pack("!IHBBQ", _NO_BUFFER, len(data), _BY_ACTION, 0, cookie)
        self._send(_PACKET_IN, head + struct.pack("!HHII6x", 1, 12, 0x80000004, port) + data)

    def report_port(self, port: Port) -> None:
        self._send(_PORT_STATUS, struct.pack("!B7x", _PORT_MODIFIED) + self._describe(port.number, port.up))

    # What it is told.

    def _handle(self, kind: int, xid: int, body: bytes) -> None:
        if kind == _FLOW_MOD:
            self._change_rule(body)
        elif kind == _PACKET_OUT:
            in_port, length = struct.unpack_from("!4xIH", body)
            actions, data = read_actions(body[16 : 16 + length]), body[16 + length :]
            self._fabric.carry_out(Journey(self.datapath, in_port, parse(data), actions), len(data))
        elif kind == _BARRIER_REQUEST:
            self._send(_BARRIER_REPLY, xid=xid)
        elif kind == _ECHO_REQUEST:
            self._send(_ECHO_REPLY, body, xid)
        elif kind == _ECHO_REPLY:
            self._fabric.echo_ms.append(1000 * (time.monotonic() - struct.unpack("!d", body)[0]))
        elif kind == _GROUP_MOD:
            self._change_group(body)
        elif kind == _MULTIPART_REQUEST:
            self._answer(body[1], self._records(body[1], body[8:]), xid)
        elif kind == _FEATURES_REQUEST:
            self._greeted = True
            self._send(_FEATURES_REPLY, struct.pack("!QIB3xII", self.datapath.dpid, 0, 1, 0, 0), xid)

    def _change_rule(self, body: bytes) -> None:
        cookie, command, priority, flags = _FLOW_MOD_HEAD.unpack_from(body)
        body = body[_FLOW_MOD_HEAD.size :]
        end = (int.from_bytes(body[2:4], "big") + 7) // 8 * 8
        match, instructions = body[:end], body[end:]
        key = read_key(priority, match)
        former = self.datapath.table.rules.get(key)
        if command == _ADD:
            counter = Counter() if former is None else former.counter
            actions = read_instructions(instructions)
            self._put(key, Rule(priority, actions, counter, cookie, flags, match, instructions))
        elif command != _DELETE_STRICT:
            raise NotImplementedError(f"the emulated switches lack the flow-mod command {command}")
        elif former is not None:
            self._put(key, None)
            if former.flags & _TELL_REMOVAL:
                counts = former.counter.read(time.monotonic())
                head = struct.pack("!QHB13xQQ", former.cookie, priority, _BY_DELETE, *counts)
                self._send(_FLOW_REMOVED, head + former.match)

    def _put(self, key: Key, rule: Rule | None) -> None:
        self._note(self.datapath.table.put(key, rule))

    def _note(self, change: Change) -> None:
        fabric = self._fabric
        fabric.changes += 1
        if fabric.history is not None:
            fabric.history.append(change)
        if change.before is not None:
            fabric.on_change(change.before.counter)

    def _change_group(self, body: bytes) -> None:
        command, kind, number = struct.unpack_from("!HBxI", body)
        if command != _DELETE_GROUP and (kind != FAST_FAILOVER or not self._fabric.has_groups):
            raise NotImplementedError(f"the emulated switches lack groups of type {kind}")
        group = Group(read_buckets(body[8:]), Counter(), struct.pack("!H", len(body)) + body[2:])
        self._note(self.datapath.table.put_group(number, None if command == _DELETE_GROUP else group))

    # What it is asked.

    def _describe(self, number: int, up: bool) -> bytes:
        dpid = self.datapath.dpid
        mac = struct.pack("!HHH", 0xAAAA, dpid, number & 0xFFFF)
        name = f"s{dpid}" if number == LOCAL else f"s{dpid}-eth{number}"
        return struct.pack("!I4x6s2x16s4xI16xII", number, mac, name.encode(), not up, _PORT_KBPS, _PORT_KBPS)

    def _records(self, kind: int, request: bytes) -> list[bytes]:
        table, ports, now = self.datapath.table, self.datapath.ports.values(), time.monotonic()
        if kind == _FLOWS:
            cookie, mask = struct.unpack_from("!QQ", request, 16)
            return [_rule_record(rule, now) for rule in table.rules.values() if rule.cookie & mask == cookie]
        if kind == _PORT_COUNTERS:
            return [struct.pack("!I12xQ8xQ72x", port.number, *port.counter.read(now)) for port in ports]
        if kind == _GROUPS:
            return [group.description for group in table.groups.values()]
        if kind == _GROUP_FEATURES:
            return [struct.pack("!10I", self._fabric.has_groups << FAST_FAILOVER, 0, *[1 << 20] * 8)]
        if kind == _PORTS:
            return [*(self._describe(port.number, port.up) for port in ports), self._describe(LOCAL, True)]
        return []

    def _answer(self, kind: int, records: list[bytes], xid: int) -> None:
        start = size = 0
        for index, record in enumerate(records):
            if size + len(record) > _PART_BYTES:
                more = struct.pack("!HH4x", kind, 1)
                self._send(_MULTIPART_REPLY, more + b"".join(records[start:index]), xid)
                start, size = index, 0
            size += len(record)
        self._send(_MULTIPART_REPLY, struct.pack("!HH4x", kind, 0) + b"".join(records[start:]), xid)


def _rule_record(rule: Rule, now: float) -> bytes:
    tail = rule.match + rule.instructions
    length = _RULE_HEAD.size + len(tail)
    return _RULE_HEAD.pack(length, rule.priority, rule.flags, rule.cookie, *rule.counter.read(now)) + tail
