"""Keeps each flow's rendered path in line with its routes, and goes back to the old one if it is refused."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import NamedTuple

from ryu_vnf_app.controller.bindings.binder import Binder
from ryu_vnf_app.controller.inventory.changes import Changes
from ryu_vnf_app.controller.inventory.pool import Pool
from ryu_vnf_app.controller.nat import sides
from ryu_vnf_app.controller.paths import compiler, splitting
from ryu_vnf_app.controller.paths.directions import directions_of
from ryu_vnf_app.controller.paths.standbys import standbys_of
from ryu_vnf_app.controller.provisioning import ways
from ryu_vnf_app.controller.provisioning.backups import Backups
from ryu_vnf_app.controller.provisioning.desired_paths import DesiredPaths, Users
from ryu_vnf_app.controller.provisioning.rebalancing import Rebalancing, SentMbps
from ryu_vnf_app.controller.provisioning.resolution_paths import ResolutionPaths
from ryu_vnf_app.controller.routed.leg_arp import LegArpPaths
from ryu_vnf_app.controller.routes import LiveRoutes, NotYet, Rendering, Urgency, instances_of
from ryu_vnf_app.controller.traffic.flow import Flow
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.steering.classes import CLASSES
from ryu_vnf_app.steering.dataplane import Dataplane, Fenced, MustWait, TableFull
from ryu_vnf_app.steering.desired import Place
from ryu_vnf_app.steering.labels import OutOfLabels
from ryu_vnf_app.steering.rendered_paths import RenderedPath
from ryu_vnf_app.steering.standbys import with_standbys

_LONGEST_RETRY_S = 30
_SLICES = {Urgency.REPAIR: 6, Urgency.SETUP: 3, Urgency.REVIEW: 1}
_REPAIR_S = 1  # a repair that is not confirmed by then waits for a sick switch


class _Unconfirmed(NamedTuple):
    """The revision of a flow that its latest path is for, and the path that it can go back to."""

    revision: int
    rendered: RenderedPath = ()
    rendering: Rendering = Rendering()


def _equipment(rendering: Rendering) -> set[Hashable]:
    """One end of each link that it crosses, and its standbys."""
    ends: set[Hashable] = {out for path in rendering.paths + rendering.opposite for out, _ in path.links}
    return ends | rendering.standbys


class Provisioning:
    """Renders the flows in its queues, the most urgent first. It starts the instances that they need."""

    def __init__(self, world: World, pool: Pool, dataplane: Dataplane) -> None:
        self._world, self._pool, self._dataplane = world, pool, dataplane
        self.desired, self._binder = DesiredPaths(dataplane), Binder(world)
        self._resolutions = ResolutionPaths(world, dataplane, self.desired)
        self._leg_arp = LegArpPaths(world, dataplane, self.desired)
        self._backups = Backups(world, dataplane, self.desired)
        self._rebalancing = Rebalancing(world)
        self._queues: list[dict[Flow, None]] = [{} for _ in Urgency]
        self._waiting: dict[Flow, None] = {}  # for an instance, a link, room, or the end of a back-off
        self._fenced: dict[Flow, None] = {}
        self._fence_lowered = 0
        self._unconfirmed: dict[Flow, _Unconfirmed] = {}
        self._users = Users[Flow]()
        self._repairs: set[Flow] = set()  # not yet confirmed
        self._repairs_until = 0.0

    @property
    def has_repairs_due(self) -> bool:
        return bool(self._queues[Urgency.REPAIR])

    @property
    def backlog(self) -> int:
        """How many flows lose or hold packets until they are rendered."""
        return (
            len(self._queues[Urgency.REPAIR])
            + len(self._queues[Urgency.SETUP])
            + len(self._world.flows.changed)
        )

    @property
    def waiting(self) -> int:
        """Those, and the flows whose rules a switch has yet to confirm. More writes would hold them up."""
        return self.backlog + len(self._unconfirmed)

    @property
    def repairing(self) -> bool:
        """Whether flows that a failure has hit are still without their new rules."""
        return self.has_repairs_due or bool(self._repairs and self._world.now < self._repairs_until)

    @property
    def reviewing(self) -> bool:
        """Whether some desired path may be of an earlier configuration, or of a flow that has ended."""
        return bool(self._queues[Urgency.REVIEW] or self._resolutions.due or self._world.flows.removed)

    @property
    def settled(self) -> bool:
        """Whether all paths are desired that the flows need, and that ARP needs to go on without us."""
        return not (self.backlog or self.reviewing or self._resolutions.lags or self._backups.due)

    @property
    def busy(self) -> bool:
        """Whether `advance` has work to do at once."""
        queued = any(self._queues) or self._world.flows.changed or self._world.flows.removed
        return bool(queued or ((self._resolutions.due or self._backups.due) and not self._world.rush.is_on))

    def enqueue(self, flow: Flow, urgency: Urgency) -> None:
        self._queues[urgency][flow] = None

    def follow(self, changes: Changes) -> None:
        """Queues the flows that the changes may concern. Planning queues those that it moves."""
        flows, review = self._world.flows, self._queues[Urgency.REVIEW]
        for flow in self._users.of(changes.links_lost | changes.instances):
            self.enqueue(flow, Urgency.REVIEW if flow.is_planned else Urgency.REPAIR)
        if changes.instances:  # their NAT is on no route of theirs
            review.update({flow: None for flow in flows.behind_nats() if flow.nat in changes.instances})
        self._resolutions.review_users(changes.links_lost)
        if changes.links_lost or changes.links_gained:
            self._backups.review_all()
        self._leg_arp.refresh()
        review.update(flows.multicast)  # an edge port may have come or gone
        if changes.policies is None or changes.abilities:
            self.review_all()
        elif changes.policies:
            review.update(
                {flow: None for flow in flows.by_id.values() if flow.key.policy in changes.policies}
            )
            self._review_fragments()
        if changes.links_gained:  # only these take shortest ways of their own
            review.update(
                {flow: None for flow in flows.by_id.values() if flow.two_way or not flow.is_planned}
            )
            self._resolutions.choose(renew=True)

    def _review_fragments(self) -> None:
        """Other policies than a flow's own have a say in its contested ones."""
        world = self._world
        with_fragments = (flow for flow in world.flows.by_id.values() if flow.fragments)
        stale = (f for f in with_fragments if directions_of(world, f) != f.path.rendering.directions)
        self._queues[Urgency.REVIEW].update(dict.fromkeys(stale))

    def review_all(self) -> None:
        """Renders every path again. The incremental work must equal this."""
        self._queues[Urgency.REVIEW].update(dict.fromkeys(self._world.flows.by_id.values()))
        self._resolutions.choose(renew=True)
        self._backups.review_all()

    def tick(self) -> None:
        for flow in [flow for flow in self._waiting if flow.path.retry_at <= self._world.now]:
            del self._waiting[flow]
            self.enqueue(flow, Urgency.REVIEW)
        self._resolutions.tick()
        self._backups.tick()
        self._leg_arp.refresh()

    def advance(self, ended: Callable[[Flow], None], may_review: bool = True) -> None:
        """Does a few slices of work. `ended` is told of each flow whose path has been taken away."""
        flows, pace = self._world.flows, self._world.pace
        for flow in pace.drain(flows.removed):
            self._set(flow, (), Rendering())
            for queue in (*self._queues, self._waiting, self._fenced):
                queue.pop(flow, None)
            self._unconfirmed.pop(flow, None)
            self._repairs.discard(flow)
            ended(flow)
        if self._fence_lowered != self._world.fence.lowered:
            self._fence_lowered = self._world.fence.lowered
            self._queues[Urgency.SETUP].update(self._fenced)
            self._review_fragments()
        self._queues[Urgency.SETUP].update(flows.changed)
        flows.changed.clear()
        for urgency in (each for each in Urgency if may_review or each != Urgency.REVIEW):
            if flows.removed:  # a new flow may have the rules of one that is still to go
                return
            for flow in pace.drain(self._queues[urgency], _SLICES[urgency]):
                self._steer(flow)
                if urgency == Urgency.REPAIR and flow in self._unconfirmed:
                    self._repairs.add(flow)
                    self._repairs_until = self._world.now + _REPAIR_S
                if flows.removed:
                    return
        if may_review:  # the fence waits for every path, so they are not put off while it is up
            self._resolutions.advance(sparingly=self._world.rush.is_on and not self._world.fence.is_up)
        if may_review and self._world.rush.has_time and not self._queues[Urgency.REVIEW]:
            self._backups.advance()

    def _steer(self, flow: Flow) -> None:
        world = self._world
        for queue in (*self._queues, self._waiting, self._fenced):
            queue.pop(flow, None)
        if flow not in world.flows:
            return
        directions = directions_of(world, flow)
        if not directions or directions[0].reply != flow.replies_only:
            world.flows.remove(flow)
            return
        fenced, queue = world.fence.closes(flow, directions), self._waiting
        try:
            if fenced and flow.replies_only:  # nothing would take them out of the NAT yet
                raise Fenced
            self._set(flow, *self._render(flow, directions), fenced)
            flow.path.obstacle = None
            return
        except Fenced as cause:
            flow.path.obstacle, may_stay, queue = str(cause), True, self._fenced
        except (MustWait, NotYet) as cause:
            flow.path.obstacle = str(cause)
            may_stay = not (isinstance(cause, MustWait) and cause.for_own_rules)
        except (OutOfLabels, TableFull) as error:
            kind = "labels" if isinstance(error, OutOfLabels) else "table-full"
            world.journal.alarm(kind, world.switch_name(error.dpid), str(error), world.now + _LONGEST_RETRY_S)
            self._back_off(flow)
            flow.path.obstacle, may_stay = str(error), True
        queue[flow] = None
        rendered, rendering = self.desired.get(flow), flow.path.rendering
        if may_stay and compiler.is_still_safe(world, flow, rendered, rendering, directions):
            with suppress(MustWait, OutOfLabels, TableFull):
                self._set(flow, rendered, rendering)  # its standbys may have changed
                return
        self._set(flow, (), Rendering())

    def _render(self, flow: Flow, directions: compiler.Directions) -> tuple[RenderedPath, Rendering]:
        """Raises NotYet."""
        world = self._world
        routes = (
            flow.plan.routes if flow.is_planned else () if flow.is_denied else ways.plain_route(world, flow)
        )
        if routes is None:
            raise NotYet("it is being planned")
        if world.now < flow.path.retry_at:
            raise NotYet(flow.path.obstacle)
        if not routes:
            world.flows.link(flow, None)
            return compiler.compile_drop(world, flow, directions)
        if flow.kind == "multicast":
            return compiler.compile_multicast(world, flow, directions, routes)
        routes, split = splitting.routes_in_use(world, flow, routes)
        for route in routes:
            for stop in route.stops:
                self._pool.require(stop.instance, stop.function, route.walk[stop.hop])
        paths = [compiler.path_of(world, flow, route) for route in routes]
        if flow in world.bindings.of_flow:
            self._binder.require(flow, tuple(routes[n] for n in split.routes) if split else routes[:1])
        if flow.kind in ("to-nat", "from-nat"):
            sides.join_onward(world, flow, routes[0], paths[0])
        rendered, rendering = compiler.compile_unicast(world, flow, directions, routes, paths, split)
        for path, other in zip(rendering.paths, rendering.opposite):
            longer_ms = world.topology.delay_ms(other.links) - world.topology.delay_ms(path.links)
            flow.path.spent_ms = max(flow.path.spent_ms, longer_ms)
        return rendered, rendering

    def _set(self, flow: Flow, rendered: RenderedPath, rendering: Rendering, fenced: bool = False) -> None:
        standbys, names = standbys_of(self._world, flow, rendering)
        if names or rendering.standbys:
            rendered, rendering = with_standbys(rendered, standbys), rendering._replace(standbys=names)
        old_rendered, old = self.desired.get(flow), flow.path.rendering
        former = self._unconfirmed.get(flow) or (0, old_rendered, old)
        if self.desired.set(flow, rendered, fenced) or rendering != old:
            # Only a path for the same packets and the same chain can be gone back to.
            same = bool(rendered) and rendering.directions == old.directions
            former = former if same else _Unconfirmed(0)
            widened = flow.path.confirmed_revision != flow.revision
            if not (old.paths and rendering.paths and (same or widened)):
                flow.path.confirmed_revision = None
            self._record(flow, rendering)
            if names or old.standbys:
                self._backups.follow(flow)
        elif flow.confirmed or flow.path.state == "pending":
            return
        self._unconfirmed[flow] = _Unconfirmed(flow.revision, *former[1:])
        self._dataplane.updates.track(flow)

    def _record(self, flow: Flow, rendering: Rendering) -> None:
        old, flow.path.rendering, flow.path.inherited_fragments = flow.path.rendering, rendering, ()
        former, present = instances_of(old.routes), instances_of(rendering.routes)
        self._pool.count_flows(present - former, 1)
        self._pool.count_flows(former - present, -1)
        self._pool.count_backups(rendering.standbys - old.standbys, 1)
        self._pool.count_backups(old.standbys - rendering.standbys, -1)
        ways.count(self._world, flow, rendering)
        self._binder.note_steered(flow, rendering.routes)
        self._users.move(flow, _equipment(old) | former, _equipment(rendering) | present)
        if rendering.routes:  # they outlast a wait, so that connections return to their stateful instances
            routes, split = rendering.routes, rendering.split
            flow.path.class_routes = tuple(routes[n] for n in split.routes) if split else routes[:1] * CLASSES

    def rebalance(self, sent_mbps: SentMbps) -> None:
        self._queues[Urgency.REVIEW].update(dict.fromkeys(self._rebalancing.review(sent_mbps)))

    def _back_off(self, flow: Flow) -> None:
        flow.path.retry_at = self._world.now + min(_LONGEST_RETRY_S, 2 ** min(flow.path.refusals, 5))
        flow.path.refusals += 1

    def even_out(self, flow: Flow, overloaded: bool) -> bool:
        """Deals a split flow's classes again. Returns whether any moves."""
        rendering = flow.path.rendering
        split = splitting.split_of(self._world, flow, rendering.routes, overloaded)
        if split != rendering.split:
            flow.path.class_routes = tuple(rendering.routes[number] for number in split.routes)
            self.enqueue(flow, Urgency.SETUP)
        return split != rendering.split

    def confirm(self, installed: list[Hashable]) -> list[Flow]:
        """Takes the names of paths that the switches now hold. Returns the flows that can take packets."""
        confirmed = []
        self._backups.confirm(installed)
        for flow in (name for name in installed if isinstance(name, Flow) and name in self._unconfirmed):
            revision = self._unconfirmed.pop(flow).revision
            self._repairs.discard(flow)
            if flow.path.state != "pending":
                flow.path.confirmed_revision = revision
                flow.path.refusals *= flow.path.obstacle is not None
                confirmed.append(flow)
                for client in flow.clients:
                    if client in self._waiting:
                        self.enqueue(client, Urgency.SETUP)
        return confirmed

    def roll_back(self, refused: set[Place]) -> list[tuple[Flow, LiveRoutes]]:
        """Takes back the new paths that need a refused entry. Returns the flows that are on old routes."""
        self._resolutions.give_up(refused)
        self._leg_arp.give_up(refused)
        self._backups.give_up(refused)
        reverted = []
        for flow in [flow for flow in self._unconfirmed if self._dataplane.updates.lacks_any(flow, refused)]:
            _, rendered, rendering = self._unconfirmed[flow]
            tried = flow.path.rendering
            if compiler.is_still_safe(self._world, flow, rendered, rendering, tried.directions):
                with suppress(Fenced, MustWait, OutOfLabels, TableFull):
                    self._set(flow, rendered, rendering, self._world.fence.closes(flow, tried.directions))
            if flow.path.rendering is tried:
                self._set(flow, (), Rendering())
            elif rendering.routes and flow.is_planned:
                reverted.append((flow, rendering.routes))
            self._back_off(flow)
            flow.path.obstacle, self._waiting[flow] = "a switch refused its rules", None
        return reverted
