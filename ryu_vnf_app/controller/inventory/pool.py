"""Keeps the list of instances: appliances as configured, and those of the sites started and stopped."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from ipaddress import IPv4Address
from typing import Callable, Optional

from ryu_vnf_app.controller.inventory.routed import fault_of_legs
from ryu_vnf_app.controller.outside import Background
from ryu_vnf_app.controller.store import State
from ryu_vnf_app.controller.world import InstancePhase, LiveInstance, World, terms_at
from ryu_vnf_app.model.config import Appliance, FunctionConfig, Site
from ryu_vnf_app.model.config.programs import Container, ContainerLimits
from ryu_vnf_app.network.legs import Leg
from ryu_vnf_app.network.probes import Liveness
from ryu_vnf_app.steering.rules import digest
from ryu_vnf_app.vnf.driver import Driver, InstanceSpec, Running, Unreachable

MakeDriver = Callable[[Site, int], Driver]
_LIST_PERIOD_S = 5
_INFANCY_S = 10  # an instance that dies younger counts as a failed start
_FIRST_BAN_S, _LONGEST_BAN_S = 5, 120


@dataclass
class _SiteDriver:
    """A site and its driver."""

    site: Site
    driver: Driver
    listed: bool = False
    reachable: bool = True
    list_at: Optional[float] = 0  # None: a listing is under way


def _wiring(appliance: Appliance) -> object:
    return appliance.function, appliance.switch, appliance.ports, appliance.leg_addresses


def _container_limits(function: FunctionConfig) -> list[object]:
    """Its own, and those at particular sites. For other kinds of function, resources only guide placement."""
    if not isinstance(function.run, Container):
        return []
    at_sites = [(name, terms.resources) for name, terms in function.at.items() if terms.resources is not None]
    stated = [("", function.resources), *sorted(at_sites)]
    return [(name, *ContainerLimits.of(resources)) for name, resources in stated]


class Pool:
    """All instances, in `world.instances`, and the drivers of the sites."""

    def __init__(self, world: World, background: Background, make_driver: MakeDriver, stored: State) -> None:
        self._world, self._background, self._make_driver = world, background, make_driver
        self._instances = world.instances
        self.sites: dict[int, Site] = {}  # the configured ones whose switch is known
        self.drivers: dict[int, _SiteDriver] = {}  # also former sites, while they have instances
        self._banned: dict[tuple[str, int], float] = {}  # until when, for each function and site
        self._failures: dict[tuple[str, int], int] = {}
        self._stopped_at: dict[str, float] = {}
        self._ticked_at = 0.0
        self.drained, self._probed_before = set(stored.drained), set(stored.probed)
        # The first listing decides what is adopted, so it must not fail on a stored key or port for SSH.
        current = {(site.switch, site.home): site for site in world.config.sites}
        self._open_sites(
            {dpid: current.get((site.switch, site.home), site) for dpid, site in stored.sites.items()}
        )

    def facts(self) -> dict[str, object]:
        """What the store keeps for a later controller."""
        probed = [each.id for each in self._instances.values() if each.liveness.heard_at is not None]
        sites = {dpid: entry.site for dpid, entry in self.drivers.items()}
        return {"drained": sorted(self.drained), "probed": sorted(probed), "sites": sites}

    def set_drained(self, names: set[str]) -> None:
        self.drained, self._world.unjudged = names, True

    def _open_sites(self, sites: Mapping[int, Site]) -> None:
        for dpid, site in sites.items():
            entry = self.drivers.get(dpid)
            if entry is None or (entry.site.home != site.home and not self._managed_at(dpid)):
                self.drivers[dpid] = _SiteDriver(site, self._make_driver(site, dpid))
            elif entry.site.home == site.home:
                if (entry.site.engine, entry.site.ssh) != (site.engine, site.ssh):
                    entry.driver = self._make_driver(site, dpid)
                entry.site = site

    def _managed_at(self, dpid: int) -> list[LiveInstance]:
        return [each for each in self._instances.values() if each.appliance is None and each.dpid == dpid]

    def is_open(self, dpid: int) -> bool:
        """Whether instances may be started at a site: its driver is current, and has listed what runs."""
        entry = self.drivers.get(dpid)
        return entry is not None and entry.listed and entry.site == self.sites.get(dpid)

    def may_start(self, function: str, dpid: int) -> bool:
        """Not for a while after a failed start, and not while the site's machine is out of reach."""
        return self.is_open(dpid) and self.drivers[dpid].reachable and (function, dpid) not in self._banned

    def refresh(self) -> None:
        """Brings the list in line with the configuration, and judges each instance by ports and probes."""
        world, config = self._world, self._world.config
        found = ((world.topology.find(site.switch), site) for site in config.sites)
        self.sites = {switch.dpid: site for switch, site in found if switch is not None}
        self._open_sites(self.sites)
        appliances = {appliance.id: appliance for appliance in config.appliances}
        for name, appliance in appliances.items():
            known = self._instances.get(name)
            former = None if known is None else known.appliance
            if known is None or former is None or _wiring(former) != _wiring(appliance):
                known = LiveInstance(name, appliance.function, None, port_names=tuple(appliance.ports))
                known.legs = tuple(map(Leg, appliance.leg_addresses))
                known.flow_count = self._instances.get(name, known).flow_count  # paths count by name
                self._instances[name] = known
            switch = world.topology.find(appliance.switch)
            known.appliance, known.dpid, known.retired = appliance, switch.dpid if switch else None, None
        for instance in self._instances.values():
            if instance.appliance is not None and instance.id not in appliances:
                instance.retired = "it is no longer configured"
            elif instance.appliance is None and not self._is_current(instance):
                instance.retired = instance.retired or "its function or site has changed"
            draining = instance.id in self.drained or (instance.appliance and instance.appliance.drain)
            instance.draining_since = (instance.draining_since or world.now) if draining else None
        self._judge_all()

    def _revision(self, function: str, with_meanings: bool = True) -> str:
        """For a NAT, it includes what its addresses mean: behind it, they decide a connection's chain."""
        settings = self._world.config.functions[function]
        program = settings.run and settings.run.model_dump_json(exclude_defaults=True)
        meanings = self._world.book.address_meanings(function) if with_meanings else []
        return f"{digest(program, settings.tap, *meanings, *_container_limits(settings)):x}"

    def _is_current(self, instance: LiveInstance) -> bool:
        function = self._world.config.functions.get(instance.function)
        if function is None or instance.revision != self._revision(instance.function):
            return False
        if instance.addresses not in (self._world.book.address_groups(instance.function) or [()]):
            return False
        if instance.dpid not in self._world.topology.switches:
            return True
        site = self.sites.get(instance.dpid)
        return site is not None and site.can_run(instance.function, function) and self.is_open(instance.dpid)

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
            instance.fault = fault

    def _fault(self, instance: LiveInstance, numbers: list[int | None]) -> str | None:
        world = self._world
        switch = world.topology.switches.get(instance.dpid) if instance.dpid is not None else None
        if switch is None or not switch.usable:
            return "its switch is not connected"
        for name, number in zip(instance.port_names, numbers):
            port = switch.ports.get(number or 0)
            if port is None or not port.up:
                return f"port {name} of {switch.name} is {'missing' if port is None else 'down'}"
        if instance.legs:
            return fault_of_legs(world, instance)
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
        elif instance.appliance is None and instance.retired is None:
            instance.retired = "it died"
            journal.note("instance", f"instance {instance.id} will be replaced: {fault}", "warning")
            if self._world.now - instance.since < _INFANCY_S and instance.liveness.heard_at is None:
                self._ban(instance, fault)

    def _enter(self, instance: LiveInstance, phase: InstancePhase) -> None:
        instance.phase, instance.since = phase, self._world.now
        instance.idle_since = self._world.now
        self._world.unjudged = True

    def _ban(self, instance: LiveInstance, cause: str) -> None:
        world, key = self._world, (instance.function, instance.dpid or 0)
        failures = self._failures[key] = self._failures.get(key, 0) + 1
        seconds = min(_LONGEST_BAN_S, _FIRST_BAN_S * 2 ** min(failures - 1, 10))
        self._banned[key], world.unjudged = world.now + seconds, True
        message = f"{instance.function} failed to start on {world.switch_name(key[1])}: {cause}"
        world.journal.alarm(
            "start-failed", f"{key[0]} on {world.switch_name(key[1])}", message, world.now + seconds + 30
        )

    def require(self, name: str, function: str, dpid: int) -> None:
        """Keeps the instance of that name from being stopped as idle, or starts it if that can be done."""
        instance = self._instances.get(name)
        if instance is not None:
            instance.idle_since = instance.idle_since if instance.retired else self._world.now
            return
        settings = self._world.config.functions.get(function)
        if settings is None or not self.may_start(function, dpid):
            return
        if not self.sites[dpid].can_run(function, settings):
            return
        free = self._free_address_groups(function)
        if not free:
            return
        if (resources := terms_at(settings, self._world.topology.switches[dpid]).resources) is not None:
            settings = settings.model_copy(update={"resources": resources})
        spec = InstanceSpec(name, function, settings, dpid, self._revision(function), free[0])
        instance = LiveInstance(name, function, dpid, revision=spec.revision, addresses=spec.addresses)
        self._instances[name] = instance
        self._enter(instance, "starting")
        self._background(partial(self.drivers[dpid].driver.start, spec), partial(self._started, instance))

    def _addresses_in_use(self) -> set[IPv4Address]:
        return {address for each in self._instances.values() for address in each.addresses}

    def _free_address_groups(self, function: str) -> list[tuple[IPv4Address, ...]]:
        """For a function that is no NAT, one that is empty."""
        taken = self._addresses_in_use()
        return [
            group for group in self._world.book.address_groups(function) or [()] if taken.isdisjoint(group)
        ]

    def _started(self, instance: LiveInstance, result: Running | Exception) -> None:
        if isinstance(result, Unreachable):
            self.drivers[instance.dpid or 0].reachable = False
        if isinstance(result, Exception):
            self._fail_start(instance, str(result) or repr(result))
        else:
            instance.port_names = result.ports
            self._world.journal.counters["instances_started"] += 1
            self._enter(instance, "wiring")

    def _fail_start(self, instance: LiveInstance, cause: str) -> None:
        instance.retired = "it failed to start"
        self._ban(instance, cause)
        self._stop(instance)

    def _stop(self, instance: LiveInstance) -> None:
        assert instance.dpid is not None
        self._enter(instance, "stopping")
        self._background(
            partial(self.drivers[instance.dpid].driver.stop, instance.id), partial(self._stopped, instance)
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
        self.drained.discard(instance.id)
        world.unjudged = True

    def _listed(
        self, dpid: int, entry: _SiteDriver, asked_at: float, result: list[Running] | Exception
    ) -> None:
        world = self._world
        reachable = not isinstance(result, Unreachable)
        world.unjudged |= not entry.listed or reachable != entry.reachable
        entry.listed, entry.reachable, entry.list_at = True, reachable, world.now + _LIST_PERIOD_S
        if isinstance(result, Exception):
            message = f"the instances on {world.switch_name(dpid)} cannot be listed: {result}"
            world.journal.alarm("driver", world.switch_name(dpid), message, world.now + 3 * _LIST_PERIOD_S)
            return
        for each in result:
            if each.id not in self._instances and self._stopped_at.get(each.id, -1) < asked_at:
                found = LiveInstance(each.id, each.function, dpid, None, each.ports, revision=each.revision)
                found.addresses = each.addresses
                found.idle_since, found.since = world.now, asked_at - _INFANCY_S
                known = each.function in world.config.functions
                if known and each.revision == self._revision(each.function, with_meanings=False):
                    found.revision = self._revision(each.function)  # a release that kept none started it
                if not self._addresses_in_use().isdisjoint(found.addresses):  # it could not be stopped
                    found.retired = "its addresses have gone to another instance"
                self._instances[each.id], world.unjudged = found, True
        alive = {each.id for each in result if each.alive}
        for instance in self._managed_at(dpid):
            if instance.works and instance.since < asked_at and instance.id not in alive:
                instance.fault, world.unjudged = "its driver reports it dead", True
                self._report(instance, instance.fault)

    def count_flows(self, names: Iterable[str], change: int) -> None:
        """An instance is stopped only when no flow's path crosses it."""
        for instance in filter(None, map(self._instances.get, names)):
            instance.flow_count, instance.idle_since = max(0, instance.flow_count + change), self._world.now

    def tick(self, clean_before: float) -> None:
        world, now = self._world, self._world.now
        for key in [key for key, until in self._banned.items() if until <= now]:
            del self._banned[key]
            world.unjudged = True
        self._stopped_at = {name: at for name, at in self._stopped_at.items() if now - at < 600}
        for dpid, entry in list(self.drivers.items()):
            if entry.list_at is not None and entry.list_at <= now:
                if entry.listed and dpid not in self.sites and not self._managed_at(dpid):
                    del self.drivers[dpid]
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
        if instance.works and now - instance.since > _INFANCY_S:
            self._failures.pop((instance.function, instance.dpid or 0), None)
        function = world.config.functions.get(instance.function)
        if instance.draining_since is not None and function is not None:
            over_at = instance.draining_since + function.drain_timeout_s
            world.unjudged |= self._ticked_at < over_at <= now
            holds_addresses = over_at <= now and instance.addresses and not instance.retired
            if holds_addresses and not self._free_address_groups(instance.function):
                # Its flows would otherwise wait on it for a successor that cannot start.
                instance.retired, world.unjudged = "its successor needs its addresses", True
        if instance.flow_count or instance.idle_since >= clean_before:
            return
        if instance.appliance is None:
            outgoing = instance.retired or instance.draining_since is not None
            idle = now - instance.idle_since > world.config.timers.instance_idle_s
            if (outgoing or idle) and not self._may_still_be_tapping(instance):
                self._stop(instance)
        elif instance.retired:
            del self._instances[instance.id]
            world.unjudged = True

    def _may_still_be_tapping(self, instance: LiveInstance) -> bool:
        """A switch that was given up goes on by its old rules, and packets would pass a missing tap."""
        switch = None if instance.dpid is None else self._world.topology.switches.get(instance.dpid)
        return len(instance.port_names) == 1 and (switch is None or (switch.managed and not switch.usable))
