"""What each part of the fabric does, over the links and instances that work at this moment.

A label or a next hop may change its way, but never its goal: its remaining taps, its encapsulation, and the
port that it ends at or that port's standby. So a new way can lose a packet, but cannot skip a function.
There are three kinds of new way:

- A detour goes round one link. The link's failover group wraps the packet in a second label.
- A bypass goes round a switch, to the next switch of the same segment that can be reached.
- The way to a standby begins at the instance's switch, or before it if that switch is lost.

No order of writes or failures can make a loop. The outer label's way never changes, each of the first two
moves the inner label forward, and the way to a standby does not lead on to another.
"""

from __future__ import annotations

from collections.abc import Container, Mapping
from contextlib import suppress

from ryu_vnf_app.model.wiring import ETH_MPLS, Abilities, Endpoint
from ryu_vnf_app.steering.detours import Detours
from ryu_vnf_app.steering.entries import (
    IN_PORT,
    Actions,
    Bucket,
    Entry,
    Group,
    Key,
    Kind,
    Priority,
    Rule,
    cookie,
)
from ryu_vnf_app.steering.grace import Grace
from ryu_vnf_app.steering.labels import Branching, Hop, Label, LabelBook, OutOfLabels
from ryu_vnf_app.steering.oxm import rule_key
from ryu_vnf_app.steering.parts import Arrival, Crossing, Failover, NextHop, NextHopBook, Part
from ryu_vnf_app.steering.rendered_paths import Segment, Step

Leaving = tuple[Actions, list[Part]]  # the actions that send a packet on, and the parts that they rely on
_PLAIN = Abilities()


def _output(port: int, in_port: int | None) -> Actions:
    return (("output", IN_PORT if port == in_port else port),)


def _copies(hop: Hop, in_port: int | None, labelled: bool) -> tuple[Actions, bool]:
    """For a step's taps, which get the packet without its label. Also whether it has one afterwards."""
    actions: Actions = ()
    if labelled and (hop.step.taps or hop.onward is None):
        actions, labelled = hop.encap.take_off(), False
    for tap in hop.step.taps:
        actions += _output(tap, in_port)
    return actions, labelled


def _labelling(hop: Hop, label: Label, labelled: bool) -> Actions:
    return hop.encap.swap(label.value) if labelled else hop.encap.put_on(label.value)


def _without_taps(hop: Hop) -> Hop:
    return hop._replace(step=hop.step._replace(taps=())) if hop.step.taps else hop


def link_of(hop: Hop) -> Endpoint:
    return Endpoint(hop.step.dpid, hop.step.out_port)


class Forwarding:
    """`installed` has the tables of the switches."""

    def __init__(
        self,
        labels: LabelBook,
        grace: Grace,
        abilities: Mapping[int, Abilities],
        installed: Mapping[int, Mapping[Key, Entry]],
    ) -> None:
        self._labels, self._abilities, self._installed = labels, abilities, installed
        self.detours, self.next_hops = Detours(), NextHopBook(grace, self._is_taken)
        self.failed: Container[Endpoint] = ()  # the ports of instances that do not work

    def _can_fail_over(self, dpid: int) -> bool:
        return self._abilities.get(dpid, _PLAIN).failover

    def is_protected(self, link: Endpoint) -> bool:
        return self._can_fail_over(link.dpid) and self.detours.round(link) is not None

    def is_cut(self, hop: Hop) -> bool:
        """Whether a hop's own link, or its instance, has failed."""
        if hop.onward is None:
            return link_of(hop) in self.failed
        return not self.detours.works(hop.step, hop.onward.hop.dpid)

    def _needs_a_bypass(self, hop: Hop) -> bool:
        if hop.onward is None or not (self.is_cut(hop) and hop.protected and self._can_fail_over(hop.dpid)):
            return False
        return self._leads_elsewhere(hop) or self.detours.round(link_of(hop)) is None

    def _leads_elsewhere(self, hop: Hop) -> bool:
        """Whether its cable has been plugged into another port, where its label may mean anything."""
        far = hop.onward and (hop.onward.hop.dpid, hop.step.next_in_port)
        return far is not None and self.detours.last_peers.get(link_of(hop), far) != far

    # The actions of rules.

    def enter(self, hop: Hop, in_port: int | None, shared: bool, may_fail_over: bool) -> Leaving:
        """For an unlabelled packet. `shared`: by way of a next hop, if its switch has groups to spare."""
        abilities = self._abilities.get(hop.dpid, _PLAIN)
        if hop.onward is None or not (shared and may_fail_over and abilities.has_next_hops):
            return self.leave(hop, in_port, False, may_fail_over)
        next_hop = self.next_hops.get(_without_taps(hop), in_port)
        # A bucket can push only one label, and the detour needs that.
        actions = _copies(hop, in_port, False)[0] + hop.encap.put_on(hop.onward.value)
        return (*actions, ("group", next_hop.id)), [next_hop]

    def leave(self, hop: Hop, in_port: int | None, labelled: bool, may_fail_over: bool = True) -> Leaving:
        """From the switch of `hop`, by its own way."""
        step, (actions, labelled) = hop.step, _copies(hop, in_port, labelled)
        may_fail_over = may_fail_over and hop.protected and self._can_fail_over(step.dpid)
        if hop.onward is None and step.standby is not None and may_fail_over:
            next_hop = self.next_hops.get(_without_taps(hop), in_port)
            return (*actions, ("group", next_hop.id)), [next_hop]
        if hop.onward is None:
            return actions + _output(step.out_port, in_port), []
        actions += _labelling(hop, hop.onward, labelled)
        came_by = in_port if in_port is not None and (step.dpid, in_port) in self.detours.last_peers else 0
        failover = Failover(link_of(hop), came_by)
        protected = may_fail_over and step.out_port != in_port and failover.has_an_id
        crossing = Crossing(failover.link, hop.onward, step.next_in_port, protected)
        if not protected:
            return actions + _output(step.out_port, in_port), [crossing]
        return (*actions, ("group", failover.id)), [crossing, failover]

    def branch(self, hop: Branching, labelled: bool) -> Leaving:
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

    # The entries of parts.

    def build(self, part: Part) -> tuple[int, Entry | None, list[Part]]:
        """Its switch, its entry, and the parts that it relies on."""
        if isinstance(part, Arrival):
            label, hop = part.label, part.label.hop
            actions, needs = (
                self._pass_on(hop, part.in_port) if isinstance(hop, Hop) else self.branch(hop, True)
            )
            key = rule_key(Priority.LABEL, hop.encap.match(label.value, part.in_port))
            return hop.dpid, Rule(key, actions, cookie(Kind.LABEL, label.digest)), needs
        if isinstance(part, Crossing):
            detour = self.detours.round(part.link) if part.protected else None
            ports = [part.in_port]
            if detour and self.detours.last_peers[part.link].dpid == part.label.hop.dpid:
                ports.append(detour[-1].next_in_port)
            return part.link.dpid, None, [Arrival(part.label, port) for port in ports]
        if isinstance(part, Failover):
            buckets, needs = self._link_buckets(part.link, part.in_port, ())
            return part.link.dpid, Group(part.id, "ff", buckets), needs
        hop = part.hop
        buckets, needs = (self._last_buckets if hop.onward is None else self._first_buckets)(
            hop, part.in_port
        )
        return hop.dpid, Group(part.id, "ff", buckets), needs

    def _is_taken(self, next_hop: NextHop) -> bool:
        found = self._installed.get(next_hop.hop.dpid, {}).get((-1, next_hop.id))
        if not isinstance(found, Group):
            return False
        own = self.build(next_hop)[1]
        assert isinstance(own, Group)
        # A first bucket that sets a label says what the goal is, whatever the detour.
        compared = 2 if next_hop.hop.onward is None else 1
        return found.buckets[:compared] != own.buckets[:compared]

    def _pass_on(self, hop: Hop, in_port: int) -> Leaving:
        """For a label rule. It takes a bypass under a second label, since all labels can share those."""
        with suppress(OutOfLabels):
            is_stuck = self._needs_a_bypass(hop)
            if is_stuck and (bypass := self._bypass(hop)) is not None:
                way, label = bypass
                actions, labelled = _copies(hop, in_port, True)
                wrapping, needs = self._wrap(way, in_port)
                arrival = Arrival(label, way[-1].next_in_port)
                return actions + _labelling(hop, label, labelled) + wrapping, [*needs, arrival]
            if is_stuck and (other := self._to_standby(hop)) is not None:
                actions, labelled = _copies(hop, in_port, True)
                leaving, needs = self.leave(other[1], in_port, labelled)
                return actions + other[0] + leaving, needs
        return ((), []) if self._leads_elsewhere(hop) else self.leave(hop, in_port, True)

    def _wrap(self, way: Segment, in_port: int | None) -> Leaving:
        return self.leave(self._labels.first_hop(way, self._labels.encap(0, ETH_MPLS), False), in_port, False)

    def _link_buckets(
        self, link: Endpoint, in_port: int | None, labelling: Actions
    ) -> tuple[tuple[Bucket, ...], list[Part]]:
        """A link that has gone silent is still up for the switch, so its bucket is left out."""
        own = Bucket(labelling + _output(link.port, in_port), watch_port=link.port)
        with suppress(OutOfLabels):
            if (detour := self.detours.round(link)) is not None:
                actions, needs = self._wrap(detour, in_port)
                other = Bucket(actions, watch_port=detour[0].out_port)
                return (own, other) if link in self.detours.peers else (other,), needs
        return (own,), []

    def _first_buckets(self, hop: Hop, in_port: int | None) -> tuple[tuple[Bucket, ...], list[Part]]:
        """Of a segment's first hop. Its packets have their label on."""
        assert hop.onward is not None
        with suppress(OutOfLabels):
            is_stuck = self._needs_a_bypass(hop)
            if is_stuck and (bypass := self._bypass(hop)) is not None:
                return self._bucket(
                    (), self._labels.first_hop(bypass[0], hop.encap, True, bypass[1]), in_port, True
                )
            if is_stuck and (other := self._to_standby(hop)) is not None:
                return self._bucket(*other, in_port, True)
        link = link_of(hop)
        if self._leads_elsewhere(hop):
            return (Bucket((), watch_port=link.port),), []
        buckets, needs = self._link_buckets(link, in_port, hop.encap.swap(hop.onward.value))
        return buckets, [Crossing(link, hop.onward, hop.step.next_in_port, True), *needs]

    def _last_buckets(self, hop: Hop, in_port: int | None) -> tuple[tuple[Bucket, ...], list[Part]]:
        """At an instance that has a standby. Its packets have no label."""
        own = Bucket(_output(hop.step.out_port, in_port), watch_port=hop.step.out_port)
        with suppress(OutOfLabels):
            if (other := self._to_standby(hop)) is not None:
                buckets, needs = self._bucket(*other, in_port, False)
                return buckets if self.is_cut(hop) else (own, *buckets), needs
        return (own,), []

    def _bucket(
        self, first: Actions, hop: Hop, in_port: int | None, labelled: bool
    ) -> tuple[tuple[Bucket, ...], list[Part]]:
        # Few switches let one group hold another, so its first link has no detour.
        actions, needs = self.leave(hop, in_port, labelled, may_fail_over=False)
        return (Bucket(first + actions, watch_port=hop.step.out_port),), needs

    # New ways.

    def _bypass(self, hop: Hop) -> tuple[Segment, Label] | None:
        """The way to the first later label that can be reached without passing a tap by, and that label."""
        later = hop.onward
        while later is not None and isinstance(later.hop, Hop):
            if (way := self.detours.between(hop.dpid, later.hop.dpid)) is not None:
                return way, later
            later = None if later.hop.step.taps else later.hop.onward
        return None

    def _to_standby(self, hop: Hop) -> tuple[Actions, Hop] | None:
        """From the switch of `hop`, unless a tap lies ahead. The actions address a routed standby."""
        last = hop
        while last.onward is not None and isinstance(last.onward.hop, Hop):
            last = last.onward.hop
            if last.step.taps:
                return None
        standby = last.step.standby
        if standby is None:
            return None
        way = () if standby.dpid == hop.dpid else self.detours.between(hop.dpid, standby.dpid)
        if way is None:
            return None
        first: Actions = (("eth_dst", standby.mac),) if standby.mac else ()
        return first, self._labels.first_hop((*way, Step(standby.dpid, standby.port)), hop.encap)
