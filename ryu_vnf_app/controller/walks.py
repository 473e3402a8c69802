"""From walks over switches to the trunks that they cross: for a course, its opposite, and multicast."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable

from ryu_vnf_app.controller.flows import Course
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.model.wiring import (
    Endpoint,
)
from ryu_vnf_app.network.topology import Trunk
from ryu_vnf_app.steering.lanes import (
    Fork,
    Path,
    Tree,
)


class NotYet(Exception):
    """A part of the course is not there. The message says which."""


def trunks_along(world: World, walk: tuple[int, ...]) -> tuple[Trunk, ...]:
    try:
        return tuple(world.topology.best[pair] for pair in zip(walk, walk[1:]))
    except KeyError:
        raise NotYet("a link of its route is down") from None


def opposite_path(world: World, course: Course, path: Path) -> Path:
    """The way of the second host's requests: through the same instances, and in the same order."""
    if not path.visits or path.visits[0].hop == path.visits[-1].hop:
        back = path.backwards()
        return back._replace(
            visits=tuple(each._replace(hop=len(path.trunks) - each.hop) for each in path.visits)
        )
    first, last, shortest = path.visits[0].hop, path.visits[-1].hop, world.topology.shortest_walk
    before, after = shortest(path.dst.dpid, course.walk[first]), shortest(course.walk[last], path.src.dpid)
    if before is None or after is None:
        raise NotYet("a link of its route is down")
    trunks = trunks_along(world, before) + path.trunks[first:last] + trunks_along(world, after)
    visits = tuple(each._replace(hop=each.hop - first + len(before) - 1) for each in path.visits)
    return Path(path.share, path.dst, path.src, trunks, visits)


def delay_ms(world: World, trunks: Iterable[Trunk]) -> float:
    return sum(world.topology.links[out].delay_ms for out, _ in trunks)


def multicast_tree(world: World, src: Endpoint) -> Tree:
    """To every other edge port that cables lead to. Branches without one are left off."""
    switches, onward = world.topology.switches, defaultdict[int, list[Trunk]](list)
    forks = []
    for trunk in reversed([None, *world.topology.tree_from(src.dpid)]):
        dpid = src.dpid if trunk is None else trunk[1].dpid
        ports = tuple(sorted(port for port in switches[dpid].edge_ports() if (dpid, port) != src))
        if ports or onward[dpid] or trunk is None:
            forks.append(Fork(dpid, ports, tuple(sorted(onward[dpid]))))
            if trunk is not None:
                onward[trunk[0].dpid].append(trunk)
    return tuple(reversed(forks))
