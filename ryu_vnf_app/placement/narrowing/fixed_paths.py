"""One fixed walk for each demand, for the papers that place functions on given paths."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Callable, Optional

from ryu_vnf_app.model import Demand, Function, Problem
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
        # Sites are many, but their capacities are few.
        self._capacities = {
            function: list({_capacity(terms): terms for terms in sites.values()}.values())
            for function, sites in self.sites.items()
        }
        self._serving: dict[object, frozenset[str]] = {}

    @cached_property
    def courses(self) -> list[Course]:
        return list(self.find_courses())

    def find_courses(self) -> Iterator[Course]:
        return filter(None, map(self._course, self.problem.demands))

    def serving(self, demand: Demand, function: str) -> frozenset[str]:
        """The sites whose instances of the function are large enough for the demand."""
        most = MOST_PARTS if demand.splittable else 1
        enough = [
            _capacity(x) for x in self._capacities[function] if within(instances_needed(demand, x), most)
        ]
        key = (function, *enough)
        if key not in self._serving:
            self._serving[key] = frozenset(
                site for site, x in self.sites[function].items() if _capacity(x) in enough
            )
        return self._serving[key]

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
        if self.courses and (objective.links or objective.delay or objective.detour or objective.traffic):
            notes.append(
                "the paper counts only instances: other terms of the cost did not steer the placement"
            )
        return notes

    def _course(self, demand: Demand) -> Optional[Course]:
        serving = {function: self.serving(demand, function) for function in demand.chain}
        course = _along(demand, demand.path, serving) if demand.path else None
        if course or demand.pinned or not all(serving.values()):
            return course
        via = self._router.choose_sites(demand, [serving[function] for function in demand.chain])
        found = self._router.walk(demand, via)
        return _along(demand, found[0], serving) if found else None


def _capacity(terms: Function) -> tuple[Optional[float], Optional[float]]:
    return terms.capacity_mbps, terms.max_flows


def _along(demand: Demand, walk: list[str], serving: Mapping[str, frozenset[str]]) -> Optional[Course]:
    def offers(node: str, function: str) -> bool:
        return node in serving[function]

    chain = demand.chain
    if not demand.ordered:
        chain = sorted(chain, key=lambda function: earliest_hops(walk, [function], offers) or [])
    return None if earliest_hops(walk, chain, offers) is None else Course(demand, walk, chain)
