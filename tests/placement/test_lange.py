import random
from collections import Counter
from itertools import permutations

import pytest

from benchmarks.problems import delay_problem, random_graph
from ryu_vnf_app.model import InputError, make_plan, measure
from ryu_vnf_app.placement import solve
from ryu_vnf_app.placement.lange import annealing, starts
from ryu_vnf_app.placement.lange.annealing import Parameters, acceptance
from ryu_vnf_app.placement.lange.indicators import Indices, epsilon, hypervolume
from ryu_vnf_app.placement.lange.neighbours import Neighbourhood
from ryu_vnf_app.placement.lange.setting import Setting
from ryu_vnf_app.placement.lange.solution import Solution, spell_out
from ryu_vnf_app.placement.lange.stages import weighted_sites
from tests.placement.problems import FEATURES, random_problem
from tests.placement.sketches import demand, sketch, walks

BACKBONE = delay_problem(random_graph(10, 14), 30, sites=6, mean_mbps=60)
STRATEGIES = ["mixed", "random", "pre-optimized", "least-delay", "fewest-instances"]


def front_of(problem, iterations, seed=0, **parameters):
    options = {"time_limit": 600, "seed": seed, "iterations": iterations, "parameters": parameters}
    return solve(problem, "pareto-annealing", **options).front


def points(problem, plans):
    return [measure(problem, plan).objectives for plan in plans]


def line(function, demands):
    return sketch({pair: {"delay_ms": 1} for pair in ("ab", "bc", "cd")}, "abcd", {"f": function}, demands)


@pytest.mark.parametrize("seed", range(40))
def test_moves_keep_every_limit_and_true_objectives_and_can_be_undone(seed):
    problem = random_problem(seed, nodes=6, demands=8, features=FEATURES - {"pinned", "rules"})
    rng, setting = random.Random(seed), Setting(problem)
    solution = starts.at_random(setting, rng, lambda: False)
    neighbourhood = Neighbourhood(solution, rng)
    for _ in range(30):
        before = solution.point, spell_out(setting, solution.snapshot())
        if neighbourhood.move(0.4, 0.4) and rng.random() < 0.5:
            solution.keep()
        else:
            solution.undo()
            assert (solution.point, spell_out(setting, solution.snapshot())) == before
    instances, routes = spell_out(setting, solution.snapshot())
    routed = {route.demand for route in routes}
    served = problem.model_copy(update={"demands": [each for each in problem.demands if each.id in routed]})
    assert solution.point[1:] == pytest.approx(
        measure(served, make_plan(served, instances, routes)).objectives
    )
    assert Solution(setting, solution.snapshot()).point == pytest.approx(solution.point)


@pytest.mark.parametrize("seed", range(25))
def test_no_plan_of_a_front_beats_another(seed):
    problem = random_problem(seed, nodes=6, demands=8, features=FEATURES - {"pinned"})
    found = points(problem, front_of(problem, 30, start=STRATEGIES[seed % 5]))
    assert not any(all(x <= y for x, y in zip(a, b)) for a, b in permutations(found, 2))
    measure(problem, solve(problem, "viterbi"))


def test_finds_the_whole_front_of_a_small_problem():
    problem = line({"resources": {"cpu": 2}}, [demand("x", "ab", "f"), demand("y", "cd", "f")])
    assert points(problem, front_of(problem, 300, start="random")) == [(2, 2, 2, 4), (4, 4, 1, 2)]


def test_licences_bound_the_front():
    problem = line({"max_instances": 1}, [demand("x", "ab", "f"), demand("y", "cd", "f")])
    assert points(problem, front_of(problem, 300)) == [(4, 4, 1, 0)]


def test_each_start_does_what_its_name_says():
    quick, few, chance = (
        front_of(BACKBONE, 0, start=start) for start in ("least-delay", "fewest-instances", "random")
    )
    assert Indices(BACKBONE).of(quick[0])[0] == pytest.approx(1)
    assert len(few[0].instances) < len(quick[0].instances) < len(chance[0].instances)


def test_fewest_instances_go_where_most_paths_cross():
    problem = sketch("ac bc cd ce", "abcde", {"f": {}}, [demand("x", "ad", "f"), demand("y", "be", "f")])
    problem = problem.model_copy(
        update={"links": [x.model_copy(update={"delay_ms": 1}) for x in problem.links]}
    )
    assert [each.node for each in front_of(problem, 0, start="fewest-instances")[0].instances] == ["c"]


@pytest.mark.parametrize("start", ["random", "pre-optimized"])
def test_annealing_beats_its_start(start):
    before, after = (points(BACKBONE, front_of(BACKBONE, count, start=start)) for count in (0, 300))
    assert epsilon(after, before) < 0.8


def test_a_seed_and_an_iteration_limit_repeat():
    first, again, other = ([plan.routes for plan in front_of(BACKBONE, 60, seed)] for seed in (1, 1, 2))
    assert first == again != other


def test_the_time_limit_ends_a_run_with_no_end_of_iterations():
    assert not solve(BACKBONE, "pareto-annealing", time_limit=0.2, iterations=10**12).front[0].rejected


def test_sites_are_drawn_by_the_inverse_of_their_delay_and_within_the_bound():
    setting, rng = Setting(line({}, [demand("x", "ab", "f", max_delay_ms=4)])), random.Random(0)
    drawn = Counter(weighted_sites(setting, setting.requests[0], [[1, 2, 3]], rng)[0] for _ in range(2000))
    assert drawn[1] / drawn[2] == pytest.approx(3, rel=0.15)
    assert drawn[3] == 0


def test_acceptance_follows_equations_14_to_16():
    chances = acceptance({"better": 10, "worse": 70, "incomparable": 20}, 0.5, Parameters())
    assert chances == pytest.approx({"better": 1, "worse": 0.5 * 1.1 * 0.1, "incomparable": 0.5 * 1.2 * 0.5})


def test_the_first_level_may_take_a_worse_neighbour(monkeypatch):
    chances = []
    monkeypatch.setattr(
        annealing, "acceptance", lambda *given: chances.append(acceptance(*given)) or chances[-1]
    )
    front_of(BACKBONE, 2500, start="least-delay", solutions=1)
    levels = chances[-25:]
    assert levels[0]["worse"] > 0 and levels[0]["incomparable"] > 0


@pytest.mark.parametrize("parameters", [{"start": "best"}, {"cooling": 1}, {"t_end": 99}, {"solutions": 0}])
def test_a_bad_parameter_is_named(parameters):
    with pytest.raises(InputError, match=next(iter(parameters))):
        front_of(BACKBONE, 0, **parameters)


@pytest.mark.parametrize(("cost", "second_walk"), [(1, "cd"), (5, "cbabcd")])
def test_viterbi_weighs_a_new_instance_against_the_way_to_an_old_one(cost, second_walk):
    problem = line({"cost": cost}, [demand("x", "aa", "f"), demand("y", "cd", "f")])
    assert walks(solve(problem, "viterbi").routes) == ["a", second_walk]


def test_hypervolume_and_epsilon():
    front, other = [(1, 2), (2, 1)], [(2, 2)]
    assert hypervolume(front, front + other) == pytest.approx(3 / 9, abs=0.01)
    assert hypervolume(other, front + other) == pytest.approx(1 / 9, abs=0.01)
    assert (epsilon(front, other), epsilon(other, front), epsilon([(0, 1)], [(0, 2)])) == (1, 2, 1)


def test_the_weighted_sum_indicator():
    function = {"resources": {"cpu": 2}, "capacity_mbps": 10}
    problem = line(function, [demand("x", "ab", "f", rate_mbps=4), demand("y", "cd", "f", rate_mbps=4)])
    apart, together = front_of(problem, 300)
    indices = Indices(problem)
    assert indices.of(apart) == pytest.approx((1, 1, 2.5, 2))
    assert indices.of(together) == pytest.approx((2, 2, 1.25, 1))
    assert indices.weighted_sum([apart, together]) == pytest.approx(6.25 / 4)
