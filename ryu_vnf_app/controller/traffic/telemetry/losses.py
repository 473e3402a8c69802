"""Notices packets that the rules send toward a port and that never get there, and names the place.

What the rules send over a link under one label is compared with what the far switch's rule for that label
takes. What they send to a host or an instance is compared with what the port has sent. An instance
may drop what it likes, so it is named only if nothing at all comes out of it.
"""

from __future__ import annotations

import math
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, Optional

from ryu_vnf_app.controller.outside import PortCount, RuleCount, Wire
from ryu_vnf_app.controller.pace import Work
from ryu_vnf_app.controller.traffic.flow import Flow
from ryu_vnf_app.controller.traffic.telemetry.blocking import Blocking
from ryu_vnf_app.controller.world import LiveInstance, World
from ryu_vnf_app.model.config.programs import Firewall, Nat, StatefulFirewall
from ryu_vnf_app.model.wiring import VLAN_PRESENT, Endpoint
from ryu_vnf_app.network.counters import UNCOUNTED, lacks_bytes
from ryu_vnf_app.network.tally import Tally
from ryu_vnf_app.steering.dataplane import Dataplane
from ryu_vnf_app.steering.entries import (
    IN_PORT,
    Actions,
    Entry,
    Group,
    Key,
    Kind,
    Priority,
    Rule,
    values,
)
from ryu_vnf_app.steering.punt_rules import PROBE_RULE

_COUNTERS_PER_S = 1000
_LAG_S = 2  # how far behind a prompt switch's counters may be
_TOLERANCE = 0.15  # labels, and offloads that merge packets, make two counts of the same traffic differ
_LEAST_LOST = 2.5  # packets
_SHOWN_S = 30
_FULL_FRAME = 1522
_Outlet = tuple[Endpoint, Optional[int]]  # a port, and on a link the label
_RULES_IN_A_STEP = 200


class _Reading(NamedTuple):
    """A switch's counters, and its table as it was known when they came."""

    dpid: int
    at: float
    rules: Sequence[RuleCount]
    ports: Sequence[PortCount]
    installed: Mapping[Key, Entry]
    rewritten: set[Key]


def _outputs(actions: Actions, table: Mapping[Key, Entry]) -> Iterator[tuple[int, int | None]]:
    """Each port that a rule sends to, and the label or tag that was set last. Select groups tell neither."""
    label = None
    for name, value in actions:
        group = table.get((-1, value)) if name == "group" else None
        if name in ("vlan_vid", "mpls_label"):
            label = value & ~VLAN_PRESENT if name == "vlan_vid" else value
        elif name == "output":
            yield value, label
        elif isinstance(group, Group) and group.type == "ff" and group.buckets:
            for port, own in _outputs(group.buckets[0].actions, table):
                yield port, label if own is None else own


def _should_pass_packets(world: World, instance: LiveInstance) -> bool:
    function = world.config.functions.get(instance.function)
    if function is None or not instance.works:
        return False
    return not function.tap and not isinstance(function.run, (Firewall, StatefulFirewall, Nat))


def _describe_instance(world: World, instance: LiveInstance) -> str:
    ports = " and ".join(world.port_name(Endpoint(instance.dpid or 0, port)) for port in instance.ports)
    habit = "has routes, and forwarding on" if instance.legs else "neither learns nor changes MAC addresses"
    return (
        f"packets go into instance {instance.id} at {ports}, and none comes out. Unless it is meant to drop "
        f"them all, check its wiring and MTU, and that it {habit}"
    )


def _describe_port(world: World, out: Endpoint, jumbo: str) -> str:
    behind = (each for each in world.instances.values() if each.dpid == out.dpid and out.port in each.ports)
    goal = next((f"instance {each.id}" for each in behind), "hosts")
    remedy = "Raise that port's MTU" if jumbo else "Check that port's MTU, and whether it is overloaded"
    return f"packets{jumbo} for {goal} reach {world.port_name(out)} but do not leave by it. {remedy}"


def _describe_link(world: World, out: Endpoint, label: int, jumbo: str) -> str:
    near, far = world.port_name(out), world.port_name(world.topology.peers.get(out, out))
    if world.config.labels.kind == "vlan":
        marked = f"VLAN id {label}"
        remedy = "Allow that VLAN id on the link, take out any ordinary switch, and check MTU and load"
    else:
        marked = f"MPLS label {label}"
        remedy = "Check the link's MTU and load. For EtherTypes but IP and ARP, use `labels.kind: vlan`"
    remedy = "Raise the link's MTU" if jumbo else remedy
    return f"packets{jumbo} with {marked} are sent out of {near} but do not arrive at {far}. {remedy}"


class Losses:
    def __init__(self, world: World, wire: Wire, dataplane: Dataplane) -> None:
        self._world, self._wire, self._updates = world, wire, dataplane.updates
        self._blocking = Blocking(dataplane)
        self.places: dict[Endpoint, tuple[str, float]] = {}  # where packets are lost: how, and until when
        # By switch and instance: the packets sent into it since one last came out, and when they were enough.
        self._swallowed: dict[int, dict[str, tuple[int, float]]] = {}
        self._readings: deque[tuple[int, Work]] = deque()  # being taken in, one after another
        self._turn: list[int] = []
        self._next_at = 0.0
        self._read_at: dict[int, float] = {}
        self._rules: dict[int, dict[Key, tuple[int, int]]] = {}
        self._ports: dict[int, dict[int, tuple[int, int]]] = {}
        self._tallies: dict[int, dict[_Outlet, Tally]] = {}  # under the switch that counts the arrivals

    def tick(self) -> None:
        """Reads one switch after another, as often as the flows' counters if the tables are small enough."""
        world, installed = self._world, self._updates.installed
        self._work_on_readings()
        self._next_at = max(self._next_at, world.now - world.config.timers.stats_s)
        while self._next_at <= world.now and installed and not (self._readings or world.rush.is_on):
            self._turn = self._turn or sorted(installed)
            dpid = self._turn.pop()
            share = world.config.timers.stats_s / len(installed)
            self._next_at += max(share, len(installed.get(dpid, ())) / _COUNTERS_PER_S)
            if world.topology.switches[dpid].connected and not world.topology.switches[dpid].stalled:
                self._wire.read_all_counters(dpid)
        if self.places:
            self.places = {end: each for end, each in self.places.items() if each[1] > world.now}

    def forget(self, dpid: int) -> None:
        for readings in (self._rules, self._ports, self._tallies, self._read_at, self._swallowed):
            readings.pop(dpid, None)
        self._readings = deque(each for each in self._readings if each[0] != dpid)

    def _lag_s(self, *dpids: int) -> float:
        return _LAG_S + 2 * max(self._world.topology.switches[dpid].counter_refresh_s for dpid in dpids)

    def _counted_until(self, dpid: int) -> float:
        return self._read_at.get(dpid, -math.inf) - self._lag_s(dpid)

    def blocker_of(self, flow: Flow) -> str | None:
        """The instance that none of a flow's requests comes out of."""
        stop = self._blocking.stop_of(flow, self._counted_until)
        return None if stop is None else stop.instance

    def _in_bytes(self, *dpids: int) -> bool:
        return all(self._world.topology.switches[dpid].counts_bytes for dpid in dpids)

    def on_counters(self, dpid: int, rules: Sequence[RuleCount], ports: Sequence[PortCount]) -> None:
        """Those of a large table are taken in over several ticks."""
        installed = self._updates.installed
        table, rewritten = dict(installed.get(dpid, {})), installed.take_rewritten(dpid)
        self._readings.append(
            (dpid, self._take_in(_Reading(dpid, self._world.now, rules, ports, table, rewritten)))
        )
        if len(self._readings) == 1:
            self._work_on_readings()

    def _work_on_readings(self) -> None:
        while self._readings and self._world.pace.work_on(self._readings[0][1]):
            self._readings.popleft()

    def _take_in(self, reading: _Reading) -> Work:
        dpid, switch = reading.dpid, self._world.topology.switches[reading.dpid]
        if switch.counts_bytes and any(lacks_bytes(packets, size) for _, packets, size in reading.rules):
            switch.counts_bytes = False
            self._tallies.clear()
        tallies, sending = dict(self._port_tallies(dpid, reading.ports)), list[tuple[Rule, int, int]]()
        for at in range(0, len(reading.rules), _RULES_IN_A_STEP):
            sending += self._count_arrived(reading, reading.rules[at : at + _RULES_IN_A_STEP], tallies)
            yield
        changed, installed = dpid not in self._rules or bool(reading.rewritten), reading.installed
        self._tallies[dpid] = tallies
        # Under the installed rule's own key: one that was decoded is a copy of its match.
        self._rules[dpid] = {
            installed[key].key if key in installed else key: (packets, size) if packets else (0, 0)
            for key, packets, size in reading.rules
        }
        for at in range(0, len(sending), _RULES_IN_A_STEP):
            for each in sending[at : at + _RULES_IN_A_STEP]:
                self._count_sent(dpid, *each)
            counting = (rule for rule, _, _ in sending[at : at + _RULES_IN_A_STEP])
            self._blocking.note(dpid, counting, self._counted_until(dpid), reading.at)
            yield
        self._check_instances(dpid, sending, changed)
        self._read_at[dpid] = reading.at
        for outlet, tally in tallies.items():
            self._judge(dpid, outlet, tally)

    def _count_arrived(
        self, reading: _Reading, rules: Iterable[RuleCount], tallies: dict[_Outlet, Tally]
    ) -> Iterator[tuple[Rule, int, int]]:
        """Adds to `tallies`. Gives each rule that has taken packets, with their number and bytes."""
        world, dpid = self._world, reading.dpid
        before, former = self._rules.get(dpid), self._tallies.get(dpid, {})
        for key, packets, size in rules:
            rule, (packets_before, size_before) = reading.installed.get(key), (before or {}).get(key, (0, 0))
            if key == PROBE_RULE.key:
                world.topology.switches[dpid].freshness.on_reading(packets, reading.at)
            if not isinstance(rule, Rule) or packets == UNCOUNTED:
                continue
            sound = before is not None and key not in reading.rewritten and packets >= packets_before
            gained = (packets - packets_before, size - size_before) if sound else (0, 0)
            if rule.kind == Kind.LABEL and (outlet := self._outlet_to(dpid, rule)) is not None:
                tally = former.get(outlet) if sound else None
                if tally is None:
                    is_new = sound and key not in (before or {})
                    tally = Tally(-math.inf if is_new else world.now + self._lag_s(dpid, outlet[0].dpid))
                tallies[outlet] = tally
                tally.arrived += gained[self._in_bytes(dpid, outlet[0].dpid)]
            if gained[0]:
                yield rule, *gained

    def _check_instances(self, dpid: int, sending: list[tuple[Rule, int, int]], changed: bool) -> None:
        """`changed`: a rule that took some of their packets may have gone, and its count with it."""
        world, former, entered = self._world, self._swallowed.pop(dpid, {}), Counter[int]()
        if changed or not (sending or former):
            return
        came_out = {
            values(rule.match).get("in_port") for rule, _, _ in sending if rule.kind == Kind.RECLASSIFIER
        }
        for rule, packets, _ in sending:
            for port, _ in _outputs(rule.actions, self._updates.installed.get(dpid, {})):
                entered[port] += packets
        for each in world.instances.values():
            if each.dpid == dpid and _should_pass_packets(world, each) and came_out.isdisjoint(each.ports):
                count, since = former.get(each.id, (0, math.inf))
                count += sum(entered[port] for port in each.ports)
                if world.now > since + self._lag_s(dpid):
                    self._report(Endpoint(dpid, each.ports[0]), _describe_instance(world, each))
                elif count:
                    since = min(since, world.now) if count > _LEAST_LOST else since
                    self._swallowed.setdefault(dpid, {})[each.id] = count, since

    def _report(self, at: Endpoint, message: str) -> None:
        until = self._world.now + max(_SHOWN_S, 3 * self._lag_s(at.dpid))
        self.places[at] = message, until
        self._world.journal.alarm("loss", self._world.port_name(at), message, until)

    def _port_tallies(self, dpid: int, ports: Sequence[PortCount]) -> Iterator[tuple[_Outlet, Tally]]:
        world, before, former = self._world, self._ports.get(dpid, {}), self._tallies.get(dpid, {})
        self._ports[dpid] = {number: (packets, size) for number, packets, size, _ in ports}
        for number, packets, size, _ in ports:
            outlet, port = (Endpoint(dpid, number), None), world.topology.port(Endpoint(dpid, number))
            counts = 0 < packets < UNCOUNTED and not lacks_bytes(packets, size)
            if counts and port is not None and port.up and port.role in ("edge", "instance"):
                tally, known = former.get(outlet), before.get(number, (UNCOUNTED, 0))
                if tally is None or packets < known[0] or port.described_at > self._read_at.get(dpid, 0):
                    tally = Tally(world.now + self._lag_s(dpid))
                else:
                    tally.arrived += size - known[1] if self._in_bytes(dpid) else packets - known[0]
                yield outlet, tally

    def _outlet_to(self, dpid: int, rule: Rule) -> _Outlet | None:
        """Where a label rule's packets are sent from, if that link has been up since the last reading."""
        fields = values(rule.match)
        here = Endpoint(dpid, fields.get("in_port", 0))
        link = self._world.topology.links.get(here)
        if (
            link is None
            or not link.up
            or (link.failed_at and link.failed_at[-1] > self._read_at.get(dpid, 0))
        ):
            return None
        return link.far_end(here), fields.get("mpls_label", fields.get("vlan_vid", 0) & ~VLAN_PRESENT)

    def _count_sent(self, dpid: int, rule: Rule, packets: int, size: int) -> None:
        world = self._world
        if rule.priority == Priority.UNMANAGED:
            name = world.port_name(Endpoint(dpid, values(rule.match)["in_port"]))
            message = (
                f"frames from {name} are dropped, since it has `role: unmanaged`. Change its role, or take "
                f"them with a rule of your own above priority {Priority.UNMANAGED}"
            )
            world.journal.alarm("unmanaged", name, message, world.now + _SHOWN_S)
        came_by = values(rule.match).get("in_port")
        for number, label in _outputs(rule.actions, self._updates.installed.get(dpid, {})):
            out = Endpoint(dpid, (came_by or 0) if number == IN_PORT else number)
            far = world.topology.peers.get(out)
            if far is None and came_by is None and rule.kind == Kind.RESOLVE:
                continue  # a switch sends nothing back by the port that it came by, which this may be
            counted_at, outlet = (dpid, (out, None)) if far is None else (far.dpid, (out, label))
            tally = self._tallies.get(counted_at, {}).get(outlet)
            if tally is not None and self._read_at.get(dpid, 0) >= tally.counts_from:
                tally.sent += (1 - _TOLERANCE) * (size if self._in_bytes(dpid, counted_at) else packets)
                tally.packets, tally.size = tally.packets + packets, tally.size + size

    def _judge(self, dpid: int, outlet: _Outlet, tally: Tally) -> None:
        world, (out, label) = self._world, outlet
        if tally.sent == tally.sent_before_mark and tally.arrived <= tally.sent:
            return
        if self._read_at.get(out.dpid, 0) < tally.marked_at + self._lag_s(dpid, out.dpid):
            return
        if not tally.settle(world.now) or not tally.packets:
            return
        mean = tally.size / tally.packets if self._in_bytes(dpid, out.dpid) else None
        if tally.lost >= _LEAST_LOST * (1 - _TOLERANCE) * (mean or 1):
            jumbo = f" of about {mean:.0f} bytes" if mean is not None and mean > _FULL_FRAME else ""
            if label is None:
                self._report(out, _describe_port(world, out, jumbo))
            else:
                self._report(out, _describe_link(world, out, label, jumbo))
