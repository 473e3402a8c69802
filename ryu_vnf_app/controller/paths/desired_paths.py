"""Puts rendered paths into the ruleset, and keeps the indexes that lead back from equipment to them."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Iterator
from typing import Generic, TypeVar

from ryu_vnf_app.controller.traffic.flows import Flow
from ryu_vnf_app.controller.traffic.metering import Counted
from ryu_vnf_app.steering.classes import class_of
from ryu_vnf_app.steering.desired import Place
from ryu_vnf_app.steering.rendered_paths import RenderedPath
from ryu_vnf_app.steering.rules import COUNTED, OPPOSITE, REPLY, SPLIT, Rule
from ryu_vnf_app.steering.ruleset import Ruleset, rules_needed
from ryu_vnf_app.steering.updates import Compiled

T = TypeVar("T", bound=Hashable)


class Users(Generic[T]):
    """From each link or instance to the paths that cross it."""

    def __init__(self) -> None:
        self._of: dict[Hashable, dict[T, None]] = defaultdict(dict)

    def move(self, user: T, old: set[Hashable], new: set[Hashable]) -> None:
        for part in new - old:
            self._of[part][user] = None
        for part in old - new:
            del self._of[part][user]
            if not self._of[part]:
                del self._of[part]

    def of(self, parts: Iterable[Hashable]) -> dict[T, None]:
        return {user: None for part in parts for user in self._of.get(part, ())}


def _counted(compiled: Compiled | None) -> Iterator[tuple[Place, bool, int]]:
    for dpid, rule, _ in compiled.entries if compiled else ():
        if isinstance(rule, Rule) and rule.cookie & COUNTED:
            backwards = bool(rule.cookie & REPLY) != bool(rule.cookie & OPPOSITE)
            yield (dpid, rule.key), backwards, class_of(rule.match) if rule.cookie & SPLIT else 0


def _is_in_plan(name: Hashable) -> bool:
    """Whether the plan counts its rules. That must not change while a flow lives."""
    return isinstance(name, Flow) and name.policy is not None and not (name.key.routed or name.is_multicast)


class DesiredPaths:
    """A path is named by its flow, or for ARP by a switch and a host."""

    def __init__(self, rules: Ruleset) -> None:
        self._rules = rules
        self.counted: dict[Place, Counted] = {}  # the rules whose counters give rates
        self.unplanned_rules: Counter[int] = Counter()  # by switch, the most that no plan knows of
        self._outdated: set[Hashable] = set()

    def get(self, name: Hashable) -> RenderedPath:
        compiled = self._rules.rendered_paths.get(name)
        return () if compiled is None else compiled.rendered

    def outdate_all(self) -> None:
        """For when the same rendered path would give other rules."""
        self._outdated = set(self._rules.rendered_paths)

    def set(self, name: Hashable, rendered: RenderedPath) -> bool:
        """Returns whether that changes anything. Raises what `Ruleset.set_path` does."""
        if rendered == self.get(name) and name not in self._outdated:
            return False
        old = self._rules.rendered_paths.get(name)
        self._rules.set_path(name, rendered)
        self._outdated.discard(name)
        new, in_plan = self._rules.rendered_paths.get(name), _is_in_plan(name)
        for compiled, count in ((old, self.unplanned_rules.subtract), (new, self.unplanned_rules.update)):
            rules = compiled.rendered if compiled else ()
            if unplanned := tuple(rule for rule in rules if not in_plan or rule.cookie & SPLIT):
                count(rules_needed(unplanned))
        if isinstance(name, Flow):
            for place, *_ in _counted(old):
                if self.counted.get(place, (None,))[0] is name:
                    del self.counted[place]
            self.counted.update((place, (name, back, number)) for place, back, number in _counted(new))
        return True
