import subprocess
import time

import pytest

from ryu_vnf_app.model import Node
from ryu_vnf_app.placement import milp, solve
from ryu_vnf_app.placement.exact import graphs
from ryu_vnf_app.placement.fitting import repair
from tests.placement.problems import FEATURES, random_problem
from tests.placement.route_enumeration import optimum
from tests.placement.sketches import demand, sketch, walks

WHOLE = FEATURES - {"splittable"}


def exact(problem, **options):
    return solve(problem, "exact", time_limit=120, **options)


def is_proven(plan):
    if plan.notes:
        return all(note.startswith("best-effort demands routed") for note in plan.notes)
    return plan.cost == pytest.approx(plan.lower_bound)


@pytest.mark.parametrize("seed", range(50))
def test_matches_brute_force(seed):
    problem = random_problem(
        seed, nodes=3, demands=3 - seed % 2, functions=2, longest_chain=2, features=WHOLE
    )
    plan = exact(problem)
    assert plan.lower_bound == pytest.approx(optimum(problem))
    assert is_proven(plan)


@pytest.mark.parametrize("seed", range(25))
def test_splitting_never_costs_more(seed):
    whole = random_problem(seed, nodes=4, demands=3, longest_chain=2, features=WHOLE - {"rules", "distinct"})
    split = [each.model_copy(update={"splittable": True}) for each in whole.demands]
    plan = exact(whole.model_copy(update={"demands": split}))
    assert plan.lower_bound <= exact(whole).lower_bound + 1e-6
    assert is_proven(plan)


@pytest.mark.parametrize("seed", range(10))
def test_both_graphs_for_any_order_agree(seed, monkeypatch):
    problem = random_problem(seed, nodes=4, demands=2, features=WHOLE - {"pinned"})
    loose = [each.model_copy(update={"ordered": False}) for each in problem.demands]
    problem = problem.model_copy(update={"demands": loose})
    by_subsets = exact(problem).lower_bound
    monkeypatch.setattr(graphs, "_MOST_SUBSETS", 0)
    assert exact(problem).lower_bound == pytest.approx(by_subsets)


def test_instances_are_packed_one_by_one():
    wanted = [demand(f"d{index}", "ab", "f", rate_mbps=6) for index in range(3)]
    plan = exact(sketch("ab", "a", {"f": {"capacity_mbps": 10}}, wanted))
    assert (len(plan.instances), plan.gap) == (3, 0)


def test_each_share_keeps_the_delay_bound():
    links = {"ab": {"delay_ms": 4}, "ac": {"cost": 5}, "cb": {}}
    plan = exact(sketch(links, "", {}, [demand("d", "ab", splittable=True, max_delay_ms=2)]))
    assert (walks(plan.routes), plan.lower_bound) == (["acb"], 6)


def test_each_share_pays_for_its_rules():
    wanted = [demand("d", "ab", "f", rate_mbps=15, splittable=True)]
    problem = sketch("ab", "a", {"f": {"capacity_mbps": 10}}, wanted, unserved=100)
    for rules, cost in ((1, 100), (2, 3)):
        nodes = [problem.nodes[0], Node(id="b", max_rules=rules)]
        plan = exact(problem.model_copy(update={"nodes": nodes}))
        assert plan.lower_bound == plan.cost == cost


def test_a_demand_dearer_than_its_weight_is_rejected_with_that_reason():
    plan = exact(sketch("ab", "a", {"f": {"cost": 50}}, [demand("d", "ab", "f")], unserved=10))
    assert "`unserved`" in plan.rejected[0].reason


def test_best_effort_is_routed_even_where_rejecting_it_is_cheaper():
    plan = exact(
        sketch({"ab": {"bandwidth_mbps": 9}}, "", {"f": {}}, [demand("d", "ab", "f", best_effort=True)])
    )
    assert (walks(plan.routes), plan.rejected, plan.cost - plan.lower_bound) == (["ab"], [], 1)


def test_without_time_or_memory_there_is_still_a_plan_and_it_says_so(monkeypatch):
    problem = random_problem(1, features=())
    hurried = solve(problem, "exact", time_limit=1e-6)
    monkeypatch.setattr(milp, "MOST_VARIABLES", 5)
    for plan, words in ((hurried, "time limit"), (exact(problem), "over 5 variables")):
        assert (plan.cost, plan.lower_bound) == (repair(problem, None).cost, 0)
        assert words in plan.notes[0]


def test_a_large_program_is_solved_in_a_child(monkeypatch):
    problem = random_problem(2)
    here = exact(problem)
    monkeypatch.setattr(milp, "_SMALL", 0)
    monkeypatch.setattr(milp, "_run_highs", None)
    assert exact(problem).routes == here.routes


def test_a_child_that_overruns_is_stopped_at_the_deadline(monkeypatch):
    def overrun(command, timeout, **_):
        allowed.append(timeout)
        raise subprocess.TimeoutExpired(command, timeout)

    allowed = []
    monkeypatch.setattr(milp, "_SMALL", -1)
    monkeypatch.setattr(subprocess, "run", overrun)
    program = milp.Program(time.monotonic() + 100)
    program.variable(1)
    assert program.solve() == (None, float("-inf"), False)
    assert 0 < allowed[0] <= 100
