"""The conversation with one switch after the manager's handshake: bytes in, calls to the controller out.

Those calls are queued, not made, so that a fault of the controller is never taken for a fault of the switch.
"""

from __future__ import annotations

import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from typing import Callable

from ryu_vnf_app.controller.loop import Controller
from ryu_vnf_app.controller.outside import PortCount, Refusal, Unreadable
from ryu_vnf_app.model.wiring import Abilities, Endpoint
from ryu_vnf_app.network.switches import PortDescription
from ryu_vnf_app.openflow import codec, features
from ryu_vnf_app.openflow.errors import describe_error, is_for_a_slave, is_table_full
from ryu_vnf_app.steering.entries import (
    ANY,
    COUNTED,
    OWNER,
    OWNER_MASK,
    Actions,
    Entry,
    Group,
    Key,
    Rule,
    kind_of,
)
from ryu_vnf_app.steering.installed import Write

VERSION = 4
ERROR, ECHO_REQUEST, ECHO_REPLY = 1, 2, 3
SET_CONFIG, PACKET_IN, FLOW_REMOVED, PORT_STATUS, PACKET_OUT, FLOW_MOD, GROUP_MOD = range(9, 16)
MULTIPART_REQUEST, MULTIPART_REPLY, BARRIER_REQUEST, BARRIER_REPLY = range(18, 22)
METER_MOD = 29
FLOWS, PORT_COUNTERS, GROUPS, GROUP_FEATURES = 1, 4, 7, 8
METERS, METER_FEATURES, TABLE_FEATURES, PORTS = range(10, 14)
HEADER = struct.Struct("!BBHI")
_OUR_XIDS = 0x7E000000
_ALL_TABLES, _ALL_METERS, _MORE, _PORT_DELETED = 0xFF, 0xFFFFFFFF, 1, 1
_LONGEST_MESSAGE = 0xFFFF
_FEATURES = {TABLE_FEATURES: "tables", GROUP_FEATURES: "groups", METER_FEATURES: "meters"}

Introduce = Callable[[Abilities, list[PortDescription], list[str]], None]  # last: what it has not described

# Gets each part of a reply and whether it is the last; or None and True, if the switch refused the request.
_Reader = Callable[["bytes | None", bool], None]


class Demoted(Exception):
    """The switch has made this controller a slave."""


@dataclass
class _Writing:
    entries: dict[int, Entry] = field(default_factory=dict)  # by xid
    barriers: list[int] = field(default_factory=list)
    refusals: list[Refusal] = field(default_factory=list)


class Session:
    def __init__(self, dpid: int, controller: Controller, share: Callable[[bytes], None]) -> None:
        """`share` gets the body of each packet-in that came from a host."""
        self.dpid, self._controller, self._share = dpid, controller, share
        self.outbox: list[bytes] = []
        self.calls: list[Callable[[], object]] = []
        self.announced = False  # the controller has been told of this switch
        self._xid = 0
        self._table = 0
        self._abilities = Abilities()
        self._ports: dict[int, PortDescription] = {}
        self._has_table = False
        self._readers: dict[int, _Reader] = {}
        self._writing = _Writing()
        self._counting = self._counting_all = self._counting_ports = False
        self._removed: set[bytes] = set()  # by us, and not yet reported back

    def _send(self, kind: int, body: bytes = b"") -> int:
        self._xid = (self._xid + 1) & 0xFFFFFF
        self.outbox.append(HEADER.pack(VERSION, kind, HEADER.size + len(body), _OUR_XIDS | self._xid) + body)
        return _OUR_XIDS | self._xid

    def _ask(self, kind: int, reader: _Reader, body: bytes = b"") -> None:
        self._readers[self._send(MULTIPART_REQUEST, struct.pack("!HH4x", kind, 0) + body)] = reader

    def greet(self, introduce: Introduce, later: Callable[[Callable[[], None]], None]) -> None:
        """Finds out what the switch has. It may answer in any order.

        One that refuses a question is taken to lack the feature. So is one that has listed its ports, and has
        still not answered when `later` makes its call.
        """
        unanswered = {TABLE_FEATURES, GROUP_FEATURES, METER_FEATURES, PORTS}

        def conclude() -> None:
            if not self.announced:
                missing = [_FEATURES[kind] for kind in sorted(unanswered)]
                introduce(self._abilities, list(self._ports.values()), missing)

        def on_reply(kind: int, body: bytes | None, last: bool) -> None:
            if body:
                self._take_features(kind, body)
            if last:
                unanswered.discard(kind)
                if not unanswered:
                    self.calls.append(conclude)
                elif kind == PORTS:
                    later(conclude)

        self._send(SET_CONFIG, struct.pack("!HH", 0, _LONGEST_MESSAGE))  # fragments go through the table
        for kind in (TABLE_FEATURES, GROUP_FEATURES, METER_FEATURES, PORTS):
            self._ask(kind, partial(on_reply, kind))

    def _take_features(self, kind: int, body: bytes) -> None:
        if kind == PORTS:
            self._ports.update((port.number, port) for port in features.decode_ports(body))
        elif kind == GROUP_FEATURES:
            self._abilities = features.read_groups(body, self._abilities)
        elif kind == METER_FEATURES:
            self._abilities = features.read_meters(body, self._abilities)
        elif not self._has_table and (found := features.read_tables(body, self._abilities)) is not None:
            self._abilities, self._has_table = found, True

    def end(self) -> None:
        """Forgets the unanswered questions. They refer to the session, and would keep it for ever."""
        self._readers.clear()

    def _flow_request(self, table: int, cookie: int, mask: int) -> bytes:
        return struct.pack("!B3xII4xQQ", table, ANY, ANY, cookie, mask) + codec.encode_match()

    def read(self, table: int) -> None:
        self._table, self._removed = table, set()
        parts: dict[int, list[bytes]] = {GROUPS: [], METERS: [], FLOWS: []}

        def entries() -> Iterator[Entry]:
            """Decoded when the controller has the time: the switch's other messages wait behind these."""
            strayed = set()
            yield from chain(
                *map(codec.decode_groups, parts[GROUPS]), *map(codec.decode_meters, parts[METERS])
            )
            for number, rule in chain(*map(codec.decode_rules, parts[FLOWS])):
                if number == table:
                    yield rule
                elif rule.kind and number not in strayed:  # left from when another table was in use
                    strayed.add(number)
                    self._send(FLOW_MOD, codec.flow_purge(number, OWNER, OWNER_MASK))

        def checked() -> Iterator[Entry]:
            try:
                yield from entries()
            except (struct.error, ValueError, IndexError) as error:
                raise Unreadable(f"its rules cannot be read: {error}") from error

        def rules(body: bytes | None, last: bool) -> None:
            if body is None:
                raise ValueError("it refuses to list its rules")
            parts[FLOWS].append(body)
            if last:
                self.calls.append(partial(self._controller.on_entries, self.dpid, checked()))

        self._ask(GROUPS, lambda body, _: parts[GROUPS].append(body or b""))
        self._ask(METERS, lambda body, _: parts[METERS].append(body or b""), struct.pack("!I4x", _ALL_METERS))
        self._ask(FLOWS, rules, self._flow_request(_ALL_TABLES, 0, 0))

    def read_counters(self) -> None:
        def counters(body: bytes | None, last: bool) -> None:
            self._counting = not last
            self.calls.append(
                partial(self._controller.on_counters, self.dpid, codec.decode_counters(body or b""), last)
            )

        if not self._counting:
            self._counting = True
            self._ask(FLOWS, counters, self._flow_request(self._table, OWNER | COUNTED, OWNER_MASK | COUNTED))

    def _ask_port_counters(self, done: Callable[[list[PortCount]], None]) -> None:
        found: list[PortCount] = []

        def ports(body: bytes | None, last: bool) -> None:
            found.extend(codec.decode_port_counters(body or b""))
            if last:
                done(found)

        self._ask(PORT_COUNTERS, ports, struct.pack("!I4x", ANY))

    def read_port_counters(self) -> None:
        def done(ports: list[PortCount]) -> None:
            self._counting_ports = False
            self.calls.append(partial(self._controller.on_port_counters, self.dpid, ports))

        if not self._counting_ports:
            self._counting_ports = True
            self._ask_port_counters(done)

    def read_all_counters(self) -> None:
        found: list[tuple[Key, int, int]] = []

        def rules(body: bytes | None, last: bool) -> None:
            found.extend(codec.decode_counters(body or b""))
            if last:
                self._ask_port_counters(done)

        def done(ports: list[PortCount]) -> None:
            self._counting_all = False
            self.calls.append(partial(self._controller.on_all_counters, self.dpid, found, ports))

        if not self._counting_all:
            self._counting_all = True
            self._ask(FLOWS, rules, self._flow_request(self._table, OWNER, OWNER_MASK))

    def _change(self, entry: Entry, command: int) -> None:
        if isinstance(entry, Rule):
            xid = self._send(FLOW_MOD, codec.flow_mod(entry, self._table, command))
            if command == codec.DELETE:
                self._removed.add(entry.key)
        elif isinstance(entry, Group):
            xid = self._send(GROUP_MOD, codec.group_mod(entry, command))
        else:
            xid = self._send(METER_MOD, codec.meter_mod(entry, command))
        self._writing.entries[xid] = entry

    def write(self, write: Write) -> None:
        """A switch may reorder between two barriers, so rules wait for the groups and meters they use."""
        rules, prepared = list[Rule](), bool(write.remove)
        for entry in write.remove:
            self._change(entry, codec.DELETE)
        for entries, command in ((write.add, codec.ADD), (write.replace, codec.MODIFY)):
            for entry in entries:
                if isinstance(entry, Rule):
                    rules.append(entry)
                else:
                    self._change(entry, command)
                    prepared = True
        if prepared:
            self._writing.barriers.append(self._send(BARRIER_REQUEST))
        for rule in rules:
            self._writing.entries[self._send(FLOW_MOD, codec.flow_mod(rule, self._table, codec.ADD))] = rule
        if rules:
            self._writing.barriers.append(self._send(BARRIER_REQUEST))

    def echo(self, now: float) -> None:
        self._send(ECHO_REQUEST, struct.pack("!4sd", b"vnf?", now))

    def emit(self, data: bytes, ports: Sequence[int], in_port: int) -> None:
        for port in ports:
            self._packet_out(codec.packet_out_head(in_port, (("output", port),)) + data)

    def emit_at_once(self, data: bytes, ports: tuple[int, ...]) -> None:
        self._packet_out(codec.flood_head(ports) + data)

    def apply(self, data: bytes, actions: Actions, in_port: int) -> None:
        """Each output gets a message of its own, since some switches run only the first."""
        changes: Actions = ()
        for action in actions:
            if action[0] in ("output", "group"):
                self._packet_out(codec.packet_out_head(in_port, (*changes, action)) + data)
            else:
                changes += (action,)

    def _packet_out(self, body: bytes) -> None:
        if HEADER.size + len(body) <= _LONGEST_MESSAGE:
            self._send(PACKET_OUT, body)

    def receive(self, kind: int, xid: int, body: bytes) -> bool:
        """Returns whether the message was for this application alone. Raises on one that makes no sense."""
        if kind == PACKET_IN:
            return self._on_packet(body)
        if kind == PORT_STATUS:
            (port,) = features.decode_ports(body[8:])
            self._ports[port.number] = port
            if body[0] == _PORT_DELETED:
                del self._ports[port.number]
            if self.announced:
                self.calls.append(
                    partial(self._controller.on_port, self.dpid, port, body[0] != _PORT_DELETED)
                )
            return False
        if kind == FLOW_REMOVED:
            ours = bool(kind_of(int.from_bytes(body[:8], "big")))
            if ours and self.announced and not self._is_being_removed(body):
                self.calls.append(partial(self._controller.on_rule_removed, self.dpid))
            return ours
        if kind == ECHO_REPLY and body[:4] == b"vnf?" and self.announced:
            self.calls.append(partial(self._controller.on_echo, self.dpid, struct.unpack("!4sd", body)[1]))
        elif kind == MULTIPART_REPLY and xid in self._readers:
            last = not body[3] & _MORE
            (self._readers.pop(xid) if last else self._readers[xid])(body[8:], last)
        elif kind == BARRIER_REPLY and xid in self._writing.barriers:
            self._writing.barriers.remove(xid)
            if not self._writing.barriers:
                written, self._writing = self._writing, _Writing()
                self.calls.append(partial(self._controller.on_written, self.dpid, written.refusals))
        elif kind == ERROR and is_for_a_slave(body):
            raise Demoted
        elif kind == ERROR and xid in self._readers:
            self._readers.pop(xid)(None, True)
        elif kind == ERROR and xid in self._writing.entries:
            self._writing.refusals.append(
                Refusal(self._writing.entries[xid], is_table_full(body), describe_error(body))
            )
        elif kind == ERROR and xid & 0xFF000000 == _OUR_XIDS:
            self._controller.world.journal.counters["switch_errors"] += 1
        else:
            return False
        return True

    def _is_being_removed(self, body: bytes) -> bool:
        key = codec.decode_key(body, 8, 40)
        expected = key in self._removed
        self._removed.discard(key)
        return expected

    def _on_packet(self, body: bytes) -> bool:
        cookie = int.from_bytes(body[8:16], "big")
        # A switch does not know the cookie when the packet came by a group or a packet-out.
        if not (kind_of(cookie) or cookie == 2**64 - 1):
            return False
        if self.announced:
            at, frame_at = (
                Endpoint(self.dpid, codec.decode_in_port(body, 16)),
                18 + codec.match_size(body, 16),
            )
            self.calls.append(partial(self._hand_over, at, body, frame_at, cookie))
        return True

    def _hand_over(self, at: Endpoint, body: bytes, frame_at: int, cookie: int) -> None:
        if self._controller.on_packet(at, body[frame_at:], cookie):
            self._share(body)
