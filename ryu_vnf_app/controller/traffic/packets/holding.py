"""Holds a flow's packets until its rules are installed, and then gives them back to the switch."""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple, Optional

from ryu_vnf_app.controller.outside import Wire
from ryu_vnf_app.controller.traffic.flow import Flow
from ryu_vnf_app.controller.traffic.packets import drops
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.model.config import Policy
from ryu_vnf_app.model.wiring import Endpoint
from ryu_vnf_app.network.frames import Frame
from ryu_vnf_app.network.recent import RecentFrames
from ryu_vnf_app.steering.entries import TABLE, Kind, Rule, matches
from ryu_vnf_app.steering.oxm import may_take_from
from ryu_vnf_app.steering.updates import Updates

HOLD_S = 3
_MOST_HELD, _MOST_HELD_OF_A_PORT = 20_000, 500
_RESEND_S = 0.1
_RETURN_S = 1  # for a packet to come back from a table


class Waiting(NamedTuple):
    """A packet that is held, and where it came in."""

    at: Endpoint
    frame: Frame
    deadline: float
    policies: Optional[list[Policy]] = None  # if it has come out of a NAT: those under which it got there


class Holding:
    def __init__(
        self,
        world: World,
        wire: Wire,
        dropped: drops.Drops,
        recent: RecentFrames,
        updates: Updates,
    ) -> None:
        self._world, self._wire, self._dropped, self._recent = world, wire, dropped, recent
        self._updates = updates
        self._bounced_at: set[int] = set()
        self._held: dict[Flow, list[Waiting]] = {}
        self._held_of: Counter[Endpoint] = Counter()
        self._held_count = 0
        self._deadlines: dict[bytes, float] = {}  # of packets that have come back from a table
        self._resend_at = 0.0

    def hold(self, flow: Flow, packet: Waiting) -> None:
        at = packet.at
        if flow.confirmed and flow.path.state == "dropped":  # the flow has an alarm of its own
            self._world.journal.counters["packets_dropped_no_chain"] += 1
            return
        # It may have left the switch just before its rule came.
        late = flow.confirmed and flow not in self._held and not self._recent.note(packet.frame.data, at)
        if late and self._resubmit(flow, packet):
            return
        if self._held_of[at] >= _MOST_HELD_OF_A_PORT or self._held_count >= _MOST_HELD:
            self._dropped.report(drops.QUEUE_FULL, self._world.port_name(at), why=self._obstacle(flow))
            return
        if flow.confirmed:  # if no rule ever takes it, it must not go round for ever
            packet = packet._replace(deadline=self._deadlines.setdefault(packet.frame.data, packet.deadline))
            if packet.policies is None:
                self._bounced_at.add(at.dpid)
        self._keep(flow, packet)

    def _keep(self, flow: Flow, packet: Waiting) -> None:
        self._held.setdefault(flow, []).append(packet)
        self._held_of[packet.at] += 1
        self._held_count += 1

    def _obstacle(self, flow: Flow) -> str:
        gone = flow not in self._world.flows
        return flow.path.obstacle or (
            "its host has moved or left" if gone else "its rules are being installed"
        )

    def _entrance(self, flow: Flow, packet: Waiting) -> Endpoint | None:
        """One that has come out of a NAT goes on from where the flow's NAT is now."""
        if packet.policies is None:
            return packet.at
        paths = flow.path.rendering.paths
        if packet.policies != self._world.config.policies or not paths:
            return None
        return paths[0].src if flow.kind == "from-nat" else paths[0].dst if flow.onward is not None else None

    def _resubmit(self, flow: Flow, packet: Waiting) -> bool:
        """Returns whether the switch could be given the packet now."""
        at, frame = self._entrance(flow, packet), packet.frame
        if at is None:
            return False
        if self._world.topology.switches[at.dpid].has_table_port:
            self._wire.emit(at.dpid, frame.data, [TABLE], at.port)
            return True
        # Its table is looked up here instead. A change that is under way could be removing the rule.
        if self._updates.is_writing(at.dpid):
            return False
        headers, entries = {**frame.headers, "in_port": at.port}, self._updates.installed.get(at.dpid, {})
        rules = (each for each in entries.values() if isinstance(each, Rule))
        taking = (each for each in rules if may_take_from(each.key, at.port) and matches(each.match, headers))
        rule = max(taking, key=lambda each: each.priority, default=None)
        if rule is None or rule.kind != (Kind.CLASSIFIER if packet.policies is None else Kind.RECLASSIFIER):
            return False
        self._wire.apply(at.dpid, frame.data, rule.actions, at.port)
        return True

    def release(self, flow: Flow, send: bool = True) -> None:
        """Without `send`, just the packets whose time is up are let go, or all if the flow has gone."""
        world = self._world
        for packet in self._held.pop(flow, ()):
            self._held_of[packet.at] -= 1
            self._held_count -= 1
            if flow.confirmed and flow.path.state == "dropped":
                world.journal.counters["packets_dropped_no_chain"] += 1
            elif world.now >= packet.deadline or flow not in world.flows:
                self._dropped.report(drops.NO_RULES, world.port_name(packet.at), why=self._obstacle(flow))
            elif send and flow.path.state == "steered" and self._resubmit(flow, packet):
                self._recent.note(packet.frame.data, packet.at)
            else:
                self._keep(flow, packet)

    def take_bounces(self) -> set[int]:
        """The switches that have handed over a packet which their rules should have taken."""
        switches, self._bounced_at = self._bounced_at, set()
        return switches

    def tick(self) -> None:
        """Packets that came back from a table are tried again now and then, until their rule is mended."""
        now = self._world.now
        if now >= self._resend_at:
            self._resend_at = now + _RESEND_S
            self._held_of += Counter()  # forgets the ports that hold nothing
            self._deadlines = {data: at for data, at in self._deadlines.items() if now < at + _RETURN_S}
            for flow, kept in list(self._held.items()):
                if (flow.confirmed and not self._world.fence.may_punt(flow)) or kept[0].deadline <= now:
                    self.release(flow, flow.confirmed)
