"""Says whose packets those between two IP addresses are, where they come out of a routed function.

Only the addresses are left of a packet's origin there. So two addresses are tied to one VLAN and two ports,
for as long as any flow through a routed function has them or any of its rules is left.
"""

from __future__ import annotations

from collections.abc import Container
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple, Optional

from ryu_vnf_app.model.wiring import Endpoint
from ryu_vnf_app.network.frames import Address

if TYPE_CHECKING:
    from ryu_vnf_app.controller.traffic.flows import Flow

Addresses = tuple[Address, Address]


class Attachment(NamedTuple):
    vlan_vid: int
    lower: Endpoint  # where the lower address is
    higher: Endpoint


def attachment(addresses: Addresses, vlan_vid: int, first: Endpoint, second: Endpoint) -> Attachment:
    ends = (first, second) if int(addresses[0]) < int(addresses[1]) else (second, first)
    return Attachment(vlan_vid, *ends)


@dataclass
class AddressPair:
    attachment: Attachment
    flows: list[Flow] = field(default_factory=list)
    ended: list[Flow] = field(default_factory=list)  # they may still have rendered paths
    released_at: Optional[float] = None  # since when none has had one


class AddressPairs:
    def __init__(self) -> None:
        self._pairs: dict[frozenset[Address], AddressPair] = {}
        self._ending: set[frozenset[Address]] = set()

    def __len__(self) -> int:
        return len(self._pairs)

    def get(self, addresses: Addresses) -> AddressPair | None:
        return self._pairs.get(frozenset(addresses))

    def flow(self, policy: str | None, addresses: Addresses) -> Flow | None:
        """The one whose client has the first address."""
        pair = self.get(addresses)
        flows = () if pair is None else pair.flows
        return next((f for f in flows if (f.key.policy, f.key.addresses) == (policy, addresses)), None)

    def rival(self, addresses: Addresses, wanted: Attachment) -> AddressPair | None:
        """What ties these addresses to other ports."""
        pair = self.get(addresses)
        return None if pair is None or pair.attachment == wanted else pair

    def add(self, flow: Flow) -> None:
        addresses = flow.key.addresses
        assert addresses is not None and self.rival(addresses, flow.attachment) is None
        self._pairs.setdefault(frozenset(addresses), AddressPair(flow.attachment)).flows.append(flow)

    def remove(self, flow: Flow) -> None:
        name = frozenset(flow.key.addresses or ())
        pair = self._pairs[name]
        pair.flows.remove(flow)
        pair.ended.append(flow)
        pair.released_at = None
        self._ending.add(name)

    def expire(self, now: float, clean_before: float, still_rendered: Container[Flow]) -> None:
        """`clean_before`: the rules that were released before then have left the switches."""
        for name in list(self._ending):
            pair = self._pairs[name]
            pair.ended = [flow for flow in pair.ended if flow in still_rendered]
            if pair.ended:
                continue
            if pair.released_at is None:
                pair.released_at = now
            elif pair.released_at < clean_before:
                self._ending.remove(name)
                if not pair.flows:
                    del self._pairs[name]
