"""The words for switches and frames that learning and steering share."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple, Optional

ETH_IPV4, ETH_ARP, ETH_IPV6 = 0x0800, 0x0806, 0x86DD
ETH_VLAN, ETH_MPLS = 0x8100, 0x8847
ETH_PROBE = 0x88B5  # IEEE 802's first type for local use
TAG_TYPES = (ETH_VLAN, 0x88A8, 0x9100, ETH_MPLS, 0x8848)
IP_VERSIONS = {ETH_IPV4: 4, ETH_IPV6: 6}
ICMP, IGMP, TCP, UDP, IPV6_FRAGMENT, ICMPV6, SCTP = 1, 2, 6, 17, 44, 58, 132
ROUTER_PROBE = 255  # an IP protocol number that is reserved, so no host's traffic has it
ROUTER_SOLICITATION, ROUTER_ADVERTISEMENT, SOLICITATION, ADVERTISEMENT = range(133, 137)
TRANSPORTS = {TCP: "tcp", UDP: "udp", SCTP: "sctp"}
LOCAL_PORT = 0xFFFFFFFE  # a switch's own interface
SMALL_TABLE = 2000  # a switch with fewer rules than this spends none on detours or splits
VLAN_PRESENT = 0x1000  # set in `vlan_vid` when a frame has a tag
LABELS_ROOM = 8  # bytes of a link's MTU beyond the hosts': for a label, and a detour's second one

# A packet's header fields as a switch sees them, under their OpenFlow names.
Headers = dict[str, int]


class Endpoint(NamedTuple):
    dpid: int
    port: int

    def __str__(self) -> str:
        return f"{switch_id(self.dpid)}:{self.port}"


class Abilities(NamedTuple):
    table: int = 0
    failover: bool = False
    select: bool = False
    meters: bool = False
    port_masks: bool = True
    max_rules: Optional[int] = None
    icmpv6_type: bool = True
    many_groups: bool = True  # enough of them for one to each segment that begins there
    vlan_masks: bool = True

    @property
    def has_next_hops(self) -> bool:
        return self.failover and self.many_groups and not self.has_small_table

    @property
    def has_small_table(self) -> bool:
        return self.max_rules is not None and self.max_rules < SMALL_TABLE


@lru_cache(maxsize=1 << 12)
def switch_id(dpid: int) -> str:
    return f"{dpid:016x}"


def vlan_id(vlan_vid: int) -> int:
    """0 without a tag, and also with one that has only a priority: hosts take both alike."""
    return vlan_vid & ~VLAN_PRESENT


def mac_text(mac: int) -> str:
    return mac.to_bytes(6, "big").hex(":")


def is_multicast(mac: int) -> bool:
    return bool(mac >> 40 & 1)
