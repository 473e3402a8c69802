"""From the routes of a search to a plan in which each rejection names its limit."""

from __future__ import annotations

import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import takewhile

from ryu_vnf_app.model import Demand, Instance, Plan, Problem, Rejection, Route, make_plan

SECONDS_EACH = 0.001
ALWAYS_EXPLAINED = 20  # even after the deadline


def complete(
    problem: Problem,
    instances: list[Instance],
    routes: list[Route],
    deadline: float,
    running: Sequence[Instance] = (),
) -> Plan:
    """A plan from a search's routes, in which every other demand is fitted in or rejected with a reason.

    The greedy fitter tries each demand that has no route, and either finds room or says why there is none.
    """
    left_out = _left_out(problem, routes)
    if not left_out:
        return make_plan(problem, instances, routes)
    from ryu_vnf_app.placement.fitting import Fitter  # loads SciPy, which most runs can do without

    found = Plan(instances=list({each.id: each for each in (*running, *instances)}.values()), routes=routes)
    fitter = Fitter(problem, found)
    for demand in left_out:
        # A lack of time is no reason to reject, so this goes on for as long as it finds room.
        if len(fitter.rejected) >= ALWAYS_EXPLAINED and time.monotonic() >= deadline:
            break
        fitter.fit(demand)
    unfitted = [demand for demand in left_out if demand.id not in fitter.routes]
    reasons = {name: rejection.reason for name, rejection in fitter.rejected.items()}
    if len(unfitted) < len(left_out):
        fuller = fitter.plan()
        if fuller.cost < make_plan(problem, instances, routes, _rejections(problem, left_out, {})).cost:
            return fuller.model_copy(update={"rejected": _rejections(problem, unfitted, reasons)})
        fitter = Fitter(problem, found)
        reasons.update((demand.id, fitter.explain(demand)) for demand in _in_time(left_out, deadline))
    return make_plan(problem, instances, routes, _rejections(problem, left_out, reasons))


def unexplained(problem: Problem, instances: list[Instance], routes: list[Route]) -> Plan:
    """A plan that rejects every demand without a route, for as long as the search goes on."""
    rejected = [Rejection(demand=each.id, reason="") for each in _left_out(problem, routes)]
    return make_plan(problem, instances, routes, rejected)


def with_best_effort_routed(problem: Problem, plan: Plan) -> Plan:
    """From a plan that took no demand for a best-effort one. Its rejections have no reasons yet."""
    owed = [demand for demand in _left_out(problem, plan.routes) if demand.best_effort]
    if not owed:
        return unexplained(problem, plan.instances, plan.routes)
    from ryu_vnf_app.placement.fitting import Fitter

    fitter = Fitter(problem, plan)
    for demand in owed:
        fitter.place(demand)
    return fitter.plan()


def with_verdicts(plan: Plan, hopeless: Collection[str] = (), serves_most: bool = False) -> Plan:
    """Adds to each reason whether the rejection is proven.

    The `hopeless` demands are not worth serving even alone. `serves_most`: no plan leaves less unserved.
    """

    def verdict(name: str) -> str:
        if name in hopeless:
            return "proven: even alone, it cannot be served for less"
        if serves_most or plan.gap == 0:
            return f"proven: no plan {'serves more' if serves_most else 'costs less'}"
        return "not proven: a plan that serves it too was not found"

    rejected = [
        Rejection(demand=each.demand, reason=f"{each.reason} ({verdict(each.demand)})")
        for each in plan.rejected
    ]
    return plan.model_copy(update={"rejected": rejected})


def _left_out(problem: Problem, routes: Sequence[Route]) -> list[Demand]:
    routed = {route.demand for route in routes}
    return [demand for demand in problem.demands if demand.id not in routed]


def _in_time(demands: Sequence[Demand], deadline: float) -> Iterator[Demand]:
    yield from demands[:ALWAYS_EXPLAINED]
    yield from takewhile(lambda _: time.monotonic() < deadline, demands[ALWAYS_EXPLAINED:])


def _rejections(problem: Problem, demands: Sequence[Demand], reasons: Mapping[str, str]) -> list[Rejection]:
    return [
        Rejection(demand=each.id, reason=reasons.get(each.id) or _suspects(problem, each)) for each in demands
    ]


def _suspects(problem: Problem, demand: Demand) -> str:
    functions = [problem.functions[name] for name in demand.chain]
    limits = [
        key
        for key in ("capacity_mbps", "max_flows", "max_instances", "resources", "sites")
        if any(getattr(function, key) not in (None, {}) for function in functions)
    ]
    limits += ["max_delay_ms"] * (demand.max_delay_ms is not None)
    return (
        f"the time limit came before it was known which limit stops it: {', '.join([*limits, 'the network'])}"
    )
