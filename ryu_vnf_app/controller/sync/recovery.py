"""The phases of a start: waiting for the switches, adopting their rules, closing dead ends."""

from __future__ import annotations

import math
from itertools import chain, islice

from ryu_vnf_app.controller.bindings.stage import BindingStage
from ryu_vnf_app.controller.inventory.membership import RECONNECT_S
from ryu_vnf_app.controller.inventory.stage import Inventory
from ryu_vnf_app.controller.routed.checks import is_being_sought
from ryu_vnf_app.controller.sync.adoption import Adoption
from ryu_vnf_app.controller.world import Phase, World
from ryu_vnf_app.model.wiring import Endpoint
from ryu_vnf_app.steering.dataplane import Dataplane
from ryu_vnf_app.steering.entries import (
    Kind,
    values,
)

_QUIET_S, _SHORT_QUIET_S = 0.4, 0.15  # without a new switch or link
_FRESH_WAIT_S = 2  # for the switches of the store, if those that have come hold nothing of ours
_PAIRS_AT_ONCE = 8
_USUAL_S = RECONNECT_S + 2
_SLOW = "the switches' rules are still being adopted. Established flows go on, but no new one starts yet"


class Recovery:
    """Takes the controller through the phases before `running`, and then adopts what could wait."""

    def __init__(
        self,
        world: World,
        inventory: Inventory,
        dataplane: Dataplane,
        bindings: BindingStage,
        expected: list[int],
    ) -> None:
        self._world, self._inventory, self._expected = world, inventory, set(expected)
        self._updates, self._installed = dataplane.updates, dataplane.updates.installed
        self._closed_at = math.inf
        self._began_at: float | None = None
        self._seen: object = None
        self._quiet_since = 0.0
        self._links_used: dict[int, set[int]] = {}
        self._inherited = False
        self._adoption = Adoption(world, inventory, dataplane)
        self._steps, self._census = chain(self._adoption.steps(), bindings.adopt()), bindings.census

    def advance(self, phase: Phase) -> Phase:
        """Does a slice of a phase's work. Returns the phase that the controller is in then."""
        phase = self._work_in(phase)
        is_slow = phase != "running" and self._world.now > (self._began_at or math.inf) + _USUAL_S
        self._world.journal.set_alarms("starting", {"adoption": _SLOW} if is_slow else {})
        return phase

    @property
    def has_all_tables(self) -> bool:
        """Of the switches that the store names."""
        return bool(self._expected) and self._expected <= self._installed.keys()

    def recall(self, one_mac: int, other_mac: int) -> None:
        """Call it before a flow between two hosts is looked up."""
        self._adoption.recall(frozenset((one_mac, other_mac)))

    def catch_up(self) -> bool:
        """Adopts some of the flows that were postponed. Returns whether none is left."""
        postponed = self._adoption.postponed
        for macs in list(islice(postponed, _PAIRS_AT_ONCE)):
            self._adoption.recall(macs)
        if not postponed:
            self._adoption.report()
        return not postponed

    def _work_in(self, phase: Phase) -> Phase:
        if phase == "listening":
            self._census.ask()
            return "adopting" if self._may_begin() else phase
        if phase == "adopting" and not self._world.pace.work_on(self._steps):
            return phase
        return "running" if self._is_safe() else "closing"

    def _may_begin(self) -> bool:
        """Whether every switch and link that the old rules rely on has been seen, or will not be."""
        topology, now = self._world.topology, self._world.now
        if not self._installed:
            return False
        self._began_at = self._began_at or now
        for dpid in self._installed.keys() - self._links_used.keys():
            self._links_used[dpid] = {
                values(rule.match).get("in_port", 0) for rule in self._installed.rules(dpid, Kind.LABEL)
            }
            self._inherited |= bool(self._installed.rules(dpid, Kind.LABEL, Kind.CLASSIFIER))
        seen = len(self._installed), len(topology.peers)
        if seen != self._seen:
            self._seen, self._quiet_since = seen, now
        if now - self._began_at >= RECONNECT_S:
            return True
        used = (Endpoint(dpid, port) for dpid, ports in self._links_used.items() for port in ports)
        unseen = any(end not in topology.peers and (port := topology.port(end)) and port.up for end in used)
        missing = self._expected - self._installed.keys() and (
            self._inherited or now - self._began_at < _FRESH_WAIT_S
        )
        unlisted = not all(entry.listed for entry in self._inventory.pool.sites.drivers.values())
        unheard = any(is_being_sought(leg) for each in self._world.instances.values() for leg in each.legs)
        waits = (
            unseen or missing or unlisted or unheard or self._inventory.due or not self._census.has_asked_all
        )
        return not waits and (now - self._quiet_since >= _QUIET_S or self._knows_all())

    def _knows_all(self) -> bool:
        """Whether each of the store's switches has come, and probes have shown what each port leads to."""
        topology = self._world.topology
        switches = (each for each in topology.switches.values() if each.managed)
        ports = (port for switch in switches for port in switch.ports.values())
        has_settled = self.has_all_tables and self._world.now - self._quiet_since >= _SHORT_QUIET_S
        return has_settled and not any(port.up and port.role == "new" for port in ports)

    def _is_safe(self) -> bool:
        """Whether the dead ends are closed, and their last packets gone."""
        if not self._adoption.found_dead_ends:
            return True
        if self._updates.has_urgent_removals:
            self._closed_at = math.inf
        else:  # the wait runs from when they are known to be closed, however long that took
            self._closed_at = min(self._closed_at, self._world.now)
        return self._world.grace.is_over(self._closed_at)
