"""The NFV location problem in arrays, and the way from a raw answer back to a plan."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Optional

import numpy as np

from ryu_vnf_app.model import Demand, Function, Instance, Plan, Problem, Route, Stop
from ryu_vnf_app.placement.adaptation import adapt
from ryu_vnf_app.placement.fitting.topology import Paths
from ryu_vnf_app.placement.narrowing.linear import Floats
from ryu_vnf_app.placement.narrowing.router import Router
from ryu_vnf_app.placement.narrowing.sites import Opened, instances_needed, usable_sites

FULL = 1 + 1e-9  # the load of a full copy, with room for rounding error


@dataclass(frozen=True)
class Service:
    """One function and its clients. A client is one position in the chain of one demand."""

    name: str
    clients: list[tuple[Demand, int]]
    setup: Floats  # by site
    sizes: Floats  # by site and resource kind, as a share of the site's size
    distances: Floats  # by client and site; infinite where the site cannot serve the client
    loads: Floats  # by client, as a share of one copy's capacity


class Copy(NamedTuple):
    service: Service
    site: int
    clients: list[int]


class LocationProblem:
    """Costs and distances carry the objective's weights. Clients that no site can serve are left out."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._router = Router(problem)
        hosting = usable_sites(problem)
        clients = defaultdict(list)
        for demand in problem.demands:
            for position, function in enumerate(demand.chain):
                clients[function].append((demand, position))
        self.sites = list(dict.fromkeys(site for function in clients for site in hosting[function]))
        self.kinds = sorted({kind for node in problem.nodes for kind in node.resources or {}})
        distances = self._distances()
        services = (self._service(name, hosting[name], clients[name], distances) for name in clients)
        self.services = [service for service in services if service.clients]

    def _distances(self) -> dict[str, Floats]:
        """From each demand to each site: the paper's distance, plus what the way round adds to the walk."""
        problem, objective, topology = self.problem, self.problem.objective, self._router.topology
        row, columns = topology.index, [topology.site_row[topology.index[site]] for site in self.sites]
        # The topology's own weights break ties, which would set apart sites that are equally near.
        weights = [
            objective.links * cost + objective.delay * ms for cost, ms in zip(topology.cost, topology.delay)
        ]
        routed = Paths(topology, weights).to_sites[:, columns]
        plain = Paths(topology, topology.cost).to_sites[:, columns]
        distances = {}
        for demand in (demand for demand in problem.demands if demand.chain):
            via = routed[row[demand.src]] + routed[row[demand.dst]]
            usable = np.isfinite(via)
            if demand.pinned:
                usable &= np.array([site in (demand.path or ()) for site in self.sites], bool)
            found = np.where(usable, 0, np.inf)
            if not demand.pinned and usable.any():
                found += via - via.min()
            if objective.detour:
                found += objective.detour * plain[[row[node] for node in demand.path or ()]].min(axis=0)
            distances[demand.id] = found
        return distances

    def _service(
        self,
        name: str,
        hosts: dict[str, Function],
        clients: list[tuple[Demand, int]],
        to_sites: dict[str, Floats],
    ) -> Service:
        setup, sizes = np.zeros(len(self.sites)), np.zeros((len(self.sites), len(self.kinds)))
        loads = np.full((len(clients), len(self.sites)), np.inf)
        by_capacity: dict[tuple[Optional[float], Optional[float]], Floats] = {}
        for index, site in enumerate(self.sites):
            if (terms := hosts.get(site)) is None:
                continue
            setup[index] = self.problem.objective.setup * terms.cost
            room = self.problem.node_by_id[site].resources or {}
            sizes[index] = [terms.resources.get(kind, 0) / (room.get(kind) or np.inf) for kind in self.kinds]
            capacity = terms.capacity_mbps, terms.max_flows
            if capacity not in by_capacity:
                by_capacity[capacity] = np.array([instances_needed(demand, terms) for demand, _ in clients])
            loads[:, index] = by_capacity[capacity]
        distances = np.where(loads <= FULL, [to_sites[demand.id] for demand, _ in clients], np.inf)
        usable = np.isfinite(distances)
        rows = np.flatnonzero(usable.any(axis=1))
        # The paper has one capacity for all sites, so each client counts as at its tightest one.
        tightest = np.max(loads, axis=1, where=usable, initial=0).clip(max=1)
        return Service(name, [clients[row] for row in rows], setup, sizes, distances[rows], tightest[rows])

    def figures(self, copies: Sequence[Copy]) -> dict[str, float]:
        """The paper's measures of a raw answer. A `raw_size_factor` above 1 is a violation of node sizes."""
        setup = distance = 0.0
        taken = np.zeros((len(self.sites), len(self.kinds)))
        for service, site, clients in copies:
            distances = service.distances[clients, site]
            setup += float(service.setup[site])
            distance += float(distances[np.isfinite(distances)].sum())
            taken[site] += service.sizes[site]
        return {
            "raw_cost": setup + distance,
            "raw_setup": setup,
            "raw_distance": distance,
            "raw_size_factor": float(taken.max(initial=0)),
        }

    def plan(self, copies: Sequence[Copy], **details: float) -> Plan:
        opened = Opened()
        serving: dict[str, dict[int, Instance]] = defaultdict(dict)
        for service, site, clients in copies:
            instance = opened.add(service.name, self.sites[site])
            for demand, position in (service.clients[client] for client in clients):
                serving[demand.id][position] = instance
        routes = [
            route for demand in self.problem.demands if (route := self._route(demand, serving[demand.id]))
        ]
        return adapt(
            self.problem, opened.instances, routes, self._notes(), {**self.figures(copies), **details}
        )

    def _route(self, demand: Demand, serving: dict[int, Instance]) -> Optional[Route]:
        if len(serving) < len(demand.chain):
            return None
        visits = [serving[position] for position in sorted(serving)]
        path, distance = demand.path or [], self._router.distance
        on_path = bool(path) and all(visit.node in path for visit in visits)
        if not demand.ordered and on_path:
            visits.sort(key=lambda visit: path.index(visit.node))
        elif not demand.ordered:
            visits.sort(key=lambda visit: distance(visit.node, demand.src) - distance(visit.node, demand.dst))
        hops = [path.index(visit.node) for visit in visits] if on_path else []
        found: Optional[tuple[list[str], list[int]]] = (path, hops)
        if not on_path or hops != sorted(hops):
            found = None if demand.pinned else self._router.walk(demand, [visit.node for visit in visits])
        if found is None:
            return None
        stops = [Stop(instance=visit.id, hop=hop) for visit, hop in zip(visits, found[1])]
        return Route(demand=demand.id, walk=found[0], stops=stops)

    def _notes(self) -> list[str]:
        notes, objective = [], self.problem.objective
        if self.services and (objective.links or objective.delay):
            notes.append(
                "the paper has no routes: a client's distance includes what the site adds to its walk"
            )
        if self.services and objective.traffic:
            notes.append("the paper has no routes: the `traffic` weight did not steer the placement")
        if ordered := sum(demand.ordered and len(demand.chain) > 1 for demand in self.problem.demands):
            notes.append(
                f"the paper has no order: {ordered} ordered chain(s) were placed function by function"
            )
        return notes
