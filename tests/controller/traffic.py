"""The simulated hosts, and the frames that they send."""

import struct
from dataclasses import dataclass, field
from functools import cached_property
from ipaddress import IPv4Address, IPv6Address
from typing import NamedTuple, Optional

from ryu_vnf_app.model.wiring import ADVERTISEMENT, ETH_IPV4, ETH_IPV6, ICMPV6, SOLICITATION, Endpoint
from ryu_vnf_app.network import frames

ICMP, TCP, UDP = 1, 6, 17
_MARK = b"sim!"


@dataclass(eq=False)
class Host:
    number: int
    at: Endpoint
    received: list = field(default_factory=list, repr=False)
    vlans: tuple = field(default=(0,), repr=False)

    @property
    def mac(self):
        return self.number

    @property
    def attached(self):
        """The host by which its packets come into the switches."""
        return self

    @cached_property
    def ip(self):
        return IPv4Address("10.0.0.0") + self.number

    @cached_property
    def ip6(self):
        return IPv6Address("fd00::") + self.number

    def answer(self, packet):
        """Its answer to ARP or neighbour discovery, if it is asked."""
        headers, vlan_vid = packet.headers, packet.headers["vlan_vid"]
        if vlan_vid not in self.vlans:
            return None
        if headers.get("arp_op") == 1 and headers["arp_tpa"] == int(self.ip):
            asker = int.from_bytes(packet.data[packet.payload_at :][8:14], "big")
            return frames.arp(2, self.mac, int(self.ip), asker, headers["arp_spa"], vlan_vid)
        if headers.get("icmpv6_type") == SOLICITATION and headers["ipv6_nd_target"] == int(self.ip6):
            body = struct.pack("!BBHI", ADVERTISEMENT, 0, 0, 6 << 28) + self.ip6.packed
            ip = _ipv6(self.ip6, IPv6Address(headers["ipv6_src"]), ICMPV6, body)
            return frames.ethernet(headers["eth_src"], self.mac, vlan_vid, ETH_IPV6, ip)
        return None


class Client(Host):
    """One behind a router, which may send from another MAC address than it takes packets at."""

    def __init__(self, number, router, sending_mac=None):
        super().__init__(number, router.at)
        self.router, self.sending_mac = router, sending_mac or router.mac

    @property
    def mac(self):
        return self.router.mac

    @property
    def attached(self):
        return self.router


class Everyone(NamedTuple):
    """A receiver that is a group."""

    mac: int
    ip: Optional[IPv4Address]
    ip6: Optional[IPv6Address] = None
    at: None = None


MULTICAST = Everyone(0x01005E010203, IPv4Address("239.1.2.3"))
MULTICAST6 = Everyone(0x333300010003, None, IPv6Address("ff05::1:3"))
BROADCAST = Everyone(frames.BROADCAST, IPv4Address("10.0.0.255"))


class Alias(NamedTuple):
    """What a NAT has made of a client."""

    ip: IPv4Address
    port: int

    @property
    def mac(self):
        return 0x0276 << 32 | int(self.ip)


class Datagram(NamedTuple):
    """What a sender means. Switches see less: a fragment shows them no ports."""

    sender: Host
    receiver: Host
    port: int
    src_port: int = 50000
    proto: int = UDP
    version: int = 4
    vlan_vid: int = 0
    fragment: Optional[str] = None  # "first" or "later"
    to_alias: Optional[Alias] = None  # the sender knows the receiver only by this
    is_error: bool = False  # ICMP about a packet that came the other way
    router: Optional[Host] = None  # at the sender's port, which sends the error in its place

    def answer(self, alias=None):
        ends = {"sender": self.receiver, "receiver": self.sender}
        return self._replace(**ends, port=self.src_port, src_port=self.port, to_alias=alias)

    @property
    def connection(self):
        return self._replace(fragment=None, is_error=False, router=None)

    def address(self, end):
        return end.ip if self.version == 4 else end.ip6

    def frame(self, serial, from_alias=None):
        src, dst = from_alias or self.sender, self.to_alias or self.receiver
        ports = getattr(src, "port", self.src_port), getattr(dst, "port", self.port)
        body = _MARK + serial.to_bytes(4, "big")
        if self.is_error:
            quoted = _ipv4(dst.ip, src.ip, self.proto, struct.pack("!HH4x", *ports[::-1]), serial)
            origin = self.router or src
            ip = _ipv4(origin.ip, dst.ip, ICMP, struct.pack("!BB4xH", 3, 4, 1400) + quoted + body, serial)
            last_hop = origin if self.to_alias else src  # past the NAT, it has its flow's MAC addresses
            return frames.ethernet(dst.mac, last_hop.mac, self.vlan_vid, ETH_IPV4, ip)
        if self.fragment != "later":
            rest = struct.pack("!HH", 16, 0) if self.proto == UDP else struct.pack("!8xH6x", 0x5010)
            body = struct.pack("!HH", *ports) + rest + body
        if self.version == 4:
            piece = {None: 0, "first": 0x2000, "later": 185}[self.fragment]
            ip = _ipv4(src.ip, dst.ip, self.proto, body, serial, piece)
        elif self.fragment:
            piece = struct.pack("!BxHI", self.proto, 1 if self.fragment == "first" else 185 << 3, serial)
            ip = _ipv6(src.ip6, dst.ip6, 44, piece + body)
        else:
            ip = _ipv6(src.ip6, dst.ip6, self.proto, body)
        return frames.ethernet(
            dst.mac,
            getattr(src, "sending_mac", src.mac),
            self.vlan_vid,
            ETH_IPV4 if self.version == 4 else ETH_IPV6,
            ip,
        )


def serial_in(data):
    """It is in the payload, so a datagram is known again after the controller has handled its bytes."""
    at = data.find(_MARK)
    return None if at < 0 else int.from_bytes(data[at + 4 : at + 8], "big")


def _ipv4(src, dst, proto, body, serial, piece=0):
    head = struct.pack("!BxHHHBBxx", 0x45, 20 + len(body), serial & 0xFFFF, piece, 64, proto)
    return head + src.packed + dst.packed + body


def _ipv6(src, dst, proto, body):
    return struct.pack("!IHBB", 6 << 28, len(body), proto, 255) + src.packed + dst.packed + body
