"""From walks over switches to the links that they cross: for a route, its opposite, and multicast."""

from __future__ import annotations

from collections import defaultdict

from ryu_vnf_app.controller.routes import LiveRoute, NotYet
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.model.wiring import (
    Endpoint,
)
from ryu_vnf_app.network.topology import DirectedLink
from ryu_vnf_app.steering.rendered_paths import (
    Fork,
    Path,
    Tree,
)


def links_along(
    world: World, walk: tuple[int, ...], cables: frozenset[Endpoint] | None = None
) -> tuple[DirectedLink, ...]:
    """Of parallel links, it takes the best. With `cables`, it keeps those or takes the emptiest."""
    topology, pairs = world.topology, zip(walk, walk[1:])
    try:
        if cables is None or not topology.has_parallel_links:
            return tuple(map(topology.best.__getitem__, pairs))
        return tuple(world.spreading.cable(topology, pair, cables) for pair in pairs)
    except KeyError:
        raise NotYet("a link of its route is down") from None


def opposite_path(world: World, route: LiveRoute, path: Path) -> Path:
    """The way of the second host's requests: through the same instances, and in the same order."""
    if not path.visits or path.visits[0].hop == path.visits[-1].hop:
        back = path.backwards()
        return back._replace(
            visits=tuple(each._replace(hop=len(path.links) - each.hop) for each in path.visits)
        )
    first, last, shortest = path.visits[0].hop, path.visits[-1].hop, world.topology.shortest_walk
    before, after = shortest(path.dst.dpid, route.walk[first]), shortest(route.walk[last], path.src.dpid)
    if before is None or after is None:
        raise NotYet("a link of its route is down")
    links = links_along(world, before) + path.links[first:last] + links_along(world, after)
    visits = tuple(each._replace(hop=each.hop - first + len(before) - 1) for each in path.visits)
    return Path(path.share, path.dst, path.src, links, visits)


def multicast_tree(world: World, src: Endpoint, vlan_vid: int) -> Tree:
    """To every other edge port of the VLAN that cables lead to. Branches without one are left off."""
    switches, onward = world.topology.switches, defaultdict[int, list[DirectedLink]](list)
    forks = []
    for link in reversed([None, *world.topology.tree_from(src.dpid)]):
        dpid = src.dpid if link is None else link[1].dpid
        edges = (
            port for port in switches[dpid].edge_ports() if switches[dpid].ports[port].carries_vlan(vlan_vid)
        )
        ports = tuple(sorted(port for port in edges if (dpid, port) != src))
        if ports or onward[dpid] or link is None:
            forks.append(Fork(dpid, ports, tuple(sorted(onward[dpid]))))
            if link is not None:
                onward[link[0].dpid].append(link)
    return tuple(reversed(forks))
