"""The quality indicators of Section IV. A point is total delay, hops, instances and cpu."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from statistics import fmean, median

import numpy as np

from ryu_vnf_app.model import Plan, Problem, measure
from ryu_vnf_app.placement.fitting.topology import Paths, Topology

Points = Sequence[Sequence[float]]


def hypervolume(points: Points, compared: Points, samples: int = 100_000, seed: int = 0) -> float:
    """The share of random points in the unit cube that `points` dominate. More is better.

    The cube reaches to 1.5 times the greatest value of each objective in `compared`.
    """
    corner = 1.5 * np.max(compared, axis=0)
    draws = np.random.default_rng(seed).random((samples, len(corner))) * corner
    for point in points:
        draws = draws[(draws < point).any(axis=1)]
    return 1 - len(draws) / samples


def _ratio(value: float, best: float) -> float:
    return value / best if best else math.inf if value else 1.0


def epsilon(points: Points, reference: Points) -> float:
    """Equation 18: the least factor on `reference` at which `points` match or beat all of it."""
    return max(min(max(map(_ratio, ours, theirs)) for ours in points) for theirs in reference)


def _mean_index(values: dict[str, float], least: dict[str, float]) -> float:
    """A demand whose least is 0 has no index."""
    indices = [value / least[name] for name, value in values.items() if least[name] > 1e-6]
    return fmean(indices) if indices else 1.0


class Indices:
    """Equations 20 to 24: how far plans are from what each objective alone would allow. 1 is the best."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        topology = Topology(problem)
        self._least_delay = self._least(topology, topology.quickest)
        self._least_hops = self._least(topology, Paths(topology, [1.0] * len(topology.head)))
        load: Counter[str] = Counter()
        for demand in problem.demands:
            for name in demand.chain:
                self._least_delay[demand.id] += problem.functions[name].delay_ms
                load.update({name: demand.load_mbps})
        self._least_cpu = sum(
            max(1, math.ceil(mbps / (problem.functions[name].capacity_mbps or math.inf)))
            * problem.functions[name].resources.get("cpu", 0)
            for name, mbps in load.items()
        )

    def _least(self, topology: Topology, paths: Paths) -> dict[str, float]:
        least = {}
        for demand in self.problem.demands:
            start, goal = topology.index[demand.src], topology.index[demand.dst]
            by_a_site = (paths.to_sites[start] + paths.to_sites[goal]).min(initial=math.inf)
            least[demand.id] = float(by_a_site if demand.chain else paths.distances(start)[goal])
        return least

    def of(self, plan: Plan) -> tuple[float, float, float, float]:
        """Mean delay index, mean hops index, median inverse instance load, and CPU index."""
        problem, totals = self.problem, measure(self.problem, plan)
        functions = {instance.id: problem.functions[instance.function] for instance in plan.instances}
        delays = {route.demand: 0.0 for route in plan.routes}
        hops = dict(delays)
        for route in plan.routes:
            links = sum(problem.neighbours[a][b].delay_ms for a, b in zip(route.walk, route.walk[1:]))
            processing = sum(functions[stop.instance].delay_ms for stop in route.stops)
            delays[route.demand] += route.share * (links + processing)
            hops[route.demand] += route.share * (len(route.walk) - 1)
        inverse_loads = [
            _ratio(capacity, totals.instance_mbps[instance.id])
            for instance in plan.instances
            if (capacity := problem.hosting[instance.function][instance.node].capacity_mbps) is not None
        ]
        return (
            _mean_index(delays, self._least_delay),
            _mean_index(hops, self._least_hops),
            median(inverse_loads or [1.0]),
            _ratio(totals.cpu, self._least_cpu),
        )

    def weighted_sum(self, plans: Iterable[Plan]) -> float:
        return min(fmean(self.of(plan)) for plan in plans)
