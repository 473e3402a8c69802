"""Demands that come and go: the plan is valid after every step, and nobody is evicted."""

import random

import pytest

from ryu_vnf_app.model import InputError, InvalidPlan, Plan, Rejection, measure, validate
from ryu_vnf_app.placement import Admission, Algorithm, auto, solve
from ryu_vnf_app.placement.adaptation import adapt
from tests.placement.problems import random_problem
from tests.placement.sketches import demand, sketch


@pytest.fixture(scope="module", autouse=True)
def compiled():
    auto.compile_core()


def stops(routes):
    return sum(route.share * len(route.stops) for route in routes)


def test_every_step_leaves_a_valid_plan_with_all_that_were_admitted():
    refused = moved = 0
    for seed in range(40):
        problem, rng = random_problem(seed, nodes=7, demands=14), random.Random(seed)
        admission, running = Admission(problem), {}
        for step in range(40):
            wanted, before = rng.choice(problem.demands), admission.plan()
            if step % 10 == 9:
                changed = admission.reoptimize(iterations=100, time_limit=100)
                assert all(stops(admission.routes[name]) >= stops(running[name]) - 1e-6 for name in running)
                assert admission.plan().cost <= before.cost
                running.update({name: admission.routes[name] for name in changed})
                moved += len(changed)
            elif wanted.id in running:
                admission.release(wanted.id)
                del running[wanted.id]
            elif isinstance(outcome := admission.admit(wanted), Rejection):
                assert outcome.reason and admission.plan() == before, seed
                refused += 1
            else:
                running[wanted.id] = outcome
            plan = admission.plan()
            asked = [each for each in problem.demands if each.id in running]
            validate(problem.model_copy(update={"demands": asked}), plan)
            assert dict(admission.routes) == running and not plan.rejected, seed
            assert list(admission.instances.values()) == plan.instances, seed
    assert refused > 50 and moved > 10


def line(*demands, **objective):
    return sketch("ab bc", "abc", {"f": {"capacity_mbps": 10, "max_instances": 2}}, demands, **objective)


def test_a_refusal_names_its_limit_and_a_release_makes_room():
    admission = Admission(line())
    for name in "xy":
        admission.admit(demand(name, "ac", "f", rate_mbps=6))
    late = demand("z", "ac", "f", rate_mbps=6)
    assert "max_instances (2)" in admission.admit(late).reason
    admission.release("x")
    assert admission.admit(late) == admission.routes["z"]


def test_it_goes_on_from_a_plan_but_not_from_one_that_breaks_a_limit():
    problem = line(demand("x", "ac", "f", rate_mbps=6))
    plan = solve(problem, "exact")
    assert Admission(problem, plan).plan().routes == plan.routes
    with pytest.raises(InvalidPlan, match="demand x"):
        Admission(line(demand("x", "ac", "f", rate_mbps=11)), plan)


def test_reoptimising_gathers_what_is_left_although_rejecting_would_be_cheaper():
    admission = Admission(line(setup=50, unserved=1))
    for name, mbps in (("x", 6), ("y", 4), ("z", 4)):
        admission.admit(demand(name, "ac", "f", rate_mbps=mbps))
    admission.release("x")
    assert len(admission.reoptimize(iterations=200, time_limit=100)) == 1
    assert (len(admission.instances), measure(admission.problem, admission.plan()).unserved) == (1, 0)


def test_a_plan_that_rejects_is_not_taken():
    admission = Admission(line())
    routes = admission.admit(demand("x", "ac", "f"))
    nobody = Algorithm(
        "nobody",
        lambda problem, _: Plan(cost=problem.objective.unserved, rejected=[Rejection(demand="x", reason="")]),
    )
    assert admission.reoptimize(nobody) == [] and admission.routes["x"] == routes
    assert admission.reoptimize(Algorithm("idle", lambda problem, _: adapt(problem, [], []))) == []
    assert admission.proposal.repaired_share == 1


@pytest.mark.parametrize(
    ("wanted", "cause"),
    [
        (demand("x", "ac", "f"), "running already"),
        (demand("y", "aq", "f"), "unknown node 'q'"),
        (demand("y", "ac", "g"), "unknown function 'g'"),
        (demand("y", "ac", "f", path=list("ac")), "no link joins"),
    ],
)
def test_bad_input_changes_nothing(wanted, cause):
    admission = Admission(line())
    admission.admit(demand("x", "ac", "f"))
    before = admission.plan()
    with pytest.raises(InputError, match=cause):
        admission.admit(wanted)
    with pytest.raises(InputError, match="y is not running"):
        admission.release("y")
    assert admission.plan() == before
