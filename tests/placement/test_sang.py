import math
import random
from collections import Counter

import pytest

from ryu_vnf_app.placement import solve
from ryu_vnf_app.placement.options import Refused
from tests.placement.paper_cases import mesh_paths, pinned, problem_on_paths, tree_paths

ALGORITHMS = ["onpath-fng", "onpath-frg", "onpath-tree"]


def flows_problem(flows, sites=None, splittable=True):
    demands = [pinned(path, ["ids"], rate_mbps=rate, splittable=splittable) for path, rate in flows]
    return problem_on_paths({"ids": {"capacity_mbps": 10}}, demands, sites)


def allocation(problem, plan):
    """The rate of each flow that each node processes."""
    rates = Counter()
    for route in plan.routes:
        rate = route.share * problem.demand_by_id[route.demand].rate_mbps
        rates[route.walk[route.stops[0].hop], route.demand] += rate
    return dict(rates)


def test_table_one():
    """The rates and nodes are the table's. The paths are the shortest that agree with it."""
    problem = flows_problem(
        [
            (["v41", "v31"], 3),
            (["v61", "v51"], 3),
            (["v61", "v51", "v41", "v31"], 2),
            (["v71", "v62"], 3),
            (["v71", "v62", "v51", "v41"], 12),
            (["v32", "v22"], 8),
        ]
    )
    plan = solve(problem, "onpath-tree")
    assert sorted(instance.node for instance in plan.instances) == ["v22", "v31", "v51", "v62"]
    assert allocation(problem, plan) == pytest.approx(
        {
            ("v62", "d4"): 3,
            ("v62", "d5"): 7,
            ("v51", "d2"): 3,
            ("v51", "d5"): 5,
            ("v51", "d3"): 2,
            ("v31", "d1"): 3,
            ("v22", "d6"): 8,
        }
    )
    assert plan.notes == []


def test_fng_follows_the_number_of_flows_and_frg_their_rate():
    problem = flows_problem([("ab", 1), ("ac", 1), ("ad", 7), ("de", 9)])
    by_number = allocation(problem, solve(problem, "onpath-fng"))
    assert by_number == {("a", "d1"): 1, ("a", "d2"): 1, ("a", "d3"): 7, ("d", "d4"): 9}
    by_rate = allocation(problem, solve(problem, "onpath-frg"))
    assert by_rate == pytest.approx({("a", "d1"): 1, ("a", "d2"): 1, ("d", "d3"): 7, ("d", "d4"): 9})


@pytest.mark.parametrize("direction", ["up", "down", "either"])
@pytest.mark.parametrize("seed", range(12))
def test_gft_is_optimal(seed, direction):
    rng = random.Random(seed)
    flows = [(path, rng.choice([0, 0.1, 2.5, 3.3, 7, 10, 14])) for path in tree_paths(rng, 10, 9, direction)]
    # With odd seeds, only some nodes are sites.
    sites = {rng.choice(path): {} for path, _ in flows} if seed % 2 else None
    problem = flows_problem(flows, sites)
    plan = solve(problem, "onpath-tree")
    assert plan.notes == []
    assert plan.cost == pytest.approx(solve(problem, "exact").cost)


@pytest.mark.parametrize("seed", range(15))
def test_greedy_factors(seed):
    rng = random.Random(seed)
    flows = [(path, round(rng.uniform(0.1, (1, 6, 25)[seed % 3]), 1)) for path in mesh_paths(rng, 8, 9)]
    problem = flows_problem(flows)
    fewest = solve(problem, "exact").cost
    for algorithm in ("onpath-fng", "onpath-frg"):
        plan = solve(problem, algorithm)
        assert plan.notes == []
        assert fewest <= plan.cost + 1e-6
        assert algorithm == "onpath-frg" or plan.cost <= (math.log(len(flows)) + 2) * fewest
        rates, copies = Counter(), Counter(instance.node for instance in plan.instances)
        for (node, _), rate in allocation(problem, plan).items():
            rates[node] += rate
        assert copies == {node: math.ceil(rate / 10 - 1e-9) for node, rate in rates.items()}
        density = plan.cost / len(copies)
        assert density == 1 or plan.cost < density / (density - 1) * fewest  # Lemma 1


def test_frg_has_no_logarithmic_factor():
    """Each leaf has more rate than a hub has left, so each gets an instance of its own."""
    flows = [([f"leaf{n}", hub], 4 * 0.48**n) for n in range(20) for hub in ("east", "west")]
    costs = [solve(flows_problem(flows), name).cost for name in ("onpath-frg", "onpath-fng", "exact")]
    assert costs == [20, 2, 2] and costs[0] > (math.log(len(flows)) + 2) * costs[2]


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_unsplittable_flows_are_packed_whole(algorithm):
    flows = [("ab", 6)] * 3
    assert solve(flows_problem(flows), algorithm).cost == 2
    plan = solve(flows_problem(flows, splittable=False), algorithm)
    assert plan.cost == 3
    assert plan.notes == ["the paper splits flows at will: 3 unsplittable demand(s) were packed whole"]


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_split_chain_keeps_its_order_without_repair(algorithm):
    functions = {"fw": {"capacity_mbps": 10}, "ids": {"capacity_mbps": 4, "sites": ["b"]}}
    demand = pinned("abc", ["fw", "ids", "fw"], rate_mbps=12, splittable=True)
    plan = solve(problem_on_paths(functions, [demand]), algorithm)
    assert not plan.rejected
    assert sum(instance.function == "ids" for instance in plan.instances) == 3
    assert len(plan.notes) == 1
    assert "one function" in plan.notes[0]


def test_gft_says_when_flows_turn():
    plan = solve(flows_problem([("axb", 1), ("bxc", 1), ("cxa", 1)]), "onpath-tree")
    assert not plan.rejected
    assert "1 demand(s) run both up and down" in plan.notes[0]


def test_gft_refuses_a_cycle():
    with pytest.raises(Refused, match=r"closes a cycle.*onpath-fng"):
        solve(flows_problem([("ab", 1), ("bc", 1), ("ca", 1)]), "onpath-tree")
