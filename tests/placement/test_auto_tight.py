"""`auto` where the demands only just fit: it serves them, and its bound and its reasons stay true."""

import numpy as np
import pytest

from benchmarks.problems import random_graph, tight_problem
from ryu_vnf_app.model import Objective, measure
from ryu_vnf_app.placement import auto, solve
from ryu_vnf_app.placement.auto.bound import Bound, least_unserved
from ryu_vnf_app.placement.auto.budget import Budget
from ryu_vnf_app.placement.auto.encoding import Encoding
from ryu_vnf_app.placement.auto.negotiator import Negotiator, movable
from ryu_vnf_app.placement.auto.pricing import Weights, price
from ryu_vnf_app.placement.auto.rejections import unexplained
from ryu_vnf_app.placement.fitting import repair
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
        if movable(model, start).any():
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
        bound.climb_on_network(best.cost, 500, NO_HURRY)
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


def test_a_rejection_that_no_bound_proves_says_so():
    """In shares, three such demands would fit the two links."""
    links = {name: {"bandwidth_mbps": 10} for name in ("ab", "ac", "cb")}
    wanted = [demand(f"d{number}", "ab", "", rate_mbps=6) for number in range(3)]
    problem = sketch(links, "", {}, wanted)
    (rejection,) = solve(problem, iterations=500, time_limit=100).rejected
    assert "(not proven: " in rejection.reason
    (rejection,) = solve(problem, time_limit=100).rejected
    assert rejection.reason.endswith("(proven: no plan costs less)")


@pytest.mark.parametrize("algorithm", ["auto", "exact"])
@pytest.mark.parametrize("unserved", [1e7, 1e10])
def test_a_saving_that_is_tiny_beside_a_rejection_is_not_rounded_out_of_the_bound(algorithm, unserved):
    """The demand gets no function either way. Rejecting it would save its link, but it is owed a route."""
    wanted = [demand("d", "ab", "f", best_effort=True)]
    problem = sketch({"ab": {"cost": 0.5, "bandwidth_mbps": 10}}, "", {"f": {}}, wanted)
    problem = problem.model_copy(update={"objective": Objective(links=1, unserved=unserved)})
    assert solve(problem, algorithm, time_limit=100).lower_bound <= unserved
