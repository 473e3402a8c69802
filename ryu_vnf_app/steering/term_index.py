"""Finds the terms that share packets with a match, in a time that does not grow with the others.

A match is packed into two numbers, a value and a mask. Two matches overlap if their values agree under both
masks. Policies have few different masks, so that takes one lookup for each.
"""

from __future__ import annotations

from bisect import insort
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import accumulate

from ryu_vnf_app.model.wiring import Headers
from ryu_vnf_app.steering.oxm import FIELDS, Match
from ryu_vnf_app.steering.terms import PORT_FIELDS, Term, are_apart

_NAMES = ("eth_type", "vlan_vid", "ip_proto", *PORT_FIELDS, "ipv4_src", "ipv4_dst", "ipv6_src", "ipv6_dst")
_WIDTHS = {name: 8 * FIELDS[name][1] for name in _NAMES}
_SHIFTS = dict(zip(_NAMES, accumulate(_WIDTHS.values(), initial=0)))
_EVERY_BIT = (1 << sum(_WIDTHS.values())) - 1
# A term after its level, and after a number by which those that were added first come last.
_Ranked = tuple[int, int, Term]
_ByValue = dict[int, list[_Ranked]]


@lru_cache(maxsize=1 << 13)
def _packed(match: Match) -> tuple[int, int]:
    values = masks = 0
    for name, value, mask in match:
        if name in _SHIFTS:
            values |= value << _SHIFTS[name]
            masks |= mask % (1 << _WIDTHS[name]) << _SHIFTS[name]
    return values, masks


class TermIndex:
    def __init__(self, terms: Iterable[Term] = ()) -> None:
        # By the terms' own mask, and then by each part of it that has been asked for.
        self._by_mask: dict[int, dict[int, _ByValue]] = {}
        self._count = 0
        self.add(terms)

    def add(self, terms: Iterable[Term]) -> None:
        for term in terms:
            self._count += 1
            value, mask = _packed(term.match)
            for part, by_value in self._by_mask.setdefault(mask, {mask: {}}).items():
                insort(by_value.setdefault(value & part, []), (term.level, -self._count, term))

    def _lists(self, value: int, mask: int) -> Iterator[list[_Ranked]]:
        for own, by_part in self._by_mask.items():
            part = own & mask
            if part not in by_part:
                by_value = by_part[part] = {}
                for known, ranked in by_part[own].items():
                    by_value.setdefault(known & part, []).extend(ranked)
                for ranked in by_value.values():
                    ranked.sort()
            if found := by_part[part].get(value & part):
                yield found

    def sharing(self, match: Match) -> Iterator[Term]:
        """Those that take some of its packets at some place."""
        return (term for ranked in self._lists(*_packed(match)) for _, _, term in reversed(ranked))

    def overlapping(self, term: Term) -> Iterator[Term]:
        return (other for other in self.sharing(term.match) if not are_apart(term, other))

    def highest_level(self, term: Term) -> int:
        """Of those that overlap it; 0 if none does."""
        tops = (
            next((level for level, _, other in reversed(ranked) if not are_apart(term, other)), 0)
            for ranked in self._lists(*_packed(term.match))
        )
        return max(tops, default=0)

    def taking(self, headers: Headers) -> list[Term]:
        """From the highest level down. On one level, in the order in which they were added."""
        value = 0
        for name in headers.keys() & _SHIFTS.keys():
            value |= headers[name] << _SHIFTS[name]
        found = [each for ranked in self._lists(value, _EVERY_BIT) for each in ranked]
        return [term for _, _, term in sorted(found, reverse=True)]
