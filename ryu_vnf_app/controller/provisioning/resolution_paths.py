"""Keeps a path for ARP and neighbour discovery from each edge switch to each host, as far as limits allow."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator
from itertools import islice, product

from ryu_vnf_app.controller.paths.arp import resolution_path
from ryu_vnf_app.controller.provisioning.desired_paths import DesiredPaths, Users, ports_of
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.network.hosts import HostKey
from ryu_vnf_app.steering.dataplane import Dataplane, TableFull
from ryu_vnf_app.steering.desired import Place
from ryu_vnf_app.steering.labels import OutOfLabels
from ryu_vnf_app.steering.rendered_paths import RenderedPath

_DELAY_S = 0.3  # lets the first flow of a new host go first
_PERIOD_S = 5
_SPARING_S = 0.25
_Pair = tuple[int, HostKey]


class ResolutionPaths:
    def __init__(self, world: World, dataplane: Dataplane, desired: DesiredPaths) -> None:
        self._world, self._dataplane, self._desired = world, dataplane, desired
        self._chosen: set[_Pair] = set()
        self.due: dict[_Pair, None] = {}
        self._users = Users[_Pair]()
        self._hosts_seen = -1
        self._choose_at = self._next_spare_at = 0.0

    @property
    def lags(self) -> bool:
        """Whether hosts have changed since the paths were chosen."""
        return self._world.hosts.version != self._hosts_seen

    def tick(self) -> None:
        world = self._world
        if self.lags:
            self._choose_at = min(self._choose_at, world.now + _DELAY_S)
        if world.now >= self._choose_at:
            self.choose(renew=self.lags)

    def review_users(self, ports: Iterable[Hashable]) -> None:
        """Queues the paths that leave by these ports."""
        self.due.update(self._users.of(ports))

    def _candidates(self) -> Iterator[_Pair]:
        world = self._world
        hosts = [key for key, host in world.hosts.by_key.items() if host.addresses]
        edges = {host.at.dpid for host in world.hosts.by_key.values()}
        if len(hosts) * len(edges) <= world.config.limits.resolution_lanes:
            yield from product(sorted(edges), hosts)
            return
        for flow in world.flows.by_id.values():  # too many to join all: those that talk come first
            yield from ((flow.src.dpid, flow.key.dst), (flow.dst.dpid, flow.key.src))

    def choose(self, renew: bool) -> None:
        """`renew`: also the paths that are there are rendered again."""
        world, chosen = self._world, dict[_Pair, None]()
        for pair in self._candidates():
            if len(chosen) >= world.config.limits.resolution_lanes:
                break
            chosen[pair] = None
        due = [pair for pair in chosen if renew or pair not in self._dataplane.rendered_paths]
        self.due.update(dict.fromkeys([*(self._chosen - chosen.keys()), *due]))
        self._chosen, self._hosts_seen = set(chosen), world.hosts.version
        self._choose_at = world.now + _PERIOD_S

    def advance(self, sparingly: bool) -> None:
        """`sparingly`: flows are waiting for their rules, and the controller relays ARP meanwhile."""
        if sparingly and self._world.now < self._next_spare_at:
            return
        self._next_spare_at = self._world.now + _SPARING_S
        for pair in islice(self._world.pace.drain(self.due), 1 if sparingly else None):
            host = self._world.hosts.by_key.get(pair[1])
            rendered = resolution_path(self._world, pair[0], host) if host and pair in self._chosen else ()
            try:
                if pair not in self._dataplane.rendered_paths:
                    self._desired.require_spare_room(rendered)
                self._set(pair, rendered)
            except (OutOfLabels, TableFull):
                self._set(pair, ())

    def _set(self, pair: _Pair, rendered: RenderedPath) -> None:
        old = self._desired.get(pair)
        if self._desired.set(pair, rendered):
            self._users.move(pair, ports_of(old), ports_of(rendered))

    def give_up(self, refused: set[Place]) -> None:
        """Removes the paths that need an entry which a switch has refused, until the next period."""
        for pair in [pair for pair in self._chosen if self._dataplane.updates.lacks_any(pair, refused)]:
            self._set(pair, ())
