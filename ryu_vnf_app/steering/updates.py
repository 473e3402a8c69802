"""From the entries that the switches hold and those that they should hold, to a safe order of writes.

An entry that takes live packets is written only when the switches have confirmed all that it sends them to.
Nothing else orders two writes, so a switch that hangs delays only the paths that need it.

1. At once: punt rules, and the removal of rules that let in packets which no path takes any more. A switch
   gets nothing else until it has confirmed its punt rules.
2. At once: new groups, label rules and reclassifier rules. No packet reaches them yet.
3. A label rule or group that is there is replaced when all that it will lead to is confirmed. One that an
   earlier controller left may lead anywhere until then. One whose way has failed is replaced at once.
4. When all of that is confirmed for a path, its other rules are written, from its last segment to its first.

The rules for a split's classes count as being at the edge wherever they stand: they take packets from the
rule below them. Where that rule changes too, they come before it does and go after, or a
connection would take the instances of another class. `removals` says when the rest of an old path goes, and
`lag` what a confirmation does not yet mean.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping

from ryu_vnf_app.steering.compiled import (
    Compiled,
    PathEntry,
    goes_at_once,
    is_always_fed,
    punts,
    takes_a_class,
    turn,
    waiting_for_others,
)
from ryu_vnf_app.steering.desired import Desired, Place
from ryu_vnf_app.steering.entries import MEANING, Entry, Key, Kind, Rule, rules_of_kind
from ryu_vnf_app.steering.fabric import Fabric
from ryu_vnf_app.steering.grace import Grace
from ryu_vnf_app.steering.installed import Installed, Write
from ryu_vnf_app.steering.lag import Lag
from ryu_vnf_app.steering.parts import Arrival, Failover, NextHop, Part
from ryu_vnf_app.steering.reclassifiers import Reclassifiers, is_same
from ryu_vnf_app.steering.removals import Batch, Removals


def _holds(table: Mapping[Key, Entry], rule: Rule) -> bool:
    there = table.get(rule.key)
    return isinstance(there, Rule) and is_same(there, rule)


class Updates:
    """Call `advance`, send what `take_writes` gives, and hand each answer to `on_answer`."""

    def __init__(
        self,
        desired: Desired,
        fabric: Fabric,
        paths: Mapping[Hashable, Compiled],
        grace: Grace,
        installed: Installed,
    ) -> None:
        self._desired, self._fabric, self._paths, self._grace = desired, fabric, paths, grace
        self.installed, installed.on_found = installed, self._on_found
        self.reclassifiers = Reclassifiers()
        self._removals = Removals(self.installed, grace)
        self.lag = Lag(grace)
        self.removing = False  # off while the paths of an earlier controller are being adopted
        self._uncompared: set[int] = set()  # switches whose undesired entries wait for `removing`
        self._differing: dict[Place, Batch] = {}  # each with the batch since which it has
        self._punts_due: dict[int, set[Key]] = defaultdict(set)
        self._cleared: dict[int, dict[Key, Entry | None]] = defaultdict(dict)  # may be sent; None: remove it
        self._unanswered: dict[int, set[Key]] = {}
        self._paths_due: dict[Hashable, None] = {}
        self._paths_waiting: dict[Place, set[Hashable]] = defaultdict(set)
        self._replacements_waiting: dict[Place, set[Place]] = defaultdict(set)
        self._suspended: set[int] = set()
        self._urgent_removals: set[Place] = set()
        self._corrections = 0

    @property
    def confirmed(self) -> bool:
        """Whether the switches hold all that is desired."""
        return not (self._differing or self.has_news or self.lag.returning)

    @property
    def settled(self) -> bool:
        """Whether they also hold nothing else."""
        return self.confirmed and self._removals.settled and not self._uncompared

    @property
    def has_news(self) -> bool:
        """Whether `advance` has something to look at."""
        return bool(self._paths_due or self._desired.touched)

    @property
    def confirmed_before(self) -> float:
        """A time such that the switches have confirmed whatever was desired before it."""
        return self._removals.confirmed_before

    @property
    def clean_before(self) -> float:
        """A time such that whatever was released before it has left the switches, and their caches."""
        return self.lag.clean_before

    def is_pending(self, place: Place) -> bool:
        """Whether its switch has yet to confirm what is desired there."""
        return place in self._differing or place in self._desired.touched

    def is_writing(self, dpid: int) -> bool:
        return dpid in self._unanswered

    def track(self, name: Hashable) -> None:
        """Has `advance` report this path once it is installed."""
        self._paths_due[name] = None

    def start_removing(self) -> None:
        """Until this is called, entries that are not desired stay in the switches."""
        self.removing = True
        self._desired.touched |= self._removals.batch.released
        while self._uncompared:
            dpid = self._uncompared.pop()
            desired = self._desired.tables[dpid]
            self._desired.touched.update(
                (dpid, key) for key in self.installed.get(dpid, ()) if key not in desired
            )

    def remove_at_once(self, place: Place) -> None:
        """This rule is removed at once, also while nothing else may be."""
        self._urgent_removals.add(place)
        self._desired.touched.add(place)

    @property
    def has_urgent_removals(self) -> bool:
        self._urgent_removals = {
            place for place in self._urgent_removals if place[1] in self.installed.get(place[0], ())
        }
        return bool(self._urgent_removals)

    def suspend(self, switches: set[int]) -> None:
        """Nothing is added to these switches, which would only refuse it."""
        for dpid in self._suspended ^ switches:
            self._desired.touch_all(dpid)
        self._suspended = switches

    def _on_found(self, dpid: int, entries: list[Entry], is_new_table: bool) -> None:
        if is_new_table and entries and not self.removing:  # most of them will be adopted by then
            self._uncompared.add(dpid)
        else:
            self._desired.touched.update((dpid, entry.key) for entry in entries)
        for rule in rules_of_kind(entries, Kind.RECLASSIFIER):
            self.reclassifiers.add(dpid, rule)
            self.reclassifiers.end(dpid, rule, self._grace.now)

    def advance(self) -> list[Hashable]:
        """Clears for sending whatever has become safe. Returns the paths that are now installed."""
        if self._corrections != self.installed.corrections:
            self._corrections = self.installed.corrections
            self._fabric.forget_confirmations()
        for place in self.lag.advance(self._removals.clean_before, self._has_leftovers):
            self._wake(place)
        self._compare_touched()
        due, self._paths_due = self._paths_due, {}
        installed = [name for name in due if self._advance_path(name)]
        if self.removing:
            self._removals.end_batch()
            for dpid, key in self._removals.due():
                self._cleared[dpid][key] = None
            self._expire_reclassifiers()
        return installed

    def _expire_reclassifiers(self) -> None:
        grace, clean_before = self._grace, self.clean_before
        ended = self.reclassifiers.take_ended(
            lambda at: at < clean_before and grace.is_over_behind_labels(at)
        )
        for dpid, rule in ended:
            if _holds(self._desired.tables[dpid], rule):
                continue
            if _holds(self.installed.get(dpid, {}), rule) or self.lag.may_still_take_packets(
                (dpid, rule.key)
            ):
                self.reclassifiers.end(dpid, rule, grace.now)
            else:
                self.reclassifiers.discard(dpid, rule)

    def _compare_touched(self) -> None:
        touched, replacements = self._desired.touched, list[tuple[Place, Entry, Part]]()
        while touched:
            while touched:
                self._compare(touched.pop(), replacements)
            while replacements:  # only now is it known what differs downstream of them
                place, want, part = replacements.pop()
                if missing := self._fabric.awaited_by(part, self._is_installed):
                    self._replacements_waiting[missing[-1]].add(place)
                else:
                    self._cleared[place[0]][place[1]] = want

    def _compare(self, place: Place, replacements: list[tuple[Place, Entry, Part]]) -> None:
        dpid, key = place
        if dpid in self._cleared:
            self._cleared[dpid].pop(key, None)
        table, want = self.installed.get(dpid), self._desired.tables[dpid].get(key)
        if key in self._punts_due.get(dpid, ()):
            self._punt_is_not_due(dpid, key)
            if want is None:  # never written: the rule that it was to overrule takes packets until it goes
                self._differing[place].lasts_until = self._removals.batch.number
        if self._removals.cancel(place) and isinstance(want, Rule) and want.kind == Kind.RECLASSIFIER:
            # Packets will come to it again, and the classes of its former split must not take them.
            classes = [each.key for each in self.reclassifiers.above(dpid, want)]
            self._desired.touched.update((dpid, each) for each in classes)
            if self.removing and self._has_leftovers(dpid, classes):
                self.lag.on_shadowed(place, classes)
        have = None if table is None else table.get(key)
        if key in self._unanswered.get(dpid, ()):  # it is compared again after the answer
            self._differ(place, want)
        elif table is None or want == have or (want is not None and dpid in self._suspended):
            self._settle(place)
        elif want is not None:
            self._differ(place, want)
            owner = self._desired.owners[dpid][key]
            if isinstance(owner, (Arrival, Failover, NextHop)) and have is not None:
                replacements.append((place, want, owner))
            elif goes_at_once(want, have) or (have is None and self._rules_below(dpid, want) == []):
                self._cleared[dpid][key] = want
            else:
                self._paths_due[owner] = None
        elif have is not None and (place in self._urgent_removals or self._stays_fed(dpid, have)):
            self._differ(place, None)
            self._cleared[dpid][key] = None
        else:
            # If it was never replaced, it still leads to what that batch released.
            if place in self._differing:
                self._differing[place].lasts_until = self._removals.batch.number
            self._removals.release(place)
            self._settle(place)

    def _has_leftovers(self, dpid: int, keys: list[bytes]) -> bool:
        table, desired = self.installed.get(dpid, {}), self._desired.tables[dpid]
        return any(key in table and key not in desired for key in keys)

    def _rules_below(self, dpid: int, entry: Entry) -> list[Rule] | None:
        """Of a class's rule behind an instance: those that the switch has. None for any other entry."""
        if isinstance(entry, Rule) and entry.kind == Kind.RECLASSIFIER and takes_a_class(entry):
            table = self.installed[dpid]
            return [each for each in self.reclassifiers.below(dpid, entry) if _holds(table, each)]
        return None

    def _stays_fed(self, dpid: int, entry: Entry) -> bool:
        """Whether one that is no longer desired would go on taking packets, and may be removed."""
        if not (self.removing and is_always_fed(entry)):
            return False
        return all(each.key in self._desired.tables[dpid] for each in self._rules_below(dpid, entry) or ())

    def _punt_is_not_due(self, dpid: int, key: Key) -> None:
        self._punts_due[dpid].discard(key)
        if not self._punts_due[dpid]:
            del self._punts_due[dpid]

    def _differ(self, place: Place, want: Entry | None) -> None:
        if place not in self._differing:
            batch = self._differing[place] = self._removals.batch
            batch.unconfirmed += 1
        if want is not None and punts(want):
            self._punts_due[place[0]].add(place[1])

    def _settle(self, place: Place) -> None:
        batch = self._differing.pop(place, None)
        if batch is not None:
            batch.unconfirmed -= 1
        self._wake(place)

    def _wake(self, place: Place) -> None:
        if place in self._paths_waiting:
            self._paths_due.update(dict.fromkeys(self._paths_waiting.pop(place)))
        if place in self._replacements_waiting:
            self._desired.touched |= self._replacements_waiting.pop(place)

    def _is_installed(self, dpid: int, entry: Entry) -> bool:
        place = dpid, key = dpid, entry.key
        if place in self._differing or place in self.lag.returning:
            return False
        return self.installed.get(dpid, {}).get(key) == entry

    def _serves(self, dpid: int, entry: Entry, segment: int) -> bool:
        """Another path may hold the same key. Its rule will do if it is for the same point of a chain."""
        want = self._desired.tables[dpid][entry.key]
        if (
            segment
            and isinstance(entry, Rule)
            and isinstance(want, Rule)
            and (want.cookie ^ entry.cookie) & MEANING
        ):
            return False
        return self._is_installed(dpid, want)

    def _advance_path(self, name: Hashable) -> bool:
        """Returns whether it is installed. Else it is looked at again when a place that it lacks settles."""
        path = self._paths.get(name)
        if path is None:
            return True
        unwritten = self._unwritten(path)
        awaited = next(self._lacks_first(path, unwritten), None)
        if awaited is None:
            if not unwritten:
                return True
            first = max(map(turn, unwritten))
            for dpid, entry, _ in (each for each in unwritten if turn(each) == first):
                awaited = dpid, key = dpid, entry.key
                may_go = awaited in self._differing and key not in self._unanswered.get(dpid, ())
                if may_go and self._desired.tables[dpid][key] == entry:
                    self._cleared[dpid][key] = entry
        assert awaited is not None
        self._paths_waiting[awaited].add(name)
        return False

    def _unwritten(self, path: Compiled) -> list[PathEntry]:
        """Its entries that are not at work yet."""
        installed, desired, differing, found = self.installed, self._desired.tables, self._differing, []
        returning = self.lag.returning
        for each in path.entries:
            dpid, entry, _ = each
            key = entry.key
            if (
                (dpid, key) in differing
                or dpid not in installed
                or (returning and (dpid, key) in returning)
                or not (installed[dpid].get(key) is desired[dpid][key] is entry or self._serves(*each))
            ):
                found.append(each)
        return found

    def _lacks_first(self, path: Compiled, unwritten: list[PathEntry]) -> Iterator[Place]:
        """The places that must be confirmed before any rule sends live packets along a path."""
        if self._punts_due:
            yield from ((dpid, key) for dpid, _, _ in path.entries for key in self._punts_due.get(dpid, ()))
        for dpid, entry, _ in unwritten:
            have = self.installed.get(dpid, {}).get(entry.key)
            if have is not entry and goes_at_once(entry, have):
                yield dpid, entry.key
        yield from self._fabric.unconfirmed(path.parts, self._is_installed)
        if unwritten and (leader := self._paths.get(path.follows)) is not None:
            own = {(dpid, entry.key) for dpid, entry, _ in path.entries}
            places = ((dpid, entry.key) for dpid, entry, _ in self._unwritten(leader))
            yield from (place for place in places if place not in own)

    def lacks_any(self, name: Hashable, places: set[Place]) -> bool:
        """Whether a path cannot be installed without one of these."""
        path = self._paths.get(name)
        own = () if path is None else ((dpid, entry.key) for dpid, entry, _ in path.entries)
        return path is not None and not (
            places.isdisjoint(own) and places.isdisjoint(self._lacks_first(path, self._unwritten(path)))
        )

    def take_writes(self, is_connected: Callable[[int], bool]) -> dict[int, Write]:
        """At most one for each switch, and none for a switch that has yet to answer its last."""
        writes = {}
        for dpid, cleared in list(self._cleared.items()):
            if cleared and dpid not in self._unanswered and is_connected(dpid):
                write = self._write_for(dpid, cleared)
                if entries := write.entries:
                    writes[dpid], self._unanswered[dpid] = write, {entry.key for entry in entries}
            if not cleared:
                del self._cleared[dpid]
        return writes

    def _write_for(self, dpid: int, cleared: dict[Key, Entry | None]) -> Write:
        write, table, punts = Write(), self.installed[dpid], self._punts_due.get(dpid)
        going = [table[key] for key, want in cleared.items() if want is None]
        if any(map(takes_a_class, going)):  # nor do they go before the rule below them is replaced
            changing = (table[key] for at, key in self._differing if at == dpid and key in table)
            going += [each for each in changing if not takes_a_class(each)]
        coming = [want for key, want in cleared.items() if want is not None and key not in table]
        later = waiting_for_others(going, classes_wait=True)
        later |= waiting_for_others(coming, classes_wait=False)
        for key, want in list(cleared.items()):
            if key in later:
                continue
            if want is None:
                write.remove.append(table[key])
            elif punts and key not in punts:
                continue
            elif key in table:
                write.replace.append(want)
            else:
                write.add.append(want)
            del cleared[key]
        return write

    def on_answer(self, dpid: int, done: Write) -> None:
        """`done` is the part of the switch's write that took effect."""
        self.installed.record(dpid, done)
        self.lag.on_confirmed(dpid, done)
        self.end_write(dpid)

    def end_write(self, dpid: int) -> None:
        """What the switch is not known to hold of its write is compared again."""
        table, desired, touched = self.installed.get(dpid), self._desired.tables[dpid], self._desired.touched
        for key in self._unanswered.pop(dpid, ()):
            want = desired.get(key)
            if want is not None and table is not None and table.get(key) is want:
                if dpid in self._punts_due:
                    self._punt_is_not_due(dpid, key)
                self._settle((dpid, key))
            else:
                touched.add((dpid, key))

    def forget(self, dpid: int) -> None:
        """For a switch that is given up."""
        self.installed.forget(dpid)
        self.end_write(dpid)
