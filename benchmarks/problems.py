"""Seeded problems in the shapes of the papers' experiments.

A `network` is a key of the TopoHub package, such as "sndlib/germany50" or "gabriel/200/0", or a graph whose
edges have `delay_ms`. The same arguments always give the same problem.
"""

from __future__ import annotations

import math
import random
from collections.abc import Sequence
from typing import Any, Union

import networkx as nx
import topohub

from ryu_vnf_app.model import (
    Demand,
    Function,
    Instance,
    Link,
    Node,
    Objective,
    Plan,
    Problem,
    Route,
    Stop,
    make_plan,
    measure,
)

Network = Union[str, nx.Graph]

KM_PER_MS = 200  # light in fibre

# After Bari et al., "On Orchestrating Virtual Network Functions": cores, delay in ms, capacity in Mbit/s.
MIDDLEBOXES = {
    "firewall": (4, 0.045, 900),
    "proxy": (4, 0.04, 900),
    "ids": (8, 0.001, 600),
    "nat": (2, 0.01, 900),
}


def load_graph(network: Network) -> nx.Graph:
    if not isinstance(network, str):
        return network
    graph = nx.Graph()
    for edge in topohub.get(network)["edges"]:
        delay = max(0.01, round(edge["dist"] / KM_PER_MS, 2))
        graph.add_edge(f"n{edge['source']}", f"n{edge['target']}", delay_ms=delay)
    return graph


def random_tree(nodes: int, seed: int = 0, reach: int = 8) -> nx.Graph:
    """Rooted at n0. Each node hangs from one of the `reach` nodes before it, so a small reach is deep."""
    rng = random.Random(seed)
    graph = nx.Graph()
    for index in range(1, nodes):
        graph.add_edge(f"n{rng.randrange(max(0, index - reach), index)}", f"n{index}", delay_ms=1)
    return graph


def random_graph(nodes: int, links: int, seed: int = 0) -> nx.Graph:
    """A random tree, with random links added until there are `links`."""
    rng = random.Random(seed)
    graph = random_tree(nodes, seed, reach=nodes)
    names = list(graph)
    while graph.number_of_edges() < min(links, nodes * (nodes - 1) // 2):
        graph.add_edge(*rng.sample(names, 2), delay_ms=1)
    return graph


def chain_problem(
    network: Network, demands: int, seed: int = 0, *, functions: int = 30, upstream: bool = False
) -> Problem:
    """Tomassilli et al.: ordered chains on pinned paths, set-up costs from 1 to 5, no capacities.

    With `upstream`, the network is a tree, demands run toward n0, and they share three short chains.
    """
    rng, graph = random.Random(seed), load_graph(network)
    catalogue = {
        f"f{index}": {"at": {node: {"cost": rng.randint(1, 5)} for node in graph}}
        for index in range(functions)
    }

    def draw_chain(longest: int) -> list[str]:
        return rng.sample(list(catalogue), min(functions, rng.randint(2, longest)))

    shared = [draw_chain(3) for _ in range(3)]
    wanted = [
        _along(_draw_path(rng, graph, upstream))
        | {"pinned": True, "chain": rng.choice(shared) if upstream else draw_chain(6)}
        for _ in range(demands)
    ]
    return _problem(graph, {node: {} for node in graph}, catalogue, wanted, {"setup": 1})


def onpath_problem(network: Network, demands: int, seed: int = 0, *, upstream: bool = False) -> Problem:
    """Sang et al.: one function of capacity 10, splittable demands on pinned paths, fewest instances."""
    rng, graph = random.Random(seed), load_graph(network)
    wanted = [
        _along(_draw_path(rng, graph, upstream))
        | {"pinned": True, "splittable": True, "chain": ["ids"], "rate_mbps": round(rng.uniform(0.1, 4), 2)}
        for _ in range(demands)
    ]
    return _problem(graph, {node: {} for node in graph}, {"ids": {"capacity_mbps": 10}}, wanted, {"setup": 1})


def location_problem(
    network: Network,
    demands: int,
    seed: int = 0,
    *,
    sites: int = 40,
    functions: int = 30,
    capacitated: bool = True,
) -> Problem:
    """Cohen et al.: sets of functions, sites of limited size, set-up cost plus distance from the path."""
    rng, graph = random.Random(seed), load_graph(network)
    chosen = rng.sample(list(graph), min(sites, len(graph)))
    sizes = {
        node: {"vms": rng.randint(200, 500) if capacitated else rng.randint(100, 250)} for node in chosen
    }
    catalogue = {
        f"f{index}": {
            "resources": {"vms": rng.randint(20, 90)},
            "max_flows": rng.randint(5, 15) if capacitated else None,
            "at": {node: {"cost": rng.randint(3, 15)} for node in chosen},
        }
        for index in range(functions)
    }
    wanted = [
        _along(_draw_path(rng, graph, False))
        | {"ordered": False, "chain": rng.sample(list(catalogue), min(functions, rng.randint(1, 4)))}
        for _ in range(demands)
    ]
    return _problem(graph, sizes, catalogue, wanted, {"setup": 1, "detour": 1})


def joint_problem(network: Network, demands: int, seed: int = 0, *, functions: int = 5) -> Problem:
    """Crichigno et al.: best-effort sets of functions, free routes, three resources that do not suffice."""
    rng, graph = random.Random(seed), load_graph(network).copy()
    for a, b in graph.edges:
        graph.edges[a, b]["cost"] = rng.randint(1, 10)
    kinds = ("cpu", "ram", "disk")
    chosen = rng.sample(list(graph), max(1, len(graph) * 4 // 5))
    sizes = {node: {kind: rng.randint(30, 300) for kind in kinds} for node in chosen}
    catalogue = {}
    for index in range(functions):
        allowed = rng.sample(chosen, max(1, round(len(chosen) * rng.uniform(0.45, 0.7))))
        terms = {
            node: {
                "cost": rng.randint(10, 100),
                "max_flows": rng.randint(1, 3),
                "resources": {kind: rng.randint(5, 100) for kind in kinds},
            }
            for node in allowed
        }
        catalogue[f"f{index}"] = {"sites": allowed, "at": terms}
    wanted = [
        dict(zip(("src", "dst"), rng.sample(list(graph), 2)))
        | {"chain": list(catalogue), "ordered": False, "best_effort": True}
        for _ in range(demands)
    ]
    return _problem(graph, sizes, catalogue, wanted, {"setup": 1, "links": 1, "unserved": 1000})


def delay_problem(
    network: Network,
    demands: int,
    seed: int = 0,
    *,
    sites: int = 40,
    mean_mbps: float = 2.0,
    bandwidth_mbps: float = 10_000,
) -> Problem:
    """Lange et al.: ordered chains of middleboxes, free routes, capacities, bandwidth and delay bounds.

    A demand's bound is 2 to 5 times the least delay that it could have.
    """
    rng, graph = random.Random(seed), load_graph(network).copy()
    nx.set_edge_attributes(graph, bandwidth_mbps, "bandwidth_mbps")
    chosen = rng.sample(list(graph), min(sites, len(graph)))
    away = [nx.single_source_dijkstra_path_length(graph, site, weight="delay_ms") for site in chosen]
    catalogue = {
        name: {"cost": cores, "resources": {"cpu": cores}, "delay_ms": delay, "capacity_mbps": capacity}
        for name, (cores, delay, capacity) in MIDDLEBOXES.items()
    }
    nodes, wanted = list(graph), []
    for _ in range(demands):
        src, dst = rng.sample(nodes, 2)
        chain = rng.sample(list(catalogue), rng.randint(1, len(catalogue)))
        least = min(site[src] + site[dst] for site in away) + sum(MIDDLEBOXES[name][1] for name in chain)
        rate = min(400.0, mean_mbps / 2 * rng.lognormvariate(0, 1.2))
        limits = {"rate_mbps": round(rate, 3), "max_delay_ms": round(least * rng.uniform(2, 5), 3)}
        wanted.append({"src": src, "dst": dst, "chain": chain, **limits})
    sizes = {node: {"cpu": 160} for node in chosen}
    return _problem(graph, sizes, catalogue, wanted, {"setup": 10, "links": 1})


def facility_problem(sites: int, demands: int, seed: int = 0, *, spare: float = 2) -> Problem:
    """Single-source facility location on a plane. All sites together hold `spare` times the load."""
    rng = random.Random(seed)
    places = {name: (rng.random(), rng.random()) for name in (*_names("s", sites), *_names("c", demands))}
    rates = {name: rng.randint(5, 35) for name in _names("c", demands)}
    sizes = {name: rng.uniform(0.2, 1.8) for name in _names("s", sites)}
    scale = spare * sum(rates.values()) / sum(sizes.values())
    terms = {
        name: {
            "capacity_mbps": round(scale * size),
            "cost": round(rng.uniform(100, 130) * (scale * size) ** 0.5),
        }
        for name, size in sizes.items()
    }
    links = [
        {"a": a, "b": b, "cost": round(50 * math.dist(places[a], places[b]))} for a in rates for b in sizes
    ]
    return Problem.model_validate(
        {
            "objective": {"links": 1},
            "nodes": [{"id": name, "resources": {"cpu": 1} if name in sizes else None} for name in places],
            "links": links,
            "functions": {"f": {"resources": {"cpu": 1}, "at": terms}},
            "demands": [{"id": x, "src": x, "dst": x, "chain": ["f"], "rate_mbps": rates[x]} for x in rates],
        }
    )


def cover_problem(sites: int, demands: int, seed: int = 0, *, density: float = 0.05) -> Problem:
    """Set cover: a delay bound lets each demand reach only the sites next to it."""
    rng, names = random.Random(seed), _names("s", sites)
    near = {name: rng.sample(names, max(2, round(density * sites))) for name in _names("c", demands)}
    return Problem.model_validate(
        {
            "nodes": [*({"id": name, "resources": {}} for name in names), *({"id": name} for name in near)],
            "links": [{"a": a, "b": b, "delay_ms": 1} for a in near for b in near[a]],
            "functions": {"f": {"at": {name: {"cost": rng.randint(1, 100)} for name in names}}},
            "demands": [{"id": x, "src": x, "dst": x, "chain": ["f"], "max_delay_ms": 2} for x in near],
        }
    )


def packing_problem(demands: int, seed: int = 0, chain: Sequence[str] = ("f",)) -> Problem:
    """Bin packing: one node, rates of 20 to 100 Mbit/s, and instances of 150."""
    rng = random.Random(seed)
    ends = {"src": "n", "dst": "n", "chain": list(chain)}
    return Problem.model_validate(
        {
            "nodes": [{"id": "n", "resources": {}}],
            "functions": {name: {"capacity_mbps": 150} for name in chain},
            "demands": [{"id": x, "rate_mbps": rng.randint(20, 100), **ends} for x in _names("d", demands)],
        }
    )


def _names(stem: str, count: int) -> list[str]:
    return [f"{stem}{number}" for number in range(count)]


def _draw_path(rng: random.Random, graph: nx.Graph, upstream: bool) -> list[str]:
    if not upstream:
        return list(nx.shortest_path(graph, *rng.sample(list(graph), 2)))
    to_root = nx.shortest_path(graph, rng.choice([node for node in graph if node != "n0"]), "n0")
    return list(to_root[: rng.randint(2, len(to_root))])


def _along(path: list[str]) -> dict[str, Any]:
    return {"src": path[0], "dst": path[-1], "path": path}


def _problem(
    graph: nx.Graph,
    sites: dict[str, Any],
    functions: dict[str, Any],
    demands: list[dict[str, Any]],
    objective: dict[str, float],
) -> Problem:
    return Problem.model_validate(
        {
            "objective": objective,
            "nodes": [{"id": node, "resources": sites.get(node)} for node in graph],
            "links": [{"a": a, "b": b, **terms} for a, b, terms in graph.edges(data=True)],
            "functions": functions,
            "demands": [{"id": f"d{index}", **demand} for index, demand in enumerate(demands)],
        }
    )


def tight_problem(
    graph: nx.Graph, demands: int, sites: int, limits: str = "links", seed: int = 0
) -> tuple[Problem, Plan]:
    """A fairly short plan that serves all, and a problem whose limits are 0 to 5% above what that plan needs.

    `limits` names those that it has: any of "links", "rules" and "sites".
    """
    rng = random.Random(seed)
    places = rng.sample(list(graph), sites)
    functions = {
        name: Function(cost=cost, capacity_mbps=mbps, resources={"cpu": cpu})
        for name, cost, mbps, cpu in (("fw", 8, 500, 2), ("ids", 20, 350, 4), ("nat", 5, 600, 1))
    }
    hops = {site: nx.single_source_shortest_path_length(graph, site) for site in places}
    wanted, routes, room = [], [], {}
    for number in range(demands):
        chain = rng.sample(list(functions), 1 if "sites" in limits else rng.randint(1, 2))
        mbps = round(min(350, rng.lognormvariate(4.8 if "sites" in limits else 3.7, 1)))
        src, dst = rng.sample(list(graph), 2)
        wanted.append(Demand(id=f"d{number}", src=src, dst=dst, chain=chain, rate_mbps=mbps))
        walk, stops = [src], []
        for name in chain:
            site = min(places, key=lambda each: hops[each][walk[-1]] + hops[each][dst] + rng.uniform(0, 3))
            walk += nx.shortest_path(graph, walk[-1], site, lambda *_: rng.uniform(1, 2))[1:]
            fitting = (each for each, left in room.items() if each[:2] == (name, site) and left >= mbps)
            instance = next(fitting, (name, site, f"{name}-{len(room)}"))
            room[instance] = room.get(instance, functions[name].capacity_mbps) - mbps
            stops.append(Stop(instance=instance[2], hop=len(walk) - 1))
        walk += nx.shortest_path(graph, walk[-1], dst)[1:]
        routes.append(Route(demand=f"d{number}", walk=walk, stops=stops))
    if "sites" in limits:  # each instance's last demand fills it
        last = {route.stops[0].instance: number for number, route in enumerate(routes)}
        for (_, _, name), left in room.items():
            filling = wanted[last[name]]
            wanted[last[name]] = filling.model_copy(update={"rate_mbps": filling.rate_mbps + left})
    instances = [Instance(id=name, function=function, node=site) for function, site, name in room]

    def problem_with(bandwidth, rules, cpu) -> Problem:
        return Problem(
            objective=Objective(links=1),
            nodes=[Node(id=n, resources=cpu(n) if n in places else None, max_rules=rules(n)) for n in graph],
            links=[Link(a=a, b=b, bandwidth_mbps=bandwidth(a, b)) for a, b in graph.edges],
            functions=functions,
            demands=wanted,
        )

    def above(need: float, kind: str) -> int | None:
        return int(need * rng.uniform(1, 1.05)) if kind in limits else None

    def cpu_at(site: str) -> dict[str, float]:
        need = sum(functions[each.function].resources["cpu"] for each in instances if each.node == site)
        return {"cpu": above(need, "sites")} if "sites" in limits else {}

    roomy = problem_with(lambda *_: None, lambda _: 10**9, lambda _: {})
    used = measure(roomy, Plan(instances=instances, routes=routes))
    problem = problem_with(
        lambda a, b: above(max(used.link_mbps[a, b], used.link_mbps[b, a]), "links"),
        lambda node: above(used.node_rules[node], "rules"),
        cpu_at,
    )
    return problem, make_plan(problem, instances, routes)
