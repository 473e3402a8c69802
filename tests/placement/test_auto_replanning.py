"""Planning again from a running plan, with the controller's default prices."""

import pytest

from benchmarks import problems as shapes
from benchmarks.placement import noisy_periods
from ryu_vnf_app import placement
from ryu_vnf_app.model import Instance, Plan, Problem, Route, Stop
from ryu_vnf_app.placement import auto
from ryu_vnf_app.placement.fitting import repair
from tests.placement.problems import random_problem


@pytest.fixture(scope="module", autouse=True)
def compiled():
    auto.compile_core()


def replan(problem, previous, **options):
    settings = {"move_cost": 2, "start_cost": 10, "iterations": 5000, "time_limit": 10, **options}
    plan = placement.solve(problem, previous=previous, parameters={"threads": 1}, **settings)
    assert "moves" in plan.details
    return plan


def moved(before, after):
    names = {route.demand for route in before.routes}
    return {
        name
        for name in names
        if [route for route in before.routes if route.demand == name]
        != [route for route in after.routes if route.demand == name]
    }


def appliances(rates, *, links=("ab", "bc", "ac"), sites="ab"):
    """One appliance of 2 Mbit/s at each site."""
    return Problem.model_validate(
        {
            "objective": {"setup": 100, "links": 1},
            "nodes": [{"id": name, "resources": {"ports": 1} if name in sites else None} for name in "abc"],
            "links": [{"a": a, "b": b, "cost": 3 if a + b == "ac" else 1} for a, b in links],
            "functions": {"fw": {"capacity_mbps": 2, "resources": {"ports": 1}}},
            "demands": [
                {"id": f"d{number}", "src": "a", "dst": "c", "chain": ["fw"], "rate_mbps": rate}
                for number, rate in enumerate(rates)
            ],
        }
    )


RUNNING = Plan(
    instances=[Instance(id="left", function="fw", node="a"), Instance(id="right", function="fw", node="b")],
    routes=[
        Route(demand=f"d{number}", walk=["a", "b", "c"], stops=[Stop(instance=name, hop=hop)])
        for number, (name, hop) in enumerate([("left", 0), ("left", 0), ("right", 1), ("right", 1)])
    ],
)


def test_flows_gather_when_rates_fall_and_spread_when_they_rise():
    assert not moved(RUNNING, replan(appliances([0.9] * 4), RUNNING))
    gathered = replan(appliances([0.3] * 4), RUNNING)
    assert [instance.id for instance in gathered.instances] in (["left"], ["right"])
    assert (len(moved(RUNNING, gathered)), gathered.cost, gathered.lower_bound) == (2, 108, 108)
    spread = replan(appliances([0.6] * 4), gathered)
    assert len(moved(gathered, spread)) == 1
    assert gathered.instances[0] in spread.instances


def test_a_gain_below_the_price_of_moving_moves_nothing():
    assert not moved(RUNNING, replan(appliances([0.3] * 4), RUNNING, move_cost=51))
    assert len(moved(RUNNING, replan(appliances([0.3] * 4), RUNNING, move_cost=49))) == 2


def test_a_surcharge_makes_the_others_move():
    problem, names = appliances([0.3] * 4), {route.demand for route in RUNNING.routes}
    first = moved(RUNNING, replan(problem, RUNNING))
    assert moved(RUNNING, replan(problem, RUNNING, move_surcharges=dict.fromkeys(first, 9))) == names - first
    assert not moved(RUNNING, replan(problem, RUNNING, move_surcharges=dict.fromkeys(names, 49)))


def test_a_gain_below_the_price_of_starting_starts_nothing():
    problem = appliances([0.3] * 2).model_dump()
    problem["functions"]["fw"]["at"] = {"b": {"cost": 0.8}}
    problem, running = (
        Problem.model_validate(problem),
        Plan(instances=RUNNING.instances[:1], routes=RUNNING.routes[:2]),
    )
    assert replan(problem, running, start_cost=17).instances == running.instances
    assert [instance.node for instance in replan(problem, running, start_cost=15).instances] == ["b"]


def test_kept_demands_stay_while_their_instances_can_serve():
    assert moved(RUNNING, replan(appliances([0.3] * 4), RUNNING, keep={"d0"})) == {"d2", "d3"}
    assert not moved(RUNNING, replan(appliances([0.3] * 4), RUNNING, keep={"d0", "d2"}))
    assert moved(RUNNING, replan(appliances([1.5, 0.6, 0.1, 0.1]), RUNNING, keep={"d0"})) == {"d1"}
    cut = replan(appliances([0.3] * 4, links=("ab", "ac")), RUNNING, keep={"d2"})
    assert cut.routes[2] == Route(demand="d2", walk=list("abac"), stops=[Stop(instance="right", hop=1)])
    dead = replan(appliances([0.3] * 4, sites="a"), RUNNING, keep={"d2"})
    assert (moved(RUNNING, dead), dead.rejected) == ({"d2", "d3"}, [])


def test_a_new_instance_takes_no_id_of_the_running_plan():
    ghosts = [Instance(id="fw-1", function="fw", node="gone"), Instance(id="fw-2", function="gone", node="a")]
    stray = Route(demand="d0", walk=["a", "gone"], stops=[Stop(instance="fw-1", hop=7)])
    plan = replan(appliances([1]), Plan(instances=ghosts, routes=[stray, *RUNNING.routes[1:]]))
    assert [instance.id for instance in plan.instances] == ["fw-3"]


def with_rates(problem, factor):
    demands = [each.model_copy(update={"rate_mbps": each.rate_mbps * factor}) for each in problem.demands]
    return problem.model_copy(update={"demands": demands})


@pytest.mark.parametrize("seed", range(3))
def test_a_hundred_noisy_periods_move_nothing(seed):
    periods = noisy_periods(shapes.delay_problem("sndlib/abilene", 40, seed, sites=5, mean_mbps=40), seed)
    first = plan = placement.solve(next(periods), iterations=20_000, time_limit=100)
    assert len(first.instances) > 4  # more than one of each function, so capacities bind
    for period in range(100):
        plan = replan(next(periods), plan, seed=period, iterations=200)
        assert (plan.routes, set(plan.instances)) == (first.routes, set(first.instances)), period


def test_when_rates_fall_every_change_pays_for_itself():
    changes = 0
    for seed in range(6):
        problem = next(noisy_periods(shapes.delay_problem("sndlib/abilene", 40, seed, mean_mbps=40), seed))
        before = placement.solve(problem, iterations=2000, time_limit=100)
        after = replan(with_rates(problem, 0.7), before, iterations=1000)
        switching = 2 * len(moved(before, after)) + 10 * len(set(after.instances) - set(before.instances))
        assert not switching or after.cost + switching < before.cost, seed
        changes += bool(switching)
    assert changes


def test_any_valid_plan_is_kept_exactly_if_moving_is_dear():
    for seed in range(60):
        problem = random_problem(seed, demands=6)
        running = repair(problem, None)
        plan = replan(problem, running, move_cost=1e7, iterations=200)
        assert not moved(running, plan), seed


def test_a_plan_of_another_problem_is_a_harmless_start():
    for seed in range(60):
        problem, other = random_problem(seed, demands=6), random_problem(seed + seed % 2, demands=6)
        running = repair(with_rates(other, 0.5), None)
        plan = replan(problem, running, keep={"d0", "d1"}, iterations=200)
        before = {instance.id: instance for instance in running.instances}
        assert all(before.get(instance.id, instance) == instance for instance in plan.instances), seed
