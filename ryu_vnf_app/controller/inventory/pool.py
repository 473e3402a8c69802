"""Keeps the list of instances: appliances as configured, and those of the sites started and stopped."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from ipaddress import IPv4Address

from ryu_vnf_app.controller.inventory import revisions
from ryu_vnf_app.controller.inventory.failures import INFANCY_S, Failures
from ryu_vnf_app.controller.inventory.revisions import revision_of
from ryu_vnf_app.controller.inventory.sites import MakeDriver, SiteDriver, Sites
from ryu_vnf_app.controller.outside import Background
from ryu_vnf_app.controller.routed.checks import fault_of_legs
from ryu_vnf_app.controller.store import State
from ryu_vnf_app.controller.world import InstancePhase, LiveInstance, World, terms_at
from ryu_vnf_app.model.config import Appliance
from ryu_vnf_app.network.legs import Leg
from ryu_vnf_app.network.probes import Liveness
from ryu_vnf_app.vnf.driver import HANDOVER, InstanceSpec, Running, Unreachable

_OUT_OF_SIGHT = "its switch is not connected"
_LIST_PERIOD_S = 5


def _wiring(appliance: Appliance) -> object:
    return appliance.function, appliance.switch, appliance.ports, appliance.leg_addresses


class Pool:
    """All instances, in `world.instances`."""

    def __init__(self, world: World, background: Background, make_driver: MakeDriver, stored: State) -> None:
        self._world, self._background, self._instances = world, background, world.instances
        self.sites, self.failures = Sites(world, make_driver, stored), Failures(world)
        self._stopped_at: dict[str, float] = {}
        self._ticked_at = 0.0
        self._probed_before = set(stored.probed)

    def facts(self) -> dict[str, object]:
        """What the store keeps for a later controller."""
        probed = [each.id for each in self._instances.values() if each.liveness.heard_at is not None]
        sites = {dpid: e.site.model_copy(update={"drain": False}) for dpid, e in self.sites.drivers.items()}
        return {"drained": sorted(self.sites.drained), "probed": sorted(probed), "sites": sites}

    def may_start(self, function: str, dpid: int) -> bool:
        """Not for a while after a failed start, and not while the site's machine is out of reach."""
        reachable = self.sites.is_open(dpid) and self.sites.drivers[dpid].reachable
        return reachable and not self.failures.is_banned(function, dpid)

    def refresh(self) -> None:
        """Brings the list in line with the configuration, and judges each instance by ports and probes."""
        world, config = self._world, self._world.config
        self.sites.follow_config()
        appliances = {appliance.id: appliance for appliance in config.appliances}
        for name, appliance in appliances.items():
            known = self._instances.get(name)
            former = None if known is None else known.appliance
            if known is None or former is None or _wiring(former) != _wiring(appliance):
                known = LiveInstance(name, appliance.function, None, port_names=tuple(appliance.ports))
                known.legs = tuple(map(Leg, appliance.leg_addresses))
                old = self._instances.get(name, known)  # paths count by name
                known.flow_count, known.backup_count = old.flow_count, old.backup_count
                known.is_rewired, known.since = world.ready, world.now if world.ready else 0
                self._instances[name] = known
            switch = world.topology.find(appliance.switch)
            known.appliance, known.dpid, known.retired = appliance, switch.dpid if switch else None, None
        for instance in self._instances.values():
            if instance.appliance is not None and instance.id not in appliances:
                instance.retired = "it is no longer configured"
            elif instance.appliance is None and not instance.retired:
                revisions.compare(world, instance)
            revisions.judge_drain(world, self.sites, instance)
        self._judge_all()
        self.sites.note_abilities()

    def _judge_all(self) -> None:
        world = self._world
        owners: dict[tuple[int | None, int], LiveInstance] = {}
        for instance in sorted(self._instances.values(), key=lambda each: each.retired is not None):
            switch = world.topology.switches.get(instance.dpid) if instance.dpid is not None else None
            numbers = [switch.port_called(name) if switch else None for name in instance.port_names]
            if None not in numbers:
                instance.ports = tuple(number for number in numbers if number is not None)
            fault = self._fault(instance, numbers)
            for number in instance.ports:
                owner = owners.setdefault((instance.dpid, number), instance)
                if owner is not instance or len(set(numbers)) < len(numbers):
                    fault = fault or f"port {number} is also used by {owner.id}"
            if instance.phase == "wiring" and fault is None:
                self._enter(instance, "running")
                world.journal.note(
                    "instance", f"instance {instance.id} runs on {world.switch_name(instance.dpid or 0)}"
                )
            if instance.phase == "running" and fault != instance.fault and world.ready:
                self._report(instance, fault)
            if instance.phase != "stopping":  # or else it keeps the fault that it was stopped for
                instance.fault = fault

    def _fault(self, instance: LiveInstance, numbers: list[int | None]) -> str | None:
        world = self._world
        switch = world.topology.switches.get(instance.dpid) if instance.dpid is not None else None
        if switch is None or not switch.usable:
            return _OUT_OF_SIGHT
        for name, number in zip(instance.port_names, numbers):
            port = switch.ports.get(number or 0)
            if port is None or not port.up:
                return f"port {name} of {switch.name} is {'missing' if port is None else 'down'}"
        if instance.legs:
            return fault_of_legs(world, instance)
        if instance.must_answer and instance.liveness.heard_at is None and world.is_probed(instance):
            return "probes do not come through it"
        if not world.is_probed(instance):
            instance.liveness = Liveness()
        elif instance.id in self._probed_before and instance.liveness.heard_at is None:
            self._probed_before.discard(instance.id)
            instance.liveness.heard(world.now)
        if instance.liveness.silent(world.now, world.config.timers.probe_s):
            return "probes no longer come through it"
        return instance.fault if instance.appliance is None and instance.retired == "it died" else None

    def _report(self, instance: LiveInstance, fault: str | None) -> None:
        journal = self._world.journal
        if fault is None:
            journal.note("instance", f"instance {instance.id} is up")
        elif fault == _OUT_OF_SIGHT and self._world.bindings.needs(instance.id):
            instance.liveness = Liveness()  # it may be working all the while, and has its connections still
        elif instance.appliance is None and instance.retired is None:
            instance.retired = "it died"
            journal.note("instance", f"instance {instance.id} will be replaced: {fault}", "warning")
            if self._world.now - instance.since < INFANCY_S and instance.liveness.heard_at is None:
                self.failures.ban(instance, fault)
            elif fault != _OUT_OF_SIGHT:
                self.failures.note_death(instance, fault)

    def _enter(self, instance: LiveInstance, phase: InstancePhase) -> None:
        instance.phase, instance.since = phase, self._world.now
        instance.idle_since = self._world.now
        self._world.needs_refresh = True

    def require(self, name: str, function: str, dpid: int) -> None:
        """Keeps the instance of that name from being stopped as idle, or starts it if that can be done."""
        instance = self._instances.get(name)
        if instance is not None:
            instance.idle_since = instance.idle_since if instance.retired else self._world.now
            return
        settings = self._world.config.functions.get(function)
        if settings is None or not self.may_start(function, dpid):
            return
        hands_over = self.sites.hands_over(function, dpid)
        if not self.sites.configured[dpid].can_run(function, settings) or not (
            hands_over or self._free_address_groups(function)
        ):
            return
        spec = self.spec_for(name, function, dpid, hands_over)
        instance = LiveInstance(name, function, dpid, revision=spec.revision, addresses=spec.addresses)
        instance.actions = HANDOVER if hands_over else frozenset()  # until it has started
        former = (each for each in self._instances.values() if each.function == function and each.outdated)
        instance.must_answer = any(each.liveness.heard_at is not None for each in former)
        self._instances[name], instance.kind = instance, revisions.kind_of(settings)
        self._enter(instance, "starting")
        self._background(
            partial(self.sites.drivers[dpid].driver.start, spec), partial(self._started, instance)
        )

    def spec_for(self, name: str, function: str, dpid: int, hands_over: bool) -> InstanceSpec:
        world, settings = self._world, self._world.config.functions[function]
        switch = world.topology.switches.get(dpid)
        if switch is not None and (resources := terms_at(settings, switch).resources) is not None:
            settings = settings.model_copy(update={"resources": resources})
        pool = tuple(world.book.address_pools.get(function, ()))
        groups = [pool] if hands_over else self._free_address_groups(function)
        addresses = groups[0] if groups else ()
        return InstanceSpec(
            name, function, settings, dpid, revision_of(world, function, hands_over), addresses
        )

    def _addresses_in_use(self) -> set[IPv4Address]:
        owned = {
            address for each in self._instances.values() if not each.hands_over for address in each.addresses
        }
        return owned.union(address for address, use in self._world.addresses.uses.items() if use.users)

    def _free_address_groups(self, function: str) -> list[tuple[IPv4Address, ...]]:
        """For a function that is no NAT, one that is empty."""
        taken = self._addresses_in_use()
        return [
            group for group in self._world.book.address_groups(function) or [()] if taken.isdisjoint(group)
        ]

    def _started(self, instance: LiveInstance, result: Running | Exception) -> None:
        if isinstance(result, Unreachable):
            self.sites.drivers[instance.dpid or 0].reachable = False
        if isinstance(result, Exception):
            self._fail_start(instance, str(result) or repr(result))
        else:
            instance.port_names, instance.actions = result.ports, result.actions
            self._world.journal.counters["instances_started"] += 1
            self._enter(instance, "wiring")

    def _fail_start(self, instance: LiveInstance, cause: str) -> None:
        instance.retired, instance.fault = "it failed to start", cause
        self.failures.ban(instance, cause)
        self._stop(instance)

    def _stop(self, instance: LiveInstance) -> None:
        assert instance.dpid is not None
        self._enter(instance, "stopping")
        self._background(
            partial(self.sites.drivers[instance.dpid].driver.stop, instance.id),
            partial(self._stopped, instance),
        )

    def _stopped(self, instance: LiveInstance, result: Exception | None) -> None:
        world = self._world
        if result is not None:  # the next listing finds it again, and it is stopped again
            message = f"instance {instance.id} could not be stopped: {result}"
            world.journal.alarm("stop-failed", instance.id, message, world.now + 60)
        else:
            world.journal.note("instance", f"instance {instance.id} has stopped")
            world.journal.counters["instances_stopped"] += 1
        if self._instances.get(instance.id) is instance:
            del self._instances[instance.id]
        self._stopped_at[instance.id] = world.now
        self.sites.drained.discard(instance.id)
        world.needs_refresh = True

    def _listed(
        self, dpid: int, entry: SiteDriver, asked_at: float, result: list[Running] | Exception
    ) -> None:
        world = self._world
        reachable = not isinstance(result, Unreachable)
        world.needs_refresh |= not entry.listed or reachable != entry.reachable
        entry.listed, entry.reachable, entry.list_at = True, reachable, world.now + _LIST_PERIOD_S
        if isinstance(result, Exception):
            message = f"the instances on {world.switch_name(dpid)} cannot be listed: {result}"
            world.journal.alarm("driver", world.switch_name(dpid), message, world.now + 3 * _LIST_PERIOD_S)
            return
        world.needs_refresh |= entry.hands_over != (entry.driver.actions >= HANDOVER)
        entry.hands_over = entry.driver.actions >= HANDOVER
        for each in result:
            if each.id not in self._instances and self._stopped_at.get(each.id, -1) < asked_at:
                found = LiveInstance(each.id, each.function, dpid, None, each.ports, revision=each.revision)
                found.addresses, found.actions = each.addresses, each.actions
                found.unsurveyed = "connections" in each.actions
                found.idle_since, found.since = world.now, asked_at - INFANCY_S
                known = each.function in world.config.functions
                if known and each.revision == revision_of(world, each.function, hands_over=True):
                    # A release that kept no meanings may have started it.
                    found.revision = revision_of(world, each.function, found.hands_over)
                if not found.hands_over and not self._addresses_in_use().isdisjoint(found.addresses):
                    found.retired = "its addresses have gone to another instance"
                self._instances[each.id], world.needs_refresh = found, True
        alive = {each.id for each in result if each.alive}
        for instance in self.sites.instances_at(dpid):
            if instance.works and instance.since < asked_at and instance.id not in alive:
                instance.fault, world.needs_refresh = "its driver reports it dead", True
                self._report(instance, instance.fault)

    def count_flows(self, names: Iterable[str], change: int) -> None:
        """An instance is stopped only when no flow's path crosses it."""
        for instance in filter(None, map(self._instances.get, names)):
            instance.flow_count, instance.idle_since = max(0, instance.flow_count + change), self._world.now

    def count_backups(self, names: Iterable[str], change: int) -> None:
        """Nor while a path fails over to it. That does not keep it from being idle."""
        for instance in filter(None, map(self._instances.get, names)):
            instance.backup_count, instance.backed_at = (
                max(0, instance.backup_count + change),
                self._world.now,
            )

    def tick(self, clean_before: float) -> None:
        now = self._world.now
        self.failures.lift_bans()
        self._stopped_at = {name: at for name, at in self._stopped_at.items() if now - at < 600}
        for dpid, entry in list(self.sites.drivers.items()):
            if entry.list_at is not None and entry.list_at <= now:
                if entry.listed and dpid not in self.sites.configured and not self.sites.instances_at(dpid):
                    del self.sites.drivers[dpid]
                    continue
                entry.list_at = None
                self._background(entry.driver.running, partial(self._listed, dpid, entry, now))
        for instance in list(self._instances.values()):
            self._age(instance, clean_before)
        self._ticked_at = now

    def _age(self, instance: LiveInstance, clean_before: float) -> None:
        world, now = self._world, self._world.now
        if instance.phase == "wiring" and now - instance.since > world.config.timers.answer_s:
            self._fail_start(instance, instance.fault or "its ports did not come up")
        if instance.phase != "running":
            return
        if instance.works and now - instance.since > INFANCY_S:
            self.failures.note_survivor(instance)
        if instance.is_overdue(now):
            world.needs_refresh |= not instance.is_overdue(self._ticked_at)
            holds_addresses = instance.addresses and not instance.retired and not instance.hands_over
            if holds_addresses and not self._free_address_groups(instance.function):
                # Its flows would otherwise wait on it for a successor that cannot start.
                instance.retired, world.needs_refresh = "its successor needs its addresses", True
        if instance.is_rewired and instance.since < clean_before:
            instance.is_rewired, world.needs_refresh = False, True
        surplus = self._is_surplus(instance, clean_before)
        if surplus != instance.is_surplus:
            instance.is_surplus, world.needs_refresh = surplus, True
        if (
            not surplus
            or instance.backup_count
            or instance.backed_at >= clean_before
            or self._stands_by(instance)
        ):
            return
        if instance.appliance is None:
            self._stop(instance)
        else:
            del self._instances[instance.id]
            world.needs_refresh = True

    def _stands_by(self, instance: LiveInstance) -> bool:
        return any(each.standby is instance for each in self._instances.values())

    def _is_surplus(self, instance: LiveInstance, clean_before: float) -> bool:
        world = self._world
        if instance.flow_count or instance.idle_since >= clean_before or not world.ready:
            return False
        if instance.appliance is not None:
            return bool(instance.retired)
        outgoing = instance.retired or instance.draining_since is not None
        idle = world.now - instance.idle_since > world.config.timers.instance_idle_s
        return bool(outgoing or idle) and not (
            self._is_needed(instance) or self._may_still_be_tapping(instance)
        )

    def _is_needed(self, instance: LiveInstance) -> bool:
        """Although it has no flows."""
        may_have_clients = instance.unsurveyed and instance.function in self._world.book.stateful
        kept = (instance.is_fallback or may_have_clients) and not (
            instance.retired or instance.is_overdue(self._world.now)
        )
        return kept or self._world.bindings.needs(instance.id)

    def _may_still_be_tapping(self, instance: LiveInstance) -> bool:
        """A switch that was given up goes on by its old rules, and packets would pass a missing tap."""
        switch = None if instance.dpid is None else self._world.topology.switches.get(instance.dpid)
        return len(instance.port_names) == 1 and (switch is None or (switch.managed and not switch.usable))
