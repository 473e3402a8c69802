"""The problem as tables. Sites are numbered as the topology's rows, and demands as in the problem."""

from __future__ import annotations

from collections import defaultdict
from math import inf
from typing import NamedTuple

import numpy as np

from ryu_vnf_app.model import Demand, Problem
from ryu_vnf_app.placement.fitting.ledger import padded
from ryu_vnf_app.placement.fitting.topology import Topology


class PoolTerms(NamedTuple):
    """One instance of a function at a site."""

    function: int
    site: int
    mbps: float
    flows: float
    cost: float
    cpu: float
    needs: tuple[tuple[int, float], ...]  # of the limited stocks: the site's resources, and the licences


class Request(NamedTuple):
    demand: Demand
    start: int
    goal: int
    pools: tuple[int, ...]  # for each function of the chain, its pool at site 0; add the site for the others
    mbps: float
    processing: float
    allowed: float  # the delay that the links may take
    sites: list[int]  # within reach of that delay, least delay first
    least_delay: float  # of the links, by way of a site if it has a chain


class Setting:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.topology = topology = Topology(problem)
        self.paths = topology.quickest
        self.nodes = topology.sites
        self.delay: list[list[float]] = self.paths.from_sites.tolist()  # from a site to a node
        self.between: list[list[float]] = self.paths.from_sites[:, self.nodes].tolist()
        self.functions = list(problem.functions)
        self.bandwidth = [padded(link.bandwidth_mbps) for link in problem.links for _ in range(2)]
        self.counts_bandwidth = any(link.bandwidth_mbps is not None for link in problem.links)
        self.stocks: list[float] = []
        self._stock_index: dict[tuple[str, str, str], int] = {}
        self.terms = [
            self._terms(function, site)
            for function in range(len(self.functions))
            for site in range(len(self.nodes))
        ]
        self._first_pool = {name: number * len(self.nodes) for number, name in enumerate(self.functions)}
        self.requests = [self._request(demand) for demand in problem.demands]
        self.users: dict[int, list[tuple[int, int]]] = defaultdict(list)  # first pool -> requests, positions
        for number, request in enumerate(self.requests):
            for position, pool in enumerate(request.pools):
                self.users[pool].append((number, position))
        self._hops: dict[int, list[float]] = {}

    def _stock(self, key: tuple[str, str, str], amount: float) -> int:
        if key not in self._stock_index:
            self._stock_index[key] = len(self.stocks)
            self.stocks.append(padded(amount))
        return self._stock_index[key]

    def _terms(self, function: int, site: int) -> PoolTerms:
        name, node = self.functions[function], self.problem.nodes[self.nodes[site]]
        terms, sizes = self.problem.hosting[name].get(node.id), node.resources or {}
        if terms is None:
            return PoolTerms(function, site, -1, 0, inf, 0, ())
        needs = [
            (self._stock(("site", node.id, kind), sizes[kind]), amount)
            for kind, amount in terms.resources.items()
            if kind in sizes
        ]
        if terms.max_instances is not None:
            needs.append((self._stock(("licences", name, ""), terms.max_instances), 1))
        limits = padded(terms.capacity_mbps), padded(terms.max_flows)
        return PoolTerms(function, site, *limits, terms.cost, terms.resources.get("cpu", 0), tuple(needs))

    def _request(self, demand: Demand) -> Request:
        start, goal = self.topology.index[demand.src], self.topology.index[demand.dst]
        processing = sum(self.problem.functions[name].delay_ms for name in demand.chain)
        allowed = min(padded(demand.max_delay_ms) - processing, 1e300)  # no path is an infinite delay
        through = self.paths.to_sites[start] + self.paths.to_sites[goal]
        sites = np.argsort(through, kind="stable")[: np.count_nonzero(through <= allowed)].tolist()
        least = through.min(initial=inf) if demand.chain else self.paths.distances(start)[goal]
        pools = tuple(self._first_pool[name] for name in demand.chain)
        return Request(demand, start, goal, pools, demand.load_mbps, processing, allowed, sites, float(least))

    def hops(self, site: int) -> list[float]:
        """From a site to each node, along the least-delay paths."""
        if site not in self._hops:
            legs = (self.paths.segment(self.nodes[site], node) for node in range(len(self.topology.names)))
            self._hops[site] = [inf if leg is None else len(leg[0]) for leg in legs]
        return self._hops[site]
