"""Works out a packet's route from the ports by which it entered switches."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple, Optional

from mininet_topos.lab.network import Network
from ryu_vnf_app.controller.routes import LiveRoute, LiveStop
from ryu_vnf_app.replay.scenario import TracedFlow
from ryu_vnf_app.vnf import ovsdb
from ryu_vnf_app.vnf.netns import NetnsDriver


class Entrance(NamedTuple):
    """A port of a switch. At its far end is another switch, an instance, or else a host."""

    switch: int
    neighbour: Optional[int] = None
    instance: Optional[tuple[str, str]] = None  # its id and its function


class Track(NamedTuple):
    route: Optional[LiveRoute]  # from the flow's first host, also for a reply. Absent: it was not seen whole
    skips: bool = False  # it did not cross just its chain


def wired_entrances(network: Network) -> dict[str, Entrance]:
    found = {}
    for link in network.net.links:
        for near, far in ((link.intf1, link.intf2), (link.intf2, link.intf1)):
            if near.node in network.net.switches:
                neighbour = int(far.node.dpid, 16) if far.node in network.net.switches else None
                found[near.name] = Entrance(int(near.node.dpid, 16), neighbour)
    return found


def instance_entrances(is_wanted: Callable[[int, str], bool]) -> Iterator[tuple[str, Entrance]]:
    """Of the instances at each switch that has a wanted port. The controller is not asked."""
    for bridge in ovsdb.bridges():
        if bridge.dpid is not None and any(is_wanted(bridge.dpid, port.name) for port in bridge.ports):
            running = NetnsDriver(bridge.dpid, None, timeout_s=5).running()
            owners = {number: (each.id, each.function) for each in running for number in each.ports}
            for port in bridge.ports:
                if port.number is not None and port.number in owners:
                    yield port.name, Entrance(bridge.dpid, instance=owners[port.number])


def track_of(
    flow: TracedFlow, is_reply: bool, seen_on: Sequence[str], entrances: Mapping[str, Optional[Entrance]]
) -> Track:
    """Of a packet that has arrived."""
    first, last = (flow.dst, flow.src) if is_reply else (flow.src, flow.dst)
    walk, stops, whole = [first], [], True
    for entrance in map(entrances.get, seen_on):
        if entrance is None:
            return Track(None)
        whole &= walk[-1] == (entrance.neighbour or entrance.switch)
        if entrance.neighbour is not None:
            walk.append(entrance.switch)
        elif entrance.instance is not None:
            stops.append(LiveStop(*entrance.instance, len(walk) - 1))
    whole &= walk[-1] == last
    if is_reply:
        walk, stops = walk[::-1], [stop._replace(hop=len(walk) - 1 - stop.hop) for stop in stops[::-1]]
    if [stop.function for stop in stops] != flow.policy.chain:
        return Track(None, skips=True)
    return Track(LiveRoute(1, tuple(walk), tuple(stops)) if whole else None)
