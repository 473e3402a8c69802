"""Labels. Each belongs to one switch, and stands for the rest of a leg from there.

Legs that end alike share their labels from the point where they meet. A label never changes its
meaning while any rule may still use it.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple, Optional

from ryu_vnf_app.model.config import Labels
from ryu_vnf_app.model.wiring import ETH_MPLS, ETH_VLAN, VLAN_PRESENT, switch_id
from ryu_vnf_app.steering.lanes import Leg, Step
from ryu_vnf_app.steering.rules import MEANING, Actions, Entry, Kind, Match, Rule, digest, exact, values


class OutOfLabels(Exception):
    def __init__(self, dpid: int) -> None:
        super().__init__(f"switch {switch_id(dpid)} has no free label: widen `labels.range`")
        self.dpid = dpid


class Cargo(NamedTuple):
    """How a label goes onto a packet, and what must be restored when it comes off."""

    mpls: bool
    inner: int  # the ethernet type under an MPLS label; under a VLAN label, the host's own tag or 0

    def put_on(self, label: int) -> Actions:
        if self.mpls:
            return ("push_mpls", ETH_MPLS), *self.swap(label)
        # A host's own tag is replaced and later restored: a second one would not fit a full frame.
        return self.swap(label) if self.inner else (("push_vlan", ETH_VLAN), *self.swap(label))

    def swap(self, label: int) -> Actions:
        return (("mpls_label", label),) if self.mpls else (("vlan_vid", VLAN_PRESENT | label),)

    def take_off(self) -> Actions:
        if self.mpls:
            return (("pop_mpls", self.inner),)
        return (("vlan_vid", self.inner),) if self.inner else (("pop_vlan", 0),)

    def match(self, label: int, in_port: int) -> Match:
        if self.mpls:
            return exact(in_port=in_port, eth_type=ETH_MPLS, mpls_label=label)
        return exact(in_port=in_port, vlan_vid=VLAN_PRESENT | label)


class Hop(NamedTuple):
    step: Step
    cargo: Cargo
    protected: bool  # False on a detour: detours of detours could loop
    onward: Optional[Label]


class Label:
    __slots__ = ("digest", "hop", "users", "value")

    def __init__(self, hop: Hop, value: int, meaning: int) -> None:
        self.hop, self.value, self.digest, self.users = hop, value, meaning, 0


class LabelBook:
    def __init__(self, settings: Labels) -> None:
        self.settings = settings
        self.now = 0.0
        self._labels: dict[Hop, Label] = {}
        self._taken: dict[int, set[int]] = defaultdict(set)
        self._cursor: dict[int, int] = {}
        self._idle: dict[Label, float] = {}
        self._found: dict[tuple[int, int], tuple[int, float]] = {}  # by switch and digest: value, and when

    def __len__(self) -> int:
        return sum(map(len, self._taken.values()))

    def cargo(self, vlan_vid: int, eth_type: int) -> Cargo:
        mpls = self.settings.kind == "mpls"
        return Cargo(mpls, eth_type if mpls else vlan_vid)

    def first_hop(self, leg: Leg, cargo: Cargo, protected: bool = True) -> Hop:
        """Labels the leg from its end backwards."""
        hop = Hop(leg[-1], cargo, protected, None)
        for step in leg[-2::-1]:
            hop = Hop(step, cargo, protected, self._label(hop))
        return hop

    def _label(self, hop: Hop) -> Label:
        label = self._labels.get(hop)
        if label is None:
            dpid = hop.step.dpid
            meaning = digest(*hop.step, *hop.cargo, hop.protected, hop.onward and hop.onward.digest)
            found = self._found.get((dpid, meaning))
            if found is not None and self.owns(found[0]):
                value = self._found.pop((dpid, meaning))[0]
            else:
                value = self._free_value(dpid)
            label = self._labels[hop] = Label(hop, value, meaning)
            self._idle[label] = self.now
        return label

    def owns(self, value: int) -> bool:
        low, high = self.settings.bounds
        return low <= value <= high

    def _free_value(self, dpid: int) -> int:
        (low, high), taken = self.settings.bounds, self._taken[dpid]
        size = high - low + 1
        for offset in range(1, min(size, len(taken) + 1) + 1):
            value = low + (self._cursor.get(dpid, -1) + offset) % size
            if value not in taken:
                self._cursor[dpid] = value - low
                taken.add(value)
                return value
        raise OutOfLabels(dpid)

    def use(self, label: Label, change: int) -> None:
        label.users += change
        self._idle.pop(label, None)
        if not label.users:
            self._idle[label] = self.now

    def reserve(self, dpid: int, entries: Iterable[Entry]) -> None:
        """Takes note of the labels that a switch already holds, so that each keeps its meaning."""
        for rule in entries:
            if isinstance(rule, Rule) and rule.kind == Kind.LABEL:
                fields = values(rule.match)
                value = fields.get("mpls_label", fields.get("vlan_vid", 0) & ~VLAN_PRESENT)
                if value not in self._taken[dpid]:
                    self._taken[dpid].add(value)
                    twin = (dpid, rule.cookie & MEANING) in self._found
                    self._found[dpid, -value if twin else rule.cookie & MEANING] = value, self.now

    def reconfigure(self, settings: Labels) -> None:
        """Labels outside a new range are no longer handed out, and fall idle as lanes are set again."""
        self.settings = settings
        self._labels = {hop: label for hop, label in self._labels.items() if self.owns(label.value)}

    def collect(self, clean_before: float) -> None:
        """Frees the labels that fell idle before `clean_before`: no rule mentions those any more."""
        while self._idle:
            label, since = next(iter(self._idle.items()))
            if since >= clean_before:
                break
            del self._idle[label]
            if self._labels.get(label.hop) is label:
                del self._labels[label.hop]
            self._taken[label.hop.step.dpid].discard(label.value)
        for key in [key for key, (_, since) in self._found.items() if since < clean_before]:
            self._taken[key[0]].discard(self._found.pop(key)[0])
