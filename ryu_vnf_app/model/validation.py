"""The check that every plan passes before it is used, and the cost that falls out of it."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, Optional

from ryu_vnf_app.model.errors import InvalidPlan
from ryu_vnf_app.model.plan import Instance, Plan, Rejection, Route
from ryu_vnf_app.model.problem import Demand, Problem

TOLERANCE = 1e-7


def within(used: float, limit: Optional[float]) -> bool:
    return limit is None or used <= limit * (1 + TOLERANCE) + TOLERANCE


@dataclass
class Totals:
    """A plan's unweighted terms, its weighted cost, and the load on each part."""

    cost: float = 0
    setup: float = 0
    links: float = 0
    delay: float = 0
    detour: float = 0
    unserved: float = 0
    hops: float = 0
    instances: int = 0
    cpu: float = 0
    instance_mbps: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    instance_flows: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    link_mbps: dict[tuple[str, str], float] = field(default_factory=lambda: defaultdict(float))
    node_rules: dict[str, int] = field(default_factory=lambda: defaultdict(int))
    traffic: float = 0

    @property
    def objectives(self) -> tuple[float, float, float, float]:
        """The point of the plan in a front."""
        return self.delay, self.hops, self.instances, self.cpu


class _Audit:
    def __init__(self, problem: Problem, plan: Plan, totals: Totals) -> None:
        self.problem, self.plan, self.totals = problem, plan, totals
        self.instances = {instance.id: instance for instance in plan.instances}
        self.counts_rules = any(node.max_rules is not None for node in problem.nodes)
        self._distances: dict[str, dict[str, float]] = {}

    def distances(self, source: str) -> dict[str, float]:
        if source not in self._distances:
            import networkx as nx  # slow to import, and few problems need it

            if not self._distances:
                self._graph: Any = nx.Graph()
                self._graph.add_nodes_from(self.problem.node_by_id)
                self._graph.add_weighted_edges_from((x.a, x.b, x.cost) for x in self.problem.links)
            self._distances[source] = dict(nx.single_source_dijkstra_path_length(self._graph, source))
        return self._distances[source]

    def check_instances(self) -> None:
        if len(self.instances) != len(self.plan.instances):
            raise InvalidPlan("two instances have the same id")
        taken: dict[tuple[str, str], float] = defaultdict(float)
        for instance in self.plan.instances:
            terms = self.problem.hosting.get(instance.function, {}).get(instance.node)
            if terms is None:
                raise InvalidPlan(f"instance {instance.id}: {instance.node} cannot host {instance.function}")
            for kind, amount in terms.resources.items():
                taken[instance.node, kind] += amount
            self.totals.setup += terms.cost
            self.totals.cpu += terms.resources.get("cpu", 0)
        self.totals.instances = len(self.instances)
        for (node, kind), amount in taken.items():
            _require_within(amount, (self.problem.node_by_id[node].resources or {}).get(kind), node, kind)
        for function, count in Counter(instance.function for instance in self.plan.instances).items():
            _require_within(count, self.problem.functions[function].max_instances, function, "max_instances")

    def check_stops(self, demand: Demand, route: Route) -> list[Instance]:
        visited, earliest = [], 0
        for stop in route.stops:
            instance = self.instances.get(stop.instance)
            if instance is None:
                raise InvalidPlan(f"demand {demand.id}: unknown instance {stop.instance}")
            if not earliest <= stop.hop < len(route.walk) or route.walk[stop.hop] != instance.node:
                raise InvalidPlan(f"demand {demand.id}: {instance.id} is off the walk or out of order")
            earliest = stop.hop
            visited.append(instance)
        served = [instance.function for instance in visited]
        if not demand.is_served_by(served):
            raise InvalidPlan(f"demand {demand.id}: crosses {served}, but its chain is {demand.chain}")
        if demand.distinct and len({instance.id for instance in visited}) < len(visited):
            raise InvalidPlan(f"demand {demand.id}: one instance serves two positions")
        return visited

    def check_route(self, demand: Demand, route: Route) -> None:
        totals, walk, share = self.totals, route.walk, route.share
        if not share > 0:
            raise InvalidPlan(f"demand {demand.id}: a share of {share}")
        if not walk or walk[0] != demand.src or walk[-1] != demand.dst:
            raise InvalidPlan(f"demand {demand.id}: the walk does not join its ends")
        if demand.pinned and walk != demand.path:
            raise InvalidPlan(f"demand {demand.id}: left its pinned path")
        delay = cost = 0.0
        there, back = share * demand.rate_mbps, share * demand.reply_mbps
        neighbours, link_mbps = self.problem.neighbours, totals.link_mbps
        for a, b in zip(walk, walk[1:]):
            link = neighbours[a].get(b)
            if link is None:
                raise InvalidPlan(f"demand {demand.id}: no link joins {a} and {b}")
            delay += link.delay_ms
            cost += link.cost
            link_mbps[a, b] += there
            if back:
                link_mbps[b, a] += back
        visited = self.check_stops(demand, route)
        for instance in visited:
            delay += self.problem.functions[instance.function].delay_ms
            totals.instance_mbps[instance.id] += there + back
            totals.instance_flows[instance.id] += share
            if self.problem.objective.detour:
                away = self.distances(instance.node)
                totals.detour += share * min(away[node] for node in demand.path or [demand.src])
        if self.counts_rules:
            for node in (*walk, *(instance.node for instance in visited)):
                totals.node_rules[node] += demand.rules
        _require_within(delay, demand.max_delay_ms, demand.id, "max_delay_ms")
        totals.delay += share * delay
        totals.links += share * cost
        totals.traffic += (there + back) * cost
        totals.hops += share * (len(walk) - 1)
        totals.unserved += share * (len(demand.chain) - len(visited))

    def check_loads(self) -> None:
        for (a, b), mbps in self.totals.link_mbps.items():
            _require_within(mbps, self.problem.neighbours[a][b].bandwidth_mbps, f"{a}-{b}", "bandwidth_mbps")
        for name, instance in self.instances.items():
            terms = self.problem.hosting[instance.function][instance.node]
            _require_within(self.totals.instance_mbps[name], terms.capacity_mbps, name, "capacity_mbps")
            _require_within(self.totals.instance_flows[name], terms.max_flows, name, "max_flows")
        for node, rules in self.totals.node_rules.items():
            _require_within(rules, self.problem.node_by_id[node].max_rules, node, "max_rules")

    def check_demands(self) -> Iterator[None]:
        shares: dict[str, list[float]] = defaultdict(list)
        rejected = {rejection.demand for rejection in self.plan.rejected}
        for name in rejected.union(route.demand for route in self.plan.routes):
            if name not in self.problem.demand_by_id:
                raise InvalidPlan(f"unknown demand {name}")
        for route in self.plan.routes:
            self.check_route(self.problem.demand_by_id[route.demand], route)
            shares[route.demand].append(route.share)
            yield
        unlimited = not self.counts_rules and all(link.bandwidth_mbps is None for link in self.problem.links)
        for demand in self.problem.demands:
            yield
            parts = shares.get(demand.id, [])
            if demand.id in rejected:
                if parts:
                    raise InvalidPlan(f"demand {demand.id}: both routed and rejected")
                free = demand.best_effort and unlimited and demand.max_delay_ms is None
                if free and demand.dst in self.distances(demand.src):
                    raise InvalidPlan(f"demand {demand.id}: best effort, and rejected although it has a path")
                self.totals.unserved += max(1, len(demand.chain))
            elif abs(sum(parts) - 1) > TOLERANCE:
                raise InvalidPlan(f"demand {demand.id}: its shares add up to {sum(parts):g}")
            elif len(parts) > 1 and not demand.splittable:
                raise InvalidPlan(f"demand {demand.id}: split, but not splittable")


def _require_within(used: float, limit: Optional[float], owner: str, what: str) -> None:
    if not within(used, limit):
        raise InvalidPlan(f"{owner}: {used:g} is over its {what} of {limit:g}")


def measure_in_steps(problem: Problem, plan: Plan, totals: Totals) -> Iterator[None]:
    """As `measure`, one route at a step, for callers that must not block. It fills in `totals`."""
    audit = _Audit(problem, plan, totals)
    audit.check_instances()
    yield from audit.check_demands()
    audit.check_loads()
    totals.cost = sum(weight * getattr(totals, term) for term, weight in problem.objective)


def measure(problem: Problem, plan: Plan) -> Totals:
    """Total a plan, whatever cost it claims. Raises InvalidPlan if it breaks a limit."""
    totals = Totals()
    for _ in measure_in_steps(problem, plan, totals):
        pass
    return totals


def validate(problem: Problem, plan: Plan) -> Totals:
    """As `measure`, and the plan's own cost and bound must be true as well."""
    totals = measure(problem, plan)
    if not math.isclose(plan.cost, totals.cost, rel_tol=1e-7, abs_tol=1e-5):
        raise InvalidPlan(f"claims a cost of {plan.cost:g}, but costs {totals.cost:g}")
    if not within(plan.lower_bound or 0, totals.cost):
        raise InvalidPlan(f"its lower bound of {plan.lower_bound:g} is above its cost of {totals.cost:g}")
    return totals


def make_plan(
    problem: Problem,
    instances: Iterable[Instance],
    routes: Iterable[Route],
    rejected: Iterable[Rejection] = (),
    **fields: Any,
) -> Plan:
    """A checked plan with its cost filled in. `fields` are other fields of Plan."""
    plan = Plan(instances=list(instances), routes=list(routes), rejected=list(rejected), **fields)
    return plan.model_copy(update={"cost": measure(problem, plan).cost})
