"""Where each host is attached, and which addresses it has."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple, Optional

from ryu_vnf_app.model.wiring import ETH_IPV4, IP_VERSIONS, Endpoint, mac_text
from ryu_vnf_app.network.frames import Address

_MOST_ADDRESSES = 8


class HostKey(NamedTuple):
    vlan_vid: int
    mac: int


@dataclass
class Host:
    key: HostKey
    at: Endpoint
    seen_at: float
    addresses: list[Address] = field(default_factory=list)  # those it claimed by ARP or neighbour discovery
    sent_from: Optional[Address] = None  # only a hint: a router sends from any address
    questions: int = 0  # asked since it was last seen
    neighbour: Optional[HostKey] = None  # a host that it has talked to, and whose ARP it therefore answers
    gateways: frozenset[HostKey] = frozenset()  # those that it has sent packets for other addresses to
    foreign: Optional[Address] = None  # an address that it has not claimed, and has sent from or been sent to

    @property
    def routes(self) -> bool:
        """Whether it seems to be a router."""
        return self.foreign is not None and self.foreign not in self.addresses

    def address_for(self, eth_type: int) -> Address | None:
        """The address to show for it in traffic of this type."""
        version = IP_VERSIONS.get(eth_type)
        known = [*self.addresses, *filter(None, [self.sent_from])]
        return min(known, key=lambda each: (each.version != version, each.is_link_local), default=None)

    def disowns(self, address: Address) -> bool:
        """Whether it is known by other addresses of that IP version."""
        return address not in self.addresses and any(
            each.version == address.version for each in self.addresses
        )

    def __str__(self) -> str:
        return str(self.address_for(ETH_IPV4) or mac_text(self.key.mac))


class Hosts:
    def __init__(self) -> None:
        self.by_key: dict[HostKey, Host] = {}
        self.by_port: dict[Endpoint, set[HostKey]] = defaultdict(set)
        self.by_address: dict[tuple[int, Address], Host] = {}
        self.version = 0
        self._vlans: set[int] = set()

    def add(self, key: HostKey, at: Endpoint, now: float) -> Host:
        host = self.by_key[key] = Host(key, at, now)
        self.by_port[at].add(key)
        self.version += 1
        return host

    def remove(self, host: Host) -> None:
        del self.by_key[host.key]
        self.by_port[host.at].discard(host.key)
        if not self.by_port[host.at]:
            del self.by_port[host.at]
        for address in host.addresses:
            del self.by_address[host.key.vlan_vid, address]
        self.version += 1

    def claim(self, host: Host, address: Address) -> None:
        """The latest claim wins, as it does in the hosts' own caches."""
        vlan_vid = host.key.vlan_vid
        owner = self.by_address.get((vlan_vid, address))
        if owner is host:
            return
        if owner is not None:
            owner.addresses.remove(address)
        self.by_address[vlan_vid, address] = host
        self._vlans.add(vlan_vid)
        host.addresses.append(address)
        if len(host.addresses) > _MOST_ADDRESSES:
            del self.by_address[vlan_vid, host.addresses.pop(0)]
        self.version += 1

    def owner(self, address: Address, vlan_vid: int) -> Host | None:
        """The host that has an address: in this VLAN, or else in another, which a router may lead to."""
        owners = (self.by_address.get((vlan, address)) for vlan in (vlan_vid, *self._vlans))
        return next(filter(None, owners), None)

    def at(self, port: Endpoint) -> list[Host]:
        return [self.by_key[key] for key in self.by_port.get(port, ())]


class End(NamedTuple):
    """The sender or the receiver of a packet. Behind a router, the address is not the host's own."""

    host: Host
    address: Address
