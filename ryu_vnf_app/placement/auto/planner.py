"""One plan, by the compiled core."""

from __future__ import annotations

import math
import time

import numpy as np

from ryu_vnf_app.model import Plan, Problem
from ryu_vnf_app.placement.auto import rejections
from ryu_vnf_app.placement.auto.budget import Budget
from ryu_vnf_app.placement.auto.core.arrays import BEST
from ryu_vnf_app.placement.auto.decoding import decode
from ryu_vnf_app.placement.auto.encoding import Encoding
from ryu_vnf_app.placement.auto.incumbents import with_incumbents
from ryu_vnf_app.placement.auto.pricing import Weights, price
from ryu_vnf_app.placement.auto.schedule import Schedule
from ryu_vnf_app.placement.auto.searcher import Searcher
from ryu_vnf_app.placement.options import Options

SECONDS_PER_ROUTE = 8e-5  # to polish it, build it and validate it twice

# HiGHS gets a problem that is no larger than this, if there is time to spare.
EXACT_SIZE = 1500  # layers of the demands' graphs, times the links or the places of each
EXACT_SECONDS = 2.0


def find_plan(problem: Problem, options: Options, threads: int) -> Plan:
    """The best plan found within the limits: encodes the problem, searches, and decodes the result."""
    started, deadline = time.monotonic(), options.started + options.time_limit
    encoding = Encoding(problem, options.previous)
    start_cost = 0 if options.previous is None else options.start_cost
    priced, routes = with_incumbents(price(encoding, Weights(**dict(problem.objective)), start_cost), options)
    budget = Budget(deadline, repeatable=options.iterations is not None)
    schedule = Schedule(priced, routes, options, budget, threads)
    reserve = _seconds_to_finish(schedule.best, options, schedule.first_plan_at - started)
    schedule.run(Budget(deadline - reserve, budget.repeatable))
    plan = _finish(schedule.best, deadline)
    details = {
        "moves": float(schedule.moves),
        "first_plan_seconds": round(schedule.first_plan_at - started, 4),
    }
    plan = with_bound(plan, schedule.bound.value).model_copy(update={"details": details})
    return _finished_exactly(problem, plan, options) if _suits_exact(encoding, plan, options) else plan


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
    """A copy of the plan with this lower bound. One within rounding of the cost becomes the cost."""
    closed = math.isclose(bound, plan.cost, rel_tol=1e-7, abs_tol=1e-9)
    return plan.model_copy(update={"lower_bound": plan.cost if closed else bound})


def _suits_exact(encoding: Encoding, plan: Plan, options: Options) -> bool:
    """HiGHS knows neither the prices of switching nor an iteration limit."""
    if options.previous is not None or options.iterations is not None or not plan.gap:
        return False
    demands = encoding.demands
    size = (demands["length"] + 1) @ np.where(
        demands["pinned"], demands["width"], len(encoding.problem.links)
    )
    return bool(size <= EXACT_SIZE) and options.seconds_left() > 1.5 * EXACT_SECONDS


def _finished_exactly(problem: Problem, plan: Plan, options: Options) -> Plan:
    from ryu_vnf_app.placement import exact

    other = exact.solve(problem, Options(time_limit=EXACT_SECONDS, seed=options.seed))
    best = other if other.cost < plan.cost * (1 - 1e-7) else plan
    best = best.model_copy(update={"details": {**plan.details, "finished_by": "HiGHS"}, "notes": []})
    return with_bound(best, max(plan.lower_bound or 0, other.lower_bound or 0))
