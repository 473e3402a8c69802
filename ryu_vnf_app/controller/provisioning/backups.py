"""Keeps each flow's backup rules, behind the standbys of its instances. New ones wait for idle moments."""

from __future__ import annotations

from collections.abc import Hashable, Iterable

from ryu_vnf_app.controller.paths.standbys import BackupWays, standbys_of
from ryu_vnf_app.controller.provisioning.desired_paths import DesiredPaths
from ryu_vnf_app.controller.traffic.flow import Flow
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.steering.dataplane import Backup, Dataplane, Fenced, MustWait, TableFull
from ryu_vnf_app.steering.desired import Place
from ryu_vnf_app.steering.labels import OutOfLabels
from ryu_vnf_app.steering.rendered_paths import RenderedPath
from ryu_vnf_app.steering.standbys import backup_rules

_RETRY_S, _REFUSED_S = 1, 30


class Backups:
    def __init__(self, world: World, dataplane: Dataplane, desired: DesiredPaths) -> None:
        self._world, self._dataplane, self._desired = world, dataplane, desired
        self.due: dict[Flow, None] = {}
        self._retry_at: dict[Flow, float] = {}
        self._unconfirmed: dict[Flow, None] = {}
        self._ways = BackupWays(world)

    def follow(self, flow: Flow) -> None:
        """For a flow whose own path has changed. Rules that it has must not go on leading the old way."""
        if self._desired.get(Backup(flow)) or not flow.path.rendering.standbys:
            self._render(flow)
        else:
            self.due[flow] = None

    def review_all(self) -> None:
        """For when links have changed. Until then, the fabric takes their packets round a failure."""
        self._ways, flows = BackupWays(self._world), self._world.flows.by_id.values()
        self.due.update({flow: None for flow in flows if flow.path.rendering.standbys})

    def tick(self) -> None:
        self.due.update({flow: None for flow, at in self._retry_at.items() if at <= self._world.now})

    def advance(self) -> None:
        for flow in self._world.pace.drain(self.due):
            self._render(flow)

    def _render(self, flow: Flow) -> None:
        world, rendering = self._world, flow.path.rendering
        self.due.pop(flow, None)
        self._retry_at.pop(flow, None)
        standbys, names = standbys_of(world, flow, rendering)
        # Where they have changed, the flow's own path is rendered again, and this follows.
        own = self._desired.get(flow) if names <= rendering.standbys else ()
        rendered = tuple(backup_rules(own, standbys, self._ways.starting_at))
        try:
            if rendered and not self._desired.get(Backup(flow)):
                self._desired.require_spare_room(rendered)
            self._set(flow, rendered, world.fence.closes(flow, rendering.directions))
        except (Fenced, MustWait, OutOfLabels, TableFull):
            self._put_off(flow, _RETRY_S)

    def _put_off(self, flow: Flow, seconds: float) -> None:
        self._set(flow, ())
        self._retry_at[flow] = self._world.now + seconds

    def _set(self, flow: Flow, rendered: RenderedPath, fenced: bool = False) -> None:
        if self._desired.set(Backup(flow), rendered, fenced):
            self._unconfirmed[flow] = None

    def confirm(self, installed: Iterable[Hashable]) -> None:
        for name in installed:
            if isinstance(name, Backup) and isinstance(name.of, Flow):
                self._unconfirmed.pop(name.of, None)

    def give_up(self, refused: set[Place]) -> None:
        """Removes those that need an entry which a switch has refused."""
        lacks_any = self._dataplane.updates.lacks_any
        for flow in [flow for flow in self._unconfirmed if lacks_any(Backup(flow), refused)]:
            self._put_off(flow, _REFUSED_S)
