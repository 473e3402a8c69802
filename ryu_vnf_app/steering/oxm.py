"""A rule's priority and match as one string of bytes, its key.

A large network has a hundred thousand rules, each in several dictionaries. Bytes are small and are hashed
only once. These are the priority and then OpenFlow's own OXM fields in order, so they also go onto the wire
as they are.
"""

from __future__ import annotations

import re
import struct
from functools import lru_cache

EXACT = -1
Field = tuple[str, int, int]  # name, value, mask
Match = tuple[Field, ...]  # sorted by name

# Name: the field's number in the basic OXM class, and its size. A match lists them in this order.
FIELDS = {
    "in_port": (0, 4),
    "eth_dst": (3, 6),
    "eth_src": (4, 6),
    "eth_type": (5, 2),
    "vlan_vid": (6, 2),
    "ip_proto": (10, 1),
    "ipv4_src": (11, 4),
    "ipv4_dst": (12, 4),
    "tcp_src": (13, 2),
    "tcp_dst": (14, 2),
    "udp_src": (15, 2),
    "udp_dst": (16, 2),
    "sctp_src": (17, 2),
    "sctp_dst": (18, 2),
    "arp_op": (21, 2),
    "arp_spa": (22, 4),
    "arp_tpa": (23, 4),
    "arp_sha": (24, 6),
    "arp_tha": (25, 6),
    "ipv6_src": (26, 16),
    "ipv6_dst": (27, 16),
    "icmpv6_type": (29, 1),
    "ipv6_nd_target": (31, 16),
    "mpls_label": (34, 4),
}
_FIELD_NAMES = {0x8000 << 7 | number: name for name, (number, _) in FIELDS.items()}
_UNMASKED = re.compile(
    rb"\x80\x00[%b](?:\x04....|\x06......|\x02..|\x01.|\x10.{16})" % re.escape(bytes(range(0, 256, 2))),
    re.DOTALL,
)


@lru_cache(maxsize=1 << 11)
def pack_field(field: Field) -> bytes:
    name, value, mask = field
    number, size = FIELDS[name]
    body = value.to_bytes(size, "big") + (b"" if mask == EXACT else mask.to_bytes(size, "big"))
    return _usual_form(struct.pack("!HBB", 0x8000, number << 1 | (mask != EXACT), len(body)) + body)


@lru_cache(maxsize=1 << 11)
def unpack_field(data: bytes) -> Field:
    code, masked = divmod(int.from_bytes(data[:3], "big"), 2)
    size = data[3] >> masked
    mask = int.from_bytes(data[4 + size :], "big") if masked else EXACT
    return _FIELD_NAMES.get(code) or f"field_{code:#x}", int.from_bytes(data[4 : 4 + size], "big"), mask


def _usual_form(field: bytes) -> bytes:
    """Without a mask of all ones, and without bits that its mask hides."""
    if not field[2] & 1:
        return field
    size = field[3] >> 1
    value, mask = field[4 : 4 + size], field[4 + size :]
    if mask == b"\xff" * size:
        return field[:2] + bytes((field[2] - 1, size)) + value
    return field[:4] + bytes(a & b for a, b in zip(value, mask)) + mask


def split_fields(data: bytes, at: int, end: int) -> list[bytes]:
    """The OXM fields between two offsets, each in its usual form."""
    fields = _UNMASKED.findall(data, at, end)
    if sum(map(len, fields)) == end - at:  # as for most rules, and far quicker than the loop
        return fields
    fields = []
    while at < end:
        after = at + 4 + data[at + 3]
        fields.append(_usual_form(data[at:after]) if data[at + 2] & 1 else data[at:after])
        at = after
    return fields


def rule_key(priority: int, match: Match) -> bytes:
    """The fields may come in any order."""
    return priority.to_bytes(2, "big") + b"".join(sorted(map(pack_field, match)))


@lru_cache(maxsize=1 << 9)
def match_of(key: bytes) -> Match:
    return tuple(sorted(map(unpack_field, split_fields(key, 2, len(key)))))


def may_take_from(key: bytes, port: int) -> bool:
    """Whether it has that `in_port` or none. This is much quicker than `match_of`."""
    return key[2:6] != b"\x80\x00\x00\x04" or key[6:10] == port.to_bytes(4, "big")


def port_and_macs(key: bytes) -> tuple[bytes, bytes | None]:
    """Still packed, the `in_port` of a key that has one, and both its MAC addresses if it has those."""
    has_macs = key[10:13] == b"\x80\x00\x06" and key[20:23] == b"\x80\x00\x08"
    return key[6:10], key[10:30] if has_macs else None


def unpack_macs(packed: bytes | None) -> frozenset[int]:
    """From what `port_and_macs` gives."""
    return frozenset(int.from_bytes(packed[at : at + 6], "big") for at in (4, 14)) if packed else frozenset()


def without_eth_dst(key: bytes) -> bytes:
    return key if port_and_macs(key)[1] is None else key[:10] + key[20:]


def without_port(key: bytes) -> bytes:
    """Of a key that has an `in_port`."""
    return key[:2] + key[10:]
