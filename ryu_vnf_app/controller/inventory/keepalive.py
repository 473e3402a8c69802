"""Measures the round trip to each switch, and closes the connection of one that has stopped answering."""

from __future__ import annotations

import math
from collections.abc import Sequence

from ryu_vnf_app.controller.outside import Wire
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.network.switches import Switch

_COMMON_SILENCE, _CATCHING_UP, _MOST_PATIENCE = 0.7, 0.4, 3  # times `answer_s`


class Keepalive:
    def __init__(self, world: World, wire: Wire) -> None:
        self._world, self._wire = world, wire
        self._last_call_at: dict[int, float] = {}  # of the echo that a silent switch must answer to stay
        self._patient_until = -math.inf

    @property
    def patient(self) -> bool:
        """Whether all switches have just been silent together, which is no fault of any one of them."""
        return self._world.now < self._patient_until

    def tick(self, switches: Sequence[Switch]) -> None:
        """Takes the switches that should be answering."""
        world, now, answer_s = self._world, self._world.now, self._world.config.timers.answer_s
        latest = max((switch.answered_at for switch in switches), default=now)
        if len(switches) > 1 and now - latest > _COMMON_SILENCE * answer_s:
            self._patient_until = min(now + _CATCHING_UP * answer_s, latest + _MOST_PATIENCE * answer_s)
        for switch in (each for each in switches if now - each.answered_at > answer_s):
            asked_at = self._last_call_at.get(switch.dpid, 0)
            if asked_at <= switch.answered_at:  # the silence may have been our own
                self._last_call_at[switch.dpid] = now
                self._wire.echo(switch.dpid, now)
            elif now - asked_at > 1 and not self.patient:
                world.journal.note("switch", f"switch {switch.name} does not answer", "warning")
                self._wire.close(switch.dpid)

    def on_echo(self, dpid: int, sent_at: float) -> None:
        world = self._world
        switch, answer_s = world.topology.switches[dpid], world.config.timers.answer_s
        if self.patient and world.now - switch.answered_at > _COMMON_SILENCE * answer_s:
            # They come back one by one, as when a single process runs them all.
            self._patient_until = world.now + _CATCHING_UP * answer_s
        switch.answered_at = max(switch.answered_at, sent_at)
        switch.round_trips.append(world.now - sent_at)
        switch.round_trip_s = min(switch.round_trips)
