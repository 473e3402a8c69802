"""One plan, by the compiled core."""

from __future__ import annotations

import time
from dataclasses import replace
from threading import Event

import numpy as np

from ryu_vnf_app.model import Plan, Problem, measure
from ryu_vnf_app.placement.auto import rejections
from ryu_vnf_app.placement.auto.budget import Budget
from ryu_vnf_app.placement.auto.core.arrays import BEST
from ryu_vnf_app.placement.auto.decoding import decode
from ryu_vnf_app.placement.auto.encoding import Encoding
from ryu_vnf_app.placement.auto.incumbents import with_incumbents
from ryu_vnf_app.placement.auto.pricing import Priced, Weights, price
from ryu_vnf_app.placement.auto.schedule import Schedule
from ryu_vnf_app.placement.auto.searcher import Searcher
from ryu_vnf_app.placement.auto.squeeze import Squeeze, is_squeezed
from ryu_vnf_app.placement.bounds import reported_bound
from ryu_vnf_app.placement.options import Options

SECONDS_PER_ROUTE = 8e-5  # to polish it, build it and validate it twice
SHARE_BEFORE_SQUEEZE = 0.1  # of the time

# HiGHS gets a problem that is no larger than this, if there is time to spare.
EXACT_SIZE = 1500  # layers of the demands' graphs, times the links or the places of each
EXACT_SECONDS, LEAST_EXACT_SECONDS = 2.0, 0.3  # the second is worth it only to serve more


def find_plan(problem: Problem, options: Options, threads: int) -> Plan:
    """The best plan found within the limits: encodes the problem, searches, and decodes the result."""
    started, deadline = time.monotonic(), options.started + options.time_limit
    encoding = Encoding(problem, options.previous)
    start_cost = 0 if options.previous is None else options.start_cost
    priced, routes = with_incumbents(price(encoding, Weights(**dict(problem.objective)), start_cost), options)
    budget = Budget(deadline, repeatable=options.iterations is not None)
    schedule = Schedule(priced, routes, options, budget, threads)
    reserve = _seconds_to_finish(schedule.best, options, schedule.first_plan_at - started)
    squeeze = _search(priced, schedule, options, Budget(deadline - reserve, budget.repeatable), threads)
    if squeeze is None:
        plan = _finish(schedule.best, deadline)
    else:
        plan = rejections.complete(problem, squeeze.best.instances, squeeze.best.routes, deadline)
    details = {
        "moves": float(schedule.moves + (squeeze.moves if squeeze else 0)),
        "first_plan_seconds": round(schedule.first_plan_at - started, 4),
    }
    plan = with_bound(plan, schedule.bound.value).model_copy(update={"details": details})
    if _suits_exact(encoding, plan, options):
        plan = _finished_exactly(problem, plan, options)
    return _with_verdicts(priced, plan, squeeze.least_unserved if squeeze else 0) if plan.rejected else plan


def _search(
    priced: Priced, schedule: Schedule, options: Options, budget: Budget, threads: int
) -> Squeeze | None:
    """Runs the schedule. Where the first plan had no room for all, a squeeze may take over from it."""
    if options.previous is None and is_squeezed(schedule.best):
        schedule.run(replace(budget.part(SHARE_BEFORE_SQUEEZE), done=Event()))
        if priced.encoding.network_limited or is_squeezed(schedule.best):
            schedule.best.return_to_best()
            plan = rejections.unexplained(
                priced.encoding.problem, *decode(priced.encoding, schedule.best.search)
            )
            squeeze = Squeeze(priced, plan, schedule.bound, options, threads)
            squeeze.run(budget)
            return squeeze
    schedule.run(budget)
    return None


def _with_verdicts(priced: Priced, plan: Plan, least_unserved: float) -> Plan:
    problem, demands = priced.encoding.problem, priced.model.demands
    hopeless = (demands["least_cost"] >= demands["penalty"]) & ~demands["best_effort"]
    names = {problem.demands[number].id for number in np.flatnonzero(hopeless)}
    serves_most = least_unserved > 0 and measure(problem, plan).unserved <= least_unserved + 1e-9
    return rejections.with_verdicts(plan, names, serves_most)


def _seconds_to_finish(searcher: Searcher, options: Options, seconds_to_start: float) -> float:
    """How long the start took shows how fast the machine is just now."""
    parts = searcher.search.routes.placed[BEST]["parts"]
    explaining = min(0.3 * options.time_limit, rejections.SECONDS_EACH * int((parts == 0).sum()))
    building = max(SECONDS_PER_ROUTE * len(parts), 2 * seconds_to_start)
    return 0.01 * options.time_limit + building * (2 if explaining else 1) + explaining


def _finish(searcher: Searcher, deadline: float) -> Plan:
    searcher.polish(Budget(deadline))
    encoding = searcher.priced.encoding
    return rejections.complete(
        encoding.problem, *decode(encoding, searcher.search), deadline, encoding.previous.instances
    )


def with_bound(plan: Plan, bound: float) -> Plan:
    return plan.model_copy(update={"lower_bound": reported_bound(bound, plan.cost)})


def _suits_exact(encoding: Encoding, plan: Plan, options: Options) -> bool:
    """HiGHS knows neither the prices of switching nor an iteration limit."""
    if options.previous is not None or options.iterations is not None or not plan.gap:
        return False
    demands = encoding.demands
    size = (demands["length"] + 1) @ np.where(
        demands["pinned"], demands["width"], len(encoding.problem.links)
    )
    return bool(size <= EXACT_SIZE) and options.seconds_left() > 1.5 * (
        LEAST_EXACT_SECONDS if plan.rejected else EXACT_SECONDS
    )


def _finished_exactly(problem: Problem, plan: Plan, options: Options) -> Plan:
    from ryu_vnf_app.placement import exact

    seconds = min(EXACT_SECONDS, options.seconds_left() / 1.5)
    other = exact.solve(problem, Options(time_limit=seconds, seed=options.seed))
    best = other if other.cost < plan.cost * (1 - 1e-12) else plan
    best = best.model_copy(update={"details": {**plan.details, "finished_by": "HiGHS"}, "notes": []})
    return with_bound(best, max(plan.lower_bound or 0, other.lower_bound or 0))
