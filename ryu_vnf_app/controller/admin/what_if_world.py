"""A copy of the live state, with the failures and the rates that a what-if supposes."""

from __future__ import annotations

from collections.abc import Iterable
from copy import copy
from dataclasses import replace

from ryu_vnf_app.controller.admin.references import find_switch
from ryu_vnf_app.controller.bindings.cuts import Cuts
from ryu_vnf_app.controller.journal import Journal
from ryu_vnf_app.controller.loop import Controller
from ryu_vnf_app.controller.nat.addresses import Addresses
from ryu_vnf_app.controller.pace import Rush
from ryu_vnf_app.controller.planning.snapshot import Snapshot, dpid_of, take_snapshot
from ryu_vnf_app.controller.traffic.flow import Flow
from ryu_vnf_app.controller.traffic.flows import Flows
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.model.status import NotFound, WhatIfQuery
from ryu_vnf_app.network.spreading import Spreading


def _cut_links(world: World, query: WhatIfQuery) -> list[set[int]]:
    cut = []
    for names in query.fail_links:
        a, b = (find_switch(world.topology, name) for name in names)
        if (a.dpid, b.dpid) not in world.topology.best:
            raise NotFound(f"no working link joins {a.name} and {b.name}")
        cut.append({a.dpid, b.dpid})
    return cut


def _failed_sites(world: World, snapshot: Snapshot, query: WhatIfQuery) -> set[int]:
    sites = {dpid_of(node.id) for node in snapshot.problem.nodes if node.resources is not None}
    failed = [find_switch(world.topology, name) for name in query.fail_sites]
    for switch in failed:
        if switch.dpid not in sites:
            raise NotFound(f"switch {switch.name} has no site and no working appliance")
    return {switch.dpid for switch in failed}


def _scaled(flow: Flow, scale: float) -> Flow:
    rate, reply = flow.load.planned_mbps
    classes = tuple(mbps * scale for mbps in flow.load.class_mbps)
    load = replace(flow.load, planned_mbps=(rate * scale, reply * scale), class_mbps=classes)
    return replace(flow, load=load)


def suppose(controller: Controller, query: WhatIfQuery, flows: Iterable[Flow]) -> tuple[World, Snapshot]:
    """The planning stage may work on the result, and leaves no trace in the controller."""
    copies = {flow: _scaled(flow, query.scale) for flow in flows if flow.is_planned}
    world, present = controller.world, controller.planning.snapshot
    failed, supposed, pool = _failed_sites(world, present, query), copy(world), copy(controller.pool)
    supposed.topology = world.topology.without(_cut_links(world, query))
    supposed.instances = {
        name: replace(each, retired="its site has failed") if each.dpid in failed else each
        for name, each in world.instances.items()
    }
    supposed.journal, supposed.flows, supposed.rush = Journal(), Flows(), Rush()
    supposed.flows.by_id = {each.id: each for each in copies.values()}
    supposed.bindings = world.bindings.rehearse(copies)
    supposed.addresses, supposed.cuts, supposed.spreading = Addresses(), Cuts(), Spreading()
    pool.sites = copy(pool.sites)
    pool.sites.configured = {d: site for d, site in pool.sites.configured.items() if d not in failed}
    plain = controller.traffic.monitoring.loads.plain_links
    spare_rules = {dpid_of(n.id): n.max_rules for n in present.problem.nodes if n.max_rules is not None}
    plain_mbps = {link: mbps * query.scale for link, mbps in plain.items()}
    return supposed, take_snapshot(supposed, pool, plain_mbps, spare_rules)
