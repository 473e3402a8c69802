"""`exact`: a mixed-integer program for the whole model, solved by HiGHS.

Each demand is a unit of flow through a graph of (node, functions done). The first program is a relaxation:
it pools the instances of a function at a site, and limits the shares of a split demand only on average. Where
its solution cannot be made a plan, that part is spelled out and the program is solved again. Every
relaxation gives a true bound, and every solution is repaired into a plan, so both exist at the time limit.

The gap closes, given time, unless a split demand meets `max_rules` or `distinct`: the number of its routes
has no useful bound, so its plan comes from a program with three routes, and its bound from the relaxation.

A demand that costs more to serve than to leave unserved is rejected. A `best_effort` demand is routed all the
same, so the plan may then cost more than the bound, and a note says so.

The program has about 2 x demands x (functions + 1) x links variables. If that is over `milp.MOST_VARIABLES`,
the demands are fitted one by one, and the bound is 0. That plan is also the answer if HiGHS finds no better
one in time, and it counts as repaired.

An iteration is one program. In a plan's `details`, `programs` counts them.
"""

from __future__ import annotations

import math
import time

from ryu_vnf_app.model import InvalidPlan, Plan, Problem, Rejection, make_plan
from ryu_vnf_app.model.plan import REPAIRED_SHARE
from ryu_vnf_app.placement.bounds import reported_bound
from ryu_vnf_app.placement.exact.formulation import Detail, Formulation
from ryu_vnf_app.placement.exact.packing import Packing
from ryu_vnf_app.placement.fitting import Fitter, repair
from ryu_vnf_app.placement.fitting.topology import Topology
from ryu_vnf_app.placement.milp import TooLarge
from ryu_vnf_app.placement.options import Options

_KEPT_ROUTED = "best-effort demands routed, although the bound is that of a plan that rejects them"


def _as_plan(problem: Problem, packing: Packing) -> Plan:
    """Raises InvalidPlan where the program was too coarse."""
    routed = {route.demand for route in packing.routes}
    left_out = [demand for demand in problem.demands if demand.id not in routed]
    fitter = Fitter(problem, Plan(instances=packing.instances, routes=packing.routes)) if left_out else None
    rejected = [Rejection(demand=demand.id, reason=fitter.explain(demand)) for demand in left_out if fitter]
    return make_plan(problem, packing.instances, packing.routes, rejected)


def _refined(problem: Problem, detail: Detail, packing: Packing) -> Detail:
    slow = packing.too_slow - detail.timed - detail.parted
    if packing.overfull - detail.pools or slow:
        return Detail(detail.pools | packing.overfull, detail.timed | slow, detail.parted)
    shared = packing.shared_out - detail.pools
    if shared:
        return Detail(detail.pools | shared, detail.timed, detail.parted)
    splittable = {demand.id for demand in problem.demands if demand.splittable}
    return Detail(detail.pools, detail.timed, detail.parted | (packing.split - detail.parted or splittable))


def _with_best_effort_routed(problem: Problem, plan: Plan) -> Plan:
    """Rejecting a demand that gets none of its functions saves its links. But it was promised a route."""
    waiting = [demand for each in plan.rejected if (demand := problem.demand_by_id[each.demand]).best_effort]
    if not waiting:
        return plan
    fitter = Fitter(problem, plan)
    routed = {demand.id for demand in waiting if not isinstance(fitter.fit(demand), Rejection)}
    if not routed:
        return plan
    fuller = fitter.plan()
    notes = [f"{_KEPT_ROUTED}: {len(routed)}"] if fuller.cost > plan.cost + 1e-6 else []
    return plan.model_copy(
        update={
            "cost": fuller.cost,
            "instances": fuller.instances,
            "routes": fuller.routes,
            "rejected": [each for each in plan.rejected if each.demand not in routed],
            "notes": [*plan.notes, *notes],
        }
    )


def solve(problem: Problem, options: Options) -> Plan:
    best, source = repair(problem, None), "first fit"
    reserve = 0.02 * options.time_limit + 1e-4 * len(problem.demands)  # to turn a solution into a plan
    deadline = time.monotonic() + options.seconds_left() - reserve
    topology, detail = Topology(problem), Detail()
    bound, rounds, stopped = 0.0, 0, "the time limit came first"

    def closed() -> bool:
        return best.cost <= bound or math.isclose(best.cost, bound, rel_tol=1e-9, abs_tol=1e-6)

    while not closed() and time.monotonic() < deadline:
        if rounds == options.iterations:
            stopped = "the iteration limit came first"
            break
        rounds += 1
        options.report(f"program {rounds}: best cost {best.cost:g}, bound {bound:g}")
        try:
            formulation = Formulation(problem, topology, detail, deadline)
            outcome = formulation.program.solve()
        except TooLarge as error:
            stopped = str(error)
            break
        if formulation.is_relaxation:
            bound = max(bound, outcome.bound)
        if outcome.values is None:
            break
        packing = Packing(problem, *formulation.read(outcome.values))
        try:
            plan, faithful = _as_plan(problem, packing), not packing.overfull
        except InvalidPlan:
            plan, faithful = repair(problem, Plan(instances=packing.instances, routes=packing.routes)), False
        if plan.cost <= best.cost:
            best, source = plan, "HiGHS"
        finer = detail if faithful else _refined(problem, detail, packing)
        if finer == detail:
            if outcome.optimal:
                stopped = "split demands were given at most three routes each"
            break
        detail = finer
    notes = [] if closed() else [f"not proven optimal: {stopped}"]
    details = {"programs": float(rounds)}
    if notes and source != "HiGHS":
        details[REPAIRED_SHARE] = 1.0
        notes.append("HiGHS found nothing cheaper than fitting the demands one by one, which gave this plan")
    fields = {
        "lower_bound": reported_bound(bound, best.cost),
        "notes": notes,
        "details": details,
    }
    return _with_best_effort_routed(problem, best.model_copy(update=fields))
