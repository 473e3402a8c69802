"""Lanes and guards in, wanted entries out."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from typing import NamedTuple

from ryu_vnf_app.model.config import Labels
from ryu_vnf_app.model.wiring import Abilities, switch_id
from ryu_vnf_app.steering.fabric import Fabric, Part
from ryu_vnf_app.steering.guards import is_catch
from ryu_vnf_app.steering.labels import LabelBook
from ryu_vnf_app.steering.lanes import Gate, Lane
from ryu_vnf_app.steering.rules import (
    COUNTED,
    PUNT,
    SELECT_IDS,
    Actions,
    Bucket,
    Entry,
    Group,
    Kind,
    Rule,
    digest,
    kind_of,
)
from ryu_vnf_app.steering.terms import without_port_masks
from ryu_vnf_app.steering.updates import Updates
from ryu_vnf_app.steering.wanted import Wanted


class MustWait(Exception):
    """Packets of another chain may still be where the lane's gates would take them."""

    def __init__(self, for_own_lane: bool) -> None:
        super().__init__("packets of another chain are still under way")
        self.for_own_lane = for_own_lane  # then the wait ends only if the old lane is removed


class TableFull(Exception):
    def __init__(self, dpid: int) -> None:
        super().__init__(
            f"switch {switch_id(dpid)} has no room for more rules: new flows there wait. Free some, or "
            "raise `max_rules`"
        )
        self.dpid = dpid


class Held(NamedTuple):
    lane: Lane
    entries: list[tuple[int, Entry]]
    parts: list[Part]


_NOTHING = Held((), [], [])


def _style(abilities: Abilities) -> Abilities:
    """What decides the form of the rules: of the limit, only whether it leaves room for detours."""
    return abilities._replace(max_rules=int(abilities.has_small_table))


class Ruleset:
    def __init__(self, labels: Labels) -> None:
        self.wanted = Wanted()
        self.labels = LabelBook(labels)
        self.updates = Updates(self.wanted)
        self.abilities: dict[int, Abilities] = {}
        self.fabric = Fabric(self.wanted, self.labels, self.abilities)
        self.lanes: dict[Hashable, Held] = {}
        # While gates or packets of an earlier classifier may be about, every installed gate can be a rival.
        self.catches_changing = True
        self._guards: dict[int, set[Entry]] = {}
        self._old_guards: list[tuple[int, Entry]] = []

    def set_abilities(self, abilities: Mapping[int, Abilities]) -> bool:
        """Returns whether lanes that are already set would now come out differently."""
        changed = any(_style(abilities.get(dpid, old)) != _style(old) for dpid, old in self.abilities.items())
        self.abilities.update(abilities)
        if changed:
            self.fabric.rebuild_all()
        return changed

    def set_guards(self, dpid: int, entries: Iterable[Entry]) -> None:
        """The former guards stay until `release_old_guards`: lanes that are not yet replaced rely on them."""
        old, new = self._guards.pop(dpid, set()), set(entries)
        for entry in new - old:
            self.wanted.hold(dpid, entry)
        for entry in old - new:
            if entry.key in self.updates.installed.get(dpid, ()) or (
                isinstance(entry, Rule) and is_catch(entry)
            ):
                self._old_guards.append((dpid, entry))
            else:  # the switch may have refused it, and would go on doing so
                self.wanted.release(dpid, entry)
        if new:
            self._guards[dpid] = new

    def release_old_guards(self) -> None:
        for dpid, entry in self._old_guards:
            self.wanted.release(dpid, entry)
        self._old_guards.clear()

    def guard_count(self, dpid: int) -> int:
        return len(self._guards.get(dpid, ()))

    def set_lane(self, name: Hashable, lane: Lane) -> None:
        """Replaces a lane; an empty one removes it. OutOfLabels, TableFull or MustWait change nothing."""
        old, new = self.lanes.get(name, _NOTHING), self._compile(lane)
        self._refuse_rivals(new, old)
        counts = self.wanted.rule_counts
        limits = {dpid: self.abilities[dpid].max_rules for dpid in switches_of(lane)}
        before = {dpid: counts[dpid] for dpid in limits}
        self._swap(old, new)
        for dpid, limit in limits.items():
            if limit is not None and counts[dpid] > max(limit, before[dpid]):
                self._swap(new, old)
                raise TableFull(dpid)
        self.restore(name, new, swap=False)

    def restore(self, name: Hashable, held: Held | None, swap: bool = True) -> None:
        """Puts back a lane that was replaced in the update that has just been given up."""
        if swap:
            self._swap(self.lanes.get(name, _NOTHING), held or _NOTHING)
        if held is not None and held.lane:
            self.lanes[name] = held
        else:
            self.lanes.pop(name, None)

    def _swap(self, old: Held, new: Held) -> None:
        self.fabric.hold(new.parts)
        for dpid, entry in new.entries:
            self.wanted.hold(dpid, entry)
        for dpid, entry in old.entries:
            self.wanted.release(dpid, entry)
        self.fabric.release(old.parts)

    def _refuse_rivals(self, new: Held, old: Held) -> None:
        waits = [
            (dpid, rival) in old.entries
            for dpid, rule in new.entries
            if isinstance(rule, Rule) and rule.kind == Kind.EXIT
            for rival in self.updates.exits.rivals(dpid, rule)
            # Among the gates of one classifier, priorities tell the packets apart just as at the edge.
            if self.catches_changing or rival.priority == rule.priority
        ]
        if waits:
            raise MustWait(for_own_lane=any(waits))
        # Another flow feeds a gate at a NAT. It may be of a former chain, with no rival left to show it.
        if self.catches_changing and any(
            rule.kind == Kind.EXIT and rule.cookie & COUNTED and not self.updates.exits.holds(dpid, rule)
            for dpid, rule in new.entries
            if isinstance(rule, Rule)
        ):
            raise MustWait(for_own_lane=False)

    def _compile(self, lane: Lane) -> Held:
        held = Held(lane, [], [])
        for gate in lane:
            actions = self._actions(gate, held)
            masks = self.abilities[gate.dpid].port_masks
            for priority, match in gate.matches:
                for each in [match] if masks else without_port_masks(match):
                    held.entries.append((gate.dpid, Rule(priority, each, actions, gate.cookie)))
        return held

    def _actions(self, gate: Gate, held: Held) -> Actions:
        cargo = self.labels.cargo(gate.vlan_vid, gate.eth_type)
        if gate.tree:
            actions, parts = self.fabric.branch(self.labels.first_branching(gate.tree, cargo), labelled=False)
            held.parts.extend(parts)
            return actions
        if not gate.choices:
            return PUNT if kind_of(gate.cookie) == Kind.GUARD else ()
        alone = len(gate.choices) == 1
        buckets = []
        for choice in gate.choices:
            hop = self.labels.first_hop(choice.leg, cargo)
            # Few switches let one group hold another, so the first trunk of a split leg has no failover.
            actions, parts = self.fabric.leave(hop, gate.in_port, labelled=False, may_fail_over=alone)
            held.parts.extend(parts)
            buckets.append(Bucket(choice.first + actions, choice.weight))
        if alone:
            return buckets[0].actions
        group = Group(SELECT_IDS | digest(buckets) & 0xFFFFFF, "select", tuple(buckets))
        tables = (self.wanted.tables[gate.dpid], self.updates.installed.get(gate.dpid, {}))
        while any(table.get(group.key, group) != group for table in tables):
            group = group._replace(id=SELECT_IDS | (group.id + 1) & 0xFFFFFF)
        held.entries.append((gate.dpid, group))
        return (("group", group.id),)


def rules_needed(lane: Lane) -> Counter[int]:
    """The most rules that a lane takes in each switch, detours aside."""
    needed: Counter[int] = Counter()
    for gate in lane:
        needed[gate.dpid] += len(gate.matches)
        needed.update(step.dpid for choice in gate.choices for step in choice.leg[1:])
        needed.update(fork.dpid for fork in gate.tree[1:])
    return needed


def switches_of(lane: Lane) -> set[int]:
    crossed = {step.dpid for gate in lane for choice in gate.choices for step in choice.leg}
    return crossed.union((gate.dpid for gate in lane), (fork.dpid for gate in lane for fork in gate.tree))
