"""A fitter moved to a changed network keeps what still fits, and never breaks a limit."""

import random

import networkx as nx
import pytest

from ryu_vnf_app.model import Demand, Function, Link, Node, Problem, validate
from ryu_vnf_app.placement.fitting import Fitter

GRAPH = nx.relabel_nodes(nx.connected_watts_strogatz_graph(9, 4, 0.3, seed=1), str)


def network(rng):
    """Any part of the graph, with other limits and delays each time."""
    names = [name for name in GRAPH if rng.random() < 0.95]
    nodes = [
        Node(
            id=name,
            resources=rng.choice([None, {"cpu": 1}, {"cpu": 3}]),
            max_rules=rng.choice([None] * 4 + [12]),
        )
        for name in rng.sample(names, len(names))
    ]
    links = [
        Link(a=a, b=b, delay_ms=rng.choice([1, 1, 1, 4]), bandwidth_mbps=rng.choice([None, None, 8, 30]))
        for a, b in (rng.sample(edge, 2) for edge in GRAPH.subgraph(names).edges)
        if rng.random() < 0.9
    ]
    functions = {
        name: Function(
            resources={"cpu": 1},
            capacity_mbps=rng.choice([20] * 5 + [9]),
            max_instances=rng.choice([None, 2]),
        )
        for name in "fg"
    }
    return Problem(nodes=nodes, links=links, functions=functions)


def add_demands(fitter, rng, count):
    for _ in range(count):
        src, dst = rng.sample([node.id for node in fitter.problem.nodes], 2)
        rates = {"rate_mbps": rng.choice([0, 1, 3]), "reply_mbps": rng.choice([0, 2])}
        chain, bound = rng.sample("fg", rng.randint(0, 2)), rng.choice([None, 6])
        fitter.fit(
            Demand(id=str(rng.randrange(25)), src=src, dst=dst, chain=chain, max_delay_ms=bound, **rates)
        )


@pytest.mark.parametrize("seed", range(20))
def test_only_the_displaced_change_and_the_plan_is_valid_for_the_new_network(seed):
    rng = random.Random(seed)
    fitter, kept, moved = Fitter(network(rng)), 0, 0
    for _ in range(12):
        add_demands(fitter, rng, 10)
        before, problem = dict(fitter.routes), network(rng)
        closing = [name for name in fitter.instances if rng.random() < 0.1]
        displaced = fitter.rebase(problem, closing)
        assert dict(fitter.routes) == {
            name: routes for name, routes in before.items() if name not in displaced
        }
        assert not fitter.instances.keys() & set(closing)
        kept, moved = kept + len(fitter.routes), moved + len(displaced)
        fitter.complete()
        validate(problem.model_copy(update={"demands": fitter.problem.demands}), fitter.plan())
        assert fitter.rebase(problem) == []
    assert kept > 10 and moved > 10


def test_what_a_released_demand_held_is_free_again():
    def line(mbps):
        return Problem(nodes=[Node(id="a"), Node(id="b")], links=[Link(a="a", b="b", bandwidth_mbps=mbps)])

    fitter = Fitter(line(None))
    for name in "123":
        fitter.fit(Demand(id=name, src="a", dst="b", chain=[], rate_mbps=4))
    assert fitter.rebase(line(9)) == ["3"]
    assert fitter.rebase(line(12)) == []
    fitter.complete()
    assert sorted(fitter.routes) == ["1", "2", "3"]
