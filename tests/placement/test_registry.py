import subprocess
import sys

import pytest

from ryu_vnf_app.model import Front, InputError, InvalidPlan, Problem
from ryu_vnf_app.placement import Refused, algorithms, pick, solve
from ryu_vnf_app.placement.fitting import repair
from tests.placement.sketches import demand, sketch

PROBLEM = sketch("ab bc", "b", {"f": {}}, [demand("d", "ac", "f")])

PLUG_IN = '''
from ryu_vnf_app.model import Plan
from ryu_vnf_app.placement import Algorithm, Refused, solve

def plain(problem, options):
    """Borrows a plan."""
    return solve(problem, "joint-greedy")

def careless(problem, options):
    return Plan()

def noted(problem, options):
    return plain(problem, options).model_copy(update={"notes": [options.parameters["word"]]})

described = Algorithm("x", noted, model="few nodes", parameters=["word"],
                      refusal=lambda problem: "too many nodes" if len(problem.nodes) > 3 else None)
'''


@pytest.fixture
def other_package(tmp_path, monkeypatch):
    (tmp_path / "other_package.py").write_text(PLUG_IN)
    metadata = tmp_path / "other_package-1.dist-info"
    metadata.mkdir()
    (metadata / "METADATA").write_text("Metadata-Version: 2.1\nName: other-package\nVersion: 1\n")
    entries = [f"{name} = other_package:{name}" for name in ("plain", "careless", "described", "missing")]
    lines = ["[ryu_vnf_app.algorithms]", *entries, "exact = other_package:careless"]
    (metadata / "entry_points.txt").write_text("\n".join(lines))
    monkeypatch.syspath_prepend(tmp_path)
    yield
    sys.modules.pop("other_package", None)


def test_another_package_adds_algorithms(other_package):
    assert (solve(PROBLEM, "plain").algorithm, algorithms()["plain"].model) == ("plain", "Borrows a plan.")
    assert solve(PROBLEM, "described", parameters={"word": "hello"}).notes == ["hello"]
    with pytest.raises(Refused, match=r"described refuses this problem: too many nodes.*exact.*plain"):
        solve(sketch("ab cd", "", {}), "described")


def test_another_package_cannot_break_the_rest(other_package, caplog):
    assert "missing" not in algorithms()
    assert "other_package:missing" in caplog.text
    with pytest.raises(InputError, match="'missing' cannot be loaded"):
        solve(PROBLEM, "missing")
    with pytest.raises(InvalidPlan, match="careless made an invalid plan"):
        solve(PROBLEM, "careless")
    assert solve(PROBLEM, "exact").cost == 3


@pytest.mark.parametrize("name", [name for name in algorithms() if name not in ("auto", "pareto-front")])
def test_every_algorithm_takes_a_trivial_problem_and_an_empty_one(name):
    for problem, cost in ((PROBLEM, 3), (sketch("ab", "a", {"f": {}}), 0), (Problem(nodes=[]), 0)):
        try:
            plan = pick(problem, solve(problem, name, iterations=5))
        except Refused:
            assert not problem.demands
        else:
            assert (plan.algorithm, plan.cost) == (name, cost)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"algorithm": "best"}, "unknown algorithm 'best'; choose from auto, exact"),
        ({"algorithm": "exact", "parameters": {"speed": 1}}, "exact has no parameter 'speed'"),
        ({"time_limit": 0}, "time limit"),
        ({"time_limit": float("nan")}, "time limit"),
        ({"seed": -1}, "seed"),
        ({"iterations": -1}, "iterations"),
        ({"move_cost": -1}, "move cost"),
        ({"move_surcharges": {"d": -1}}, "surcharge for moving d"),
    ],
)
def test_bad_arguments(arguments, words):
    with pytest.raises(InputError, match=words):
        solve(PROBLEM, **arguments)


def test_listing_the_algorithms_loads_nothing_heavy():
    code = "import sys, ryu_vnf_app.placement as p; p.algorithms(); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not {"scipy", "numba", "eventlet", "ryu", "os_ken"} & set(loaded.split())


def test_pick_by_weights_or_the_knee_and_never_a_plan_that_serves_less():
    links = {"ab": {"delay_ms": 1}, "bc": {"delay_ms": 10}}
    problem = sketch(links, "abc", {"f": {}}, [demand(node, node, "f") for node in "abc"])

    def with_sites(sites):
        only = problem.functions["f"].model_copy(update={"sites": list(sites), "cost": 0.1})
        return repair(problem.model_copy(update={"functions": {"f": only}}), None)

    none, one, two, three = plans = [with_sites(sites) for sites in ("", "a", "bc", "abc")]
    front = Front(front=plans)
    assert len(none.rejected) == 3
    assert pick(problem, front) == two
    assert pick(problem, front, {"instances": 1}) == one
    assert pick(problem, front, {"delay": 1, "instances": 0.01}) == three
    with pytest.raises(InputError, match="unknown objective 'speed'"):
        pick(problem, front, {"speed": 1})
