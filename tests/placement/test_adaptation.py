from ryu_vnf_app.model import Instance, Route, Stop
from ryu_vnf_app.placement.adaptation import adapt, with_paths
from tests.placement.sketches import demand, sketch, walks

AT_B = Instance(id="one", function="f", node="b")


def by_b(name):
    return Route(demand=name, walk=["a", "b", "c"], stops=[Stop(instance="one", hop=1)])


def triangle(function, sites="abc", **link):
    wanted = [demand(name, "ac", "f", rate_mbps=6) for name in "xy"]
    return sketch({"ab": link, "bc": {}, "ac": {}}, sites, {"f": function}, wanted)


def test_a_valid_result_stays_as_it_is_less_its_unused_instances():
    unused = Instance(id="unused", function="f", node="a")
    plan = adapt(triangle({}), [unused, AT_B], [by_b("x"), by_b("y")], ["said"], {"raw": 1})
    assert (plan.instances, plan.routes) == ([AT_B], [by_b("x"), by_b("y")])
    assert (plan.notes, plan.details, plan.cost) == (["said"], {"raw": 1}, 5)


def test_an_overloaded_instance_gets_a_copy_at_its_node():
    plan = adapt(triangle({"capacity_mbps": 10}), [AT_B], [by_b("x"), by_b("y")])
    assert [instance.node for instance in plan.instances] == ["b", "b"]
    assert walks(plan.routes) == ["abc", "abc"]
    assert "repair: instances added: 1" in plan.notes


def test_a_route_over_a_full_link_is_refitted():
    plan = adapt(triangle({}, bandwidth_mbps=10), [AT_B], [by_b("x"), by_b("y")])
    assert walks(plan.routes) == ["abc", "acbc"]
    assert plan.notes == ["repair: demands refitted, as their routes broke a limit: 1"]


def test_an_instance_without_room_is_dropped_and_a_demand_left_out_is_fitted():
    plan = adapt(triangle({"resources": {"cpu": 2}}, {"b": {"cpu": 1}, "c": {}}), [AT_B], [by_b("x")])
    assert [instance.node for instance in plan.instances] == ["c"]
    assert not plan.rejected
    assert [note.split()[1:3] for note in plan.notes] == [
        ["instances", "dropped,"],
        ["demands", "refitted,"],
        ["demands", "fitted"],
        ["instances", "added:"],
    ]


def test_paths_are_cheapest_unless_given_or_too_slow():
    links = {"ab": {}, "bc": {"delay_ms": 9}, "ac": {"cost": 5}, "yz": {}}
    wanted = [
        demand("cheap", "ac"),
        demand("hurried", "ac", max_delay_ms=1),
        demand("given", "ac", path=["a", "c"]),
        demand("cut off", "az"),
    ]
    paths = [each.path for each in with_paths(sketch(links, "", {}, wanted)).demands]
    assert paths == [["a", "b", "c"], ["a", "c"], ["a", "c"], None]
