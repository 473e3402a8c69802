"""Keeps the list of instances: appliances as configured, and those of the sites started and stopped."""

from __future__ import annotations

import math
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
from ryu_vnf_app.model.config.programs import Container, ContainerLimits, Nat, StatefulFirewall
from ryu_vnf_app.model.config.values import parse_switch
from ryu_vnf_app.model.wiring import switch_id
from ryu_vnf_app.network.legs import Leg
from ryu_vnf_app.network.probes import Liveness
from ryu_vnf_app.steering.rules import digest
from ryu_vnf_app.vnf.driver import HANDOVER, Driver, InstanceSpec, Running, Unreachable

MakeDriver = Callable[[Site, int], Driver]
_OUT_OF_SIGHT = "its switch is not connected"
_LIST_PERIOD_S = 5
_INFANCY_S = 10  # an instance that dies younger counts as a failed start
_FIRST_BAN_S, _LONGEST_BAN_S = 5, 120
_DEATHS, _DEATHS_S = 3, 600  # so many replacements of one function in this time raise an alarm


@dataclass
class _SiteDriver:
    """A site and its driver."""

    site: Site
    driver: Driver
    listed: bool = False
    reachable: bool = True
    hands_over: Optional[bool] = None  # None: it has never answered
    list_at: Optional[float] = 0  # None: a listing is under way


def site_key(dpid: int) -> str:
    """Of a site among the drained instances."""
    return f"site:{switch_id(dpid)}"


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
        self._banned: dict[
            tuple[str, int], tuple[float, str]
        ] = {}  # by function and site: until when, and why
        self._failed_revisions: dict[str, str] = {}
        self._deaths: dict[str, list[float]] = {}
        self._kinds: dict[
            str, tuple[bool, bool]
        ] = {}  # whether each instance taps, and whether it translates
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
        sites = {dpid: entry.site.model_copy(update={"drain": False}) for dpid, entry in self.drivers.items()}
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
        return (
            entry is not None
            and entry.listed
            and entry.site == self.sites.get(dpid)
            and not self.is_drained(dpid)
        )

    def is_drained(self, dpid: int) -> bool:
        return dpid in self.sites and (self.sites[dpid].drain or site_key(dpid) in self.drained)

    def hosts(self, function: str, dpid: int) -> bool:
        """Whether the configuration lets a site run a function."""
        site, settings = self.sites.get(dpid), self._world.config.functions[function]
        switch = self._world.topology.switches[dpid]
        listed = settings.sites is None or any(switch.is_called(parse_switch(s)) for s in settings.sites)
        return site is not None and listed and site.can_run(function, settings)

    def driver_of(self, instance: LiveInstance) -> Driver:
        return self.drivers[instance.dpid or 0].driver

    def why_not_start(self, function: str, dpid: int) -> str:
        return self._banned.get((function, dpid), (0, "its site cannot start an instance now"))[1]

    def may_start(self, function: str, dpid: int) -> bool:
        """Not for a while after a failed start, and not while the site's machine is out of reach."""
        return self.is_open(dpid) and self.drivers[dpid].reachable and (function, dpid) not in self._banned

    def refresh(self) -> None:
        """Brings the list in line with the configuration, and judges each instance by ports and probes."""
        world, config = self._world, self._world.config
        found = ((world.topology.find(site.switch), site) for site in config.sites)
        self.sites = {switch.dpid: site for switch, site in found if switch is not None}
        self._open_sites(self.sites)
        self._forgive_former_revisions()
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
            elif instance.appliance is None and not instance.retired:
                self._compare(instance)
            self._judge_drain(instance)
        self._judge_all()
        self._note_abilities()

    def _forgive_former_revisions(self) -> None:
        """That a function failed to start says nothing of its next revision."""
        revisions = {
            name: self.revision_of(name, hands_over=True)
            for name in self._failed_revisions
            if name in self._world.config.functions
        }
        for name in [
            name for name, failed in self._failed_revisions.items() if revisions.get(name) != failed
        ]:
            del self._failed_revisions[name]
            self._banned = {key: ban for key, ban in self._banned.items() if key[0] != name}
            self._failures = {key: count for key, count in self._failures.items() if key[0] != name}
            for instance in (each for each in self._instances.values() if each.function == name):
                instance.upgrade_fault = None

    def revision_of(self, function: str, hands_over: bool) -> str:
        """For a NAT that owns its addresses, it includes what they mean: they decide the chain behind it."""
        settings = self._world.config.functions[function]
        program = settings.run and settings.run.model_dump_json(exclude_defaults=True)
        meanings = [] if hands_over else self._world.book.address_meanings(function)
        return f"{digest(program, settings.tap, *meanings, *_container_limits(settings)):x}"

    def _compare(self, instance: LiveInstance) -> None:
        """Sees whether a managed instance is up to date, and if not, whether it can still serve."""
        book, function = self._world.book, self._world.config.functions.get(instance.function)
        if function is None:
            instance.retired = "its function is no longer configured"
            return
        if instance.phase == "starting":
            return
        instance.outdated = instance.revision != self.revision_of(instance.function, instance.hands_over)
        kind = function.tap, isinstance(function.run, Nat)
        former = (len(instance.port_names) == 1, bool(instance.addresses)) if instance.outdated else kind
        if self._kinds.setdefault(instance.id, former) != kind:
            instance.retired = "its function has changed in kind"
        elif instance.hands_over:
            instance.outdated |= set(instance.addresses) != set(book.address_pools.get(instance.function, ()))
        elif kind[1] and (
            instance.outdated or instance.addresses not in book.address_groups(instance.function)
        ):
            instance.retired = "its addresses, or the policies that they stand for, have changed"

    def _judge_drain(self, instance: LiveInstance) -> None:
        world, function, dpid = (
            self._world,
            self._world.config.functions.get(instance.function),
            instance.dpid,
        )
        ordered = instance.id in self.drained or bool(instance.appliance and instance.appliance.drain)
        cause = "a new revision takes its place" if instance.superseded and instance.outdated else None
        if instance.appliance is None and function is not None and dpid in world.topology.switches:
            if self.is_drained(dpid):
                ordered, cause = True, "its site is drained"
            elif not (self.hosts(instance.function, dpid) and self.is_open(dpid)):
                cause = "its site no longer runs it"
        instance.drain_cause = cause
        instance.draining_since = (instance.draining_since or world.now) if ordered or cause else None
        limited = function is not None and (ordered or "drain_timeout_s" in function.model_fields_set)
        instance.drain_limit_s = function.drain_timeout_s if function and limited else math.inf

    def _hands_over(self, function: str, dpid: int) -> bool:
        """Whether an instance that a site starts will."""
        entry, run = self.drivers[dpid], self._world.config.functions[function].run
        able = entry.site.driver == "command" or isinstance(run, (Nat, StatefulFirewall))
        return bool(entry.hands_over) and able

    def _note_abilities(self) -> None:
        world, wired = self._world, {each.function for each in self._world.config.appliances}
        known = [d for d in self.sites if self.is_open(d) and self.drivers[d].hands_over is not None]
        able = {
            name: [self._hands_over(name, dpid) for dpid in known if self.hosts(name, dpid)]
            for name in world.book.stateful
        }
        world.handing_over = {name for name, sites in able.items() if sites and all(sites)} - wired
        world.sharing_addresses = {name for name in world.book.address_pools if any(able[name])}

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
            if self._world.now - instance.since < _INFANCY_S and instance.liveness.heard_at is None:
                self.ban(instance, fault)
            elif fault != _OUT_OF_SIGHT:
                self._count_death(instance, fault)

    def _count_death(self, instance: LiveInstance, fault: str) -> None:
        now, function = self._world.now, instance.function
        times = self._deaths[function] = [
            *(t for t in self._deaths.get(function, ()) if now < t + _DEATHS_S),
            now,
        ]
        if len(times) >= _DEATHS:
            message = (
                f"instances of {function} were replaced {len(times)} times in {now - times[0]:.0f} s. The "
                f"last was {instance.id}: {fault}. See its log"
            )
            self._world.journal.alarm("replaced", function, message, times[-_DEATHS] + _DEATHS_S)

    def _enter(self, instance: LiveInstance, phase: InstancePhase) -> None:
        instance.phase, instance.since = phase, self._world.now
        instance.idle_since = self._world.now
        self._world.unjudged = True

    def ban(self, instance: LiveInstance, cause: str) -> None:
        world, key = self._world, (instance.function, instance.dpid or 0)
        if instance.function in world.config.functions:
            if instance.revision != self.revision_of(instance.function, instance.hands_over):
                return
            self._failed_revisions[instance.function] = self.revision_of(instance.function, hands_over=True)
        failures = self._failures[key] = self._failures.get(key, 0) + 1
        seconds = min(_LONGEST_BAN_S, _FIRST_BAN_S * 2 ** min(failures - 1, 10))
        self._banned[key], world.unjudged = (world.now + seconds, cause), True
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
        hands_over = self._hands_over(function, dpid)
        if not self.sites[dpid].can_run(function, settings) or not (
            hands_over or self._free_address_groups(function)
        ):
            return
        spec = self.spec_for(name, function, dpid, hands_over)
        instance = LiveInstance(name, function, dpid, revision=spec.revision, addresses=spec.addresses)
        instance.actions = HANDOVER if hands_over else frozenset()  # until it has started
        former = (each for each in self._instances.values() if each.function == function and each.outdated)
        instance.must_answer = any(each.liveness.heard_at is not None for each in former)
        self._instances[name], self._kinds[name] = instance, (settings.tap, isinstance(settings.run, Nat))
        self._enter(instance, "starting")
        self._background(partial(self.drivers[dpid].driver.start, spec), partial(self._started, instance))

    def spec_for(self, name: str, function: str, dpid: int, hands_over: bool) -> InstanceSpec:
        world, settings = self._world, self._world.config.functions[function]
        switch = world.topology.switches.get(dpid)
        if switch is not None and (resources := terms_at(settings, switch).resources) is not None:
            settings = settings.model_copy(update={"resources": resources})
        groups = (
            [tuple(world.book.address_pools.get(function, ()))]
            if hands_over
            else self._free_address_groups(function)
        )
        addresses = groups[0] if groups else ()
        return InstanceSpec(name, function, settings, dpid, self.revision_of(function, hands_over), addresses)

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
            self.drivers[instance.dpid or 0].reachable = False
        if isinstance(result, Exception):
            self._fail_start(instance, str(result) or repr(result))
        else:
            instance.port_names, instance.actions = result.ports, result.actions
            self._world.journal.counters["instances_started"] += 1
            self._enter(instance, "wiring")

    def _fail_start(self, instance: LiveInstance, cause: str) -> None:
        instance.retired, instance.fault = "it failed to start", cause
        self.ban(instance, cause)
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
            self._kinds.pop(instance.id, None)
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
        world.unjudged |= entry.hands_over != (entry.driver.actions >= HANDOVER)
        entry.hands_over = entry.driver.actions >= HANDOVER
        for each in result:
            if each.id not in self._instances and self._stopped_at.get(each.id, -1) < asked_at:
                found = LiveInstance(each.id, each.function, dpid, None, each.ports, revision=each.revision)
                found.addresses, found.actions = each.addresses, each.actions
                found.unsurveyed = "connections" in each.actions
                found.idle_since, found.since = world.now, asked_at - _INFANCY_S
                known = each.function in world.config.functions
                if known and each.revision == self.revision_of(each.function, hands_over=True):
                    # A release that kept no meanings may have started it.
                    found.revision = self.revision_of(each.function, found.hands_over)
                if not found.hands_over and not self._addresses_in_use().isdisjoint(found.addresses):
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
        for key in [key for key, (until, _) in self._banned.items() if until <= now]:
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
        if instance.is_overdue(now):
            world.unjudged |= not instance.is_overdue(self._ticked_at)
            holds_addresses = instance.addresses and not instance.retired and not instance.hands_over
            if holds_addresses and not self._free_address_groups(instance.function):
                # Its flows would otherwise wait on it for a successor that cannot start.
                instance.retired, world.unjudged = "its successor needs its addresses", True
        if instance.flow_count or instance.idle_since >= clean_before or not world.ready:
            return
        if instance.appliance is None and self._is_needed(instance):
            return
        if instance.appliance is None:
            outgoing = instance.retired or instance.draining_since is not None
            idle = now - instance.idle_since > world.config.timers.instance_idle_s
            if (outgoing or idle) and not self._may_still_be_tapping(instance):
                self._stop(instance)
        elif instance.retired:
            del self._instances[instance.id]
            world.unjudged = True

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
