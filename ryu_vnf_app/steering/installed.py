"""What the switches are known to hold: what they listed, and the writes that they have confirmed since."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

from ryu_vnf_app.steering.desired import Desired
from ryu_vnf_app.steering.entries import Entry, Key, Kind, Rule, rules_of_kind


@dataclass
class Write:
    """Changes to one switch, which it confirms together. Removals take effect first."""

    remove: list[Entry] = field(default_factory=list)
    add: list[Entry] = field(default_factory=list)
    replace: list[Entry] = field(default_factory=list)

    @property
    def entries(self) -> list[Entry]:
        return [*self.remove, *self.add, *self.replace]


class Installed(dict[int, dict[Key, Entry]]):
    """The table of each switch that has been read, by datapath id."""

    # Is told of the entries that a switch has and that we did not write, and whether its table is new to us.
    on_found: Callable[[int, list[Entry], bool], None]

    def __init__(self, desired: Desired) -> None:
        super().__init__()
        self._desired = desired
        self.corrections = 0  # how often a table turned out not to be as it was known
        self._written_since: dict[int, set[Key]] = {}  # for each switch that is being observed
        self._rewritten: dict[int, set[Key]] = {}

    def take_rewritten(self, dpid: int) -> set[Key]:
        """The entries that were replaced or removed since the last call: their counters mix two meanings."""
        keys, self._rewritten[dpid] = self._rewritten.get(dpid, set()), set()
        return keys

    def rules(self, dpid: int, *kinds: int) -> list[Rule]:
        return rules_of_kind(self.get(dpid, {}).values(), *kinds)

    def holds_paths(self, dpid: int) -> bool:
        return any(isinstance(each, Rule) and each.kind != Kind.PUNT for each in self.get(dpid, {}).values())

    def observe(self, dpid: int, entries: Iterable[Entry], differences: list[Entry]) -> Iterator[None]:
        """Takes what a switch holds at this moment, and adds to `differences` where that is news.

        It works in steps, since a table can be large. Changes that are confirmed meanwhile are newer.
        """
        newer = self._written_since[dpid] = set[Key]()

        def steps() -> Iterator[None]:
            known, seen, strange, missing = self.get(dpid, {}), set(), [], []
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
            differences.extend(missing + strange)
            if dpid in self:
                self._correct(dpid, missing, strange)
            else:
                self[dpid] = {entry.key: entry for entry in strange}
                self.corrections += bool(strange)
                self._desired.touch_all(dpid)
                self.on_found(dpid, strange, True)

        return steps()

    def forget(self, dpid: int) -> None:
        if dpid in self:
            self._correct(dpid, list(self[dpid].values()), [])
            self._desired.touch_all(dpid)
            del self[dpid]

    def _correct(self, dpid: int, missing: list[Entry], strange: list[Entry]) -> None:
        self.record(dpid, Write(remove=missing, add=strange))
        self.corrections += bool(missing or strange)
        self._desired.touched.update((dpid, entry.key) for entry in missing)
        self.on_found(dpid, strange, False)

    def record(self, dpid: int, write: Write) -> None:
        """Takes note of changes that a switch has confirmed."""
        table = self.get(dpid)
        if table is None:
            return
        newer, rewritten = self._written_since.get(dpid), self._rewritten.get(dpid)
        for entry in write.entries:
            key = entry.key
            if newer is not None:
                newer.add(key)
            old = table.pop(key, None)
            if old is not None and rewritten is not None:
                rewritten.add(key)
        for entry in (*write.add, *write.replace):
            table[entry.key] = entry
