"""Talks to routed appliances: finds the MAC address of each leg, checks it, and answers as its next hop."""

from __future__ import annotations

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


def is_being_sought(leg: Leg) -> bool:
    return leg.liveness.heard_at is None and 0 < leg.unanswered < _FIRST_TRIES


def fault_of_legs(world: World, instance: LiveInstance) -> str | None:
    for leg, port in zip(instance.legs, instance.port_names):
        silent = leg.liveness.heard_at is None or leg.liveness.silent(world.now, world.config.timers.probe_s)
        if leg.mac is None or (silent and world.is_probed(instance)):
            resolving = "ARP" if leg.address.version == 4 else "neighbour discovery"
            check = "ping" if leg.mac is not None and _is_pinged(world, instance) else resolving
            return f"{leg.address} does not answer {check} at port {port}"
    return None


class RoutedAppliances:
    def __init__(self, world: World, wire: Wire) -> None:
        self._world, self._wire = world, wire

    def check(self, instance: LiveInstance, switch: Switch) -> bool:
        """Returns whether a leg is in doubt, and worth asking again soon."""
        world = self._world
        for leg, port in zip(instance.legs, instance.ports):
            for data in leg.checks(_is_pinged(world, instance)):
                self._wire.emit(switch.dpid, data, [port])
            leg.liveness.sent(world.now, switch.answered_at)
        world.unjudged |= instance.fault is None and fault_of_legs(world, instance) is not None
        return any(leg.liveness.suspect or is_being_sought(leg) for leg in instance.legs)

    def on_frame(self, instance: LiveInstance, at: Endpoint, frame: Frame) -> bool:
        """Returns whether a frame from a leg was meant for the controller."""
        world, leg, headers = self._world, instance.leg_at(at.port), frame.headers
        if leg is None or headers["vlan_vid"] or not (frame.resolves or leg.is_echo_reply(frame)):
            return False
        if (mac := leg.mac_in(frame)) is not None:
            world.unjudged |= mac != leg.mac
            leg.mac = mac
        if not frame.resolves or (mac is not None and not _is_pinged(world, instance)):
            world.unjudged |= instance.fault is not None
            leg.liveness.heard(world.now)
            leg.unanswered = 0
        if (answer := next_hop_answer(frame)) is not None:
            self._wire.emit(at.dpid, answer, [at.port])
            if "arp_spa" in headers:
                leg.note_next_hop(NextHopQuestion(headers["eth_src"], headers["arp_spa"], headers["arp_tpa"]))
        return True
