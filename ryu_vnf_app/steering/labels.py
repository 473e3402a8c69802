"""Labels. Each belongs to one switch, and stands for the rest of a segment from there.

Segments that end alike share their labels from the point where they meet. A label never changes its
goal while any rule may still use it.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple, Optional, Union

from ryu_vnf_app.model.config import Labels
from ryu_vnf_app.model.wiring import ETH_MPLS, ETH_VLAN, VLAN_PRESENT, Endpoint, switch_id
from ryu_vnf_app.steering.entries import (
    MEANING,
    Actions,
    Entry,
    Group,
    Kind,
    Rule,
    digest,
    exact,
    rules_of_kind,
    values,
)
from ryu_vnf_app.steering.grace import Grace
from ryu_vnf_app.steering.oxm import Match
from ryu_vnf_app.steering.rendered_paths import Segment, Step, Tree


class OutOfLabels(Exception):
    def __init__(self, dpid: int) -> None:
        super().__init__(f"switch {switch_id(dpid)} has no free label: widen `labels.range`")
        self.dpid = dpid


class Encapsulation(NamedTuple):
    """How a label goes onto a packet, and what must be restored when it comes off."""

    mpls: bool
    inner: int  # the host's own tag or 0; under an MPLS label, that times 65536 plus the ethernet type

    def put_on(self, label: int) -> Actions:
        if self.mpls:
            # Open vSwitch's kernel datapath puts no MPLS label on a tagged frame.
            untag: Actions = (("pop_vlan", 0),) if self.inner >> 16 else ()
            return *untag, ("push_mpls", ETH_MPLS), *self.swap(label)
        # A host's own tag is replaced and later restored: a second one would not fit a full frame.
        return self.swap(label) if self.inner else (("push_vlan", ETH_VLAN), *self.swap(label))

    def swap(self, label: int) -> Actions:
        return (("mpls_label", label),) if self.mpls else (("vlan_vid", VLAN_PRESENT | label),)

    def take_off(self) -> Actions:
        if self.mpls:
            tag, eth_type = divmod(self.inner, 1 << 16)
            retag: Actions = (("push_vlan", ETH_VLAN), ("vlan_vid", tag)) if tag else ()
            return ("pop_mpls", eth_type), *retag
        return (("vlan_vid", self.inner),) if self.inner else (("pop_vlan", 0),)

    def match(self, label: int, in_port: int) -> Match:
        if self.mpls:
            return exact(in_port=in_port, eth_type=ETH_MPLS, mpls_label=label)
        return exact(in_port=in_port) + exact(vlan_vid=VLAN_PRESENT | label)


_encapsulation = lru_cache(maxsize=1 << 8)(Encapsulation)


class Hop(NamedTuple):
    """What a label stands for: one step, and the label of the step after it."""

    step: Step
    encap: Encapsulation
    protected: bool  # False on a detour: detours of detours could loop
    onward: Optional[Label]

    @property
    def dpid(self) -> int:
        return self.step.dpid

    def meaning(self) -> int:
        """A digest for the rule's cookie, by which a later controller knows the label again."""
        step, onward = self.step, self.onward and self.onward.digest
        return digest(*step[:4], *self.encap, self.protected, onward, *(step.standby or ()))


class Branching(NamedTuple):
    """A hop of a multicast tree."""

    dpid: int
    encap: Encapsulation
    ports: tuple[int, ...]  # at the edge
    onward: tuple[tuple[int, Endpoint, Label], ...]  # a port, where its link ends, and the label there

    def meaning(self) -> int:
        """A digest for the rule's cookie, by which a later controller knows the label again."""
        branches = [(port, arrival.port, label.digest) for port, arrival, label in self.onward]
        return digest(self.dpid, *self.encap, self.ports, branches)


AnyHop = Union[Hop, Branching]


class Label:
    __slots__ = ("digest", "hop", "users", "value")

    def __init__(self, hop: AnyHop, value: int, meaning: int) -> None:
        self.hop, self.value, self.digest, self.users = hop, value, meaning, 0


def action_lists(entries: list[Entry]) -> set[Actions]:
    """Those of the rules, and of the groups' buckets."""
    buckets = (bucket for entry in entries if isinstance(entry, Group) for bucket in entry.buckets)
    return {entry.actions for entry in entries if isinstance(entry, Rule)} | {e.actions for e in buckets}


def labels_sent(entries: list[Entry]) -> Iterator[tuple[int, int]]:
    """Each label that these entries of one switch put on, and the port of the link that it is meant for.

    The port is 0 for a label that travels under another, and so may be meant for any switch.
    """
    groups = {entry.id: entry for entry in entries if isinstance(entry, Group)}
    for actions in action_lists(entries):
        value = 0
        for name, argument in actions:
            if name in ("mpls_label", "vlan_vid"):
                value = argument if name == "mpls_label" else argument & ~VLAN_PRESENT
            elif name in ("pop_mpls", "pop_vlan"):
                value = 0
            elif value and name in ("push_mpls", "push_vlan"):
                yield value, 0
            elif value and name == "output":
                yield value, argument
            elif value and name == "group" and argument in groups:
                for bucket in groups[argument].buckets[:1]:
                    wraps = any(each in ("push_mpls", "push_vlan") for each, _ in bucket.actions)
                    yield value, 0 if wraps else bucket.watch_port


class LabelBook:
    """Gives each hop a value that is free in its switch, and frees it when no rule can send it."""

    def __init__(self, settings: Labels, grace: Grace) -> None:
        self.settings = settings
        self._grace = grace
        self._labels: dict[AnyHop, Label] = {}
        self._taken: dict[int, set[int]] = defaultdict(set)
        self._cursor: dict[int, int] = {}
        self._idle: dict[Label, float] = {}
        self._found: dict[tuple[int, int], tuple[int, float]] = {}  # by switch and digest: value, and when
        # Values that rules found in the switches send: over which links, and when that was seen.
        self._sent: dict[int, tuple[set[Endpoint], float]] = {}
        self._collected_before: float | None = None
        self.peers: Mapping[Endpoint, Endpoint] = {}

    def __len__(self) -> int:
        return sum(map(len, self._taken.values()))

    def encap(self, vlan_vid: int, eth_type: int) -> Encapsulation:
        mpls = self.settings.kind == "mpls"
        return _encapsulation(mpls, vlan_vid << 16 | eth_type if mpls else vlan_vid)

    def first_hop(
        self, segment: Segment, encap: Encapsulation, protected: bool = True, onward: Label | None = None
    ) -> Hop:
        """Labels the segment from its end backwards. With `onward`, it joins another there."""
        hop = Hop(segment[-1], encap, protected, onward)
        for step in segment[-2::-1]:
            hop = Hop(step, encap, protected, self._label(hop))
        return hop

    def first_branching(self, tree: Tree, encap: Encapsulation) -> Branching:
        """Labels the tree from its leaves up."""
        hops: dict[int, Branching] = {}
        for dpid, ports, links in reversed(tree):
            onward = tuple((out.port, arrival, self._label(hops[arrival.dpid])) for out, arrival in links)
            hops[dpid] = Branching(dpid, encap, ports, onward)
        return hops[tree[0].dpid]

    def _label(self, hop: AnyHop) -> Label:
        label = self._labels.get(hop)
        if label is None:
            dpid, meaning = hop.dpid, hop.meaning()
            found = self._found.get((dpid, meaning))
            if found is not None and self.owns(found[0]):
                value = self._found.pop((dpid, meaning))[0]
            else:
                value = self._free_value(dpid)
            label = self._labels[hop] = Label(hop, value, meaning)
            self._idle[label] = self._grace.now
        return label

    def owns(self, value: int) -> bool:
        low, high = self.settings.bounds
        return low <= value <= high

    def _free_value(self, dpid: int) -> int:
        (low, high), taken = self.settings.bounds, self._taken[dpid]
        size = high - low + 1
        for offset in range(1, min(size, len(taken) + len(self._sent) + 1) + 1):
            value = low + (self._cursor.get(dpid, -1) + offset) % size
            if value not in taken and not self._may_arrive(dpid, value):
                self._cursor[dpid] = value - low
                taken.add(value)
                return value
        raise OutOfLabels(dpid)

    def _may_arrive(self, dpid: int, value: int) -> bool:
        """Whether an old rule may send this label to a switch that has lost what it meant."""
        links, _ = self._sent.get(value, ((), 0))
        return any(link not in self.peers or self.peers[link].dpid == dpid for link in links)

    def use(self, label: Label, change: int) -> None:
        """Counts the rules that take a label."""
        label.users += change
        self._idle.pop(label, None)
        if not label.users:
            self._idle[label] = self._grace.now

    def reserve(self, dpid: int, entries: Iterable[Entry]) -> None:
        """Takes note of the labels that a switch already holds or sends, so that none gets a new meaning."""
        entries = list(entries)
        for value, port in labels_sent(entries):
            links, _ = self._sent.get(value, (set(), 0))
            links.add(Endpoint(dpid, port))
            self._sent[value] = links, self._grace.now
        for rule in rules_of_kind(entries, Kind.LABEL):
            fields = values(rule.match)
            value = fields.get("mpls_label", fields.get("vlan_vid", 0) & ~VLAN_PRESENT)
            if value not in self._taken[dpid]:
                self._taken[dpid].add(value)
                twin = (dpid, rule.cookie & MEANING) in self._found
                self._found[dpid, -value if twin else rule.cookie & MEANING] = value, self._grace.now

    def is_taken(self, dpid: int, value: int) -> bool:
        return value in self._taken[dpid]

    def reconfigure(self, settings: Labels) -> None:
        """Labels outside a new range are no longer handed out, and fall idle as paths are set again."""
        self.settings = settings
        self._labels = {hop: label for hop, label in self._labels.items() if self.owns(label.value)}

    def collect(self, clean_before: float) -> None:
        """Frees the labels that fell idle before `clean_before`: no rule or packet has those any more."""
        if clean_before == self._collected_before:
            return
        self._collected_before = clean_before
        self._sent = {value: seen for value, seen in self._sent.items() if seen[1] >= clean_before}
        while self._idle:
            label, since = next(iter(self._idle.items()))
            if since >= clean_before:
                break
            del self._idle[label]
            if self._labels.get(label.hop) is label:
                del self._labels[label.hop]
            self._taken[label.hop.dpid].discard(label.value)
        for key in [key for key, (_, since) in self._found.items() if since < clean_before]:
            self._taken[key[0]].discard(self._found.pop(key)[0])
