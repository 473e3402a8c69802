"""Sends one update at a time to the switches, a phase at a time."""

from __future__ import annotations

from typing import Callable

from ryu_vnf_app.controller.outside import Refusal, Wire
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.steering.updates import Phase, Updates, Write

Failures = dict[int, list[Refusal]]  # no refusals: the switch did not answer


class Rollout:
    def __init__(
        self, world: World, wire: Wire, updates: Updates, finished: Callable[[Failures], None]
    ) -> None:
        self._world, self._wire, self._updates, self._finished = world, wire, updates, finished
        self._phases: list[Phase] = []
        self._awaited: Phase = {}
        self._failures: Failures = {}
        self._sent_at = self._began_at = self.last_took_s = 0.0
        self._lost_at = float("-inf")
        self.stuck = False  # the next update needs a switch that has just disconnected

    @property
    def busy(self) -> bool:
        return bool(self._awaited)

    def is_writing(self, dpid: int) -> bool:
        return dpid in self._awaited

    def start(self) -> None:
        """Begins the next update, if there is one."""
        world, switches = self._world, self._world.topology.switches
        in_flight_s = world.config.timers.in_flight_s
        if not all(switch.connected for switch in switches.values()):
            self._lost_at = world.now
        phases = self._updates.next_update(
            world.now, in_flight_s, world.now < self._lost_at + 4 * in_flight_s
        )
        self.stuck = any(not switches[dpid].connected for phase in phases or () for dpid in phase)
        if phases is None:
            self._finished({})
        elif not self.stuck:
            self._phases, self._failures, self._began_at = phases, {}, world.now
            self._next_phase()

    def _next_phase(self) -> None:
        if self._phases and not self._failures:
            self._awaited, self._sent_at = self._phases.pop(0), self._world.now
            for dpid, write in list(self._awaited.items()):
                if not self._world.topology.switches[dpid].connected:
                    self.on_disconnect(dpid)
                    continue
                self._world.journal.counters["rules_sent"] += (
                    len(write.add) + len(write.replace) + len(write.remove)
                )
                self._wire.write(dpid, write)
            return
        self._world.journal.counters["updates_aborted" if self._failures else "updates"] += 1
        self.last_took_s = self._world.now - self._began_at
        if not self._failures:
            self._updates.commit(self._world.now)
        self._finished(self._failures)

    def on_written(self, dpid: int, refusals: list[Refusal]) -> None:
        write = self._awaited.pop(dpid, None)
        if write is None:
            return
        if refusals:
            self._failures[dpid] = refusals
            refused = {refusal.entry.key for refusal in refusals}
            parts = (write.remove, write.add, write.replace)
            write = Write(*([entry for entry in part if entry.key not in refused] for part in parts))
        self._updates.record(dpid, write)
        if not self._awaited:
            self._next_phase()

    def on_disconnect(self, dpid: int) -> None:
        write = self._awaited.pop(dpid, None)
        if write is not None:
            self._failures[dpid] = []
            first = next(iter([*write.add, *write.replace, *write.remove]))
            name = self._world.switch_name(dpid)
            message = f"switch {name} did not confirm an update, which was given up; it began with {first}"
            self._world.journal.alarm("unconfirmed", name, message, self._world.now + 30)
            if not self._awaited:
                self._next_phase()

    def tick(self) -> None:
        if self._awaited and self._world.now - self._sent_at > self._world.config.timers.answer_s:
            self._sent_at = self._world.now
            for dpid in list(self._awaited):
                self._wire.close(dpid)
