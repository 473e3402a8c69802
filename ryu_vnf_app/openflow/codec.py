"""Rules, groups and meters in the bytes of OpenFlow 1.3.

Ryu has classes for these, but building and parsing them costs several times as much, and a large
network has tens of thousands of counters to read each second.
"""

from __future__ import annotations

import struct
import zlib
from collections.abc import Iterator
from functools import lru_cache

from ryu_vnf_app.steering.entries import ANY, CONTROLLER, Action, Actions, Bucket, Group, Meter, Rule
from ryu_vnf_app.steering.oxm import EXACT, pack_field, split_fields, unpack_field

_OUTPUT, _GROUP, _SET_FIELD = 0, 22, 25
_TAG_ACTIONS = {"push_vlan": 17, "pop_vlan": 18, "push_mpls": 19, "pop_mpls": 20}
_TAG_ACTION_NAMES = {number: name for name, number in _TAG_ACTIONS.items()}
_GOTO_TABLE, _WRITE_ACTIONS, APPLY_ACTIONS, _METER = 1, 3, 4, 6
_GROUP_TYPES = ("all", "select", "indirect", "ff")
NO_BUFFER, _WHOLE_PACKET = 0xFFFFFFFF, 0xFFFF
_SEND_FLOW_REMOVED, PACKETS_PER_SECOND = 1, 2
_TYPE_AND_LENGTH = struct.Struct("!HH")
_FLOW_MOD = struct.Struct("!QQBB4x2sIIIH2x")  # of a key, it takes the first two bytes: the priority
_FLOW_STATS, _PRIORITY_AT = struct.Struct("!2xB21xQQQ"), 12
_IN_PORT = pack_field(("in_port", 0, EXACT))[:4]
_PORT_STATS = struct.Struct("!I4x8xQQQ72x")
ADD, MODIFY, DELETE = range(3)
_FLOW_DELETE, _FLOW_DELETE_STRICT = 3, 4


def _padded(data: bytes) -> bytes:
    return data + bytes(-len(data) % 8)


def encode_match(fields: bytes = b"") -> bytes:
    """From the fields of a key."""
    return _TYPE_AND_LENGTH.pack(1, 4 + len(fields)) + fields + bytes((4 - len(fields)) % 8)


# The caches are small because labels keep changing: any cache fills up, however few rules there are.
@lru_cache(maxsize=1 << 11)
def _encode_action(action: Action) -> bytes:
    name, value = action
    if name == "output":
        return struct.pack("!HHIH6x", _OUTPUT, 16, value, _WHOLE_PACKET if value == CONTROLLER else 0)
    if name == "group":
        return struct.pack("!HHI", _GROUP, 8, value)
    if name in _TAG_ACTIONS:
        return struct.pack("!HHH2x", _TAG_ACTIONS[name], 8, value)
    field = pack_field((name, value, EXACT))
    return _padded(_TYPE_AND_LENGTH.pack(_SET_FIELD, (len(field) + 11) // 8 * 8) + field)


def encode_actions(actions: Actions) -> bytes:
    return b"".join(map(_encode_action, actions))


@lru_cache(maxsize=1 << 13)
def encode_instructions(actions: Actions) -> bytes:
    meter = b""
    if actions and actions[0][0] == "meter":
        meter, actions = struct.pack("!HHI", _METER, 8, actions[0][1]), actions[1:]
    body = encode_actions(actions)
    return meter + (struct.pack("!HH4x", APPLY_ACTIONS, 8 + len(body)) + body if body else b"")


def flow_mod(rule: Rule, table: int, command: int) -> bytes:
    """Adding a rule replaces the one with its priority and match in one step, so that also modifies."""
    key, actions, cookie = rule
    if command == DELETE:
        head = _FLOW_MOD.pack(cookie, 2**64 - 1, table, _FLOW_DELETE_STRICT, key, NO_BUFFER, ANY, ANY, 0)
        return head + encode_match(key[2:])
    head = _FLOW_MOD.pack(cookie, 0, table, ADD, key, NO_BUFFER, ANY, ANY, _SEND_FLOW_REMOVED)
    return head + encode_match(key[2:]) + encode_instructions(actions)


@lru_cache(maxsize=1 << 9)
def packet_out_head(in_port: int, actions: Actions) -> bytes:
    """All of a packet-out's body but the frame."""
    encoded = encode_actions(actions)
    return struct.pack("!IIH6x", NO_BUFFER, in_port, len(encoded)) + encoded


@lru_cache(maxsize=1 << 11)
def flood_head(ports: tuple[int, ...]) -> bytes:
    """Likewise. Ports are quicker to look up than actions."""
    return packet_out_head(CONTROLLER, tuple(("output", port) for port in ports))


def flow_purge(table: int, cookie: int, cookie_mask: int) -> bytes:
    return (
        _FLOW_MOD.pack(cookie, cookie_mask, table, _FLOW_DELETE, b"", NO_BUFFER, ANY, ANY, 0) + encode_match()
    )


def encode_buckets(group: Group) -> bytes:
    bodies = [(bucket, encode_actions(bucket.actions)) for bucket in group.buckets]
    return b"".join(
        struct.pack("!HHII4x", 16 + len(body), bucket.weight, bucket.watch_port, ANY) + body
        for bucket, body in bodies
    )


def group_mod(group: Group, command: int) -> bytes:
    head = struct.pack("!HBxI", command, _GROUP_TYPES.index(group.type), group.id)
    return head if command == DELETE else head + encode_buckets(group)


def meter_mod(meter: Meter, command: int) -> bytes:
    head = struct.pack("!HHI", command, PACKETS_PER_SECOND, meter.id)
    return head if command == DELETE else head + struct.pack("!HHII4x", 1, 16, meter.packets_per_s, 0)


def records(data: bytes, length_at: int = 0) -> Iterator[bytes]:
    """Splits a run of structures that each state their own length."""
    at = 0
    while at + 4 <= len(data):
        length = data[at + length_at] << 8 | data[at + length_at + 1]
        if length < 4:
            raise ValueError("a structure states a length under 4")
        yield data[at : at + length]
        at += length + -length % 8


def match_size(data: bytes, at: int) -> int:
    return ((data[at + 2] << 8 | data[at + 3]) + 7) // 8 * 8


def _match_fields(data: bytes, at: int) -> list[bytes]:
    return split_fields(data, at + 4, at + (data[at + 2] << 8 | data[at + 3]))


def decode_key(data: bytes, priority_at: int, match_at: int) -> bytes:
    """A switch may list the fields in any order."""
    return data[priority_at : priority_at + 2] + b"".join(sorted(_match_fields(data, match_at)))


def decode_in_port(data: bytes, match_at: int) -> int:
    """Of a packet-in. 0 if its match has none."""
    if data.startswith(_IN_PORT, match_at + 4):  # as nearly always
        return int.from_bytes(data[match_at + 8 : match_at + 12], "big")
    for field in _match_fields(data, match_at):
        if field.startswith(_IN_PORT):
            return int.from_bytes(field[4:], "big")
    return 0


@lru_cache(maxsize=1 << 9)
def _decode_action(data: bytes) -> Action:
    kind = _TYPE_AND_LENGTH.unpack_from(data)[0]
    if kind in (_OUTPUT, _GROUP):
        return "output" if kind == _OUTPUT else "group", int.from_bytes(data[4:8], "big")
    if kind in _TAG_ACTION_NAMES:
        name = _TAG_ACTION_NAMES[kind]
        return name, 0 if name == "pop_vlan" else int.from_bytes(data[4:6], "big")
    if kind == _SET_FIELD:
        return unpack_field(data[4 : 8 + data[7]])[:2]
    return "unknown", zlib.crc32(data)


def decode_actions(data: bytes) -> Actions:
    return tuple(map(_decode_action, records(data, 2)))


@lru_cache(maxsize=1 << 9)
def decode_instructions(data: bytes) -> Actions:
    actions: Actions = ()
    for instruction in records(data, 2):
        kind = _TYPE_AND_LENGTH.unpack_from(instruction)[0]
        if kind in (APPLY_ACTIONS, _WRITE_ACTIONS):
            actions += decode_actions(instruction[8:])
        elif kind == _METER:
            actions = (("meter", int.from_bytes(instruction[4:8], "big")), *actions)
        else:
            actions += (("goto_table", instruction[4]) if kind == _GOTO_TABLE else ("unknown", kind),)
    return actions


def decode_rules(body: bytes) -> Iterator[tuple[int, Rule]]:
    """The rules in a reply with flow statistics, each with its table."""
    for data in records(body):
        table, cookie, _, _ = _FLOW_STATS.unpack_from(data)
        actions = decode_instructions(data[_FLOW_STATS.size + match_size(data, _FLOW_STATS.size) :])
        yield table, Rule(decode_key(data, _PRIORITY_AT, _FLOW_STATS.size), actions, cookie)


def decode_counters(body: bytes) -> list[tuple[bytes, int, int]]:
    """From the same reply, just each rule's key, packets and bytes."""
    counters = []
    for data in records(body):
        _, _, packets, size = _FLOW_STATS.unpack_from(data)
        counters.append((decode_key(data, _PRIORITY_AT, _FLOW_STATS.size), packets, size))
    return counters


def decode_port_counters(body: bytes) -> list[tuple[int, int, int, int]]:
    """Each port's number, the packets and bytes that it has sent, and the bytes that it has received."""
    return [
        (port, packets, sent, received) for port, packets, received, sent in _PORT_STATS.iter_unpack(body)
    ]


def decode_buckets(data: bytes) -> tuple[Bucket, ...]:
    return tuple(
        Bucket(decode_actions(each[16:]), *struct.unpack_from("!HI", each, 2)) for each in records(data)
    )


def decode_groups(body: bytes) -> Iterator[Group]:
    for data in records(body):
        _, kind, number = struct.unpack_from("!HBxI", data)
        yield Group(number, _GROUP_TYPES[kind & 3], decode_buckets(data[8:]))


def decode_meters(body: bytes) -> Iterator[Meter]:
    for data in records(body):
        yield Meter(int.from_bytes(data[4:8], "big"), int.from_bytes(data[12:16], "big"))
