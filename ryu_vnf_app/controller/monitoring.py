"""Reads the counters, lets idle flows and hosts go, and raises the alarms that follow from the state."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from statistics import fmean

from ryu_vnf_app.controller.flows import Flow
from ryu_vnf_app.controller.ground import asked_chain, capacity_mbps
from ryu_vnf_app.controller.outside import Wire
from ryu_vnf_app.controller.steerer import Steerer
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.network import frames
from ryu_vnf_app.network.hosts import Host
from ryu_vnf_app.network.rates import planned_rate
from ryu_vnf_app.steering.rules import Key

_COUNTERS_PER_S = 4000
_QUESTIONS = 3
_FULL_FRAME_TRIES = 3


@dataclass
class Loads:
    """As measured."""

    instances: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    links: dict[tuple[int, int], float] = field(default_factory=lambda: defaultdict(float))
    plain_links: dict[tuple[int, int], float] = field(default_factory=lambda: defaultdict(float))

    def add(self, flow: Flow, rate: float, reply: float) -> None:
        for course, path in zip(flow.steered.courses, flow.steered.paths):
            for call in course.calls:
                self.instances[call.instance] += course.share * (rate + reply)
            for loads in [self.links] if flow.is_planned else [self.links, self.plain_links]:
                for out, arrival in path.trunks:
                    loads[out.dpid, arrival.dpid] += course.share * rate
                    loads[arrival.dpid, out.dpid] += course.share * reply


class Monitoring:
    def __init__(self, world: World, wire: Wire, steerer: Steerer) -> None:
        self._world, self._wire, self._steerer = world, wire, steerer
        self.loads = Loads()
        self.overloaded: set[str] = set()
        self.newly_overloaded = False
        self._bytes: dict[int, dict[Key, int]] = defaultdict(dict)
        self._fresh: dict[int, dict[Key, int]] = defaultdict(dict)

    def on_counters(self, dpid: int, readings: Iterable[tuple[Key, int]], last: bool) -> None:
        world, before, fresh = self._world, self._bytes[dpid], self._fresh[dpid]
        for key, total in readings:
            owner = self._steerer.counted.get((dpid, key))
            if owner is None:
                continue
            flow, reply = owner
            fresh[key], known = total, before.get(key)
            # A counter restarts when its rule is replaced. A first reading only sets the starting point.
            gained = total if known is None or total < known else total - known
            flow.rates[reply].add(0 if known is None else gained, world.now)
            if gained:
                flow.active_at = world.now
                host = world.hosts.by_key.get(flow.key.dst if reply else flow.key.src)
                if host is not None:
                    host.seen_at, host.questions = world.now, 0
        if last:
            self._bytes[dpid] = self._fresh.pop(dpid)

    def round(self) -> Iterator[float]:
        """One pass over all switches and flows. Yields the time to wait before going on."""
        world = self._world
        switches = [
            dpid for dpid, switch in world.topology.switches.items() if switch.connected and switch.usable
        ]
        busy = {host.at.dpid for host in world.hosts.by_key.values()}
        busy.update(
            each.dpid
            for each in world.instances.values()
            if each.function in world.book.slots and each.dpid is not None
        )
        period = max(world.config.timers.stats_s, len(self._steerer.counted) / _COUNTERS_PER_S)
        asked = [dpid for dpid in switches if dpid in busy]
        turns = max(1, min(len(asked), int(period * 10)))
        for turn in range(turns):
            for dpid in asked[turn::turns]:
                self._wire.read_counters(dpid)
            yield period / turns
        yield from self._review_flows(idle_s=max(world.config.timers.flow_idle_s, 2.5 * period))
        for host in list(world.hosts.by_key.values()):
            self._check_host(host)
        self._check_equipment()

    def _review_flows(self, idle_s: float) -> Iterator[float]:
        world, loads, headroom = self._world, Loads(), self._world.config.optimizer.headroom
        alarms: dict[str, dict[str, str]] = {kind: {} for kind in ("dropped", "bypass", "over-limit")}
        rates: dict[str, list[float]] = defaultdict(list)
        for number, flow in enumerate(list(world.flows.by_id.values())):
            if number % 300 == 299:
                yield 0
            sender = world.topology.switches[flow.src.dpid]
            if not sender.connected:  # no counters, so no news
                flow.active_at = world.now
            if flow.nat is None and world.now - flow.active_at > idle_s:
                world.flows.remove(flow)
                continue
            rate, reply = flow.mbps
            if any(each.rates[0].known for each in flow.clients or [flow]):
                planned, flow.measured = flow.planned_mbps, True
                flow.planned_mbps = (
                    planned_rate(planned[0], rate, headroom),
                    planned_rate(planned[1], reply, headroom),
                )
                if flow.key.policy is not None and flow.nat is None:
                    rates[flow.key.policy].append(sum(flow.planned_mbps))
            if rate or reply:
                loads.add(flow, rate, reply)
            self._flow_alarms(flow, alarms)
        self.loads, world.typical_mbps = (
            loads,
            {name: round(fmean(each), 3) for name, each in rates.items()},
        )
        for kind, messages in alarms.items():
            world.journal.set_alarms(kind, messages)

    def _flow_alarms(self, flow: Flow, alarms: dict[str, dict[str, str]]) -> None:
        if flow.policy is None or (flow.remark is None and flow.policy.on_failure == "drop"):
            return
        name = flow.policy.name
        if flow.state == "dropped":
            alarms["dropped"].setdefault(name, f"traffic of policy {name} is dropped: {flow.remark}")
        elif flow.remark is not None:
            alarms["over-limit"].setdefault(
                name, f"traffic of policy {name} is steered beyond a limit: {flow.remark}"
            )
        for course in flow.steered.courses[:1]:
            for function in set(asked_chain(self._world, flow)) - {call.function for call in course.calls}:
                alarms["bypass"][f"{name}: {function}"] = (
                    f"traffic of policy {name} skips {function}, which cannot be reached"
                )

    def _check_host(self, host: Host) -> None:
        world = self._world
        if not world.topology.switches[host.at.dpid].connected:
            host.seen_at = world.now
        if world.now - host.seen_at < world.config.timers.host_idle_s:
            return
        if host.questions >= _QUESTIONS:
            world.remove_host(host, "does not answer")
            return
        host.questions += 1
        for address in host.addresses or filter(None, [host.sent_from]):
            self._wire.emit(host.at.dpid, frames.question(address, host.key.vlan_vid), [host.at.port])

    def _check_equipment(self) -> None:
        world, topology, journal = self._world, self._world.topology, self._world.journal
        overloads = {}
        for name, mbps in self.loads.instances.items():
            capacity = capacity_mbps(world, world.instances[name]) if name in world.instances else None
            if capacity is not None and mbps > capacity:
                overloads[name] = (
                    f"instance {name} carries {mbps:.3g} Mbit/s, over its capacity of {capacity:g}"
                )
        for pair, mbps in self.loads.links.items():
            bandwidth = topology.bandwidth_mbps(topology.best[pair]) if pair in topology.best else None
            if bandwidth is not None and mbps > bandwidth:
                name = " to ".join(map(world.switch_name, pair))
                overloads[name] = f"the link from {name} carries {mbps:.3g} Mbit/s, over its {bandwidth:g}"
        self.newly_overloaded |= bool(overloads.keys() - self.overloaded)
        self.overloaded = set(overloads)
        journal.set_alarms("overload", overloads)
        down = [
            each
            for each in world.instances.values()
            if each.fault and each.phase == "running" and not each.retired
        ]
        journal.set_alarms(
            "instance-down", {each.id: f"instance {each.id} is down: {each.fault}" for each in down}
        )
        links = {"-".join(map(world.port_name, link.ends)): link for link in topology.all_links()}
        journal.set_alarms(
            "link-down",
            {name: f"link {name} is down" for name, link in links.items() if not link.up and link.failed_at},
        )
        journal.set_alarms(
            "link-flapping",
            {
                name: f"link {name} keeps failing and is avoided"
                for name, link in links.items()
                if link.damped
            },
        )
        small = [
            name
            for name, link in links.items()
            if link.full_frames_tried >= _FULL_FRAME_TRIES and not link.carries_labelled_frames
        ]
        journal.set_alarms(
            "mtu",
            {
                name: f"link {name} drops full packets that carry a label: raise its MTU to 1508"
                for name in small
            },
        )
        absent = [
            switch.name for switch in topology.switches.values() if switch.managed and not switch.connected
        ]
        journal.set_alarms("switch-down", {name: f"switch {name} is not connected" for name in absent})
        for instance in world.instances.values():
            function = world.config.functions.get(instance.function)
            if instance.lanes and instance.draining_since is not None and function is not None:
                world.shaken |= world.now >= instance.draining_since + function.drain_timeout_s
