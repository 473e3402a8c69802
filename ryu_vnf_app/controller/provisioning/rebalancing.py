"""Moves flows off a link that is full: plain ones to any way with room, and others to a parallel link.

The walks of flows with a chain or a delay bound are the planner's.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Optional

import networkx as nx

from ryu_vnf_app.controller.provisioning.ways import set_cables
from ryu_vnf_app.controller.traffic.flow import Flow
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.model.wiring import Endpoint
from ryu_vnf_app.network.topology import DirectedLink

_FULL, _ROOMY = 0.95, 0.9  # of a link's bandwidth
_SETTLE_S = 6  # for the rates to show a move
_REMEMBERED_S = 600
_MOST_TRIED = 50  # flows in one round

SentMbps = Callable[[Endpoint], Optional[float]]


class Rebalancing:
    def __init__(self, world: World) -> None:
        self._world = world
        self._was_full: set[Endpoint] = set()
        self._rest_until = 0.0
        # What links carried while packets queued at them, and when. A shaped link's ports say more.
        self._achieved: dict[Endpoint, tuple[float, float]] = {}
        self._loads: dict[Endpoint, float] = {}

    def review(self, sent_mbps: SentMbps) -> list[Flow]:
        """Call it after each round over the counters. Returns the flows that are to take another way."""
        world, topology = self._world, self._world.topology
        self._loads = loads = {out: sent_mbps(out) or 0 for out in topology.peers}
        self._achieved = {out: e for out, e in self._achieved.items() if world.now < e[1] + _REMEMBERED_S}
        queueing = {out for out, mbps in loads.items() if mbps and topology.links[out].is_congested(out)}
        self._achieved.update({out: (loads[out], world.now) for out in queueing & self._was_full})
        full = queueing | {out for out, mbps in loads.items() if mbps > _FULL * self._bandwidth(out)}
        lasting, self._was_full = full & self._was_full, full
        if not lasting or world.now < self._rest_until:
            return []
        self._rest_until, moved = world.now + _SETTLE_S, dict[Flow, None]()
        for out, rates in sorted(self._rates_over(lasting).items()):
            self._relieve(out, rates, moved)
        return list(moved)

    def _bandwidth(self, out: Endpoint) -> float:
        topology = self._world.topology
        declared = topology.bandwidth_mbps((out, topology.peers[out])) or math.inf
        return min(declared, self._achieved.get(out, (math.inf, 0))[0])

    def _rates_over(self, links: set[Endpoint]) -> dict[Endpoint, dict[Flow, float]]:
        rates = defaultdict[Endpoint, dict[Flow, float]](dict)
        for flow in self._world.flows.by_id.values():
            if not (any(flow.mbps) and flow.confirmed and flow.path.rendering.paths):
                continue
            for ends in flow.path.rendering.paths[0].links:
                for out, mbps in zip(ends, flow.mbps):
                    if mbps and out in links:
                        rates[out][flow] = mbps
        return rates

    def _relieve(self, out: Endpoint, rates: dict[Flow, float], moved: dict[Flow, None]) -> None:
        """The largest flows first, since a move may reorder packets. One alone would fill any link."""
        load = max(self._loads[out], sum(rates.values()))
        for flow in sorted(rates, key=rates.__getitem__, reverse=True)[:_MOST_TRIED]:
            mbps = rates[flow]
            if load <= _ROOMY * self._bandwidth(out) or load - mbps < (1 - _ROOMY) * load:
                continue
            if flow not in moved and flow.kind != "multicast" and (way := self._other_way(flow, out, mbps)):
                self._take(flow, way)
                load, moved[flow] = load - mbps, None

    def _roomy(self, pair: tuple[int, int], mbps: float, own: set[Endpoint]) -> Iterator[DirectedLink]:
        for cable in self._world.topology.cables.get(pair, ()):
            if self._loads[cable[0]] + mbps * (cable[0] not in own) <= _ROOMY * self._bandwidth(cable[0]):
                yield cable

    def _other_way(self, flow: Flow, full: Endpoint, mbps: float) -> list[DirectedLink] | None:
        topology, links = self._world.topology, flow.path.rendering.paths[0].links
        far = topology.peers[full]
        beside = (each for each in self._roomy((full.dpid, far.dpid), mbps, set()) if each[0] != full)
        if (cable := next(beside, None)) is not None:
            return [{full: cable, far: cable[::-1]}.get(each[0], each) for each in links]
        if flow.is_planned or (full, far) not in links:
            return None
        own = {out for out, _ in links}

        def usable(a: int, b: int) -> DirectedLink | None:
            return next((each for each in self._roomy((a, b), mbps, own) if each[0] != full), None)

        try:
            walk = nx.shortest_path(
                topology.graph,
                flow.src.dpid,
                flow.dst.dpid,
                lambda a, b, edge: usable(a, b) and edge["weight"],
            )
        except nx.NetworkXException:
            return None
        return list(filter(None, map(usable, walk, walk[1:])))

    def _take(self, flow: Flow, way: list[DirectedLink]) -> None:
        world = self._world
        for ends in set(way) - set(flow.path.rendering.paths[0].links):
            for out, mbps in zip(ends, flow.mbps):
                self._loads[out] += mbps
        set_cables(world, flow, way)
        if not flow.is_planned:
            flow.path.kept_walk = (flow.src.dpid, *(arrival.dpid for _, arrival in way))
        world.journal.counters["flows_moved"] += 1
