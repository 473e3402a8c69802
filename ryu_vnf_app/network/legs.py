"""A leg of a routed appliance, and the frames by which the controller acts as its next hop and checks it."""

from __future__ import annotations

import os
import struct
from dataclasses import dataclass, field
from ipaddress import IPv4Address, IPv6Address
from typing import NamedTuple, Optional

from ryu_vnf_app.model.wiring import ADVERTISEMENT, ETH_IPV4, ICMP, ICMPV6, is_multicast
from ryu_vnf_app.network import frames
from ryu_vnf_app.network.frames import ARP_REPLY, CONTROLLER_ADDRESS, CONTROLLER_MAC, Address, Frame
from ryu_vnf_app.network.probes import Liveness

_MOST_NEXT_HOPS = 32
_ECHO, _ECHO6 = 8, 128
_ROUTER_SOLICITED_OVERRIDE = 7 << 29
_TARGET_MAC_OPTION = b"\2\1"


class NextHopQuestion(NamedTuple):
    """An ARP request that a leg sends again and again."""

    mac: int
    address: int
    next_hop: int


@dataclass(eq=False)
class Leg:
    address: Address
    mac: Optional[int] = None
    liveness: Liveness = field(default_factory=Liveness)
    unanswered: int = 0  # checks since the last answer
    next_hops: dict[NextHopQuestion, None] = field(default_factory=dict)  # the latest last
    _token: bytes = field(default_factory=lambda: os.urandom(16))
    _asker_number: int = 0

    def note_next_hop(self, question: NextHopQuestion) -> None:
        self.next_hops.pop(question, None)
        self.next_hops[question] = None
        if len(self.next_hops) > _MOST_NEXT_HOPS:
            del self.next_hops[next(iter(self.next_hops))]

    def _asker(self) -> IPv4Address:
        """A router that filters by reverse path answers only an address that it would reach by this leg."""
        own = int(self.address)
        beside = own ^ (3 if own & 3 in (1, 2) else 1)  # the other host of a /30
        known = [each.next_hop for each in self.next_hops if each.address == own][-1:]
        askers = [*known, beside, int(CONTROLLER_ADDRESS)]
        return IPv4Address(askers[self._asker_number % len(askers)])

    def checks(self, ping: bool) -> list[bytes]:
        """The frames of one check. If the last had no answer, they come from another address."""
        self._asker_number += bool(self.unanswered)
        self.unanswered += 1
        asker = self._asker() if self.address.version == 4 else None
        found = [frames.question(self.address, 0, None if asker is None else (CONTROLLER_MAC, asker))]
        if ping and self.mac is not None:
            found.append(_echo_request(self.mac, asker, self.address, self._token))
        return found

    def is_echo_reply(self, frame: Frame) -> bool:
        is_icmp = frame.headers.get("ip_proto") in (ICMP, ICMPV6)
        return is_icmp and frame.address("src") == self.address and frame.data.endswith(self._token)

    def mac_in(self, frame: Frame) -> int | None:
        """Its MAC address, if the frame answers a question for it. A virtual one is not the frame's own."""
        body, mac = frame.data[frame.payload_at :], frame.headers["eth_src"]
        if frame.headers.get("arp_op") == ARP_REPLY:
            mac = int.from_bytes(body[8:14], "big")
        elif frame.headers.get("icmpv6_type") != ADVERTISEMENT:
            return None
        elif body[64:66] == _TARGET_MAC_OPTION:
            mac = int.from_bytes(body[66:72], "big")
        return mac if frame.claimed_address == self.address and mac and not is_multicast(mac) else None


def next_hop_answer(frame: Frame) -> bytes | None:
    """Says that the controller has whatever address is asked for, unless the asker is about to take that."""
    asked, asker, mac = frame.asked_address, frame.claimed_address, frame.headers["eth_src"]
    if asked is None or asker is None or asked == asker:
        return None
    if isinstance(asked, IPv4Address):
        return frames.arp(ARP_REPLY, CONTROLLER_MAC, int(asked), mac, int(asker))
    body = struct.pack("!BBHI", ADVERTISEMENT, 0, 0, _ROUTER_SOLICITED_OVERRIDE) + asked.packed
    return frames.icmpv6(mac, asked, asker, body + _TARGET_MAC_OPTION + CONTROLLER_MAC.to_bytes(6, "big"))


def _echo_request(mac: int, src: IPv4Address | None, dst: Address, token: bytes) -> bytes:
    if isinstance(dst, IPv6Address) or src is None:
        return frames.icmpv6(mac, frames.CONTROLLER_ADDRESS6, dst, struct.pack("!B3xI", _ECHO6, 1) + token)
    rest = struct.pack("!I", 1) + token
    message = bytes((_ECHO, 0)) + frames.checksum(bytes((_ECHO, 0)) + rest) + rest
    return frames.ethernet(mac, CONTROLLER_MAC, 0, ETH_IPV4, frames.ipv4(src, dst, ICMP, message))
