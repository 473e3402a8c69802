"""What the program and the heuristic share: the way from the paper's variables to a plan."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from ryu_vnf_app.model import Demand, Function, Instance, Plan, Problem, Route, Stop
from ryu_vnf_app.placement.adaptation import adapt
from ryu_vnf_app.placement.narrowing.router import Router


class Service(NamedTuple):
    demand: Demand
    sites: list[tuple[str, str]]  # each function served and its datacenter, in the order of the chain
    walk: list[str]  # crosses all of those, in any order


def requests_per_instance(terms: Function) -> float:
    return math.inf if terms.max_flows is None else math.floor(terms.max_flows + 1e-9)


def _hops_in_order(service: Service) -> list[int] | None:
    hops = [0]
    for _, site in service.sites:
        if site not in service.walk[hops[-1] :]:
            return None
        hops.append(service.walk.index(site, hops[-1]))
    return hops[1:]


def _beyond_the_model(problem: Problem) -> Iterator[str]:
    if any(terms.capacity_mbps is not None for sites in problem.hosting.values() for terms in sites.values()):
        yield "capacity_mbps"
    if any(link.bandwidth_mbps is not None for link in problem.links):
        yield "bandwidth_mbps"
    if any(demand.max_delay_ms is not None for demand in problem.demands):
        yield "max_delay_ms"
    if any(function.max_instances is not None for function in problem.functions.values()):
        yield "max_instances"
    if problem.objective.detour:
        yield "the detour term"


def to_plan(
    problem: Problem,
    services: Sequence[Service],
    notes: Sequence[str] = (),
    details: Mapping[str, float | str] | None = None,
) -> Plan:
    """Fills each instance before the next, puts ordered chains in order, and repairs the rest."""
    router, reordered = Router(problem), 0
    requests: Counter[tuple[str, str]] = Counter()
    instances: dict[tuple[str, str, float], Instance] = {}
    routes = []
    for service in services:
        demand, sites, walk = service
        hops = _hops_in_order(service) if demand.ordered else [walk.index(site) for _, site in sites]
        if hops is None:
            walk, hops = router.walk(demand, [site for _, site in sites]) or (walk, [])
            reordered += 1
        stops = []
        for (function, site), hop in zip(sites, hops):
            copy = requests[function, site] // requests_per_instance(problem.hosting[function][site])
            requests[function, site] += 1
            if (function, site, copy) not in instances:
                name = f"{function}-{len(instances) + 1}"
                instances[function, site, copy] = Instance(id=name, function=function, node=site)
            stops.append(Stop(instance=instances[function, site, copy].id, hop=hop))
        routes.append(Route(demand=demand.id, walk=walk, stops=sorted(stops, key=lambda stop: stop.hop)))
    said = list(notes)
    if ignored := ", ".join(_beyond_the_model(problem)):
        said.append(f"adapted: placed without regard to {ignored}")
    if reordered:
        said.append(f"adapted: walks redrawn to cross their sites in the order of the chain: {reordered}")
    return adapt(problem, instances.values(), routes, said, details)
