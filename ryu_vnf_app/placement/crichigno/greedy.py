"""`joint-greedy`: Algorithm 1.

Stage 1 gives each requested function to the datacenter with the lowest set-up cost that can take one more
request. Stage 2 joins those datacenters by shortest paths, skipping any that the walk has already crossed.
O(requests x datacenters) shortest paths; no guarantee.

After it skips a datacenter, the walk goes on from its own end. Line 27 of the paper's algorithm goes on from
the skipped datacenter, which would break the walk. The package's docstring says how a problem outside the
paper's model is treated.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence

from ryu_vnf_app.model import Demand, Plan, Problem
from ryu_vnf_app.model.validation import within
from ryu_vnf_app.placement.crichigno.model import Service, requests_per_instance, to_plan
from ryu_vnf_app.placement.fitting.topology import Topology
from ryu_vnf_app.placement.free_routes import refusal
from ryu_vnf_app.placement.options import Options

__all__ = ["connect", "refusal", "serve", "solve"]


class _Datacenters:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.by_cost = {
            function: sorted(sites, key=lambda site: sites[site].cost)
            for function, sites in problem.hosting.items()
        }
        self._used: Counter[tuple[str, str]] = Counter()
        self._seats: dict[tuple[str, str], float] = {}

    def take(self, function: str, site: str) -> bool:
        """Serves one more request, on a new instance if need be."""
        if not self._seats.get((function, site)):
            terms, sizes = self.problem.hosting[function][site], self.problem.node_by_id[site].resources or {}
            needs = terms.resources.items()
            fits = all(within(self._used[site, kind] + amount, sizes.get(kind)) for kind, amount in needs)
            if not fits or not requests_per_instance(terms):
                return False
            self._used.update({(site, kind): amount for kind, amount in needs})
            self._seats[function, site] = requests_per_instance(terms)
        self._seats[function, site] -= 1
        return True


def connect(topology: Topology, demand: Demand, sites: Sequence[str]) -> list[str]:
    walk = [demand.src]
    for site in sites:
        if site not in walk:
            walk += (topology.path(walk[-1], site) or [])[1:]
    return walk + (topology.path(walk[-1], demand.dst) or [])[1:]


def serve(problem: Problem) -> list[Service]:
    topology, datacenters = Topology(problem), _Datacenters(problem)
    services = []
    for demand in problem.demands:
        away = topology.cheapest.distances(topology.index[demand.src])
        if away[topology.index[demand.dst]] == math.inf:
            continue
        sites = []
        for function in demand.chain:
            for site in datacenters.by_cost[function]:
                if away[topology.index[site]] < math.inf and datacenters.take(function, site):
                    sites.append((function, site))
                    break
        services.append(Service(demand, sites, connect(topology, demand, [site for _, site in sites])))
    return services


def solve(problem: Problem, options: Options) -> Plan:
    return to_plan(problem, serve(problem))
