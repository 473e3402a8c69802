"""Small seeded problems that mix all the features of the model."""

import random

import networkx as nx

from ryu_vnf_app.model import Problem

FEATURES = frozenset(
    {
        "bandwidth",
        "best_effort",
        "capacity",
        "delay",
        "detour",
        "disconnected",
        "distinct",
        "licences",
        "max_flows",
        "pinned",
        "repeats",
        "reply",
        "resources",
        "rules",
        "site_terms",
        "splittable",
        "unordered",
    }
)


def random_problem(seed, *, nodes=5, demands=4, functions=3, longest_chain=3, features=FEATURES):
    """Each seed draws about half of `features`; the others are absent. Limits are tight enough to bind."""
    rng = random.Random(seed)
    drawn = {feature for feature in sorted(FEATURES) if rng.random() < 0.5} & set(features)

    def has(feature, chance=0.6):
        return rng.random() < chance and feature in drawn

    names = [f"n{index}" for index in range(nodes)]
    graph = _graph(rng, names, has("disconnected", 0.3))
    sites = rng.sample(names, rng.randint(min(2, nodes), nodes))
    catalogue = {f"f{index}": _function(rng, has, sites) for index in range(functions)}
    wanted = [
        _demand(rng, has, f"d{index}", graph, list(catalogue), longest_chain) for index in range(demands)
    ]
    objective = {
        "setup": rng.choice([1, 1, 10]),
        "links": rng.choice([0, 1, 1]),
        "delay": rng.choice([0, 0, 0.5]),
        "detour": 2 if has("detour") and all("path" in demand for demand in wanted) else 0,
        "unserved": rng.choice([30, 1000, 1000]),
    }
    return Problem.model_validate(
        {
            "objective": objective,
            "nodes": [_node(rng, has, name, name in sites) for name in names],
            "links": [_link(rng, has, a, b) for a, b in graph.edges],
            "functions": catalogue,
            "demands": wanted,
        }
    )


def with_traffic(problem, weight=0.5):
    return problem.model_copy(update={"objective": problem.objective.model_copy(update={"traffic": weight})})


def _graph(rng, names, disconnected):
    graph = nx.Graph()
    graph.add_nodes_from(names)
    joined = names[:-1] if disconnected else names
    for index in range(1, len(joined)):
        graph.add_edge(joined[index], rng.choice(joined[:index]))
    for _ in range(len(joined) // 2 if len(joined) > 2 else 0):
        graph.add_edge(*rng.sample(joined, 2))
    return graph


def _node(rng, has, name, is_site):
    node = {"id": name}
    if is_site:
        node["resources"] = {kind: rng.randint(2, 8) for kind in ("cpu", "ram") if has("resources", 0.8)}
    if has("rules"):
        node["max_rules"] = rng.randint(3, 12)
    return node


def _link(rng, has, a, b):
    link = {"a": a, "b": b, "cost": rng.choice([0, 1, 1, 2, 3]), "delay_ms": rng.choice([0, 1, 2, 3.5])}
    if has("bandwidth"):
        link["bandwidth_mbps"] = rng.choice([4, 8, 12, 20])
    return link


def _function(rng, has, sites):
    function = {
        "cost": rng.randint(0, 6),
        "delay_ms": rng.choice([0, 0.5]),
        "resources": {"cpu": rng.randint(1, 4), "ram": rng.randint(0, 3)},
    }
    if has("capacity", 0.8):
        function["capacity_mbps"] = rng.choice([5, 8, 12])
    if has("max_flows"):
        function["max_flows"] = rng.randint(1, 3)
    if has("licences"):
        function["max_instances"] = rng.randint(0, 3)
    if has("site_terms"):
        function["sites"] = rng.sample(sites, rng.randint(1, len(sites)))
    if has("site_terms"):
        terms = {"cost": rng.randint(1, 9)}
        if has("capacity"):
            terms["capacity_mbps"] = rng.choice([3, 15])
        if has("resources"):
            terms["resources"] = {"cpu": rng.randint(1, 4)}
        function["at"] = {rng.choice(sites): terms}
    return function


def _demand(rng, has, name, graph, functions, longest_chain):
    src, dst = rng.choices(list(graph), k=2)
    length = rng.choice([0, *range(1, longest_chain + 1), *range(1, longest_chain + 1)])
    if has("repeats"):
        chain = rng.choices(functions, k=length)
    else:
        chain = rng.sample(functions, min(length, len(functions)))
    demand = {
        "id": name,
        "src": src,
        "dst": dst,
        "chain": chain,
        "rate_mbps": rng.choice([0, 1, 2.5, 4, 6]),
        "reply_mbps": rng.choice([0.5, 2]) if has("reply") else 0,
        "ordered": not has("unordered"),
        "splittable": has("splittable"),
        "best_effort": has("best_effort"),
        "distinct": has("distinct"),
        "rules": rng.randint(0, 2) if has("rules") else 1,
    }
    if has("delay"):
        demand["max_delay_ms"] = rng.choice([2, 5, 8, 12])
    if nx.has_path(graph, src, dst):
        demand["path"] = nx.shortest_path(graph, src, dst)
        demand["pinned"] = has("pinned")
    return demand
