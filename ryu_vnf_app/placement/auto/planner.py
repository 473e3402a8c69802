"""One plan, by the compiled core."""

from __future__ import annotations

import time
from dataclasses import replace
from threading import Event

import numpy as np

from ryu_vnf_app.model import Plan, Problem, measure
from ryu_vnf_app.placement.auto import rejections
from ryu_vnf_app.placement.auto.bound import Bound
from ryu_vnf_app.placement.auto.budget import Budget
from ryu_vnf_app.placement.auto.core.arrays import BEST
from ryu_vnf_app.placement.auto.decoding import decode
from ryu_vnf_app.placement.auto.encoding import Encoding
from ryu_vnf_app.placement.auto.freedom import without_freedoms
from ryu_vnf_app.placement.auto.incumbents import with_incumbents
from ryu_vnf_app.placement.auto.neighbourhood import serve_more, size_of
from ryu_vnf_app.placement.auto.pricing import Priced, Weights, price
from ryu_vnf_app.placement.auto.reannealing import Reannealer
from ryu_vnf_app.placement.auto.schedule import Schedule
from ryu_vnf_app.placement.auto.searcher import Searcher
from ryu_vnf_app.placement.auto.squeeze import Squeeze, is_squeezed
from ryu_vnf_app.placement.bounds import reported_bound
from ryu_vnf_app.placement.options import Options

SECONDS_PER_ROUTE = 8e-5  # to polish it, build it and validate it twice
SHARE_BEFORE_SQUEEZE, SHARE_BEFORE_MAKING_ROOM = 0.1, 0.5  # of the time; the second with a running plan
STRICT_SHARE = 0.75  # of the time, for a tight problem without its freedoms

# HiGHS gets a problem that is no larger than this, if there is time to spare.
EXACT_SIZE = 1500  # by `size_of`
EXACT_SECONDS, LEAST_EXACT_SECONDS = 2.0, 0.3  # the second is worth it only to serve more


def find_plan(problem: Problem, options: Options, threads: int, done: Event) -> Plan:
    """The best plan found within the limits, or until `done`: encodes the problem, searches, and decodes."""
    started, deadline, cpu_s = time.monotonic(), options.started + options.time_limit, time.thread_time()
    encoding = Encoding(problem, options.previous)
    start_cost = 0 if options.previous is None else options.start_cost
    priced, routes = with_incumbents(price(encoding, Weights(**dict(problem.objective)), start_cost), options)
    budget = Budget(deadline, repeatable=options.iterations is not None)
    schedule = Schedule(priced, routes, options, budget, threads)
    slowdown = (time.monotonic() - started + 0.1) / (time.thread_time() - cpu_s + 0.1)
    reserve = _seconds_to_finish(schedule, options, slowdown)
    budget = Budget(deadline - reserve, budget.repeatable, done)
    had_time = budget.seconds_left() > 0
    strict = _strict_plan(schedule.best, options, budget, threads)
    squeeze = _search(priced, schedule, options, budget, threads, strict)
    if squeeze is None:
        plan = _finish(schedule.best, deadline)
    else:
        plan = _explained(encoding, squeeze.best, deadline)
    least_unserved = squeeze.least_unserved if squeeze else 0
    if _may_ask_highs(options) and not _suits_exact(problem, plan, options):
        plan = _with_more_served(priced, plan, schedule.bound, least_unserved, options.seed, budget)
    details = {
        "moves": float(schedule.moves + (squeeze.moves if squeeze else 0)),
        "first_plan_seconds": round(schedule.first_plan_at - started, 4),
    }
    plan = with_bound(plan, schedule.bound.value).model_copy(update={"details": details})
    if plan.gap and not had_time:
        plan = plan.model_copy(update={"notes": [_no_search(schedule, options)]})
    if _may_ask_highs(options) and plan.gap and not done.is_set() and _suits_exact(problem, plan, options):
        plan = _finished_exactly(problem, plan, options)
    return rejections.with_verdicts(plan, priced.hopeless(), _serves_most(problem, plan, least_unserved))


def _no_search(schedule: Schedule, options: Options) -> str:
    taken_s = schedule.first_plan_at - options.started
    return (
        f"no search ran, so this is only a first plan: making it took {taken_s:.2g} s of the "
        f"{options.time_limit:.2g} s, and finishing it needed the rest. Give it more time"
    )


def _strict_plan(first: Searcher, options: Options, budget: Budget, threads: int) -> Plan | None:
    """Where the first plan needed shares or left something out, a plan that tries to do without."""
    encoding = first.priced.encoding
    is_split = encoding.network_limited and (first.search.routes.placed[BEST]["parts"] > 1).any()
    if options.previous is not None or budget.is_over() or not (first.falls_short or is_split):
        return None
    if (problem := without_freedoms(encoding.problem)) is None:
        return None
    if not budget.repeatable:
        options = replace(options, started=time.monotonic(), time_limit=STRICT_SHARE * budget.seconds_left())
    plan = find_plan(problem, options, threads, Event())
    return rejections.with_best_effort_routed(encoding.problem, plan)


def _search(
    priced: Priced, schedule: Schedule, options: Options, budget: Budget, threads: int, strict: Plan | None
) -> Squeeze | None:
    """Runs the schedule. Where the first plan had no room for all, a squeeze may take over from it."""
    if strict is not None or is_squeezed(schedule.best):
        afresh = options.previous is None
        schedule.run(
            replace(budget.part(SHARE_BEFORE_SQUEEZE if afresh else SHARE_BEFORE_MAKING_ROOM), done=Event())
        )
        is_tight = (afresh and priced.encoding.network_limited) or is_squeezed(schedule.best)
        if is_tight or (strict is not None and strict.cost < schedule.best.cost):
            schedule.best.polish(budget)
            plan = rejections.unexplained(
                priced.encoding.problem, *decode(priced.encoding, schedule.best.search)
            )
            plan = strict if strict is not None and strict.cost < plan.cost else plan
            squeeze = Squeeze(priced, plan, schedule.bound, options, threads)
            squeeze.run(budget)
            return squeeze
    schedule.run(budget)
    return None


def _explained(encoding: Encoding, plan: Plan, deadline: float) -> Plan:
    return rejections.complete(
        encoding.problem, plan.instances, plan.routes, deadline, encoding.previous.instances
    )


def _serves_most(problem: Problem, plan: Plan, least_unserved: float) -> bool:
    return least_unserved > 0 and measure(problem, plan).unserved <= least_unserved + 1e-9


def _with_more_served(
    priced: Priced, plan: Plan, bound: Bound, least_unserved: float, seed: int, budget: Budget
) -> Plan:
    """The search has stalled with time to spare, which goes to the neighbourhoods of what it rejects."""
    best, random, reannealer = plan, np.random.default_rng(seed), Reannealer(priced, bound.guide)
    while not (bound.meets(best.cost) or _serves_most(priced.encoding.problem, best, least_unserved)):
        fuller = serve_more(priced, best, reannealer, random, budget)
        if fuller is None:
            break
        best = fuller
    return plan if best is plan else _explained(priced.encoding, best, budget.deadline)


def _seconds_to_finish(schedule: Schedule, options: Options, slowdown: float) -> float:
    """Polishing takes about as long as the first plan did. `slowdown` is for a core that others use too."""
    parts = schedule.best.search.routes.placed[BEST]["parts"]
    explaining = min(0.3 * options.time_limit, rejections.SECONDS_EACH * int((parts == 0).sum()))
    building = max(SECONDS_PER_ROUTE * len(parts) * slowdown, 2 * schedule.first_plan_took_s)
    return 0.01 * options.time_limit + building * (2 if explaining else 1) + explaining


def _finish(searcher: Searcher, deadline: float) -> Plan:
    searcher.polish(Budget(deadline))
    encoding = searcher.priced.encoding
    return rejections.complete(
        encoding.problem, *decode(encoding, searcher.search), deadline, encoding.previous.instances
    )


def with_bound(plan: Plan, bound: float) -> Plan:
    return plan.model_copy(update={"lower_bound": reported_bound(bound, plan.cost)})


def _may_ask_highs(options: Options) -> bool:
    """It knows neither the prices of switching nor an iteration limit."""
    return options.previous is None and options.iterations is None


def _suits_exact(problem: Problem, plan: Plan, options: Options) -> bool:
    seconds = LEAST_EXACT_SECONDS if plan.rejected else EXACT_SECONDS
    return (
        options.seconds_left() > 1.5 * seconds
        and sum(size_of(problem, each) for each in problem.demands) <= EXACT_SIZE
    )


def _finished_exactly(problem: Problem, plan: Plan, options: Options) -> Plan:
    from ryu_vnf_app.placement import exact

    seconds = min(EXACT_SECONDS, options.seconds_left() / 1.5)
    other = exact.solve(problem, Options(time_limit=seconds, seed=options.seed))
    best = other if other.cost < plan.cost * (1 - 1e-12) else plan
    best = best.model_copy(update={"details": {**plan.details, "finished_by": "HiGHS"}, "notes": []})
    return with_bound(best, max(plan.lower_bound or 0, other.lower_bound or 0))
