"""Keeps instances in the plan that have no flow, so that their resources count and new flows can use them.

They are those that hold the state of quiet clients, those of `min_instances`, and after a restart those whose
flows have yet to be booked. Each stands in the problem as a demand of no rate, which must stay on it.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

from ryu_vnf_app.controller.bindings.table import Holder, Pins
from ryu_vnf_app.controller.planning.demands import LiveDemand
from ryu_vnf_app.controller.planning.running_plan import RunningPlan
from ryu_vnf_app.controller.planning.snapshot import Snapshot, dpid_of
from ryu_vnf_app.controller.routes import LiveRoute, LiveRoutes, LiveStop, Role
from ryu_vnf_app.controller.world import World

RESERVED = "reserved:"  # begins the id of such a demand


def _demand(holder: Holder, function: str) -> LiveDemand:
    name = f"{RESERVED}{holder.instance}"[:200]
    return LiveDemand(name, holder.dpid, holder.dpid, (function,), 0, 0, None, False, 0)


def _pins(holder: Holder, function: str) -> Pins:
    return ((1, {Role(function): holder}),)


class Reservations:
    def __init__(self, world: World) -> None:
        self._world = world
        self.least: dict[Holder, str] = {}  # those of `min_instances`, each with its function
        self.awaits_adoption = False  # every running instance is reserved meanwhile
        self._booked: dict[Holder, str] = {}
        self._booked_in: RunningPlan | None = None

    def _wanted(self, snapshot: Snapshot, is_interim: bool) -> dict[Holder, str]:
        world, table = self._world, self._world.bindings
        wanted = {b.move.target: b.role.function for b in table.in_transit if b.move is not None}
        for name, bundles in table.held_by.items():
            if not any(binding.flows for bundle in bundles for binding in bundle.bindings):
                bundle = next(iter(bundles))
                wanted[next(each for each in bundle.holders if each.instance == name)] = bundle.role.function
        for each in world.instances.values() if self.awaits_adoption else ():
            if each.appliance is None and each.dpid is not None:
                wanted[Holder(each.id, each.dpid)] = each.function
        # One that counts its flows has no place to spare for this, once those are booked.
        return {
            holder: function
            for holder, function in {**wanted, **self.least}.items()
            if holder.instance not in snapshot.excluded and function in world.config.functions
            if snapshot.fixed.get(holder.instance, (function,))[0] == function
            if holder.dpid in snapshot.part_of and function in snapshot.problem.hosting
            if is_interim
            or all(terms.max_flows is None for terms in snapshot.problem.hosting[function].values())
        }

    def book(self, running: RunningPlan, is_interim: bool = False) -> None:
        """Brings a plan in line with what must be reserved now. An interim plan has only new flows."""
        wanted = self._wanted(running.snapshot, is_interim)
        if running is self._booked_in:
            for holder in self._booked.keys() - wanted.keys():
                running.remove(_demand(holder, "").id)
        self._booked, self._booked_in = {}, running
        for holder, function in wanted.items():
            demand = _demand(holder, function)
            if demand.id in running.fitter.routes or running.reserve(demand, _pins(holder, function)):
                self._booked[holder] = function

    def in_a_job(self) -> Iterator[tuple[LiveDemand, LiveRoutes]]:
        for holder, function in self._booked.items():
            route = LiveRoute(1, (holder.dpid,), (LiveStop(holder.instance, function, 0),))
            yield _demand(holder, function), (route,)

    def choose_least(self, running: RunningPlan) -> dict[str, str]:
        """Picks the instances of `min_instances`. Returns the alarms of the functions that have too few."""
        world, snapshot, alarms = self._world, running.snapshot, {}
        former, self.least = self.least, {}
        for name, function in world.config.functions.items():
            if function.least_instances and name in snapshot.problem.hosting:
                own = [holder for holder, of in former.items() if of == name]
                missing = self._choose(running, name, function.least_instances, own)
                if missing > 0:
                    is_least = function.min_instances == function.least_instances
                    what = "`min_instances`" if is_least else "instances, so it has no `standby`"
                    alarms[name] = (
                        f"{name} has room for only {function.least_instances - missing} of its "
                        f"{function.least_instances} {what}. Give it more sites or resources"
                    )
        return alarms

    def _choose(self, running: RunningPlan, function: str, least: int, former: list[Holder]) -> int:
        """Returns how many are missing. Sites take turns, and an instance that runs is preferred."""
        world, snapshot = self._world, running.snapshot
        usable = [
            e for e in world.instances.values() if e.function == function and e.id not in snapshot.excluded
        ]
        usable = [each for each in usable if each.draining_since is None and each.dpid in snapshot.part_of]
        appliances = [each for each in usable if each.appliance is not None]
        at_site = Counter(each.dpid for each in appliances)
        running_ones = [Holder(each.id, each.dpid or 0) for each in usable if each.appliance is None]
        known = [each for each in former if each in running_ones or each.instance not in world.instances]
        known += [each for each in running_ones if each not in known]
        sites = {dpid_of(node) for node in snapshot.problem.hosting[function]} & snapshot.startable.get(
            function, set()
        )
        missing = least - len(appliances)
        while missing > 0 and (known or sites):
            fresh = [running.new_holder(function, dpid, self.least) for dpid in sorted(sites)]
            holder = min([*known, *fresh], key=lambda each: at_site[each.dpid])
            demand = _demand(holder, function)
            was_booked = demand.id in running.fitter.routes
            fits = was_booked or running.reserve(demand, _pins(holder, function))
            if not was_booked:
                self._booked[holder] = function
            if holder in known:
                known.remove(holder)
            elif not fits:
                sites.discard(holder.dpid)
            if fits:
                self.least[holder], missing = function, missing - 1
                at_site[holder.dpid] += 1
        return missing
