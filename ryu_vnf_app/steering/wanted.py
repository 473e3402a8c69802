"""The entries that the switches should hold, with a count of the users of each."""

from __future__ import annotations

from collections import Counter, defaultdict

from ryu_vnf_app.steering.rules import Entry, Key, Rule

Place = tuple[int, Key]  # a datapath id, and a key in that switch


class Wanted:
    def __init__(self) -> None:
        self.tables: dict[int, dict[Key, Entry]] = defaultdict(dict)
        self.rule_counts: Counter[int] = Counter()
        self.touched: set[Place] = set()
        self._further_users: dict[Place, int] = {}

    def hold(self, dpid: int, entry: Entry) -> None:
        table, key = self.tables[dpid], entry.key
        if key in table:
            self._further_users[dpid, key] = self._further_users.get((dpid, key), 0) + 1
        elif isinstance(entry, Rule):
            self.rule_counts[dpid] += 1
        table[key] = entry
        self.touched.add((dpid, key))

    def release(self, dpid: int, entry: Entry) -> None:
        place = dpid, entry.key
        further = self._further_users.pop(place, 0)
        if further > 1:
            self._further_users[place] = further - 1
        elif not further:
            del self.tables[dpid][place[1]]
            self.rule_counts[dpid] -= isinstance(entry, Rule)
            self.touched.add(place)
