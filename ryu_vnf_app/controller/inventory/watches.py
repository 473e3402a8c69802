"""Looks closely at instances whose probes are lost or late: more probes, and more readings of counters."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from weakref import WeakKeyDictionary

from ryu_vnf_app.controller.inventory.forwarding import Forwarding, Passage
from ryu_vnf_app.controller.inventory.strain import LATE_S, Strain
from ryu_vnf_app.controller.outside import PortCount, RuleCount, Wire
from ryu_vnf_app.controller.world import LiveInstance, World
from ryu_vnf_app.model.wiring import Endpoint
from ryu_vnf_app.network.counters import UNCOUNTED
from ryu_vnf_app.network.probes import LONGEST_QUEUE_S, Liveness, Prober
from ryu_vnf_app.network.switches import Switch
from ryu_vnf_app.steering.entries import Entry, Key, Kind, Rule, values

_LOOKS_IN_A_PERIOD = 5
_QUIET_PERIODS = 1.5  # without a probe, before the counters are asked. Silence takes 2.5
_LATE_IN_A_ROW = 2
_MOST_HUNCHES = 4  # a busy controller finds every probe late, and must not make itself busier
_RULES_PER_S, _LEAST_RULES_GAP_S = 4000, 0.2


@dataclass
class _Delays:
    """Of the probes through one instance."""

    least_s: float = math.inf
    late_in_a_row: int = 0


@dataclass
class _Watch:
    switch: Switch
    ports: tuple[int, ...]
    strain: Strain
    read_at: float
    looked_at: float = -math.inf
    forwarding: Forwarding | None = None  # while no probe comes through


def _ways(instance: LiveInstance) -> list[Liveness]:
    return [leg.liveness for leg in instance.legs] or [instance.liveness]


class Watches:
    def __init__(self, world: World, wire: Wire) -> None:
        self._world, self._wire, self._prober = world, wire, Prober(LONGEST_QUEUE_S)
        self._watches: dict[LiveInstance, _Watch] = {}
        self._delays: WeakKeyDictionary[LiveInstance, _Delays] = WeakKeyDictionary()
        self._rules_due_at: dict[int, float] = {}
        self._rules_gap_s: dict[int, float] = {}

    def strain_of(self, instance: LiveInstance) -> Strain | None:
        return self._watches[instance].strain if instance in self._watches else None

    def unprobed(self) -> list[LiveInstance]:
        """The instances that have long been kept in use for their output alone."""
        before = self._world.now - self._world.config.timers.answer_s
        return [each for each in self._watches if self._heard_at(each) < before and _ways(each)[0].excused]

    def _heard_at(self, instance: LiveInstance) -> float:
        return min(way.heard_at or math.inf for way in _ways(instance))

    def _begin(self, instance: LiveInstance, switch: Switch) -> None:
        if instance not in self._watches and instance.works and instance.flow_count:
            strain = Strain(max(1, 2 * self._world.config.timers.probe_s))
            self._watches[instance] = _Watch(switch, instance.ports, strain, self._world.now)

    def sent(self, instance: LiveInstance, switch: Switch, way: int = 0) -> None:
        """Of one of the usual probes, or of the check of a leg."""
        liveness = _ways(instance)[way]
        if liveness.suspect and instance not in self._watches and (liveness.misses or self._may_guess()):
            self._begin(instance, switch)
        if instance in self._watches:
            self._watches[instance].strain.sent(way)

    def heard(self, instance: LiveInstance, switch: Switch, sent_at: float, way: int = 0) -> None:
        delays, took_s = self._delays.setdefault(instance, _Delays()), self._world.now - sent_at
        delays.least_s = min(delays.least_s, took_s)
        # What delays an echo as well is not the instance's doing.
        wait_s = took_s - delays.least_s - (switch.round_trips[-1] if switch.round_trips else 0)
        if instance in self._watches:
            is_switch_behind = switch.answered_at < sent_at - self._look_s
            self._watches[instance].strain.heard(way, 0 if is_switch_behind else wait_s)
            return
        # One late leg is enough, so the timely ones of a router each count for only a part.
        delays.late_in_a_row = max(
            0, delays.late_in_a_row + (len(_ways(instance)) if wait_s > LATE_S else -1)
        )
        if delays.late_in_a_row >= _LATE_IN_A_ROW:
            delays.late_in_a_row = 0
            if self._may_guess():
                self._begin(instance, switch)

    def _may_guess(self) -> bool:
        return sum(not each.strain.has_shown for each in self._watches.values()) < _MOST_HUNCHES

    @property
    def _look_s(self) -> float:
        return self._world.config.timers.probe_s / _LOOKS_IN_A_PERIOD

    def redeem(self, token: bytes, at: Endpoint, instance: LiveInstance | None) -> bool:
        """Returns whether a probe is a watch's. However late, it shows that the instance forwards now."""
        world = self._world
        probe = self._prober.redeem(token, world.now)
        if probe is None:
            return False
        if instance is not None and (probe.sender, at.port) == (
            (at.dpid, instance.ports[0]),
            instance.ports[-1],
        ):
            world.needs_refresh |= instance.fault is not None
            instance.liveness.heard(world.now)
            self.heard(instance, world.topology.switches[at.dpid], probe.sent_at)
        return True

    def tick(self) -> None:
        world, now = self._world, self._world.now
        echoes, readings = set[int](), set[int]()
        for instance, watch in list(self._watches.items()):
            quiet_s = watch.switch.answered_at - self._heard_at(instance)
            is_quiet = quiet_s >= _QUIET_PERIODS * world.config.timers.probe_s
            if not self._still_fits(instance, watch) or (watch.strain.is_over and not is_quiet):
                del self._watches[instance]
                self._excuse(instance, False)
                continue
            if not is_quiet:
                watch.forwarding = None
            elif watch.forwarding is None:
                watch.forwarding = Forwarding(
                    watch.ports, bool(instance.legs), world.config.timers.probe_s, now
                )
            self._judge(instance, watch)
            # One look at a time: a switch that stalls is not buried, and spoils only one probe.
            answered = watch.switch.answered_at >= watch.looked_at
            if watch.switch.connected and answered and now >= watch.looked_at + self._look_s:
                watch.looked_at = now
                self._probe(instance, watch)
                echoes.add(watch.switch.dpid)
                if is_quiet or watch.strain.is_due(now):
                    readings.add(watch.switch.dpid)
                if watch.forwarding is not None and watch.forwarding.goes_on:
                    self._read_rules(watch.switch)
        for dpid in readings:
            self._wire.read_port_counters(dpid)
        for dpid in echoes:
            self._wire.echo(dpid, now)

    def _still_fits(self, instance: LiveInstance, watch: _Watch) -> bool:
        world = self._world
        is_there = world.instances.get(instance.id) is instance and instance.ports == watch.ports
        return is_there and instance.works and world.is_probed(instance)

    def _probe(self, instance: LiveInstance, watch: _Watch) -> None:
        if not instance.legs:
            end = Endpoint(watch.switch.dpid, watch.ports[0])
            self._wire.emit(end.dpid, self._prober.make(end, self._world.now), [end.port])
            watch.strain.sent(0)

    def _read_rules(self, switch: Switch) -> None:
        dpid, now = switch.dpid, self._world.now
        if not switch.counter_refresh_s and now >= self._rules_due_at.get(dpid, 0):
            self._rules_due_at[dpid] = now + self._rules_gap_s.get(dpid, _LEAST_RULES_GAP_S)
            self._wire.read_all_counters(dpid)

    def _judge(self, instance: LiveInstance, watch: _Watch) -> None:
        """A counter that is seldom refreshed goes on moving after an instance has died."""
        is_read = self._world.now < watch.read_at + self._world.config.timers.answer_s
        is_current = is_read and not watch.switch.counter_refresh_s
        self._excuse(instance, is_current and watch.forwarding is not None and watch.forwarding.goes_on)

    def _excuse(self, instance: LiveInstance, excused: bool) -> None:
        world = self._world
        for way in _ways(instance):
            was_excused, way.excused = way.excused, excused
            world.needs_refresh |= was_excused and way.silent(world.now, world.config.timers.probe_s)

    def _at(self, dpid: int) -> list[_Watch]:
        return [watch for watch in self._watches.values() if watch.switch.dpid == dpid]

    def on_port_counters(self, dpid: int, readings: Sequence[PortCount]) -> None:
        now, watches = self._world.now, self._at(dpid)
        by_port = {each[0]: each for each in readings} if watches else {}
        for watch in watches:
            passage, watch.read_at = Passage.of(watch.ports, by_port), now
            watch.strain.on_ports(passage, now)
            if watch.forwarding is not None:
                watch.forwarding.on_ports(passage, now)

    def on_rule_counters(self, dpid: int, readings: Iterable[RuleCount], table: Mapping[Key, Entry]) -> None:
        gap_s = self._rules_gap_s[dpid] = max(_LEAST_RULES_GAP_S, len(table) / _RULES_PER_S)
        spells = [watch.forwarding for watch in self._at(dpid) if watch.forwarding is not None]
        if not spells:
            return
        packets = {
            (values(rule.match).get("in_port", 0), key): count
            for key, count, _ in readings
            if 0 < count < UNCOUNTED
            and isinstance(rule := table.get(key), Rule)
            and rule.kind == Kind.RECLASSIFIER
        }
        for forwarding in spells:
            forwarding.on_rules(packets, gap_s)
