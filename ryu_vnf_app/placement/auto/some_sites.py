"""For a problem that is too large for the core's tables: the same problem with its most useful sites."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection

from ryu_vnf_app.model import Plan, Problem

# The tables are dense. These sizes keep them within a few GiB.
MOST_PATHS, MOST_PRICES = 4_000_000, 100_000_000
SITES_PER_USED_SITE = 4
TOO_LARGE = "the problem is too large for the tables of the search core"


def most_sites(problem: Problem) -> int:
    """That the tables can hold. The source of a demand that may pass no site takes the room of one."""
    sites = {node.id for node in problem.nodes if node.resources is not None}
    free = [demand for demand in problem.demands if not demand.pinned]
    sources = {demand.src for demand in free if demand.best_effort or not demand.chain}
    by_paths = MOST_PATHS // max(1, len(problem.nodes)) if free else len(problem.nodes)
    if by_paths < len(sites | sources):
        by_paths -= len(sources)
    requests = sum(1 + len(demand.chain) for demand in problem.demands)
    return min(by_paths, MOST_PRICES // max(1, requests))


def suits_core(problem: Problem) -> bool:
    """Whether the problem is small enough for the core's tables."""
    return sum(node.resources is not None for node in problem.nodes) <= most_sites(problem)


def with_sites(problem: Problem, sites: Collection[str]) -> Problem:
    """Its other nodes only forward. Any plan for it is one for the whole problem too."""
    nodes = [
        node if node.id in sites else node.model_copy(update={"resources": None}) for node in problem.nodes
    ]
    return problem.model_copy(update={"nodes": nodes})


def useful_sites(problem: Problem, plan: Plan) -> set[str]:
    """Those that a plan uses, then those that most of its routes pass or pass next to, for their price."""
    stops = Counter(each.node for each in plan.instances)
    passing = Counter(node for route in plan.routes for node in set(route.walk))
    hosted: dict[str, list[float]] = {}
    for terms in problem.hosting.values():
        for site, function in terms.items():
            hosted.setdefault(site, []).append(function.cost)

    def usefulness(site: str) -> tuple[int, float]:
        near = 2 * passing[site] + sum(passing[node] for node in problem.neighbours[site])
        return stops[site], near / (min(hosted[site]) + 1e-9)

    count = min(most_sites(problem), SITES_PER_USED_SITE * max(25, len(stops)))
    return set(sorted(hosted, key=usefulness, reverse=True)[: max(0, count)])
