"""The entries that the switches should hold, each for as long as anything holds it."""

from __future__ import annotations

from collections import Counter, defaultdict

from ryu_vnf_app.steering.rules import Entry, Key, Rule

Place = tuple[int, Key]  # a datapath id, and a key in that switch


class Desired:
    def __init__(self) -> None:
        self.tables: dict[int, dict[Key, Entry]] = defaultdict(dict)
        self.rule_counts: Counter[int] = Counter()
        self.touched: set[Place] = set()
        # The other holders of a key. Their entries differ while one policy's flow takes over from another's.
        self._beneath: dict[Place, list[Entry]] = {}

    def hold(self, dpid: int, entry: Entry) -> None:
        table, key = self.tables[dpid], entry.key
        if key in table:
            self._beneath.setdefault((dpid, key), []).append(table[key])
        elif isinstance(entry, Rule):
            self.rule_counts[dpid] += 1
        table[key] = entry
        self.touched.add((dpid, key))

    def release(self, dpid: int, entry: Entry) -> None:
        table, key = self.tables[dpid], entry.key
        holders = [*self._beneath.pop((dpid, key), ()), table.pop(key)]
        holders.remove(entry)
        if holders:
            table[key] = holders.pop()
        else:
            self.rule_counts[dpid] -= isinstance(entry, Rule)
        if holders:
            self._beneath[dpid, key] = holders
        self.touched.add((dpid, key))
