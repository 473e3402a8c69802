"""`what-if`: has the controller's own planning stage repair and plan a changed copy of the live state."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any, Callable

from ryu_vnf_app.controller.admin.views import with_named_reasons
from ryu_vnf_app.controller.admin.what_if_world import suppose
from ryu_vnf_app.controller.loop import Controller
from ryu_vnf_app.controller.planning.demands import LiveDemand
from ryu_vnf_app.controller.planning.jobs import Job
from ryu_vnf_app.controller.planning.optimising import Planner, add_flows
from ryu_vnf_app.controller.planning.stage import Planning
from ryu_vnf_app.controller.routes import instances_of
from ryu_vnf_app.controller.traffic.flow import Flow
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.model.config import Optimizer
from ryu_vnf_app.model.errors import RunError
from ryu_vnf_app.model.status import WhatIf, WhatIfQuery
from ryu_vnf_app.model.switch_names import with_names
from ryu_vnf_app.placement.registry import find


def _optimizer(world: World, query: WhatIfQuery) -> Optimizer:
    optimizer = world.config.optimizer.model_copy(update={"time_limit_s": query.time_limit_s})
    if query.algorithm in (None, optimizer.algorithm):
        return optimizer
    return optimizer.model_copy(update={"algorithm": find(query.algorithm or "").name, "parameters": {}})


def _finish(world: World, planning: Planning, pause: Callable[[], None]) -> None:
    while planning.busy:
        planning.advance()
        pause()
    for alarm in world.journal.alarms:
        raise RunError(alarm.message)


def _shortcomings(world: World, flow: Flow, booked: LiveDemand, scale: float) -> Iterator[str]:
    """What the controller would raise an alarm about, although it carries the flow."""
    assert flow.plan.routes
    crossed = {stop.function for stop in flow.plan.routes[0].stops}
    if skipped := [name for name in flow.chain(world.book) if name not in crossed]:
        yield f"it skips {', '.join(skipped)}"
    planned = sum(flow.load.planned_mbps)
    sent = min(planned, sum(flow.mbps) * scale) if flow.load.measured else planned
    if sent > booked.load_mbps * 1.000001:
        yield f"it sends {sent:.4g} Mbit/s, and cannot be spread over more than {booked.load_mbps:.4g}"
    if flow.plan.remark is not None:
        yield f"it is steered beyond a limit: {with_names(flow.plan.remark, world.switch_name)}"


def plan_what_if(
    controller: Controller,
    query: WhatIfQuery,
    planner: Planner,
    paced: Callable[[Iterable[Any]], Iterator[Any]],
    pause: Callable[[], None],
) -> WhatIf:
    """As after a real change: each flow is fitted again, the planner runs, and its answer is taken."""
    optimizer = _optimizer(controller.world, query)
    cost_now = controller.planning.running.plan(paced).cost  # with the flows fitted since the planner ran
    world, snapshot = suppose(controller, query, paced(list(controller.world.flows.by_id.values())))
    flows = world.flows.by_id.values()
    before = {flow: flow.plan.routes or () for flow in flows}
    planning = Planning(world, snapshot, routed=lambda *_: None)
    planning.reservations.least = dict(controller.planning.reservations.least)
    planning.recompute()
    _finish(world, planning, pause)
    job = Job(snapshot, optimizer, what_if=True)
    deque(paced(add_flows(world, planning, job)), maxlen=0)
    answer = planner(job)
    planning.propose(dict(answer.flows))
    _finish(world, planning, pause)

    assert answer.plan is not None
    plan = planning.running.plan(paced)
    faults = {
        flow.id: "; ".join(_shortcomings(world, flow, planning.booked[flow.id], query.scale))
        for flow in paced(flows)
        if flow.plan.routes
    }
    # The bound is for the planner's problem, and says nothing of a plan that goes beyond its limits.
    within = all(flow.plan.remark is None for flow in flows if flow.plan.routes)
    bound = answer.lower_bound if within and (answer.lower_bound or 0) <= plan.cost else None
    facts = {"algorithm": answer.algorithm, "solve_seconds": answer.seconds, "notes": answer.plan.notes}
    running = set().union(*map(instances_of, before.values()))
    planned = {instance.id for instance in plan.instances}
    changed = [flow for flow in flows if sorted(flow.plan.routes or ()) != sorted(before[flow])]
    return WhatIf(
        plan=with_named_reasons(world, plan.model_copy(update={**facts, "lower_bound": bound})),
        cost_now=cost_now,
        started=sorted(planned - running),
        stopped=sorted(running - planned),
        moved=[flow.id for flow in changed if flow.plan.routes],
        newly_rejected=[flow.id for flow in changed if not flow.plan.routes],
        degraded={name: fault for name, fault in faults.items() if fault},
    )
