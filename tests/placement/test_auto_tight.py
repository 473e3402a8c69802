"""`auto` where the demands only just fit: it serves them, and its bound and its reasons stay true."""

import numpy as np
import pytest

from benchmarks.problems import random_graph, tight_problem
from ryu_vnf_app.model import Objective, measure
from ryu_vnf_app.placement import auto, solve
from ryu_vnf_app.placement.auto import network_bound
from ryu_vnf_app.placement.auto.bound import Bound
from ryu_vnf_app.placement.auto.budget import Budget
from ryu_vnf_app.placement.auto.encoding import Encoding
from ryu_vnf_app.placement.auto.fallback import fit
from ryu_vnf_app.placement.auto.incumbents import with_incumbents
from ryu_vnf_app.placement.auto.negotiator import Negotiator, negotiable
from ryu_vnf_app.placement.auto.neighbourhood import serve_more
from ryu_vnf_app.placement.auto.network_bound import bound_on_network, least_unserved
from ryu_vnf_app.placement.auto.pricing import Weights, price
from ryu_vnf_app.placement.auto.reannealing import Reannealer
from ryu_vnf_app.placement.auto.rejections import unexplained
from ryu_vnf_app.placement.fitting import repair
from ryu_vnf_app.placement.options import Options
from tests.placement.problems import random_problem, with_traffic
from tests.placement.sketches import demand, sketch

NO_HURRY = Budget(np.inf, repeatable=True)


@pytest.fixture(scope="module", autouse=True)
def compiled():
    auto.compile_core()


def priced(problem):
    return price(Encoding(problem), Weights(**dict(problem.objective)))


@pytest.mark.parametrize("limits", ["links", "rules", "sites", "links rules sites"])
def test_all_are_served_where_some_plan_serves_all(limits):
    hard = 0
    for seed in range(8):
        problem, planted = tight_problem(random_graph(12, 22, seed), 14, sites=4, limits=limits, seed=seed)
        plan = solve(problem, iterations=10_000, time_limit=100)
        assert plan.rejected == [] and plan.lower_bound <= plan.cost <= planted.cost, seed
        hard += bool(repair(problem, None).rejected)
    assert hard, "these problems are no longer tight"


def test_a_seed_repeats_a_squeeze():
    problem, _ = tight_problem(random_graph(16, 30), 25, sites=4)
    one, other = (solve(problem, iterations=3000, time_limit=100) for _ in range(2))
    assert (one.routes, one.lower_bound) == (other.routes, other.lower_bound)


def test_a_negotiation_keeps_every_limit_and_counts_its_cost_truly():
    negotiated = 0
    for seed in range(150):
        problem = with_traffic(random_problem(seed, nodes=7, demands=10), seed % 2)
        start, model = repair(problem, None), priced(problem)
        if negotiable(model.model).any():
            negotiator = Negotiator(model, start, seed % 3, np.random.default_rng(seed))
            negotiator.run(300, NO_HURRY)
            if negotiator.cost < np.inf:
                assert unexplained(problem, *negotiator.result()).cost == pytest.approx(negotiator.cost), seed
                negotiated += negotiator.cost < start.cost - 1e-6
    assert negotiated >= 30


def test_prices_on_links_and_switches_raise_the_bound_but_never_above_a_plan():
    raised = counted = 0
    for seed in range(70):
        problem = with_traffic(random_problem(seed), seed % 2)
        model = priced(problem)
        if not model.encoding.network_limited:
            continue
        best, bound = solve(problem, "exact", time_limit=2), Bound(model.plain)
        bound.climb(lambda cost=best.cost: cost, 300, NO_HURRY)
        before = bound.value
        bound.raise_to(bound_on_network(model.plain, best.cost, 500, NO_HURRY, lambda _: False))
        unserved = measure(problem, best).unserved
        least = least_unserved(model.encoding, unserved, 500, NO_HURRY)
        assert bound.value <= best.cost + 1e-6 and least <= unserved + 1e-6, seed
        raised, counted = raised + (bound.value > before + 1e-3), counted + (least > 0)
    assert raised >= 5 and counted >= 5


def crossing_one_link(*rates, **objective):
    wanted = [demand(f"d{number}", "ab", "f", rate_mbps=mbps) for number, mbps in enumerate(rates)]
    problem = sketch({"ab": {"bandwidth_mbps": 10}}, "a", {"f": {}}, wanted)
    return problem.model_copy(update={"objective": Objective(**objective)})


@pytest.mark.parametrize(("rates", "least"), [((4, 4, 4), 1), ((6, 6, 6), 2), ((6, 6, 6, 6, 1), 3)])
def test_an_overloaded_link_is_in_the_bound(rates, least):
    verdict = "(proven: no plan serves more)"
    plan = solve(crossing_one_link(*rates, links=1), iterations=2000, time_limit=100)
    assert len(plan.rejected) == least and plan.lower_bound >= least * 1e6
    assert all("bandwidth_mbps" in each.reason and each.reason.endswith(verdict) for each in plan.rejected)


def test_whole_demands_that_cannot_share_a_link_are_in_the_bound(monkeypatch):
    """In shares, three such demands would fit the two ways."""
    links = {name: {"bandwidth_mbps": 10} for name in ("ab", "ac", "cb")}
    problem = sketch(links, "", {}, [demand(f"d{number}", "ab", "", rate_mbps=6) for number in range(3)])
    (rejection,) = solve(problem, iterations=500, time_limit=100).rejected
    assert rejection.reason.endswith("(proven: no plan serves more)")
    monkeypatch.setattr(network_bound, "MOST_CROSSINGS", 0)
    (rejection,) = solve(problem, iterations=500, time_limit=100).rejected
    assert "(not proven: " in rejection.reason
    (rejection,) = solve(problem, time_limit=100).rejected
    assert rejection.reason.endswith("(proven: no plan costs less)")


def test_the_knapsacks_of_tight_links_never_cut_off_the_optimum():
    for seed in range(5):
        problem, _ = tight_problem(random_graph(8, 13, seed), 8, sites=3, seed=seed)
        best = solve(problem, "exact", time_limit=100).cost
        assert (
            0.8 * best
            < bound_on_network(priced(problem).plain, best, 1000, NO_HURRY, lambda _: False)
            <= best + 1e-6
        )


def test_the_rejections_of_a_front_and_of_a_fitted_plan_have_verdicts():
    problem = sketch({"ab": {}}, "", {"f": {}}, [demand("d", "ab", "f")])
    for plan in solve(problem, "pareto-front", iterations=50, time_limit=100).front:
        assert plan.rejected[-1].reason.endswith("(proven: even alone, it cannot be served for less)")
    (rejection,) = fit(crossing_one_link(6, 6), Options(), "a test").rejected
    assert "(not proven: " in rejection.reason


def test_highs_finds_room_in_the_neighbourhood_of_a_rejection():
    hard = gained = 0
    for seed in range(6):
        problem, _ = tight_problem(random_graph(12, 22, seed), 14, sites=4, seed=seed)
        model, start = priced(problem), repair(problem, None)
        reannealer = Reannealer(model, Bound(model.plain).guide)
        plan = serve_more(model, start, reannealer, np.random.default_rng(seed), NO_HURRY) or start
        hard, gained = (
            hard + bool(start.rejected),
            gained + (measure(problem, plan).unserved < measure(problem, start).unserved),
        )
    assert gained >= hard - 1 >= 2


def with_a_newcomer(seed):
    """A running plan of all demands but one, for which it has left no room."""
    problem, _ = tight_problem(random_graph(16, 30, seed), 22, sites=4, seed=seed)
    for newcomer in sorted(problem.demands, key=lambda each: -each.rate_mbps):
        others = [each for each in problem.demands if each is not newcomer]
        running = solve(problem.model_copy(update={"demands": others}), iterations=3000, time_limit=100)
        if not running.rejected and repair(problem, running).rejected:
            return problem, running
    raise AssertionError("this problem is no longer tight")


@pytest.mark.parametrize("seed", [0, 1, 2, 6])  # on the last, annealing alone finds no room
def test_a_running_plan_makes_room_for_a_newcomer_and_most_of_it_stays(seed):
    problem, running = with_a_newcomer(seed)
    settings = {
        "move_cost": 5,
        "start_cost": 10,
        "iterations": 20_000,
        "time_limit": 100,
        "parameters": {"threads": 1},
    }
    plan = solve(problem, previous=running, **settings)
    assert plan.rejected == []
    assert sum(route in plan.routes for route in running.routes) >= len(running.routes) / 2
    before = {each.id: each for each in running.instances}
    assert all(before.get(each.id, each) == each for each in plan.instances)
    assert sorted(solve(problem, previous=plan, **settings).routes, key=str) == sorted(plan.routes, key=str)


def test_a_negotiation_pays_for_what_it_moves_and_starts_and_leaves_kept_demands_alone():
    moved = 0
    for seed in range(60):
        problem = random_problem(seed, nodes=7, demands=10)
        start = repair(problem, None)
        kept = frozenset(route.demand for route in start.routes[::3])
        model = price(Encoding(problem, start), Weights(**dict(problem.objective)), start_cost=0.3)
        model, _ = with_incumbents(model, Options(previous=start, move_cost=0.2, keep=kept))
        negotiator = Negotiator(model, start, 0, np.random.default_rng(seed))
        if negotiator.run(300, NO_HURRY) and negotiator.cost < np.inf:
            plan = unexplained(problem, *negotiator.result())
            changed = {route.demand for route in start.routes if route not in plan.routes}
            started = sum(each not in start.instances for each in plan.instances)
            assert negotiator.cost == pytest.approx(
                plan.cost + 0.2 * len(changed) + 0.3 * started, abs=1e-3
            ), seed
            assert not changed & kept
            moved += bool(changed)
    assert moved >= 5


@pytest.mark.parametrize("algorithm", ["auto", "exact"])
@pytest.mark.parametrize("unserved", [1e7, 1e10])
def test_a_saving_that_is_tiny_beside_a_rejection_is_not_rounded_out_of_the_bound(algorithm, unserved):
    """The demand gets no function either way. Rejecting it would save its link, but it is owed a route."""
    wanted = [demand("d", "ab", "f", best_effort=True)]
    problem = sketch({"ab": {"cost": 0.5, "bandwidth_mbps": 10}}, "", {"f": {}}, wanted)
    problem = problem.model_copy(update={"objective": Objective(links=1, unserved=unserved)})
    assert solve(problem, algorithm, time_limit=100).lower_bound <= unserved


@pytest.mark.parametrize("freedom", ["splittable", "best_effort"])
def test_more_freedom_gives_no_worse_plan(freedom):
    for seed in range(3):
        problem, _ = tight_problem(random_graph(14, 26, seed), 20, sites=4, seed=seed)
        demands = [each.model_copy(update={freedom: True}) for each in problem.demands]
        freer = problem.model_copy(update={"demands": demands})
        strict, free = (solve(each, iterations=4000, time_limit=100) for each in (problem, freer))
        assert free.cost <= strict.cost + 1e-6 and not strict.rejected, seed
