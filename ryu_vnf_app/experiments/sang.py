"""Sang et al., Figure 3: the instances of FNG and FRG beside the optimum, by path length, rate and flows."""

from __future__ import annotations

import random
from itertools import product
from typing import TYPE_CHECKING

from ryu_vnf_app.experiments.form import Row, Settings, Table, over_draws
from ryu_vnf_app.experiments.networks import links_of, nodes_of, random_connected
from ryu_vnf_app.experiments.solving import plan_by, share_repaired
from ryu_vnf_app.model import Demand, Function, Problem

if TYPE_CHECKING:
    from ryu_vnf_app.experiments.networks import Graph

NODES, LINKS, CAPACITY = 40, 234, 10
MOST_HOPS = {"short": NODES // 10, "medium": NODES // 4, "long": NODES // 2}


def _random_path(graph: Graph, hops: int, rng: random.Random) -> list[str]:
    """A loop-free random walk. It is shorter only if it runs into a dead end."""
    path = [rng.choice(list(graph))]
    while len(path) <= hops and (onward := [node for node in graph[path[-1]] if node not in path]):
        path.append(rng.choice(onward))
    return path


def _compare(settings: Settings, rates: str, flows: int, paths: str, run: int) -> Row:
    graph = random_connected(NODES, LINKS, settings.random("network"))
    rng = settings.random(rates, flows, paths, run)
    highest = CAPACITY / flows if rates == "small" else 10 * CAPACITY
    demands = []
    for index in range(flows):
        path = _random_path(graph, rng.randint(1, MOST_HOPS[paths]), rng)
        flow = Demand(
            id=f"d{index}", src=path[0], dst=path[-1], chain=["vnf"], rate_mbps=rng.uniform(0, highest)
        )
        demands.append(flow.model_copy(update={"path": path, "pinned": True, "splittable": True}))
    functions = {"vnf": Function(capacity_mbps=CAPACITY)}
    problem = Problem(nodes=nodes_of(graph), links=links_of(graph), functions=functions, demands=demands)
    greedy = [plan_by(name, problem) for name in ("onpath-fng", "onpath-frg")]
    fng, frg = (plan.cost for plan in greedy)
    best = plan_by("exact", problem, seconds=120)
    bound = best.lower_bound
    return {
        "FNG": fng,
        "FRG": frg,
        "exact": best.cost,
        "bound": bound,
        "FNG / bound": fng / bound if bound else None,
        "FRG / bound": frg / bound if bound else None,
        **share_repaired(*greedy, best),
    }


def run(settings: Settings) -> list[Table]:
    tables = []
    for rates, flows in product(("small", "large"), settings.choose([6], [30, 60, 90], [30, 60, 90])):
        rows = []
        for paths in MOST_HOPS:
            settings.report(f"sang: {flows} flows, {rates} rates, {paths} paths")
            runs = [_compare(settings, rates, flows, paths, run) for run in settings.numbers_of_draws()]
            rows.append({"paths": paths, **over_draws(runs)})
        title = f"Fig. 3: {flows} flows with {rates} rates"
        tables.append(
            Table(f"{rates}-{flows}", title, rows, "paths", ["FNG", "FRG", "exact"], "instances", "bar")
        )
    return tables
