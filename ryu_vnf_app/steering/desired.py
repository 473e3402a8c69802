"""The entries that the switches should hold, each for as long as anything holds it."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Hashable

from ryu_vnf_app.steering.entries import Entry, Key, Rule

Place = tuple[int, Key]  # a datapath id, and a key in that switch


class Desired:
    """Where several owners hold one key, the latest decides its entry."""

    def __init__(self) -> None:
        self.tables: dict[int, dict[Key, Entry]] = defaultdict(dict)
        self.owners: dict[int, dict[Key, Hashable]] = defaultdict(dict)
        self.rule_counts: Counter[int] = Counter()
        self.touched: set[Place] = set()  # to be compared with what is installed
        # The other holders of a key. Their entries differ while one policy's flow takes over from another's.
        self._beneath: dict[Place, list[tuple[Entry, Hashable]]] = {}

    def hold(self, dpid: int, entry: Entry, owner: Hashable = None) -> None:
        """`owner` is the name of a rendered path, a part of the fabric, or None for a punt rule."""
        table, owners, key = self.tables[dpid], self.owners[dpid], entry.key
        if key in table:
            self._beneath.setdefault((dpid, key), []).append((table[key], owners[key]))
        elif isinstance(entry, Rule):
            self.rule_counts[dpid] += 1
        table[key], owners[key] = entry, owner
        self.touched.add((dpid, key))

    def release(self, dpid: int, entry: Entry, owner: Hashable = None) -> None:
        table, owners, key = self.tables[dpid], self.owners[dpid], entry.key
        holders = self._beneath.pop((dpid, key), None)
        if holders is None:
            del table[key], owners[key]
            self.rule_counts[dpid] -= isinstance(entry, Rule)
        else:
            holders.append((table[key], owners[key]))
            holders.remove((entry, owner))
            table[key], owners[key] = holders.pop()
            if holders:
                self._beneath[dpid, key] = holders
        self.touched.add((dpid, key))

    def touch_all(self, dpid: int) -> None:
        """Has all of a switch's desired entries compared again."""
        self.touched.update((dpid, key) for key in self.tables[dpid])
