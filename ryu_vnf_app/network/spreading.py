"""Spreads flows over equal-cost paths and parallel links, by how many flows each link has.

All packets of a flow take one way, so they stay in order. Each switch keeps its choice for a destination
until another link has clearly fewer flows. A few flows thus take turns, and thousands still share labels.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Container, Hashable, Iterable

from ryu_vnf_app.model.wiring import Endpoint
from ryu_vnf_app.network.topology import DirectedLink, Topology

Walk = tuple[int, ...]
_UNEVEN = 1.25


class Spreading:
    def __init__(self) -> None:
        self._walks: dict[Hashable, list[Walk]] = {}
        # The walks that have come to, and left, each link. A counter adds much quicker than it subtracts.
        self._come, self._gone = Counter[tuple[int, int]](), Counter[tuple[int, int]]()
        self._cable_flows = Counter[Endpoint]()  # where several links join two switches
        self._chosen: dict[int, dict[int, int]] = {}  # by destination and switch, the next switch

    def set_walks(self, flow: Hashable, walks: list[Walk]) -> None:
        former = self._walks.pop(flow, [])
        for counter, each in ((self._gone, former), (self._come, walks)) if walks != former else ():
            for walk in each:
                counter.update(zip(walk, walk[1:]))
        if walks:
            self._walks[flow] = walks

    def count_cables(self, ends: Iterable[Endpoint], change: int) -> None:
        for end in ends:
            self._cable_flows[end] += change

    def walk(self, topology: Topology, src: int, dst: int) -> Walk | None:
        """A shortest one, for a new flow."""
        if not topology.connects(src, dst):
            return None
        onward, chosen = topology.next_switches(dst), self._chosen.setdefault(dst, {})
        walk, here = [src], src
        while here != dst:
            options = onward[here]
            best = options[0]
            if len(options) > 1:
                loads = {each: self._flows_per_cable(topology, (here, each)) for each in options}
                best, present = min(loads, key=loads.__getitem__), chosen.get(here, -1)
                if present in loads and loads[present] <= _UNEVEN * loads[best]:
                    best = present
                chosen[here] = best
            walk.append(here := best)
        return tuple(walk)

    def _flows_per_cable(self, topology: Topology, pair: tuple[int, int]) -> float:
        return (self._come.get(pair, 0) - self._gone.get(pair, 0)) / len(topology.cables[pair])

    def cable(self, topology: Topology, pair: tuple[int, int], kept: Container[Endpoint]) -> DirectedLink:
        """Of those that join two switches. `kept`: the ends of the flow's present ones. Raises KeyError."""
        cables = topology.cables[pair]

        def rank(cable: DirectedLink) -> tuple[bool, float]:
            return cable[0] not in kept, (self._cable_flows[cable[0]] + 1) / (
                topology.bandwidth_mbps(cable) or 1
            )

        return min(cables, key=rank)
