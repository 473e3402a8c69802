"""Which switches are there, which links work, and the shortest ways over them."""

from __future__ import annotations

from collections import deque
from collections.abc import Container, Iterable, Iterator
from copy import copy
from dataclasses import dataclass, field
from typing import Union

import networkx as nx

from ryu_vnf_app.model.config import Ingress
from ryu_vnf_app.model.wiring import Endpoint
from ryu_vnf_app.network.probes import Liveness
from ryu_vnf_app.network.switches import Port, Switch

_FLAPS, _FLAP_WINDOW_S = 3, 30
DAMPED_COST = 1000.0
_WAITS, _CONGESTED_MS = 4, 20
DirectedLink = tuple[Endpoint, Endpoint]


@dataclass
class Link:
    ends: DirectedLink
    liveness: dict[Endpoint, Liveness]  # by the end that sends
    up: bool = False
    # A link that keeps failing is used only where nothing else leads, until it has been quiet.
    damped: bool = False
    delay_ms: float = 0
    carried: dict[Endpoint, int] = field(default_factory=dict)  # by sending end, the largest labelled packet
    full_frames_tried: int = 0
    is_cable: bool = False  # no learning switch stands in it
    circular_probes_tried: int = 0
    # By the end that sends, how much longer than that its last probes took.
    waits_ms: dict[Endpoint, deque[float]] = field(default_factory=dict)
    samples_ms: deque[float] = field(default_factory=lambda: deque(maxlen=24))
    failed_at: deque[float] = field(default_factory=lambda: deque(maxlen=_FLAPS))

    def far_end(self, end: Endpoint) -> Endpoint:
        return self.ends[self.ends[0] == end]

    @property
    def largest_packet(self) -> int:
        """That it is known to carry both ways, under a label."""
        return min(self.carried.get(end, 0) for end in self.ends)

    @property
    def cost(self) -> float:
        return DAMPED_COST if self.damped else 1.0

    def note_wait(self, end: Endpoint, wait_ms: float) -> None:
        if end not in self.waits_ms:
            self.waits_ms[end] = deque([0.0], maxlen=_WAITS)
        self.waits_ms[end].append(max(0.0, wait_ms))

    def queue_ms(self, end: Endpoint) -> float:
        """How long packets wait at one end. A stall of the controller spoils fewer samples than it takes."""
        return min(self.waits_ms.get(end, (0.0,)))

    def is_congested(self, end: Endpoint) -> bool:
        return self.queue_ms(end) > _CONGESTED_MS or self.liveness[end].excused

    def measure(self, delay_ms: float) -> None:
        """Queues only add to a sample, so the smallest of late is the estimate. Small changes are noise."""
        self.samples_ms.append(max(0.0, delay_ms))
        least = min(self.samples_ms)
        if abs(least - self.delay_ms) > 0.1 + 0.1 * self.delay_ms:
            self.delay_ms = round(least, 2)


class _NextSwitches(dict[int, list[int]]):
    """For one destination: by switch, its neighbours on shortest walks there. Found when first asked for."""

    def __init__(self, graph: nx.Graph[int], distances: dict[int, float]) -> None:
        super().__init__()
        self._graph, self._distances = graph, distances

    def __missing__(self, dpid: int) -> list[int]:
        away, neighbours = self._distances, self._graph.adj[dpid].items() if dpid in self._distances else ()
        self[dpid] = sorted(other for other, edge in neighbours if away[dpid] == away[other] + edge["weight"])
        return self[dpid]


class Topology:
    def __init__(self) -> None:
        self.switches: dict[int, Switch] = {}
        self.links: dict[Endpoint, Link] = {}  # under each end
        # Views of the links that are up, as of the last `refresh`.
        self.peers: dict[Endpoint, Endpoint] = {}
        self.best: dict[tuple[int, int], DirectedLink] = {}
        self.cables: dict[tuple[int, int], list[DirectedLink]] = {}  # those of equal cost, the best first
        self.has_parallel_links = False
        self.graph: nx.Graph[int] = nx.Graph()
        self.part_of: dict[int, int] = {}
        self.can_mask_ports = self.can_select = False  # on every switch that is in use
        self.has_small_table = False  # on one of them
        self._has_damped_links = False
        self._distances: dict[int, dict[int, float]] = {}
        self._next_switches: dict[int, _NextSwitches] = {}
        self._tree: nx.Graph[int] | None = None

    def port(self, end: Endpoint) -> Port | None:
        switch = self.switches.get(end.dpid)
        return None if switch is None else switch.ports.get(end.port)

    def find(self, reference: Union[int, str]) -> Switch | None:
        if isinstance(reference, int):
            return self.switches.get(reference)
        return next((switch for switch in self.switches.values() if switch.is_called(reference)), None)

    def is_at(self, end: Endpoint, place: Ingress) -> bool:
        switch = self.switches.get(end.dpid)
        if switch is None or not switch.is_called(place.switch):
            return False
        return place.port is None or switch.port_called(place.port) == end.port

    def all_links(self) -> Iterator[Link]:
        return (link for end, link in self.links.items() if end == link.ends[0])

    def join(self, one: Endpoint, other: Endpoint) -> Link:
        """The link between two ports, which replaces any other that either had."""
        link = self.links.get(one)
        if link is None or link.far_end(one) != other:
            self.unjoin(one)
            self.unjoin(other)
            link = Link((min(one, other), max(one, other)), {one: Liveness(), other: Liveness()})
            self.links[one] = self.links[other] = link
        return link

    def unjoin(self, end: Endpoint) -> None:
        link = self.links.get(end)
        for each in link.ends if link is not None else ():
            del self.links[each]

    def bandwidth_mbps(self, link: DirectedLink) -> float | None:
        speeds = [port.mbps for port in map(self.port, link) if port is not None and port.mbps is not None]
        return min(speeds, default=None)

    def delay_ms(self, links: Iterable[DirectedLink]) -> float:
        return sum(self.links[out].delay_ms for out, _ in links)

    def joint_bandwidth_mbps(self, pair: tuple[int, int]) -> float | None:
        """Of all the links in use that join two switches."""
        speeds = [self.bandwidth_mbps(each) for each in self.cables.get(pair, ())]
        return None if None in speeds or not speeds else sum(filter(None, speeds))

    def parallel_ends(self, links: Iterable[DirectedLink]) -> frozenset[Endpoint]:
        """Both ends of those that have others beside them."""
        parallel = (each for each in links if len(self.cables.get((each[0].dpid, each[1].dpid), ())) > 1)
        return frozenset(end for each in parallel for end in each)

    def works(self, link: Link, now: float, probe_s: float) -> bool:
        for end, liveness in link.liveness.items():
            port = self.port(end)
            if port is None or not port.up or port.role != "trunk" or not self.switches[end.dpid].usable:
                return False
            if liveness.heard_at is None or liveness.silent(now, probe_s):
                return False
        return True

    def refresh(self, now: float, probe_s: float) -> list[Link]:
        """Judges every link anew, and rebuilds the views. Returns the links that came up or went down."""
        changed = []
        for link in self.all_links():
            if self.works(link, now, probe_s) != link.up:
                link.up = not link.up
                changed.append(link)
                if not link.up:
                    link.failed_at.append(now)
            link.damped = self.flaps(link, now)
        self._rebuild_views()
        return changed

    def flaps(self, link: Link, now: float) -> bool:
        if link.damped:
            return now - link.failed_at[-1] < _FLAP_WINDOW_S
        return len(link.failed_at) == _FLAPS and now - link.failed_at[0] < _FLAP_WINDOW_S

    def _rebuild_views(self) -> None:
        self.peers, self.best, self.graph, self._distances = {}, {}, nx.Graph(), {}
        self.cables, self._next_switches, self._tree = {}, {}, None
        self.graph.add_nodes_from(sorted(dpid for dpid, switch in self.switches.items() if switch.usable))
        abilities = [self.switches[dpid].abilities for dpid in self.graph]
        self.can_select = all(each.select for each in abilities)
        self.can_mask_ports = all(each.port_masks for each in abilities)
        self.has_small_table = any(each.has_small_table for each in abilities)
        working = [link for link in self.all_links() if link.up]
        for link in sorted(working, key=lambda x: (x.cost, -(self.bandwidth_mbps(x.ends) or 0), x.ends)):
            a, b = link.ends
            self.peers[a], self.peers[b] = b, a
            if (a.dpid, b.dpid) not in self.best:
                self.best[a.dpid, b.dpid], self.best[b.dpid, a.dpid] = (a, b), (b, a)
                self.graph.add_edge(a.dpid, b.dpid, weight=link.cost)
            if link.cost == self.links[self.best[a.dpid, b.dpid][0]].cost:
                self.cables.setdefault((a.dpid, b.dpid), []).append((a, b))
                self.cables.setdefault((b.dpid, a.dpid), []).append((b, a))
        self._has_damped_links = any(link.damped for link in working)
        self.has_parallel_links = any(len(each) > 1 for each in self.cables.values())
        self.part_of = {dpid: min(part) for part in nx.connected_components(self.graph) for dpid in part}

    def without(self, pairs: Container[set[int]]) -> Topology:
        """A copy in which no link joins any of these pairs of switches."""
        rest = copy(self)
        rest.links = {end: x for end, x in self.links.items() if {each.dpid for each in x.ends} not in pairs}
        rest._rebuild_views()
        return rest

    def connects(self, a: int, b: int) -> bool:
        return a in self.part_of and self.part_of[a] == self.part_of.get(b)

    def distances_to(self, dst: int) -> dict[int, float]:
        if dst not in self._distances:
            search = (
                nx.single_source_dijkstra_path_length
                if self._has_damped_links
                else nx.single_source_shortest_path_length  # three times as quick
            )
            self._distances[dst] = dict(search(self.graph, dst))
        return self._distances[dst]

    def tree_from(self, root: int) -> list[DirectedLink]:
        """The links of the one spanning tree that all multicast shares, leading away from a switch."""
        if self._tree is None:
            self._tree = nx.Graph()
            self._tree.add_nodes_from(self.graph)
            for dpid, lowest in sorted(self.part_of.items()):
                nx.add_path(self._tree, (self.shortest_walk(dpid, lowest) or ())[:2])
        return [self.best[pair] for pair in nx.bfs_edges(self._tree, root)] if root in self._tree else []

    def next_switches(self, dst: int) -> _NextSwitches:
        if dst not in self._next_switches:
            self._next_switches[dst] = _NextSwitches(self.graph, self.distances_to(dst))
        return self._next_switches[dst]

    def is_shortest(self, walk: tuple[int, ...]) -> bool:
        if not walk or not self.connects(walk[0], walk[-1]):
            return False
        onward = self.next_switches(walk[-1])
        return all([b in onward[a] for a, b in zip(walk, walk[1:])])  # noqa: C419 (a list is quicker)

    def shortest_walk(self, src: int, dst: int) -> tuple[int, ...] | None:
        """Walks to one switch form a tree, and so share labels."""
        if not self.connects(src, dst):
            return None
        walk, onward = [src], self.next_switches(dst)
        while walk[-1] != dst:
            walk.append(onward[walk[-1]][0])
        return tuple(walk)
