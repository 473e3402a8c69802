"""Chooses the searches that suit a problem, and takes the best plan and the best bound that they find."""

from __future__ import annotations

from threading import Event

from ryu_vnf_app.model import Plan, Problem
from ryu_vnf_app.placement.auto import rejections
from ryu_vnf_app.placement.auto.budget import Budget
from ryu_vnf_app.placement.auto.location import is_location_problem
from ryu_vnf_app.placement.auto.planner import find_plan, with_bound
from ryu_vnf_app.placement.auto.schedule import in_threads
from ryu_vnf_app.placement.auto.some_sites import TOO_LARGE, suits_core, useful_sites, with_sites
from ryu_vnf_app.placement.options import Options

LOCATION_SHARE = 0.4  # of the time, where there is no thread for it
LEAST_LOCATION_SECONDS = 0.9
SECONDS_PER_LOCATED_DEMAND = 4e-4  # to find its walk, and to validate it


def best_plan(problem: Problem, options: Options, threads: int) -> Plan:
    """A location problem gets its own search too, unless there is a running plan or an iteration limit."""
    plain = options.previous is None and options.iterations is None
    if not (plain and options.seconds_left() > LEAST_LOCATION_SECONDS and is_location_problem(problem)):
        return _search(problem, options, threads, Event())
    reserve = 0.03 * options.time_limit + SECONDS_PER_LOCATED_DEMAND * len(problem.demands)
    budget = Budget(options.started + options.time_limit - reserve)

    is_alone = not suits_core(problem)  # the other search would spend the time on its tables

    def locate() -> tuple[Plan | None, float]:
        from ryu_vnf_app.placement.auto.location.search import LocationSearch  # loads SciPy

        search = LocationSearch(problem, options.seed)
        search.run(budget if threads > 1 or is_alone else budget.part(LOCATION_SHARE))
        plan = search.plan(budget.deadline)
        if plan is not None and with_bound(plan, search.bound).gap == 0:
            budget.done.set()
        return plan, search.bound

    def search() -> tuple[Plan | None, float]:
        if budget.done.is_set():
            return None, 0
        plan = _search(problem, options, max(1, threads - 1), budget.done)
        if plan.gap == 0:
            budget.done.set()
        return plan, plan.lower_bound or 0

    if is_alone:
        located, proven = locate()
        found, bound = search() if located is None or located.rejected else (None, 0)
    else:
        (located, proven), (found, bound) = in_threads([locate, search], min(2, threads), budget)
    if located is not None and (found is None or located.cost < found.cost * (1 - 1e-12)):
        details = {**(found.details if found else {}), "finished_by": "the location search"}
        located = with_bound(located.model_copy(update={"details": details}), max(proven, bound))
        return rejections.with_verdicts(located)
    assert found is not None
    return with_bound(found, max(proven, bound))


def _search(problem: Problem, options: Options, threads: int, done: Event) -> Plan:
    if suits_core(problem):
        return find_plan(problem, options, threads, done)
    from ryu_vnf_app.placement.auto.fallback import fit

    fitted = fit(problem, options, TOO_LARGE)
    sites = useful_sites(problem, fitted)
    if not sites or done.is_set() or options.seconds_left() <= 0:
        return fitted
    found = find_plan(with_sites(problem, sites), options, threads, done)
    if found.cost > fitted.cost:
        return fitted
    # What that search has proven holds only for its own sites.
    plan = rejections.complete(problem, found.instances, found.routes, options.started + options.time_limit)
    notes = [f"{TOO_LARGE}, so it searched over {len(sites):,} of the sites", *found.notes]
    plan = plan.model_copy(update={"notes": notes, "details": found.details})
    return rejections.with_verdicts(with_bound(plan, fitted.lower_bound or 0))
