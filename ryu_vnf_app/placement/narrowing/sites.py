"""Which sites are worth offering to an algorithm."""

from __future__ import annotations

import math
from collections import Counter

from ryu_vnf_app.model import Demand, Function, Instance, Problem
from ryu_vnf_app.model.validation import within

# A splittable demand that would need more instances than this is left to the repair step.
MOST_PARTS = 10_000


def usable_sites(problem: Problem) -> dict[str, dict[str, Function]]:
    """As `Problem.hosting`, less the sites that have no room for even one instance."""

    def has_room(site: str, terms: Function) -> bool:
        sizes = problem.node_by_id[site].resources or {}
        return all(within(amount, sizes.get(kind)) for kind, amount in terms.resources.items())

    return {
        name: {
            site: terms for site, terms in sites.items() if terms.max_instances != 0 and has_room(site, terms)
        }
        for name, sites in problem.hosting.items()
    }


def instances_needed(demand: Demand, terms: Function) -> float:
    """How much of an instance the whole demand takes, by the tighter of its two capacities."""
    needed = 0.0
    for load, capacity in ((demand.load_mbps, terms.capacity_mbps), (1, terms.max_flows)):
        if load and capacity is not None:
            needed = max(needed, load / capacity if capacity else math.inf)
    return needed


class Opened:
    """The instances of a raw result. Ids name the node, so that none changes its place from plan to plan."""

    def __init__(self) -> None:
        self.instances: list[Instance] = []
        self._counts: Counter[str] = Counter()

    def add(self, function: str, node: str) -> Instance:
        stem = f"{function}-{node}"
        self._counts[stem] += 1
        self.instances.append(Instance(id=f"{stem}-{self._counts[stem]}", function=function, node=node))
        return self.instances[-1]
