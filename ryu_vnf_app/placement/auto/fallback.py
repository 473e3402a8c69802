"""The answer without the compiled core: demands fitted one by one, and a simple bound."""

from __future__ import annotations

import math
from collections import defaultdict

from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import dijkstra

from ryu_vnf_app.model import Plan, Problem
from ryu_vnf_app.model.plan import REPAIRED_SHARE
from ryu_vnf_app.placement.auto.rejections import with_verdicts
from ryu_vnf_app.placement.fitting import Fitter
from ryu_vnf_app.placement.options import Options

CAREFUL_PER_SECOND = 500  # demands; with more, the fitter takes the first route that opens nothing


def fit(problem: Problem, options: Options, why: str) -> Plan:
    """A greedy plan with a simple bound. Its note says `why` the search core was not used."""
    fitter = Fitter(problem, options.previous)
    fitter.complete(
        hurry=len(problem.demands) - len(fitter.routes) > CAREFUL_PER_SECOND * options.seconds_left()
    )
    plan = fitter.plan()
    note = f"{why}, so the demands were fitted one by one"
    fields = {
        "lower_bound": min(plan.cost, simple_bound(problem)),
        "notes": [note],
        "details": {REPAIRED_SHARE: 1.0},
    }
    return with_verdicts(plan.model_copy(update=fields))


def simple_bound(problem: Problem) -> float:
    """A lower bound from shortest paths and the fewest instances that can carry the load.

    Every demand travels or is rejected. Unless a request goes unserved, every load needs its instances.
    """
    travel = _least_travel(problem)
    return max(travel, min(travel + _least_setup(problem), problem.objective.unserved))


def _least_travel(problem: Problem) -> float:
    weights = problem.objective
    if not problem.demands or not (weights.links or weights.delay):
        return 0.0
    index = {node.id: number for number, node in enumerate(problem.nodes)}
    costs = [weights.links * link.cost + weights.delay * link.delay_ms for link in problem.links]
    ends = [index[link.a] for link in problem.links], [index[link.b] for link in problem.links]
    sources = {name: row for row, name in enumerate({demand.src for demand in problem.demands})}
    graph = csr_matrix((costs, ends), shape=(len(index), len(index)), dtype=float)
    distance = dijkstra(graph, directed=False, indices=[index[name] for name in sources])
    return float(
        sum(
            min(
                distance[sources[demand.src], index[demand.dst]], weights.unserved * max(1, len(demand.chain))
            )
            for demand in problem.demands
        )
    )


def _least_setup(problem: Problem) -> float:
    loads: dict[str, list[float]] = defaultdict(list)
    for demand in problem.demands:
        if not (demand.splittable and demand.best_effort):  # such a demand can go unserved by a sliver
            for name in demand.chain:
                loads[name].append(demand.load_mbps)
    total = 0.0
    for name, asked in loads.items():
        hosts = problem.hosting[name].values()
        if not hosts:
            return math.inf
        capacity = max(terms.capacity_mbps or math.inf for terms in hosts)
        flows = max(terms.max_flows or math.inf for terms in hosts)
        needed = max(1, math.ceil(max(sum(asked) / capacity, len(asked) / flows) - 1e-5))
        total += problem.objective.setup * needed * min(terms.cost for terms in hosts)
    return total
