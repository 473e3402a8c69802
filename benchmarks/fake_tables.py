"""The flow table of an emulated switch, read from the bytes of OpenFlow 1.3.

It shares no code with the controller, so that it holds what was sent and not what was meant.
"""

from __future__ import annotations

import struct
import time
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from benchmarks.fake_packets import ETH_DST, ETH_SRC, MASKS, NEVER, SHIFTS, VLAN_VID

OUTPUT, PUSH_VLAN, POP_VLAN, GROUP, SET_FIELD = 0, 17, 18, 22, 25
_APPLY_ACTIONS = 4
_STREAM_PACKETS_PER_S, _STREAM_PACKET_BYTES = 25, 1000

# The kind, and a port, a group or a field's new bits; for a field, also the bits that stay.
Action = tuple[int, int, int]
Actions = tuple[Action, ...]


class Counter:
    """Counts single packets, and steady streams without being told of each of their packets."""

    __slots__ = ("_since", "_stream_seconds", "_streams", "packets", "size")

    def __init__(self) -> None:
        self.packets = self.size = self._streams = 0
        self._stream_seconds = self._since = 0.0

    def add_streams(self, number: int, now: float) -> None:
        self._stream_seconds += self._streams * (now - self._since)
        self._streams, self._since = self._streams + number, now

    def read(self, now: float) -> tuple[int, int]:
        streamed = int(_STREAM_PACKETS_PER_S * (self._stream_seconds + self._streams * (now - self._since)))
        return self.packets + streamed, self.size + streamed * _STREAM_PACKET_BYTES


class Key(NamedTuple):
    priority: int
    mask: int
    bits: int
    unknown: bytes  # the fields that no frame here has


class Rule(NamedTuple):
    priority: int
    actions: Actions
    counter: Counter
    cookie: int
    flags: int
    match: bytes
    instructions: bytes


class Bucket(NamedTuple):
    watch_port: int
    actions: Actions


class Group(NamedTuple):
    buckets: tuple[Bucket, ...]
    counter: Counter
    description: bytes


class Change(NamedTuple):
    at: float
    table: Table
    key: Key | int  # or the id of a group
    before: Rule | Group | None
    after: Rule | Group | None

    def make(self, undo: bool = False) -> None:
        entry = self.before if undo else self.after
        if isinstance(self.key, int):
            self.table.put_group(self.key, entry if isinstance(entry, Group) else None)
        else:
            self.table.put(self.key, entry if isinstance(entry, Rule) else None)


def _records(data: bytes, length_at: int) -> Iterator[bytes]:
    while data:
        (length,) = struct.unpack_from("!H", data, length_at)
        yield data[:length]
        data = data[length:]


@lru_cache(maxsize=1 << 14)
def _read_field(data: bytes) -> tuple[int, int]:
    """Its mask and its bits."""
    field, size = data[2] >> 1, data[3] >> (data[2] & 1)
    if data[:2] != b"\x80\0" or field not in SHIFTS:
        return NEVER, NEVER
    mask = int.from_bytes(data[4 + size :], "big") << SHIFTS[field] if data[2] & 1 else MASKS[field]
    return mask, int.from_bytes(data[4 : 4 + size], "big") << SHIFTS[field] & mask


def read_key(priority: int, match: bytes) -> Key:
    at, end, mask, bits, unknown = 4, int.from_bytes(match[2:4], "big"), 0, 0, b""
    while at < end:
        field = match[at : at + 4 + match[at + 3]]
        field_mask, field_bits = _read_field(field)
        at, mask, bits = at + len(field), mask | field_mask, bits | field_bits
        if field_mask == NEVER:
            unknown += field
    return Key(priority, mask, bits, unknown)


def _read_action(data: bytes) -> Action:
    kind, value = struct.unpack_from("!H2xI", data)
    if kind in (OUTPUT, GROUP, PUSH_VLAN, POP_VLAN):
        return kind, value, 0
    if kind == SET_FIELD and data[6] >> 1 in (ETH_DST, ETH_SRC, VLAN_VID):
        mask, bits = _read_field(data[4 : 8 + data[7]])
        return kind, bits, ~mask
    raise NotImplementedError(f"the emulated switches lack the action {data.hex()}")


@lru_cache(maxsize=1 << 14)
def read_actions(data: bytes) -> Actions:
    return tuple(map(_read_action, _records(data, 2)))


def read_instructions(data: bytes) -> Actions:
    if data and struct.unpack_from("!HH", data) != (_APPLY_ACTIONS, len(data)):
        raise NotImplementedError(f"the emulated switches lack the instructions {data.hex()}")
    return read_actions(data[8:])


def read_buckets(data: bytes) -> tuple[Bucket, ...]:
    return tuple(
        Bucket(int.from_bytes(each[4:8], "big"), read_actions(each[16:])) for each in _records(data, 0)
    )


class Table:
    """Rules with the same priority and mask share a dictionary, so a look-up costs the same at any size."""

    def __init__(self) -> None:
        self.rules: dict[Key, Rule] = {}
        self.groups: dict[int, Group] = {}
        self._shapes: dict[tuple[int, int], dict[int, Rule]] = {}
        self._in_order: list[tuple[int, dict[int, Rule]]] = []

    def put(self, key: Key, rule: Rule | None) -> Change:
        """None removes the rule."""
        before = self.rules.pop(key, None)
        if rule is not None:
            self.rules[key] = rule
        if not key.unknown:
            if key[:2] not in self._shapes:
                self._shapes[key[:2]] = {}
                self._in_order = [(shape[1], self._shapes[shape]) for shape in sorted(self._shapes)[::-1]]
            if rule is None:
                self._shapes[key[:2]].pop(key.bits, None)
            else:
                self._shapes[key[:2]][key.bits] = rule
        return Change(time.monotonic(), self, key, before, rule)

    def put_group(self, number: int, group: Group | None) -> Change:
        before = self.groups.pop(number, None)
        if group is not None:
            self.groups[number] = group
        return Change(time.monotonic(), self, number, before, group)

    def find(self, bits: int) -> Rule | None:
        for mask, rules in self._in_order:
            if (rule := rules.get(bits & mask)) is not None:
                return rule
        return None
