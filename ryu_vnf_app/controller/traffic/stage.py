"""The second stage: sorts the packet-ins, and has the counters read."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence

from ryu_vnf_app.controller.inventory.discovery import Discovery
from ryu_vnf_app.controller.nat.icmp_errors import IcmpErrors
from ryu_vnf_app.controller.nat.packets import NatPackets
from ryu_vnf_app.controller.outside import PortCount, RuleCount, Wire
from ryu_vnf_app.controller.policy_book import PolicyBook
from ryu_vnf_app.controller.routed.icmp_errors import RouterErrors
from ryu_vnf_app.controller.traffic.hosts.learning import Learning
from ryu_vnf_app.controller.traffic.hosts.resolution import Resolution
from ryu_vnf_app.controller.traffic.packets.drops import MALFORMED, Drops
from ryu_vnf_app.controller.traffic.packets.holding import Holding
from ryu_vnf_app.controller.traffic.packets.opening import Opening
from ryu_vnf_app.controller.traffic.packets.packet_in import PacketIn, Recall
from ryu_vnf_app.controller.traffic.packets.routers import Routers
from ryu_vnf_app.controller.traffic.packets.strays import Strays
from ryu_vnf_app.controller.traffic.telemetry.losses import Losses
from ryu_vnf_app.controller.traffic.telemetry.metering import Counted, Metering
from ryu_vnf_app.controller.traffic.telemetry.monitoring import EvenOut, Monitoring
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.model.wiring import Endpoint
from ryu_vnf_app.network import frames
from ryu_vnf_app.network.probes import token_of
from ryu_vnf_app.network.recent import RecentFrames
from ryu_vnf_app.steering.dataplane import Dataplane
from ryu_vnf_app.steering.desired import Place
from ryu_vnf_app.steering.entries import Kind, kind_of

_EARLY_S = 0.0125  # half a tick, or each pause of a round would be a tick too long


class Traffic:
    """`admits` says whether a port is within its budget. `counted` says which flow a rule's counter is of."""

    def __init__(
        self,
        world: World,
        wire: Wire,
        dataplane: Dataplane,
        discovery: Discovery,
        admits: Callable[[Endpoint], bool],
        counted: Mapping[Place, Counted],
        even_out: EvenOut,
        recall: Recall,
    ) -> None:
        self._world, self._dataplane, self._discovery, self._admits = world, dataplane, discovery, admits
        self._dropped, self._recent = dropped, recent = Drops(world), RecentFrames()
        self.resolution = resolution = Resolution(world, wire, recent, dropped)
        self._learning = Learning(world, dropped, recent, resolution, discovery)
        self.holding = Holding(world, wire, dropped, recent, dataplane.updates)
        self._routers = Routers(world, wire, resolution)
        self._errors = IcmpErrors(world, wire, dropped, dataplane)
        opening = Opening(world, dropped, dataplane)
        self._translated = translated = NatPackets(world, dropped, self.holding, opening, resolution)
        self.packet_in = PacketIn(
            world,
            dropped,
            self._learning,
            resolution,
            self.holding,
            self._routers,
            self._errors,
            opening,
            translated,
            recall,
        )
        router_errors = RouterErrors(world, wire, dropped)
        self._strays = Strays(world, dropped, discovery, self._errors, router_errors, translated)
        self.metering = Metering(world, counted)
        self.losses = Losses(world, wire, dataplane)
        self.monitoring = Monitoring(world, wire, self.metering, discovery.overloads, even_out)
        self._round: Iterator[float] = iter(())
        self._round_at = 0.0

    def on_packet(self, at: Endpoint, data: bytes, cookie: int) -> bool:
        """Returns whether a host sent the frame."""
        world, switch = self._world, self._world.topology.switches[at.dpid]
        world.journal.counters["packets_in"] += 1
        if self._discovery.vacated:  # this frame may be of a host that has come back
            self.follow()
        port = self._discovery.on_packet(switch, at, data)
        if port is None or (port.role in ("edge", "new") and not self._admits(at)):
            return False
        if switch.packet_in_tag and frames.tag_of(data) == switch.packet_in_tag:
            data = data[:12] + data[16:]
        if (token := token_of(data)) is not None:
            self._discovery.on_probe(at, port, token, frames.tag_of(data))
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

    def on_port_counters(self, dpid: int, readings: Sequence[PortCount]) -> None:
        self.metering.on_port_counters(dpid, readings)
        self._discovery.watches.on_port_counters(dpid, readings)
        self._discovery.congestion.on_port_counters(dpid, readings)

    def on_all_counters(self, dpid: int, rules: Sequence[RuleCount], ports: Sequence[PortCount]) -> None:
        self.losses.on_counters(dpid, rules, ports)
        self._discovery.watches.on_rule_counters(dpid, rules, self._dataplane.updates.installed.get(dpid, {}))

    def configure(self, former: PolicyBook) -> None:
        self._world.flows.reconfigure(self._world.book, former)
        self._errors.reconfigure()
        for counts in (self._world.journal.denied, self.metering.policy_bytes):
            for name in counts.keys() - self._world.book.policies.keys():
                del counts[name]

    def follow(self) -> None:
        """Forgets the hosts at the ports that the inventory has given up."""
        while self._discovery.vacated:
            end, why = self._discovery.vacated.popitem()
            for host in self._world.hosts.at(end):
                self._learning.forget(host, why)
        while self._discovery.narrowed:
            port = self._world.topology.port(end := self._discovery.narrowed.pop())
            for host in self._world.hosts.at(end):
                if port is not None and not port.carries_vlan(host.key.vlan_vid):
                    self._learning.forget(host, "is in a VLAN that its port no longer has")

    def tick(self) -> set[int]:
        """Returns the switches that have handed over a packet which their rules should have taken."""
        self.follow()
        self._recent.tick(self._world.now)
        self._learning.tick(self._dataplane.updates.clean_before)
        self._errors.tick()
        self._translated.tick()
        if self._world.ready:
            self._routers.tick()
        self.holding.tick()
        self.packet_in.retry_parked(always=True)
        return self.holding.take_bounces()

    def measure(self) -> bool:
        """Call it at each tick. Returns whether a round over all switches and flows has just ended."""
        self.losses.tick()
        if self._world.now < self._round_at:
            return False
        pause = next(self._round, None)
        self._round_at = self._world.now + (pause or 0) - _EARLY_S
        if pause is None:
            self._round = self.monitoring.round()
            self._learning.check_idle_hosts()
            self._routers.review()
            self.resolution.forget_ports()
        return pause is None
