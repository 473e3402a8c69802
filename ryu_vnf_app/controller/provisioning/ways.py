"""Chooses the walks of flows that are not planned, and counts which walks and cables the flows take."""

from __future__ import annotations

from collections.abc import Iterable

from ryu_vnf_app.controller.routes import LiveRoute, LiveRoutes, Rendering
from ryu_vnf_app.controller.traffic.flow import Flow
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.network.topology import DirectedLink


def plain_route(world: World, flow: Flow) -> LiveRoutes:
    """It keeps a walk that avoids a full link, and its present or adopted one if none is shorter."""
    topology, kept = world.topology, flow.path.kept_walk
    if kept and all(pair in topology.best for pair in zip(kept, kept[1:])):
        return (LiveRoute(1, kept),)
    flow.path.kept_walk, ends = (), (flow.src.dpid, flow.dst.dpid)
    if present := flow.path.rendering.routes or flow.plan.routes:
        former = present[0].walk
        if (former[0], former[-1]) == ends and topology.is_shortest(former):
            return (LiveRoute(1, former),)
    walk = world.spreading.walk(topology, *ends)
    return (LiveRoute(1, walk),) if walk else ()


def count(world: World, flow: Flow, new: Rendering) -> None:
    """So that the next flow can take the least used of equal ways."""
    topology, spreading = world.topology, world.spreading
    if not flow.is_planned:  # planning counts the walks that it chooses
        spreading.set_walks(flow, [route.walk for route in new.routes])
    if (topology.has_parallel_links or flow.path.cables) and flow.kind != "multicast":
        set_cables(world, flow, (link for path in new.paths for link in path.links))


def set_cables(world: World, flow: Flow, links: Iterable[DirectedLink]) -> None:
    """Where links are parallel, the flow keeps to these."""
    world.spreading.count_cables(flow.path.cables, -1)
    flow.path.cables = world.topology.parallel_ends(links)
    world.spreading.count_cables(flow.path.cables, 1)
