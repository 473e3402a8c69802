"""The algorithms of Cohen, Sang and Tomassilli on problems outside their papers' models."""

import pytest

from ryu_vnf_app.model import Problem, validate
from ryu_vnf_app.placement import solve
from ryu_vnf_app.placement.options import Refused
from tests.placement.problems import random_problem

ALGORITHMS = [
    *(f"location-{name}" for name in ("uncapacitated", "capacitated", "greedy")),
    *(f"onpath-{name}" for name in ("fng", "frg", "tree")),
    *(f"chain-{name}" for name in ("greedy", "rounding", "tree")),
]
pytestmark = pytest.mark.parametrize("algorithm", ALGORITHMS)


def live_problem(demands, **fields):
    """A line a-b-c. The firewall's site hangs from c and the IDS's from a, so the chain must double back."""
    ends = {"src": "a", "dst": "c", "path": ["a", "b", "c"]}
    return Problem.model_validate(
        {
            "objective": {"setup": 100, "links": 1},
            "nodes": [*({"id": node} for node in "abc"), *({"id": s, "resources": {"cpu": 4}} for s in "xy")],
            "links": [{"a": a, "b": b} for a, b in ("ab", "bc", "cx", "ay")],
            "functions": {
                "fw": {"sites": ["x"], "capacity_mbps": 10, "resources": {"cpu": 1}},
                "ids": {"sites": ["y"], "capacity_mbps": 20, "resources": {"cpu": 1}},
            },
            "demands": [
                {"id": f"d{index}", **ends, "chain": ["fw", "ids"], "rate_mbps": 4, "reply_mbps": 1, **fields}
                for index in range(demands)
            ],
        }
    )


def test_sites_off_the_path_are_used_by_the_algorithm_itself(algorithm):
    plan = solve(live_problem(4), algorithm)
    assert sorted(instance.function for instance in plan.instances) == ["fw", "fw", "ids"]
    assert ["".join(route.walk) for route in plan.routes] == ["abcxcbayabc"] * 4
    assert any(note.startswith("the paper") for note in plan.notes)
    assert not any("fitted" in note for note in plan.notes)


def test_demands_without_paths_are_routed(algorithm):
    plan = solve(live_problem(1, path=None), algorithm)
    assert plan.cost == 210


def test_what_the_sites_cannot_hold_is_rejected(algorithm):
    plan = solve(live_problem(10), algorithm)
    assert (len(plan.routes), len(plan.rejected)) == (8, 2)


def test_empty_problems(algorithm):
    assert solve(live_problem(0), algorithm).cost == 0
    assert solve(live_problem(1, chain=[]), algorithm).cost == 2
    assert solve(Problem(nodes=[]), algorithm).cost == 0


def test_a_plan_is_made_even_if_no_time_is_left(algorithm, monkeypatch):
    monkeypatch.setattr("ryu_vnf_app.placement.tomassilli.greedy.LEAST_SECONDS", 0)
    plan = solve(live_problem(4), algorithm, time_limit=1e-6)
    assert len(plan.routes) == 4
    if algorithm.startswith("chain") or algorithm.endswith("capacitated"):
        assert any("time" in note for note in plan.notes)


def test_mixed_problems_get_a_valid_plan_that_repeats(algorithm):
    served = 0
    for seed in range(40):
        problem = random_problem(seed, nodes=6, demands=6)
        try:
            plan = solve(problem, algorithm, seed=seed, iterations=3)
        except Refused as refusal:
            assert algorithm.endswith("-tree")
            assert "closes a cycle" in str(refusal)
            continue
        validate(problem, plan)
        served += sum(bool(route.stops) for route in plan.routes)
        again = solve(problem, algorithm, seed=seed, iterations=3)
        assert again.model_dump(exclude={"solve_seconds"}) == plan.model_dump(exclude={"solve_seconds"})
    assert served > 60
