"""The reclassifier rules that packets may still be on their way to."""

from __future__ import annotations

from collections.abc import Hashable

from ryu_vnf_app.steering.entries import MEANING, SPLIT, Priority, Rule, intersect
from ryu_vnf_app.steering.oxm import port_and_macs

_ADDRESS_FIELDS = ("ipv4_src", "ipv4_dst", "ipv6_src", "ipv6_dst")
_Group = tuple[int, bytes, bool]  # a switch, a port, and whether its rules match MAC addresses


def _place(dpid: int, rule: Rule) -> tuple[_Group, Hashable]:
    """Behind a NAT or a router, a rule takes any MAC addresses, and just two IP addresses."""
    port, macs = port_and_macs(rule.key)
    ends = macs or tuple(field for field in rule.match if field[0] in _ADDRESS_FIELDS)
    return (dpid, port, macs is not None), ends


class Reclassifiers:
    """An index by the port that they match, and by their two ends. Those have few rules, mostly one."""

    def __init__(self) -> None:
        self._groups: dict[_Group, dict[Hashable, tuple[Rule, ...]]] = {}

    def add(self, dpid: int, rule: Rule) -> None:
        group, ends = _place(dpid, rule)
        by_ends = self._groups.setdefault(group, {})
        known = by_ends.get(ends)
        by_ends[ends] = (
            (rule,) if known is None else (*[each for each in known if each.key != rule.key], rule)
        )

    def discard(self, dpid: int, rule: Rule) -> None:
        group, ends = _place(dpid, rule)
        by_ends = self._groups.get(group, {})
        if others := [each for each in by_ends.pop(ends, ()) if each.key != rule.key]:
            by_ends[ends] = tuple(others)
        elif not by_ends:
            self._groups.pop(group, None)

    def holds(self, dpid: int, rule: Rule) -> bool:
        """Whether a rule takes these packets for the same point of a chain, at whichever priority."""
        group, ends = _place(dpid, rule)
        rules = self._groups.get(group, {}).get(ends, ())
        return any(each.match == rule.match and not (each.cookie ^ rule.cookie) & MEANING for each in rules)

    def below(self, dpid: int, of_a_class: Rule) -> list[Rule]:
        """The rules from which this one takes one class of connections."""
        group, ends = _place(dpid, of_a_class)
        wanted = of_a_class.cookie & ~SPLIT, of_a_class.priority - Priority.SPLIT_STEP
        return [e for e in self._groups.get(group, {}).get(ends, ()) if (e.cookie, e.priority) == wanted]

    def _near(self, group: _Group, ends: Hashable) -> tuple[Rule, ...]:
        near = self._groups.get(group, {}).get(ends, ())
        if other_kind := self._groups.get((*group[:2], not group[2])):
            near += tuple(each for rules in other_kind.values() for each in rules)
        return near

    def rivals(self, dpid: int, rule: Rule, removed: Reclassifiers) -> list[Rule]:
        """Rules that take some of the packets of this new one, for another point of a chain."""
        place = _place(dpid, rule)
        near = self._near(*place)
        if near and any(each.key == rule.key and not (each.cookie ^ rule.cookie) & MEANING for each in near):
            return []
        return [
            each
            for each in (near + removed._near(*place) if removed._groups else near)
            if (each.cookie ^ rule.cookie) & MEANING and intersect(each.match, rule.match) is not None
        ]
