"""The reclassifier rules that packets may still be on their way to."""

from __future__ import annotations

from typing import Optional

from ryu_vnf_app.steering.keys import port_and_macs
from ryu_vnf_app.steering.rules import MEANING, Rule, intersect

_Macs = Optional[bytes]  # None at a NAT, where a rule takes any


class Reclassifiers:
    """An index by the port that they match, and by the pair of hosts. A pair has few rules, mostly one."""

    def __init__(self) -> None:
        self._by_port: dict[tuple[int, bytes], dict[_Macs, tuple[Rule, ...]]] = {}

    def add(self, dpid: int, rule: Rule) -> None:
        port, macs = port_and_macs(rule.key)
        by_macs = self._by_port.setdefault((dpid, port), {})
        known = by_macs.get(macs)
        by_macs[macs] = (
            (rule,) if known is None else (*[each for each in known if each.key != rule.key], rule)
        )

    def discard(self, dpid: int, rule: Rule) -> None:
        port, macs = port_and_macs(rule.key)
        by_macs = self._by_port.get((dpid, port), {})
        if others := [each for each in by_macs.pop(macs, ()) if each.key != rule.key]:
            by_macs[macs] = tuple(others)
        elif not by_macs:
            self._by_port.pop((dpid, port), None)

    def holds(self, dpid: int, rule: Rule) -> bool:
        """Whether a rule takes these packets for the same point of a chain, at whichever priority."""
        port, macs = port_and_macs(rule.key)
        rules = self._by_port.get((dpid, port), {}).get(macs, ())
        return any(each.match == rule.match and not (each.cookie ^ rule.cookie) & MEANING for each in rules)

    def rivals(self, dpid: int, rule: Rule) -> list[Rule]:
        """Rules that take some of the packets of this new one, for another point of a chain."""
        port, macs = port_and_macs(rule.key)
        by_macs = self._by_port.get((dpid, port), {})
        if macs is None:
            near = tuple(each for rules in by_macs.values() for each in rules)
        else:
            near = by_macs.get(macs, ()) + by_macs.get(None, ())
        if not near or any(
            each.key == rule.key and not (each.cookie ^ rule.cookie) & MEANING for each in near
        ):
            return []
        return [
            each
            for each in near
            if (each.cookie ^ rule.cookie) & MEANING and intersect(each.match, rule.match) is not None
        ]
