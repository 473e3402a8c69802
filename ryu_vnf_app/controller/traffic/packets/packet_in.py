"""Deals with the frames that hosts' ports hand over: floods them, holds them for their flow, or drops them.

A packet of a policy is never sent to a port from here. It is held until its flow's rules are installed.
"""

from __future__ import annotations

from collections import defaultdict
from typing import Callable

from ryu_vnf_app.controller.nat.icmp_errors import IcmpErrors
from ryu_vnf_app.controller.nat.packets import NatPackets
from ryu_vnf_app.controller.routed.admission import AddressesInUse
from ryu_vnf_app.controller.traffic.flow import Flow, FlowKey, Fragments
from ryu_vnf_app.controller.traffic.hosts.learning import Learning
from ryu_vnf_app.controller.traffic.hosts.resolution import Resolution
from ryu_vnf_app.controller.traffic.packets import drops
from ryu_vnf_app.controller.traffic.packets.holding import HOLD_S, Holding, Waiting
from ryu_vnf_app.controller.traffic.packets.opening import Opening
from ryu_vnf_app.controller.traffic.packets.routers import Routers, conversation_of
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.model.wiring import (
    ROUTER_PROBE,
    TAG_TYPES,
    Endpoint,
    is_multicast,
    mac_text,
    vlan_id,
)
from ryu_vnf_app.network.frames import CONTROLLER_MAC, Frame
from ryu_vnf_app.network.hosts import Host, HostKey
from ryu_vnf_app.network.switches import Port
from ryu_vnf_app.steering.terms import Term

_MOST_PARKED_OF_A_PORT = 16
_MOST_WAITING_FOR_A_PROBE = 300
_STREAM_S, _MOST_STREAMS = 10, 10_000  # a second multicast packet in this time gets rules
_LACP = 0x8809
Recall = Callable[[int, int], None]  # adopts an earlier controller's flows between two MAC addresses


class PacketIn:
    def __init__(
        self,
        world: World,
        dropped: drops.Drops,
        learning: Learning,
        resolution: Resolution,
        holding: Holding,
        routers: Routers,
        errors: IcmpErrors,
        opening: Opening,
        translated: NatPackets,
        recall: Recall,
    ) -> None:
        self._translated, self._recall = translated, recall
        self._world, self._dropped, self._learning, self._resolution = world, dropped, learning, resolution
        self._holding, self._routers, self._errors, self._opening = holding, routers, errors, opening
        # Until its port, its receiver or its router is known.
        self._parked: dict[Endpoint, list[Waiting]] = defaultdict(list)
        self._parked_for: object = None
        self._streams: dict[FlowKey, float] = {}

    def on_frame(
        self, at: Endpoint, port: Port, frame: Frame, relayed: bool, deadline: float | None = None
    ) -> bool:
        """Returns whether a host sent it. `relayed`: the switch has passed it on, and this is a copy."""
        world, headers = self._world, frame.headers
        packet = Waiting(at, frame, deadline or world.now + HOLD_S)
        src = headers["eth_src"]
        is_label = world.is_label(headers["vlan_vid"])
        if world.is_ours(src, port):
            return False
        if port.role == "new" or not world.ready or not world.topology.switches[at.dpid].usable:
            if not relayed and not is_label:
                self._park(packet)
        elif is_label:
            (low, high), vlan = world.config.labels.bounds, vlan_id(headers["vlan_vid"])
            self._drop(drops.LABEL_RANGE, at, vlan=vlan, low=low, high=high)
        elif headers["eth_type"] in TAG_TYPES:
            self._drop(drops.STACKED_TAGS, at, eth_type=headers["eth_type"])
        elif not port.carries_vlan(headers["vlan_vid"]):
            vlan = vlan_id(headers["vlan_vid"])
            self._drop(drops.FOREIGN_VLAN, at, frames=f"frames of VLAN {vlan}" if vlan else "untagged frames")
        elif not src or is_multicast(src) or src in world.book.translated:
            self._drop(drops.MALFORMED, at, what=f"no host can have the source address {mac_text(src)}")
        elif (sender := self._learning.sender(at, port, frame)) is not None:
            if frame.resolves or frame.finds_routers:
                self._resolution.relay(sender, frame, relayed)
            elif headers.get("ip_proto") != ROUTER_PROBE or not world.config.policies:
                self._forward(sender, port, packet)
            elif not self._routers.on_probe(sender, frame):
                self._drop(drops.ROUTER_PROBE, at)
            return True
        return False

    def _drop(self, cause: drops.Cause, at: Endpoint, **details: object) -> None:
        self._dropped.report(cause, self._world.port_name(at), **details)

    def _forward(self, sender: Host, port: Port, packet: Waiting) -> None:
        world, frame = self._world, packet.frame
        dst = frame.headers["eth_dst"]
        self._recall(sender.key.mac, dst)
        receiver = world.hosts.by_key.get(HostKey(sender.key.vlan_vid, dst))
        term = world.book.classifier.classify(
            frame.headers, sender.at, receiver.at if receiver else None, world.topology.is_at
        )
        if dst in world.book.translated:
            if not self._errors.from_host(sender, frame):
                self._translated.from_server(sender, packet)
        elif term is not None and term.policy is None:
            self._dropped.report(drops.FRAGMENTS, str(sender))
        elif receiver is not None:
            if receiver is not sender and (receiver.at != sender.at or port.declared == "uplink" or term):
                self._unicast(sender, receiver, port, packet, term)
        elif is_multicast(dst):
            self._multicast(sender, port, packet, term)
        elif term is not None and term.policy is not None and term.policy.drops:
            world.journal.deny(term.policy.name)
        elif dst != CONTROLLER_MAC:
            if (address := frame.address("dst")) is not None:
                self._resolution.seek(address, sender)
            if term is not None:
                self._park(packet)
            else:
                self._resolution.flood(frame.data, sender.at)

    def _multicast(self, sender: Host, port: Port, packet: Waiting, term: Term | None) -> None:
        """The controller floods it until the switches have a tree for it."""
        world, frame, policy = self._world, packet.frame, term and term.policy
        dst, eth_type = frame.headers["eth_dst"], frame.headers["eth_type"]
        if policy and policy.chain:
            self._dropped.report(
                drops.MULTICAST, policy.name, port=world.port_name(sender.at), group=frame.address("dst")
            )
            return
        if dst >> 4 == 0x0180C200000:  # those never leave their link
            if eth_type == _LACP:
                self._drop(drops.LACP, sender.at)
            return
        if policy and policy.drops:
            world.journal.deny(policy.name)
        else:
            self._resolution.flood(frame.data, sender.at)
        key = FlowKey(policy.name if policy else None, eth_type, sender.key, sender.key._replace(mac=dst))
        flow = world.flows.by_key.get(key)
        if flow is None and not frame.is_housekeeping:
            if len(self._streams) > _MOST_STREAMS:
                self._streams.clear()
            if self._streams.pop(key, 0) < world.now:
                self._streams[key] = world.now + _STREAM_S
            elif (flow := self._opening.open(key, policy, sender, sender, sender, port)) is not None:
                flow.source = frame.address("src")
        if flow is not None:
            self._widen(flow, sender, frame, term)

    def _unicast(self, sender: Host, receiver: Host, port: Port, packet: Waiting, term: Term | None) -> None:
        sender.neighbour, receiver.neighbour = receiver.key, sender.key
        self._routers.observe(sender, receiver, packet.frame)
        talk = term and conversation_of(term, packet.frame)
        found = self._routers.flow_for(talk, sender, receiver, packet.frame) if talk else False
        if found is True:
            self._park(packet, _MOST_WAITING_FOR_A_PROBE)
            return
        try:
            flow = found or self._opening.flow_of(sender, receiver, port, packet.frame, term)
        except AddressesInUse:
            self._park(packet, _MOST_WAITING_FOR_A_PROBE)
            return
        if flow is not None:
            self._widen(flow, sender, packet.frame, term)
        if term is not None and term.policy is not None and term.policy.drops:
            self._world.journal.deny(term.policy.name)
        elif flow is not None:
            self._holding.hold(flow, packet)

    def _widen(self, flow: Flow, sender: Host, frame: Frame, term: Term | None) -> None:
        flows, flow.active_at = self._world.flows, self._world.now
        if term is None or not term.fragment:
            return
        for each in filter(None, (flow, flow.onward)):
            flows.widen(each, fragments=True)
        if term.contested:
            alike = self._world.book.classifier.alike_round(frame.headers, term)
            flows.take_contested(flow, Fragments(alike, backwards=sender.key != flow.key.src))

    def _park(self, packet: Waiting, most: int = _MOST_PARKED_OF_A_PORT) -> None:
        if len(self._parked[packet.at]) < most:
            self._parked[packet.at].append(packet)
        else:
            self._give_up(packet, "queue_full")

    def _give_up(self, packet: Waiting, counter: str | None = None) -> None:
        world, port = self._world, self._world.topology.port(packet.at)
        in_use = (
            port and port.role == "edge" and world.ready and world.topology.switches[packet.at.dpid].usable
        )
        cause = drops.NO_RECEIVER if in_use else drops.NOT_READY
        if counter is not None:  # the receiver may yet answer
            cause = cause._replace(counter=counter, patience_s=max(cause.patience_s, HOLD_S))
        receiver = packet.frame.address("dst") or mac_text(packet.frame.headers["eth_dst"])
        self._drop(cause, packet.at, receiver=receiver)

    def retry_parked(self, always: bool) -> None:
        """Tries the packets again whose port, receiver or router was unknown: always, or on news."""
        world = self._world
        news = world.hosts.version, len(world.flows.exempted)
        if self._parked and (always or self._parked_for != news):
            parked, self._parked, self._parked_for = self._parked, defaultdict(list), news
            for packet in (each for waiting in parked.values() for each in waiting):
                port = world.topology.port(packet.at)
                if port is None or port.role not in ("new", "edge"):
                    continue  # no host sent it
                if world.now < packet.deadline:
                    self.on_frame(packet.at, port, packet.frame, False, packet.deadline)
                else:
                    self._give_up(packet)
