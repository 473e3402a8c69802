"""The one step that turns the result of a narrower model into a plan for the whole problem."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping

from ryu_vnf_app.model import Instance, Plan, Problem, Route
from ryu_vnf_app.model.plan import REPAIRED_SHARE
from ryu_vnf_app.placement.fitting import Fitter
from ryu_vnf_app.placement.fitting.topology import Topology


def with_paths(problem: Problem) -> Problem:
    """Gives each demand that has no `path` its cheapest one, or the quickest if that one is too slow."""
    if all(demand.path is not None for demand in problem.demands):
        return problem
    topology = Topology(problem)
    demands = []
    for demand in problem.demands:
        ends = topology.index[demand.src], topology.index[demand.dst]
        segment = topology.cheapest.segment(*ends) if demand.path is None else None
        if segment is not None and demand.max_delay_ms is not None:
            processing = sum(problem.functions[function].delay_ms for function in demand.chain)
            segment = (
                segment
                if segment[1] + processing <= demand.max_delay_ms
                else topology.quickest.segment(*ends)
            )
        if segment is not None:
            demand = demand.model_copy(update={"path": topology.walk_along(demand.src, segment[0])})
        demands.append(demand)
    return problem.model_copy(update={"demands": demands})


def adapt(
    problem: Problem,
    instances: Iterable[Instance],
    routes: Iterable[Route],
    notes: Iterable[str] = (),
    details: Mapping[str, float | str] | None = None,
) -> Plan:
    """A valid plan from a raw result that may break any limit and leave demands out.

    What is valid stays. A demand on an overloaded instance moves to another copy at the same node. The
    rest is fitted anew, unused instances go, and the plan's notes say what was done.
    """
    raw = Plan(instances=list(instances), routes=list(routes), details=dict(details or {}))
    fitter = Fitter(problem, raw)
    known = {instance.id for instance in raw.instances}
    dropped = len(known - fitter.instances.keys())
    unrouted = [demand.id for demand in problem.demands if demand.id not in fitter.routes]
    offered = defaultdict(list)
    for route in raw.routes:
        if route.share > 0:
            offered[route.demand].append(route)
    copied = {name for name in unrouted if fitter.follow(problem.demand_by_id[name], offered.get(name, ()))}
    fitter.complete()
    plan = fitter.plan()
    refitted = [name for name in unrouted if name in fitter.routes and name not in copied]
    counts = {
        "instances dropped, as a site or a licence had no room for them": dropped,
        "demands moved from a full instance to another at the same node": len(copied),
        "demands refitted, as their routes broke a limit": sum(name in offered for name in refitted),
        "demands fitted that the algorithm left out": sum(name not in offered for name in refitted),
        "demands rejected, as their routes broke a limit": sum(name in offered for name in fitter.rejected),
        "instances added": sum(instance.id not in known for instance in plan.instances),
    }
    repairs = [f"repair: {what}: {count}" for what, count in counts.items() if count]
    # A demand that the algorithm left out, and that the repair could not fit either, is as it was.
    repaired = sum(name in fitter.routes or name in offered for name in unrouted)
    share = {REPAIRED_SHARE: repaired / len(problem.demands)} if repaired else {}
    return plan.model_copy(update={"notes": [*notes, *repairs], "details": {**raw.details, **share}})
