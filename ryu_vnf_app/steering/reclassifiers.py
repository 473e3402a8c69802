"""The reclassifier rules that packets may still be on their way to."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Optional

from ryu_vnf_app.steering.rules import MEANING, Key, Match, Rule, intersect, values

_Pair = Optional[tuple[int, int]]  # of MAC addresses; None at a NAT, where a rule takes any


def _place(dpid: int, match: Match) -> tuple[tuple[int, int], _Pair]:
    fields = values(match)
    pair = (fields["eth_src"], fields["eth_dst"]) if "eth_src" in fields and "eth_dst" in fields else None
    return (dpid, fields.get("in_port", 0)), pair


class Reclassifiers:
    """An index by the port that they match, and by the pair of hosts."""

    def __init__(self) -> None:
        self._by_port: dict[tuple[int, int], dict[_Pair, dict[Key, Rule]]] = {}

    def add(self, dpid: int, rule: Rule) -> None:
        port, pair = _place(dpid, rule.match)
        self._by_port.setdefault(port, {}).setdefault(pair, {})[rule.key] = rule

    def discard(self, dpid: int, rule: Rule) -> None:
        port, pair = _place(dpid, rule.match)
        by_pair = self._by_port.get(port, {})
        if by_pair.get(pair, {}).pop(rule.key, None) and not by_pair[pair]:
            del by_pair[pair]
            if not by_pair:
                del self._by_port[port]

    def holds(self, dpid: int, rule: Rule) -> bool:
        """Whether a rule takes these packets for the same point of a chain, at whichever priority."""
        port, pair = _place(dpid, rule.match)
        rules = self._by_port.get(port, {}).get(pair, {}).values()
        return any(each.match == rule.match and not (each.cookie ^ rule.cookie) & MEANING for each in rules)

    def rivals(self, dpid: int, rule: Rule) -> Iterator[Rule]:
        """Rules that take some of the packets of this new one, for another point of a chain."""
        port, pair = _place(dpid, rule.match)
        by_pair = self._by_port.get(port, {})
        same = by_pair.get(pair, {}).get(rule.key)
        if same is not None and not (same.cookie ^ rule.cookie) & MEANING:
            return
        for rules in by_pair.values() if pair is None else (by_pair.get(pair, {}), by_pair.get(None, {})):
            for other in rules.values():
                if (other.cookie ^ rule.cookie) & MEANING and intersect(other.match, rule.match) is not None:
                    yield other
