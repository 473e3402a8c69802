"""The label rules and failover groups that carry segments across the links.

A link is protected as a whole. When its port goes down, the switch wraps each packet in the label of
a detour that ends at the link's far switch, where the packet goes on with its own label. Detours are
not protected themselves and the inner label only moves forward, so no set of failures makes a loop.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, Optional, Union

import networkx as nx

from ryu_vnf_app.model.wiring import ETH_MPLS, Abilities, Endpoint
from ryu_vnf_app.steering.desired import Desired, Place
from ryu_vnf_app.steering.entries import (
    FAILOVER_IDS,
    IN_PORT,
    Actions,
    Bucket,
    Entry,
    Group,
    Kind,
    Priority,
    Rule,
    cookie,
)
from ryu_vnf_app.steering.labels import Branching, Encapsulation, Hop, Label, LabelBook, OutOfLabels
from ryu_vnf_app.steering.oxm import rule_key
from ryu_vnf_app.steering.rendered_paths import Segment, Step

_PLAIN = Abilities()
_SPARE_ENTRANCES = 500
_PORT_BITS = 12  # a failover group's id holds two port numbers


class Arrival(NamedTuple):
    """A label rule."""

    label: Label
    in_port: int


class Crossing(NamedTuple):
    """A label sent over a link: it needs a rule at the link's far end, and at the end of its detour."""

    link: Endpoint
    label: Label
    in_port: int
    protected: bool


class Failover(NamedTuple):
    """A group. It depends on the way in, because a packet that turns back must leave by IN_PORT."""

    link: Endpoint
    in_port: int
    name: str = "failover"


Part = Union[Arrival, Crossing, Failover]


class _Built:
    __slots__ = ("confirmed_in", "dpid", "entry", "needs", "users")

    def __init__(self, dpid: int, entry: Entry | None, needs: tuple[Part, ...]) -> None:
        self.dpid, self.entry, self.needs, self.users = dpid, entry, needs, 1
        self.confirmed_in = -1  # the era in which it was found installed, with all that it needs


def _output(port: int, in_port: int | None) -> Actions:
    return (("output", IN_PORT if port == in_port else port),)


class Fabric:
    """Builds each part when a first path holds it, and takes it away when the last lets go."""

    def __init__(self, desired: Desired, labels: LabelBook, abilities: Mapping[int, Abilities]) -> None:
        self._desired, self._labels, self._abilities = desired, labels, abilities
        self._built: dict[Part, _Built] = {}
        self._on_link: dict[Endpoint, set[Part]] = defaultdict(set)
        self._peers: Mapping[Endpoint, Endpoint] = {}
        self._graph: nx.MultiDiGraph[int] = nx.MultiDiGraph()
        self._detours: dict[Endpoint, Optional[Segment]] = {}
        self._era = 0
        self._entrances: dict[object, tuple[Label | None, tuple[Actions, list[Part]]]] = {}

    def enter(
        self, segment: Segment, encap: Encapsulation, in_port: int | None, may_fail_over: bool
    ) -> tuple[Actions, list[Part]]:
        """The actions that send an unlabelled packet along a segment, and the parts that those rely on."""
        first = segment[0]
        # Most ports have no bearing on the actions, so the rules at all of a switch's hosts share them.
        if not (in_port == first.out_port or in_port in first.taps or (first.dpid, in_port) in self._peers):
            in_port = None
        question = segment, encap, in_port, may_fail_over
        known = self._entrances.get(question)
        # A label that is in use keeps its value, and so do those that follow it.
        if known is None or (known[0] is not None and not known[0].users):
            if len(self._entrances) > len(self._built) + _SPARE_ENTRANCES:  # most are no longer in use
                self._entrances.clear()
            hop = self._labels.first_hop(segment, encap)
            known = self._entrances[question] = hop.onward, self._leave(hop, in_port, False, may_fail_over)
        return known[1]

    def _leave(
        self, hop: Hop, in_port: int | None, labelled: bool, may_fail_over: bool = True
    ) -> tuple[Actions, list[Part]]:
        """The actions that send a packet on from the switch of `hop`, and the parts that those rely on."""
        step, encap, onward = hop.step, hop.encap, hop.onward
        actions: Actions = ()
        if labelled and (step.taps or onward is None):
            actions, labelled = encap.take_off(), False
        for tap in step.taps:
            actions += _output(tap, in_port)
        if onward is None:
            return actions + _output(step.out_port, in_port), []
        actions += encap.swap(onward.value) if labelled else encap.put_on(onward.value)
        link = Endpoint(step.dpid, step.out_port)
        came_by = in_port if in_port is not None and (step.dpid, in_port) in self._peers else 0
        protected = (
            hop.protected
            and may_fail_over
            and step.out_port != in_port
            and max(came_by, step.out_port) >> _PORT_BITS == 0
            and self._abilities.get(step.dpid, _PLAIN).failover
        )
        crossing = Crossing(link, onward, step.next_in_port, protected)
        if not protected:
            return actions + _output(step.out_port, in_port), [crossing]
        failover = Failover(link, came_by)
        return (*actions, ("group", _group_id(failover))), [crossing, failover]

    def branch(self, hop: Branching, labelled: bool) -> tuple[Actions, list[Part]]:
        """Likewise for a multicast tree. It has no detours: they could bring a copy back to a switch."""
        encap = hop.encap
        to_hosts: Actions = tuple(("output", port) for port in hop.ports)
        to_links: Actions = ()
        parts: list[Part] = []
        for port, arrival, label in hop.onward:
            to_links += encap.swap(label.value) if labelled or to_links else encap.put_on(label.value)
            to_links += (("output", port),)
            parts.append(Crossing(Endpoint(hop.dpid, port), label, arrival.port, False))
        if labelled:
            return to_links + (encap.take_off() + to_hosts if to_hosts else ()), parts
        return to_hosts + to_links, parts

    def hold(self, parts: Iterable[Part]) -> None:
        pending = list(parts)
        while pending:
            part = pending.pop()
            built = self._built.get(part)
            if built is not None:
                built.users += 1
                continue
            built = self._built[part] = self._build(part)
            if built.entry is not None:
                self._desired.hold(built.dpid, built.entry, part)
            if isinstance(part, Arrival):
                self._labels.use(part.label, 1)
            else:
                self._on_link[part.link].add(part)
            pending += built.needs

    def release(self, parts: Iterable[Part]) -> None:
        pending = list(parts)
        while pending:
            part = pending.pop()
            built = self._built[part]
            built.users -= 1
            if built.users:
                continue
            del self._built[part]
            if built.entry is not None:
                self._desired.release(built.dpid, built.entry, part)
            if isinstance(part, Arrival):
                self._labels.use(part.label, -1)
            else:
                self._on_link[part.link].discard(part)
            pending += built.needs

    def needs_of(self, part: Part) -> tuple[Part, ...]:
        return self._built[part].needs

    def unconfirmed(self, parts: Iterable[Part], is_installed: Callable[[int, Entry], bool]) -> list[Place]:
        """The entries of these parts, and of all that they lead to, that the switches do not hold yet."""
        pending, seen, missing = list(parts), set(), []
        while pending:
            built = self._built[pending.pop()]
            if built.confirmed_in != self._era and built not in seen:
                seen.add(built)
                pending += built.needs
                if built.entry is not None and not is_installed(built.dpid, built.entry):
                    missing.append((built.dpid, built.entry.key))
        for built in () if missing else seen:
            built.confirmed_in = self._era
        return missing

    def forget_confirmations(self) -> None:
        """For when an entry that was found installed may no longer be."""
        self._era += 1

    def _rebuild(self, parts: Iterable[Part]) -> None:
        self.forget_confirmations()
        for part in list(parts):
            old = self._built.get(part)
            if old is not None:
                new = self._built[part] = self._build(part)
                new.users = old.users
                if new.entry is not None and old.entry is not None:
                    self._desired.hold(new.dpid, new.entry, part)
                    self._desired.release(old.dpid, old.entry, part)
                self.hold(new.needs)
                self.release(old.needs)

    def _build(self, part: Part) -> _Built:
        if isinstance(part, Arrival):
            label, hop = part.label, part.label.hop
            if isinstance(hop, Branching):
                actions, needs = self.branch(hop, labelled=True)
            else:
                actions, needs = self._leave(hop, part.in_port, labelled=True)
            match = hop.encap.match(label.value, part.in_port)
            rule = Rule(rule_key(Priority.LABEL, match), actions, cookie(Kind.LABEL, label.digest))
            return _Built(hop.dpid, rule, tuple(needs))
        link = part.link
        if isinstance(part, Crossing):
            detour = self._detour(link) if part.protected else None
            ports = [part.in_port, *([detour[-1].next_in_port] if detour else [])]
            return _Built(link.dpid, None, tuple(Arrival(part.label, port) for port in ports))
        buckets = [Bucket(_output(link.port, None), watch_port=link.port)]
        needs = []
        first = self._first_hop_around(link)
        if first is not None:
            actions, needs = self._leave(first, part.in_port, labelled=False)
            buckets.append(Bucket(actions, watch_port=first.step.out_port))
        return _Built(link.dpid, Group(_group_id(part), "ff", tuple(buckets)), tuple(needs))

    def _first_hop_around(self, link: Endpoint) -> Hop | None:
        detour = self._detour(link)
        try:
            return self._labels.first_hop(detour, self._labels.encap(0, ETH_MPLS), False) if detour else None
        except OutOfLabels:
            return None

    def _detour(self, link: Endpoint) -> Segment | None:
        if link not in self._detours:
            self._detours[link] = self._find_detour(link)
        return self._detours[link]

    def _find_detour(self, link: Endpoint) -> Segment | None:
        peer, graph = self._peers.get(link), self._graph
        if peer is None or not graph.has_edge(link.dpid, peer.dpid, link.port):
            return None
        view = nx.restricted_view(graph, [], [(link.dpid, peer.dpid, link.port)])
        try:
            nodes = nx.bidirectional_shortest_path(view, link.dpid, peer.dpid)
        except nx.NetworkXNoPath:
            return None
        outs = [Endpoint(a, min(map(int, view[a][b]))) for a, b in zip(nodes, nodes[1:])]
        return tuple(Step(*out, next_in_port=self._peers[out].port) for out in outs)

    def is_protected(self, link: Endpoint) -> bool:
        return self._abilities.get(link.dpid, _PLAIN).failover and self._detour(link) is not None

    def set_links(self, peers: Mapping[Endpoint, Endpoint]) -> None:
        """Takes the working links, each in both directions. A detour stays for as long as it works."""
        roomy = {dpid for dpid, ability in self._abilities.items() if not ability.has_small_table}
        before, self._peers, self._graph = self._peers, peers, nx.MultiDiGraph()
        self._labels.peers = peers
        for out, peer in sorted(peers.items()):
            if out.dpid in roomy and peer.dpid in roomy:
                self._graph.add_edge(out.dpid, peer.dpid, out.port)
        grown = any(before.get(out) != peer for out, peer in peers.items())
        for link, detour in list(self._detours.items()):
            if self._serves(link, detour) if detour else not grown:
                continue
            if link in peers or not detour:
                del self._detours[link]
            else:
                self._detours[link] = None
            self._rebuild(self._on_link[link])

    def _serves(self, link: Endpoint, detour: Segment) -> bool:
        ends = [self._peers.get(Endpoint(step.dpid, step.out_port)) for step in detour]
        arrivals = [step.next_in_port for step in detour]
        if any(end is None or end.port != port for end, port in zip(ends, arrivals)):
            return False
        switches = [end.dpid for end in ends if end is not None]
        far = self._peers.get(link)
        return switches[:-1] == [step.dpid for step in detour[1:]] and (
            far is None or far.dpid == switches[-1]
        )

    def rebuild_all(self) -> None:
        """For when the switches' abilities or the kind of label have changed."""
        self._detours.clear()
        self._entrances.clear()
        self.set_links(self._peers)
        self._rebuild(self._built)


def _group_id(part: Failover) -> int:
    return FAILOVER_IDS | part.in_port << _PORT_BITS | part.link.port
