from math import inf

import pytest

from benchmarks.fitting import fail_link, fail_site
from ryu_vnf_app.model import InputError, Instance, Node, Plan, Rejection, validate
from ryu_vnf_app.placement.fitting import Fitter, explain, repair, search
from tests.placement.problems import FEATURES, random_problem
from tests.placement.route_enumeration import cost_of, extensions, first_demands
from tests.placement.sketches import demand, sketch, walks

RING = "ab bc cd da"


def fitted(problem):
    fitter = Fitter(problem)
    fitter.complete()
    return fitter


def crossed(fitter, name):
    return [stop.instance for route in fitter.routes[name] for stop in route.stops]


@pytest.mark.parametrize("seed", range(120))
def test_fits_whenever_a_route_exists_and_takes_the_cheapest(seed):
    problem = random_problem(seed, nodes=4, demands=4, longest_chain=2, features=FEATURES - {"splittable"})
    fitter = Fitter(first_demands(problem, 0))
    for count, wanted in enumerate(problem.demands, 1):
        so_far = first_demands(problem, count)
        best = min(
            (cost_of(so_far, plan) for plan in extensions(problem, fitter.plan(), wanted)), default=inf
        )
        assert isinstance(fitter.fit(wanted), Rejection) == (best == inf)
        if best < inf and len(set(wanted.chain)) == len(wanted.chain):  # a repeat is priced as two instances
            assert fitter.plan().cost == pytest.approx(best)


@pytest.mark.parametrize("seed", range(100))
def test_failures_move_only_what_they_hit_and_keep_the_plan_valid(seed):
    problem = random_problem(seed, nodes=7, demands=10)
    fitter = fitted(problem)
    assert Fitter(problem, fitter.plan()).routes == fitter.routes
    link, site = problem.links[seed % len(problem.links)], f"n{seed % 7}"

    before = dict(fitter.routes)
    hit = fail_link(fitter, link.a, link.b)
    on_link = {
        name
        for name, routes in before.items()
        if any({a, b} == {link.a, link.b} for route in routes for a, b in zip(route.walk, route.walk[1:]))
    }
    assert set(hit) == on_link == {name for name in before if fitter.routes.get(name) != before[name]}
    validate(fitter.problem, fitter.plan())

    before = dict(fitter.routes)
    at_site = {
        name for name in before if any(fitter.instances[i].node == site for i in crossed(fitter, name))
    }
    hit = fail_site(fitter, site)
    assert set(hit) == at_site == {name for name in before if fitter.routes.get(name) != before[name]}
    assert link not in fitter.problem.links
    assert fitter.problem.node_by_id[site].resources is None
    validate(fitter.problem, fitter.plan())


@pytest.mark.parametrize("seed", range(60))
def test_a_plan_for_another_problem_is_repaired(seed):
    problem = random_problem(seed, nodes=6, demands=8)
    plan = repair(problem, repair(random_problem(seed + 1, nodes=7, demands=9), None))
    validate(problem, plan)
    assert all(rejection.reason != "no route was found" for rejection in plan.rejected)


@pytest.mark.parametrize("seed", range(30))
def test_an_exhausted_search_still_gives_valid_plans(seed, monkeypatch):
    monkeypatch.setattr(search, "_LABEL_BUDGET", 2)
    problem = random_problem(seed, nodes=6, demands=6)
    validate(problem, repair(problem, None))


def test_a_long_chain_in_any_order_is_served_along_the_way():
    line = "abcdefghijklmnop"
    functions = {name.upper(): {"sites": [name]} for name in line}
    links = " ".join(a + b for a, b in zip(line, line[1:]))
    wanted = demand("d", "ap", line.upper()[::-1], ordered=False)
    assert walks(fitted(sketch(links, line, functions, [wanted])).routes["d"]) == [line]


def test_a_walk_that_would_cross_a_narrow_link_twice_goes_round():
    links = {"ab": {"bandwidth_mbps": 10}, "ac": {"cost": 5}, "cb": {}}
    problem = sketch(links, "ab", {"f": {"sites": ["b"]}, "g": {"sites": ["a"]}})
    routes = Fitter(problem).fit(demand("d", "ab", "fg", rate_mbps=6))
    assert walks(routes)[0] in ("abacb", "acbab")


def test_a_demand_is_split_only_when_it_must_be():
    fitter = Fitter(sketch("ab", "a", {"f": {"capacity_mbps": 10}}))
    assert len(fitter.fit(demand("small", "ab", "f", rate_mbps=4, splittable=True))) == 1
    routes = fitter.fit(demand("large", "ab", "f", rate_mbps=36, splittable=True))
    assert sorted(route.share * 36 for route in routes) == pytest.approx([6, 10, 10, 10])
    assert len(fitter.plan().instances) == 4


def test_a_split_that_fails_leaves_nothing_behind():
    fitter = Fitter(sketch("ab", "a", {"f": {"capacity_mbps": 10, "max_instances": 2}}))
    assert isinstance(fitter.fit(demand("d", "ab", "f", rate_mbps=25, splittable=True)), Rejection)
    assert not fitter.instances


def test_best_effort_gets_its_whole_chain_in_shares():
    wanted = demand("d", "ab", "f", rate_mbps=15, splittable=True, best_effort=True)
    problem = sketch("ab", "a", {"f": {"capacity_mbps": 10}}, [wanted])
    assert validate(problem, repair(problem, None)).unserved == 0


@pytest.mark.parametrize(
    ("links", "sites", "function", "fields", "words"),
    [
        ("ac bd", "a", {}, {}, "no path leads from a to b"),
        ("ab", "", {}, {}, "no site can host f"),
        ("ab bc", "c", {}, {"pinned": True, "path": ["a", "b"]}, "on its pinned path"),
        ({"ab": {"delay_ms": 3}}, "a", {}, {"max_delay_ms": 2}, "max_delay_ms (2)"),
        ({"ab": {"bandwidth_mbps": 4}}, "a", {}, {}, "bandwidth_mbps from a to b (4)"),
        ({"ab": {"bandwidth_mbps": 6}}, "a", {}, {"reply_mbps": 7}, "bandwidth_mbps from b to a (6)"),
        ("ab", "a", {"capacity_mbps": 4}, {}, "capacity_mbps of one f (4)"),
        ("ab", "a", {"max_flows": 0}, {}, "max_flows"),
        ("ab", "a", {"max_instances": 0}, {}, "max_instances (0)"),
        ("ab", {"a": {"ram": 1}}, {"resources": {"ram": 2}}, {}, "the ram for a new f"),
    ],
)
def test_a_rejection_names_its_limit(links, sites, function, fields, words):
    wanted = demand("d", "ab", "f", rate_mbps=5, **fields)
    problem = sketch(links, sites, {"f": function}, [wanted])
    assert words in Fitter(problem).fit(wanted).reason
    assert words in explain(problem, Plan(), wanted)


def test_a_rejection_names_the_rules():
    problem = sketch("ab", "a", {"f": {}})
    problem = problem.model_copy(update={"nodes": [Node(id="a", resources={}, max_rules=3), Node(id="b")]})
    assert "max_rules of a (3)" in Fitter(problem).fit(demand("d", "ab", "f", rules=2)).reason


def test_a_cut_link_keeps_the_instances_even_where_others_are_nearer():
    problem = sketch(RING, "bd", {"f": {"at": {"d": {"cost": 0}}}}, [demand("d", "ac", "f")])
    fitter = fitted(problem)
    plan, instances = fitter.plan(), crossed(fitter, "d")
    assert fail_link(fitter, "d", "a") == ["d"]
    assert (walks(fitter.routes["d"]), crossed(fitter, "d")) == (["abcdc"], instances)
    assert repair(fitter.problem, plan).routes == fitter.routes["d"]
    assert fail_link(fitter, "d", "a") == fail_link(fitter, "a", "nowhere") == []


def test_a_failed_site_keeps_the_rest_of_the_chain():
    functions = {"f": {"sites": ["b"]}, "g": {"sites": ["c", "d"], "at": {"d": {"cost": 9}}}}
    fitter = fitted(sketch(RING, "bcd", functions, [demand("d", "ac", "fg")]))
    first, second = crossed(fitter, "d")
    fail_site(fitter, "c")
    assert crossed(fitter, "d")[0] == first
    assert fitter.instances[crossed(fitter, "d")[1]].node == "d"
    assert second not in fitter.instances


def test_an_idle_instance_is_used_but_not_planned_and_gives_way_when_it_must():
    functions = {name: {"resources": {"cpu": 1}} for name in "fg"}
    fitter = Fitter(sketch("ab", {"a": {"cpu": 1}}, functions))
    assert fitter.open(Instance(id="running", function="f", node="a"))
    assert not fitter.open(Instance(id="too-many", function="f", node="a"))
    assert fitter.plan().instances == []
    fitter.fit(demand("first", "ab", "f"))
    assert crossed(fitter, "first") == ["running"]
    assert isinstance(fitter.fit(demand("second", "ab", "g")), Rejection)
    fitter.remove("first")
    fitter.complete()
    assert [instance.function for instance in fitter.instances.values()] == ["g"]
    assert [each.id for each in fitter.problem.demands] == ["second"]
    assert not fitter.rejected


def test_a_changed_demand_keeps_its_route_while_that_fits():
    fitter = Fitter(sketch(RING, "b", {"f": {"capacity_mbps": 10}, "g": {}}))
    fitter.fit(demand("other", "ac", "f", rate_mbps=4))
    routes = fitter.fit(demand("d", "ac", "f", rate_mbps=1))
    assert fitter.fit(demand("d", "ac", "f", rate_mbps=6)) == routes
    fitter.fit(demand("d", "ac", "f", rate_mbps=7))
    assert crossed(fitter, "d") != crossed(fitter, "other")
    fitter.fit(demand("d", "ac", "g"))
    assert fitter.instances[crossed(fitter, "d")[0]].function == "g"


def test_routes_that_are_not_adopted_are_remembered():
    problem = sketch(RING, "bd", {"f": {"capacity_mbps": 10, "cost": 9}})
    source = Fitter(problem)
    source.open(Instance(id="far", function="f", node="d"))
    routes = source.fit(demand("d", "ab", "f", rate_mbps=1))
    fitter = Fitter(problem)
    fitter.open(Instance(id="near", function="f", node="b"))
    fitter.open(source.instances["far"])
    assert fitter.adopt(demand("d", "ab", "f", rate_mbps=2), routes)
    assert not fitter.adopt(demand("d", "ab", "f", rate_mbps=11), routes)
    assert "d" not in fitter.routes
    fitter.fit(demand("d", "ab", "f", rate_mbps=9))
    assert crossed(fitter, "d") == ["far"]


@pytest.mark.parametrize(
    "wanted", [demand("d", "az"), demand("d", "ab", "z"), demand("d", "ab", pinned=True)]
)
def test_a_demand_that_the_problem_cannot_hold_is_bad_input(wanted):
    fitter = Fitter(sketch("ab", "a", {}))
    with pytest.raises(InputError, match="demand d"):
        fitter.fit(wanted)
    assert fitter.problem.demands == []
