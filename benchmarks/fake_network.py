"""The emulated network: a random backbone with a host at each switch, and appliances at some."""

from __future__ import annotations

import asyncio
import random
import time
from functools import partial
from typing import Any

import networkx as nx

from benchmarks.fake_forwarding import Port
from benchmarks.fake_hosts import Hosts
from benchmarks.fake_switches import Fabric, Switch

CHAINS = {80: ["fw", "ids"], 443: ["fw", "ids", "proxy"], 53: ["fw", "proxy"], 22: ["ids", "fw"]}
FUNCTIONS = ("fw", "ids", "proxy")
PERIOD_S = 5  # between runs of the planner
_LONGEST_UNREST_S = 120


def backbone(size: int, seed: int) -> nx.Graph[int]:
    """Points on a plane, joined by a spanning tree and further short links: 1.4 links for each switch."""
    rng = random.Random(seed)
    places = {dpid: complex(rng.random(), rng.random()) for dpid in range(1, size + 1)}
    pairs = sorted((abs(places[a] - places[b]), a, b) for a in places for b in places if a < b)
    complete: nx.Graph[int] = nx.Graph()
    complete.add_weighted_edges_from((a, b, length) for length, a, b in pairs)
    graph: nx.Graph[int] = nx.minimum_spanning_tree(complete)
    for _, a, b in pairs:
        if graph.number_of_edges() < 1.4 * size and nx.shortest_path_length(graph, a, b) > 3:
            graph.add_edge(a, b)
    return graph


class Network:
    def __init__(self, graph: nx.Graph[int], seed: int, *, chained: bool = True, groups: bool = True) -> None:
        self.graph, self.fabric = graph, Fabric(groups)
        for dpid in graph:
            Switch(dpid, self.fabric)
        self.links = {(a, b): self._cable(a, b) for a, b in graph.edges}
        self.hosts = Hosts(self.fabric, CHAINS if chained else {port: [] for port in CHAINS}, seed)
        # At least two, so that one can stand in for the other.
        self.sites = random.Random(seed).sample(sorted(graph), max(2, len(graph) // 12)) if chained else []
        self.appliances = {
            f"{function}{dpid}": self._cable(dpid, dpid, function)
            for dpid in self.sites
            for function in FUNCTIONS
        }

    def _cable(self, a: int, b: int, function: str | None = None) -> tuple[Port, Port]:
        near, far = (self.fabric.switches[dpid].datapath.new_port() for dpid in (a, b))
        near.beyond, far.beyond = far, near
        near.function = far.function = function
        return near, far

    def config(self) -> dict[str, Any]:
        return {
            "optimizer": {"period_s": PERIOD_S},
            "functions": {name: {"capacity_mbps": 900} for name in FUNCTIONS},
            "appliances": [
                {"id": name, "function": a.function, "switch": a.datapath.dpid, "ports": [a.number, b.number]}
                for name, (a, b) in self.appliances.items()
            ],
            "policies": [
                {
                    "name": f"p{port}",
                    "match": {"src": "10.0.0.0/8", "proto": "udp", "dst_port": port},
                    "chain": chain,
                    "symmetric": True,
                }
                for port, chain in CHAINS.items()
            ],
        }

    async def connect(self, port: int) -> None:
        for dpid in self.fabric.switches:
            switch = partial(self.fabric.switches.__getitem__, dpid)
            await asyncio.get_running_loop().create_connection(switch, "127.0.0.1", port)

    async def rest(self) -> None:
        """Until no switch has been changed for longer than a period of the planner."""
        began = changed_at = time.monotonic()
        while time.monotonic() - changed_at < PERIOD_S + 1:
            changes = self.fabric.changes
            await asyncio.sleep(0.2)
            if changes != self.fabric.changes:
                changed_at = time.monotonic()
            if changed_at - began > _LONGEST_UNREST_S:
                print(f"  rules still change after {_LONGEST_UNREST_S} s; going on")
                return
