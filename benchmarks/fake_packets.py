"""Frames for the emulated switches. All header fields lie in one number, so that a match is one `&`."""

from __future__ import annotations

import struct
from itertools import accumulate
from typing import NamedTuple

ETH_IPV4, ETH_ARP, ETH_VLAN = 0x0800, 0x0806, 0x8100
UDP, VLAN_PRESENT, EVERYONE = 17, 0x1000, (1 << 48) - 1
ARP_REQUEST, ARP_REPLY = 1, 2

# OpenFlow's numbers for the fields that these frames can have, and their sizes in bits.
IN_PORT, ETH_DST, ETH_SRC, ETH_TYPE, VLAN_VID, IP_PROTO, IPV4_SRC, IPV4_DST = 0, 3, 4, 5, 6, 10, 11, 12
UDP_SRC, UDP_DST, ARP_OP, ARP_SPA, ARP_TPA = 15, 16, 21, 22, 23
_WIDTHS = {
    **dict.fromkeys((IN_PORT, IPV4_SRC, IPV4_DST, ARP_SPA, ARP_TPA), 32),
    **dict.fromkeys((VLAN_VID, ETH_TYPE, IP_PROTO, UDP_SRC, UDP_DST, ARP_OP), 16),
    **dict.fromkeys((ETH_DST, ETH_SRC), 48),
}
SHIFTS = dict(zip(_WIDTHS, accumulate(_WIDTHS.values(), initial=0)))  # that of IN_PORT is 0
MASKS = {field: (1 << width) - 1 << SHIFTS[field] for field, width in _WIDTHS.items()}
NEVER = 1 << sum(_WIDTHS.values())  # no frame has this bit


def field_of(bits: int, field: int) -> int:
    return (bits & MASKS[field]) >> SHIFTS[field]


class Packet(NamedTuple):
    bits: int  # the fields, without the port
    inner_tags: tuple[int, ...]  # the values that `vlan_vid` goes back to, the outermost last
    rest: bytes  # from the ethernet type on

    def render(self) -> bytes:
        macs = field_of(self.bits, ETH_DST) << 48 | field_of(self.bits, ETH_SRC)
        tags = filter(None, (field_of(self.bits, VLAN_VID), *self.inner_tags[::-1]))
        stack = b"".join([struct.pack("!HH", ETH_VLAN, tag & 0xFFF) for tag in tags])
        return macs.to_bytes(12, "big") + stack + self.rest


def parse(data: bytes) -> Packet:
    """Knows one tag, ARP, and IPv4 without options: all that the hosts and the controllers send."""
    fields = {ETH_DST: int.from_bytes(data[:6], "big"), ETH_SRC: int.from_bytes(data[6:12], "big")}
    eth_type, tag, inner_type = struct.unpack_from("!HHH", data, 12)
    rest = data[12:]
    if eth_type == ETH_VLAN:
        fields[VLAN_VID], eth_type, rest = VLAN_PRESENT | tag & 0xFFF, inner_type, data[16:]
    fields[ETH_TYPE] = eth_type
    if eth_type == ETH_ARP:
        fields.update(zip((ARP_OP, ARP_SPA, ARP_TPA), struct.unpack_from("!8xH6xI6xI", rest)))
    elif eth_type == ETH_IPV4:
        fields.update(zip((IP_PROTO, IPV4_SRC, IPV4_DST), struct.unpack_from("!11xB2xII", rest)))
        if fields[IP_PROTO] == UDP:
            fields.update(zip((UDP_SRC, UDP_DST), struct.unpack_from("!HH", rest, 22)))
    return Packet(sum([value << SHIFTS[field] for field, value in fields.items()]), (), rest)


def address_of(host: int) -> int:
    """A host's number is also its MAC address."""
    return 10 << 24 | host


def _frame(dst: int, src: int, eth_type: int, payload: bytes) -> Packet:
    head = (dst << 48 | src).to_bytes(12, "big") + eth_type.to_bytes(2, "big")
    return parse((head + payload).ljust(60, b"\0"))


def datagram(src: int, dst: int, src_port: int, dst_port: int) -> Packet:
    ip = struct.pack("!BxH4xBB2xII", 0x45, 28, 64, UDP, address_of(src), address_of(dst))
    return _frame(dst, src, ETH_IPV4, ip + struct.pack("!HHH2x", src_port, dst_port, 8))


def arp(op: int, src: int, dst_mac: int, dst_address: int) -> Packet:
    sender = (src << 32 | address_of(src)).to_bytes(10, "big")
    target = ((dst_mac if op == ARP_REPLY else 0) << 32 | dst_address).to_bytes(10, "big")
    return _frame(dst_mac, src, ETH_ARP, struct.pack("!HHBBH", 1, ETH_IPV4, 6, 4, op) + sender + target)
