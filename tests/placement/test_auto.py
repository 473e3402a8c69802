"""The compiled planner: validity and bounds against `exact`, each hard feature, and repeatability."""

import threading

import pytest

from benchmarks import problems as shapes
from ryu_vnf_app import placement
from ryu_vnf_app.model import InputError, Problem, measure
from ryu_vnf_app.placement import auto
from ryu_vnf_app.placement.auto.fallback import simple_bound
from tests.placement.problems import random_problem


@pytest.fixture(scope="module", autouse=True)
def compiled():
    auto.compile_core()


def plan_for(problem, iterations=3000, **options):
    """An iteration limit also keeps HiGHS out, so that the core alone is tested."""
    plan = placement.solve(problem, iterations=iterations, time_limit=100, **options)
    assert "moves" in plan.details
    return plan


def line(demands, functions, *, sites="abc", site=None, link=None, **objective):
    return Problem.model_validate(
        {
            "objective": objective,
            "nodes": [{"id": name, "resources": (site or {}) if name in sites else None} for name in "abc"],
            "links": [{"a": a, "b": b, **(link or {})} for a, b in ("ab", "bc")],
            "functions": functions,
            "demands": [
                {"id": f"d{number}", "src": "a", "dst": "c", "chain": ["f"], **demand}
                for number, demand in enumerate(demands)
            ],
        }
    )


@pytest.mark.parametrize("first", range(0, 80, 20))
def test_the_optimum_lies_between_bound_and_cost(first):
    optimal = 0
    for seed in range(first, first + 20):
        problem = random_problem(seed)
        plan, best = plan_for(problem), placement.solve(problem, "exact", time_limit=2)
        assert max(plan.lower_bound, simple_bound(problem)) <= best.cost + 1e-5, seed
        assert best.lower_bound <= plan.cost + 1e-5, seed
        optimal += plan.cost <= best.cost + 1e-5
    assert optimal >= 18


def test_larger_mixed_problems_get_valid_plans_with_a_bound():
    for seed in range(25):
        problem = random_problem(seed, nodes=9, demands=20, functions=4, longest_chain=8 if seed < 5 else 3)
        plan = plan_for(problem, 300)
        assert 0 <= plan.lower_bound <= plan.cost == pytest.approx(measure(problem, plan).cost)


def test_highs_closes_the_gap_of_a_small_problem():
    pinned = {"rate_mbps": 4, "path": list("abc"), "pinned": True}
    problem = line([pinned] * 3, {"f": {}}, link={"bandwidth_mbps": 10}, unserved=50)
    assert plan_for(problem).lower_bound == 1  # the relaxation does not see the bandwidth of pinned paths
    plan = placement.solve(problem, time_limit=60)
    assert plan.lower_bound == plan.cost == 51


@pytest.mark.parametrize(
    "make",
    [
        lambda: shapes.chain_problem("sndlib/polska", 60, functions=8),
        lambda: shapes.onpath_problem(shapes.random_tree(30), 60, upstream=True),
        lambda: shapes.location_problem("sndlib/germany50", 80, sites=12, functions=8),
        lambda: shapes.joint_problem("sndlib/polska", 8, functions=4),
        lambda: shapes.delay_problem("sndlib/geant", 150, sites=8),
    ],
)
def test_the_papers_shapes_are_proven_within_a_tenth(make):
    assert plan_for(make(), 4000).gap < 0.1


@pytest.mark.parametrize("threads", [1, 2])
def test_a_seed_and_an_iteration_limit_repeat(threads):
    problem = shapes.delay_problem("sndlib/geant", 120, sites=12, bandwidth_mbps=40)
    first, again, other = (
        plan_for(problem, 1200, seed=seed, parameters={"threads": threads}) for seed in (1, 1, 2)
    )
    assert (first.routes, first.instances, first.lower_bound) == (
        again.routes,
        again.instances,
        again.lower_bound,
    )
    assert first.routes != other.routes


def test_one_thread_starts_no_other(monkeypatch):
    started, start = [], threading.Thread.start
    monkeypatch.setattr(threading.Thread, "start", lambda thread: (started.append(thread), start(thread)))
    problem = shapes.delay_problem("sndlib/geant", 120, sites=12)
    plan_for(problem, 500, parameters={"threads": 1})
    assert not started
    plan_for(problem, 500, parameters={"threads": 2})
    assert started


def test_the_search_ends_when_the_gap_is_closed_or_it_stalls():
    closed = plan_for(line([{"rate_mbps": 5}] * 5, {"f": {"capacity_mbps": 10}}, sites="b"), 10**9)
    assert (closed.cost, closed.gap, closed.details["moves"]) == (3, 0, 0)
    stalled = plan_for(line([{"rate_mbps": 6}] * 5, {"f": {"capacity_mbps": 10}}, sites="b"), 10**9)
    assert stalled.cost == 5 > stalled.lower_bound
    assert stalled.details["moves"] < 20_000


def test_no_time_at_all_still_serves_everyone():
    plan = placement.solve(shapes.delay_problem("sndlib/geant", 100), time_limit=1e-6)
    assert len(plan.routes) == 100
    assert 0 < plan.lower_bound < plan.cost


@pytest.mark.parametrize(
    ("problem", "cost"),
    [
        (Problem(nodes=[]), 0),
        (line([], {"f": {}}), 0),
        (line([{"chain": []}], {}, sites="", links=1), 2),
        (line([{"dst": "a"}], {"f": {}}, sites="c", link={"cost": 0}, links=1), 1),
        (line([{}], {"f": {}}, setup=0, unserved=0), 0),
        (line([{"chain": ["f", "f"], "distinct": True}], {"f": {}}), 2),
        (line([{"rate_mbps": 95, "splittable": True}], {"f": {"capacity_mbps": 2}}), 48),
        (line([{"rate_mbps": 6, "splittable": True}] * 5, {"f": {"capacity_mbps": 10}}), 3),
        (line([{"rate_mbps": rate} for rate in (5, 5, 4, 4, 3, 3, 3, 3)], {"f": {"capacity_mbps": 10}}), 3),
        (line([{"rate_mbps": 3, "reply_mbps": 3}] * 2, {"f": {"capacity_mbps": 10}}), 2),
        (line([{"best_effort": True, "max_delay_ms": 1}], {"f": {"delay_ms": 2}}, unserved=7), 7),
        (line([{}] * 3, {"f": {"cost": 25}}, unserved=10), 25),
        (line([{}] * 2, {"f": {"cost": 25}}, unserved=10), 20),
    ],
)
def test_corner_cases_reach_their_optimum(problem, cost):
    assert plan_for(problem).cost == pytest.approx(cost)


def two_ways(demands, **short):
    """From a to c directly, or over b at twice the cost and a tenth of the delay."""
    problem = line(demands, {"f": {}}, sites="a", link={"delay_ms": 0.5}, links=1).model_dump()
    problem["links"].append({"a": "a", "b": "c", "delay_ms": 10, **short})
    return sorted("".join(route.walk) for route in plan_for(Problem.model_validate(problem)).routes)


def test_routes_leave_the_cheapest_path_only_for_a_limit():
    assert two_ways([{}, {"max_delay_ms": 5}]) == ["abc", "ac"]
    assert two_ways([{"rate_mbps": 6}] * 2, bandwidth_mbps=10) == ["abc", "ac"]
    assert two_ways([{"reply_mbps": 6}] * 2, bandwidth_mbps=10) == ["abc", "ac"]
    assert two_ways([{"rate_mbps": 12, "splittable": True}], bandwidth_mbps=10) == ["abc", "ac"]


def test_walks_are_short_even_if_links_are_free():
    problem = line([{"chain": ["f", "g", "h"]}], {"f": {}, "g": {}, "h": {}})
    assert plan_for(problem).routes[0].walk == ["a", "b", "c"]


@pytest.mark.parametrize(
    ("limit", "problem"),
    [
        ("max_delay_ms", line([{"max_delay_ms": 1}], {"f": {}}, link={"delay_ms": 1})),
        ("capacity_mbps", line([{"rate_mbps": 11}], {"f": {"capacity_mbps": 10}})),
        ("max_instances", line([{}] * 2, {"f": {"max_flows": 1, "max_instances": 1}})),
        ("cpu", line([{}] * 2, {"f": {"max_flows": 1, "resources": {"cpu": 2}}}, sites="b", site={"cpu": 3})),
        ("bandwidth_mbps", line([{"rate_mbps": 6}] * 2, {"f": {}}, link={"bandwidth_mbps": 10})),
        ("`unserved`", line([{}], {"f": {"cost": 25}}, unserved=10)),
    ],
)
def test_a_rejection_names_its_limit(limit, problem):
    (rejection,) = plan_for(problem).rejected
    assert limit in rejection.reason


def test_too_few_resources_go_to_the_most_demands():
    rates = [10] * 20 + [1] * 30
    plan = plan_for(
        line([{"rate_mbps": rate} for rate in rates], {"f": {"capacity_mbps": 10, "max_instances": 4}})
    )
    assert len(plan.routes) == 31


@pytest.mark.parametrize("value", [0, 1.5, "two", True])
def test_a_bad_thread_count_is_refused(value):
    with pytest.raises(InputError, match="threads must be a whole number"):
        placement.solve(random_problem(0), parameters={"threads": value})


def test_a_front_spans_from_the_fastest_plan_to_the_smallest():
    problem = shapes.delay_problem("sndlib/geant", 60, sites=10)
    front, again = (
        placement.solve(problem, "pareto-front", iterations=600, time_limit=100).front for _ in "12"
    )
    points = [measure(problem, plan).objectives for plan in front]
    assert points == [measure(problem, plan).objectives for plan in again]
    assert len(points) >= 5
    assert not any(plan.rejected or plan.lower_bound is None for plan in front)
    for point in points:
        assert sum(all(a <= b for a, b in zip(other, point)) for other in points) == 1
    for column, weights in ((0, {"setup": 0, "delay": 1}), (3, {"setup": 1})):
        alone = Problem.model_validate({**problem.model_dump(), "objective": weights})
        assert (
            min(point[column] for point in points)
            <= 1.01 * measure(alone, plan_for(alone)).objectives[column]
        )


def test_fronts_of_mixed_problems_are_valid():
    for problem in (Problem(nodes=[]), *(random_problem(seed) for seed in range(15))):
        front = placement.solve(problem, "pareto-front", iterations=50, parameters={"plans": 5}).front
        assert len({round(measure(problem, plan).unserved, 6) for plan in front}) == 1
        assert all(rejection.reason for plan in front for rejection in plan.rejected)
