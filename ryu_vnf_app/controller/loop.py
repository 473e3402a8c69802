"""The one loop: events change what is known, and `advance` runs the stages in order.

    inventory -> traffic -> bindings -> planning -> provisioning -> sync

Each stage reads what those before it own, and is handed what has changed. Start-up, reconnection, reload and
every kind of failure take this same way. Nothing here blocks, and the caller gives the time.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from ryu_vnf_app.controller.bindings.stage import BindingStage
from ryu_vnf_app.controller.inventory.changes import Changes
from ryu_vnf_app.controller.inventory.pool import Pool
from ryu_vnf_app.controller.inventory.sites import MakeDriver
from ryu_vnf_app.controller.inventory.stage import Inventory
from ryu_vnf_app.controller.outside import Background, PortCount, Refusal, RuleCount, Wire
from ryu_vnf_app.controller.pace import Pace
from ryu_vnf_app.controller.planning.optimising import Optimising, Planner
from ryu_vnf_app.controller.planning.snapshot import Snapshot, take_snapshot
from ryu_vnf_app.controller.planning.stage import Planning
from ryu_vnf_app.controller.policy_book import PolicyBook
from ryu_vnf_app.controller.provisioning.stage import Provisioning
from ryu_vnf_app.controller.store import Store
from ryu_vnf_app.controller.sync.punting import Punting
from ryu_vnf_app.controller.sync.recovery import Recovery
from ryu_vnf_app.controller.sync.rollout import Rollout
from ryu_vnf_app.controller.traffic.flow import Flow
from ryu_vnf_app.controller.traffic.stage import Traffic
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.model.config import Config
from ryu_vnf_app.model.errors import RunError
from ryu_vnf_app.model.wiring import Abilities, Endpoint
from ryu_vnf_app.network.switches import PortDescription
from ryu_vnf_app.steering.dataplane import Dataplane
from ryu_vnf_app.steering.entries import Entry

TICK_S = 0.025
_MEASURING_S = 4  # after a restart, before adopted flows have rates to plan with
_AFTER_REFUSAL_S = 2
_START_PAUSE_S = 0.0015  # for each switch
_REROUTE_S = 0.3  # new ways that are not confirmed by then wait for a sick switch


class Controller:
    """Joins the stages. It talks to switches through `wire`, and leaves slow work to `background`."""

    def __init__(
        self,
        config: Config,
        now: float,
        store: Store,
        wire: Wire,
        background: Background,
        planner: Planner,
        make_driver: MakeDriver,
        pace: Pace,
    ) -> None:
        self.world = world = World(PolicyBook(config, store.state.levels), now, pace)
        self.store, self._background = store, background
        self.dataplane = dataplane = Dataplane(config.labels, world.grace)
        self.pool = pool = Pool(world, background, make_driver, store.state)
        self.inventory = Inventory(world, wire, dataplane, pool, background)
        self.punting = Punting(world, dataplane)
        self.provisioning = provisioning = Provisioning(world, pool, dataplane)
        self.traffic = Traffic(
            world,
            wire,
            dataplane,
            self.inventory.discovery,
            self.punting.admits,
            provisioning.desired.counted,
            provisioning.even_out,
            self._recall,
        )
        self.bindings = BindingStage(world, pool, dataplane.updates, store, background)
        self.planning = Planning(world, self._snapshot(), provisioning.enqueue)
        self.planning.reservations.awaits_adoption = True
        self.optimising = Optimising(world, background, planner, self.planning)
        self.rollout = Rollout(world, wire, dataplane.updates)
        self._recovery: Recovery | None = Recovery(
            world, self.inventory, dataplane, self.bindings, store.state.switches
        )
        self._unplanned: Changes | None = None  # what only the fabric has followed so far
        self._reroute_until = self._refreshed_at = 0.0
        self.tick_at = 0.0  # when `advance` is due, however little happens
        if store.damage is not None:
            world.journal.alarm("store", "damaged", store.damage, now + 3600)
        self._warn()

    # Events.

    def set_time(self, now: float) -> None:
        self.world.now = self.world.grace.now = now

    def refusal(self, dpid: int) -> str | None:
        """Why a switch that is connecting must be turned away."""
        return self.inventory.membership.refusal(dpid)

    def on_switch(self, dpid: int, abilities: Abilities, ports: Sequence[PortDescription]) -> None:
        self.inventory.membership.on_switch(dpid, abilities, ports)

    def on_entries(self, dpid: int, entries: Iterable[Entry]) -> None:
        self.inventory.audits.on_entries(dpid, entries)

    def on_rule_removed(self, dpid: int) -> None:
        self.inventory.audits.audit_soon(dpid)

    def on_port(self, dpid: int, description: PortDescription, present: bool) -> None:
        self.inventory.membership.on_port(dpid, description, present)

    def on_echo(self, dpid: int, sent_at: float) -> None:
        self.inventory.keepalive.on_echo(dpid, sent_at)

    def on_disconnect(self, dpid: int) -> None:
        self.inventory.membership.on_disconnect(dpid)
        self.rollout.on_disconnect(dpid)
        self.traffic.losses.forget(dpid)

    def on_packet(self, at: Endpoint, data: bytes, cookie: int) -> bool:
        """Returns whether a host sent the frame."""
        return self.traffic.on_packet(at, data, cookie)

    def on_counters(self, dpid: int, readings: Iterable[RuleCount], last: bool) -> None:
        self.traffic.metering.on_counters(dpid, readings, last)

    def on_port_counters(self, dpid: int, readings: Sequence[PortCount]) -> None:
        self.traffic.on_port_counters(dpid, readings)

    def on_all_counters(self, dpid: int, rules: Sequence[RuleCount], ports: Sequence[PortCount]) -> None:
        self.traffic.on_all_counters(dpid, rules, ports)

    def on_written(self, dpid: int, refusals: list[Refusal]) -> None:
        self.rollout.on_written(dpid, refusals)
        if refusals:
            self._refreshed_at = 0.0  # or the same rules would be sent again meanwhile
            for flow, routes in self.provisioning.roll_back({(dpid, each.entry.key) for each in refusals}):
                self.planning.revert(flow, routes)
            self.optimising.hold_off(_AFTER_REFUSAL_S)
        self.inventory.membership.on_written(dpid, refusals)

    def configure(self, book: PolicyBook) -> None:
        """Takes a new configuration. What it leaves as it was keeps its rules."""
        former = self.world.book
        self.inventory.configure(book)
        self.punting.configure()
        self.traffic.configure(former)
        self.bindings.configure(former)
        self._warn()

    def _warn(self) -> None:
        self.world.journal.set_alarms("configuration", {text: text for text in self.world.config.warnings()})

    # The loop.

    @property
    def busy(self) -> bool:
        """Whether `advance` has more to do at once. Else it can wait for the next tick."""
        if self._must_refresh or self.punting.due or self.dataplane.updates.has_news:
            return True
        if self.inventory.audits.to_read(with_audits=self._may_audit):
            return True
        if self._unplanned is not None:
            return not self._is_rerouting
        if self.world.phase == "running":
            stages = self.planning, self.optimising, self.provisioning
            return self._recovery is not None or any(stage.busy for stage in stages)
        return self.world.phase == "adopting"

    @property
    def settled(self) -> bool:
        """Whether the switches hold just the rules that the flows need."""
        idle = self.planning.settled and self.provisioning.settled and not self._is_behind
        return self._recovery is None and idle and self.dataplane.updates.settled

    @property
    def repairing(self) -> bool:
        """Flows that a failure has hit lose packets, so audits, counters and the planner wait for them."""
        return self._unplanned is not None or self.planning.refitting or self.provisioning.repairing

    @property
    def is_taking_over(self) -> bool:
        """Whether tables are being read or adopted, while new flows wait."""
        return self.world.phase == "adopting" or (
            not self.world.ready and bool(self.inventory.audits.reading)
        )

    @property
    def _may_audit(self) -> bool:
        """While an earlier controller's rules are adopted, each table has only just been read."""
        return self.world.ready and self.world.rush.has_time and not self.repairing

    @property
    def _is_behind(self) -> bool:
        """Whether planning has yet to hear of a change."""
        return self.inventory.due or self._unplanned is not None

    @property
    def _must_refresh(self) -> bool:
        """A refresh looks at every switch. At a start they all come at once, so several share one."""
        world = self.world
        more_to_come = world.phase == "listening" and not (self._recovery and self._recovery.has_all_tables)
        pause_s = _START_PAUSE_S * len(world.topology.switches) if more_to_come else 0
        return self.inventory.due and world.now >= self._refreshed_at + pause_s

    @property
    def _is_rerouting(self) -> bool:
        return self.world.now < self._reroute_until and self.dataplane.is_rerouting

    def advance(self) -> None:
        """Does a few slices of work."""
        world = self.world
        world.rush.note(world.now, self.planning.waiting + self.provisioning.waiting)
        if world.now >= self.tick_at:
            self.tick_at = world.now + TICK_S
            self._tick()
        self.inventory.audits.advance(with_audits=self._may_audit)
        if self._recovery is not None:
            self._recover(self._recovery)
        if self._must_refresh:
            self._reroute()
        if self._unplanned is not None and not self._is_rerouting:
            self._follow_changes(self._unplanned)
        if world.ready:
            self.traffic.packet_in.retry_parked(always=False)
        # No host may be learned from here on: its flows' rules would go out ahead of its punt rules.
        self.punting.refresh(self.inventory.membership.idle)
        if world.ready and self._unplanned is None:
            self._plan()
            self.provisioning.advance(self._forget, may_review=not self.planning.refitting)
        self._sync()

    def _tick(self) -> None:
        clean_before = self.dataplane.updates.clean_before
        self.inventory.tick(clean_before)
        self.rollout.tick(self.inventory.keepalive.patient)
        self.punting.tick()
        self.dataplane.collect()
        for dpid in self.traffic.tick():
            self.inventory.audits.audit_soon(dpid)
        if self.world.ready and self._unplanned is None:
            self.bindings.tick()
            if not self.inventory.due:
                for holder, function in self.planning.tick(is_adopting=self._recovery is not None):
                    self.pool.require(holder.instance, function, holder.dpid)
            self.provisioning.tick()
            if not self.repairing and self.traffic.measure():
                self._after_measuring()

    def _after_measuring(self) -> None:
        self.inventory.raise_alarms()
        self.bindings.review()
        self.optimising.relieve(self.traffic.monitoring.relief)
        self.provisioning.rebalance(self.traffic.metering.sent_mbps)
        self.world.journal.expire(self.world.now)
        self._background(self._save, self._saved)

    def _recover(self, recovery: Recovery) -> None:
        world = self.world
        if not world.ready:
            world.phase = recovery.advance(world.phase)
            if not world.ready:
                return
            self.punting.inherit()
            world.flows.merge_adopted_twins(world.book, world.flows.by_key)
            self.inventory.report_everything()
        elif self._is_behind or self.planning.repairing or self.provisioning.reviewing:
            return
        if recovery.catch_up():
            self._recovery = None
        if world.flows.by_id:
            self.optimising.hold_off(_MEASURING_S * world.config.timers.stats_s)

    def _recall(self, one_mac: int, other_mac: int) -> None:
        if self._recovery is not None:
            self._recovery.recall(one_mac, other_mac)

    def _reroute(self) -> None:
        """The fabric's shared parts get their new ways first. No flow is fitted or rendered meanwhile."""
        world, dataplane, inventory = self.world, self.dataplane, self.inventory
        changes, self._refreshed_at = inventory.refresh(), world.now
        self.traffic.follow()
        self.traffic.resolution.forget_ports()
        if dataplane.restyle(
            world.config.labels, inventory.abilities, world.topology.peers, inventory.failed_ports()
        ):
            self.provisioning.desired.outdate_all()
        dataplane.updates.suspend(inventory.membership.idle())
        self.punting.review()
        if self._unplanned is None:
            self._reroute_until = world.now + _REROUTE_S
        self._unplanned = changes if self._unplanned is None else self._unplanned.then(changes)

    def _follow_changes(self, changes: Changes) -> None:
        self._unplanned = None
        self.dataplane.fabric.renew()
        if self.world.ready:
            if changes.links_lost:
                self.bindings.note_lost_links()
            self.bindings.follow()
            if self.planning.follow(self._snapshot(), recompute=changes.configuration or changes.abilities):
                self.optimising.start_over()
            self.provisioning.follow(changes)

    def _snapshot(self) -> Snapshot:
        dataplane, unplanned = self.dataplane, self.provisioning.desired.unplanned_rules()
        spare_rules = {
            dpid: max(0, abilities.max_rules - dataplane.punt_rule_count(dpid) - unplanned[dpid])
            for dpid, abilities in dataplane.abilities.items()
            if abilities.max_rules is not None
        }
        return take_snapshot(self.world, self.pool, self.traffic.monitoring.loads.plain_links, spare_rules)

    def _plan(self) -> None:
        if self._recovery is None and not self.repairing:
            self.optimising.start_if_due(self._snapshot)
        self.planning.advance()
        self.optimising.advance()

    def _forget(self, flow: Flow) -> None:
        self.planning.forget(flow)
        self.traffic.holding.release(flow, send=False)

    def _sync(self) -> None:
        updates = self.dataplane.updates
        more_to_come = self._unplanned is None and (
            self.planning.refitting or self.provisioning.has_repairs_due
        )
        for flow in self.provisioning.confirm(self.rollout.advance(more_to_come)):
            self.traffic.holding.release(flow, flow.confirmed)
        if self._recovery is None and not (self._is_behind or self.provisioning.reviewing):
            # What an earlier controller left goes only when every adopted flow has rules of our own.
            if (
                not updates.removing
                and updates.confirmed
                and not (self.planning.busy or self.provisioning.busy)
            ):
                updates.start_removing()
            if updates.removing:
                self.punting.paths_are_current()

    def _save(self) -> None:
        """Runs in the background. A change through the API that is being saved is newer than these facts."""
        if not self.store.busy:
            levels = self.world.book.classifier.levels
            self.store.update(
                switches=sorted(self.dataplane.updates.installed), levels=levels, **self.pool.facts()
            )

    def _saved(self, result: Exception | None) -> None:
        if isinstance(result, RunError):
            self.world.journal.alarm("store", "unwritable", str(result), self.world.now + 10)
        elif result is not None:
            raise result
