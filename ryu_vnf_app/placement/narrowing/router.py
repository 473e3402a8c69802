"""Cheapest walks past sites."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import groupby
from typing import Optional

import numpy as np
from numpy.typing import NDArray

from ryu_vnf_app.model import Demand, Problem
from ryu_vnf_app.placement.fitting.topology import Topology


class Router:
    def __init__(self, problem: Problem) -> None:
        self.topology = Topology(problem)
        self._site_nodes = np.array(self.topology.sites, np.intp)
        self._site_rows: dict[frozenset[str], NDArray[np.intp]] = {}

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

    def choose_sites(self, demand: Demand, layers: Sequence[frozenset[str]]) -> list[str]:
        """Sites that meet each layer in turn, such that the walk through them is cheapest."""
        if not layers:
            return []
        topology = self.topology
        to_sites = topology.cheapest.to_sites
        # Where two layers in a row have the same sites, staying is never worse than moving.
        rows = [self._rows(layer) for layer, _ in groupby(layers)]
        costs, choices = to_sites[topology.index[demand.src], rows[0]], []
        for previous, layer in zip(rows, rows[1:]):
            totals = costs[:, None] + to_sites[np.ix_(self._site_nodes[previous], layer)]
            choices.append(totals.argmin(axis=0))
            costs = totals.min(axis=0)
        chosen = [(costs + to_sites[topology.index[demand.dst], rows[-1]]).argmin()]
        for choice in reversed(choices):
            chosen.insert(0, choice[chosen[0]])
        return [topology.names[self._site_nodes[layer[index]]] for layer, index in zip(rows, chosen)]

    def _rows(self, sites: frozenset[str]) -> NDArray[np.intp]:
        if sites not in self._site_rows:
            self._site_rows[sites] = np.sort(
                [self.topology.site_row[self.topology.index[site]] for site in sites]
            )
        return self._site_rows[sites]
