"""Keeps all flows of one client behind a router, under one policy, on the same stateful instances."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable

from ryu_vnf_app.controller.planning.snapshot import Snapshot, stateful_instances
from ryu_vnf_app.controller.routes import LiveRoutes
from ryu_vnf_app.controller.traffic.flows import Flow
from ryu_vnf_app.controller.world import World


class Affinity:
    def __init__(self, world: World) -> None:
        self._world = world
        self._flows_of: dict[Hashable, dict[Flow, None]] = defaultdict(dict)
        self._client_of: dict[Flow, Hashable] = {}

    def _client(self, flow: Flow) -> Hashable:
        """Through a routed function, so do an attached client's flows to all addresses at one port."""
        world, key = self._world, flow.key
        if key.clients is not None and key.clients.num_addresses == 1:
            address = key.clients.network_address
        elif key.addresses is not None and flow.nat is None:
            address = key.addresses[0]
        else:
            return None
        host = world.hosts.by_key.get(key.src)
        if host is not None and world.is_behind_router(host, address):
            return key.policy, key.src.vlan_vid, address
        return (key.policy, key.src.vlan_vid, address, flow.dst) if flow.routed else None

    def note(self, flow: Flow) -> None:
        if flow not in self._client_of and (client := self._client(flow)) is not None:
            self._client_of[flow] = client
            self._flows_of[client][flow] = None

    def forget(self, flow: Flow) -> None:
        if (client := self._client_of.pop(flow, None)) is not None:
            del self._flows_of[client][flow]
            if not self._flows_of[client]:
                del self._flows_of[client]

    def routes_to_follow(self, snapshot: Snapshot, flow: Flow, own: LiveRoutes) -> LiveRoutes:
        """Its own, unless those have no stateful instance and another flow of its client has."""
        if self._flows_of and not stateful_instances(snapshot, own):
            for other in self._flows_of.get(self._client_of.get(flow) or self._client(flow), ()):
                routes = other.plan.routes or ()
                if len(routes) == 1 and stateful_instances(snapshot, routes):
                    return routes
        return own
