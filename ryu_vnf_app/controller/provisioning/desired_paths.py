"""Puts rendered paths into the ruleset, and keeps the indexes that lead back from equipment to them."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable
from typing import Generic, TypeVar

from ryu_vnf_app.controller.traffic.flow import Flow
from ryu_vnf_app.controller.traffic.telemetry.metering import Counted
from ryu_vnf_app.steering.classes import class_of
from ryu_vnf_app.steering.compiled import Compiled
from ryu_vnf_app.steering.dataplane import NO_PATH, Dataplane, TableFull, rules_needed, switches_of
from ryu_vnf_app.steering.desired import Place
from ryu_vnf_app.steering.entries import COUNTED, SPLIT, Rule, runs_backwards
from ryu_vnf_app.steering.rendered_paths import RenderedPath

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


def ports_of(rendered: RenderedPath) -> set[Hashable]:
    """Those that it leaves switches by."""
    return {step[:2] for rule in rendered for choice in rule.choices for step in choice.segment}


def _counted(compiled: Compiled) -> list[tuple[int, Rule]]:
    return [
        (dpid, rule) for dpid, rule, _ in compiled.entries if isinstance(rule, Rule) and rule.cookie & COUNTED
    ]


def _is_in_plan(name: Hashable) -> bool:
    """Whether the plan counts its rules. That must not change while a flow lives."""
    return isinstance(name, Flow) and name.kind in ("steered", "to-nat", "from-nat")


def _unplanned_rules(name: Hashable, rendered: RenderedPath) -> Counter[int]:
    in_plan = _is_in_plan(name)
    return rules_needed(rule for rule in rendered if not in_plan or rule.cookie & SPLIT)


class DesiredPaths:
    """A path is named by its flow, or for ARP by a switch and a host, or by a routed appliance's port."""

    def __init__(self, dataplane: Dataplane) -> None:
        self._dataplane = dataplane
        self.counted: dict[Place, Counted] = {}  # the rules whose counters give rates
        self._unplanned: Counter[int] | None = None  # counted only while some table has a limit
        self._outdated: set[Hashable] = set()

    def get(self, name: Hashable) -> RenderedPath:
        return self._dataplane.rendered_paths.get(name, NO_PATH).rendered

    def unplanned_rules(self) -> Counter[int]:
        """By switch, the most that no plan knows of."""
        if not self._dataplane.limits:
            self._unplanned = None
        elif self._unplanned is None:
            self._unplanned = Counter()
            for name, path in self._dataplane.rendered_paths.items():
                self._unplanned.update(_unplanned_rules(name, path.rendered))
        return self._unplanned or Counter()

    def require_spare_room(self, rendered: RenderedPath) -> None:
        """Half of a limited table is kept for flows' own rules. Raises TableFull."""
        limits, counts = self._dataplane.limits, self._dataplane.desired.rule_counts
        for dpid in limits.keys() & switches_of(rendered) if limits else ():
            if 2 * counts[dpid] >= limits[dpid]:
                raise TableFull(dpid)

    def outdate_all(self) -> None:
        """For when the same rendered path would give other rules."""
        self._outdated = set(self._dataplane.rendered_paths)

    def set(self, name: Hashable, rendered: RenderedPath, fenced: bool = False) -> bool:
        """Returns whether that changes anything. Raises what `Dataplane.set_path` does."""
        old = self._dataplane.rendered_paths.get(name, NO_PATH)
        if rendered == old.rendered and name not in self._outdated:
            return False
        self._dataplane.set_path(name, rendered, fenced)
        self._outdated.discard(name)
        if self._unplanned is not None:
            self._unplanned.subtract(_unplanned_rules(name, old.rendered))
            self._unplanned.update(_unplanned_rules(name, rendered))
        if isinstance(name, Flow):
            self._count_for(name, old, self._dataplane.rendered_paths.get(name, NO_PATH))
        return True

    def _count_for(self, flow: Flow, old: Compiled, new: Compiled) -> None:
        for dpid, rule in _counted(old):
            if self.counted.get((dpid, rule.key), (None,))[0] is flow:
                del self.counted[dpid, rule.key]
        for dpid, rule in _counted(new):
            backwards = runs_backwards(rule.cookie)
            self.counted[dpid, rule.key] = flow, backwards, class_of(rule.match) if rule.cookie & SPLIT else 0
