"""Holds an overloaded instance to the rate that it really manages, until it recovers.

That the planner has relieved it is no recovery: with the declared capacity, the same load would come back.
For that reason the rate also stays with a site whose instance was stopped because all flows had left it.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from ryu_vnf_app.controller.inventory.watches import Watches
from ryu_vnf_app.controller.world import LiveInstance, World
from ryu_vnf_app.model.config import FunctionConfig

_BAND = 0.15  # within which the figure stays, since each change has the planner start over
_STEADY_S = 10  # between two changes of the figure, and of good signs before it is given up
_FITS = 0.9
_RETRY_S = 600  # only more load can show that a relieved instance has become faster


@dataclass
class _Overload:
    instance: LiveInstance
    settings: FunctionConfig
    elsewhere_mbps: float  # what the function's other instances carried when it began
    mbps: float = 0
    changed_at: float = -math.inf
    strained_at: float = 0
    needed_at: float = 0


class Overloads:
    def __init__(self, world: World, watches: Watches) -> None:
        self._world, self._watches = world, watches
        self._overloads: dict[str, _Overload] = {}  # by the id of the instance

    def review(self, loads: Mapping[str, float]) -> None:
        """Takes the load that is offered to each instance, after a round over the counters."""
        world, totals = self._world, defaultdict[str, float](float)
        for instance in world.instances.values():
            totals[instance.function] += loads.get(instance.id, 0)
        for name, overload in list(self._overloads.items()):
            function = overload.instance.function
            if self._is_outdated(overload) or self._has_recovered(
                overload, loads.get(name, 0), totals[function]
            ):
                del self._overloads[name]
        for instance in world.instances.values():
            self._measure(instance, totals[instance.function] - loads.get(instance.id, 0))
        self._publish()

    def _is_outdated(self, overload: _Overload) -> bool:
        """What was measured of a program that has died or changed says nothing of its successor."""
        world, instance = self._world, overload.instance
        if world.config.functions.get(instance.function) != overload.settings or instance.retired:
            return True
        present = world.instances.get(instance.id, instance)
        if (present.function, present.dpid) != (instance.function, instance.dpid):
            return True
        if instance.appliance is not None:
            return present is not instance
        overload.instance = present
        return False

    def _has_recovered(self, overload: _Overload, load_mbps: float, total_mbps: float) -> bool:
        now, strain = self._world.now, self._watches.strain_of(overload.instance)
        is_strained = strain is not None and strain.has_shown
        if is_strained:
            overload.strained_at = now
        has_ebbed = total_mbps - overload.elsewhere_mbps < _FITS * overload.mbps
        manages_more = load_mbps > (1 + _BAND) * overload.mbps
        if is_strained or not (has_ebbed or manages_more):
            overload.needed_at = now
        return now > min(overload.needed_at + _STEADY_S, overload.strained_at + _RETRY_S)

    def _measure(self, instance: LiveInstance, elsewhere_mbps: float) -> None:
        now, strain = self._world.now, self._watches.strain_of(instance)
        mbps = None if strain is None else strain.achieved_mbps
        settings = self._world.config.functions.get(instance.function)
        if mbps is None or settings is None or instance.retired:
            return
        overload = self._overloads.setdefault(instance.id, _Overload(instance, settings, elsewhere_mbps))
        overload.strained_at = overload.needed_at = now
        if abs(mbps - overload.mbps) > _BAND * overload.mbps and now >= overload.changed_at + _STEADY_S:
            overload.mbps, overload.changed_at = float(f"{mbps:.2g}"), now

    def _publish(self) -> None:
        world, sites = self._world, dict[tuple[str, int], float]()
        for overload in self._overloads.values():
            if overload.instance.appliance is None:
                site = overload.instance.function, overload.instance.dpid or 0
                sites[site] = min(overload.mbps, sites.get(site, math.inf))
        world.needs_refresh |= sites != world.achieved_mbps
        world.achieved_mbps = sites
        for name, instance in world.instances.items():
            mbps = self._overloads[name].mbps if name in self._overloads else None
            world.needs_refresh |= mbps != instance.achieved_mbps
            instance.achieved_mbps = mbps

    def alarms(self) -> Iterator[tuple[str, str]]:
        """The subject and the message of each."""
        for name, overload in self._overloads.items():
            tense = "is" if self._world.now < overload.strained_at + _STEADY_S else "was"
            message = (
                f"instance {name} {tense} overloaded: it manages about {overload.mbps:g} Mbit/s, and is "
                "planned with no more. Give it more CPU, or make that its function's `capacity_mbps`"
            )
            yield name, message
