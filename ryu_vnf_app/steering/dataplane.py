"""Rendered paths and punt rules in, desired entries out."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from typing import NamedTuple

from ryu_vnf_app.model.config import Labels
from ryu_vnf_app.model.wiring import Abilities, Endpoint, switch_id
from ryu_vnf_app.steering.desired import Desired
from ryu_vnf_app.steering.entries import (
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
    intersect,
    kind_of,
)
from ryu_vnf_app.steering.fabric import Fabric
from ryu_vnf_app.steering.labels import LabelBook
from ryu_vnf_app.steering.oxm import Match, rule_key
from ryu_vnf_app.steering.punt_rules import is_policy_punt
from ryu_vnf_app.steering.rendered_paths import ClassifierRule, RenderedPath
from ryu_vnf_app.steering.terms import without_port_masks
from ryu_vnf_app.steering.updates import Compiled, Updates


class MustWait(Exception):
    """Packets of another chain may still be where the new reclassifier rules would take them."""

    def __init__(self, for_own_rules: bool) -> None:
        super().__init__("packets of another chain are still under way")
        self.for_own_rules = for_own_rules  # then the wait ends only if the old rendered path is removed


class TableFull(Exception):
    def __init__(self, dpid: int) -> None:
        super().__init__(
            f"switch {switch_id(dpid)} has no room for more rules: new flows there wait. Free some, or "
            "raise `max_rules`"
        )
        self.dpid = dpid


class Awaited(NamedTuple):
    """A packet that the controller has handed to an instance, and must get back where it comes out."""

    dpid: int
    match: Match
    at_risk: bool  # even from a rule of the present policies


NO_PATH = Compiled((), [], [])


def _style(abilities: Abilities) -> Abilities:
    """What decides the form of the rules: of the limit, only whether it leaves room for detours."""
    return abilities._replace(max_rules=int(abilities.has_small_table))


class Dataplane:
    """Compiles rendered paths into desired entries, and refuses those that cannot be installed now."""

    def __init__(self, labels: Labels) -> None:
        self.desired = Desired()
        self.labels = LabelBook(labels)
        self.abilities: dict[int, Abilities] = {}
        self.limits: dict[int, int] = {}  # the most rules, of the switches that have a limit
        self.fabric = Fabric(self.desired, self.labels, self.abilities)
        self.rendered_paths: dict[Hashable, Compiled] = {}
        self.updates = Updates(self.desired, self.fabric, self.rendered_paths)
        # While rules or packets of earlier policies may be about, any reclassifier rule can be a rival.
        self.policies_changing = True
        self.awaited: dict[Hashable, Awaited] = {}  # ICMP errors, by a key of their relay's choice
        self._punt_rules: dict[int, set[Entry]] = {}
        self._old_punt_rules: list[tuple[int, Entry]] = []

    def restyle(
        self, labels: Labels, abilities: Mapping[int, Abilities], peers: Mapping[Endpoint, Endpoint]
    ) -> bool:
        """Takes the network as it is now. Returns whether paths that are set would come out differently."""
        changed = any(_style(abilities.get(dpid, old)) != _style(old) for dpid, old in self.abilities.items())
        self.abilities.update(abilities)
        self.limits = {
            dpid: each.max_rules for dpid, each in self.abilities.items() if each.max_rules is not None
        }
        if labels != self.labels.settings:
            self.labels.reconfigure(labels)
            changed = True
        self.fabric.set_links(peers)
        if changed:
            self.fabric.rebuild_all()
        return changed

    def set_punt_rules(self, dpid: int, entries: Iterable[Entry]) -> None:
        """The former ones stay until `release_old_punt_rules`: paths not yet replaced rely on them."""
        old, new = self._punt_rules.pop(dpid, set()), set(entries)
        for entry in new - old:
            self.desired.hold(dpid, entry)
        for entry in old - new:
            if entry.key in self.updates.installed.get(dpid, ()) or (
                isinstance(entry, Rule) and is_policy_punt(entry)
            ):
                self._old_punt_rules.append((dpid, entry))
            else:  # the switch may have refused it, and would go on doing so
                self.desired.release(dpid, entry)
        if new:
            self._punt_rules[dpid] = new

    def release_old_punt_rules(self) -> None:
        for dpid, entry in self._old_punt_rules:
            self.desired.release(dpid, entry)
        self._old_punt_rules.clear()

    def punt_rule_count(self, dpid: int) -> int:
        return len(self._punt_rules.get(dpid, ()))

    def set_path(self, name: Hashable, rendered: RenderedPath) -> None:
        """Replaces a path; an empty one removes it. OutOfLabels, TableFull or MustWait change nothing."""
        old, new = self.rendered_paths.get(name, NO_PATH), self._compile(rendered)
        self._refuse_rivals(new, old)
        counts = self.desired.rule_counts
        limited = self.limits.keys() & switches_of(rendered) if self.limits else ()
        most = {dpid: max(self.limits[dpid], counts[dpid]) for dpid in limited}
        self._swap(name, old, new)
        for dpid, limit in most.items():
            if counts[dpid] > limit:
                self._swap(name, new, old)
                raise TableFull(dpid)
        if rendered:
            self.rendered_paths[name] = new
        else:
            self.rendered_paths.pop(name, None)
        self.updates.track(name)

    def _swap(self, name: Hashable, old: Compiled, new: Compiled) -> None:
        desired, coming, going = self.desired, new.entries, old.entries
        if len(coming) == len(going):  # a move leaves most entries as they are
            coming, going = [], []
            for number, (former, fresh) in enumerate(zip(old.entries, new.entries)):
                if former == fresh and desired.owners[former[0]][former[1].key] is name:
                    new.entries[number] = former
                else:
                    coming.append(fresh)
                    going.append(former)
        self.fabric.hold(new.parts)
        for dpid, entry, _ in coming:
            desired.hold(dpid, entry, name)
        for dpid, entry, _ in going:
            desired.release(dpid, entry, name)
        self.fabric.release(old.parts)

    def _refuse_rivals(self, new: Compiled, old: Compiled) -> None:
        waits = [
            any(each[:2] == (dpid, rival) for each in old.entries)
            for dpid, rule, _ in new.entries
            if isinstance(rule, Rule) and rule.kind == Kind.RECLASSIFIER
            for rival in self.updates.installed.reclassifiers.rivals(
                dpid, rule, self.updates.lag.reclassifiers
            )
            # Under one set of policies, priorities tell the packets apart just as at the edge.
            if self.policies_changing or rival.priority == rule.priority
        ]
        if waits:
            raise MustWait(for_own_rules=any(waits))
        # Another flow feeds the rule at a NAT. It may be of a former chain, with no rival left to show it.
        if self.policies_changing and any(
            rule.kind == Kind.RECLASSIFIER
            and rule.cookie & COUNTED
            and not self.updates.installed.reclassifiers.holds(dpid, rule)
            for dpid, rule, _ in new.entries
            if isinstance(rule, Rule)
        ):
            raise MustWait(for_own_rules=False)
        if self.awaited and any(self._takes_awaited(dpid, entry) for dpid, entry, _ in new.entries):
            raise MustWait(for_own_rules=False)

    def _takes_awaited(self, dpid: int, entry: Entry) -> bool:
        """Whether this is a new rule that would take a packet whose way was chosen without it."""
        if (
            not isinstance(entry, Rule)
            or entry.kind != Kind.RECLASSIFIER
            or entry.key in self.desired.tables[dpid]
        ):
            return False
        return any(
            each.dpid == dpid and intersect(each.match, entry.match) is not None
            for each in self.awaited.values()
            if each.at_risk or self.policies_changing
        )

    def _compile(self, rendered: RenderedPath) -> Compiled:
        compiled = Compiled(rendered, [], [])
        for rule in rendered:
            dpid, actions = rule.dpid, self._actions(rule, compiled)
            for priority, match in rule.matches:
                for each in (match,) if self.abilities[dpid].port_masks else without_port_masks(match):
                    entry = Rule(rule_key(priority, each + rule.scope), actions, rule.cookie)
                    compiled.entries.append((dpid, entry, rule.segment))
        return compiled

    def _actions(self, rule: ClassifierRule, compiled: Compiled) -> Actions:
        encap = self.labels.encap(rule.vlan_vid, rule.eth_type)
        if rule.tree:
            actions, parts = self.fabric.branch(self.labels.first_branching(rule.tree, encap), labelled=False)
            compiled.parts.extend(parts)
            return actions
        if not rule.choices:
            return PUNT if kind_of(rule.cookie) == Kind.PUNT else ()
        alone = len(rule.choices) == 1
        buckets = []
        for weight, first, segment in rule.choices:
            # Few switches let one group hold another, so the first link of a split segment has no failover.
            actions, parts = self.fabric.enter(segment, encap, rule.in_port, may_fail_over=alone)
            compiled.parts.extend(parts)
            if alone:
                return first + actions
            buckets.append(Bucket(first + actions, weight))
        group = Group(SELECT_IDS | digest(buckets) & 0xFFFFFF, "select", tuple(buckets))
        tables = (self.desired.tables[rule.dpid], self.updates.installed.get(rule.dpid, {}))
        while any(table.get(group.key, group) != group for table in tables):
            group = group._replace(id=SELECT_IDS | (group.id + 1) & 0xFFFFFF)
        compiled.entries.append((rule.dpid, group, rule.segment))
        return (("group", group.id),)


def rules_needed(rendered: Iterable[ClassifierRule]) -> Counter[int]:
    """The most rules that a rendered path takes in each switch, detours aside."""
    needed: Counter[int] = Counter()
    for rule in rendered:
        needed[rule.dpid] += len(rule.matches)
        needed.update(step.dpid for choice in rule.choices for step in choice.segment[1:])
        needed.update(fork.dpid for fork in rule.tree[1:])
    return needed


def switches_of(rendered: RenderedPath) -> set[int]:
    crossed = {step.dpid for rule in rendered for choice in rule.choices for step in choice.segment}
    return crossed.union(
        (rule.dpid for rule in rendered), (fork.dpid for rule in rendered for fork in rule.tree)
    )
