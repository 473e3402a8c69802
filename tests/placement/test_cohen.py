import itertools
import random

import numpy as np
import pytest

from ryu_vnf_app.model import Problem
from ryu_vnf_app.placement import solve
from ryu_vnf_app.placement.cohen import capacitated, greedy, uncapacitated
from ryu_vnf_app.placement.cohen.flow import assign
from ryu_vnf_app.placement.cohen.gap import round_assignment
from ryu_vnf_app.placement.cohen.location import LocationProblem
from ryu_vnf_app.placement.cohen.relaxation import relax
from ryu_vnf_app.placement.narrowing.clock import Deadline
from tests.placement.paper_cases import problem_on_paths

OBJECTIVE = {"setup": 1, "detour": 1}


def client(path, chain, **fields):
    ends = {"src": path[0], "dst": path[-1]}
    return {**ends, "path": list(path), "chain": list(chain), "ordered": False, **fields}


def ring_problem(seed, loads, nodes=9, clients=14):
    """Clients at single nodes, as the proofs assume, and sites so small that the optimum is fractional."""
    rng = random.Random(seed)
    names = [f"n{index}" for index in range(nodes)]
    functions = {}
    for name in "fgh":
        terms = {
            node: {"cost": rng.randint(1, 12), "resources": {"vms": rng.randint(2, 5)}} for node in names
        }
        limits = {"none": {}, "unit": {"max_flows": rng.randint(3, 6)}, "general": {"capacity_mbps": 10}}
        functions[name] = {"at": terms, **limits[loads]}
    demands = [
        client(
            [rng.choice(names)],
            rng.sample("fgh", rng.randint(1, 2)),
            id=f"d{i}",
            rate_mbps=rng.random() ** 2 * 9,
        )
        for i in range(clients)
    ]
    return Problem.model_validate(
        {
            "objective": OBJECTIVE,
            "nodes": [{"id": name, "resources": {"vms": rng.randint(4, 7)}} for name in names],
            "links": [{"a": a, "b": b, "cost": rng.randint(0, 5)} for a, b in zip(names, names[1:] + names)],
            "functions": functions,
            "demands": demands,
        }
    )


@pytest.mark.parametrize("seed", range(30))
def test_gap_rounding_costs_no_more_and_adds_at_most_one_job(seed):
    rng = np.random.default_rng(seed)
    fractions = (
        rng.dirichlet(np.ones(4), 12) * (rng.random((12, 4)) < 0.6) + np.eye(4)[rng.integers(4, size=12)]
    )
    fractions /= fractions.sum(axis=1, keepdims=True)
    sizes = rng.random((12, 4)) ** 3
    costs = np.round(5 * rng.random((12, 4)) * (1 - sizes))  # large jobs are tempting, and some are free
    chosen = np.eye(4)[round_assignment(fractions, sizes, costs)]
    assert (fractions[chosen > 0] > 0).all()
    assert (chosen * costs).sum() <= (fractions * costs).sum() + 1e-9
    largest = (sizes * (fractions > 0)).max(axis=0)
    assert ((chosen * sizes).sum(axis=0) <= (fractions * sizes).sum(axis=0) + largest).all()


@pytest.mark.parametrize("seed", range(10))
def test_the_flow_equals_brute_force(seed):
    costs, room = np.random.default_rng(seed).integers(0, 6, (6, 3)).astype(float), np.array([1, 2, 3])
    places = assign(costs, room)
    assert np.bincount(places).tolist() == [1, 2, 3]
    best = min(costs[range(6), order].sum() for order in set(itertools.permutations([0, 1, 1, 2, 2, 2])))
    assert costs[range(6), places].sum() == best


@pytest.mark.parametrize(
    ("loads", "module", "setup_factor", "distance_factor", "size_factor"),
    [("none", uncapacitated, 2, 6, 4), ("unit", capacitated, 8, 8, 16), ("general", capacitated, 20, 8, 21)],
)
def test_proven_factors_hold_on_the_raw_result(loads, module, setup_factor, distance_factor, size_factor):
    fractional = overfull = 0
    for seed in range(30):
        location = LocationProblem(ring_problem(seed, loads))
        relaxed = relax(location, module is capacitated, Deadline(60))
        copies = module.round_fractions(relaxed)
        for service in location.services:
            own = [copy.clients for copy in copies if copy.service is service]
            assert sorted(itertools.chain(*own)) == list(range(len(service.clients)))
            assert all(service.loads[clients].sum() <= 1 + 1e-6 for clients in own)
        raw = location.figures(copies)
        assert raw["raw_setup"] <= setup_factor * sum(part.y @ part.service.setup for part in relaxed)
        assert (
            raw["raw_distance"] <= distance_factor * sum(p.expected_distances().sum() for p in relaxed) + 1e-6
        )
        assert raw["raw_size_factor"] <= size_factor
        fractional += any(not np.allclose(part.y, part.y.round()) for part in relaxed)
        overfull += raw["raw_size_factor"] > 1
    assert fractional >= 15, "these problems no longer need rounding"
    assert overfull >= 3


@pytest.mark.parametrize(
    ("loads", "algorithm"),
    [
        ("none", "location-uncapacitated"),
        ("unit", "location-capacitated"),
        ("general", "location-capacitated"),
    ],
)
@pytest.mark.parametrize("seed", range(4))
def test_the_relaxation_is_below_the_optimum_and_the_plan_is_not(seed, loads, algorithm):
    problem = ring_problem(seed, loads, nodes=5, clients=5)
    plan, best = solve(problem, algorithm), solve(problem, "exact").cost
    assert plan.details["relaxed_cost"] - 1e-6 <= best <= plan.cost + 1e-6
    if not plan.notes:
        assert plan.cost == pytest.approx(plan.details["raw_cost"])


def test_an_overfull_node_is_reported_and_repaired():
    """The relaxation puts one and a half of the two functions on the cheap site."""
    function = {"resources": {"vms": 2}, "at": {"b": {"cost": 5}}}
    sites = {"a": {"vms": 3}, "b": {"vms": 3}}
    problem = problem_on_paths(
        {"f": function, "g": function}, [client("ab", "fg")], sites, objective=OBJECTIVE
    )
    plan = solve(problem, "location-uncapacitated")
    raw = {"raw_cost": 2, "raw_setup": 2, "raw_distance": 0, "raw_size_factor": 4 / 3}
    assert plan.details == pytest.approx({"relaxed_cost": 4, **raw, "repaired_share": 1})
    assert sorted(instance.node for instance in plan.instances) == ["a", "b"]
    assert any(note.startswith("repair") for note in plan.notes)


@pytest.mark.parametrize("algorithm", ["location-uncapacitated", "location-capacitated"])
def test_the_factors_do_not_hold_for_clients_that_are_paths(algorithm):
    """The long path is nearest to its copies, so it comes first. Its ball meets both the others."""
    path = [f"n{index}" for index in range(31)]
    links = [{"a": a, "b": b} for a, b in zip(path, path[1:])]
    links += [{"a": "west", "b": path[0], "cost": 0.25}, {"a": "east", "b": path[-1], "cost": 0.25}]
    for order in itertools.permutations([client(path, "f"), client(["west"], "f"), client(["east"], "f")]):
        sites = {node: {} for node in path}
        problem = problem_on_paths({"f": {"max_flows": 3}}, order, sites, objective=OBJECTIVE, links=links)
        assert solve(problem, algorithm).details["raw_cost"] == pytest.approx(31.5)
    assert solve(problem, "exact").cost == pytest.approx(2.5)


@pytest.mark.parametrize("algorithm", ["location-uncapacitated", "location-capacitated", "location-greedy"])
def test_nodes_too_small_for_all_serve_what_fits(algorithm):
    functions = {name: {"resources": {"vms": 2}} for name in "fg"}
    problem = problem_on_paths(functions, [client("a", "f"), client("a", "g")], {"a": {"vms": 3}})
    plan = solve(problem, algorithm)
    assert (len(plan.routes), len(plan.rejected)) == (1, 1)


def test_the_baseline_opens_the_cheapest_copy_for_the_nearest_clients():
    function = {"max_flows": 2, "cost": 2, "resources": {"vms": 1}, "at": {"a": {"cost": 1}}}
    demands = [client("abcd", ""), *(client(node, "f") for node in "aaad")]
    location = LocationProblem(
        problem_on_paths({"f": function}, demands, {"a": {"vms": 1}, "d": {"vms": 1}}, objective=OBJECTIVE)
    )

    def opened(size_factor):
        return [(location.sites[copy.site], copy.clients) for copy in greedy.choose(location, size_factor)]

    assert opened(1) == [("a", [0, 1]), ("d", [3, 2])]
    assert opened(2) == [("a", [0, 1]), ("a", [2, 3])]
