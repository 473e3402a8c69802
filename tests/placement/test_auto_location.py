"""`auto` on facility location, set cover and bin packing, and on problems too large for its tables."""

import time

import numpy as np
import pytest

from benchmarks import problems as shapes
from ryu_vnf_app.model import validate
from ryu_vnf_app.placement import auto, solve
from ryu_vnf_app.placement.auto import encoding, planner, some_sites
from ryu_vnf_app.placement.auto.budget import Budget
from ryu_vnf_app.placement.auto.location import is_location_problem
from ryu_vnf_app.placement.auto.location.costs import LocationCosts
from ryu_vnf_app.placement.auto.location.cover import cover_from_core, is_cover
from ryu_vnf_app.placement.auto.location.search import LocationSearch
from ryu_vnf_app.placement.auto.location.tree import Tree
from ryu_vnf_app.placement.auto.seats import Instances, Stops, find_seats
from tests.placement.problems import FEATURES, random_problem, with_traffic

NO_HURRY = Budget(np.inf, repeatable=True)


@pytest.fixture(scope="module", autouse=True)
def compiled():
    auto.compile_core()


def located(problem):
    search = LocationSearch(problem, seed=0)
    search.run(NO_HURRY)
    return search.plan(np.inf), search.bound


def test_the_bound_is_never_above_the_optimum_whatever_the_problem_has():
    features, tried, met, proven = FEATURES - {"bandwidth", "rules", "licences"}, 0, 0, 0
    for seed in range(90):
        problem = random_problem(seed, nodes=6, demands=7, functions=1, longest_chain=1, features=features)
        problem = with_traffic(problem, seed % 3 / 2)
        if is_location_problem(problem):
            (plan, bound), best = located(problem), solve(problem, "exact", time_limit=100)
            assert bound <= best.cost + 1e-6, seed
            tried, proven = tried + 1, proven + (bound >= best.cost - 1e-6)
            met += plan is not None and validate(problem, plan).cost <= best.cost + 1e-6
    assert tried >= 60 and min(met, proven) >= 0.7 * tried


@pytest.mark.parametrize("seed", range(3))
def test_tight_facilities_get_their_optimum_and_a_near_bound(seed):
    problem = shapes.facility_problem(5, 11, seed, spare=1.5)
    (plan, bound), best = located(problem), solve(problem, "exact", time_limit=200)
    assert 0.97 * best.cost <= bound <= best.cost + 1e-6 and plan.cost == pytest.approx(best.cost)


def test_a_set_cover_is_proven_optimal():
    problem = shapes.cover_problem(150, 40, density=0.08)
    plan = solve(problem, time_limit=200)
    assert plan.cost == plan.lower_bound == solve(problem, "exact", time_limit=200).cost


def test_highs_covers_well_from_the_sites_that_the_prices_favour():
    problem = shapes.cover_problem(150, 40, density=0.08)
    costs = LocationCosts(problem)
    tree = Tree(costs)
    tree.explore(1000, NO_HURRY)
    sites = cover_from_core(costs, tree.prices, time.monotonic() + 200)
    assert is_cover(costs) and np.isfinite(costs.costs[:, sites]).any(axis=1).all()
    assert costs.setups[sites].sum() == solve(problem, time_limit=200).lower_bound


def test_a_problem_that_is_not_one_of_location_is_told_apart():
    assert is_location_problem(shapes.packing_problem(3))
    assert not is_location_problem(shapes.packing_problem(3, chain="fg"))


def test_seats_keep_both_limits_or_there_are_none():
    loads, random = np.array([5.0, 5, 4, 4, 3, 3, 3, 3]), np.random.default_rng(0)
    stops = Stops(loads, np.ones(8), np.zeros((8, 1)))

    def seats(count, max_flows):
        instances = Instances(np.zeros(count, int), np.full(count, 10 + 1e-9), np.full(count, max_flows))
        return find_seats(stops, instances, 1200, random, NO_HURRY)

    assert list(np.bincount(seats(3, 3.0), loads)) == [10, 10, 10]
    assert seats(3, 2.0) is None and max(np.bincount(seats(4, 2.0))) == 2


def first_fit_decreasing(rates, capacity):
    loads = []
    for mbps in sorted(rates, reverse=True):
        at = next((at for at, load in enumerate(loads) if load + mbps <= capacity), len(loads))
        loads[at : at + 1] = [sum(loads[at : at + 1]) + mbps]
    return len(loads)


def test_each_function_of_a_chain_is_packed_better_than_by_first_fit_decreasing():
    problem = shapes.packing_problem(250, chain="fg")
    plan = solve(problem, iterations=3000, time_limit=200)
    assert plan.cost < 2 * first_fit_decreasing([each.rate_mbps for each in problem.demands], 150)
    assert plan.cost <= plan.lower_bound + 2


def test_past_its_tables_it_searches_over_some_sites(monkeypatch):
    problem = shapes.delay_problem("sndlib/germany50", 80, sites=50)
    monkeypatch.setattr(some_sites, "MOST_PATHS", 50 * 30)
    plan = solve(problem, iterations=2000, time_limit=200)
    assert plan.notes == [f"{some_sites.TOO_LARGE}, so it searched over 30 of the sites"]
    assert not plan.rejected and plan.cost < solve(problem, "fitter").cost
    monkeypatch.undo()
    assert 0 < plan.lower_bound <= solve(problem, iterations=2000, time_limit=200).cost


def test_a_slow_start_leaves_the_rest_of_the_time_to_the_search(monkeypatch):
    """Both clocks jump, as if encoding had kept the processor busy for two fifths of the limit."""
    clocks, skipped = (time.monotonic, time.thread_time), []
    monkeypatch.setattr(time, "monotonic", lambda: clocks[0]() + sum(skipped))
    monkeypatch.setattr(time, "thread_time", lambda: clocks[1]() + sum(skipped))
    monkeypatch.setattr(planner, "Encoding", lambda *given: skipped.append(400) or encoding.Encoding(*given))
    plan = solve(shapes.delay_problem("sndlib/geant", 60), iterations=500, time_limit=1000)
    assert skipped and plan.details["moves"] >= 500 and not plan.notes


def test_a_plan_says_so_if_no_search_ran():
    (note,) = solve(shapes.delay_problem("sndlib/geant", 60), time_limit=1e-6).notes
    assert note.startswith("no search ran")
