"""Finds the flow that a unicast packet belongs to, and opens it if it is new.

A flow is known by its policy and two hosts. One through a NAT or a routed function is also known by two IP
addresses. One through a stateful function that can fill up is divided by the address of its client, so that
the clients behind a router can have different instances.
"""

from __future__ import annotations

from collections.abc import Collection
from ipaddress import ip_network
from itertools import product

from ryu_vnf_app.controller.nat.admission import is_translatable
from ryu_vnf_app.controller.routed.admission import is_routable, routed_flow
from ryu_vnf_app.controller.routes import roles_in
from ryu_vnf_app.controller.traffic.flow import Flow, FlowKey
from ryu_vnf_app.controller.traffic.packets import drops
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.model.config import Policy
from ryu_vnf_app.model.config.values import Prefix
from ryu_vnf_app.model.wiring import Headers
from ryu_vnf_app.network.frames import Frame
from ryu_vnf_app.network.hosts import End, Host
from ryu_vnf_app.network.switches import Port
from ryu_vnf_app.steering.classes import CLASSES
from ryu_vnf_app.steering.classifier import applies
from ryu_vnf_app.steering.dataplane import Dataplane
from ryu_vnf_app.steering.entries import matches
from ryu_vnf_app.steering.terms import Term


def swapped(headers: Headers) -> Headers:
    other = {"src": "dst", "dst": "src"}
    return {name[:-3] + other.get(name[-3:], name[-3:]): value for name, value in headers.items()}


class Opening:
    def __init__(self, world: World, dropped: drops.Drops, dataplane: Dataplane) -> None:
        self._world, self._dropped, self._dataplane = world, dropped, dataplane

    def flow_of(
        self, sender: Host, receiver: Host, port: Port, frame: Frame, term: Term | None
    ) -> Flow | None:
        """None if the packet is dropped. Raises AddressesInUse."""
        world, src, dst = self._world, frame.address("src"), frame.address("dst")
        policy, eth_type = term and term.policy, frame.headers["eth_type"]
        if term is None or policy is None or src is None or dst is None:
            key = FlowKey(None, eth_type, sender.key, receiver.key)
            flow = world.flows.by_key.get(key) or self.open(key, None, sender, receiver, sender, port)
            if flow is not None and src is not None and dst is not None:
                flow.first_addresses = flow.first_addresses or (src, dst)
            return flow
        near, far = End(sender, src), End(receiver, dst)
        client, server = (far, near) if term.reply else (near, far)
        key = FlowKey(policy.name, eth_type, client.host.key, server.host.key)
        translated, routed = world.book.nat_position(policy) is not None, policy.name in world.book.routed
        if translated and not is_translatable(world, self._dropped, policy, term, near):
            return None
        if routed and not is_routable(world, self._dropped, policy, near, far):
            return None
        if translated or routed:
            key = key._replace(addresses=(client.address, server.address))
        turned = self._is_turned(key, term, client, server, frame)
        if turned:
            key, client, server = key.turned(), server, client
        flow = routed_flow(world, key, near, far) if routed else world.flows.taking(key, client.address)
        if flow is None:
            key = key._replace(clients=self._prefix_for(key, client))
            flow = self.open(key, policy, client.host, server.host, sender, port)
            if flow is not None:
                flow.first_addresses = client.address, server.address
                flow.opened_by_reply = term.reply or turned
        if flow is not None and (turned or term.both_ways):
            world.flows.widen(flow, two_way=True)
        return flow

    def open(
        self, key: FlowKey, policy: Policy | None, client: Host, server: Host, sender: Host, port: Port
    ) -> Flow | None:
        """None if a limit forbids it."""
        world, flows, limits = self._world, self._world.flows, self._world.config.limits
        crowded = (
            len(flows.opened_by.get(sender.at, ())) >= limits.flows_per_port and port.declared != "uplink"
        )
        if crowded or len(flows.by_id) >= limits.flows:
            name, limit = world.port_name(sender.at), "flows_per_port" if crowded else "flows"
            self._dropped.report(drops.OVER_LIMIT, f"flows at {name}", what="flows", port=name, key=limit)
            return None
        translated, routed = world.book.keyed_by(policy)
        flow = flows.add(
            key, policy, client.at, server.at, world.now, sender.at, routed=routed, translated=translated
        )
        flow.load.planned_mbps = self._first_guess_mbps(flow), 0
        world.journal.counters["flows_opened"] += 1
        return flow

    def _first_guess_mbps(self, flow: Flow) -> float:
        """A crowd of new clients starts no more instances by `initial_mbps` than a split flow could."""
        world, guess = self._world, self._world.first_guess_mbps(flow.policy)
        capacity = world.book.divided.get(flow.key.policy or "")
        if capacity and guess:
            unmeasured = (each for each in world.flows.like(flow.key.undivided()) if not each.load.measured)
            if guess + sum(each.load.planned_mbps[0] for each in unmeasured) > CLASSES * capacity:
                return world.typical_mbps.get(flow.key.policy or "", 0)
        return guess

    def _is_turned(self, key: FlowKey, term: Term, client: End, server: End, frame: Frame) -> bool:
        """Whether the packet goes with a flow in which its two hosts have the opposite roles.

        Flows that take the requests of both hosts must all be divided at the same end, or they would overlap.
        One connection with the policy's port at both ends, as NTP has, is enough to make such a flow.
        """
        world, policy = self._world, term.policy
        if policy is None or not (term.both_ways or policy.name in world.book.joined):
            return False
        own, twins = world.flows.like(key), world.flows.like(key.turned())
        if own and not term.both_ways:
            return False
        if any(flow.two_way for flow in twins):
            return True
        if twins and not term.both_ways and self._is_bound_elsewhere(policy, key, client, server, twins):
            return self._answers_are_requests(term, frame, client, server)
        if policy.name in world.book.divided and not any(flow.two_way for flow in own):
            if not (own or twins) and self._has_quiet_twins(policy, key):
                return True
            here, there = (world.is_behind_router(end.host, end.address) for end in (client, server))
            if not self._answers_are_requests(term, frame, client, server):
                return bool(twins) and not here
            has_ports = policy.match.src_port or policy.match.dst_port
            if here != there and (term.both_ways or not (twins or has_ports)):
                return there
        return bool(twins) and not own

    def _is_bound_elsewhere(
        self, policy: Policy, key: FlowKey, client: End, server: End, twins: Collection[Flow]
    ) -> bool:
        """Whether the client's host may have quiet connections to this server away from their instances."""
        table = self._world.bindings
        many = self._world.is_behind_router(server.host, server.address)  # further twins may come
        names = product(roles_in(policy.chain), (ip_network(client.address), client.host.key))
        own = (each for name in names for each in table.by_client.get(name, ()))
        return any(
            each.bundle.has_state
            and (many or any(each.bundle.holders != table.holders_of(f, each.bundle.role) for f in twins))
            and (key.subject, key.dst) in each.talks
            for each in (*own, *table.talkers(policy, key))
        )

    def _has_quiet_twins(self, policy: Policy, key: FlowKey) -> bool:
        """Whether only the server's host has been the client, from addresses on different instances."""
        table = self._world.bindings
        theirs = table.talkers(policy, key.turned())
        places = {(each.bundle.role, each.bundle.holders) for each in theirs}
        apart = len(places) > len({role for role, _ in places})
        return apart and not table.talkers(policy, key)

    def _answers_are_requests(self, term: Term, frame: Frame, client: End, server: End) -> bool:
        """Whether both ends of the packet's connection count as its client.

        Also if an earlier policy takes just these answers: the flow will carry other connections too.
        """
        if term.both_ways or term.fragment or term.reply or term.policy is None:
            return not term.reply
        world, answer = self._world, swapped(frame.headers)
        return any(
            matches(each.match, answer)
            and applies(each, server.host.at, client.host.at, world.topology.is_at)
            for each in world.book.classifier.terms_of(term.policy.name, answer["eth_type"])
            if not each.reply
        )

    def _prefix_for(self, key: FlowKey, client: End) -> Prefix | None:
        """Of a new flow's clients. Where flows or rules are scarce, it takes all that no other flow has."""
        world, others = self._world, self._world.flows.divided.get(key)
        port = world.topology.port(client.host.at)
        role = "host" if port is None else port.declared
        if key.policy in world.book.divided and role != "host" and self._has_room(len(others or ()), client):
            return ip_network(client.address)
        prefix = None if others is None else others.widest_free(client.address)
        while key.policy in world.book.divided and self._parts_clients(key, prefix):
            length = 0 if prefix is None else prefix.prefixlen
            if length == client.address.max_prefixlen:
                break
            prefix = ip_network((client.address, length + 1), strict=False)
        return prefix

    def _parts_clients(self, key: FlowKey, prefix: Prefix | None) -> bool:
        """Whether one flow for all these would take quiet clients away from their instances."""
        world = self._world
        chain = world.book.policies[key.policy or ""].chain
        stateful = (name for name in chain if name in world.book.stateful)
        return world.bindings.are_apart(stateful, key.src, prefix)

    def _has_room(self, clients: int, client: End) -> bool:
        """Dividing may use up half of each limit."""
        flows, limits, counts = (
            self._world.flows,
            self._world.config.limits,
            self._dataplane.desired.rule_counts,
        )
        port = self._world.topology.port(client.host.at)
        at_port = 0 if port and port.declared == "uplink" else len(flows.opened_by.get(client.host.at, ()))
        return (
            clients < limits.clients
            and 2 * len(flows.by_id) < limits.flows
            and 2 * at_port < limits.flows_per_port
            and all(2 * counts[dpid] < most for dpid, most in self._dataplane.limits.items())
        )
