"""Finds the hosts, flows and routes of an earlier controller, by following its rules through the tables."""

from __future__ import annotations

from collections import Counter, deque
from ipaddress import IPv4Address, IPv6Address
from itertools import chain

from ryu_vnf_app.controller.inventory.stage import Inventory
from ryu_vnf_app.controller.nat.adoption import has_true_addresses, remember_onward
from ryu_vnf_app.controller.pace import Work
from ryu_vnf_app.controller.provisioning.ways import set_cables
from ryu_vnf_app.controller.routed.address_pairs import attachment
from ryu_vnf_app.controller.routes import FlowPlan, LiveRoute
from ryu_vnf_app.controller.sync.inherited_flows import InheritedFlows
from ryu_vnf_app.controller.sync.inherited_tables import InheritedTables, Macs, Placed
from ryu_vnf_app.controller.traffic.flow import Flow, FlowKey
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.model.wiring import Endpoint, is_multicast
from ryu_vnf_app.network.frames import address_in
from ryu_vnf_app.network.hosts import Host, HostKey
from ryu_vnf_app.network.legs import Leg, NextHopQuestion
from ryu_vnf_app.steering.classes import CLASSES, class_of
from ryu_vnf_app.steering.dataplane import Dataplane
from ryu_vnf_app.steering.entries import (
    COUNTED,
    OPPOSITE,
    REPLY,
    SPLIT,
    Kind,
    Priority,
    Rule,
    runs_backwards,
    values,
    without,
)
from ryu_vnf_app.steering.oxm import without_eth_dst
from ryu_vnf_app.steering.tables import Journey


class Adoption:
    """Hosts, and the flows that new ones depend on, are filled in before any stage has seen them.

    The other flows go on over their old rules, and are `postponed`, so that new flows need not wait for them.
    """

    def __init__(self, world: World, inventory: Inventory, dataplane: Dataplane) -> None:
        self._world, self._inventory, self._updates = world, inventory, dataplane.updates
        self._installed, self._labels = dataplane.updates.installed, dataplane.labels
        self._classes_seen: set[tuple[Flow, int]] = set()
        self._adopted = 0
        self.postponed: dict[Macs, list[Placed]] = {}  # classifier rules, by their MAC addresses
        self.found_dead_ends = False

    def steps(self) -> Work:
        world = self._world
        self._old, self._keys = InheritedTables(world, self._labels), InheritedFlows(world.book)
        yield from self._old.copy(self._installed)
        pairs = self.postponed = self._old.classifier_rules()
        rules = chain.from_iterable(pairs.values())
        # Rules that differ only in their destination tell the same of their sender.
        for dpid, rule in {(at, r.cookie, without_eth_dst(r.key)): (at, r) for at, r in rules}.values():
            self._adopt_sender(dpid, rule)
            yield
        for dpid in self._old.tables:
            for rule in self._installed.rules(dpid, Kind.RESOLVE):
                self._adopt_address(dpid, rule)
                yield
        known = {key.mac for key in world.hosts.by_key}
        urgent: list[Placed] = []
        for macs, placed in list(pairs.items()):
            if not (self._old.is_whole and macs and macs <= known and self._can_wait(placed)):
                urgent += pairs.pop(macs)
            yield
        yield from self._old.include_all_but(pairs)
        yield from self._adopt(urgent)
        if not self._old.is_whole:
            yield from self._close_dead_ends()

    def _can_wait(self, rules: list[Placed]) -> bool:
        return all(self._keys.can_wait(self._world.book, rule) for _, rule in rules)

    def recall(self, macs: Macs) -> None:
        """Adopts the flows between two hosts, if they were postponed. A reload may have given them state."""
        if macs not in self.postponed:
            return
        rules = [each for each in self.postponed.pop(macs) if self._can_wait([each])]
        self._old.include(macs)
        deque(self._adopt(rules), maxlen=0)
        keys = filter(None, (self._key(rule) for _, rule in rules))
        self._world.flows.merge_adopted_twins(self._world.book, list(keys))

    def report(self) -> None:
        if self._adopted:
            hosts = len(self._world.hosts.by_key)
            self._world.journal.note("restart", f"adopted {self._adopted} flows and {hosts} hosts")

    def _adopt(self, rules: list[Placed]) -> Work:
        world = self._world
        # The classifier rules that make a flow come before those that add to it.
        for dpid, rule in sorted(rules, key=lambda each: bool(each[1].cookie & (SPLIT | OPPOSITE | REPLY))):
            before = len(world.flows.by_id)
            if rule.cookie & (OPPOSITE | REPLY) == OPPOSITE:
                self._adopt_opposite(dpid, rule)
            elif not rule.cookie & REPLY or is_multicast(values(rule.match).get("eth_dst", 0)):
                self._adopt_flow(dpid, rule)
            if not rule.cookie & SPLIT:
                self._adopt_fragments(rule)
            if world.flows.pairs and runs_backwards(rule.cookie):
                self._adopt_return_hosts(rule)
            self._adopted += len(world.flows.by_id) - before
            yield

    def _adopt_fragments(self, rule: Rule) -> None:
        for flow, contested in self._keys.fragments_of(self._world, rule):
            match = without(rule.match, "in_port", "eth_src", "eth_dst", "vlan_vid")
            flow.fragments = True
            flow.path.inherited_fragments += ((rule.priority, match),)
            for each in contested:
                self._world.flows.take_contested(flow, each)

    def _close_dead_ends(self) -> Work:
        """Where a switch has lost its rules, others still send it labels that nothing says the meaning of."""
        for dpid in self._old.tables:
            for rule in self._installed.rules(dpid, Kind.CLASSIFIER, Kind.RECLASSIFIER, Kind.RESOLVE):
                begins = rule.actions and (rule.kind == Kind.RESOLVE or rule.cookie & COUNTED)
                if begins and self._leg_of(dpid, rule) is None and not self._old.arrives(dpid, rule):
                    self._updates.remove_at_once((dpid, rule.key))
                    self.found_dead_ends = True
                yield

    def _leg_of(self, dpid: int, rule: Rule) -> Leg | None:
        """Where it answers a routed appliance's ARP."""
        at = Endpoint(dpid, values(rule.match).get("in_port", 0))
        instance = self._inventory.discovery.instance_behind.get(at)
        return instance.leg_at(at.port) if instance and rule.priority == Priority.LEG_ARP else None

    def _host(self, vlan_vid: int, mac: int, at: Endpoint) -> Host | None:
        world, key, port = self._world, HostKey(vlan_vid, mac), self._world.topology.port(at)
        host = world.hosts.by_key.get(key)
        if (
            not mac
            or port is None
            or not port.up
            or port.role not in ("new", "edge")
            or not port.carries_vlan(vlan_vid)
            or not world.topology.switches[at.dpid].usable
        ):
            return None
        if host is None:
            self._inventory.discovery.take_for_edge(port)
            host = world.hosts.add(key, at, world.now)
        return host if host.at == at else None

    def _adopt_sender(self, dpid: int, rule: Rule) -> None:
        fields = values(rule.match)
        at = Endpoint(dpid, fields.get("in_port", 0))
        host = self._host(fields.get("vlan_vid", 0), fields.get("eth_src", 0), at)
        if (
            host is not None
            and host.sent_from is None
            and not self._keys.is_for_a_router(rule)
            and rule.match.count(("ipv4_src", fields.get("ipv4_src"), -1))
        ):
            host.sent_from = address_in(fields, "src")

    def _adopt_address(self, dpid: int, rule: Rule) -> None:
        fields = values(rule.match)
        if (leg := self._leg_of(dpid, rule)) is not None:
            address, next_hop = (IPv4Address(fields.get(name, 0)) for name in ("arp_spa", "arp_tpa"))
            leg.note_next_hop(NextHopQuestion(fields.get("eth_src", 0), address, next_hop))
        if "in_port" in fields:  # it answers for a NAT or a next hop
            return
        for at, delivered, _ in self._old.follow(dpid, rule, fields).deliveries:
            host = self._host(fields.get("vlan_vid", 0), delivered.get("eth_dst", 0), at)
            if host is not None and "arp_tpa" in fields:
                self._world.hosts.claim(host, IPv4Address(fields["arp_tpa"]))
            elif host is not None and "ipv6_nd_target" in fields:
                self._world.hosts.claim(host, IPv6Address(fields["ipv6_nd_target"]))

    def _key(self, rule: Rule) -> FlowKey | None:
        return self._keys.key_of(self._world.book, rule)

    def _open(self, key: FlowKey, src: Host, dst: Host) -> Flow | None:
        """None if another flow has some of its packets, as while one was taking over from another."""
        world, flows = self._world, self._world.flows
        routed = key.policy in world.book.routed and key.exempted is None
        if routed and key.addresses is not None:
            wanted = attachment(key.addresses, key.src.vlan_vid, src.at, dst.at)
            taken = bool(flows.like(key) or flows.pairs.conflict(key.addresses, wanted))
        elif key.clients is not None and key.undivided() in flows.divided:
            taken = flows.divided[key.undivided()].overlaps(key.clients)
        else:
            taken = bool(flows.like(key.undivided()))
        policy = world.book.policies.get(key.policy or "")
        if taken:
            return None
        translated = key.policy in world.book.translating
        flow = flows.add(key, policy, src.at, dst.at, world.now, src.at, routed=routed, translated=translated)
        flow.is_adopted = True
        return flow

    def _adopt_opposite(self, dpid: int, rule: Rule) -> None:
        world, key = self._world, self._key(rule)
        if key is None or world.book.nat_position(world.book.policies.get(key.policy or "")) is not None:
            return
        flow = world.flows.by_key.get(key) or (
            key.addresses and world.flows.pairs.flow(key.policy, key.addresses)
        )
        if not any(twin.two_way for twin in world.flows.like(key.turned())):
            if not flow and key.clients is not None and not rule.cookie & SPLIT:
                flow = self._adopt_server(key, dpid, rule)
            if flow:
                flow.two_way = True

    def _adopt_server(self, key: FlowKey, dpid: int, rule: Rule) -> Flow | None:
        """A part of a divided flow whose addresses the policy has only as servers has just opposite rules."""
        world, (routes, end) = self._world, self._old.routes(dpid, rule, values(rule.match))
        src, dst = end and self._host(*key.src, end), world.hosts.by_key.get(key.dst)
        flow = self._open(key, src, dst) if src and dst and routes and routes[0].stops else None
        if flow is not None:
            _, walk, stops = routes[0]
            before = world.topology.shortest_walk(flow.src.dpid, walk[stops[0].hop])
            if before is not None:
                shift, between = len(before) - 1 - stops[0].hop, walk[stops[0].hop + 1 : stops[-1].hop + 1]
                route = LiveRoute(1, before + between, tuple(s._replace(hop=s.hop + shift) for s in stops))
                flow.plan = FlowPlan((self._to_its_end(route, flow),))
        return flow

    def _adopt_return_hosts(self, rule: Rule) -> None:
        flows, key = self._world.flows, self._key(rule)
        flow = key and key.addresses and flows.pairs.flow(key.policy, key.addresses)
        if key and flow and self._host(*key.dst, flow.dst) and self._host(*key.src, flow.src):
            flows.set_return_hosts(flow, (key.dst, key.src))

    def _adopt_flow(self, dpid: int, rule: Rule) -> None:
        world, fields, key = self._world, values(rule.match), self._key(rule)
        src = key and self._host(*key.src, Endpoint(dpid, fields.get("in_port", 0)))
        if key is None or src is None:
            return
        flow, policy = world.flows.by_key.get(key), world.book.policies.get(key.policy or "")
        if rule.cookie & SPLIT:
            if flow is not None:
                self._adopt_class(flow, dpid, rule)
            return
        if flow is None and is_multicast(key.dst.mac):
            flow = world.flows.add(key, policy, src.at, src.at, world.now, src.at)
            flow.is_adopted = True
        elif flow is None:
            routes, end = self._old.routes(dpid, rule, fields)
            dst = world.hosts.by_key.get(key.dst) or (end and self._host(*key.dst, end))
            if not dst or not has_true_addresses(world, key, routes, src, dst):
                return
            if (flow := self._open(key, src, dst)) is None:
                return
            flow.plan = FlowPlan(tuple(self._to_its_end(route, flow) for route in routes) or None)
            if world.topology.has_parallel_links:
                self._adopt_cables(flow, self._old.follow(dpid, rule, fields))
            if key.addresses is not None and routes and routes[0].stops:
                remember_onward(
                    world,
                    self._installed,
                    self._old.routes,
                    flow,
                    routes[0].stops[-1].instance,
                    self._old.follow(dpid, rule, fields),
                )

    def _adopt_cables(self, flow: Flow, journey: Journey) -> None:
        topology = self._world.topology
        arrivals = (each.at for each in journey.lookups if each.at in topology.peers)
        set_cables(self._world, flow, ((topology.peers[end], end) for end in arrivals))

    def _adopt_class(self, flow: Flow, dpid: int, rule: Rule) -> None:
        """A class of a split has many classifier rules, and the first tells its route."""
        number = class_of(rule.match)
        if not flow.plan.routes or (flow, number) in self._classes_seen:
            return
        self._classes_seen.add((flow, number))
        for route in self._old.routes(dpid, rule, values(rule.match))[0][:1]:
            by_class = list(flow.path.class_routes or (flow.plan.routes[0]._replace(share=1),) * CLASSES)
            by_class[number] = self._to_its_end(route, flow)
            flow.path.class_routes = tuple(by_class)
            flow.plan = FlowPlan(
                tuple(each._replace(share=n / CLASSES) for each, n in Counter(by_class).items())
            )

    def _to_its_end(self, route: LiveRoute, flow: Flow) -> LiveRoute:
        rest = self._world.topology.shortest_walk(route.walk[-1], flow.dst.dpid) or ()
        return route._replace(walk=route.walk + rest[1:])
