"""The one loop. Events only change what is known; `advance` compares that with what is desired, and acts.

Start-up, reconnection, reload and every kind of failure take this same path. Nothing here blocks, and
the caller gives the time.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

from ryu_vnf_app.controller.admin.store import Store
from ryu_vnf_app.controller.inventory.alarms import check_equipment
from ryu_vnf_app.controller.inventory.discovery import Discovery
from ryu_vnf_app.controller.inventory.membership import Membership
from ryu_vnf_app.controller.inventory.pool import MakeDriver, Pool
from ryu_vnf_app.controller.outside import Background, PortCount, Refusal, RuleCount, Wire
from ryu_vnf_app.controller.pace import Pace, Work
from ryu_vnf_app.controller.paths.stage import PathStage
from ryu_vnf_app.controller.planning.snapshot import Snapshot, take_snapshot
from ryu_vnf_app.controller.planning.stage import Planner, Planning
from ryu_vnf_app.controller.rulebook import Rulebook
from ryu_vnf_app.controller.sync.punt_rules import PuntRules
from ryu_vnf_app.controller.sync.recovery import Recovery
from ryu_vnf_app.controller.sync.rollout import Failures, Rollout
from ryu_vnf_app.controller.traffic.drops import MALFORMED, Drops
from ryu_vnf_app.controller.traffic.flows import Flow
from ryu_vnf_app.controller.traffic.holding import Holding
from ryu_vnf_app.controller.traffic.icmp_errors import IcmpErrors
from ryu_vnf_app.controller.traffic.learning import Learning
from ryu_vnf_app.controller.traffic.losses import Losses
from ryu_vnf_app.controller.traffic.metering import Metering
from ryu_vnf_app.controller.traffic.monitoring import Monitoring
from ryu_vnf_app.controller.traffic.packet_in import PacketIn
from ryu_vnf_app.controller.traffic.resolution import Resolution
from ryu_vnf_app.controller.traffic.routers import Routers
from ryu_vnf_app.controller.traffic.strays import Strays
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.model.config import Config
from ryu_vnf_app.model.errors import RunError
from ryu_vnf_app.model.wiring import Abilities, Endpoint
from ryu_vnf_app.network import frames
from ryu_vnf_app.network.probes import token_of
from ryu_vnf_app.network.recent import RecentFrames
from ryu_vnf_app.network.switches import PortDescription
from ryu_vnf_app.steering.rules import CONTROLLER, Entry, Kind, kind_of
from ryu_vnf_app.steering.ruleset import Ruleset

TICK_S = 0.025
_MEASURING_S = 4  # after a restart, before adopted flows have rates to plan with
_AFTER_REFUSAL_S = 2
_QUICK_SURVEY_S = 0.015
_LONGEST_GATHERING_S, _MOST_GATHERED = 0.5, 1500


class Controller:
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
        self.world = world = World(Rulebook(config, store.state.levels), now, pace)
        self.store = store
        self.rules = rules = Ruleset(config.labels)
        self.pool = pool = Pool(world, background, make_driver)
        pool.drained, pool.probed_before = set(store.state.drained), set(store.state.probed)
        pool.open_sites(store.state.sites)
        self.discovery = Discovery(world, wire, pool)
        self.membership = Membership(world, wire, rules, self.discovery)
        self.rollout = Rollout(world, wire, rules.updates, self._on_update_finished)
        self._dropped, self._recent = dropped, recent = Drops(world), RecentFrames()
        resolution = Resolution(world, wire, recent)
        self._learning = Learning(world, dropped, recent, resolution)
        self._holding = Holding(world, wire, dropped, recent, rules.updates, self.rollout.is_writing)
        self._routers = Routers(world, wire, resolution)
        self._errors = IcmpErrors(world, wire, dropped, rules)
        self.packet_in = PacketIn(
            world, dropped, self._learning, resolution, self._holding, self._routers, self._errors
        )
        self._strays = Strays(world, dropped, self.discovery, self._errors)
        self.punt_rules = PuntRules(world, rules)
        self.paths = PathStage(world, pool, rules, self._holding.release)
        self.metering = Metering(world, self.paths.counted)
        self.losses = Losses(world, wire, rules.updates)
        self.monitoring = Monitoring(world, wire, self.paths, self.metering, resolution)
        self.planning = Planning(world, background, planner, self._take_snapshot())
        self._recovery: Recovery | None = Recovery(world, pool, rules.updates, store.state.switches)
        self._adoption: Work | None = None
        self._round: Iterator[float] = iter(())
        self._round_at = self._tick_at = self._survey_at = 0.0
        self._gathering_since: float | None = None
        self._surveyed: object = None
        self._adopted = self._reloaded = self._restyled = False
        if store.damage is not None:
            world.journal.alarm("store", "damaged", store.damage, now + 3600)
        self._warn()

    # Events.

    def set_time(self, now: float) -> None:
        self.world.now = self.rules.labels.now = now

    def refusal(self, dpid: int) -> str | None:
        return self.membership.refusal(dpid)

    def on_switch(self, dpid: int, abilities: Abilities, ports: Sequence[PortDescription]) -> None:
        self.membership.on_switch(dpid, abilities, ports)

    def on_entries(self, dpid: int, entries: Iterable[Entry]) -> None:
        self.membership.on_entries(dpid, entries)

    def on_rule_removed(self, dpid: int) -> None:
        self.membership.audit_soon(dpid)

    def on_port(self, dpid: int, description: PortDescription, present: bool) -> None:
        self.membership.on_port(dpid, description, present)

    def on_disconnect(self, dpid: int) -> None:
        self.membership.on_disconnect(dpid)
        self.rollout.on_disconnect(dpid)
        self.losses.forget(dpid)

    def on_written(self, dpid: int, refusals: list[Refusal]) -> None:
        self.rollout.on_written(dpid, refusals)

    def on_counters(self, dpid: int, readings: Iterable[RuleCount], last: bool) -> None:
        self.metering.on_counters(dpid, readings, last)

    def on_port_counters(self, dpid: int, readings: Sequence[PortCount]) -> None:
        self.metering.on_port_counters(dpid, readings)

    def on_all_counters(self, dpid: int, rules: Sequence[RuleCount], ports: Sequence[PortCount]) -> None:
        self.losses.on_counters(dpid, rules, ports)

    def on_echo(self, dpid: int, sent_at: float) -> None:
        switch = self.world.topology.switches[dpid]
        switch.answered_at = max(switch.answered_at, sent_at)
        switch.round_trips.append(self.world.now - sent_at)
        switch.round_trip_s = min(switch.round_trips)

    def on_packet(self, at: Endpoint, data: bytes, cookie: int) -> bool:
        """Returns whether a host sent the frame."""
        world, port, switch = self.world, self.world.topology.port(at), self.world.topology.switches[at.dpid]
        world.journal.counters["packets_in"] += 1
        switch.packet_in_at = world.now
        if at.port == CONTROLLER:
            self.discovery.self_tests.on_frame(switch, data)
        if port is None or not switch.managed:
            return False
        if not port.up:
            self.discovery.on_frame_while_down(at, port)
        if not port.up or (port.role in ("edge", "new") and not self.punt_rules.admits(at)):
            return False
        if switch.packet_in_tag and frames.tag_of(data) == switch.packet_in_tag:
            data = data[:12] + data[16:]
        if (token := token_of(data)) is not None:
            self.discovery.on_probe(at, port, token, frames.tag_of(data))
            return False
        frame = frames.parse(data)
        if frame is None:
            self._dropped.report(
                MALFORMED, world.port_name(at), what="they are cut short or contradict themselves"
            )
            return False
        if port.role == "trunk":
            self._strays.from_trunk(at, port, frame)
        elif port.role == "instance":
            self._strays.from_instance(at, frame)
        at_edge = port.role in ("edge", "new")
        return at_edge and self.packet_in.on_frame(at, port, frame, relayed=kind_of(cookie) == Kind.RESOLVE)

    def configure(self, book: Rulebook) -> None:
        """Takes a new configuration. What it leaves as it was keeps its rules."""
        world, former, joined_before = self.world, self.world.config, self.world.book.joined
        world.book = book
        if book.config.labels != former.labels:
            self.rules.labels.reconfigure(book.config.labels)
            self._restyled = True
            for link in world.topology.all_links():
                link.carries_labelled_frames, link.full_frames_tried = False, 0
        for flow in list(world.flows.by_id.values()):
            if flow.key.policy is not None:
                policy = book.policies.get(flow.key.policy)
                translated = book.nat_position(policy) is not None
                if flow.key.routed is not None:  # its router is tried again
                    outdated = policy != flow.policy or not book.classifier.has_free_levels
                else:
                    outdated = policy is None or translated != (flow.key.addresses is not None)
                if outdated:
                    world.flows.remove(flow)
                else:
                    flow.policy = policy
        self._merge_twins(book.joined - joined_before)
        self.membership.reconfigure()
        world.shaken = self._reloaded = True
        self._warn()
        self._remember()

    def _merge_twins(self, newly_joined: frozenset[str]) -> None:
        """Two hosts may have had a flow each way under a policy that now gives them one."""
        flows = self.world.flows
        for flow in [flow for flow in flows.by_id.values() if flow.key.policy in self.world.book.joined]:
            twin = flows.by_key.get(flow.key.turned())
            if twin is not None and flow in flows and (flow.two_way or flow.key.policy in newly_joined):
                flows.remove(twin)

    def _warn(self) -> None:
        self.world.journal.set_alarms("configuration", {text: text for text in self.world.config.warnings()})

    # The loop.

    @property
    def _survey_due(self) -> bool:
        return self.world.shaken and not self.rollout.busy and self.world.now >= self._survey_at

    @property
    def _may_plan(self) -> bool:
        """Not between a reload and its survey: the flows would ask for functions that the snapshot lacks."""
        return self.world.ready and not self._reloaded

    @property
    def busy(self) -> bool:
        """Whether `advance` has more to do at once. Else it can wait for the next tick."""
        if self.membership.reading:
            return True
        if self._survey_due or self._adoption is not None or (self._may_plan and self.planning.busy):
            return True
        if self.rollout.busy or self.rollout.stuck or self.world.shaken:
            return False
        return self.punt_rules.due or (self.world.ready and self.paths.busy)

    @property
    def settled(self) -> bool:
        idle = not (self.planning.repairing or self.rollout.busy or self.world.shaken or self.paths.busy)
        return self.world.ready and idle and self.rules.updates.settled

    def advance(self) -> None:
        world = self.world
        if world.now >= self._tick_at:
            self._tick_at = world.now + TICK_S
            self._tick()
        self.membership.advance()
        if self._adoption is not None and world.pace.work_on(self._adoption):
            self._adoption, self._adopted = None, True
        if self._adopted and self._recovery is not None and self._recovery.is_safe():
            self._finish_recovery()
        if self._survey_due:
            began = world.pace.stopwatch()
            self._recompute()
            # Where a survey takes long, the news of a while is gathered for the next.
            self._survey_at = world.now + 4 * max(0, world.pace.stopwatch() - began - _QUICK_SURVEY_S)
        if self._may_plan:
            self.packet_in.retry_parked(always=False)
            if self.planning.due and not world.shaken:
                self.planning.start_job(self._take_snapshot())
            self.planning.advance()
        if not self.rollout.busy and self._gathering_since is None:
            self.rollout.start()  # what has become due to go comes first, or steady change would starve it
        if not self.rollout.busy and not world.shaken:
            self._steer()

    def _steer(self) -> None:
        """Sets paths, and starts their update. With a backlog, a few slices of them share one update."""
        world = self.world
        self.punt_rules.refresh(self.membership.idle)
        if world.ready:
            self.paths.advance(self._forget)
        self._gathering_since = self._gathering_since or world.now
        patient = world.now - self._gathering_since < min(self.rollout.last_took_s, _LONGEST_GATHERING_S)
        if not (
            world.ready and self.paths.busy and patient and len(self.rules.desired.touched) < _MOST_GATHERED
        ):
            self._gathering_since = None
            if self.rules.desired.touched or self.paths.unconfirmed:
                self.rollout.start()

    def _forget(self, flow: Flow) -> None:
        self.planning.forget(flow)
        self._holding.release(flow, send=False)

    def _tick(self) -> None:
        now = self.world.now
        self.membership.tick()
        self.rollout.tick()
        self.discovery.tick()
        self.punt_rules.tick()
        clean_before = self.rules.updates.clean_before(now)
        self.rules.labels.collect(clean_before, self.world.config.timers.in_flight_s)
        self.pool.tick(clean_before)
        self._recent.tick(now)
        self._learning.tick()
        self._errors.tick()
        self._holding.tick(may_resend=not (self.rollout.busy or self.rules.policies_changing))
        self.packet_in.retry_parked(always=True)
        while self._holding.bounced_at:
            self.membership.audit_soon(self._holding.bounced_at.pop())
        if self._recovery is not None:
            if self._adoption is None and not self._adopted and self._recovery.may_begin():
                self._adoption, self.world.adoption_begun = self._recovery.adopt(), True
            return
        self._routers.tick()
        self.paths.tick()
        self.losses.tick()
        if now >= self._round_at:
            self._monitor()

    def _monitor(self) -> None:
        pause = next(self._round, None)
        if pause is None:
            self._round = self.monitoring.round()
            self._routers.review()
            check_equipment(self.world, self.discovery)
            if self.monitoring.newly_overloaded:
                self.monitoring.newly_overloaded = False
                self.planning.plan_soon()
            self.world.journal.expire(self.world.now)
            self._remember()
        self._round_at = self.world.now + (pause or 0) - TICK_S / 2

    def _remember(self) -> None:
        world, pool = self.world, self.pool
        probed = [each.id for each in world.instances.values() if each.liveness.heard_at is not None]
        try:
            self.store.update(
                switches=sorted(self.rules.updates.installed),
                drained=sorted(pool.drained),
                probed=sorted(probed),
                levels=world.book.classifier.levels,
                sites={dpid: entry.site for dpid, entry in pool.drivers.items()},
            )
        except RunError as error:
            world.journal.alarm("store", "unwritable", str(error), world.now + 10)

    def _finish_recovery(self) -> None:
        self._recovery = None
        self.punt_rules.inherit()
        self._merge_twins(frozenset())
        self.world.ready = self.world.shaken = self._reloaded = True
        if self.world.flows.by_id:
            self.planning.hold_off(_MEASURING_S * self.world.config.timers.stats_s)

    def _take_snapshot(self) -> Snapshot:
        spare = {
            dpid: max(
                0, abilities.max_rules - self.rules.punt_rule_count(dpid) - self.paths.unplanned_rules[dpid]
            )
            for dpid, abilities in self.rules.abilities.items()
            if abilities.max_rules is not None
        }
        return take_snapshot(self.world, self.pool, self.monitoring.loads.plain_links, spare)

    def _recompute(self) -> None:
        world, topology, rules = self.world, self.world.topology, self.rules
        self.membership.judge()
        self.pool.refresh()
        self.discovery.declare_ports()
        for link in topology.refresh(world.now, world.config.timers.probe_s):
            world.journal.counters["link_failures"] += not link.up
        world.shaken, self.punt_rules.due = False, True
        world.switch_macs = {
            port.description.mac for each in topology.switches.values() for port in each.ports.values()
        }
        abilities = {dpid: switch.abilities for dpid, switch in topology.switches.items()}
        limits_changed = any(
            rules.abilities.get(dpid, each).max_rules != each.max_rules for dpid, each in abilities.items()
        )
        restyle = rules.set_abilities(abilities) or self._restyled
        rules.updates.bar(self.membership.idle())
        rules.fabric.set_links(topology.peers)
        if self._restyled:
            rules.fabric.rebuild_all()
        if world.ready:
            self.planning.set_snapshot(self._take_snapshot(), always_repair=self._reloaded or limits_changed)
            instances = [
                (each.id, each.dpid, each.ports, each.works, each.retired)
                for each in world.instances.values()
            ]
            surveyed = topology.peers, topology.best, topology.part_of, len(topology.links), instances
            if surveyed != self._surveyed or self._reloaded or restyle:
                self._surveyed = surveyed
                self.paths.review_all(restyle)
            self.paths.review_multicast()  # an edge port may have come or gone
            self._reloaded = self._restyled = False

    def _on_update_finished(self, failures: Failures) -> None:
        if failures:
            refusing = {dpid: refusals for dpid, refusals in failures.items() if refusals}
            self.paths.roll_back(set(refusing))
            for dpid, refusals in refusing.items():
                self.membership.on_refused(dpid, refusals)
            self.punt_rules.due = True  # or the next update would send the refused punt rules again
            self.punt_rules.refresh(self.membership.idle)
            self.planning.repair()
            self.planning.hold_off(_AFTER_REFUSAL_S)
            return
        self.membership.on_confirmed()
        self.paths.confirm()
        if self.world.ready and not (self.world.shaken or self.paths.reviewing):
            if not (self.rules.updates.removing or self.planning.busy or self.paths.busy):
                self.rules.updates.removing = True
            if self.rules.updates.removing:
                self.punt_rules.paths_are_current()
