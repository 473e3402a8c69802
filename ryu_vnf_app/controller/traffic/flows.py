"""Flows: all the traffic of one policy, or of none, from one host to another."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field
from ipaddress import IPv4Address
from typing import Literal, NamedTuple, Optional

from ryu_vnf_app.model.config import Policy
from ryu_vnf_app.model.wiring import Endpoint, is_multicast
from ryu_vnf_app.network.frames import Address
from ryu_vnf_app.network.hosts import HostKey
from ryu_vnf_app.network.rates import Rate
from ryu_vnf_app.steering.classes import Split
from ryu_vnf_app.steering.rendered_paths import Direction, Path
from ryu_vnf_app.steering.rules import digest


class LiveStop(NamedTuple):
    instance: str
    function: str
    hop: int


class LiveRoute(NamedTuple):
    """A route over real switches and instances."""

    share: float
    walk: tuple[int, ...]
    stops: tuple[LiveStop, ...] = ()


LiveRoutes = tuple[LiveRoute, ...]


def instances_of(routes: LiveRoutes) -> set[str]:
    return {stop.instance for route in routes for stop in route.stops}


class FlowKey(NamedTuple):
    policy: Optional[str]
    eth_type: int
    src: HostKey
    dst: HostKey
    # Only where a NAT is crossed, because the MAC addresses do not survive it.
    addresses: Optional[tuple[IPv4Address, IPv4Address]] = None
    # Only beyond a router, for a client and a server whose packets cross their chain on its other side.
    routed: Optional[tuple[Address, Address]] = None

    def turned(self) -> FlowKey:
        """Of the flow with the two hosts swapped."""
        return self._replace(src=self.dst, dst=self.src, addresses=self.addresses and self.addresses[::-1])


class Rendering(NamedTuple):
    """What a flow's rendered path was made from."""

    directions: tuple[Direction, ...] = ()
    routes: LiveRoutes = ()
    paths: tuple[Path, ...] = ()
    split: Optional[Split] = None
    opposite: tuple[Path, ...] = ()  # of the requests that its second host sends


@dataclass(eq=False)
class Flow:
    """A chain with a NAT makes two flows: one up to the NAT for each client, and a shared one behind it."""

    id: str
    key: FlowKey
    policy: Optional[Policy]
    src: Endpoint
    dst: Endpoint
    active_at: float
    rates: tuple[Rate, Rate] = field(default_factory=lambda: (Rate(), Rate()))  # from `src`, and to it
    planned_mbps: tuple[float, float] = (0, 0)
    measured: bool = False  # or else those rates are a guess
    fragments: bool = False  # rules for fragments are installed once one has been seen
    source: Optional[Address] = None  # of the packet that opened a multicast flow
    two_way: bool = False  # both hosts send requests, and those share their instances

    # Where it is split, for each class of connections: its route, its rate, and the rate to plan with.
    class_routes: LiveRoutes = ()
    class_rates: tuple[Rate, ...] = ()
    class_mbps: tuple[float, ...] = ()  # empty until the split has overloaded an instance

    routes: Optional[LiveRoutes] = None  # as planned; None: not yet, and empty: there is no way
    admitted: float = 1  # the part of its planned rate that there was room for
    remark: Optional[str] = None  # why there is no way, or which limit the flow is over
    steered: Rendering = field(default_factory=Rendering)
    state: Literal["steered", "pending", "dropped"] = "pending"
    confirmed: bool = False  # the switches hold that rendered path
    obstacle: Optional[str] = None  # why its rendered path is not as planned
    retry_at: float = 0
    refusals: int = 0

    nat: Optional[str] = None  # behind a NAT: that instance
    clients: set[Flow] = field(default_factory=set)  # and the flows that lead to it
    # And the most delay that one of those has used up. Two-way: how much longer the opposite requests take.
    spent_ms: float = 0
    onward: Optional[Flow] = None  # before a NAT: the flow behind it
    inherited: LiveRoutes = ()  # the routes that an earlier controller had behind the NAT

    @property
    def mbps(self) -> tuple[float, float]:
        if self.nat is not None:
            return sum(c.rates[0].mbps for c in self.clients), sum(c.rates[1].mbps for c in self.clients)
        return self.rates[0].mbps, self.rates[1].mbps

    @property
    def is_multicast(self) -> bool:
        return is_multicast(self.key.dst.mac)

    @property
    def is_planned(self) -> bool:
        """Flows without a chain or a delay bound just take the shortest path."""
        if self.key.routed is not None or self.is_multicast:
            return False
        return self.policy is not None and bool(self.policy.chain or self.policy.max_delay_ms is not None)


class Flows:
    def __init__(self) -> None:
        self.by_id: dict[str, Flow] = {}
        self.by_key: dict[FlowKey, Flow] = {}
        self.by_host: dict[HostKey, set[Flow]] = defaultdict(set)
        self.opened_by: dict[Endpoint, set[Flow]] = defaultdict(set)
        self.routed: dict[Flow, None] = {}
        self.multicast: dict[Flow, None] = {}
        self._opener: dict[Flow, Endpoint] = {}
        # For the loop to pick up. Dictionaries keep the order of arrival.
        self.added: dict[Flow, None] = {}
        self.removed: dict[Flow, None] = {}
        self.changed: dict[Flow, None] = {}

    def __contains__(self, flow: Flow) -> bool:
        return self.by_id.get(flow.id) is flow

    def add(
        self, key: FlowKey, policy: Policy | None, src: Endpoint, dst: Endpoint, now: float, opener: Endpoint
    ) -> Flow:
        name = f"{'plain' if policy is None else policy.name[:40]}-{digest(key):010x}"
        while name in self.by_id:
            name += "'"
        flow = self.by_id[name] = self.by_key[key] = Flow(name, key, policy, src, dst, now)
        # A reply in fragments first shows what it is behind the NAT, where nothing asks for their rules.
        flow.fragments = key.addresses is not None
        for host in (key.src, key.dst):
            self.by_host[host].add(flow)
        self._opener[flow] = opener
        self.opened_by[opener].add(flow)
        self.added[flow] = None
        if key.routed is not None or flow.is_multicast:
            (self.multicast if flow.is_multicast else self.routed)[flow] = None
        return flow

    def remove(self, flow: Flow) -> None:
        if flow not in self:
            return
        del self.by_id[flow.id], self.by_key[flow.key]
        for host in {flow.key.src, flow.key.dst}:
            self.by_host[host].discard(flow)
            if not self.by_host[host]:
                del self.by_host[host]
        opener = self._opener.pop(flow)
        self.opened_by[opener].discard(flow)
        if not self.opened_by[opener]:
            del self.opened_by[opener]
        for index in (self.added, self.changed, self.routed, self.multicast):
            index.pop(flow, None)
        self.removed[flow] = None
        self.link(flow, None)
        for client in list(flow.clients):
            self.link(client, None)
            self.changed[client] = None

    def link(self, flow: Flow, onward: Flow | None) -> None:
        """Sets the flow behind the NAT. One that is left without clients goes."""
        former, flow.onward = flow.onward, onward
        if onward is not None:
            onward.clients.add(flow)
        if former is not None and former is not onward:
            former.clients.discard(flow)
            if not former.clients:
                self.remove(former)

    def set_routes(self, flow: Flow, routes: LiveRoutes) -> None:
        if routes != flow.routes:
            flow.routes = routes
            self.changed[flow] = None
