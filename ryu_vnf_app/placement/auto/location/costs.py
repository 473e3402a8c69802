"""A location problem as arrays: what each demand pays at each site, and what each site offers."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import dijkstra

from ryu_vnf_app.model import Demand, Problem
from ryu_vnf_app.placement.auto.core.arrays import INF, Array
from ryu_vnf_app.placement.auto.graph import padded


class _Travel:
    """By demand, for each of `nodes`: the least that a walk through that node can add up to."""

    def __init__(self, problem: Problem, nodes: list[str]) -> None:
        self._problem, self._columns = problem, {name: column for column, name in enumerate(nodes)}
        self._index = index = {node.id: number for number, node in enumerate(problem.nodes)}
        self._nodes = np.array([index[name] for name in nodes], int)
        self._links = [index[link.a] for link in problem.links], [index[link.b] for link in problem.links]

    def _distances(self, weights: Array, sources: Array, from_nearest: bool = False) -> Array:
        graph = csr_matrix((weights, self._links), shape=(len(self._index),) * 2, dtype=float)
        return np.asarray(dijkstra(graph, directed=False, indices=sources, min_only=from_nearest))

    def through(self, weights: Array) -> Array:
        """For a pinned demand, it is infinite off its path."""
        demands, index, neighbours = self._problem.demands, self._index, self._problem.neighbours
        ends = np.array([(index[demand.src], index[demand.dst]) for demand in demands])
        sources, rows = np.unique(ends, return_inverse=True)
        if len(sources) < len(self._nodes):
            distances = self._distances(weights, sources)[:, self._nodes]
        else:
            distances = self._distances(weights, self._nodes)[:, sources].T
        sums = distances[rows.reshape(-1, 2)[:, 0]] + distances[rows.reshape(-1, 2)[:, 1]]
        weight_of = dict(zip(map(id, self._problem.links), weights))
        for number, demand in enumerate(demands):
            if demand.pinned and (path := demand.path):
                sums[number] = INF
                length = sum(weight_of[id(neighbours[a][b])] for a, b in zip(path, path[1:]))
                sums[number, [self._columns[name] for name in path if name in self._columns]] = length
        return np.asarray(sums)

    def detours(self, link_costs: Array) -> Array:
        paths = ([self._index[name] for name in each.path or [each.src]] for each in self._problem.demands)
        return np.array([self._distances(link_costs, np.array(path), True)[self._nodes] for path in paths])


def _stop_costs(problem: Problem, nodes: list[str], function_delay_ms: float) -> Array:
    """By demand, for each of the nodes. Each term takes its own best walk, so the sum is never too high."""
    travel, weights, demands = _Travel(problem, nodes), problem.objective, problem.demands
    link_costs, delays = (np.array([getattr(x, key) for x in problem.links]) for key in ("cost", "delay_ms"))
    processing_ms = function_delay_ms * np.array([[len(each.chain)] for each in demands])
    delay = travel.through(delays) + processing_ms
    allowed = (delay < INF) & (delay <= padded(each.max_delay_ms for each in demands)[:, None])
    costs = np.zeros(delay.shape) + weights.delay * processing_ms
    with np.errstate(invalid="ignore"):  # 0 times infinity, where it is not allowed anyway
        if weights.links or weights.delay:
            costs += travel.through(weights.links * link_costs + weights.delay * delays)
        if weights.traffic:
            costs += weights.traffic * travel.through(link_costs) * [[each.load_mbps] for each in demands]
        if weights.detour:
            costs += weights.detour * travel.detours(link_costs)
    return np.where(allowed, costs, INF)


class LocationCosts:
    """`demands` are those that are worth serving, and `costs` is what each pays beyond its cheapest site.

    `offset` is all that any plan pays beside those costs and its instances.
    """

    def __init__(self, problem: Problem) -> None:
        self.function = name = next(demand.chain[0] for demand in problem.demands if demand.chain)
        self.sites, terms = list(problem.hosting[name]), list(problem.hosting[name].values())
        self.setups = problem.objective.setup * np.array([each.cost for each in terms], float)
        self.capacities = padded(each.capacity_mbps for each in terms)
        self.max_flows = padded(each.max_flows for each in terms)
        self.most_copies = np.array([_most_copies(problem, site, name) for site in self.sites])
        # The cheapest walk of a demand without a chain is that through its own source.
        nodes = list(dict.fromkeys([*self.sites, *(each.src for each in problem.demands if not each.chain)]))
        by_node = _stop_costs(problem, nodes, problem.functions[name].delay_ms)
        costs = by_node[:, : len(self.sites)].copy()
        loads = np.array([demand.load_mbps for demand in problem.demands])
        whole = np.array([[not demand.splittable] for demand in problem.demands])
        costs[
            (whole * loads[:, None] > self.capacities) | (whole > self.max_flows) | (self.most_copies < 1)
        ] = INF
        has_chain = np.array([bool(demand.chain) for demand in problem.demands])
        least = np.where(has_chain, costs.min(axis=1, initial=INF), by_node.min(axis=1, initial=INF))
        served, penalty = has_chain & (least < problem.objective.unserved), problem.objective.unserved
        self.demands: list[Demand] = [problem.demands[number] for number in np.flatnonzero(served)]
        self.loads, self.costs = loads[served], costs[served] - least[served, None]
        self.offset = float(np.minimum(least, penalty).sum())
        self.least_penalty = penalty - float(least[served].max(initial=0))  # for rejecting one of them


def _most_copies(problem: Problem, site: str, function: str) -> float:
    needs, room = problem.hosting[function][site].resources, problem.node_by_id[site].resources or {}
    fitting = [padded([room[kind]])[0] // need for kind, need in needs.items() if need and kind in room]
    return float(min(fitting, default=INF))
