import pytest

from ryu_vnf_app.model import InvalidPlan, Plan, Problem, validate


def case():
    problem = {
        "objective": {"setup": 10, "links": 1, "delay": 2, "detour": 3},
        "nodes": [{"id": "a"}, {"id": "b", "resources": {"cpu": 4}, "max_rules": 3}, {"id": "c"}],
        "links": [
            {"a": "a", "b": "b", "cost": 2, "delay_ms": 1, "bandwidth_mbps": 5},
            {"a": "b", "b": "c"},
            {"a": "a", "b": "c"},
        ],
        "functions": {
            "fw": {
                "resources": {"cpu": 2},
                "capacity_mbps": 9,
                "max_flows": 1,
                "max_instances": 1,
                "delay_ms": 0.5,
            },
            "ids": {"resources": {"cpu": 2}, "at": {"b": {"cost": 4}}},
        },
        "demands": [
            {
                "id": "d",
                "src": "a",
                "dst": "c",
                "chain": ["fw", "ids"],
                "rate_mbps": 4,
                "reply_mbps": 5,
                "path": ["a", "c"],
            }
        ],
    }
    plan = {
        "cost": 10 * 5 + 3 + 2 * 1.5 + 3 * 2,
        "instances": [{"id": name, "function": name, "node": "b"} for name in ("fw", "ids")],
        "routes": [
            {
                "demand": "d",
                "walk": ["a", "b", "c"],
                "stops": [{"instance": name, "hop": 1} for name in ("fw", "ids")],
            }
        ],
    }
    return {"problem": problem, "plan": plan}


def test_a_plan_that_fills_every_limit_is_valid():
    assert validate(Problem(**case()["problem"]), Plan(**case()["plan"])).objectives == (1.5, 2, 2, 4)


@pytest.mark.parametrize(
    ("path", "value", "cause"),
    [
        ("problem nodes 1 resources cpu", 3.9, "cpu"),
        ("problem nodes 1 max_rules", 2, "max_rules"),
        ("problem links 0 bandwidth_mbps", 4.5, "b-a: 5 is over its bandwidth"),
        ("problem functions fw capacity_mbps", 8.9, "capacity_mbps"),
        ("problem functions fw max_flows", 0.5, "max_flows"),
        ("problem functions fw max_instances", 0, "max_instances"),
        ("problem functions fw sites", [], "cannot host"),
        ("problem demands 0 max_delay_ms", 1.4, "max_delay_ms"),
        ("problem demands 0 pinned", True, "pinned"),
        ("problem demands 0 chain", ["ids", "fw"], "its chain is"),
        ("problem demands 0 chain", ["fw", "ids", "fw"], "its chain is"),
        ("plan routes 0 stops 1 hop", 2, "off the walk"),
        ("plan routes 0 walk", ["a", "b"], "its ends"),
        ("plan routes 0 walk", ["a", "b", "b", "c"], "no link"),
        ("plan routes 0 share", 0.5, "add up"),
        ("plan routes", [], "add up"),
        ("plan rejected", [{"demand": "d", "reason": ""}], "both routed and rejected"),
        ("plan cost", 61, "costs 62"),
        ("plan lower_bound", 63, "lower bound"),
    ],
)
def test_each_breach_is_named(path, value, cause):
    place = changed = case()
    *parents, last = [int(key) if key.isdigit() else key for key in path.split()]
    for key in parents:
        place = place[key]
    place[last] = value
    with pytest.raises(InvalidPlan, match=cause):
        validate(Problem(**changed["problem"]), Plan(**changed["plan"]))
