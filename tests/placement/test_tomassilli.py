import itertools
import math
import random
from collections import Counter
from fractions import Fraction

import numpy as np
import pytest
from scipy.optimize import linprog

from ryu_vnf_app.placement import solve
from ryu_vnf_app.placement.narrowing.clock import Deadline
from ryu_vnf_app.placement.narrowing.fixed_paths import FixedPaths
from ryu_vnf_app.placement.options import Refused
from ryu_vnf_app.placement.tomassilli import greedy, rounding
from ryu_vnf_app.placement.tomassilli.covering import Covering, Request
from ryu_vnf_app.placement.tomassilli.cuts import count_newly_hit, count_unhit
from tests.placement.paper_cases import mesh_paths, pinned, problem_on_paths, tree_paths


def proper_cuts(path, chain):
    labels = itertools.combinations_with_replacement(chain, len(path))
    return [set(zip(path, functions)) for functions in labels]


def unhit_cuts(path, chain, placement):
    return [cut for cut in proper_cuts(path, chain) if not cut & placement]


def all_cuts(problem):
    return [cut for demand in problem.demands for cut in proper_cuts(demand.path, demand.chain)]


def chains_problem(rng, paths, functions="fgh", repeats=True):
    paths = list(paths)
    nodes = sorted({node for path in paths for node in path})
    catalogue = {name: {"at": {node: {"cost": rng.randint(1, 5)} for node in nodes}} for name in functions}
    draw = rng.choices if repeats else rng.sample
    return problem_on_paths(catalogue, [pinned(path, draw(functions, k=rng.randint(1, 3))) for path in paths])


def least_cost(problem):
    """By trying every set of locations."""
    costs = {(node, name): x.cost for name, sites in problem.hosting.items() for node, x in sites.items()}
    placements = np.arange(2 ** len(costs))
    bits = {location: 1 << index for index, location in enumerate(costs)}
    for cut in all_cuts(problem):
        placements = placements[placements & sum(bits[location] for location in cut) > 0]
    return sum(cost * (placements & bits[location] > 0) for location, cost in costs.items()).min()


def test_the_four_proper_cuts_of_example_one():
    assert proper_cuts("abc", "12")[::-1] == [set(zip("abc", row)) for row in ("222", "122", "112", "111")]
    request = Request(tuple("abc"), tuple("12"))
    assert count_unhit(request, set()) == 4
    assert count_newly_hit(request, set()) == {
        ("a", "1"): 3, ("b", "1"): 2, ("c", "1"): 1, ("a", "2"): 1, ("b", "2"): 2, ("c", "2"): 3
    }  # fmt: skip


def test_the_counting_example():
    """The paper's matrix has f3 on u1 and its text has it on u2. Its count of 2 belongs to the matrix."""
    path, chain = ("u1", "u2", "u3"), ("f1", "f2", "f3")
    assert count_unhit(Request(path, chain), set()) == 10
    as_in_matrix = {("u1", "f1"), ("u3", "f2"), ("u1", "f3")}
    assert count_unhit(Request(path, chain), as_in_matrix) == 2
    assert unhit_cuts(path, chain, as_in_matrix) == [
        {("u1", "f2"), ("u2", "f2"), ("u3", "f3")},
        {("u1", "f2"), ("u2", "f3"), ("u3", "f3")},
    ]
    assert count_unhit(Request(path, chain), {("u1", "f1"), ("u3", "f2"), ("u2", "f3")}) == 1


def test_counts_equal_enumeration_even_where_nodes_and_functions_repeat():
    rng = random.Random(0)
    locations = list(itertools.product("abcdef", "fghi"))
    for _ in range(300):
        path, chain = rng.choices("abcdef", k=rng.randint(1, 5)), rng.choices("fghi", k=rng.randint(1, 4))
        request, placement = (
            Request(tuple(path), tuple(chain)),
            set(rng.sample(locations, rng.randint(0, 12))),
        )
        unhit = unhit_cuts(path, chain, placement)
        assert count_unhit(request, placement) == len(unhit)
        assert count_newly_hit(request, placement) == Counter(place for cut in unhit for place in cut)
        assert (request.hops(placement) is None) == bool(unhit)


@pytest.mark.parametrize(("nodes", "functions"), [(28, 10), (29, 10), (70, 30)])
def test_long_paths_and_chains_do_not_overflow(nodes, functions):
    path, chain = [f"n{index}" for index in range(nodes)], [f"f{index}" for index in range(functions)]
    cuts = math.comb(nodes + functions - 1, functions - 1)
    assert count_unhit(Request(tuple(path), tuple(chain)), set()) == cuts
    plan = solve(problem_on_paths({name: {} for name in chain}, [pinned(path, chain)]), "chain-greedy")
    assert (plan.cost, plan.notes) == (functions, [])


@pytest.mark.parametrize("seed", range(20))
def test_the_fast_greedy_chooses_as_the_naive_one(seed):
    rng = random.Random(seed)
    problem = chains_problem(rng, mesh_paths(rng, 6, 10))
    covering, cuts = Covering(FixedPaths(problem)), all_cuts(problem)
    for location in greedy.choose(covering, Deadline(60)):
        hits = Counter(place for cut in cuts for place in cut)
        prices = {place: Fraction(covering.costs[place]) / count for place, count in hits.items()}
        assert prices[location] == min(prices.values())
        cuts = [cut for cut in cuts if location not in cut]
    assert cuts == []


@pytest.mark.parametrize("seed", range(20))
def test_the_small_relaxation_equals_the_one_over_all_cuts(seed):
    rng = random.Random(seed)
    problem = chains_problem(rng, mesh_paths(rng, 6, 12))
    covering = Covering(FixedPaths(problem))
    hitting = np.array([[location in cut for location in covering.costs] for cut in all_cuts(problem)], float)
    expected = linprog(list(covering.costs.values()), -hitting, -np.ones(len(hitting))).fun
    values = rounding.relax(covering, Deadline(60))
    assert sum(covering.costs[place] * value for place, value in values.items()) == pytest.approx(expected)


@pytest.mark.parametrize("algorithm", ["chain-greedy", "chain-rounding"])
@pytest.mark.parametrize("seed", range(15))
def test_logarithmic_factor_and_no_unneeded_instance(seed, algorithm):
    rng = random.Random(seed)
    problem = chains_problem(rng, mesh_paths(rng, 5, 8))
    plan, cuts, best = (
        solve(problem, algorithm, seed=seed, iterations=1),
        all_cuts(problem),
        least_cost(problem),
    )
    harmonic = sum(1 / count for count in range(1, len(cuts) + 1))
    assert plan.notes == []
    assert best <= plan.cost <= plan.details["setup_before_dropping"] <= harmonic * best
    placement = {(instance.node, instance.function) for instance in plan.instances}
    assert all(any(cut & placement == {location} for cut in cuts) for location in placement)


@pytest.mark.parametrize("direction", ["up", "down", "either"])
@pytest.mark.parametrize("seed", range(15))
def test_the_tree_program_equals_brute_force(seed, direction):
    rng = random.Random(seed)
    problem = chains_problem(rng, tree_paths(rng, 6, 6, direction))
    plan = solve(problem, "chain-tree")
    assert (plan.cost, plan.notes) == (least_cost(problem), [])


@pytest.mark.parametrize("seed", range(6))
def test_the_tree_program_equals_exact_on_larger_trees(seed):
    rng = random.Random(seed)
    problem = chains_problem(rng, tree_paths(rng, 18, 16, "either"), "fghi", repeats=False)
    assert solve(problem, "chain-tree").cost == pytest.approx(solve(problem, "exact").cost)


def test_the_tree_program_serves_paths_that_turn():
    functions = {"f": {"sites": ["a", "b", "c"]}, "g": {"sites": ["a", "b", "c"], "at": {"a": {"cost": 2}}}}
    demands = [pinned(path, "fg") for path in ("axb", "bxc", "cxa")]
    plan = solve(problem_on_paths(functions, demands), "chain-tree")
    assert not plan.rejected
    assert plan.notes == ["1 demand(s) run both up and down the tree; each function was tied to one leg"]


def test_the_tree_program_hands_over_when_its_tables_would_not_fit():
    chain = [f"f{index}" for index in range(30)]
    plan = solve(problem_on_paths({name: {} for name in chain}, [pinned("ab", chain)]), "chain-tree")
    assert plan.cost == 30
    assert "too many functions" in plan.notes[0]


def test_the_tree_program_refuses_a_cycle():
    problem = problem_on_paths({"f": {}}, [pinned(path, "f") for path in ("ab", "bc", "ca")])
    with pytest.raises(Refused, match=r"closes a cycle.*chain-greedy"):
        solve(problem, "chain-tree")


@pytest.mark.parametrize("algorithm", ["chain-greedy", "chain-rounding", "chain-tree"])
def test_an_unordered_chain_is_served_in_the_cheapest_order(algorithm):
    functions = {"f": {"at": {"a": {"cost": 9}}}, "g": {"at": {"b": {"cost": 9}}}}
    assert solve(problem_on_paths(functions, [pinned("ab", "fg")]), algorithm).cost == 10
    assert solve(problem_on_paths(functions, [pinned("ab", "fg", ordered=False)]), algorithm).cost == 2
