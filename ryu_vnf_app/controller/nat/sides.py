"""A NAT ends its clients' flows, and begins one that they share. This joins the two sides."""

from __future__ import annotations

from ipaddress import IPv4Address

from ryu_vnf_app.controller.bindings.table import Binding, Bundle
from ryu_vnf_app.controller.nat import leasing, sharing
from ryu_vnf_app.controller.policy_book import mac_of
from ryu_vnf_app.controller.routed.address_pairs import Addresses
from ryu_vnf_app.controller.routes import LiveRoute, NotYet, Role
from ryu_vnf_app.controller.traffic.flow import Flow, FlowKey
from ryu_vnf_app.controller.world import LiveInstance, World
from ryu_vnf_app.model.config import Policy
from ryu_vnf_app.model.wiring import ETH_IPV4, Endpoint
from ryu_vnf_app.network.frames import Address
from ryu_vnf_app.network.hosts import HostKey
from ryu_vnf_app.steering.rendered_paths import Path

_QUIET_PERIODS = 1.5  # of the counters, after which two addresses may go to another VLAN


def position_in(world: World, flow: Flow) -> int | None:
    return world.book.nat_position(flow.policy) if flow.kind in ("to-nat", "from-nat") else None


def binding_of(world: World, flow: Flow) -> Binding | None:
    """Of a client's flow, at its NAT."""
    position = position_in(world, flow)
    if position is None or flow.policy is None:
        return None
    return world.bindings.of_flow.get(flow, {}).get(Role(flow.policy.chain[position]))


def own_address(world: World, nat: LiveInstance, policy: Policy) -> IPv4Address | None:
    """For a policy's requests, at a NAT that does not share its addresses with others."""
    slot = world.book.slots.get(nat.function, {}).get(policy.name)
    if slot is None:
        return None
    if nat.appliance is not None:
        rewrites = nat.appliance.rewrites
        return None if rewrites is None else rewrites.by_policy.get(policy.name, rewrites.src)
    return nat.addresses[slot] if slot < len(nat.addresses) else None


def policies_at(world: World, nat: LiveInstance, address: IPv4Address) -> dict[str, Policy]:
    """Those whose packets may leave a NAT with this address, each with the policy behind it."""
    if nat.retired:
        return {}
    if nat.hands_over:
        use = world.addresses.uses.get(address)
        return {} if use is None else {n: each for n, each in use.treated.items() if n not in use.waiting}
    crossing = map(world.book.policies.__getitem__, world.book.slots.get(nat.function, ()))
    users = [each for each in crossing if own_address(world, nat, each) == address]
    return {each.name: sharing.first_alike(each, users, nat.function) for each in users}


def addresses_of(world: World, binding: Binding) -> list[IPv4Address]:
    """Those that a client's connections may have."""
    nat = world.instances.get(binding.bundle.holders[0].instance) if binding.bundle.holders else None
    if nat is None or nat.hands_over or nat.function not in world.book.slots:
        return sorted({lease.address for lease in world.addresses.leases.get(binding, ())})
    return sorted(
        set(filter(None, (own_address(world, nat, p) for p in leasing.policies_of(world, binding))))
    )


def holder_of(world: World, address: IPv4Address) -> LiveInstance | None:
    """The NAT at which an address is in use."""
    use = world.addresses.uses.get(address)
    if use is not None and use.bundle is not None and use.users:
        ready = use.bundle.holders and not use.bundle.awaits_copy
        return world.instances.get(use.bundle.holders[0].instance) if ready else None
    owning = (each for each in world.instances.values() if not each.hands_over)
    in_use = (
        each for each in owning if each.function in world.book.slots and each.id in world.bindings.held_by
    )
    return next((each for each in in_use if policies_at(world, each, address)), None)


def is_held_up(world: World, flow: Flow) -> bool:
    """Whether some of a flow's connections may have an address that stands for another chain, or VLAN."""
    binding = binding_of(world, flow) if flow.kind == "to-nat" else None
    if binding is None or flow.key.addresses is None:
        return False
    pairs = ((each, flow.key.addresses[1]) for each in addresses_of(world, binding))
    return any(world.addresses.vlans.is_blocked(flow, each) for each in pairs) or any(
        flow.key.policy in clash.policies for clash in world.addresses.clashes.of(binding)
    )


def open_behind(world: World, nat: LiveInstance, policy: Policy, key: FlowKey, server: Endpoint) -> Flow:
    """The flow behind a NAT. If its address has moved here from another instance, it follows."""
    assert nat.dpid is not None
    flow, start = world.flows.by_key.get(key), Endpoint(nat.dpid, nat.ports[-1])
    if flow is not None and (flow.nat, flow.src) != (nat.id, start):
        world.flows.restart_at(flow, nat.id, start)
    return flow or world.flows.add(key, policy, start, server, world.now, start, nat=nat.id)


def flows_behind(world: World, bundle: Bundle) -> list[Flow]:
    """Those of a bundle's addresses. One of an older address carries connections, but has no client."""
    return [flow for use in world.addresses.of(bundle) for flow in world.flows.from_mac(mac_of(use.address))]


def key_behind(policy: Policy, address: IPv4Address, server: HostKey, server_address: Address) -> FlowKey:
    source = HostKey(server.vlan_vid, mac_of(address))
    return FlowKey(policy.name, ETH_IPV4, source, server, (address, server_address))


def join_onward(world: World, flow: Flow, route: LiveRoute, path: Path) -> None:
    """Opens the flow behind the NAT that a path leads to, if any. Raises NotYet until that has its rules."""
    key, policy = flow.key, flow.policy
    if key.addresses is not None and position_in(world, flow) is not None:
        _claim(world, flow, key.addresses)
    if flow.kind == "from-nat" or not path.visits or path.visits[-1].position != position_in(world, flow):
        world.flows.link(flow, None)
        return
    nat, binding = world.instances[route.stops[-1].instance], binding_of(world, flow)
    assert policy is not None and key.addresses is not None and binding is not None
    use = leasing.lease_for(world, flow, binding)
    address = own_address(world, nat, policy) if not nat.hands_over else use.address if use else None
    if address is None and leasing.is_hidden(world, binding, policy):
        world.flows.remove(flow)
        raise NotYet("an earlier policy takes all its packets")
    if address is None:
        raise NotYet(f"{nat.function} has no address free for its policy; give it more")
    if nat.has_unknown_leases and address != flow.path.inherited_address:
        raise NotYet(f"{nat.id} has yet to say which addresses are in use")
    for each in sorted({address, *addresses_of(world, binding)}):  # older connections keep theirs
        _claim(world, flow, (each, key.addresses[1]))
    behind = policies_at(world, nat, address).get(policy.name)
    ready = nat.appliance is not None or address in nat.addresses
    if behind is None or not ready or is_held_up(world, flow):
        raise NotYet(f"its address {address} is being made ready")
    onward = open_behind(world, nat, behind, key_behind(behind, address, key.dst, key.addresses[1]), flow.dst)
    if not onward.clients and not onward.load.measured:
        onward.load.planned_mbps = flow.load.planned_mbps
        onward.path.inherited = onward.path.inherited or flow.path.inherited
    world.flows.take_requests(onward)
    flow.path.inherited = ()
    spent_ms = world.topology.delay_ms(path.links[: path.visits[-1].hop])
    spent_ms += sum(world.config.functions[stop.function].delay_ms for stop in route.stops)
    onward.path.spent_ms = max(onward.path.spent_ms, spent_ms)
    world.flows.link(flow, onward)
    if not onward.confirmed:
        raise NotYet("the way behind its NAT is not ready")


def _claim(world: World, flow: Flow, addresses: Addresses) -> None:
    quiet_since = world.now - _QUIET_PERIODS * world.config.timers.stats_s
    world.addresses.vlans.claim(world.flows, flow, addresses, quiet_since)
