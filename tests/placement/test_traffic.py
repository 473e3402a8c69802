"""The `traffic` term: a hop costs a demand in proportion to its rate."""

import pytest

from benchmarks import problems as shapes
from ryu_vnf_app.model import Objective, Plan, measure
from ryu_vnf_app.placement import auto, solve
from ryu_vnf_app.placement.auto import tables
from ryu_vnf_app.placement.fitting import repair
from tests.placement.problems import FEATURES, random_problem, with_traffic
from tests.placement.sketches import demand, sketch, walks


@pytest.fixture(scope="module", autouse=True)
def compiled():
    auto.compile_core()


def weighted(problem, **weights):
    return problem.model_copy(update={"objective": Objective(**weights)})


def test_the_term_is_link_cost_times_share_times_both_rates():
    wanted = demand("d", "ac", "", rate_mbps=6, reply_mbps=2, splittable=True)
    problem = weighted(sketch({"ab": {"cost": 2}, "bc": {"cost": 3}, "ac": {}}, "", {}, [wanted]), traffic=10)
    shares = (("abc", 0.25), ("ac", 0.75))
    plan = Plan(routes=[{"demand": "d", "walk": list(walk), "share": share} for walk, share in shares])
    totals = measure(problem, plan)
    assert (totals.traffic, totals.cost) == (16, 160)


@pytest.mark.parametrize("algorithm", ["auto", "exact", "joint-ilp", "fitter"])
@pytest.mark.parametrize(("mbps", "walk"), [(0.1, "cbabcd"), (10, "cd")])
def test_a_heavy_demand_gets_an_instance_of_its_own_where_a_light_one_goes_round(algorithm, mbps, walk):
    wanted = [demand("first", "aa", "f", rate_mbps=100), demand("second", "cd", "f", rate_mbps=mbps)]
    problem = weighted(sketch("ab bc cd", "ac", {"f": {"cost": 5}}, wanted), traffic=1)
    plan = repair(problem, None) if algorithm == "fitter" else solve(problem, algorithm)
    assert walks(plan.routes) == ["a", walk]


@pytest.mark.parametrize("algorithm", ["auto", "exact", "fitter"])
def test_a_heavy_demand_takes_the_cheap_link_and_a_light_one_the_fast_way(algorithm):
    links = {"ac": {"delay_ms": 10}, "ab": {"delay_ms": 1}, "bc": {"delay_ms": 1}}
    wanted = [demand(f"d{mbps}", "ac", "", rate_mbps=mbps) for mbps in (7.9, 8.1)]
    problem = weighted(sketch(links, "", {}, wanted), traffic=1, delay=1)
    plan = repair(problem, None) if algorithm == "fitter" else solve(problem, algorithm, iterations=100)
    assert walks(plan.routes) == ["abc", "ac"]


@pytest.mark.parametrize("first", [0, 20])
def test_auto_equals_exact_where_the_network_has_no_limits(first):
    for seed in range(first, first + 20):
        problem = with_traffic(random_problem(seed, features=FEATURES - {"bandwidth", "rules", "splittable"}))
        plan, best = solve(problem, iterations=3000, time_limit=100), solve(problem, "exact", time_limit=100)
        assert plan.lower_bound <= best.cost + 1e-6 and plan.cost == pytest.approx(best.cost), seed


@pytest.mark.parametrize("most_tables", [1, 2, 32])
def test_the_bound_holds_however_few_tables_the_demands_share(monkeypatch, most_tables):
    monkeypatch.setattr(tables, "MOST_TABLES", most_tables)
    for seed in range(12):
        problem = shapes.delay_problem(shapes.random_graph(6, 9, seed), 5, sites=3, seed=seed)
        problem = weighted(problem, delay=1, traffic=0.3)
        assert solve(problem, iterations=300).lower_bound <= solve(problem, "exact").cost + 1e-6, seed


def test_the_fitter_gives_one_demand_its_cheapest_route():
    for seed in range(60):
        problem = random_problem(
            seed, demands=1, features=FEATURES - {"splittable", "repeats", "best_effort"}
        )
        problem = weighted(problem, **{**dict(problem.objective), "traffic": 0.7, "unserved": 1e6})
        assert repair(problem, None).cost == pytest.approx(solve(problem, "exact").cost), seed


def test_a_running_plan_is_priced_with_its_traffic():
    for seed in range(15):
        problem = with_traffic(random_problem(seed))
        first = solve(problem, iterations=1000)
        assert solve(problem, iterations=1000, previous=first).cost <= first.cost + 1e-6, seed
