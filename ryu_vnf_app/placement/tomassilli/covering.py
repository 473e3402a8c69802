"""The paper's problem, and the way from its answer back to a plan."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple, Optional, Union

from ryu_vnf_app.model import Instance, Plan, Route, Stop
from ryu_vnf_app.placement.adaptation import adapt
from ryu_vnf_app.placement.narrowing.fixed_paths import Course, FixedPaths, earliest_hops
from ryu_vnf_app.placement.narrowing.sites import Opened

Location = tuple[str, str]  # a node and a function


class Request(NamedTuple):
    """An ordered chain on a path."""

    path: tuple[str, ...]
    chain: tuple[str, ...]

    def hops(self, placement: Collection[Location]) -> Optional[list[int]]:
        """Where each function is applied, or None if the placement does not satisfy the request."""
        return earliest_hops(self.path, self.chain, lambda node, function: (node, function) in placement)


def requests_of(course: Course) -> list[Request]:
    """An unordered chain is the same as one request for each of its functions."""
    path = tuple(course.walk)
    if course.demand.ordered:
        return [Request(path, tuple(course.chain))] if course.chain else []
    return [Request(path, (function,)) for function in course.chain]


class Covering:
    """The distinct requests with their number, and the cost of each location that could serve one."""

    def __init__(self, paths: FixedPaths) -> None:
        self.paths = paths
        self.requests = Counter(request for course in paths.courses for request in requests_of(course))
        users: dict[Location, list[Request]] = defaultdict(list)
        for request in self.requests:
            for function in dict.fromkeys(request.chain):
                for node in dict.fromkeys(request.path):
                    if node in paths.sites[function]:
                        users[node, function].append(request)
        self.users = dict(users)
        self.costs = {(node, function): paths.sites[function][node].cost for node, function in users}

    def cost(self, placement: Iterable[Location]) -> float:
        return math.fsum(self.costs[location] for location in placement)

    def without_unneeded(self, placement: list[Location]) -> list[Location]:
        """Drop each location that no request needs, trying them in the order given."""
        kept = dict.fromkeys(placement)
        served = {request for request in self.requests if request.hops(kept) is not None}
        for location in placement:
            del kept[location]
            if any(request in served and request.hops(kept) is None for request in self.users[location]):
                kept[location] = None
        return list(kept)

    def plan(
        self, placement: list[Location], notes: Iterable[str], details: Mapping[str, Union[float, str]]
    ) -> Plan:
        opened = Opened()
        instances = {(node, function): opened.add(function, node) for node, function in placement}
        routes = [route for course in self.paths.courses if (route := _route(course, instances))]
        details = {"raw_setup": self.cost(placement), **details}
        return adapt(self.paths.problem, opened.instances, routes, [*self.paths.notes(), *notes], details)


def _route(course: Course, instances: Mapping[Location, Instance]) -> Optional[Route]:
    stops = []
    for request in requests_of(course):
        hops = request.hops(instances)
        if hops is None:
            return None
        for hop, function in zip(hops, request.chain):
            stops.append(Stop(instance=instances[request.path[hop], function].id, hop=hop))
    return Route(
        demand=course.demand.id, walk=list(course.walk), stops=sorted(stops, key=lambda stop: stop.hop)
    )
