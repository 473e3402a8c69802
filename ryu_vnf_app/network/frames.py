"""Reads a frame's headers the way a switch does, and builds the few frames that the controller sends.

Frames come from anyone, so every length is checked and nothing here raises.
"""

from __future__ import annotations

import struct
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address
from typing import NamedTuple, Optional, Union

from ryu_vnf_app.model.wiring import (
    ADVERTISEMENT,
    ETH_ARP,
    ETH_IPV4,
    ETH_IPV6,
    ETH_VLAN,
    ICMP,
    ICMPV6,
    IGMP,
    IP_VERSIONS,
    IPV6_FRAGMENT,
    ROUTER_ADVERTISEMENT,
    ROUTER_PROBE,
    ROUTER_SOLICITATION,
    SOLICITATION,
    TRANSPORTS,
    VLAN_PRESENT,
    Headers,
    is_multicast,
)

Address = Union[IPv4Address, IPv6Address]
BROADCAST = (1 << 48) - 1
CONTROLLER_MAC = 0x0276_0000_0000  # no NAT can have the address 0.0.0.0 that this would stand for
ARP_REQUEST, ARP_REPLY = 1, 2
# From the block that RFC 3927 keeps back from hosts that pick their own address.
CONTROLLER_ADDRESS = IPv4Address("169.254.0.118")
CONTROLLER_ADDRESS6 = IPv6Address("fe80::76:ff:fe00:0")
_ICMP_ERRORS, _ICMPV6_ERRORS = (3, 11, 12), (1, 2, 3, 4)
_ICMPV6_HOUSEKEEPING = (130, 131, 132, 143)  # listeners' reports
_HOP_LIMIT = 8
_NOT_ETHERNET_II = 0x05FF
_IPV6_OPTIONS, _IPV6_AUTHENTICATION = (0, 43, 60), 51
_TRANSPORT_HEADER_BYTES = {6: 20, 17: 8, 132: 12}
_ADDRESS_FIELDS: dict[object, str] = {(v, end): f"ipv{v}_{end}" for v in (4, 6) for end in ("src", "dst")}
_ipv4, _ipv6 = lru_cache(maxsize=1 << 10)(IPv4Address), lru_cache(maxsize=1 << 10)(IPv6Address)
_ETHERNET, _IPV4 = struct.Struct("!HIHIH"), struct.Struct("!BxH2xHxB2xII")
_ARP = struct.Struct("!HHBBH6s4s6s4s")


class Frame(NamedTuple):
    data: bytes
    headers: Headers
    payload_at: int  # where the bytes after the ethernet type start

    def address(self, end: str) -> Optional[Address]:
        """The IP address at the `src` or the `dst` end."""
        return address_in(self.headers, end)

    @property
    def resolves(self) -> bool:
        """Whether it is ARP or neighbour discovery."""
        headers = self.headers
        return headers["eth_type"] == ETH_ARP or headers.get("icmpv6_type") in (SOLICITATION, ADVERTISEMENT)

    @property
    def finds_routers(self) -> bool:
        return self.headers.get("icmpv6_type") in (ROUTER_SOLICITATION, ROUTER_ADVERTISEMENT)

    @property
    def announces(self) -> bool:
        """Whether it tells everyone, unasked, where an address now is."""
        headers = self.headers
        return is_multicast(headers["eth_dst"]) and (
            self._names_itself or headers.get("icmpv6_type") == ADVERTISEMENT
        )

    @property
    def _names_itself(self) -> bool:
        return "arp_spa" in self.headers and self.headers["arp_spa"] == self.headers["arp_tpa"]

    @property
    def is_housekeeping(self) -> bool:
        """Whether it is one of the few multicast packets that every host sends when it starts."""
        headers = self.headers
        return headers.get("ip_proto") == IGMP or headers.get("icmpv6_type") in _ICMPV6_HOUSEKEEPING

    @property
    def asked_address(self) -> Optional[Address]:
        if self.headers.get("arp_op") == ARP_REQUEST:
            return IPv4Address(self.headers["arp_tpa"])
        if self.headers.get("icmpv6_type") == SOLICITATION:
            return IPv6Address(self.headers["ipv6_nd_target"])
        return None

    @property
    def claimed_address(self) -> Optional[Address]:
        """The address that the sender of such a frame says is its own."""
        headers = self.headers
        found: Optional[Address] = None
        if self._names_itself and not self.announces:
            return None  # the former owner's answer to an announcement, sent just before it gives way
        if "arp_spa" in headers:
            found = IPv4Address(headers["arp_spa"])
        elif "ipv6_nd_target" in headers:
            answer = headers["icmpv6_type"] == ADVERTISEMENT
            found = IPv6Address(headers["ipv6_nd_target" if answer else "ipv6_src"])
        return None if found is None or found.is_unspecified or found.is_multicast else found


def address_in(headers: Headers, end: str) -> Optional[Address]:
    version = IP_VERSIONS.get(headers.get("eth_type", 0))
    value = headers.get(_ADDRESS_FIELDS.get((version, end), ""))
    if value is None:
        return None
    return _ipv4(value) if version == 4 else _ipv6(value)


def _number(data: bytes, at: int, size: int) -> int:
    return int.from_bytes(data[at : at + size], "big")


def parse(data: bytes) -> Frame | None:
    """None for a frame that is cut short or contradicts itself."""
    at = _ETHERNET.size
    if len(data) < at:
        return None
    dst_high, dst, src_high, src, eth_type = _ETHERNET.unpack_from(data)
    headers = {"eth_dst": dst_high << 32 | dst, "eth_src": src_high << 32 | src, "vlan_vid": 0}
    if eth_type == ETH_VLAN:
        headers["vlan_vid"] = VLAN_PRESENT | _number(data, 14, 2) & 0xFFF
        eth_type, at = _number(data, 16, 2), 18
    if len(data) < at:
        return None
    headers["eth_type"] = eth_type if eth_type >= 0x0600 else _NOT_ETHERNET_II
    reader = _READERS.get(eth_type)
    if reader is not None and not reader(data[at:], headers):
        return None
    return Frame(data, headers, at)


class IcmpError(NamedTuple):
    quoted: Headers  # of the packet that it is about
    identity: bytes  # what stays the same when a NAT translates it
    sender: int  # its own source address


def icmp_error(frame: Frame) -> IcmpError | None:
    """None unless the frame is an ICMP error about an IPv4 packet."""
    packet = frame.data[frame.payload_at :]
    if frame.headers["eth_type"] != ETH_IPV4 or packet[9] != ICMP or _number(packet, 6, 2) & 0x3FFF:
        return None
    message = packet[(packet[0] & 15) * 4 :]
    inner = message[8:]
    if len(inner) < 28 or message[0] not in _ICMP_ERRORS or inner[0] >> 4 != 4:
        return None
    quoted = {"eth_type": ETH_IPV4, "ip_proto": inner[9]}
    quoted.update(ipv4_src=_number(inner, 12, 4), ipv4_dst=_number(inner, 16, 4))
    _read_transport(inner[(inner[0] & 15) * 4 :], quoted)
    identity = packet[4:6] + packet[12:16] + message[:2] + inner[2:6] + inner[16:20]
    return IcmpError(quoted, identity, _number(packet, 12, 4))


def quoted_addresses(frame: Frame) -> tuple[Address, Address] | None:
    """The source and the destination of the packet that an ICMP or ICMPv6 error is about."""
    if (error := icmp_error(frame)) is not None:
        return _ipv4(error.quoted["ipv4_src"]), _ipv4(error.quoted["ipv4_dst"])
    packet = frame.data[frame.payload_at :]
    if frame.headers.get("icmpv6_type") in _ICMPV6_ERRORS and packet[6] == ICMPV6 and len(packet) >= 88:
        return _ipv6(_number(packet, 56, 16)), _ipv6(_number(packet, 72, 16))
    return None


def tag_of(data: bytes) -> int:
    """A frame's outer VLAN id as `vlan_vid` has it, or 0."""
    return VLAN_PRESENT | _number(data, 14, 2) & 0xFFF if _number(data, 12, 2) == ETH_VLAN else 0


def retagged(data: bytes, vlan_vid: int) -> bytes:
    """With this tag in place of its own, or with none."""
    tag = struct.pack("!HH", ETH_VLAN, vlan_vid & 0xFFF) if vlan_vid else b""
    return data[:12] + tag + data[16 if tag_of(data) else 12 :]


def readdressed(data: bytes, dst: int, src: int) -> bytes:
    return dst.to_bytes(6, "big") + src.to_bytes(6, "big") + data[12:]


def _read_arp(data: bytes, headers: Headers) -> bool:
    if len(data) < _ARP.size or _ARP.unpack_from(data)[:4] != (1, ETH_IPV4, 6, 4):
        return False
    headers.update(arp_op=_number(data, 6, 2), arp_spa=_number(data, 14, 4), arp_tpa=_number(data, 24, 4))
    return True


def _read_ipv4(data: bytes, headers: Headers) -> bool:
    if len(data) < _IPV4.size:
        return False
    first, length, offset, proto, src, dst = _IPV4.unpack_from(data)
    if first >> 4 != 4 or not _IPV4.size <= (first & 15) * 4 <= length <= len(data):
        return False
    headers["ip_proto"], headers["ipv4_src"], headers["ipv4_dst"] = proto, src, dst
    is_fragment = offset & 0x3FFF
    return bool(is_fragment) or _read_transport(data[(first & 15) * 4 : length], headers)


def _read_ipv6(data: bytes, headers: Headers) -> bool:
    end = 40 + _number(data, 4, 2)
    if len(data) < end or data[0] >> 4 != 6:
        return False
    headers.update(ipv6_src=_number(data, 8, 16), ipv6_dst=_number(data, 24, 16))
    proto, at, is_fragment = data[6], 40, False
    while proto in (*_IPV6_OPTIONS, _IPV6_AUTHENTICATION, IPV6_FRAGMENT):
        if at + 8 > end:
            return False
        if proto == IPV6_FRAGMENT:
            is_fragment |= _number(data, at + 2, 2) != 0
            if _number(data, at + 2, 2) >> 3:
                break
            size = 8
        else:
            size = (data[at + 1] + 1) * 8 if proto in _IPV6_OPTIONS else (data[at + 1] + 2) * 4
        proto, at = data[at], at + size
    headers["ip_proto"] = proto
    return at <= end and (is_fragment or _read_transport(data[at:end], headers))


def _read_transport(data: bytes, headers: Headers) -> bool:
    proto = headers["ip_proto"]
    if proto in TRANSPORTS:
        name = TRANSPORTS[proto]
        headers[f"{name}_src"], headers[f"{name}_dst"] = _number(data, 0, 2), _number(data, 2, 2)
        return len(data) >= _TRANSPORT_HEADER_BYTES[proto]
    if proto == ICMPV6 and headers["eth_type"] == ETH_IPV6 and len(data) >= 4:
        headers["icmpv6_type"] = data[0]
        if data[0] in (SOLICITATION, ADVERTISEMENT):
            headers["ipv6_nd_target"] = _number(data, 8, 16)
            return len(data) >= 24
    return True


_READERS = {ETH_ARP: _read_arp, ETH_IPV4: _read_ipv4, ETH_IPV6: _read_ipv6}


def ethernet(dst: int, src: int, vlan_vid: int, eth_type: int, payload: bytes) -> bytes:
    tag = struct.pack("!HH", ETH_VLAN, vlan_vid & 0xFFF) if vlan_vid else b""
    head = dst.to_bytes(6, "big") + src.to_bytes(6, "big") + tag + eth_type.to_bytes(2, "big")
    return (head + payload).ljust(60, b"\0")


def arp(op: int, src: int, src_ip: int, dst: int, dst_ip: int, vlan_vid: int = 0) -> bytes:
    target = 0 if op == ARP_REQUEST else dst
    fields = [
        value.to_bytes(size, "big") for value, size in ((src, 6), (src_ip, 4), (target, 6), (dst_ip, 4))
    ]
    return ethernet(dst, src, vlan_vid, ETH_ARP, _ARP.pack(1, ETH_IPV4, 6, 4, op, *fields))


def checksum(data: bytes) -> bytes:
    total: int = sum(struct.unpack_from(f"!{(len(data) + 1) // 2}H", data + b"\0"))
    return (-total % 0xFFFF).to_bytes(2, "big")


def ipv4(src: Address, dst: Address, proto: int, payload: bytes) -> bytes:
    head = struct.pack("!BxH4xBB2x", 0x45, 20 + len(payload), _HOP_LIMIT, proto) + src.packed + dst.packed
    return head[:10] + checksum(head) + head[12:] + payload


def icmpv6(mac: int, src: Address, dst: Address, message: bytes, vlan_vid: int = 0) -> bytes:
    """A frame from the controller. It fills in the message's checksum."""
    summed = src.packed + dst.packed + struct.pack("!II", len(message), ICMPV6) + message
    head = struct.pack("!IHBB", 6 << 28, len(message), ICMPV6, 255) + src.packed + dst.packed
    packet = head + message[:2] + checksum(summed) + message[4:]
    return ethernet(mac, CONTROLLER_MAC, vlan_vid, ETH_IPV6, packet)


def router_probe(router: int, sender: int, vlan_vid: int, src: Address, dst: Address, token: bytes) -> bytes:
    """An IP packet that holds just a token, for the MAC address `router` to send on."""
    if src.version == 6:
        head = struct.pack("!IHBB", 6 << 28, len(token), ROUTER_PROBE, _HOP_LIMIT) + src.packed + dst.packed
        return ethernet(router, sender, vlan_vid, ETH_IPV6, head + token)
    return ethernet(router, sender, vlan_vid, ETH_IPV4, ipv4(src, dst, ROUTER_PROBE, token))


def question(address: Address, vlan_vid: int, asker: tuple[int, IPv4Address] | None = None) -> bytes:
    """Asks who has an address.

    ARP is asked in the name of a neighbour, given by its MAC and IP address, or else of the controller. From
    0.0.0.0 it would be an address probe (RFC 5227), and make a host that is just starting give up its own.
    """
    if isinstance(address, IPv4Address):
        mac, own = asker or (CONTROLLER_MAC, CONTROLLER_ADDRESS)
        request = arp(ARP_REQUEST, mac, int(own), BROADCAST, int(address), vlan_vid)
        return readdressed(request, BROADCAST, CONTROLLER_MAC)
    # So would a solicitation from the unspecified address.
    group = IPv6Address(IPv6Address("ff02::1:ff00:0").packed[:13] + address.packed[13:])
    message = struct.pack("!B7x", SOLICITATION) + address.packed + b"\1\1" + CONTROLLER_MAC.to_bytes(6, "big")
    return icmpv6(0x3333 << 32 | int(group) & 0xFFFFFFFF, CONTROLLER_ADDRESS6, group, message, vlan_vid)
