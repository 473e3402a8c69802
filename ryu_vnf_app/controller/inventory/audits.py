"""Reads each switch's table: when it connects, and then now and again, to find what has been changed."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Callable

from ryu_vnf_app.controller.inventory.selftests import note_foreign_rules
from ryu_vnf_app.controller.outside import Unreadable, Wire
from ryu_vnf_app.controller.pace import Work
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.steering.dataplane import Dataplane
from ryu_vnf_app.steering.entries import Entry, is_ours

Reader = Callable[[int, Sequence[Entry]], None]
_AUDITED_RULES_PER_S = 2000
_SLICES_AT_START = 20  # no other work is waiting yet


class Audits:
    """`on_read` is told of each table that has been taken in, and whether it had been known before."""

    def __init__(
        self, world: World, wire: Wire, dataplane: Dataplane, on_read: Callable[[int, bool], None]
    ) -> None:
        self._world, self._wire, self._dataplane, self._on_read = world, wire, dataplane, on_read
        self._switches = world.topology.switches
        self.reading: dict[int, Work] = {}
        self._tables: dict[int, int] = {}  # the number of the one in use
        self._readers: dict[int, list[Reader]] = defaultdict(list)
        self._audit_at: dict[int, float] = {}
        self._audited_at: dict[int, float] = {}

    def begin(self, dpid: int, table: int) -> None:
        """For a switch that has just connected."""
        self._tables[dpid] = table
        self._wire.read(dpid, table)

    def end(self, dpid: int) -> None:
        """For one that has disconnected."""
        for by_switch in (self._tables, self._audit_at, self._readers, self.reading):
            by_switch.pop(dpid, None)

    def tick(self) -> None:
        """Asks for no further table while one has yet to be taken in."""
        if self._audit_at and not self.reading:
            dpid = min(self._audit_at, key=self._audit_at.__getitem__)
            if self._audit_at[dpid] <= self._world.now:
                self.audit(dpid)

    def audit_soon(self, dpid: int) -> None:
        """Has a switch's table read back, but not more than once a second."""
        if dpid in self._audit_at and self._audit_at[dpid] < math.inf:
            self._audit_at[dpid] = min(self._audit_at[dpid], self._audited_at.get(dpid, 0) + 1)

    def audit(self, dpid: int, reader: Reader | None = None) -> None:
        """Reads a switch's entries back. `reader` sees them all, as they were before any mending."""
        if dpid not in self._audit_at:
            return
        if reader is not None:
            self._readers[dpid].append(reader)
        self._audit_at[dpid], self._audited_at[dpid] = math.inf, self._world.now
        self._wire.read(dpid, self._tables[dpid])

    def on_entries(self, dpid: int, entries: Iterable[Entry]) -> None:
        """`entries` may be lazy. They are taken in by `advance`."""
        everything: list[Entry] = []
        foreign: list[Entry] = []
        differences: list[Entry] = []

        def ours() -> Iterator[Entry]:
            for entry in entries:
                everything.append(entry)
                if is_ours(entry):
                    yield entry
                else:
                    foreign.append(entry)

        def take_in(steps: Work, known: bool) -> Work:
            yield from steps
            note_foreign_rules(self._switches[dpid], foreign)
            for reader in self._readers.pop(dpid, ()):
                reader(dpid, everything)
            self._conclude(dpid, known, differences)

        updates = self._dataplane.updates
        self.reading[dpid] = take_in(
            updates.installed.observe(dpid, ours(), differences), dpid in updates.installed
        )

    def to_read(self, with_audits: bool) -> list[int]:
        """Switches that wait for it to take part come before those that are only being audited."""
        waiting = [dpid for dpid in self.reading if with_audits or not self._switches[dpid].connected]
        return sorted(waiting, key=lambda dpid: self._switches[dpid].connected)

    def advance(self, with_audits: bool) -> None:
        pace = self._world.pace
        for dpid in pace.some(self.to_read(with_audits), 1 if self._world.ready else _SLICES_AT_START):
            try:
                if pace.work_on(self.reading[dpid]):
                    del self.reading[dpid]
            except Unreadable as error:
                del self.reading[dpid]
                self._world.journal.note("switch", f"switch {self._switches[dpid].name}: {error}", "warning")
                self._wire.close(dpid)

    def _conclude(self, dpid: int, known: bool, differences: list[Entry]) -> None:
        world, rules = self._world, sum(self._dataplane.desired.rule_counts.values())
        self._dataplane.labels.reserve(dpid, differences)
        self._audit_at[dpid] = world.now + max(world.config.timers.audit_s, rules / _AUDITED_RULES_PER_S)
        if known and differences:
            world.journal.counters["rules_found_changed"] += len(differences)
            what = f"{len(differences)} entries, such as {differences[0]}"
            world.journal.note(
                "rules", f"switch {world.switch_name(dpid)} differs in {what}; mending", "warning"
            )
        self._on_read(dpid, known)
