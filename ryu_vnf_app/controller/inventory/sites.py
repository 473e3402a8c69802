"""The sites: their drivers, what each may run, and what each is able to do."""

from __future__ import annotations

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, replace
from typing import Callable, Optional

from ryu_vnf_app.controller.store import State
from ryu_vnf_app.controller.world import LiveInstance, World
from ryu_vnf_app.model.config import Site
from ryu_vnf_app.model.config.programs import Nat, StatefulFirewall
from ryu_vnf_app.model.config.values import parse_switch
from ryu_vnf_app.model.wiring import switch_id
from ryu_vnf_app.vnf.driver import Driver

MakeDriver = Callable[[Site, int], Driver]


@dataclass
class SiteDriver:
    site: Site
    driver: Driver
    listed: bool = False
    reachable: bool = True
    hands_over: Optional[bool] = None  # None: it has never answered
    list_at: Optional[float] = 0  # None: a listing is under way


def site_key(dpid: int) -> str:
    """Of a site among the drained instances."""
    return f"site:{switch_id(dpid)}"


def _sites_by_dpid(world: World) -> dict[int, Site]:
    found = ((world.topology.find(site.switch), site) for site in world.config.sites)
    return {switch.dpid: site for switch, site in found if switch is not None}


class Sites:
    def __init__(self, world: World, make_driver: MakeDriver, stored: State) -> None:
        self._world, self._make_driver = world, make_driver
        self.configured: dict[int, Site] = {}  # those whose switch is known
        self.drivers: dict[int, SiteDriver] = {}  # also of former sites, while they have instances
        self.drained = set(stored.drained)  # by command: instances, and sites by their key
        # The first listing decides what is adopted, so it must not fail on a stored key or port for SSH.
        current = {(site.switch, site.home): site for site in world.config.sites}
        self._open({dpid: current.get((site.switch, site.home), site) for dpid, site in stored.sites.items()})

    def follow_config(self) -> None:
        self.configured = _sites_by_dpid(self._world)
        self._open(self.configured)

    def under(self, world: World) -> Sites:
        """A copy for another configuration, to judge the running instances by. It opens no driver."""
        other = copy(self)
        other._world, other.configured = world, _sites_by_dpid(world)
        other.drivers = {
            dpid: replace(self.drivers[dpid], site=site)
            for dpid, site in other.configured.items()
            if dpid in self.drivers and self.drivers[dpid].site.home == site.home
        }
        return other

    def _open(self, sites: Mapping[int, Site]) -> None:
        for dpid, site in sites.items():
            entry = self.drivers.get(dpid)
            if entry is None or (entry.site.home != site.home and not self.instances_at(dpid)):
                self.drivers[dpid] = SiteDriver(site, self._make_driver(site, dpid))
            elif entry.site.home == site.home:
                if (entry.site.engine, entry.site.ssh) != (site.engine, site.ssh):
                    entry.driver = self._make_driver(site, dpid)
                entry.site = site

    def set_drained(self, names: set[str]) -> None:
        self.drained, self._world.needs_refresh = names, True

    def instances_at(self, dpid: int) -> list[LiveInstance]:
        """Without the appliances."""
        return [e for e in self._world.instances.values() if e.appliance is None and e.dpid == dpid]

    def driver_of(self, instance: LiveInstance) -> Driver:
        return self.drivers[instance.dpid or 0].driver

    def is_open(self, dpid: int) -> bool:
        """Whether instances may be started at a site: its driver is current, and has listed what runs."""
        entry = self.drivers.get(dpid)
        current = entry is not None and entry.listed and entry.site == self.configured.get(dpid)
        return current and not self.is_drained(dpid)

    def is_drained(self, dpid: int) -> bool:
        return dpid in self.configured and (self.configured[dpid].drain or site_key(dpid) in self.drained)

    def hosts(self, function: str, dpid: int) -> bool:
        """Whether the configuration lets a site run a function."""
        site, settings = self.configured.get(dpid), self._world.config.functions[function]
        switch = self._world.topology.switches[dpid]
        listed = settings.sites is None or any(switch.is_called(parse_switch(s)) for s in settings.sites)
        return site is not None and listed and site.can_run(function, settings)

    def hands_over(self, function: str, dpid: int) -> bool:
        """Whether an instance that a site starts will."""
        entry, run = self.drivers[dpid], self._world.config.functions[function].run
        able = entry.site.driver == "command" or isinstance(run, (Nat, StatefulFirewall))
        return bool(entry.hands_over) and able

    def note_abilities(self) -> None:
        """Tells the world which functions can hand their state over."""
        world, wired = self._world, {each.function for each in self._world.config.appliances}
        known = [d for d in self.configured if self.is_open(d) and self.drivers[d].hands_over is not None]
        able = {
            name: [self.hands_over(name, dpid) for dpid in known if self.hosts(name, dpid)]
            for name in world.book.stateful
        }
        world.handing_over = {name for name, sites in able.items() if sites and all(sites)} - wired
        world.sharing_addresses = {name for name in world.book.address_pools if any(able[name])}
