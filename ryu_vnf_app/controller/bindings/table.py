"""The bindings, with their indexes.

A flow's rules expire after seconds, while a connection lasts for hours and its state sits in one instance.
A *binding* stands for that state: all that one stateful function knows of one client. Every flow of the
client finds it again. A *bundle* is the bindings that must share an instance, and so move as one. Most have
one binding; a NAT's has all the clients of an address.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Optional, TypeVar, Union

from ryu_vnf_app.controller.routes import LiveRoute, Role, roles_in
from ryu_vnf_app.controller.traffic.flow import Flow, FlowKey
from ryu_vnf_app.model.config import Policy
from ryu_vnf_app.model.config.values import Address, Prefix
from ryu_vnf_app.model.wiring import mac_text
from ryu_vnf_app.network.hosts import HostKey
from ryu_vnf_app.steering.classes import CLASSES

K = TypeVar("K", bound=Hashable)
T = TypeVar("T", bound=Hashable)
# A host stands for whatever addresses it sends from, where its flows do not tell them apart.
Client = Union[Prefix, HostKey]
Peer = Union[Address, HostKey]
MOST_PEERS = 1024


class Holder(NamedTuple):
    """An instance that holds state, or is to. It may not have started yet."""

    instance: str
    dpid: int


# The instances that a flow must cross: for each share of it, by role.
Pins = tuple[tuple[float, Mapping[Role, Holder]], ...]


def holders_on(route: LiveRoute) -> dict[Role, Holder]:
    roles = roles_in(stop.function for stop in route.stops)
    return {role: Holder(stop.instance, route.walk[stop.hop]) for role, stop in zip(roles, route.stops)}


def overlap(client: Client, other: Client) -> bool:
    """Of two clients at one host."""
    return isinstance(client, HostKey) or isinstance(other, HostKey) or client.overlaps(other)


class Move(NamedTuple):
    """It lasts until the target has a first copy. The flows stay on the source meanwhile."""

    source: Holder
    target: Holder
    since: float


@dataclass
class Leftover:
    """A bundle's state on an instance that no longer holds it."""

    since: float
    needed: bool = True  # or else it is just a copy, made for a move that was given up
    copied: bool = False
    left_at: Optional[float] = None  # since when no flow's path has crossed that instance
    copied_at: Optional[float] = None  # since then


@dataclass(eq=False)
class Bundle:
    role: Role
    holders: tuple[Holder, ...] = ()  # one; for a split flow, one for each class of connections
    has_state: bool = False  # not until a flow has been steered through it
    bindings: dict[Binding, None] = field(default_factory=dict)
    move: Optional[Move] = None
    leftovers: dict[str, Leftover] = field(default_factory=dict)  # by instance
    # The standbys that have some of its state, each with when its last whole copy began.
    copies: dict[str, Optional[float]] = field(default_factory=dict)
    # The switches may then have sent its flows to those, which would have connections that the holder lacks.
    failed_over_at: Optional[float] = None
    awaits_copy: bool = False  # its holder was changed without a move, so its flows wait for the state
    retry_at: float = 0  # after a move that failed
    settled_at: float = 0  # when state last came to its holder from elsewhere

    @property
    def flows(self) -> list[Flow]:
        return [flow for binding in self.bindings for flow in binding.flows]

    @property
    def connections(self) -> int:
        return sum(binding.connections or 0 for binding in self.bindings if not binding.is_alias)

    @property
    def is_split(self) -> bool:
        """Whether it is a split flow's, or may be again."""
        return len(self.holders) > 1 or any(each.policy is not None for each in self.bindings)

    def is_held_by(self, instance: str) -> bool:
        return any(holder.instance == instance for holder in self.holders)


@dataclass(eq=False)
class Binding:
    client: Client
    bundle: Bundle
    idle_since: float  # when a flow last left it
    host: Optional[HostKey] = None  # by which the client was last seen
    shown_as: Optional[Address] = None  # a host's own address
    stands_in: Optional[Binding] = None  # for the wide one whose flow came from this address
    # A client that one instance cannot serve has further bindings. Each is only for its own peers.
    extra: bool = False
    policy: Optional[str] = None  # of a split flow, which has a binding to itself
    peers: set[Peer] = field(default_factory=set)  # the servers that it has talked to
    # Where either end may be a flow's client: each subject and other end that it was taken for.
    talks: set[tuple[str, Client]] = field(default_factory=set)
    knows_all_peers: bool = True
    callers: set[Client] = field(default_factory=set)  # peers that open connections to it through its flows
    flows: dict[Flow, None] = field(default_factory=dict)
    two_way_flows: set[Flow] = field(default_factory=set)  # those for which the callers' state was fetched
    connections: Optional[int] = None  # as last reported
    by_holder: dict[str, tuple[int, float]] = field(default_factory=dict)  # where it is split: that, and when

    @property
    def is_wide(self) -> bool:
        return isinstance(self.client, HostKey) or self.client.num_addresses > 1

    @property
    def is_alias(self) -> bool:
        """Whether it only lets a host's binding be found by one of its addresses."""
        return self.stands_in is not None and not self.flows and self.stands_in in self.bundle.bindings

    @property
    def may_have_connections(self) -> bool:
        """A client with a flow may have some that the last report did not have yet."""
        return self.bundle.has_state and not self.is_alias and (bool(self.flows) or self.connections != 0)

    def __str__(self) -> str:
        if isinstance(self.client, HostKey):
            return str(self.shown_as or mac_text(self.client.mac))
        return str(self.client if self.is_wide else self.client.network_address)


class Index(dict[K, dict[T, None]]):
    """Members by key, in their order of arrival. It keeps no empty entry."""

    def add(self, key: K, member: T) -> None:
        self.setdefault(key, {})[member] = None

    def discard(self, key: K, member: T) -> None:
        members = self.get(key, {})
        members.pop(member, None)
        if not members:
            self.pop(key, None)

    def of(self, key: K) -> list[T]:
        return list(self.get(key, ()))


class Bindings:
    """Only the `bindings` package changes it. In a `rehearsal`, as of what-if, state moves at once."""

    def __init__(self, rehearsal: bool = False) -> None:
        self.rehearsal = rehearsal
        self.all: dict[Binding, None] = {}
        self.by_client = Index[tuple[Role, Client], Binding]()
        self.by_host = Index[tuple[Role, HostKey], Binding]()
        self.wide_by_host = Index[tuple[Role, HostKey], Binding]()
        self.by_caller = Index[tuple[Role, Client], Binding]()
        self.of_flow: dict[Flow, dict[Role, Binding]] = {}
        self.dormant: dict[Binding, None] = {}  # without a flow, the longest first
        self.held_by = Index[str, Bundle]()
        self.in_transit: dict[Bundle, None] = {}  # with a move or leftovers
        self.displaced: dict[Flow, None] = {}  # their holder has changed, and planning has yet to follow
        self.version = 0  # goes up with all that is worth storing

    def add(self, client: Client, bundle: Bundle, now: float, host: HostKey | None = None) -> Binding:
        binding = Binding(client, bundle, now)
        self.all[binding] = self.dormant[binding] = bundle.bindings[binding] = None
        self.by_client.add((bundle.role, client), binding)
        self.set_host(binding, host)
        self.version += 1
        return binding

    def remove(self, binding: Binding) -> None:
        """One without flows."""
        bundle = binding.bundle
        del self.all[binding], self.dormant[binding], bundle.bindings[binding]
        self.by_client.discard((bundle.role, binding.client), binding)
        for caller in binding.callers:
            self.by_caller.discard((bundle.role, caller), binding)
        self.set_host(binding, None)
        if not bundle.bindings:
            self._dissolve(bundle)
        self.version += 1

    def _dissolve(self, bundle: Bundle) -> None:
        self.set_holders(bundle, ())
        bundle.move, bundle.leftovers = None, {}
        self.in_transit.pop(bundle, None)

    def set_host(self, binding: Binding, host: HostKey | None) -> None:
        if host != binding.host:
            for index in (self.by_host, self.wide_by_host)[: 1 + binding.is_wide]:
                if binding.host is not None:
                    index.discard((binding.bundle.role, binding.host), binding)
                if host is not None:
                    index.add((binding.bundle.role, host), binding)
            binding.host = host
            self.version += 1

    def add_peers(self, binding: Binding, peers: Iterable[Peer]) -> None:
        for peer in peers:
            if len(binding.peers) >= MOST_PEERS and not isinstance(peer, HostKey):
                binding.knows_all_peers = False
            elif peer not in binding.peers:
                binding.peers.add(peer)
                self.version += 1

    def add_caller(self, binding: Binding, caller: Client) -> None:
        binding.callers.add(caller)
        self.by_caller.add((binding.bundle.role, caller), binding)

    def attach(self, flow: Flow, binding: Binding) -> None:
        self.of_flow.setdefault(flow, {})[binding.bundle.role] = binding
        binding.flows[flow] = None
        self.dormant.pop(binding, None)

    def detach(self, flow: Flow, role: Role, now: float) -> Binding:
        binding = self.of_flow[flow].pop(role)
        if not self.of_flow[flow]:
            del self.of_flow[flow]
            self.displaced.pop(flow, None)
        del binding.flows[flow]
        binding.two_way_flows.discard(flow)
        binding.idle_since = now
        if not binding.flows:
            self.dormant[binding] = None
        return binding

    def keep_longer(self, binding: Binding, now: float) -> None:
        """As if a flow had just left it."""
        if binding in self.dormant:
            binding.idle_since, self.dormant[binding] = now, self.dormant.pop(binding)

    def set_holders(self, bundle: Bundle, holders: tuple[Holder, ...]) -> None:
        for holder in bundle.holders:
            self.held_by.discard(holder.instance, bundle)
        bundle.holders = holders[:1] if len(set(holders)) == 1 else holders
        for holder in holders:
            self.held_by.add(holder.instance, bundle)
        self.version += 1

    def regroup(self, binding: Binding, bundle: Bundle) -> None:
        former, binding.bundle = binding.bundle, bundle
        del former.bindings[binding]
        bundle.bindings[binding] = None
        if not former.bindings:
            self._dissolve(former)
        self.version += 1

    def note_transit(self, bundle: Bundle) -> None:
        """Call it after changing a bundle's move or leftovers."""
        bundle.awaits_copy &= bool(bundle.leftovers)
        if bundle.bindings and (bundle.move or bundle.leftovers):
            self.in_transit[bundle] = None
        else:
            self.in_transit.pop(bundle, None)

    def on(self, instance: str) -> list[Binding]:
        return [binding for bundle in self.held_by.get(instance, ()) for binding in bundle.bindings]

    def count_on(self, instance: str) -> int:
        """The clients whose state it holds, or has yet to hand over."""
        leaving = (b for b in self.in_transit if instance in b.leftovers and b.leftovers[instance].needed)
        return sum(
            not b.is_alias for each in {*self.held_by.get(instance, ()), *leaving} for b in each.bindings
        )

    def within(self, role: Role, host: HostKey, clients: Prefix | None) -> list[Binding]:
        """Those whose connections a flow of these clients at one host would take."""
        found = self.by_host.get((role, host), ())
        return [each for each in found if not each.extra and overlap(clients or host, each.client)]

    def talkers(self, policy: Policy, key: FlowKey) -> list[Binding]:
        """Those at a flow's first host that may have connections of its subject with the other."""
        found = (self.by_host.get((role, key.src), ()) for role in roles_in(policy.chain))
        return [each for at_host in found for each in at_host if (key.subject, key.dst) in each.talks]

    def are_apart(self, functions: Iterable[str], host: HostKey, clients: Prefix | None) -> bool:
        """Whether these clients have their state in different instances of one of the functions."""
        holders = (
            {b.bundle.holders for b in self.within(role, host, clients)} for role in roles_in(functions)
        )
        return any(len(each - {()}) > 1 for each in holders)

    def needs(self, instance: str) -> bool:
        """Whether stopping it would lose state."""
        return instance in self.held_by or any(
            (bundle.move is not None and bundle.move.target.instance == instance)
            or (instance in bundle.leftovers and bundle.leftovers[instance].needed)
            for bundle in self.in_transit
        )

    def holders_of(self, flow: Flow, role: Role) -> tuple[Holder, ...]:
        binding = self.of_flow.get(flow, {}).get(role)
        return () if binding is None else binding.bundle.holders

    def holders_by_class(self, flow: Flow) -> list[dict[Role, Holder]]:
        """For each class of a flow's connections. Empty if nothing holds state of it."""
        held = {
            r: each.bundle.holders for r, each in self.of_flow.get(flow, {}).items() if each.bundle.holders
        }
        return [{r: each[n % len(each)] for r, each in held.items()} for n in range(CLASSES if held else 0)]

    def pins(self, flow: Flow) -> Pins:
        if flow not in self.of_flow:
            return ()
        ways = Counter(tuple(each.items()) for each in self.holders_by_class(flow))
        return tuple((count / CLASSES, dict(way)) for way, count in ways.items())

    def rehearse(self, flows: Mapping[Flow, Flow]) -> Bindings:
        """A copy for these flows' copies. Of the bindings without a flow, it has only the instances."""
        copy, bundles = Bindings(rehearsal=True), dict[Bundle, Bundle]()
        for binding in list(self.all):
            bundle = bundles.get(binding.bundle)
            if bundle is None:
                bundle = Bundle(binding.bundle.role, has_state=binding.bundle.has_state)
                copy.set_holders(bundle, binding.bundle.holders)
                bundles[binding.bundle] = bundle
            elif not binding.flows:
                continue
            bare = replace(binding, peers=set(), talks=set(), callers=set())
            twin = replace(bare, bundle=bundle, host=None, flows={}, two_way_flows=set())
            copy.all[twin] = copy.dormant[twin] = bundle.bindings[twin] = None
            for flow in filter(None, map(flows.get, binding.flows)):
                copy.attach(flow, twin)
        return copy
