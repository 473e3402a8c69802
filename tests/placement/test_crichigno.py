import pytest

from ryu_vnf_app.model import validate
from ryu_vnf_app.placement import Refused, milp, solve
from ryu_vnf_app.placement.fitting import repair
from tests.placement.problems import FEATURES, random_problem
from tests.placement.sketches import demand, sketch, walks

JOINT = ["joint-ilp", "joint-greedy"]


def request(name, ends, chain):
    return demand(name, ends, chain, ordered=False, best_effort=True)


def in_the_papers_model(seed):
    problem = random_problem(seed, features={"resources", "max_flows", "site_terms", "disconnected"})
    requests = [request(each.id, (each.src, each.dst), each.chain) for each in problem.demands]
    return problem.model_copy(update={"demands": requests})


@pytest.mark.parametrize("seed", range(25))
def test_the_program_is_optimal_in_its_model_and_needs_no_repair(seed):
    problem = in_the_papers_model(seed)
    plan, greedy = (solve(problem, name, time_limit=120) for name in JOINT)
    assert plan.lower_bound == plan.cost == pytest.approx(solve(problem, "exact", time_limit=120).cost)
    assert plan.cost <= greedy.cost + 1e-6
    assert plan.notes == greedy.notes == []


@pytest.mark.parametrize("name", JOINT)
@pytest.mark.parametrize("seed", range(20))
def test_other_problems_are_adapted(name, seed):
    problem = random_problem(seed, features=FEATURES - {"pinned"})
    plan = solve(problem, name)
    validate(problem, plan)
    assert (plan.lower_bound or 0) <= repair(problem, None).cost + 1e-6


def test_a_cycle_away_from_the_route_does_not_count_as_a_visit():
    links = {"ab": {}, "bc": {"cost": 10}, "cd": {}}
    problem = sketch(links, "bd", {"f": {"at": {"b": {"cost": 9}}}}, [request("r", "ab", "f")])
    plan = solve(problem, "joint-ilp")
    assert (plan.instances[0].node, plan.cost, plan.notes) == ("b", 10, [])


def test_a_datacenter_at_the_destination_needs_no_loop():
    plan = solve(sketch("ab bc", "b", {"f": {}}, [request("r", "ab", "f")]), "joint-ilp")
    assert (walks(plan.routes), plan.lower_bound) == (["ab"], 2)


def test_greedy_takes_the_cheapest_datacenter_with_room_however_far():
    function = {"resources": {"cpu": 1}, "max_flows": 2, "at": {"a": {"cost": 2}}}
    requests = [request(f"r{index}", "ab", "f") for index in range(5)]
    plan = solve(
        sketch("ab bc cd", {"a": {"cpu": 1}, "d": {"cpu": 1}}, {"f": function}, requests), "joint-greedy"
    )
    assert walks(plan.routes) == ["abcdcb", "abcdcb", "ab", "ab", "ab"]
    assert [len(route.stops) for route in plan.routes] == [1, 1, 1, 1, 0]


def test_greedy_does_not_go_back_to_a_datacenter_it_has_crossed_unless_the_chain_is_ordered():
    functions = {"f": {"sites": ["c"]}, "g": {"sites": ["b"]}}
    wanted = [request("any", "ad", "fg"), demand("ordered", "ad", "fg")]
    plan = solve(sketch("ab bc cd", "bc", functions, wanted), "joint-greedy")
    assert walks(plan.routes) == ["abcd", "abcbcd"]
    assert "order of the chain: 1" in plan.notes[0]


def test_a_program_too_large_says_whose_plan_it_gives(monkeypatch):
    monkeypatch.setattr(milp, "MOST_VARIABLES", -1)
    assert "joint-greedy" in solve(in_the_papers_model(1), "joint-ilp").notes[1]


def test_where_the_routes_make_the_program_too_large_its_placement_stands(monkeypatch):
    monkeypatch.setattr(milp, "MOST_VARIABLES", 5)
    plan = solve(sketch("ab bc cd", "c", {"f": {}}, [request("r", "ab", "f")]), "joint-ilp")
    assert (plan.cost, plan.lower_bound) == (4, 1)
    assert "without its routes" in plan.notes[1]


@pytest.mark.parametrize("name", [*JOINT, "pareto-annealing", "viterbi"])
def test_a_pinned_demand_is_refused(name):
    problem = sketch("ab", "a", {"f": {}}, [demand("d", "ab", "f", path=["a", "b"], pinned=True)])
    with pytest.raises(Refused, match=r"demand d is pinned.*would fit: auto, exact"):
        solve(problem, name)
