"""Takes the packets of translated connections that find no rule: after a silence, or while a NAT moves.

A server that speaks first thus gets a flow to the NAT. What comes out there opens its client's flow.
"""

from __future__ import annotations

from ipaddress import IPv4Address, ip_network

from ryu_vnf_app.controller.bindings.table import Binding
from ryu_vnf_app.controller.nat import leasing, sides
from ryu_vnf_app.controller.routed.address_pairs import attachment
from ryu_vnf_app.controller.routes import Role
from ryu_vnf_app.controller.traffic.flow import Flow, FlowKey
from ryu_vnf_app.controller.traffic.hosts.resolution import Resolution
from ryu_vnf_app.controller.traffic.packets import drops
from ryu_vnf_app.controller.traffic.packets.holding import HOLD_S, Holding, Waiting
from ryu_vnf_app.controller.traffic.packets.opening import Opening, swapped
from ryu_vnf_app.controller.world import LiveInstance, World
from ryu_vnf_app.model.config import Policy
from ryu_vnf_app.model.wiring import ETH_IPV4, Endpoint, Headers
from ryu_vnf_app.network.frames import Address, Frame
from ryu_vnf_app.network.hosts import Host
from ryu_vnf_app.steering.classifier import shares_a_rank
from ryu_vnf_app.steering.entries import matches
from ryu_vnf_app.steering.terms import header_matches

_STRANGERS = 0.1  # of `limits.flows`, the most that packets from outside may open
_MOST_SOUGHT = 100


def _policy_behind(users: dict[str, Policy], headers: Headers, reply: bool) -> Policy | None:
    for policy in users.values():
        bare = policy.match.behind_a_nat()
        if any(matches(match, headers) for match in header_matches(bare, reply)):
            return policy
    return None


class NatPackets:
    def __init__(
        self,
        world: World,
        dropped: drops.Drops,
        holding: Holding,
        opening: Opening,
        resolution: Resolution,
    ) -> None:
        self._world, self._dropped = world, dropped
        self._holding, self._opening, self._resolution = holding, opening, resolution
        self._sought: list[tuple[LiveInstance, Waiting]] = []  # replies whose client has yet to answer ARP

    def from_server(self, sender: Host, packet: Waiting) -> None:
        """A packet for a translated address."""
        world, frame = self._world, packet.frame
        address, server = world.book.translated[frame.headers["eth_dst"]], frame.address("src")
        nat = sides.holder_of(world, address) if frame.address("dst") == address else None
        policy = _policy_behind(sides.policies_at(world, nat, address) if nat else {}, frame.headers, True)
        flow = None
        if nat and policy and server:
            key = sides.key_behind(policy, address, sender.key, server)
            flow = world.flows.by_key.get(key)
            room = len(world.flows.answering) < _STRANGERS * world.config.limits.flows
            room = room and len(world.flows.by_id) < world.config.limits.flows
            if flow is None and room and nat.works and not nat.has_unknown_leases:
                flow = sides.open_behind(world, nat, policy, key, sender.at)
                world.flows.take_only_replies(flow)
        elif server is not None:  # a fragment shows no ports
            alike = world.flows.by_addresses.get((address, server), ())
            flow = next((f for f in alike if f.key.dst == sender.key and f.path.state == "pending"), None)
        if flow is None:
            self._dropped.report(drops.UNSOLICITED, world.port_name(sender.at), address=frame.address("dst"))
        else:
            flow.active_at = world.now
            self._holding.hold(flow, packet)

    def from_nat(self, nat: LiveInstance, at: Endpoint, frame: Frame) -> bool:
        """Returns whether a packet that has come out of a NAT is held for a flow.

        It has crossed half of its chain, which must not have changed since.
        """
        world, src, dst = self._world, frame.address("src"), frame.address("dst")
        is_fenced = any(map(world.fence.closes_policy, world.book.slots[nat.function]))
        if is_fenced or not isinstance(src, IPv4Address) or dst is None or nat.retired:
            return False
        packet = Waiting(at, frame, world.now + HOLD_S, world.config.policies)
        if at.port == nat.ports[0]:
            return self._reply(nat, packet, dst, src, may_seek=True)
        flow = self._flow_of_request(nat, src, dst, frame.headers)
        if flow is not None:
            self._holding.hold(flow, packet)
        return flow is not None

    def tick(self) -> None:
        sought, self._sought = self._sought, []
        for nat, packet in sought:
            client, server = packet.frame.address("dst"), packet.frame.address("src")
            assert client is not None and server is not None
            in_time = self._world.now < packet.deadline and packet.policies == self._world.config.policies
            if not (in_time and self._reply(nat, packet, client, server, may_seek=False)):
                self._dropped.report(drops.NO_RECEIVER, nat.id, receiver=client)

    def _flow_of_request(
        self, nat: LiveInstance, src: IPv4Address, dst: Address, headers: Headers
    ) -> Flow | None:
        """Its connection may have another address than its client's new ones get."""
        world = self._world
        holder = sides.holder_of(self._world, src)
        use = self._world.addresses.uses.get(src)
        policy = _policy_behind(sides.policies_at(world, holder, src) if holder else {}, headers, reply=False)
        if holder is None or policy is None or use is None or not holder.works or not nat.hands_over:
            return None
        names = {name for name, treated in use.treated.items() if treated == policy}
        flows = (flow for name in sorted(names) for each in use.users.of(name) for flow in each.flows)
        asking = (f for f in flows if f.key.policy in names and f.key.addresses and f.key.addresses[1] == dst)
        client = next((each for each in asking if each.onward and each.onward.nat == holder.id), None)
        if client is None or world.addresses.clashes:
            return None
        key = sides.key_behind(policy, src, client.key.dst, dst)
        flow = sides.open_behind(world, holder, policy, key, client.dst)
        world.flows.take_requests(flow)
        return flow

    def _reply(
        self, nat: LiveInstance, packet: Waiting, client: Address, server: Address, may_seek: bool
    ) -> bool:
        world = self._world
        bindings = world.bindings.by_client.of((Role(nat.function), ip_network(client)))
        binding = next(
            (b for b in bindings if b.bundle.is_held_by(nat.id) or nat.id in b.bundle.leftovers), None
        )
        behind = self._flow_behind(nat, binding, server) if binding else None
        if binding is None or behind is None:
            return False
        vlan_vid = behind.key.dst.vlan_vid
        host = world.hosts.by_address.get((vlan_vid, client)) or world.hosts.by_key.get(
            binding.host or behind.key.src
        )
        receiver = world.hosts.by_key.get(behind.key.dst)
        if host is None and receiver is not None and len(self._sought) < _MOST_SOUGHT:
            self._sought.append((nat, packet))
            if may_seek:
                self._resolution.seek(client, receiver)
            return True
        if host is None or receiver is None or host.key.vlan_vid != vlan_vid:
            return False
        if any(world.fence.closes_host(each.key.mac) for each in (host, receiver)):
            return False
        flow = self._flow_of_reply(nat, binding, packet, host, receiver)
        if flow is not None:
            flow.active_at = world.now
            self._holding.hold(flow, packet)
        return flow is not None

    def _flow_behind(self, nat: LiveInstance, binding: Binding, server: Address) -> Flow | None:
        """The one that a reply came by. One that requests take too has the server's own next hop."""
        world = self._world
        addresses = sides.addresses_of(world, binding)
        flows = [flow for each in addresses for flow in world.flows.by_addresses.get((each, server), ())]
        behind = (flow for flow in flows if flow.kind == "from-nat" and flow.path.rendering.paths)
        return min(behind, key=lambda flow: (flow.replies_only, -flow.active_at), default=None)

    def _flow_of_reply(
        self, nat: LiveInstance, binding: Binding, packet: Waiting, client: Host, server: Host
    ) -> Flow | None:
        world, frame = self._world, packet.frame
        macs = {"eth_src": server.key.mac, "eth_dst": client.key.mac, "vlan_vid": client.key.vlan_vid}
        headers = {**frame.headers, **macs}
        classify = world.book.classifier.classify
        is_at = world.topology.is_at
        term = classify(headers, server.at, client.at, is_at)
        request = classify(swapped(headers), client.at, server.at, is_at)
        policy, addresses = term and term.policy, (frame.address("dst"), frame.address("src"))
        if policy is None or request is None or request.reply or request.policy is not policy:
            return None
        if policy.name not in world.book.slots[nat.function]:
            return None
        if term and not term.reply and not shares_a_rank(policy, world.config):
            return None  # it looks like a request, whose punt rule outranks the rules for replies
        assert addresses[0] is not None and addresses[1] is not None
        if nat.hands_over:
            leasing.note_port(world, binding, client.at, client.key.vlan_vid)
            leases = world.addresses.leases.get(binding, {})
            unsettled = any(world.addresses.uses[lease.address].changed_at for lease in leases)
            if (
                unsettled
                or binding in world.addresses.clashes
                or not any(policy.name in n for n in leases.values())
            ):
                return None
        ends = addresses[0], addresses[1]
        key = FlowKey(policy.name, ETH_IPV4, client.key, server.key, ends)
        port = world.topology.port(client.at)
        flow = next((f for f in world.flows.by_addresses.get(ends, ()) if f.key[:3] == key[:3]), None)
        tied = world.flows.pairs.conflict(ends, attachment(ends, client.key.vlan_vid, client.at, server.at))
        if flow is not None or port is None or tied is not None:
            return flow
        return self._opening.open(key, policy, client, server, client, port)
