"""A flow: all the traffic of one policy, or of none, from one host to another."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, Optional

from ryu_vnf_app.controller.policy_book import FlowTerms, PolicyBook
from ryu_vnf_app.controller.routed.address_pairs import Addresses, Attachment, attachment
from ryu_vnf_app.controller.routes import FlowPath, FlowPlan
from ryu_vnf_app.model.config import Policy
from ryu_vnf_app.model.config.values import Prefix
from ryu_vnf_app.model.wiring import IP_VERSIONS, Endpoint
from ryu_vnf_app.network.frames import Address
from ryu_vnf_app.network.hosts import HostKey
from ryu_vnf_app.network.rates import Rate, Trend
from ryu_vnf_app.steering.oxm import Match


class FlowKey(NamedTuple):
    """What the packets of one flow have in common."""

    policy: Optional[str]
    eth_type: int
    src: HostKey
    dst: HostKey
    # Only where a NAT or a routed function is crossed, because the MAC addresses do not survive it.
    addresses: Optional[Addresses] = None
    # Only beyond a router, for a client and a server whose packets cross their chain on its other side.
    exempted: Optional[Addresses] = None
    # Only where the traffic of two hosts is divided by client: the addresses at `src` that this part has.
    clients: Optional[Prefix] = None

    @property
    def subject(self) -> str:
        """Its policy and its IP version. Two hosts' connections of one subject must keep their instances."""
        return f"{self.policy}/{IP_VERSIONS.get(self.eth_type)}"

    def undivided(self) -> FlowKey:
        return self if self.clients is None else self._replace(clients=None)

    def turned(self) -> FlowKey:
        """Of the flow with the two hosts swapped, undivided."""
        addresses = self.addresses and self.addresses[::-1]
        return FlowKey(self.policy, self.eth_type, self.dst, self.src, addresses, self.exempted)


class Fragments(NamedTuple):
    """Some of a flow's contested ones, which were all judged alike."""

    match: Match
    backwards: bool  # they are from the flow's `dst`


# plain       of no policy
# multicast   to a group, of a policy without a chain or of none
# exempted    its packets cross their chain on the other side of a router
# steered     of a policy without a NAT
# to-nat      a client's, as far as its policy's NAT
# from-nat    from a NAT to a server; the clients of one translated address share it
FlowKind = Literal["plain", "multicast", "exempted", "steered", "to-nat", "from-nat"]


@dataclass
class FlowLoad:
    """What a flow sends, and what it is planned with. Each pair is from the flow's `src`, and to it."""

    planned_mbps: tuple[float, float] = (0, 0)
    rates: tuple[Rate, Rate] = field(default_factory=lambda: (Rate(), Rate()))
    trends: Optional[tuple[Trend, Trend]] = None  # of those
    needed_at: float = -math.inf  # when they were last near the planned ones
    # Where it is split, for each class of connections: its rate, and the rate to plan with.
    class_rates: tuple[Rate, ...] = ()
    class_mbps: tuple[float, ...] = ()  # empty until the split has overloaded an instance

    @property
    def measured(self) -> bool:
        """Or else the planned rates are a guess."""
        return self.trends is not None


@dataclass(eq=False)
class Flow:
    """Traffic writes its fields, but for `plan` and `path`."""

    id: str
    kind: FlowKind
    key: FlowKey
    policy: Optional[Policy]
    src: Endpoint
    dst: Endpoint
    active_at: float
    load: FlowLoad

    # The packets that it takes, beyond those of its key.
    fragments: bool = False  # rules for fragments are installed once one has been seen
    contested: tuple[Fragments, ...] = ()  # and for those that other policies could take, one by one
    two_way: bool = False  # both hosts send requests, and those share their instances
    revision: int = 0  # goes up when it comes to take further packets

    # The packet that opened it.
    first_addresses: Optional[Addresses] = None  # its client and its server
    opened_by_reply: bool = False
    source: Optional[Address] = None  # only of a multicast flow
    is_adopted: bool = False  # none did, and its rules have counted for an earlier controller

    # Through a routed appliance.
    routed: bool = False  # it is among the address pairs
    # Then the sender and the receiver of the packets from `dst`, if other than its own hosts: as under VRRP.
    return_hosts: Optional[tuple[HostKey, HostKey]] = None

    # Only `to-nat`.
    onward: Optional[Flow] = None  # the flow behind its NAT

    # Only `from-nat`.
    nat: Optional[str] = None  # the instance that it starts at
    clients: set[Flow] = field(default_factory=set)  # the flows that lead to it
    replies_only: bool = False  # a server has opened it, and no request is known to go there

    plan: FlowPlan = FlowPlan()  # noqa: RUF009 (it is a tuple)
    path: FlowPath = field(default_factory=FlowPath)

    @property
    def confirmed(self) -> bool:
        """Whether the switches hold rules for all its packets."""
        return self.path.confirmed_revision == self.revision

    @property
    def mbps(self) -> tuple[float, float]:
        if self.clients:
            rates = [client.load.rates for client in self.clients]
            return sum(there.mbps for there, _ in rates), sum(back.mbps for _, back in rates)
        there, back = self.load.rates
        return there.mbps, back.mbps

    @property
    def known_addresses(self) -> Addresses | None:
        """A client's and a server's. Where its ends are hosts, it may have further ones."""
        return self.key.addresses or self.key.exempted or self.first_addresses

    @property
    def is_planned(self) -> bool:
        """Flows without a chain or a delay bound just take the shortest path."""
        policy = self.policy
        if policy is None or self.kind in ("exempted", "multicast"):
            return False
        return bool(policy.chain) or policy.max_delay_ms is not None

    @property
    def attachment(self) -> Attachment:
        assert self.key.addresses is not None
        return attachment(self.key.addresses, self.key.src.vlan_vid, self.src, self.dst)

    def hosts(self, backwards: bool) -> tuple[HostKey, HostKey]:
        """The sender and the receiver of its packets from `src`, or of those from `dst`."""
        key = self.key
        return self.return_hosts or (key.dst, key.src) if backwards else (key.src, key.dst)

    def chain(self, book: PolicyBook) -> list[str]:
        """The part of its policy's chain that it stands for."""
        if self.policy is None or self.kind == "exempted":
            return []
        position, chain = book.nat_position(self.policy), self.policy.chain
        if position is None:
            return chain
        return chain[: position + 1] if self.kind != "from-nat" else chain[position + 1 :]

    def skipped(self, book: PolicyBook) -> list[str]:
        """The functions of its chain that its rendered path bypasses."""
        routes = self.path.rendering.routes
        if not routes or self.policy is None or self.policy.on_failure != "bypass":
            return []
        crossed = {stop.function for stop in routes[0].stops}
        return [name for name in dict.fromkeys(self.chain(book)) if name not in crossed]

    def terms(self, book: PolicyBook) -> FlowTerms:
        """Those that it has rules for."""
        policy, eth_type, src, _, _, _, _ = self.key
        assert policy is not None
        return book.flow_terms(
            policy, eth_type, src.vlan_vid, self.fragments, self.two_way, self.lower_is_client
        )

    @property
    def lower_is_client(self) -> bool:
        """Of an exempted flow: packets that fit its policy both ways are its own."""
        exempted = self.key.exempted
        return exempted is not None and int(exempted[0]) < int(exempted[1])

    @property
    def is_denied(self) -> bool:
        return self.policy is not None and self.policy.drops
