"""Remembers which functions fail to start or keep dying, so that they are not tried again at once."""

from __future__ import annotations

from ryu_vnf_app.controller.inventory.revisions import revision_of
from ryu_vnf_app.controller.world import LiveInstance, World

INFANCY_S = 10  # an instance that dies younger counts as a failed start
_FIRST_BAN_S, _LONGEST_BAN_S = 5, 120
_DEATHS, _DEATHS_S = 3, 600  # so many replacements of one function in this time raise an alarm
_Place = tuple[str, int]  # a function and a site


class Failures:
    def __init__(self, world: World) -> None:
        self._world = world
        self._banned: dict[_Place, tuple[float, str]] = {}  # until when, and why
        self._in_a_row: dict[_Place, int] = {}
        self._failed_revisions: dict[str, str] = {}
        self._deaths: dict[str, list[float]] = {}

    def is_banned(self, function: str, dpid: int) -> bool:
        return (function, dpid) in self._banned

    def why_not_start(self, function: str, dpid: int) -> str:
        return self._banned.get((function, dpid), (0, "its site cannot start an instance now"))[1]

    def ban(self, instance: LiveInstance, cause: str) -> None:
        world, function, dpid = self._world, instance.function, instance.dpid or 0
        if function in world.config.functions:
            if instance.revision != revision_of(world, function, instance.hands_over):
                return
            self._failed_revisions[function] = revision_of(world, function, hands_over=True)
        failures = self._in_a_row[function, dpid] = self._in_a_row.get((function, dpid), 0) + 1
        until = world.now + min(_LONGEST_BAN_S, _FIRST_BAN_S * 2 ** min(failures - 1, 10))
        self._banned[function, dpid], world.needs_refresh = (until, cause), True
        site = world.switch_name(dpid)
        message = f"{function} failed to start on {site}: {cause}"
        world.journal.alarm("start-failed", f"{function} on {site}", message, until + 30)

    def note_survivor(self, instance: LiveInstance) -> None:
        self._in_a_row.pop((instance.function, instance.dpid or 0), None)

    def note_death(self, instance: LiveInstance, fault: str) -> None:
        now, function = self._world.now, instance.function
        recent = [at for at in self._deaths.get(function, ()) if now < at + _DEATHS_S]
        times = self._deaths[function] = [*recent, now]
        if len(times) >= _DEATHS:
            message = (
                f"instances of {function} were replaced {len(times)} times in {now - times[0]:.0f} s. The "
                f"last was {instance.id}: {fault}. See its log"
            )
            self._world.journal.alarm("replaced", function, message, times[-_DEATHS] + _DEATHS_S)

    def lift_bans(self) -> None:
        for place in [place for place, (until, _) in self._banned.items() if until <= self._world.now]:
            del self._banned[place]
            self._world.needs_refresh = True

    def forgive_former_revisions(self) -> None:
        """That a function failed to start says nothing of its next revision."""
        world = self._world
        for name, failed in list(self._failed_revisions.items()):
            if name in world.config.functions and revision_of(world, name, hands_over=True) == failed:
                continue
            del self._failed_revisions[name]
            self._banned = {place: ban for place, ban in self._banned.items() if place[0] != name}
            self._in_a_row = {place: count for place, count in self._in_a_row.items() if place[0] != name}
            for instance in (each for each in world.instances.values() if each.function == name):
                instance.upgrade_fault = None
