"""The table of flows, and every change to a flow that later stages must hear of."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from typing import TypeVar

from ryu_vnf_app.controller.policy_book import PolicyBook
from ryu_vnf_app.controller.routed.address_pairs import Addresses, AddressPairs
from ryu_vnf_app.controller.traffic.client_prefixes import ClientPrefixes
from ryu_vnf_app.controller.traffic.flow import Flow, FlowKey, FlowKind, FlowLoad, Fragments
from ryu_vnf_app.model.config import Policy
from ryu_vnf_app.model.wiring import Endpoint, is_multicast
from ryu_vnf_app.network.frames import Address
from ryu_vnf_app.network.hosts import HostKey
from ryu_vnf_app.steering.entries import digest

K = TypeVar("K")
_MOST_CONTESTED = 64


def _kind_of(key: FlowKey, translated: bool, nat: str | None) -> FlowKind:
    if is_multicast(key.dst.mac):
        return "multicast"
    if key.policy is None:
        return "plain"
    if key.exempted is not None:
        return "exempted"
    return "from-nat" if nat is not None else "to-nat" if translated else "steered"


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
        """Their policy may have changed while no controller ran.

        Twins that stay do so until one ends. A connection may meanwhile cross other instances each way.
        """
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
