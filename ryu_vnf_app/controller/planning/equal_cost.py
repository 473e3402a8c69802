"""The algorithms take the first of several shortest paths. This gives a flow's new segments the emptiest."""

from __future__ import annotations

from collections.abc import Iterator

from ryu_vnf_app.controller.routes import LiveRoute, LiveRoutes
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.network.spreading import Walk


def _legs(route: LiveRoute) -> Iterator[Walk]:
    """From each stop to the next."""
    hops = [0, *(stop.hop for stop in route.stops), len(route.walk) - 1]
    return (route.walk[start : end + 1] for start, end in zip(hops, hops[1:]))


def spread(world: World, routes: LiveRoutes, former: LiveRoutes) -> LiveRoutes:
    """A leg that the flow has already stays, and so does one that was planned longer than it need be."""
    objective = world.config.optimizer.objective
    if objective is not None and objective.delay:  # then paths of equal length differ in cost
        return routes
    present = {(leg[0], leg[-1]): leg for route in former for leg in _legs(route)}
    return tuple(_spread(world, route, present) for route in routes)


def _spread(world: World, route: LiveRoute, present: dict[tuple[int, int], Walk]) -> LiveRoute:
    topology, walk = world.topology, route.walk[:1]
    for leg in _legs(route):
        ends = leg[0], leg[-1]
        other = present.get(ends, ())
        if len(leg) > 2 and leg != other:
            if not topology.is_shortest(other):
                other = world.spreading.walk(topology, *ends) or leg
            leg = other if len(other) == len(leg) and topology.is_shortest(leg) else leg
        walk += leg[1:]
    return route if walk == route.walk else route._replace(walk=walk)
