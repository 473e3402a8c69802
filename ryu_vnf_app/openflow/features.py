"""What a switch says about its ports, tables, groups and meters."""

from __future__ import annotations

import struct
from collections.abc import Iterator

from ryu_vnf_app.model.wiring import Abilities
from ryu_vnf_app.network.switches import PortDescription
from ryu_vnf_app.openflow.codec import APPLY_ACTIONS, PACKETS_PER_SECOND, records
from ryu_vnf_app.steering.oxm import FIELDS

PORT = struct.Struct("!I4x6s2x16sII16xII")
_DOWN = 1  # in both a port's configuration and its state
_INSTRUCTIONS, _MATCH = 0, 8
_TABLE_HEAD = 64
_NEEDED_FIELDS = {
    FIELDS[name][0] for name in ("in_port", "eth_src", "eth_dst", "vlan_vid", "ipv4_dst", "tcp_dst")
}
_SELECT, _FAST_FAILOVER, _WEIGHTED = 1 << 1, 1 << 3, 1
_AS_GOOD_AS_UNLIMITED = 500_000
_MANY_GROUPS = 4000


def decode_ports(body: bytes) -> Iterator[PortDescription]:
    for number, mac, name, config, state, kbps, _ in PORT.iter_unpack(body):
        text = name.split(b"\0")[0].decode(errors="replace")
        yield PortDescription(
            number, text, int.from_bytes(mac, "big"), not (config | state) & _DOWN, kbps / 1000 or None
        )


def _match_fields(data: bytes) -> dict[int, bool]:
    """The basic fields that a table matches, and whether each takes a mask."""
    fields, at = {}, 0
    while at + 4 <= len(data):
        oxm_class, field, _ = struct.unpack_from("!HBB", data, at)
        if oxm_class == 0x8000:
            fields[field >> 1] = bool(field & 1)
        at += 8 if oxm_class == 0xFFFF else 4
    return fields


def read_tables(body: bytes, abilities: Abilities) -> Abilities | None:
    """Fills in the first table that can hold our rules. None if this part of the reply has none."""
    for table in records(body):
        properties = {each[0] << 8 | each[1]: each[4:] for each in records(table[_TABLE_HEAD:], 2)}
        listed = properties.get(_INSTRUCTIONS, b"")
        instructions = {int.from_bytes(listed[at : at + 2], "big") for at in range(0, len(listed), 4)}
        fields = _match_fields(properties.get(_MATCH, b""))
        size = int.from_bytes(table[_TABLE_HEAD - 4 : _TABLE_HEAD], "big")
        if size > 1 and APPLY_ACTIONS in instructions and fields.keys() >= _NEEDED_FIELDS:
            limit = size if size < _AS_GOOD_AS_UNLIMITED else None
            discovery = all(FIELDS[name][0] in fields for name in ("icmpv6_type", "ipv6_nd_target"))
            return abilities._replace(
                table=table[2],
                max_rules=limit,
                port_masks=fields[FIELDS["tcp_dst"][0]],
                icmpv6_type=discovery,
            )
    return None


def read_groups(body: bytes, abilities: Abilities) -> Abilities:
    types, capabilities, _, most_select, _, most_failover = struct.unpack_from("!6I", body)
    select = bool(types & _SELECT and capabilities & _WEIGHTED and most_select)
    failover = bool(types & _FAST_FAILOVER and most_failover)
    return abilities._replace(select=select, failover=failover, many_groups=most_failover >= _MANY_GROUPS)


def read_meters(body: bytes, abilities: Abilities) -> Abilities:
    most, _, capabilities = struct.unpack_from("!III", body)
    return abilities._replace(meters=bool(most and capabilities & PACKETS_PER_SECOND))
