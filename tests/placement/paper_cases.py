"""Builders for problems inside the models of Cohen, Sang and Tomassilli."""

import networkx as nx

from ryu_vnf_app.model import Problem


def problem_on_paths(functions, demands, sites=None, **fields):
    """The network is the union of the paths. Every node is a site unless `sites` gives their resources."""
    graph = nx.Graph()
    graph.add_nodes_from(sites or ())
    for demand in demands:
        nx.add_path(graph, demand["path"])
    return Problem.model_validate(
        {
            "nodes": [{"id": node, "resources": sites.get(node) if sites else {}} for node in sorted(graph)],
            "links": [{"a": a, "b": b} for a, b in graph.edges],
            "functions": functions,
            "demands": [{"id": f"d{index}", **demand} for index, demand in enumerate(demands, 1)],
            **fields,
        }
    )


def pinned(path, chain, **fields):
    return {
        "src": path[0],
        "dst": path[-1],
        "path": list(path),
        "chain": list(chain),
        "pinned": True,
        **fields,
    }


def tree_paths(rng, nodes, count, direction):
    """Paths in a random tree that run "up", "down", "either" way, or "anywhere"."""
    tree = nx.Graph((f"n{rng.randrange(max(0, node - 3), node)}", f"n{node}") for node in range(1, nodes))
    for _ in range(count):
        start = rng.choice(list(tree))
        if direction == "anywhere":
            yield nx.shortest_path(tree, start, rng.choice(list(tree)))
            continue
        path = nx.shortest_path(tree, start, "n0")
        path = path[: rng.randint(1, len(path))]
        yield path[::-1] if direction == "down" or (direction == "either" and rng.random() < 0.5) else path


def mesh_paths(rng, nodes, count):
    """Loop-free paths in a complete graph."""
    return [[f"n{node}" for node in rng.sample(range(nodes), rng.randint(2, 4))] for _ in range(count)]
