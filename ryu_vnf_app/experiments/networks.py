"""Networks for the experiments, as graphs with string nodes and `delay_ms` on each edge."""

from __future__ import annotations

import random
from collections.abc import Mapping
from itertools import combinations
from typing import TYPE_CHECKING, Optional

import networkx as nx
import topohub

from ryu_vnf_app.model import Link, Node

if TYPE_CHECKING:
    Graph = nx.Graph[str]

FIBRE_KM_PER_MS = 200


def published(key: str) -> Graph:
    """A network from TopoHub, such as `sndlib/germany50`.

    Where it has a traffic matrix, `graph.graph["demands"]` maps (source, destination) to a rate.
    """
    data = topohub.get(key)
    graph: Graph = nx.Graph()
    graph.add_nodes_from(str(node["id"]) for node in data["nodes"])
    for edge in data["edges"]:
        graph.add_edge(str(edge["source"]), str(edge["target"]), delay_ms=edge["dist"] / FIBRE_KM_PER_MS)
    matrix = data["graph"].get("demands") or {}
    graph.graph["demands"] = {(str(a), str(b)): rate for a, row in matrix.items() for b, rate in row.items()}
    return graph


def random_connected(nodes: int, links: int, rng: random.Random) -> Graph:
    """A random tree, and further random links up to `links` in all."""
    names = [str(index) for index in range(nodes)]
    graph: Graph = nx.Graph()
    graph.add_nodes_from(names)
    graph.add_edges_from(((names[rng.randrange(i)], names[i]) for i in range(1, nodes)), delay_ms=1)
    absent = [pair for pair in combinations(names, 2) if not graph.has_edge(*pair)]
    graph.add_edges_from(rng.sample(absent, links - (nodes - 1)), delay_ms=1)
    return graph


def random_shortest_path(graph: Graph, rng: random.Random) -> list[str]:
    """A path of fewest hops between two random nodes."""
    source, target = rng.sample(list(graph), 2)
    return list(nx.shortest_path(graph, source, target))


def nodes_of(graph: Graph, sites: Optional[Mapping[str, dict[str, float]]] = None) -> list[Node]:
    """`sites` gives each site's resources. Without it, every node is a site without limits."""
    return [Node(id=node, resources={} if sites is None else sites.get(node)) for node in graph]


def links_of(graph: Graph, bandwidth_mbps: Optional[float] = None) -> list[Link]:
    return [
        Link(a=a, b=b, delay_ms=data["delay_ms"], bandwidth_mbps=bandwidth_mbps)
        for a, b, data in graph.edges(data=True)
    ]
