"""Which connections a call is about, and which ones a firewall's rules accept."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterable, Mapping, Sequence

from .entries import INET, INET6, WITH_PORTS, Direction, number_of

Range = Sequence[int]  # its first and its last number
# Whether it accepts, and the ranges that it requires of `family`, `proto`, `src`, `dst`, `sport` and `dport`.
Rule = tuple[bool, Mapping[str, Sequence[Range]]]
FAMILIES = {4: INET, 6: INET6}


class Clients:
    """Addresses, as sorted ranges that do not touch, by IP version."""

    def __init__(self, ranges: Mapping[str, Sequence[Range]]) -> None:
        self.ranges = ranges
        self._edges = {
            FAMILIES[int(version)]: [edge for first, last in own for edge in (first, last + 1)]
            for version, own in ranges.items()
        }

    @classmethod
    def of(cls, included: Iterable[Sequence[int]], excepted: Iterable[Sequence[int]]) -> Clients:
        """Each prefix is its IP version, its first address and its length."""
        steps: dict[int, list[tuple[int, int, int]]] = {4: [], 6: []}
        for kind, prefixes in enumerate((included, excepted)):
            for version, first, length in prefixes:
                size = 1 << (32 if version == 4 else 128) - length
                steps[version] += [(first, kind, 1), (first + size, kind, -1)]
        return cls({str(version): _covered(own) for version, own in steps.items()})

    def __contains__(self, request: Direction) -> bool:
        family = request[0]
        return bool(bisect_right(self._edges[family], number_of(family, request[2])) & 1)


def _covered(steps: list[tuple[int, int, int]]) -> list[Range]:
    """A sweep that counts the included and the excepted prefixes over each address."""
    depths, inside = [0, 0], {}
    for address, kind, step in sorted(steps):
        depths[kind] += step
        inside[address] = depths[0] > 0 and not depths[1]
    edges: list[int] = []
    for address, wanted in inside.items():
        if wanted != len(edges) & 1:
            edges.append(address)
    return [(first, end - 1) for first, end in zip(edges[::2], edges[1::2])]


class Rules:
    """The first that matches decides. Without one, a connection is accepted."""

    def __init__(self, rules: Sequence[Rule]) -> None:
        self._rules = rules
        self._by_source_port = any("sport" in conditions for _, conditions in rules)
        self._verdicts: dict[object, bool] = {}

    def accept(self, request: Direction) -> bool:
        key = request if self._by_source_port else (request[:4], request[5])
        if key not in self._verdicts:
            self._verdicts[key] = self._judge(request)
        return self._verdicts[key]

    def _judge(self, request: Direction) -> bool:
        family, proto, source, destination, *ports = request
        fields = {"family": family, "proto": proto}
        fields.update(src=number_of(family, source), dst=number_of(family, destination))
        for name, port in zip(("sport", "dport"), ports):
            fields[name] = int.from_bytes(port, "big") if proto in WITH_PORTS else -1
        for accepts, conditions in self._rules:
            if all(any(a <= fields[name] <= b for a, b in ranges) for name, ranges in conditions.items()):
                return accepts
        return True
