"""Ways over the working links: round one link, and from one switch to another."""

from __future__ import annotations

from collections.abc import Container, Mapping, Sequence
from typing import Optional

import networkx as nx

from ryu_vnf_app.model.wiring import Endpoint
from ryu_vnf_app.steering.rendered_paths import Segment, Step


class Detours:
    """A way's last step sends over a link, and says at which port its packets then arrive."""

    def __init__(self) -> None:
        self.peers: Mapping[Endpoint, Endpoint] = {}
        self.last_peers: dict[Endpoint, Endpoint] = {}  # also of the links that are lost
        self._cramped: Container[int] = ()
        self._graph: nx.DiGraph[int] = nx.DiGraph()  # each edge has the `ports` that its links leave by
        self._round: dict[Endpoint, Optional[Segment]] = {}
        self._between: dict[tuple[int, int], Optional[Segment]] = {}

    def set_links(self, peers: Mapping[Endpoint, Endpoint], cramped: Container[int]) -> set[Endpoint]:
        """Takes the working links, each in both directions. No way crosses a `cramped` switch.

        A detour stays for as long as it works. Returns the links that are to get another.
        """
        former, self.peers = self.peers, peers
        if (former, self._cramped) == (peers, cramped):
            return set()
        self._cramped, self._graph, self._between = cramped, nx.DiGraph(), {}
        self.last_peers.update(peers)
        ports: dict[tuple[int, int], list[int]] = {}
        for out, peer in sorted(peers.items()):
            if out.dpid not in cramped and peer.dpid not in cramped:
                ports.setdefault((out.dpid, peer.dpid), []).append(out.port)
        self._graph.add_edges_from((a, b, {"ports": each}) for (a, b), each in ports.items())
        grown = bool(peers.items() - former.items())
        outdated = {
            link for link, way in self._round.items() if (not self._serves(link, way) if way else grown)
        }
        for link in outdated:
            del self._round[link]
        return outdated

    def forget(self) -> None:
        self._round.clear()

    def _serves(self, link: Endpoint, detour: Segment) -> bool:
        switches = [*(step.dpid for step in detour[1:]), self.last_peers[link].dpid]
        return all(self.works(step, dpid) for step, dpid in zip(detour, switches))

    def works(self, step: Step, next_dpid: int) -> bool:
        """Whether a step's link is up, and still leads where it did."""
        return self.peers.get(Endpoint(step.dpid, step.out_port)) == (next_dpid, step.next_in_port)

    def round(self, link: Endpoint) -> Segment | None:
        """To the link's far switch. It may be over a parallel link."""
        if link not in self._round:
            peer = self.last_peers.get(link)
            self._round[link] = None if peer is None else self._find(link.dpid, peer.dpid, link.port)
        return self._round[link]

    def between(self, start: int, end: int) -> Segment | None:
        """None if no way joins them, or if they are one switch."""
        if (start, end) not in self._between:
            self._between[start, end] = self._find(start, end)
        return self._between[start, end]

    def _find(self, start: int, end: int, avoided_port: int = 0) -> Segment | None:
        graph: nx.Graph[int] = self._graph
        if start == end or start not in graph or end not in graph:
            return None
        if graph.has_edge(start, end) and graph[start][end]["ports"] == [avoided_port]:
            graph = nx.restricted_view(graph, [], [(start, end)])
        try:
            return self._steps(
                nx.bidirectional_shortest_path(graph, start, end), Endpoint(start, avoided_port)
            )
        except nx.NetworkXNoPath:
            return None

    def _steps(self, switches: Sequence[int], avoided: Endpoint) -> Segment:
        outs = [
            next(out for port in self._graph[a][b]["ports"] if (out := Endpoint(a, port)) != avoided)
            for a, b in zip(switches, switches[1:])
        ]
        return tuple(Step(*out, next_in_port=self.peers[out].port) for out in outs)
