"""OpenFlow 1.3 switches for the control-plane benchmark: real sockets on loopback, and no data plane.

They keep their tables, answer as a switch does, and pass probes over links and through appliances.
"""

from __future__ import annotations

import asyncio
import struct
import time
from dataclasses import dataclass, field

from ryu_vnf_app.model.wiring import ETH_PROBE, Endpoint
from ryu_vnf_app.openflow import codec
from ryu_vnf_app.openflow import session as of
from ryu_vnf_app.steering.rules import COUNTED, LOCAL, TABLE, Kind, cookie, exact

_HELLO, _FEATURES_REQUEST, _FEATURES_REPLY = 0, 5, 6
_FLOW_MOD_HEAD = 40
_BYTES_PER_S = 25_000  # that every counted rule sees
_PART_BYTES = 60_000


@dataclass
class Fabric:
    """How the switches are wired, and what they have seen."""

    beyond: dict[Endpoint, Endpoint] = field(default_factory=dict)  # where a probe comes out
    switches: dict[int, Switch] = field(default_factory=dict)
    changes: int = 0
    dropped: int = 0
    echo_ms: list[float] = field(default_factory=list)
    released: dict[bytes, float] = field(default_factory=dict)  # held packets that came back, and when


class Switch(asyncio.Protocol):
    def __init__(self, dpid: int, fabric: Fabric) -> None:
        self.dpid, self.fabric, self.ports = dpid, fabric, 0
        self.rules: dict[bytes, tuple[int, bytes, float]] = {}  # by priority and match
        self.counted: set[bytes] = set()
        self.groups: dict[bytes, bytes] = {}
        self.transport: asyncio.Transport | None = None
        self.greeted = False
        self._buffer = b""
        fabric.switches[dpid] = self

    def new_port(self) -> Endpoint:
        self.ports += 1
        return Endpoint(self.dpid, self.ports)

    def send(self, kind: int, body: bytes = b"", xid: int = 0) -> None:
        if self.transport is not None:
            self.transport.write(of.HEADER.pack(of.VERSION, kind, 8 + len(body), xid) + body)

    def connection_made(self, transport) -> None:
        self.transport = transport
        self.send(_HELLO)

    def connection_lost(self, error) -> None:
        self.transport = None
        self.fabric.dropped += 1

    def ping(self) -> None:
        """The manager answers on its event loop, so the wait shows how long that was held up."""
        if self.greeted:
            self.send(of.ECHO_REQUEST, struct.pack("!d", time.monotonic()))

    def packet_in(self, port: int, data: bytes) -> None:
        head = struct.pack("!IHBBQ", codec.NO_BUFFER, len(data), 1, 0, cookie(Kind.PUNT))
        self.send(of.PACKET_IN, head + codec.encode_match(exact(in_port=port)) + b"\0\0" + data)

    def data_received(self, data: bytes) -> None:
        data, at = self._buffer + data, 0
        while len(data) - at >= 8:
            _, kind, length, xid = of.HEADER.unpack_from(data, at)
            if len(data) - at < length:
                break
            self._handle(kind, xid, data[at + 8 : at + length])
            at += length
        self._buffer = data[at:]

    def _handle(self, kind: int, xid: int, body: bytes) -> None:
        if kind == of.FLOW_MOD:
            self._change_rule(body)
        elif kind == of.PACKET_OUT:
            self._packet_out(body)
        elif kind == of.BARRIER_REQUEST:
            self.send(of.BARRIER_REPLY, xid=xid)
        elif kind == of.ECHO_REQUEST:
            self.send(of.ECHO_REPLY, body, xid)
        elif kind == of.ECHO_REPLY:
            self.fabric.echo_ms.append(1000 * (time.monotonic() - struct.unpack("!d", body)[0]))
        elif kind == of.GROUP_MOD:
            self.fabric.changes += 1
            self.groups[body[4:8]] = struct.pack("!H", len(body)) + body[2:]
            if body[1] == codec.DELETE:
                del self.groups[body[4:8]]
        elif kind == of.MULTIPART_REQUEST:
            self._answer(body[1], body[8:], xid)
        elif kind == _FEATURES_REQUEST:
            self.greeted = True
            self.send(_FEATURES_REPLY, struct.pack("!QIB3xII", self.dpid, 0, 1, 0, 0), xid)

    def _change_rule(self, body: bytes) -> None:
        self.fabric.changes += 1
        end = _FLOW_MOD_HEAD + codec.match_size(body, _FLOW_MOD_HEAD)
        key, mark = body[22:24] + body[_FLOW_MOD_HEAD:end], int.from_bytes(body[:8], "big")
        self.counted.discard(key)
        self.rules.pop(key, None)
        if body[17] == codec.ADD:
            self.rules[key] = mark, body[end:], time.monotonic()
            if mark & COUNTED:
                self.counted.add(key)

    def _packet_out(self, body: bytes) -> None:
        port, data = int.from_bytes(body[20:24], "big"), body[16 + int.from_bytes(body[8:10], "big") :]
        far = self.fabric.beyond.get(Endpoint(self.dpid, port))
        if port == TABLE:
            self.fabric.released[data] = time.monotonic()
        elif far is not None and ETH_PROBE.to_bytes(2, "big") in (data[12:14], data[16:18]):
            self.fabric.switches[far.dpid].packet_in(far.port, data)

    def _rule_records(self, only_counted: bool) -> list[bytes]:
        records, now = [], time.monotonic()
        for key in self.counted if only_counted else self.rules:
            mark, instructions, since = self.rules[key]
            length, seen = 46 + len(key) + len(instructions), int((now - since) * _BYTES_PER_S)
            records.append(struct.pack("!H10x2s10xQQQ", length, key, mark, 0, seen) + key[2:] + instructions)
        return records

    def _answer(self, kind: int, request: bytes, xid: int) -> None:
        records = []
        if kind == of.FLOWS:
            records = self._rule_records(bool(int.from_bytes(request[24:32], "big") & COUNTED))
        elif kind == of.GROUPS:
            records = list(self.groups.values())
        elif kind == of.GROUP_FEATURES:
            records = [struct.pack("!10I", 15, 1, *[1 << 20] * 8)]
        elif kind == of.PORTS:
            names = {**{n: f"s{self.dpid}-eth{n}" for n in range(1, self.ports + 1)}, LOCAL: f"s{self.dpid}"}
            for number, name in names.items():
                mac = struct.pack("!HHH", 0xAAAA, self.dpid, number & 0xFFFF)
                records.append(struct.pack("!I4x6s2x16s24xII", number, mac, name.encode(), 10**7, 10**7))
        part, size = [], 0
        for record in records:
            if size + len(record) > _PART_BYTES:
                self.send(of.MULTIPART_REPLY, struct.pack("!HH4x", kind, 1) + b"".join(part), xid)
                part, size = [], 0
            part.append(record)
            size += len(record)
        self.send(of.MULTIPART_REPLY, struct.pack("!HH4x", kind, 0) + b"".join(part), xid)
