"""The controller's state, in the terms of the API."""

from __future__ import annotations

from typing import Literal

from ryu_vnf_app.controller.bindings.bundles import can_hand_over
from ryu_vnf_app.controller.bindings.table import Binding
from ryu_vnf_app.controller.loop import Controller
from ryu_vnf_app.controller.nat.sides import addresses_of
from ryu_vnf_app.controller.traffic.flow import Flow
from ryu_vnf_app.controller.world import LiveInstance, World
from ryu_vnf_app.model import Plan, Rejection, Route, Stop
from ryu_vnf_app.model.status import (
    BindingStatus,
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
from ryu_vnf_app.network.hosts import Host
from ryu_vnf_app.network.switches import Switch
from ryu_vnf_app.network.topology import Link
from ryu_vnf_app.steering.classes import CLASSES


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
    return LinkStatus(
        a=switch_id(a.dpid),
        a_port=a.port,
        b=switch_id(b.dpid),
        b_port=b.port,
        up=link.up,
        delay_ms=link.delay_ms,
        bandwidth_mbps=controller.world.topology.bandwidth_mbps(link.ends),
        protected=link.up and all(map(controller.dataplane.forwarding.is_protected, link.ends)),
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


def ends_of(world: World, flow: Flow) -> list[str]:
    if addresses := flow.key.addresses or flow.key.exempted:
        return [str(address) for address in addresses]
    hosts = [(key, world.hosts.by_key.get(key)) for key in (flow.key.src, flow.key.dst)]
    ends = [str((host and host.address_for(flow.key.eth_type)) or mac_text(key.mac)) for key, host in hosts]
    if (clients := flow.key.clients) is not None:
        ends[0] = str(clients.network_address if clients.num_addresses == 1 else clients)
    return ends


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
    (src, dst), (rate, reply) = ends_of(world, flow), flow.mbps
    note = "it crosses its chain on the router's other side" if flow.key.exempted else None
    remark = flow.plan.remark
    if not flow.is_planned:
        remark = "no path joins its hosts" if flow.path.state == "dropped" else None
    state: FlowState = flow.path.state if flow.confirmed else "pending"
    if flow.is_denied:
        state, remark = "denied" if state == "dropped" else "pending", "its policy has `action: drop`"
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
        src=src,
        dst=dst,
        chain=flow.chain(world.book),
        rate_mbps=round(rate, 4),
        reply_mbps=round(reply, 4),
        state=state,
        reason=reason and with_names(reason, world.switch_name),
        routes=routes,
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
