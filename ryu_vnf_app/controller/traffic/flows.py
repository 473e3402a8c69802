"""Flows: all the traffic of one policy, or of none, from one host to another."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, Optional, TypeVar

from ryu_vnf_app.controller.policy_book import FlowTerms, PolicyBook
from ryu_vnf_app.controller.routed.address_pairs import Addresses, AddressPairs, Attachment, attachment
from ryu_vnf_app.controller.routes import FlowPath, FlowPlan
from ryu_vnf_app.controller.traffic.client_prefixes import ClientPrefixes
from ryu_vnf_app.model.config import Policy
from ryu_vnf_app.model.config.values import Prefix
from ryu_vnf_app.model.wiring import IP_VERSIONS, Endpoint, is_multicast
from ryu_vnf_app.network.frames import Address
from ryu_vnf_app.network.hosts import HostKey
from ryu_vnf_app.network.rates import Rate, Trend
from ryu_vnf_app.steering.entries import digest
from ryu_vnf_app.steering.oxm import Match

K = TypeVar("K")
_MOST_CONTESTED = 64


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


def _kind_of(key: FlowKey, translated: bool, nat: str | None) -> FlowKind:
    if is_multicast(key.dst.mac):
        return "multicast"
    if key.policy is None:
        return "plain"
    if key.exempted is not None:
        return "exempted"
    return "from-nat" if nat is not None else "to-nat" if translated else "steered"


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


def _discard(index: dict[K, dict[Flow, None]], key: K, flow: Flow) -> None:
    del index[key][flow]
    if not index[key]:
        del index[key]


class Flows:
    """The table of flows, with its indexes and the changes that later stages have yet to pick up."""

    def __init__(self) -> None:
        self.by_id: dict[str, Flow] = {}
        self.by_key: dict[FlowKey, Flow] = {}
        self.by_host: dict[HostKey, set[Flow]] = defaultdict(set)
        self.opened_by: dict[Endpoint, set[Flow]] = defaultdict(set)
        self.by_addresses: dict[Addresses, dict[Flow, None]] = {}
        self._behind: dict[int, dict[Flow, None]] = {}  # by the MAC address of their NAT's address
        self.answering: dict[Flow, None] = {}  # with `replies_only`
        self.exempted: dict[Flow, None] = {}
        self.multicast: dict[Flow, None] = {}
        self.divided: dict[FlowKey, ClientPrefixes[Flow]] = {}  # by their undivided key
        self.pairs = AddressPairs[Flow]()
        self._returning: dict[Flow, None] = {}  # with `return_hosts`
        # Their trees outlast them. With each, when it was first seen to have no rendered path.
        self.ended_multicast: dict[Flow, float | None] = {}
        self._opener: dict[Flow, Endpoint] = {}
        # Dictionaries keep the order of arrival.
        self.added: dict[Flow, None] = {}
        self.removed: dict[Flow, None] = {}
        self.changed: dict[Flow, None] = {}  # in the packets that they take, or in their flow behind a NAT

    def __contains__(self, flow: Flow) -> bool:
        return self.by_id.get(flow.id) is flow

    def like(self, key: FlowKey) -> Collection[Flow]:
        """Those with an undivided key but for their clients; or with its addresses, but for their hosts."""
        flow = self.by_key.get(key) or (key.addresses and self.pairs.flow(key.policy, key.addresses))
        return [flow] if flow else list(self.divided.get(key, ()))

    def taking(self, key: FlowKey, client: Address) -> Flow | None:
        """The flow with an undivided key, or its part that has this client."""
        parts = self.divided.get(key)
        return self.by_key.get(key) if parts is None else parts.covering(client)

    def from_mac(self, mac: int) -> list[Flow]:
        """Those behind a NAT that have one of its addresses."""
        return list(self._behind.get(mac, ()))

    def behind_nats(self) -> list[Flow]:
        return [flow for flows in self._behind.values() for flow in flows]

    def of_host(self, host: HostKey) -> list[Flow]:
        returning = (flow for flow in self._returning if host in flow.hosts(backwards=True))
        return [*self.by_host.get(host, ()), *returning]

    def add(
        self,
        key: FlowKey,
        policy: Policy | None,
        src: Endpoint,
        dst: Endpoint,
        now: float,
        opener: Endpoint,
        planned_mbps: tuple[float, float] = (0, 0),
        nat: str | None = None,
        routed: bool = False,
        translated: bool = False,
    ) -> Flow:
        name = f"{'plain' if policy is None else policy.name[:40]}-{digest(key):010x}"
        while name in self.by_id:
            name += "'"
        flow = self.by_id[name] = self.by_key[key] = Flow(
            name, _kind_of(key, translated, nat), key, policy, src, dst, now, FlowLoad(planned_mbps), nat=nat
        )
        # A reply in fragments first shows what it is behind a NAT, and a router may make some.
        flow.fragments, flow.routed = key.addresses is not None, routed
        if routed and key.addresses is not None:
            self.pairs.add(key.policy, key.addresses, flow.attachment, flow)
        if key.clients is not None:
            self.divided.setdefault(key.undivided(), ClientPrefixes()).add(key.clients, flow)
        for host in (key.src, key.dst):
            self.by_host[host].add(flow)
        if key.addresses is not None:
            self.by_addresses.setdefault(key.addresses, {})[flow] = None
        if nat is not None:
            self._behind.setdefault(key.src.mac, {})[flow] = None
        self._opener[flow] = opener
        self.opened_by[opener].add(flow)
        self.added[flow] = None
        if key.exempted is not None or flow.kind == "multicast":
            (self.multicast if flow.kind == "multicast" else self.exempted)[flow] = None
        return flow

    def remove(self, flow: Flow) -> None:
        if flow not in self:
            return
        del self.by_id[flow.id], self.by_key[flow.key]
        for host in {flow.key.src, flow.key.dst}:
            self.by_host[host].discard(flow)
            if not self.by_host[host]:
                del self.by_host[host]
        if flow.routed and flow.key.addresses is not None:
            self.pairs.remove(flow.key.policy, flow.key.addresses)
        if flow.key.clients is not None:
            parts = self.divided[flow.key.undivided()]
            parts.remove(flow.key.clients)
            if not parts:
                del self.divided[flow.key.undivided()]
        if flow.key.addresses is not None:
            _discard(self.by_addresses, flow.key.addresses, flow)
        if flow.kind == "from-nat":
            _discard(self._behind, flow.key.src.mac, flow)
        opener = self._opener.pop(flow)
        self.opened_by[opener].discard(flow)
        if not self.opened_by[opener]:
            del self.opened_by[opener]
        for index in (
            self.added,
            self.changed,
            self.exempted,
            self.multicast,
            self._returning,
            self.answering,
        ):
            index.pop(flow, None)
        self.removed[flow] = None
        if flow.kind == "multicast":
            self.ended_multicast[flow] = None
        self.link(flow, None)
        for client in list(flow.clients):
            self.link(client, None)
            self.changed[client] = None

    def forget_ended(self, now: float, clean_before: float) -> None:
        """`clean_before`: the rules that were released before then have left the switches."""
        self.pairs.expire(now, clean_before, self.removed)
        for flow, since in list(self.ended_multicast.items()):
            if since is None and flow not in self.removed:
                self.ended_multicast[flow] = now
            elif since is not None and since < clean_before:
                del self.ended_multicast[flow]

    def link(self, flow: Flow, onward: Flow | None) -> None:
        """Sets the flow behind the NAT. One that is left without clients goes."""
        former, flow.onward = flow.onward, onward
        if onward is not None:
            onward.clients.add(flow)
        if former is not None and former is not onward:
            former.clients.discard(flow)
            if not former.clients:
                self.remove(former)

    def restart_at(self, flow: Flow, nat: str, src: Endpoint) -> None:
        """For a flow behind a NAT whose address has moved. Its rules stay until it has new ones."""
        flow.nat, flow.src = nat, src
        flow.revision += 1
        self.added[flow] = None

    def take_only_replies(self, flow: Flow) -> None:
        flow.replies_only, self.answering[flow] = True, None

    def take_requests(self, flow: Flow) -> None:
        if flow.replies_only:
            flow.replies_only, self.changed[flow] = False, None
            flow.revision += 1
            del self.answering[flow]

    def widen(self, flow: Flow, *, fragments: bool = False, two_way: bool = False) -> None:
        """Has a flow take further packets. Those are held until it has rules for them."""
        if fragments > flow.fragments or two_way > flow.two_way:
            flow.fragments, flow.two_way = flow.fragments or fragments, flow.two_way or two_way
            flow.revision += 1
            self.changed[flow] = None

    def take_contested(self, flow: Flow, fragments: Fragments) -> None:
        """Likewise. The oldest may have to make way."""
        if fragments not in flow.contested and not (flow.key.addresses or flow.key.exempted):
            flow.contested = (*flow.contested[1 - _MOST_CONTESTED :], fragments)
            flow.revision += 1
            self.changed[flow] = None

    def set_return_hosts(self, flow: Flow, hosts: tuple[HostKey, HostKey]) -> None:
        if hosts != flow.hosts(backwards=True):
            flow.return_hosts = hosts
            flow.revision += 1
            self.changed[flow] = self._returning[flow] = None

    def reconfigure(self, book: PolicyBook, former: PolicyBook) -> None:
        """Gives each flow its policy's new form, or ends it."""
        for flow in list(self.by_id.values()):
            if flow.key.policy is not None:
                policy = book.policies.get(flow.key.policy)
                if flow.kind == "exempted":  # its router is tried again
                    outdated = policy != flow.policy or not book.classifier.has_free_levels
                else:
                    outdated = policy is None or book.keyed_by(policy) != former.keyed_by(flow.policy)
                if outdated:
                    self.remove(flow)
                elif flow.kind != "from-nat" or flow.policy == former.policies.get(flow.key.policy):
                    flow.policy = policy  # or else it shares another policy's taps
        self._merge_twins(self.by_key, book.joined, lambda twin: twin.key.policy in former.joined)

    def merge_adopted_twins(self, book: PolicyBook, keys: Iterable[FlowKey]) -> None:
        """Their policy may have changed while no controller ran."""
        self._merge_twins(keys, book.joined, _has_connections_of_its_own)

    def _merge_twins(
        self, keys: Iterable[FlowKey], joined: frozenset[str], may_stay: Callable[[Flow], bool]
    ) -> None:
        """Two hosts may have had a flow each way under a policy that now gives them one."""
        for key in dict.fromkeys(key.undivided() for key in keys if key.policy in joined):
            if own := self.like(key):
                two_way = any(flow.two_way for flow in own)
                for twin in self.like(key.turned()):
                    if two_way or not may_stay(twin):
                        self.remove(twin)


def _has_connections_of_its_own(flow: Flow) -> bool:
    """Whether ports tell them from its twin's, and it takes them through its chain. A move would cut them."""
    assert flow.policy is not None
    match, routes = flow.policy.match, flow.plan.routes or ()
    chains = {tuple(stop.function for stop in route.stops) for route in routes}
    return bool(match.src_port or match.dst_port) and chains == {tuple(flow.policy.chain)}
