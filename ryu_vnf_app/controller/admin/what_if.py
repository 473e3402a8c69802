"""`what-if`: plans for a changed copy of the live state."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Callable

from ryu_vnf_app.controller.admin.references import find_switch
from ryu_vnf_app.controller.admin.views import with_named_reasons
from ryu_vnf_app.controller.loop import Controller
from ryu_vnf_app.controller.planning.jobs import Job
from ryu_vnf_app.controller.planning.optimising import Planner, add_flows
from ryu_vnf_app.controller.planning.snapshot import Snapshot
from ryu_vnf_app.controller.routes import instances_of
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.model.status import NotFound, WhatIf, WhatIfQuery
from ryu_vnf_app.placement.registry import find


def _node(world: World, reference: str) -> str:
    return find_switch(world.topology, reference).id


def _after_failures(world: World, snapshot: Snapshot, query: WhatIfQuery) -> Snapshot:
    problem, cut = snapshot.problem, []
    for a, b in query.fail_links:
        cut.append({_node(world, a), _node(world, b)})
        if not any({link.a, link.b} == cut[-1] for link in problem.links):
            raise NotFound(f"no working link joins {a} and {b}")
    sites = {_node(world, name): name for name in query.fail_sites}
    for node, name in sites.items():
        if not any(each.id[:16] == node and each.resources is not None for each in problem.nodes):
            raise NotFound(f"switch {name} has no site and no working appliance")
    links = [link for link in problem.links if {link.a, link.b} not in cut]
    nodes = [
        node.model_copy(update={"resources": None}) if node.id[:16] in sites else node
        for node in problem.nodes
    ]
    return replace(snapshot, problem=problem.model_copy(update={"links": links, "nodes": nodes}))


def plan_what_if(
    controller: Controller,
    query: WhatIfQuery,
    planner: Planner,
    paced: Callable[[Iterable[None]], Iterator[None]],
) -> WhatIf:
    """Runs the planner on the live flows, with the query's failures and scale. It changes nothing."""
    world, planning = controller.world, controller.planning
    optimizer = world.config.optimizer.model_copy(update={"time_limit_s": query.time_limit_s})
    if query.algorithm not in (None, optimizer.algorithm):
        optimizer = optimizer.model_copy(
            update={"algorithm": find(query.algorithm or "").name, "parameters": {}}
        )
    job = Job(_after_failures(world, planning.snapshot, query), optimizer, what_if=True)
    deque(paced(add_flows(world, job)), maxlen=0)
    job.flows = [(demand.scaled(query.scale), routes) for demand, routes in job.flows]
    cost_now, answer = planning.cost or 0, planner(job)
    assert answer.plan is not None
    present = {demand.id: routes for demand, routes in job.flows}
    running = set().union(*map(instances_of, present.values()))
    planned = {instance.id for instance in answer.plan.instances}
    return WhatIf(
        plan=with_named_reasons(world, answer.plan),
        cost_now=cost_now,
        started=sorted(planned - running),
        stopped=sorted(running - planned),
        moved=[name for name, routes in answer.flows if routes],
        newly_rejected=[name for name, routes in answer.flows if not routes],
    )
