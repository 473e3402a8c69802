"""Rendered paths and punt rules in, desired entries out."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from collections.abc import Set as AbstractSet
from typing import NamedTuple

from ryu_vnf_app.model.config import Labels
from ryu_vnf_app.model.wiring import Abilities, Endpoint, switch_id
from ryu_vnf_app.steering.compiled import Compiled
from ryu_vnf_app.steering.desired import Desired, Place
from ryu_vnf_app.steering.entries import (
    PUNT,
    SELECT_IDS,
    SPLIT,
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
from ryu_vnf_app.steering.forwarding import Forwarding
from ryu_vnf_app.steering.grace import Grace
from ryu_vnf_app.steering.installed import Installed
from ryu_vnf_app.steering.labels import LabelBook
from ryu_vnf_app.steering.oxm import Match, rule_key, without_port
from ryu_vnf_app.steering.punt_rules import is_policy_punt
from ryu_vnf_app.steering.reclassifiers import is_same
from ryu_vnf_app.steering.rendered_paths import ClassifierRule, RenderedPath
from ryu_vnf_app.steering.terms import without_port_masks
from ryu_vnf_app.steering.updates import Updates


class MustWait(Exception):
    """Packets of another chain may still be where the new reclassifier rules would take them."""

    def __init__(self, for_own_rules: bool) -> None:
        super().__init__("packets of another chain are still under way")
        self.for_own_rules = for_own_rules  # then the wait ends only if the old rendered path is removed


class Fenced(Exception):
    def __init__(self) -> None:
        super().__init__("the policies are changing")


class TableFull(Exception):
    def __init__(self, dpid: int) -> None:
        super().__init__(
            f"switch {switch_id(dpid)} has no room for more rules: new flows there wait. Free some, or "
            "raise `max_rules`"
        )
        self.dpid = dpid


class Backup(NamedTuple):
    """The name of the path that holds another's backup rules."""

    of: Hashable


class Awaited(NamedTuple):
    """A packet that the controller has handed to an instance, and must get back where it comes out."""

    dpid: int
    match: Match
    at_risk: bool  # a new rule could take it the wrong way


NO_PATH = Compiled((), [], [])


def _style(abilities: Abilities) -> Abilities:
    """What decides the form of the rules: of the limit, only whether it leaves room for detours."""
    return abilities._replace(max_rules=int(abilities.has_small_table))


def _reclassifiers(path: Compiled) -> dict[tuple[int, bytes, int], Rule]:
    """By switch, key and cookie."""
    return {
        (dpid, rule.key, rule.cookie): rule
        for dpid, rule, _ in path.entries
        if isinstance(rule, Rule) and rule.kind == Kind.RECLASSIFIER
    }


def _segment_of(path: Compiled, dpid: int, rule: Rule) -> int | None:
    own = (n for at, each, n in path.entries if at == dpid and isinstance(each, Rule) and is_same(each, rule))
    return next(own, None)


class Dataplane:
    """Compiles rendered paths into desired entries, and refuses those that cannot be installed now."""

    def __init__(self, labels: Labels, grace: Grace) -> None:
        self.desired, self._grace = Desired(), grace
        self.labels = LabelBook(labels, grace)
        self.abilities: dict[int, Abilities] = {}
        self.limits: dict[int, int] = {}  # the most rules, of the switches that have a limit
        installed = Installed(self.desired)
        self.forwarding = Forwarding(self.labels, grace, self.abilities, installed)
        self.fabric = Fabric(self.desired, self.labels, self.forwarding, self.abilities)
        self._rerouted: list[Place] = []
        self.rendered_paths: dict[Hashable, Compiled] = {}
        self.updates = Updates(self.desired, self.fabric, self.rendered_paths, grace, installed)
        self.awaited: dict[Hashable, Awaited] = {}  # ICMP errors, by a key of their relay's choice
        self._punt_rules: dict[int, set[Entry]] = {}
        self._old_punt_rules: list[tuple[int, Entry]] = []

    def restyle(
        self,
        labels: Labels,
        abilities: Mapping[int, Abilities],
        peers: Mapping[Endpoint, Endpoint],
        failed: AbstractSet[Endpoint] = frozenset(),
    ) -> bool:
        """Takes the network as it is now. Returns whether paths that are set would come out differently.

        `failed` are the ports of the instances that do not work. `fabric.renew` must follow.
        """
        changed = any(_style(abilities.get(dpid, old)) != _style(old) for dpid, old in self.abilities.items())
        self.abilities.update(abilities)
        self.limits = {
            dpid: each.max_rules for dpid, each in self.abilities.items() if each.max_rules is not None
        }
        if labels != self.labels.settings:
            self.labels.reconfigure(labels)
            changed = True
        self._rerouted += self.fabric.follow(peers, failed)
        if changed:
            self.fabric.rebuild_all()
        return changed

    @property
    def is_rerouting(self) -> bool:
        """Whether the switches have yet to confirm the new ways round a failure."""
        while self._rerouted and not self.updates.is_pending(self._rerouted[-1]):
            self._rerouted.pop()
        return bool(self._rerouted)

    def collect(self) -> None:
        """Frees the labels and the ids of groups that no rule or packet has any more."""
        self.labels.collect(self.updates.clean_before)
        self.forwarding.next_hops.collect(self.updates.clean_before)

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

    def set_path(self, name: Hashable, rendered: RenderedPath, fenced: bool = False) -> None:
        """Replaces a path; an empty one removes it. `fenced`: it must take no packets to a new chain.

        OutOfLabels, TableFull, MustWait and Fenced change nothing.
        """
        old, new = (
            self.rendered_paths.get(name, NO_PATH),
            self._compile(rendered, name.of if isinstance(name, Backup) else None),
        )
        old_rules, new_rules = _reclassifiers(old), _reclassifiers(new)
        coming = (
            [each for each in new_rules.items() if each[0] not in old_rules]
            if old_rules
            else new_rules.items()
        )
        if fenced and not self._is_of_known_packets(old, new):
            raise Fenced
        self._check([(dpid, rule) for (dpid, _, _), rule in coming], old, new)
        counts = self.desired.rule_counts
        limited = self.limits.keys() & switches_of(rendered) if self.limits else ()
        most = {dpid: max(self.limits[dpid], counts[dpid]) for dpid in limited}
        self._swap(name, old, new)
        for dpid, limit in most.items():
            if counts[dpid] > limit:
                self._swap(name, new, old)
                raise TableFull(dpid)
        for (dpid, _, _), rule in coming:
            self.updates.reclassifiers.add(dpid, rule)
        for known, rule in old_rules.items():
            if known not in new_rules:
                self.updates.reclassifiers.end(known[0], rule, self._grace.now)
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

    def _is_of_known_packets(self, old: Compiled, new: Compiled) -> bool:
        """Whether each match of a path has a reclassifier rule for its chain already, at any instance."""
        rules = [
            (dpid, rule) for (dpid, _, cookie), rule in _reclassifiers(new).items() if not cookie & SPLIT
        ]
        cookies, former = {rule.cookie for _, rule in rules}, self.rendered_paths.get(new.follows, old)
        known = [rule for dpid, rule in rules if self.updates.reclassifiers.holds(dpid, rule)]
        known += [rule for rule in _reclassifiers(former).values() if rule.cookie in cookies]
        return {without_port(rule.key) for _, rule in rules} <= {without_port(rule.key) for rule in known}

    def _check(self, coming: list[tuple[int, Rule]], old: Compiled, new: Compiled) -> None:
        """Of the reclassifier rules that a path is to gain."""
        index = self.updates.reclassifiers
        conflicts = {
            (dpid, each.key)
            for dpid, rule in coming
            for each in index.conflicts(dpid, rule)
            if each.priority == rule.priority
            or not self._goes_on_alike(dpid, each, _segment_of(new, dpid, rule))
        }
        if conflicts:
            raise MustWait(for_own_rules=any((dpid, each.key) in conflicts for dpid, each, _ in old.entries))
        if self.awaited and any(self._takes_awaited(dpid, rule) for dpid, rule in coming):
            raise MustWait(for_own_rules=False)

    def _goes_on_alike(self, dpid: int, rule: Rule, segment: int | None) -> bool:
        """Paths that overlap behind a NAT have the same chain there, so equal segments may be mixed."""
        owner = self.desired.owners[dpid].get(rule.key)
        return _segment_of(self.rendered_paths.get(owner, NO_PATH), dpid, rule) == segment

    def _takes_awaited(self, dpid: int, rule: Rule) -> bool:
        """Whether it would take a packet whose way was chosen without it."""
        return rule.key not in self.desired.tables[dpid] and any(
            each.at_risk and each.dpid == dpid and intersect(each.match, rule.match) is not None
            for each in self.awaited.values()
        )

    def _compile(self, rendered: RenderedPath, follows: Hashable) -> Compiled:
        compiled = Compiled(rendered, [], [], follows)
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
            actions, parts = self.forwarding.branch(
                self.labels.first_branching(rule.tree, encap), labelled=False
            )
            compiled.parts.extend(parts)
            return actions
        if not rule.choices:
            return PUNT if kind_of(rule.cookie) == Kind.PUNT else ()
        alone, is_a_flow = len(rule.choices) == 1, kind_of(rule.cookie) != Kind.RESOLVE
        buckets = []
        for weight, first, segment in rule.choices:
            # Few switches let one group hold another, so the first link of a split segment has no failover.
            actions, parts = self.fabric.enter(segment, encap, rule.in_port, is_a_flow, may_fail_over=alone)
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
