"""Learns from refused writes what a switch cannot do, and suspends for a while one that goes on refusing."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence

from ryu_vnf_app.controller.outside import Refusal
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.network.switches import Switch
from ryu_vnf_app.steering.dataplane import Dataplane
from ryu_vnf_app.steering.entries import Group, Meter, Rule, values
from ryu_vnf_app.steering.oxm import EXACT
from ryu_vnf_app.steering.parts import is_next_hop

_STRIKES, _FIRST_SUSPENSION_S, _LONGEST_SUSPENSION_S = 3, 2, 60
_LEARNED_LIMIT_S = 300


class Refusals:
    def __init__(self, world: World, dataplane: Dataplane) -> None:
        self._world, self._dataplane = world, dataplane
        self.suspended: dict[int, float] = {}  # with until when
        self._strikes: Counter[int] = Counter()
        self._struck_at: dict[int, float] = {}
        self._limit_learned_at: dict[int, float] = {}

    def end_suspensions(self) -> None:
        """Those whose time is up."""
        self.suspended = {dpid: until for dpid, until in self.suspended.items() if until > self._world.now}

    def tick(self) -> None:
        """Forgets the limits of tables that were full long ago: the rules of others may have left them."""
        world = self._world
        for dpid in [
            dpid for dpid, at in self._limit_learned_at.items() if world.now - at > _LEARNED_LIMIT_S
        ]:
            del self._limit_learned_at[dpid]
            world.topology.switches[dpid].refused.pop("max_rules", None)
            world.needs_refresh = True

    def on_confirmed(self, switch: Switch) -> None:
        """For a switch that has taken a whole write."""
        if (
            switch.usable
            and self._world.now - self._struck_at.get(switch.dpid, math.inf) > _LONGEST_SUSPENSION_S
        ):
            del self._strikes[switch.dpid], self._struck_at[switch.dpid]

    def on_refused(self, switch: Switch, refusals: Sequence[Refusal]) -> bool:
        """Returns whether the switch is suspended for it."""
        world, dpid, first = self._world, switch.dpid, refusals[0]
        world.journal.counters["rules_refused"] += len(refusals)
        world.journal.alarm(
            "refused",
            switch.name,
            f"switch {switch.name} refused {first.entry}: {first.cause}",
            world.now + 60,
        )
        before = dict(switch.refused)
        for entry, table_full, _ in refusals:
            names = {name for name, _ in entry.actions} if isinstance(entry, Rule) else set()
            if table_full:
                installed = self._dataplane.updates.installed.get(dpid, {}).values()
                switch.refused["max_rules"] = max(1, sum(isinstance(each, Rule) for each in installed))
                self._limit_learned_at[dpid] = world.now
            elif isinstance(entry, Rule) and "icmpv6_type" in values(entry.match):
                switch.refused["icmpv6_type"] = False
            elif isinstance(entry, Rule) and any(n == "vlan_vid" and m != EXACT for n, _, m in entry.match):
                switch.refused["vlan_masks"] = False
            elif isinstance(entry, Meter) or "meter" in names:
                switch.refused["meters"] = False
            elif isinstance(entry, Group) and is_next_hop(entry.id) and before.get("many_groups", True):
                switch.refused["many_groups"] = False
            elif isinstance(entry, Group):
                switch.refused["select" if entry.type == "select" else "failover"] = False
        world.needs_refresh = True
        needed = any(each.entry.key in self._dataplane.desired.tables[dpid] for each in refusals)
        return needed and before == switch.refused and self._strike(switch)

    def _strike(self, switch: Switch) -> bool:
        """A switch that keeps refusing a rule that it needs would hold up every path across it."""
        world, dpid = self._world, switch.dpid
        self._strikes[dpid] += 1
        self._struck_at[dpid] = world.now
        if self._strikes[dpid] >= _STRIKES:
            seconds = min(
                _LONGEST_SUSPENSION_S, _FIRST_SUSPENSION_S * 2 ** min(self._strikes[dpid] - _STRIKES, 10)
            )
            self.suspended[dpid] = world.now + seconds
            message = f"switch {switch.name} refuses rules that it needs, and is left out for {seconds} s"
            world.journal.alarm("switch-left-out", switch.name, message, world.now + seconds + 5)
        return self._strikes[dpid] >= _STRIKES
