"""The controller's state, in the terms of the API."""

from __future__ import annotations

from typing import Literal, NamedTuple, Optional

from ryu_vnf_app.controller.bindings.bundles import can_hand_over
from ryu_vnf_app.controller.bindings.table import Binding
from ryu_vnf_app.controller.loop import Controller
from ryu_vnf_app.controller.nat.sides import addresses_of
from ryu_vnf_app.controller.traffic.flow import Flow
from ryu_vnf_app.controller.world import LiveInstance, World
from ryu_vnf_app.model import Plan, Rejection, Route, Stop
from ryu_vnf_app.model.config.values import PROTOCOLS, Prefix
from ryu_vnf_app.model.status import (
    BindingStatus,
    ConnectionStatus,
    FlowState,
    FlowStatus,
    HostStatus,
    InstanceStatus,
    LinkStatus,
    PortStatus,
    SwitchStatus,
    TopologyStatus,
)
from ryu_vnf_app.model.switch_names import with_names
from ryu_vnf_app.model.wiring import LOCAL_PORT, VLAN_PRESENT, Endpoint, mac_text, switch_id
from ryu_vnf_app.network.frames import Address
from ryu_vnf_app.network.hosts import Host, HostKey
from ryu_vnf_app.network.switches import Switch
from ryu_vnf_app.network.topology import Link
from ryu_vnf_app.steering.classes import CLASSES
from ryu_vnf_app.vnf.driver import Connections


def _switch(controller: Controller, switch: Switch) -> SwitchStatus:
    abilities = switch.abilities
    ports = [
        PortStatus(number=number, name=port.description.name, up=port.up, mbps=port.mbps, role=port.role)
        for number, port in sorted(switch.ports.items())
        if port.up or number != LOCAL_PORT
    ]
    return SwitchStatus(
        id=switch.id,
        name=switch.bridge,
        connected=switch.connected,
        table=abilities.table,
        rules=controller.dataplane.desired.rule_counts[switch.dpid],
        max_rules=abilities.max_rules,
        groups=abilities.failover or abilities.select,
        meters=abilities.meters,
        site=switch.dpid in controller.pool.sites.configured,
        ports=ports,
    )


def _link(controller: Controller, link: Link) -> LinkStatus:
    a, b = link.ends
    sent = [controller.traffic.metering.sent_mbps(end) for end in link.ends]
    return LinkStatus(
        a=switch_id(a.dpid),
        a_port=a.port,
        b=switch_id(b.dpid),
        b_port=b.port,
        up=link.up,
        delay_ms=link.delay_ms,
        bandwidth_mbps=controller.world.topology.bandwidth_mbps(link.ends),
        protected=link.up and all(map(controller.dataplane.forwarding.is_protected, link.ends)),
        a_to_b_mbps=sent[0] and round(sent[0], 4),
        b_to_a_mbps=sent[1] and round(sent[1], 4),
    )


def topology_status(controller: Controller) -> TopologyStatus:
    topology = controller.world.topology
    return TopologyStatus(
        switches=[_switch(controller, switch) for _, switch in sorted(topology.switches.items())],
        links=[_link(controller, link) for link in sorted(topology.all_links(), key=lambda link: link.ends)],
    )


def host_status(host: Host) -> HostStatus:
    return HostStatus(
        mac=mac_text(host.key.mac),
        vlan=host.key.vlan_vid & ~VLAN_PRESENT if host.key.vlan_vid else None,
        addresses=[str(address) for address in host.addresses or filter(None, [host.sent_from])],
        switch=switch_id(host.at.dpid),
        port=host.at.port,
    )


class _End(NamedTuple):
    shown: str
    router: Optional[str]
    addresses: list[str]


def _end(world: World, flow: Flow, key: HostKey, address: Address | None, clients: Prefix | None) -> _End:
    host = world.hosts.by_key.get(key)
    own = str((host and host.address_for(flow.key.eth_type)) or mac_text(key.mac))
    is_exact = bool(flow.key.addresses or flow.key.exempted or clients)
    if clients is not None and clients.num_addresses == 1:
        address, clients = clients.network_address, None
    is_routed = host is not None and address is not None and world.is_behind_router(host, address)
    shown = str(clients or address or own)
    others = host.addresses if host and not (is_exact or is_routed) else ()
    return _End(shown, own if is_routed else None, list(dict.fromkeys([shown, *map(str, others)])))


def _ends(world: World, flow: Flow) -> tuple[_End, _End]:
    key, (client, server) = flow.key, flow.known_addresses or (None, None)
    return _end(world, flow, key.src, client, key.clients), _end(world, flow, key.dst, server, None)


def ends_of(world: World, flow: Flow) -> list[str]:
    return [each.shown for each in _ends(world, flow)]


def _loss(controller: Controller, flow: Flow) -> str | None:
    """What is said of the first place on a flow's route where packets are being lost."""
    places, rendering = controller.traffic.losses.places, flow.path.rendering
    for route, path in zip(rendering.routes, rendering.paths) if places else ():
        ports = [Endpoint(route.walk[visit.hop], port) for visit in path.visits for port in visit.ports]
        for end in (*(end for link in path.links for end in link), *ports, path.src, path.dst):
            if end in places:
                return f"on its route, {places[end][0]}"
    return None


def flow_status(controller: Controller, flow: Flow) -> FlowStatus:
    world, split = controller.world, flow.path.rendering.split
    (src, dst), (rate, reply) = _ends(world, flow), flow.mbps
    note = "it crosses its chain on the router's other side" if flow.key.exempted else None
    remark = flow.plan.remark
    if not flow.is_planned:
        remark = "no path joins its hosts" if flow.path.state == "dropped" else None
    state: FlowState = flow.path.state if flow.confirmed else "pending"
    if flow.is_denied:
        state, remark = "denied" if state == "dropped" else "pending", "its policy has `action: drop`"
    skipped, blocker = flow.skipped(world.book), controller.traffic.losses.blocker_of(flow)
    if blocker is not None or skipped:
        note = (
            f"none of its requests comes out of {blocker}"
            if blocker
            else f"it skips {', '.join(skipped)}, which cannot be reached"
        )
    reason = flow.path.obstacle or remark or _loss(controller, flow) or note
    routes = [
        Route(
            demand=flow.id,
            share=route.share if split is None else split.routes.count(number) / CLASSES,
            walk=[switch_id(dpid) for dpid in route.walk[: len(path.links) + 1]],
            stops=[Stop(instance=stop.instance, hop=stop.hop) for stop in route.stops],
        )
        for number, (route, path) in enumerate(zip(flow.path.rendering.routes, flow.path.rendering.paths))
    ]
    return FlowStatus(
        id=flow.id,
        policy=flow.key.policy,
        src=src.shown,
        dst=dst.shown,
        chain=flow.chain(world.book),
        rate_mbps=round(rate, 4),
        reply_mbps=round(reply, 4),
        state=state,
        reason=reason and with_names(reason, world.switch_name),
        routes=routes,
        src_router=src.router,
        dst_router=dst.router,
        addresses=src.addresses + dst.addresses,
        skipped=skipped,
        blocked_by=blocker,
    )


def with_named_reasons(world: World, plan: Plan) -> Plan:
    rejected = [
        Rejection(demand=r.demand, reason=with_names(r.reason, world.switch_name)) for r in plan.rejected
    ]
    notes = [with_names(note, world.switch_name) for note in plan.notes]
    return plan.model_copy(update={"rejected": rejected, "notes": notes})


def _state(instance: LiveInstance) -> Literal["starting", "stopping", "down", "draining", "up"]:
    if instance.phase != "running":
        return "stopping" if instance.phase == "stopping" else "starting"
    if instance.fault:
        return "down"
    return "draining" if instance.draining_since is not None or instance.retired else "up"


def _change(world: World, instance: LiveInstance) -> Literal["pending", "draining", "failed"] | None:
    if instance.upgrade_fault:
        return "failed"
    if instance.retired or not (instance.outdated or instance.drain_cause):
        return None
    keeps_clients = instance.id in world.bindings.held_by and not can_hand_over(
        world, instance.function, instance.id
    )
    return (
        "draining"
        if keeps_clients and instance.draining_since is not None and not instance.is_fallback
        else "pending"
    )


def _reason(instance: LiveInstance) -> str | None:
    failed = instance.upgrade_fault and f"its successor does not start: {instance.upgrade_fault}"
    return instance.fault or instance.retired or failed or instance.drain_cause


def binding_status(world: World, binding: Binding) -> BindingStatus:
    bundle = binding.bundle
    return BindingStatus(
        client=str(binding),
        function=bundle.role.function,
        instances=sorted({each.instance for each in bundle.holders}),
        moving_to=bundle.move.target.instance if bundle.move else None,
        addresses=[str(each) for each in addresses_of(world, binding)],
        connections=binding.connections,
        flows=len(binding.flows),
    )


def connection_status(found: Connections) -> ConnectionStatus:
    names = (name for name, number in PROTOCOLS.items() if number == found.proto)
    return ConnectionStatus(
        client=str(found.client),
        server=str(found.server),
        proto=next(names, str(found.proto)) if found.proto else None,
        port=found.port or None,
        translated_to=None if found.address is None else str(found.address),
        number=found.number,
    )


def instance_status(controller: Controller, instance: LiveInstance) -> InstanceStatus:
    state = _state(instance)
    return InstanceStatus(
        id=instance.id,
        function=instance.function,
        switch=None if instance.dpid is None else switch_id(instance.dpid),
        ports=list(instance.ports),
        managed=instance.appliance is None,
        state=state,
        reason=None if state == "starting" else _reason(instance),
        flows=instance.flow_count,
        load_mbps=round(controller.traffic.monitoring.loads.instances.get(instance.id, 0), 4),
        capacity_mbps=controller.world.capacity_mbps(instance),
        clients=controller.world.bindings.count_on(instance.id),
        standby=instance.standby.id if instance.standby else None,
        change=_change(controller.world, instance),
    )
