"""A leg of a routed appliance, and the frames by which the controller acts as its next hop and checks it."""

from __future__ import annotations

import os
import struct
from dataclasses import dataclass, field
from ipaddress import IPv4Address
from typing import NamedTuple, Optional

from ryu_vnf_app.model.wiring import ADVERTISEMENT, ETH_IPV4, ICMP, ICMPV6, is_multicast
from ryu_vnf_app.network import frames
from ryu_vnf_app.network.frames import ARP_REPLY, CONTROLLER_ADDRESS, CONTROLLER_MAC, Address, Frame
from ryu_vnf_app.network.probes import Liveness

_MOST_NEXT_HOPS = 32
_ECHO, _ECHO_REPLY = {4: 8, 6: 128}, {4: 0, 6: 129}  # by IP version
_ROUTER_SOLICITED_OVERRIDE = 7 << 29
_TARGET_MAC_OPTION = b"\2\1"


class NextHopQuestion(NamedTuple):
    """What a leg asks again and again, by ARP or neighbour discovery."""

    mac: int
    address: Address
    next_hop: Address


@dataclass(eq=False)
class Leg:
    address: Address
    mac: Optional[int] = None
    liveness: Liveness = field(default_factory=Liveness)
    unanswered: int = 0  # checks since the last answer
    checked_at: float = 0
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
        known = [int(each.next_hop) for each in self.next_hops if each.address == self.address][-1:]
        askers = [*known, beside, int(CONTROLLER_ADDRESS)]
        return IPv4Address(askers[self._asker_number % len(askers)])

    def checks(self, ping: bool) -> list[bytes]:
        """The frames of one check. If the last had no answer, they come from another address."""
        self._asker_number += bool(self.unanswered)
        self.unanswered += 1
        asker = self._asker() if self.address.version == 4 else None
        found = [frames.question(self.address, 0, None if asker is None else (CONTROLLER_MAC, asker))]
        if ping and self.mac is not None:
            src = asker or frames.CONTROLLER_ADDRESS6
            found.append(_icmp(self.mac, src, self.address, _ECHO, b"\0\0\0\1" + self._token))
        return found

    def is_echo_reply(self, frame: Frame) -> bool:
        is_icmp = frame.headers.get("ip_proto") in (ICMP, ICMPV6)
        return is_icmp and frame.address("src") == self.address and self._token in frame.data

    def answer_to_ping(self, frame: Frame) -> bytes | None:
        """A router may watch its gateway, and stop using one that does not answer."""
        src, dst, packet = frame.address("src"), frame.address("dst"), frame.data[frame.payload_at :]
        is_own = src == self.address or any(src == each.address for each in self.next_hops)
        if (
            src is None
            or dst is None
            or not (is_own and any(dst == each.next_hop for each in self.next_hops))
        ):
            return None
        if src.version == 4:
            proto, message = packet[9], packet[(packet[0] & 15) * 4 : int.from_bytes(packet[2:4], "big")]
        else:
            proto, message = packet[6], packet[40 : 40 + int.from_bytes(packet[4:6], "big")]
        if proto not in (ICMP, ICMPV6) or len(message) < 8 or message[0] != _ECHO[src.version]:
            return None
        return _icmp(frame.headers["eth_src"], dst, src, _ECHO_REPLY, message[4:])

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


def _icmp(mac: int, src: Address, dst: Address, types: dict[int, int], rest: bytes) -> bytes:
    head = bytes((types[dst.version], 0))
    if dst.version == 6:
        return frames.icmpv6(mac, src, dst, head + bytes(2) + rest)
    message = head + frames.checksum(head + rest) + rest
    return frames.ethernet(mac, CONTROLLER_MAC, 0, ETH_IPV4, frames.ipv4(src, dst, ICMP, message))
