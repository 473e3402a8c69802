"""`joint-ilp`: the integer program of Figure 1, solved by HiGHS.

The paper's constraint (7) asks only for a link that leaves each chosen datacenter. A cycle far from the route
meets it, and a datacenter at the destination cannot without a needless loop. Here a unit of flow must reach
each chosen datacenter from the source over the request's own links, so those links form one walk.

HiGHS is slow to find good solutions of that program. So it first solves the program without the routes,
which is quick, and that plan stands unless the whole program gives a better one in time.

If neither program has a solution in time, the plan is that of `joint-greedy`. A note says so in both cases.

Guarantee: given time, the result is optimal within the paper's model. The plan has a lower bound only if
every demand is `best_effort` and not `splittable`, and the problem has no bandwidth, delay or rule limits.

The package's docstring says how a problem outside the paper's model is treated.
"""

from __future__ import annotations

import math
import time
from collections import defaultdict
from collections.abc import Iterable, Sequence

from ryu_vnf_app.model import Demand, Plan, Problem
from ryu_vnf_app.placement.bounds import reported_bound
from ryu_vnf_app.placement.crichigno import greedy
from ryu_vnf_app.placement.crichigno.model import Service, requests_per_instance, to_plan
from ryu_vnf_app.placement.fitting.topology import Topology
from ryu_vnf_app.placement.free_routes import refusal
from ryu_vnf_app.placement.milp import Program, TooLarge
from ryu_vnf_app.placement.options import Options

__all__ = ["JointProgram", "refusal", "solve"]

Terms = list[tuple[int, float]]

_UNROUTED = "functions were placed by the program without its routes, and joined by shortest paths"


class JointProgram:
    """It minimises what is lost against serving everything, which is the paper's objective upside down."""

    def __init__(self, problem: Problem, deadline: float, routed: bool = True) -> None:
        self.problem, self.topology, self.program = problem, Topology(problem), Program(deadline)
        self.instances: dict[tuple[str, str], int] = {}  # y
        self.served: dict[str, list[tuple[str, str, int]]] = {}  # x, with its function and datacenter
        self.links: dict[str, list[int]] = {}  # l, by arc
        self._requests: dict[tuple[str, str], Terms] = defaultdict(list)
        self.constant = 0.0
        self._routed = routed
        if routed:
            offers = (
                {site for name in each.chain for site in problem.hosting[name]} for each in problem.demands
            )
            self.program.check_size(sum(map(len, offers)) * len(self.topology.head))
        self._add_instances()
        for demand in problem.demands:
            if self.topology.path(demand.src, demand.dst) is None:
                self.constant += problem.objective.unserved * max(1, len(demand.chain))
            else:
                self._add_request(demand)
        for (function, site), requests in self._requests.items():  # (5)
            seats = requests_per_instance(problem.hosting[function][site])
            if seats < math.inf:
                self.program.require([*requests, (self.instances[function, site], -seats)], most=0)

    def _add_instances(self) -> None:
        problem = self.problem
        taken: dict[tuple[str, str], Terms] = defaultdict(list)
        for function, sites in problem.hosting.items():
            requests = sum(demand.chain.count(function) for demand in problem.demands)
            for site, terms in sites.items():
                seats = requests_per_instance(terms)
                if requests and seats:
                    most = max(1, math.ceil(requests / seats))
                    count = self.program.variable(problem.objective.setup * terms.cost, most)
                    self.instances[function, site] = count
                    for kind, amount in terms.resources.items():
                        taken[site, kind].append((count, amount))
        for (site, kind), uses in taken.items():  # (4)
            size = (problem.node_by_id[site].resources or {}).get(kind)
            if size is not None:
                self.program.require(uses, most=size)

    def _conserve(self, flows: Sequence[int], start: str, end: str, amount: int | None) -> None:
        """(6): `flows` carry the value of the variable `amount`, or 1, from `start` to `end`."""
        for name, exits in zip(self.topology.names, self.topology.exits):
            supply = (name == start) - (name == end)
            terms: Terms = [(flows[arc ^ back], 1 - 2 * back) for arc in exits.values() for back in (0, 1)]
            if amount is None:
                self.program.require(terms, least=supply, most=supply)
            else:
                self.program.require([*terms, (amount, -supply)], least=0, most=0)

    def _add_request(self, demand: Demand) -> None:
        program, objective, topology = self.program, self.problem.objective, self.topology
        # A shortest walk through a set of nodes never needs a link twice in one direction.
        per_cost = objective.links + objective.traffic * demand.load_mbps
        prices = (per_cost * c + objective.delay * d for c, d in zip(topology.cost, topology.delay))
        if self._routed:
            self.links[demand.id] = [program.variable(price) for price in prices]
            self._conserve(self.links[demand.id], demand.src, demand.dst, None)
        away = topology.cheapest.distances(topology.index[demand.src])
        served = self.served[demand.id] = []
        visits: dict[str, int] = {}
        for function in demand.chain:
            choices = [(program.variable(objective.unserved, integral=False), 1.0)]
            for site in self.problem.hosting[function]:
                if (function, site) not in self.instances or away[topology.index[site]] == math.inf:
                    continue
                here = program.variable(objective.delay * self.problem.functions[function].delay_ms)
                choices.append((here, 1))
                served.append((function, site, here))
                self._requests[function, site].append((here, 1))
                program.require([(here, 1), (self.instances[function, site], -1)], most=0)  # (3)
                if self._routed and site not in (demand.src, demand.dst):
                    if site not in visits:
                        visits[site] = self._add_visit(demand, site, self.links[demand.id])
                    program.require([(here, 1), (visits[site], -1)], most=0)
            program.require(choices, least=1, most=1)  # (2), with its slack

    def _add_visit(self, demand: Demand, site: str, links: Sequence[int]) -> int:
        """In place of (7)."""
        visit = self.program.variable(integral=False)
        flows = [self.program.variable(integral=False) for _ in links]
        self._conserve(flows, demand.src, site, visit)
        for flow, link in zip(flows, links):
            self.program.require([(flow, 1), (link, -1)], most=0)
        return visit

    def _trail(self, start: str, arcs: Iterable[int]) -> list[str]:
        """Hierholzer's walk over all the arcs that hang together with `start`."""
        names, head = self.topology.names, self.topology.head
        onward = defaultdict(list)
        for arc in arcs:
            onward[names[head[arc ^ 1]]].append(names[head[arc]])
        stack, walk = [start], []
        while stack:
            if onward[stack[-1]]:
                stack.append(onward[stack[-1]].pop())
            else:
                walk.append(stack.pop())
        return walk[::-1]

    def read(self, values: Sequence[float]) -> list[Service]:
        services, topology = [], self.topology
        for name, choices in self.served.items():
            demand = self.problem.demand_by_id[name]
            sites = [(function, site) for function, site, here in choices if values[here] > 0.5]
            if self._routed:
                arcs = (arc for arc, link in enumerate(self.links[name]) if values[link] > 0.5)
                walk = self._trail(demand.src, arcs)
            else:
                away = dict(zip(topology.names, topology.cheapest.distances(topology.index[demand.src])))
                walk = greedy.connect(
                    topology, demand, sorted((site for _, site in sites), key=away.__getitem__)
                )
            services.append(Service(demand, sites, walk))
        return services


def _bounds_every_plan(problem: Problem) -> bool:
    """Other limits only raise the cost. But a plan may also split a demand, or reject it to save links."""
    unlimited = all(link.bandwidth_mbps is None for link in problem.links)
    unlimited = unlimited and all(node.max_rules is None for node in problem.nodes)
    return unlimited and all(
        demand.best_effort and demand.max_delay_ms is None and not demand.splittable
        for demand in problem.demands
    )


def solve(problem: Problem, options: Options) -> Plan:
    reserve = 0.05 * options.time_limit + 3e-4 * len(problem.demands)  # for the repair step
    weighs_links = bool(problem.objective.links or problem.objective.delay or problem.objective.traffic)
    best, bound, trouble = None, 0.0, "the time limit came first"
    for routed in (False, True) if weighs_links else (False,):
        whole = routed == weighs_links
        options.report("solving the program" if whole else "solving the program without its routes")
        seconds = (options.seconds_left() - reserve) / (1 if whole else 3)
        try:
            joint = JointProgram(problem, time.monotonic() + seconds, routed)
            outcome = joint.program.solve()
        except TooLarge as error:
            trouble = str(error)
            continue
        bound = max(bound, outcome.bound + joint.constant)
        if outcome.values is None:
            continue
        plan = to_plan(problem, joint.read(outcome.values), [] if whole else [_UNROUTED])
        if whole and outcome.optimal:
            best, trouble = plan, ""
        elif best is None or plan.cost <= best.cost:
            best = plan
    best = best or to_plan(
        problem, greedy.serve(problem), ["HiGHS found no solution; this is joint-greedy's"]
    )
    return best.model_copy(
        update={
            "lower_bound": reported_bound(bound, best.cost) if _bounds_every_plan(problem) else None,
            "notes": [f"not proven optimal: {trouble}", *best.notes] if trouble else best.notes,
        }
    )
