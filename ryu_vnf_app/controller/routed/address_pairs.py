"""Says whose packets those between two IP addresses are, where they come out of a routed function.

Only the addresses are left of a packet's origin there. So two addresses are tied to one VLAN and two ports,
for as long as any flow through a routed function has them or any of its rules is left.
"""

from __future__ import annotations

from collections.abc import Container
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, Optional, TypeVar

from ryu_vnf_app.model.wiring import Endpoint
from ryu_vnf_app.network.frames import Address

T = TypeVar("T")
Addresses = tuple[Address, Address]


class Attachment(NamedTuple):
    vlan_vid: int
    lower: Endpoint  # where the lower address is
    higher: Endpoint


def attachment(addresses: Addresses, vlan_vid: int, first: Endpoint, second: Endpoint) -> Attachment:
    ends = (first, second) if int(addresses[0]) < int(addresses[1]) else (second, first)
    return Attachment(vlan_vid, *ends)


@dataclass
class AddressPair(Generic[T]):
    attachment: Attachment
    # By policy, and by the two addresses with the client's first.
    flows: dict[tuple[Optional[str], Addresses], T] = field(default_factory=dict)
    ended: list[T] = field(default_factory=list)  # they may still have rendered paths
    released_at: Optional[float] = None  # since when none of those has had one


class AddressPairs(Generic[T]):
    def __init__(self) -> None:
        self._pairs: dict[frozenset[Address], AddressPair[T]] = {}
        self._ending: set[frozenset[Address]] = set()

    def __len__(self) -> int:
        return len(self._pairs)

    def flows(self, addresses: Addresses) -> list[T]:
        """Of any policy, and whichever is the client."""
        pair = self._pairs.get(frozenset(addresses))
        return [] if pair is None else list(pair.flows.values())

    def flow(self, policy: str | None, addresses: Addresses) -> T | None:
        pair = self._pairs.get(frozenset(addresses))
        return None if pair is None else pair.flows.get((policy, addresses))

    def conflict(self, addresses: Addresses, wanted: Attachment) -> Attachment | None:
        """Where these addresses are tied to, if that is elsewhere."""
        pair = self._pairs.get(frozenset(addresses))
        return None if pair is None or pair.attachment == wanted else pair.attachment

    def add(self, policy: str | None, addresses: Addresses, where: Attachment, flow: T) -> None:
        assert self.conflict(addresses, where) is None
        self._pairs.setdefault(frozenset(addresses), AddressPair(where)).flows[policy, addresses] = flow

    def remove(self, policy: str | None, addresses: Addresses) -> None:
        pair = self._pairs[frozenset(addresses)]
        pair.ended.append(pair.flows.pop((policy, addresses)))
        pair.released_at = None
        self._ending.add(frozenset(addresses))

    def expire(self, now: float, clean_before: float, still_rendered: Container[T]) -> None:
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
