"""The reclassifier rules that packets may be on their way to.

A rule counts from when it is first desired or found in a switch, until no packet can be sent to it any more.
That is longer than the switch has it: a switch that restarts loses its rules, and the packets still come.
"""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator

from ryu_vnf_app.steering.entries import MEANING, SPLIT, Priority, Rule, intersect, is_within
from ryu_vnf_app.steering.oxm import port_and_macs

_ADDRESS_FIELDS = ("ipv4_src", "ipv4_dst", "ipv6_src", "ipv6_dst")
_Group = tuple[int, bytes, bool]  # a switch, a port, and whether its rules match MAC addresses


def _place(dpid: int, rule: Rule) -> tuple[_Group, Hashable]:
    """Behind a NAT or a router, a rule takes any MAC addresses, and just two IP addresses."""
    port, macs = port_and_macs(rule.key)
    ends = macs or tuple(field for field in rule.match if field[0] in _ADDRESS_FIELDS)
    return (dpid, port, macs is not None), ends


def serves_the_same(one: Rule, other: Rule) -> bool:
    """Whether both are for the same point of the same chain."""
    return not (one.cookie ^ other.cookie) & MEANING


def is_same(one: Rule, other: Rule) -> bool:
    """Where they send their packets does not matter."""
    return one.key == other.key and serves_the_same(one, other)


def _rank(rule: Rule) -> int:
    """Behind a NAT, priorities shift with the policies, and say nothing."""
    return min(rule.priority, Priority.TRANSLATED)


class Reclassifiers:
    """An index by the port that they match, and by their two ends. Those have few rules, mostly one."""

    def __init__(self) -> None:
        self._groups: dict[_Group, dict[Hashable, tuple[Rule, ...]]] = {}
        # Those that may no longer be desired, by switch, key and meaning. With each, since when.
        self._ending = OrderedDict[tuple[int, bytes, int], tuple[Rule, float]]()

    def add(self, dpid: int, rule: Rule) -> None:
        group, ends = _place(dpid, rule)
        by_ends = self._groups.setdefault(group, {})
        known = by_ends.get(ends)
        by_ends[ends] = (rule,) if known is None else (*[e for e in known if not is_same(e, rule)], rule)

    def end(self, dpid: int, rule: Rule, now: float) -> None:
        """Has `expire` look at a rule that was added."""
        name = dpid, rule.key, rule.cookie & MEANING
        self._ending[name] = rule, now
        self._ending.move_to_end(name)

    def take_ended(self, is_due: Callable[[float], bool]) -> Iterator[tuple[int, Rule]]:
        """The oldest first, for as long as the time of their end is due."""
        while self._ending and is_due(next(iter(self._ending.values()))[1]):
            (dpid, _, _), (rule, _) = self._ending.popitem(last=False)
            yield dpid, rule

    def discard(self, dpid: int, rule: Rule) -> None:
        group, ends = _place(dpid, rule)
        by_ends = self._groups.get(group, {})
        if others := [each for each in by_ends.pop(ends, ()) if not is_same(each, rule)]:
            by_ends[ends] = tuple(others)
        elif not by_ends:
            self._groups.pop(group, None)

    def in_switch(self, dpid: int) -> Iterator[Rule]:
        groups = (by_ends for (at, _, _), by_ends in self._groups.items() if at == dpid)
        return (rule for by_ends in groups for rules in by_ends.values() for rule in rules)

    def holds(self, dpid: int, rule: Rule) -> bool:
        """Whether it is among them, or a wider one."""
        group, ends = _place(dpid, rule)
        return any(
            serves_the_same(each, rule)
            and _rank(each) == _rank(rule)
            and (each.key[2:] == rule.key[2:] or is_within(rule.match, each.match))
            for each in self._groups.get(group, {}).get(ends, ())
        )

    def below(self, dpid: int, of_a_class: Rule) -> list[Rule]:
        """The rules from which this one takes one class of connections."""
        group, ends = _place(dpid, of_a_class)
        wanted = of_a_class.cookie & ~SPLIT, of_a_class.priority - Priority.SPLIT_STEP
        return [e for e in self._groups.get(group, {}).get(ends, ()) if (e.cookie, e.priority) == wanted]

    def above(self, dpid: int, rule: Rule) -> list[Rule]:
        """The rules that take classes of connections from this one."""
        group, ends = _place(dpid, rule)
        wanted = rule.cookie | SPLIT, rule.priority + Priority.SPLIT_STEP
        return [e for e in self._groups.get(group, {}).get(ends, ()) if (e.cookie, e.priority) == wanted]

    def conflicts(self, dpid: int, rule: Rule) -> list[Rule]:
        """Rules of its rank that take some of the packets of a new one, for another point of a chain.

        That happens when the two instances of a function that is twice in a chain swap places.
        """
        group, ends = _place(dpid, rule)
        near = self._groups.get(group, {}).get(ends, ())
        if other_kind := self._groups.get((*group[:2], not group[2])):
            near += tuple(each for rules in other_kind.values() for each in rules)
        others = [each for each in near if not serves_the_same(each, rule) and _rank(each) == _rank(rule)]
        if not others or any(is_same(each, rule) for each in near):
            return []
        return [each for each in others if intersect(each.match, rule.match) is not None]
