"""Topologies as plain data. Switches are numbered from 1, and that number is their datapath id."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

MOST_SWITCHES = 1000


@dataclass
class Shape:
    switches: int
    links: list[tuple[int, int]]  # a pair may come twice
    hosts: list[int]  # the switch of h1, h2, ...
    delays_ms: dict[int, float] = field(default_factory=dict)  # by index into `links`
    places: dict[int, dict[str, Any]] = field(default_factory=dict)  # label, latitude and longitude
    bandwidths_mbps: dict[int, float] = field(default_factory=dict)  # like the delays

    @property
    def bridges(self) -> dict[int, str]:
        """Their names, by datapath id."""
        return {number: f"s{number}" for number in range(1, self.switches + 1)}


def _require(holds: bool, rule: str) -> None:
    if not holds:
        raise ValueError(rule)


def _each(switches: Iterable[int], hosts: int) -> list[int]:
    _require(1 <= hosts <= 100, "a switch takes 1 to 100 hosts")
    return [switch for switch in switches for _ in range(hosts)]


def linear(switches: int = 3, hosts: int = 1) -> Shape:
    """A row of switches, with `hosts` hosts at each."""
    _require(1 <= switches <= MOST_SWITCHES, f"a row has 1 to {MOST_SWITCHES} switches")
    return Shape(switches, [(n, n + 1) for n in range(1, switches)], _each(range(1, switches + 1), hosts))


def ring(switches: int = 4, hosts: int = 1) -> Shape:
    """A row whose ends are joined. Two switches get two parallel links."""
    _require(2 <= switches <= MOST_SWITCHES, f"a ring has 2 to {MOST_SWITCHES} switches")
    row = linear(switches, hosts)
    return Shape(switches, [*row.links, (switches, 1)], row.hosts)


def tree(depth: int = 2, fanout: int = 2) -> Shape:
    """`depth` levels of switches below and including s1, with `fanout` hosts at each leaf."""
    _require(
        1 <= depth <= 10 and 1 <= fanout <= 100, "a tree has a depth of 1 to 10 and a fan-out of 1 to 100"
    )
    count = sum(fanout**level for level in range(depth))
    _require(count <= MOST_SWITCHES, f"that tree has {count} switches, and the most is {MOST_SWITCHES}")
    links = [((child - 2) // fanout + 1, child) for child in range(2, count + 1)]
    return Shape(count, links, _each(range(count - fanout ** (depth - 1) + 1, count + 1), fanout))


def fat_tree(k: int = 4) -> Shape:
    """Al-Fares et al.'s k-ary fat tree: the core first, then each pod's aggregation and edge switches."""
    _require(2 <= k <= 16 and k % 2 == 0, "a fat tree's k is even, from 2 to 16")
    half = k // 2
    links: list[tuple[int, int]] = []
    edges: list[int] = []
    for first in range(half * half + 1, half * half + 1 + k * k, k):
        pod_edges = range(first + half, first + k)
        for index in range(half):
            links += [(index * half + core + 1, first + index) for core in range(half)]
            links += [(first + index, edge) for edge in pod_edges]
        edges += pod_edges
    return Shape(half * half + k * k, links, _each(edges, half))


GENERATORS: dict[str, Callable[..., Shape]] = {
    "linear": linear,
    "ring": ring,
    "tree": tree,
    "fat-tree": fat_tree,
}
