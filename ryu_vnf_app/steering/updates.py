"""From the entries that the switches hold and those that they should hold, to a safe order of changes.

An update is a list of phases. The switches confirm one phase before the next is sent; within a phase
the changes may take effect in any order, or only in part.

1. Punt rules are added, and classifier rules that are no longer desired are closed.
2. Groups, label rules and the reclassifier rules are added. No packet reaches them yet.
3. Label rules and groups are replaced. One that an earlier controller left may lead anywhere until then.
4. Classifier rules are replaced, and those at the edge are opened.

The rules of a split count as being at the edge wherever they stand: they take packets from the rule below
them for as long as they are there.

What is no longer desired goes in a later update, once the packets in flight have left it.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from ryu_vnf_app.steering.desired import Desired, Place
from ryu_vnf_app.steering.reclassifiers import Reclassifiers
from ryu_vnf_app.steering.rules import COUNTED, SPLIT, Entry, Key, Kind, Meter, Rule

_MOST_REMOVALS = 2000  # in one update, which keeps each short


def _is_at_the_edge(entry: Entry) -> bool:
    """Whether packets reach it without any other rule of its rendered path sending them there."""
    return isinstance(entry, Rule) and (
        entry.kind in (Kind.CLASSIFIER, Kind.RESOLVE) or bool(entry.cookie & SPLIT)
    )


def _is_always_fed(entry: Entry) -> bool:
    """The rule at a NAT is fed by another path. The rest of its own only empties once it is removed."""
    at_a_nat = isinstance(entry, Rule) and entry.kind == Kind.RECLASSIFIER and bool(entry.cookie & COUNTED)
    return at_a_nat or _is_at_the_edge(entry)


@dataclass
class Write:
    """The changes of one phase to one switch."""

    remove: list[Entry] = field(default_factory=list)
    add: list[Entry] = field(default_factory=list)
    replace: list[Entry] = field(default_factory=list)


Phase = dict[int, Write]


class Updates:
    def __init__(self, desired: Desired) -> None:
        self._desired = desired
        self.installed: dict[int, dict[Key, Entry]] = {}
        self.removing = False  # off while the rendered paths of an earlier controller are being adopted
        self._barred: set[int] = set()
        self._pending: set[Place] = set()
        self._leaving: set[Place] = (
            set()
        )  # undesired, but packets may be sent to it until this update is done
        # For each: a time before it was released, and the time since when no packet has been sent to it.
        self._stale: dict[Place, tuple[float, float]] = {}
        self._committed_at = self._swept_at = float("-inf")
        self.reclassifiers = Reclassifiers()
        # Rules that a switch has lost. Packets are still sent to them, so they stay rivals until they are
        # put back or have been undesired for long enough. With each: since when.
        self._vanished: dict[Place, tuple[Rule, float | None]] = {}
        self._condemned: set[Place] = set()
        self._written_since: dict[int, set[Key]] = {}  # for each switch that is being observed
        self._rewritten: dict[int, set[Key]] = {}

    def take_rewritten(self, dpid: int) -> set[Key]:
        """The entries that were replaced or removed since the last call: their counters mix two meanings."""
        keys, self._rewritten[dpid] = self._rewritten.get(dpid, set()), set()
        return keys

    def observe(self, dpid: int, entries: Iterable[Entry], differences: list[Entry]) -> Iterator[None]:
        """Takes what a switch holds at this moment, and adds to `differences` where that is news.

        It works in steps, since a table can be large. Changes that are confirmed meanwhile are newer.
        """
        newer = self._written_since[dpid] = set[Key]()

        def steps() -> Iterator[None]:
            known, seen, strange, missing = self.installed.get(dpid, {}), set(), [], []
            for entry in entries:
                seen.add(entry.key)
                if known.get(entry.key) != entry:
                    strange.append(entry)
                yield
            for entry in list(known.values()):
                if entry.key not in seen:
                    missing.append(entry)
                yield
            del self._written_since[dpid]
            missing, strange = (
                [each for each in part if each.key not in newer] for part in (missing, strange)
            )
            if dpid not in self.installed:
                self.installed[dpid] = {}
                self._desired.touched.update((dpid, key) for key in self._desired.tables[dpid])
            self._lose(dpid, missing)
            self.record(dpid, Write(add=strange))
            differences.extend(missing + strange)
            self._desired.touched.update((dpid, entry.key) for entry in missing + strange)

        return steps()

    def _lose(self, dpid: int, entries: list[Entry]) -> None:
        self.record(dpid, Write(remove=entries))
        for rule in entries:
            if isinstance(rule, Rule) and rule.kind == Kind.RECLASSIFIER:
                self.reclassifiers.add(dpid, rule)
                self._vanished[dpid, rule.key] = rule, None

    def forget(self, dpid: int) -> None:
        if dpid in self.installed:
            self._lose(dpid, list(self.installed[dpid].values()))
            del self.installed[dpid]

    def condemn(self, place: Place) -> None:
        """This classifier rule is closed in the next update, also while nothing else may be removed."""
        self._condemned.add(place)
        self._desired.touched.add(place)

    @property
    def has_condemned(self) -> bool:
        self._condemned = {place for place in self._condemned if place[1] in self.installed.get(place[0], ())}
        return bool(self._condemned)

    def bar(self, switches: set[int]) -> None:
        """Nothing is added to these switches, so that they cannot hold up the others by refusing it."""
        for dpid in self._barred - switches:
            self._desired.touched.update((dpid, key) for key in self._desired.tables[dpid])
        self._barred = switches

    def record(self, dpid: int, write: Write) -> None:
        """Takes note of changes that a switch has confirmed."""
        table = self.installed.get(dpid)
        if table is None:
            return
        for entry in (*write.remove, *write.add, *write.replace):
            if dpid in self._written_since:
                self._written_since[dpid].add(entry.key)
            old = table.pop(entry.key, None)
            if old is not None and dpid in self._rewritten:
                self._rewritten[dpid].add(entry.key)
            if isinstance(old, Rule) and old.kind == Kind.RECLASSIFIER:
                self.reclassifiers.discard(dpid, old)
        for entry in write.remove:
            self._stale.pop((dpid, entry.key), None)
        for entry in (*write.add, *write.replace):
            table[entry.key] = entry
            if isinstance(entry, Rule) and entry.kind == Kind.RECLASSIFIER:
                self.reclassifiers.add(dpid, entry)
                self._vanished.pop((dpid, entry.key), None)

    def _let_vanished_go(self, now: float, in_flight_s: float) -> None:
        if now < self._swept_at + in_flight_s / 4:
            return
        self._swept_at = now
        for (dpid, key), (rule, since) in list(self._vanished.items()):
            if key in self._desired.tables[dpid] or not self.removing:
                self._vanished[dpid, key] = rule, None
            elif since is None:
                self._vanished[dpid, key] = rule, now
            elif since < min(now - 2 * in_flight_s, self.clean_before(now)):
                del self._vanished[dpid, key]
                self.reclassifiers.discard(dpid, rule)

    def next_update(self, now: float, in_flight_s: float, switch_missing: bool) -> list[Phase] | None:
        """The phases that are due, or None. Call `commit` once all are confirmed; else call this again."""
        self._pending |= self._desired.touched
        self._desired.touched.clear()
        if self.removing and self._leaving:
            self._pending |= self._leaving
        phases: list[Phase] = [defaultdict(Write) for _ in range(4)]
        for place in self._pending:
            self._compare(place, phases)
        if not any(phases):
            self.commit(now)
            self._let_vanished_go(now, in_flight_s)
            # A switch that is out of reach may go on sending labels until the rules that take them are gone.
            phases = self._removals(now, in_flight_s, in_flight_s * (2 if switch_missing else 1))
        return [dict(phase) for phase in phases if phase] or None

    def _compare(self, place: Place, phases: list[Phase]) -> None:
        dpid, key = place
        self._leaving.discard(place)
        table = self.installed.get(dpid)
        if table is None:
            return
        want, have = self._desired.tables[dpid].get(key), table.get(key)
        self._stale.pop(place, None)
        if want == have:
            return
        if want is None:
            assert have is not None
            if (self.removing and _is_always_fed(have)) or place in self._condemned:
                phases[0][dpid].remove.append(have)
            else:
                self._leaving.add(place)
            return
        if dpid in self._barred:
            return
        kind = want.kind if isinstance(want, Rule) else None
        if kind == Kind.PUNT or isinstance(want, Meter):
            number = 0
        elif have is None:
            number = 3 if _is_at_the_edge(want) else 1
        else:
            number = 2 if kind in (Kind.LABEL, None) else 3
        write = phases[number][dpid]
        (write.add if have is None else write.replace).append(want)

    def commit(self, now: float) -> None:
        self._pending.clear()
        if self.removing:
            times = self._committed_at, now
            self._stale.update((p, times) for p in self._leaving if p[1] in self.installed.get(p[0], ()))
            self._leaving.clear()
            self._committed_at = now

    def _removals(self, now: float, label_s: float, rest_s: float) -> list[Phase]:
        """Rules that carry packets first. Then what those relied on: punt rules, groups and meters."""
        phases: list[Phase] = [defaultdict(Write) for _ in range(3)]
        waiting, count = False, itertools.count()
        for (dpid, key), (_, since) in self._stale.items():
            entry = self.installed[dpid][key]
            kind = entry.kind if isinstance(entry, Rule) else None
            if kind == Kind.PUNT and not waiting:  # it only has to outlast what became stale before it
                phases[1][dpid].remove.append(entry)
            elif now - since < label_s:
                break
            elif kind == Kind.PUNT or (kind != Kind.LABEL and now - since < rest_s):
                waiting = True
            elif kind not in (Kind.LABEL, Kind.RECLASSIFIER):
                phases[2 if isinstance(entry, Meter) else 1][dpid].remove.append(entry)
            else:
                phases[0][dpid].remove.append(entry)
                if next(count) == _MOST_REMOVALS:
                    return phases[:1]
        return phases

    def holds_paths(self, dpid: int) -> bool:
        entries = self.installed.get(dpid, {}).values()
        return any(isinstance(entry, Rule) and entry.kind != Kind.PUNT for entry in entries)

    def clean_before(self, now: float) -> float:
        """A time such that whatever was released before it has left the switches."""
        if self._pending or self._leaving or self._desired.touched or not self.removing:
            return float("-inf")
        return next(iter(self._stale.values()), (now, now))[0]

    @property
    def settled(self) -> bool:
        return not (self._pending or self._leaving or self._stale or self._desired.touched)
