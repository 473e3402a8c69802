"""Talks to routed appliances: finds the MAC address of each leg, checks it, and answers as its next hop."""

from __future__ import annotations

from ipaddress import IPv4Address

from ryu_vnf_app.controller.inventory.watches import Watches
from ryu_vnf_app.controller.outside import Wire
from ryu_vnf_app.controller.world import LiveInstance, World
from ryu_vnf_app.model.wiring import Endpoint
from ryu_vnf_app.network.frames import Frame
from ryu_vnf_app.network.legs import Leg, NextHopQuestion, next_hop_answer
from ryu_vnf_app.network.switches import Switch

_FIRST_TRIES = 6  # that follow each other quickly, and that a start waits for


def _is_pinged(world: World, instance: LiveInstance) -> bool:
    routed = None if instance.appliance is None else instance.appliance.routed
    return routed is not None and routed.check == "ping" and world.is_probed(instance)


def _is_silent(world: World, leg: Leg) -> bool:
    return leg.liveness.heard_at is None or leg.liveness.silent(world.now, world.config.timers.probe_s)


def is_being_sought(leg: Leg) -> bool:
    return leg.liveness.heard_at is None and 0 < leg.unanswered < _FIRST_TRIES


def fault_of_legs(world: World, instance: LiveInstance) -> str | None:
    for leg, port in zip(instance.legs, instance.port_names):
        if leg.mac is None or (_is_silent(world, leg) and world.is_probed(instance)):
            resolving = "ARP" if leg.address.version == 4 else "neighbour discovery"
            check = "ping" if leg.mac is not None and _is_pinged(world, instance) else resolving
            return f"{leg.address} does not answer {check} at port {port}"
    return None


class RoutedAppliances:
    def __init__(self, world: World, wire: Wire, watches: Watches) -> None:
        self._world, self._wire, self._watches = world, wire, watches

    def check(self, instance: LiveInstance, switch: Switch) -> bool:
        """Returns whether a leg is uncertain, and worth asking again soon."""
        world = self._world
        for way, (leg, port) in enumerate(zip(instance.legs, instance.ports)):
            for data in leg.checks(_is_pinged(world, instance)):
                self._wire.emit(switch.dpid, data, [port])
            leg.liveness.sent(world.now, switch.answered_at)
            leg.checked_at = world.now
            self._watches.sent(instance, switch, way)
        world.needs_refresh |= instance.fault is None and fault_of_legs(world, instance) is not None
        return any(leg.liveness.suspect or is_being_sought(leg) for leg in instance.legs)

    def on_frame(self, instance: LiveInstance, at: Endpoint, frame: Frame) -> bool:
        """Returns whether a frame from a leg was meant for the controller."""
        leg = instance.leg_at(at.port)
        if leg is None or frame.headers["vlan_vid"]:
            return False
        if leg.is_echo_reply(frame):
            self._heard(instance, leg)
            return True
        if (mac := leg.mac_in(frame)) is not None:
            self._found(instance, leg, mac, frame)
        answer = next_hop_answer(frame) if frame.resolves else leg.answer_to_ping(frame)
        if answer is not None:
            self._wire.emit(at.dpid, answer, [at.port])
            if frame.claimed_address is not None and frame.asked_address is not None:
                sender = frame.headers["eth_src"]
                leg.note_next_hop(NextHopQuestion(sender, frame.claimed_address, frame.asked_address))
        return frame.resolves or answer is not None

    def _found(self, instance: LiveInstance, leg: Leg, mac: int, answer: Frame) -> None:
        self._world.needs_refresh |= mac != leg.mac
        leg.mac = mac
        if not _is_pinged(self._world, instance):
            self._heard(instance, leg)
        if "arp_tpa" in answer.headers:  # if the check came from its next hop's address, it need not ask yet
            asker = IPv4Address(answer.headers["arp_tpa"])
            question = NextHopQuestion(answer.headers["eth_src"], leg.address, asker)
            if question not in leg.next_hops and asker != leg.address:
                leg.note_next_hop(question)

    def _heard(self, instance: LiveInstance, leg: Leg) -> None:
        if leg.unanswered and instance.dpid is not None:  # an answer does not say which check it is to
            switch = self._world.topology.switches[instance.dpid]
            self._watches.heard(instance, switch, leg.checked_at, instance.legs.index(leg))
        self._world.needs_refresh |= _is_silent(self._world, leg)
        leg.liveness.heard(self._world.now)
        leg.unanswered = 0
