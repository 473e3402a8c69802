"""Sends each switch the writes that have become safe, and takes its answers."""

from __future__ import annotations

from collections.abc import Hashable

from ryu_vnf_app.controller.outside import Refusal, Wire
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.steering.installed import Write
from ryu_vnf_app.steering.updates import Updates

_LONGEST_GATHERING_S = 0.02  # any longer, and the switches would sit idle meanwhile


class Rollout:
    """Each switch has at most one write under way, and none waits for another's answer but by `Updates`."""

    def __init__(self, world: World, wire: Wire, updates: Updates) -> None:
        self._world, self._wire, self._updates = world, wire, updates
        self._awaited: dict[int, tuple[Write, float]] = {}  # with when it was sent
        self._gathering_since: float | None = None

    def advance(self, more_to_come: bool) -> list[Hashable]:
        """Returns the paths that are now installed.

        During a repair, the writes of a while are gathered: each costs both sides far more than its rules do.
        """
        world = self._world
        if self._gathering_since is None:
            self._gathering_since = world.now
        if more_to_come and world.now < self._gathering_since + _LONGEST_GATHERING_S:
            return []
        self._gathering_since, switches = None, world.topology.switches
        installed = self._updates.advance()
        writes = self._updates.take_writes(lambda dpid: switches[dpid].connected)
        for dpid, write in writes.items():
            self._awaited[dpid] = write, world.now
            world.journal.counters["rules_sent"] += len(write.remove) + len(write.add) + len(write.replace)
            self._wire.write(dpid, write)
        world.journal.counters["updates"] += bool(writes)
        return installed

    def on_written(self, dpid: int, refusals: list[Refusal]) -> None:
        if dpid not in self._awaited:
            return
        write, _ = self._awaited.pop(dpid)
        if refusals:
            self._world.journal.counters["updates_aborted"] += 1
            refused = {refusal.entry.key for refusal in refusals}
            parts = (write.remove, write.add, write.replace)
            write = Write(*([entry for entry in part if entry.key not in refused] for part in parts))
        self._updates.on_answer(dpid, write)

    def on_disconnect(self, dpid: int) -> None:
        """What became of its write is known only once its table has been read again."""
        world = self._world
        world.grace.note_missing_switch()
        if dpid in self._awaited:
            name, first = world.switch_name(dpid), self._awaited.pop(dpid)[0].entries[0]
            world.journal.counters["updates_aborted"] += 1
            message = f"switch {name} did not confirm an update, which was given up; it began with {first}"
            world.journal.alarm("unconfirmed", name, message, world.now + 30)

    def tick(self, patient: bool) -> None:
        """Unless `patient`, closes the connection of each switch that has left a write unanswered."""
        world = self._world
        if not all(switch.connected for switch in world.topology.switches.values()):
            world.grace.note_missing_switch()
        for dpid, (write, sent_at) in list(self._awaited.items()):
            if world.now - sent_at > world.config.timers.answer_s and not patient:
                self._awaited[dpid] = write, world.now
                self._wire.close(dpid)
