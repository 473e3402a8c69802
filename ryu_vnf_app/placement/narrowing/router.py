"""Cheapest walks past sites."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Optional

import numpy as np

from ryu_vnf_app.model import Demand, Problem
from ryu_vnf_app.placement.fitting.topology import Topology


class Router:
    def __init__(self, problem: Problem) -> None:
        self.topology = Topology(problem)

    def distance(self, site: str, node: str) -> float:
        index = self.topology.index
        return float(self.topology.cheapest.distances(index[site])[index[node]])

    def walk(self, demand: Demand, via: Sequence[str] = ()) -> Optional[tuple[list[str], list[int]]]:
        """The demand's cheapest walk through `via` in order, and the hop of each of those nodes."""
        walk, hops = [demand.src], []
        for node in (*via, demand.dst):
            leg = self.topology.path(walk[-1], node)
            if leg is None:
                return None
            walk += leg[1:]
            hops.append(len(walk) - 1)
        return walk, hops[:-1]

    def choose_sites(self, demand: Demand, layers: Sequence[Sequence[str]]) -> list[str]:
        """One site from each layer, such that the walk through them is cheapest."""
        index, paths = self.topology.index, self.topology.cheapest
        origins: Sequence[str] = [demand.src]
        costs, vias = np.zeros(1), [list[str]()]
        for layer in (*layers, [demand.dst]):
            targets = [index[node] for node in layer]
            totals = costs[:, None] + [paths.distances(index[origin])[targets] for origin in origins]
            vias = [[*vias[best], node] for best, node in zip(totals.argmin(axis=0), layer)]
            costs, origins = totals.min(axis=0), layer
        return vias[0][:-1]
