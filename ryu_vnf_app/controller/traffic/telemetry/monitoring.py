"""Has the counters read, lets idle flows go, and raises the alarms about flows and loads."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field

from ryu_vnf_app.controller.inventory.overload import Overloads
from ryu_vnf_app.controller.outside import Wire
from ryu_vnf_app.controller.pace import FLOWS_IN_A_SLICE
from ryu_vnf_app.controller.routes import instances_of
from ryu_vnf_app.controller.traffic.flow import Flow
from ryu_vnf_app.controller.traffic.telemetry.forecast import Forecast, Load, Part, Relief
from ryu_vnf_app.controller.traffic.telemetry.metering import Metering
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.model.wiring import Endpoint
from ryu_vnf_app.network.rates import planned_rate
from ryu_vnf_app.steering.classes import CLASSES

_COUNTERS_PER_S, _SWITCHES_PER_S, _TURN_S = 4000, 100, 0.1
# Deals a split flow's classes again, given whether it overloads an instance. Says whether any moves.
EvenOut = Callable[[Flow, bool], bool]
_NOISE_MS = 5  # of a queue's measured wait
_FLOW_ALARMS = ("dropped", "bypass", "over-limit", "two-way", "delay")


@dataclass
class Loads:
    """As the ports have counted them. Where a switch's do not, as the flows' rates and routes imply."""

    instances: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    links: dict[tuple[int, int], float] = field(default_factory=lambda: defaultdict(float))
    plain_links: dict[tuple[int, int], float] = field(default_factory=lambda: defaultdict(float))  # unplanned

    def add(self, flow: Flow, rate: float, reply: float) -> None:
        rendering = flow.path.rendering
        shares = [route.share for route in rendering.routes]
        if rendering.split is not None and (total := sum(each.mbps for each in flow.load.class_rates)):
            shares = [0.0] * len(shares)
            for number, measured in zip(rendering.split.routes, flow.load.class_rates):
                shares[number] += measured.mbps / total
        for share, route, path in zip(shares, rendering.routes, rendering.paths):
            for stop in route.stops:
                self.instances[stop.instance] += share * (rate + reply)
            for loads in [self.links] if flow.is_planned else [self.links, self.plain_links]:
                for out, arrival in path.links:
                    loads[out.dpid, arrival.dpid] += share * rate
                    loads[arrival.dpid, out.dpid] += share * reply
        for share, path, opposite in zip(shares, rendering.paths, rendering.opposite):
            for (out, arrival), times in (Counter(opposite.links) - Counter(path.backwards().links)).items():
                self.plain_links[out.dpid, arrival.dpid] += times * share * reply

    def measure(self, world: World, metering: Metering) -> None:
        for instance in world.instances.values():
            sent = [metering.sent_mbps(Endpoint(instance.dpid or 0, port)) for port in instance.ports]
            if sent and sent[0] is not None:
                self.instances[instance.id] = sum(filter(None, sent))
        for pair, cables in world.topology.cables.items():
            sent = [metering.sent_mbps(out) for out, _ in cables]
            if any(mbps is not None for mbps in sent):
                self.links[pair] = sum(filter(None, sent))


def _why_dropped(world: World, flow: Flow) -> str:
    """A flow that has got a route keeps its rule to drop until that route works."""
    if flow.plan.routes or flow.plan.remark is None:
        return flow.path.obstacle or "its route is being set up"
    if not world.topology.connects(flow.src.dpid, flow.dst.dpid):
        return f"{flow.plan.remark}. Repair the switches and links between its hosts"
    remedy = "Give its functions an instance or a site with room that its hosts' switches can reach"
    return f"{flow.plan.remark}. {remedy}"


def _too_slow(world: World, flow: Flow) -> str | None:
    """The alarm of a flow that would keep its delay bound but for the queues at its links."""
    assert flow.policy is not None and flow.policy.max_delay_ms is not None
    links, rendering, bound = world.topology.links, flow.path.rendering, flow.policy.max_delay_ms
    for route, path in zip(rendering.routes, rendering.paths):
        own_ms = flow.path.spent_ms + sum(
            world.config.functions[stop.function].delay_ms
            for stop in route.stops
            if stop.function in world.config.functions
        )
        for way in range(1 + flow.policy.symmetric):
            ends = [link[way] for link in path.links if link[way] in links]
            waits = {end: wait for end in ends if (wait := links[end].queue_ms(end)) > _NOISE_MS}
            total = own_ms + sum(links[end].delay_ms for end in ends) + sum(waits.values())
            if waits and total > bound:
                worst = max(waits, key=waits.__getitem__)
                return (
                    f"traffic of policy {flow.policy.name} takes {total:.0f} ms, over its `max_delay_ms` of "
                    f"{bound:g}: packets queue for {waits[worst]:.0f} ms at {world.port_name(worst)}. "
                    "Give that port its real `mbps`, so that flows are planned round it, or send less"
                )
    return None


class Monitoring:
    def __init__(
        self, world: World, wire: Wire, metering: Metering, overloads: Overloads, even_out: EvenOut
    ) -> None:
        self._world, self._wire, self._even_out = world, wire, even_out
        self._metering, self._overloads, self._forecast = metering, overloads, Forecast(world)
        self.loads = Loads()
        self._newly_by_class = False  # a split flow, in this round

    @property
    def relief(self) -> Relief:
        """What the last round asks of planning."""
        relief = self._forecast.relief
        return relief._replace(needs_plan=True) if self._newly_by_class else relief

    def round(self) -> Iterator[float]:
        """One pass over all switches and flows. Yields the time to wait before going on."""
        world = self._world
        # The readings are spread no more than they must be, and come last, so that the review has fresh ones.
        reading_s = len(self._metering.counted) / _COUNTERS_PER_S
        period = max(world.config.timers.stats_s, reading_s)
        spread_s = min(period, max(reading_s, len(world.topology.switches) / _SWITCHES_PER_S, _TURN_S))
        yield period - spread_s
        switches = [
            switch for switch in world.topology.switches.values() if switch.connected and switch.usable
        ]
        yield from self._read_counters([switch.dpid for switch in switches], spread_s)
        refresh_s = max((switch.counter_refresh_s for switch in switches), default=0)
        yield from self._review_flows(idle_s=max(world.config.timers.flow_idle_s, 2.5 * (period + refresh_s)))
        self._overloads.review(self.loads.instances)
        limited = dict(self._limited_loads())
        yield from self._forecast.review(limited)
        self._raise_overloads(
            {part: load for part, load in limited.items() if part in self._forecast.overloaded}
        )

    def _read_counters(self, switches: list[int], spread_s: float) -> Iterator[float]:
        world = self._world
        busy = {host.at.dpid for host in world.hosts.by_key.values()}
        busy.update(
            each.dpid
            for each in world.instances.values()
            if each.function in world.book.slots and each.dpid is not None
        )
        turns = max(1, min(len(switches), int(spread_s / _TURN_S)))
        for turn in range(turns):
            for dpid in (each for each in switches[turn::turns] if not world.topology.switches[each].stalled):
                self._wire.read_port_counters(dpid)
                if dpid in busy:
                    self._wire.read_counters(dpid)
            yield spread_s / turns

    def _review_flows(self, idle_s: float) -> Iterator[float]:
        world, loads = self._world, Loads()
        alarms: dict[str, dict[str, str]] = {kind: {} for kind in _FLOW_ALARMS}
        self._newly_by_class = False
        for number, flow in enumerate(list(world.flows.by_id.values()), 1):
            if number % FLOWS_IN_A_SLICE == 0:
                yield 0
            sender = world.topology.switches[flow.src.dpid]
            if not sender.connected:  # no counters, so no news
                flow.active_at = world.now
            if not flow.clients and world.now - flow.active_at > idle_s:
                world.flows.remove(flow)
                continue
            rate, reply = flow.mbps
            if flow.path.rendering.split is not None or flow.load.class_mbps:
                self._review_split(flow)
            if rate or reply:
                loads.add(flow, rate, reply)
            self._flow_alarms(flow, alarms)
        loads.measure(world, self._metering)
        self.loads = loads
        for kind, messages in alarms.items():
            world.journal.set_alarms(kind, messages)

    def _review_split(self, flow: Flow) -> None:
        """Moves classes if that evens the load out. If an overload remains, the flow is planned by class."""
        rendering, headroom = flow.path.rendering, self._world.config.optimizer.headroom
        overloaded = not self._forecast.overloaded.isdisjoint(instances_of(rendering.routes))
        if rendering.split is None:
            flow.load.class_mbps = ()
        elif (
            flow.confirmed
            and flow.path.obstacle is None
            and flow.load.class_rates
            and flow.load.class_rates[0].known
        ):
            moved = self._even_out(flow, overloaded)
            if not moved and (overloaded or flow.load.class_mbps):
                self._newly_by_class |= not flow.load.class_mbps
                pairs = zip(flow.load.class_mbps or (0.0,) * CLASSES, flow.load.class_rates)
                flow.load.class_mbps = tuple(
                    planned_rate(planned, rate.mbps, headroom) for planned, rate in pairs
                )

    def _flow_alarms(self, flow: Flow, alarms: dict[str, dict[str, str]]) -> None:
        if flow.two_way and flow.policy is not None:
            for function in self._world.book.port_whitelists.intersection(flow.policy.chain):
                alarms["two-way"][f"{flow.policy.name}: {function}"] = (
                    f"policy {flow.policy.name} matches both ends of some connections, so the firewall "
                    f"{function} judges their answers as requests, and may drop them. Make it a "
                    "`stateful-firewall`, accept its ports as `src_port` too, or give the policy prefixes "
                    "that tell clients from servers"
                )
        if flow.path.state == "dropped" and not (flow.is_planned or flow.is_denied):
            ends = " to ".join(self._world.switch_name(end.dpid) for end in (flow.src, flow.dst))
            alarms["dropped"][ends] = (
                f"traffic from {ends} is dropped: no working link joins them. Cable them, or route"
            )
        if flow.policy is None or not flow.is_planned:
            return
        name = flow.policy.name
        if flow.path.state == "dropped":
            alarms["dropped"].setdefault(
                name, f"traffic of policy {name} is dropped: {_why_dropped(self._world, flow)}"
            )
        elif flow.plan.remark is not None:
            alarms["over-limit"].setdefault(
                name, f"traffic of policy {name} is steered beyond a limit: {flow.plan.remark}"
            )
        if flow.policy.max_delay_ms is not None and (message := _too_slow(self._world, flow)) is not None:
            alarms["delay"].setdefault(name, message)
        for function in flow.skipped(self._world.book):
            alarms["bypass"][f"{name}: {function}"] = (
                f"traffic of policy {name} skips {function}, which cannot be reached"
            )

    def _limited_loads(self) -> Iterator[tuple[Part, Load]]:
        world, topology = self._world, self._world.topology
        for name, mbps in self.loads.instances.items():
            capacity = world.capacity_mbps(world.instances[name]) if name in world.instances else None
            if capacity is not None:
                yield name, Load(mbps, capacity)
        for pair, mbps in self.loads.links.items():
            bandwidth = topology.joint_bandwidth_mbps(pair)
            if bandwidth is not None:
                yield pair, Load(mbps, bandwidth)

    def _raise_overloads(self, loads: Mapping[Part, Load]) -> None:
        overloads = {}
        for part, (mbps, limit) in loads.items():
            if isinstance(part, str):
                overloads[part] = f"instance {part} carries {mbps:.3g} Mbit/s, over its capacity of {limit:g}"
            else:
                name = " to ".join(map(self._world.switch_name, part))
                overloads[name] = f"the link from {name} carries {mbps:.3g} Mbit/s, over its {limit:g}"
        overloads.update(self._overloaded_cables())
        self._world.journal.set_alarms("overload", {**overloads, **dict(self._overloads.alarms())})

    def _overloaded_cables(self) -> Iterator[tuple[str, str]]:
        """One of several parallel links can be full while they have room together."""
        topology = self._world.topology
        parallel = (each for each in topology.cables.values() if len(each) > 1)
        for cable in (cable for each in parallel for cable in each):
            mbps, limit = self._metering.sent_mbps(cable[0]), topology.bandwidth_mbps(cable)
            if mbps is not None and limit is not None and mbps > limit:
                name = self._world.port_name(cable[0])
                yield name, f"the link at {name} carries {mbps:.3g} Mbit/s, over its {limit:g}"
