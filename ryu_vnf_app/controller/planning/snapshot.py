"""The live network as a problem without demands."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Optional

from ryu_vnf_app.controller.bindings.bundles import can_hand_over
from ryu_vnf_app.controller.inventory.pool import Pool
from ryu_vnf_app.controller.world import LiveInstance, World, terms_at
from ryu_vnf_app.model import Function, Link, Node, Problem, SiteTerms
from ryu_vnf_app.model.wiring import switch_id

_LEAST_BANDWIDTH = 0.1  # of a link, left to plan with however much plain traffic it carries


@dataclass
class Snapshot:
    """The network as the planner sees it at one moment."""

    problem: Problem
    # Instances that exist whatever the plan says, with their function and node in the problem. A draining
    # stateful one has a function of its own, which only the flows that are on it ask for.
    fixed: dict[str, tuple[str, str]] = field(default_factory=dict)
    real_function: dict[str, str] = field(default_factory=dict)
    excluded: frozenset[str] = frozenset()  # instances that may get no flow
    part_of: dict[int, int] = field(default_factory=dict)  # which connected part each switch is in
    split_policies: frozenset[str] = frozenset()  # those whose flows the switches can spread
    places: dict[str, Optional[int]] = field(default_factory=dict)  # the switch of each instance there is
    startable: dict[str, set[int]] = field(default_factory=dict)  # by function, the sites that may start it
    reach: dict[str, set[int]] = field(init=False)  # the parts of the network that have a function
    largest_mbps: dict[str, Optional[float]] = field(init=False)

    def __post_init__(self) -> None:
        self.reach, self.largest_mbps = {}, {}
        for name, sites in self.problem.hosting.items():
            self.reach[name] = {self.part_of[dpid_of(node)] for node in sites}
            capacities = [terms.capacity_mbps for terms in sites.values()]
            self.largest_mbps[name] = (
                None if None in capacities else max(filter(None, capacities), default=None)
            )

    def asks_the_same(self, other: Snapshot) -> bool:
        """Whether flows make the same demands of both, apart from those that may bypass a function."""
        if (self.real_function, self.split_policies) != (other.real_function, other.split_policies):
            return False
        # The flows of a function that has no site on one side have no routes there, and are fitted anyway.
        hosted = (name for name in self.largest_mbps if self.reach[name] and other.reach[name])
        return all(self.largest_mbps[name] == other.largest_mbps[name] for name in hosted)

    def outline(self) -> object:
        """All but the figures that drift. When this changes, the planner runs again at once."""
        problem = self.problem
        nodes = [(node.id, node.resources) for node in problem.nodes]
        links = [(link.a, link.b, link.cost) for link in problem.links]
        instances = self.fixed, self.excluded
        return nodes, links, problem.functions, problem.objective, instances, self.split_policies


@lru_cache(maxsize=1 << 12)
def dpid_of(node: str) -> int:
    return int(node[:16], 16)


def _may_take_flows(world: World, instance: LiveInstance) -> bool:
    if instance.retired or instance.function not in world.config.functions:
        return False
    if instance.draining_since is None:
        return instance.works or (instance.appliance is None and instance.phase != "running")
    return instance.function in world.book.stateful and instance.works and not instance.is_overdue(world.now)


def _holds_a_split(world: World, instance: LiveInstance) -> bool:
    """All parts of a split flow ask for one function, so the instance cannot have a function of its own."""
    return any(len(bundle.holders) > 1 for bundle in world.bindings.held_by.get(instance.id, ()))


def _held_to(achieved_mbps: float | None, function: Function, terms: SiteTerms) -> SiteTerms:
    declared = function.capacity_mbps if terms.capacity_mbps is None else terms.capacity_mbps
    if achieved_mbps is None or (declared is not None and declared <= achieved_mbps):
        return terms
    return terms.model_copy(update={"capacity_mbps": achieved_mbps})


class _Builder:
    def __init__(self, world: World, pool: Pool) -> None:
        self.world, self.switches = world, world.topology.switches
        sites = {
            dpid: site
            for dpid, site in pool.sites.configured.items()
            if self.switches[dpid].usable and pool.sites.is_open(dpid)
        }
        self.resources = {switch_id(dpid): dict(site.resources) for dpid, site in sites.items()}
        self.hosts: dict[str, dict[str, SiteTerms]] = defaultdict(dict)  # by function and node
        self.fixed: dict[str, tuple[str, str]] = {}
        self.startable: dict[str, set[int]] = defaultdict(set)
        self.handing_over: set[str] = set()  # draining instances that will be gone in a moment
        self.real_function = {name: name for name in world.config.functions}
        running = {
            (each.function, each.dpid) for each in world.instances.values() if each.works and not each.retired
        }
        for name, function in world.config.functions.items():
            for dpid in sites:
                if pool.sites.hosts(name, dpid):
                    if pool.may_start(name, dpid):
                        achieved = world.achieved_mbps.get((name, dpid))
                        terms = terms_at(function, self.switches[dpid])
                        self.hosts[name][switch_id(dpid)] = _held_to(achieved, function, terms)
                        self.startable[name].add(dpid)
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
        terms = terms_at(self.world.config.functions[name], switch)
        leaves = instance.draining_since is not None and can_hand_over(self.world, name, instance.id)
        if leaves:  # its successor must be able to start first
            self.handing_over.add(instance.id)
        elif instance.appliance is None:
            budget = self.resources.get(switch.id, {})
            taken = (
                self.world.config.functions[name].resources if terms.resources is None else terms.resources
            )
            budget.update({kind: max(0, budget[kind] - taken[kind]) for kind in budget.keys() & taken.keys()})
        if instance.draining_since is not None and (leaves or not _holds_a_split(self.world, instance)):
            name = f"{name[:90]}@{instance.id[:100]}"
            self.real_function[name] = instance.function
        # A resource of its own limits a function to the instances that are there. A function has only one
        # set of terms at a node, so where it can also be started, those stand at a node beside the switch.
        kind, node = f"wired:{name[:190]}", switch.id
        # So do those of an overloaded instance, which would lower the capacity of the others.
        is_shared = kind not in (self.hosts[name].get(node, SiteTerms(resources={kind: 1})).resources or {})
        if is_shared or instance.achieved_mbps:
            node += "/wired"
        terms = self.hosts[name].get(node, terms)
        terms = _held_to(instance.achieved_mbps, self.world.config.functions[instance.function], terms)
        budget = self.resources.setdefault(node, {})
        budget[kind] = budget.get(kind, 0) + 1
        self.hosts[name][node] = terms.model_copy(update={"resources": {kind: 1.0}})
        self.fixed[instance.id] = name, node

    def function(self, name: str) -> Function:
        real = self.real_function[name]
        settings = self.world.config.functions[real]
        most = settings.max_instances if name == real else None
        uses = Counter(place[0] for each, place in self.fixed.items() if each not in self.handing_over)
        draining = sum(uses[other] for other, of in self.real_function.items() if of == real != other)
        if most is not None:
            most = max(0, most - draining)
        groups = self.world.book.address_groups(real)
        if groups and name == real:
            held = [
                each for each in self.world.instances.values() if each.function == real and each.addresses
            ]
            fixed = self.fixed.keys() - self.handing_over
            room = max(len(groups), 2 * (settings.standby and real in self.world.handing_over))
            free = room - sum(each.id in fixed for each in held) + uses[name]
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
    """`plain_mbps` is the unplanned load of each link; `spare_rules` is the room in each limited table."""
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
            link, mbps = topology.links[ends[0]], topology.joint_bandwidth_mbps((a, b))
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
    problem = Problem(objective=world.config.objective(), nodes=nodes, links=links, functions=functions)
    split = (each for each in world.config.policies if each.split and world.book.split_method(each, topology))
    return Snapshot(
        problem,
        builder.fixed,
        builder.real_function,
        frozenset(excluded),
        topology.part_of,
        frozenset(each.name for each in split),
        {name: each.dpid for name, each in world.instances.items()},
        dict(builder.startable),
    )
