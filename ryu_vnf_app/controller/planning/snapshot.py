"""The live network as a problem without demands, and each flow as a demand of it."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Optional

from ryu_vnf_app.controller.inventory.pool import Pool
from ryu_vnf_app.controller.paths.splitting import instances_needed
from ryu_vnf_app.controller.traffic.flows import Flow, LiveRoutes
from ryu_vnf_app.controller.world import LiveInstance, World
from ryu_vnf_app.model import Demand, Function, Link, Node, Problem, SiteTerms
from ryu_vnf_app.model.config import FunctionConfig
from ryu_vnf_app.model.config.values import parse_switch
from ryu_vnf_app.model.wiring import switch_id
from ryu_vnf_app.network.switches import Switch
from ryu_vnf_app.steering.classes import CLASSES

_LEAST_BANDWIDTH = 0.1  # of a link, left to plan with however much plain traffic it carries
_WHOLE = 0.999  # of an instance, with room for rounding
_REJOIN = 0.8  # a split flow becomes one again when it fits this part of an instance


class LiveDemand(NamedTuple):
    """A demand in a form that is quick to make and to send to the planner's process."""

    id: str
    src: int
    dst: int
    chain: tuple[str, ...]
    rate_mbps: float
    reply_mbps: float
    max_delay_ms: Optional[float]
    splittable: bool
    rules: int

    def scaled(self, factor: float) -> LiveDemand:
        return self._replace(rate_mbps=self.rate_mbps * factor, reply_mbps=self.reply_mbps * factor)

    def in_problem(self, bounded: bool = True) -> Demand:
        return Demand(
            id=self.id,
            src=switch_id(self.src),
            dst=switch_id(self.dst),
            chain=list(self.chain),
            rate_mbps=self.rate_mbps,
            reply_mbps=self.reply_mbps,
            max_delay_ms=self.max_delay_ms if bounded else None,
            splittable=self.splittable,
            distinct=len(set(self.chain)) < len(self.chain),
            rules=self.rules,
        )


@dataclass
class Snapshot:
    problem: Problem
    # Instances that exist whatever the plan says, with their function and node in the problem. A draining
    # stateful one has a function of its own, which only the flows that are on it ask for.
    fixed: dict[str, tuple[str, str]] = field(default_factory=dict)
    real_function: dict[str, str] = field(default_factory=dict)
    excluded: frozenset[str] = frozenset()  # instances that may get no flow
    stateful: frozenset[str] = frozenset()
    part_of: dict[int, int] = field(default_factory=dict)  # which connected part each switch is in
    reach: dict[str, set[int]] = field(default_factory=dict)  # the parts of the network that have a function
    largest_mbps: dict[str, Optional[float]] = field(default_factory=dict)
    split_policies: frozenset[str] = frozenset()  # those whose flows the switches can spread

    def outline(self) -> object:
        """All but the figures that drift. When this changes, the plan is repaired and made again at once."""
        problem = self.problem
        nodes = [(node.id, node.resources) for node in problem.nodes]
        links = [(link.a, link.b, link.cost) for link in problem.links]
        instances = self.fixed, self.excluded
        return nodes, links, problem.functions, problem.objective, instances, self.split_policies


def stateful_instances(snapshot: Snapshot, routes: LiveRoutes) -> set[str]:
    """Those that hold connections of the flow, and that it must therefore stay on."""
    stops = (stop for route in routes for stop in route.stops if stop.function in snapshot.stateful)
    return {stop.instance for stop in stops} - snapshot.excluded


def dpid_of(node: str) -> int:
    return int(node[:16], 16)


def _terms_at(function: FunctionConfig, switch: Switch) -> SiteTerms:
    found = (terms for name, terms in function.at.items() if switch.is_called(parse_switch(name)))
    return next(found, SiteTerms())


def capacity_mbps(world: World, instance: LiveInstance) -> float | None:
    function = world.config.functions.get(instance.function)
    switch = None if instance.dpid is None else world.topology.switches.get(instance.dpid)
    own = None if function is None or switch is None else _terms_at(function, switch).capacity_mbps
    return function.capacity_mbps if own is None and function is not None else own


def _may_take_flows(world: World, instance: LiveInstance) -> bool:
    if instance.retired or instance.function not in world.config.functions:
        return False
    if instance.draining_since is None:
        return instance.appliance is None or instance.works
    timeout = world.config.functions[instance.function].drain_timeout_s
    lingers = instance.function in world.book.stateful and world.now < instance.draining_since + timeout
    return lingers and instance.works


class _Builder:
    def __init__(self, world: World, pool: Pool) -> None:
        self.world, self.switches = world, world.topology.switches
        sites = {
            dpid: site
            for dpid, site in pool.sites.items()
            if self.switches[dpid].usable and pool.is_open(dpid)
        }
        self.resources = {switch_id(dpid): dict(site.resources) for dpid, site in sites.items()}
        self.hosts: dict[str, dict[str, SiteTerms]] = defaultdict(dict)  # by function and node
        self.fixed: dict[str, tuple[str, str]] = {}
        self.real_function = {name: name for name in world.config.functions}
        running = {
            (each.function, each.dpid) for each in world.instances.values() if each.works and not each.retired
        }
        for name, function in world.config.functions.items():
            for dpid, site in sites.items():
                switch = self.switches[dpid]
                listed = function.sites is None or any(
                    switch.is_called(parse_switch(s)) for s in function.sites
                )
                if listed and site.can_run(name, function):
                    if (name, dpid) not in pool.banned:
                        self.hosts[name][switch.id] = _terms_at(function, switch)
                    elif (name, dpid) in running:
                        self._fix_running(name, dpid)

    def _fix_running(self, function: str, dpid: int) -> None:
        """No further instance may start at this site, but those that run there stay."""
        for each in self.world.instances.values():
            here = (each.function, each.dpid, each.appliance) == (function, dpid, None)
            if here and each.works and not each.retired and each.draining_since is None:
                self.fix(each)

    def fix(self, instance: LiveInstance) -> None:
        assert instance.dpid is not None
        name, switch = instance.function, self.switches[instance.dpid]
        terms = _terms_at(self.world.config.functions[name], switch)
        if instance.appliance is None:
            budget = self.resources.get(switch.id, {})
            taken = (
                self.world.config.functions[name].resources if terms.resources is None else terms.resources
            )
            budget.update({kind: max(0, budget[kind] - taken[kind]) for kind in budget.keys() & taken.keys()})
        if instance.draining_since is not None:
            name = f"{name[:90]}@{instance.id[:100]}"
            self.real_function[name] = instance.function
        # A resource of its own limits a function to the instances that are there. A function has only one
        # set of terms at a node, so where it can also be started, those stand at a node beside the switch.
        kind, node = f"wired:{name[:190]}", switch.id
        if kind not in (self.hosts[name].get(node, SiteTerms(resources={kind: 1})).resources or {}):
            node += "/wired"
        budget = self.resources.setdefault(node, {})
        budget[kind] = budget.get(kind, 0) + 1
        self.hosts[name][node] = terms.model_copy(update={"resources": {kind: 1.0}})
        self.fixed[instance.id] = name, node

    def function(self, name: str) -> Function:
        real = self.real_function[name]
        settings = self.world.config.functions[real]
        most = settings.max_instances if name == real else None
        uses = Counter(function for function, _ in self.fixed.values())
        draining = sum(uses[other] for other, of in self.real_function.items() if of == real != other)
        if most is not None:
            most = max(0, most - draining)
        groups = self.world.book.address_groups(real)
        if groups and name == real:
            held = [
                each for each in self.world.instances.values() if each.function == real and each.addresses
            ]
            free = len(groups) - sum(each.id in self.fixed for each in held) + uses[name]
            most = max(0, free if most is None else min(most, free))
        fields = {
            key: getattr(settings, key)
            for key in ("cost", "resources", "capacity_mbps", "max_flows", "delay_ms")
        }
        at = {node: terms for node, terms in self.hosts[name].items() if terms != SiteTerms()}
        return Function(**fields, max_instances=most, sites=sorted(self.hosts[name]), at=at)


def take_snapshot(
    world: World, pool: Pool, plain_mbps: Mapping[tuple[int, int], float], spare_rules: Mapping[int, int]
) -> Snapshot:
    topology, builder = world.topology, _Builder(world, pool)
    excluded = set()
    for instance in sorted(world.instances.values(), key=lambda each: each.id):
        if not _may_take_flows(world, instance):
            excluded.add(instance.id)
        elif instance.appliance is not None or instance.draining_since is not None:
            builder.fix(instance)
    usable = [topology.switches[dpid] for dpid in topology.graph]
    nodes = [
        Node(id=s.id, label=s.name, resources=builder.resources.get(s.id), max_rules=spare_rules.get(s.dpid))
        for s in usable
    ]
    links = []
    for (a, b), ends in sorted(topology.best.items()):
        if a < b:
            link, mbps = topology.links[ends[0]], topology.bandwidth_mbps(ends)
            if mbps is not None:
                mbps = max(
                    _LEAST_BANDWIDTH * mbps, mbps - max(plain_mbps.get((a, b), 0), plain_mbps.get((b, a), 0))
                )
            links.append(
                Link(
                    a=switch_id(a),
                    b=switch_id(b),
                    cost=link.cost,
                    delay_ms=link.delay_ms,
                    bandwidth_mbps=mbps,
                )
            )
    for node, resources in builder.resources.items():
        if node.endswith("/wired"):
            nodes.append(Node(id=node, resources=resources))
            links.append(Link(a=node[:16], b=node, cost=0))
    functions = {name: builder.function(name) for name in builder.real_function}
    problem = Problem(
        objective=world.config.optimizer.objective, nodes=nodes, links=links, functions=functions
    )
    snapshot = Snapshot(
        problem, builder.fixed, builder.real_function, frozenset(excluded), world.book.stateful
    )
    snapshot.part_of = topology.part_of
    snapshot.split_policies = frozenset(
        each.name for each in world.config.policies if each.split and world.book.split_method(each, topology)
    )
    for name, sites in problem.hosting.items():
        snapshot.reach[name] = {topology.part_of[dpid_of(node)] for node in sites}
        capacities = [terms.capacity_mbps for terms in sites.values()]
        snapshot.largest_mbps[name] = (
            None if None in capacities else max(filter(None, capacities), default=None)
        )
    return snapshot


def asked_chain(world: World, flow: Flow) -> list[str]:
    """The part of its policy's chain that a flow stands for."""
    assert flow.policy is not None
    position, chain = world.book.nat_position(flow.policy), flow.policy.chain
    if flow.key.routed is not None:
        return []
    if position is None:
        return chain
    return chain[: position + 1] if flow.nat is None else chain[position + 1 :]


def _split_load(snapshot: Snapshot, flow: Flow, chain: list[str], largest: float) -> float | None:
    """The load to plan a flow with that may be split, or None if it is to stay on one route."""
    load, routes = sum(flow.planned_mbps), len(flow.routes or ())
    if not snapshot.stateful.isdisjoint(chain) and stateful_instances(snapshot, flow.routes or ()):
        return min(load, routes * largest) if routes > 1 else None  # its connections cannot move
    if load <= (largest if routes < 2 else _REJOIN * largest) and (routes < 2 or flow.measured):
        return None
    if flow.class_mbps and routes > 1:  # its connections do not divide evenly, so it needs more room
        return instances_needed(flow.class_mbps, largest) * largest * _WHOLE
    return min(load, CLASSES * largest * _WHOLE)


def demand_of(world: World, snapshot: Snapshot, flow: Flow) -> LiveDemand:
    policy = flow.policy
    assert policy is not None
    position, part = world.book.nat_position(policy), snapshot.part_of.get(flow.src.dpid)
    # A draining stateful instance keeps the flows that it has.
    stops = flow.routes[0].stops if flow.routes and len(flow.routes) == 1 else ()
    staying = {
        stop.function: snapshot.fixed[stop.instance][0] for stop in stops if stop.instance in snapshot.fixed
    }

    def can_cross(name: str) -> bool:
        return policy.on_failure == "drop" or part in snapshot.reach.get(staying.get(name, name), ())

    asked = asked_chain(world, flow)
    if position is not None and flow.nat is None and not can_cross(asked[-1]):
        asked = policy.chain
    chain = [name for name in asked if can_cross(name)]
    chain = [staying.get(name, name) if chain.count(name) == 1 else name for name in chain]

    rate, reply = flow.planned_mbps
    largest = min(filter(None, (snapshot.largest_mbps.get(name) for name in chain)), default=math.inf)
    divisible = policy.name in snapshot.split_policies and position is None and len(set(chain)) == len(chain)
    load = _split_load(snapshot, flow, chain, largest) if divisible else None
    splittable = load is not None
    if load is None or load == math.inf:  # at best, it has an instance to itself
        load = min(rate + reply, largest)
    if load != rate + reply and rate + reply:
        rate, reply = (mbps * load / (rate + reply) for mbps in (rate, reply))

    delay = policy.max_delay_ms
    if delay is not None and position is not None:
        behind = sum(world.config.functions[name].delay_ms for name in policy.chain[len(asked) :])
        delay = max(0.0, delay - (behind if flow.nat is None else flow.spent_ms))
    elif delay is not None:
        delay = max(0.0, delay - flow.spent_ms)
    rules = sum(map(len, world.book.terms_by_direction(flow).values()))
    return LiveDemand(
        flow.id, flow.src.dpid, flow.dst.dpid, tuple(chain), rate, reply, delay, splittable, rules
    )
