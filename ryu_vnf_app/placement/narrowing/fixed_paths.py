"""One fixed walk for each demand, for the papers that place functions on given paths."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Callable, Optional

from ryu_vnf_app.model import Demand, Problem
from ryu_vnf_app.model.validation import within
from ryu_vnf_app.placement.narrowing.router import Router
from ryu_vnf_app.placement.narrowing.sites import MOST_PARTS, instances_needed, usable_sites


def earliest_hops(
    walk: Sequence[str], chain: Iterable[str], offers: Callable[[str, str], bool]
) -> Optional[list[int]]:
    """The first hop at which each function can be applied in order. `offers` takes a node and a function."""
    hops, hop = [], 0
    for function in chain:
        while not offers(walk[hop], function):
            hop += 1
            if hop == len(walk):
                return None
        hops.append(hop)
    return hops


@dataclass(frozen=True)
class Course:
    """A demand, its walk, and its chain in an order that the sites on that walk can serve."""

    demand: Demand
    walk: Sequence[str]
    chain: Sequence[str]


class FixedPaths:
    """A demand keeps its `path` if the sites on it can serve its chain.

    If they cannot and it is not pinned, it gets the cheapest walk whose sites can. A demand with no such
    walk has no course, and is left to the repair step.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.sites = usable_sites(problem)
        self._router = Router(problem)
        self._detours: dict[tuple[object, ...], Optional[list[str]]] = {}
        self.courses = [course for course in map(self._course, problem.demands) if course]

    def can_serve(self, demand: Demand, node: str, function: str) -> bool:
        terms = self.sites[function].get(node)
        return terms is not None and within(
            instances_needed(demand, terms), MOST_PARTS if demand.splittable else 1
        )

    def notes(self) -> list[str]:
        notes, objective = [], self.problem.objective
        routed = sum(course.demand.path is None for course in self.courses)
        moved = sum(course.demand.path not in (None, course.walk) for course in self.courses)
        if routed:
            notes.append(
                f"the paper takes paths as given: {routed} demand(s) got the cheapest one past their sites"
            )
        if moved:
            notes.append(
                f"the paper keeps to given paths: {moved} demand(s) were first led past sites off theirs"
            )
        if self.courses and (objective.links or objective.delay or objective.detour):
            notes.append(
                "the paper counts only instances: other terms of the cost did not steer the placement"
            )
        return notes

    def _course(self, demand: Demand) -> Optional[Course]:
        course = self._along(demand, demand.path) if demand.path else None
        if course or demand.pinned:
            return course
        walk = self._cheapest_walk(demand)
        return self._along(demand, walk) if walk else None

    def _along(self, demand: Demand, walk: list[str]) -> Optional[Course]:
        def offers(node: str, function: str) -> bool:
            return self.can_serve(demand, node, function)

        chain = demand.chain
        if not demand.ordered:
            chain = sorted(chain, key=lambda function: earliest_hops(walk, [function], offers) or [])
        return None if earliest_hops(walk, chain, offers) is None else Course(demand, walk, chain)

    def _cheapest_walk(self, demand: Demand) -> Optional[list[str]]:
        layers = tuple(
            tuple(site for site in self.sites[function] if self.can_serve(demand, site, function))
            for function in demand.chain
        )
        key = (demand.src, demand.dst, layers)
        if key not in self._detours:
            via = self._router.choose_sites(demand, layers) if all(layers) else None
            found = None if via is None else self._router.walk(demand, via)
            self._detours[key] = found[0] if found else None
        return self._detours[key]
