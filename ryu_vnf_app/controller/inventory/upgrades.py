"""Brings running instances to their function's present revision, without a gap in service.

The driver is first asked to change the instance in place. Where it cannot, a successor starts beside it. The
old one serves until that has passed its probes, and only then begins to drain. If the successor fails, or
dies at once, the old one goes on, with an alarm.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import partial
from itertools import count
from typing import Optional
from weakref import WeakKeyDictionary

from ryu_vnf_app.controller.inventory.pool import Pool
from ryu_vnf_app.controller.inventory.revisions import revision_of
from ryu_vnf_app.controller.outside import Background
from ryu_vnf_app.controller.world import LiveInstance, World
from ryu_vnf_app.vnf.driver import Connections, InstanceSpec, Unreachable

_PROBATION_S = 5  # the old instance is kept this long, in case its successor dies
_RETRY_S = 5


@dataclass
class _Attempt:
    """At one revision."""

    revision: str
    in_place: bool
    due_at: Optional[float] = 0  # None: the driver is at work
    successor: Optional[LiveInstance] = None


class Upgrades:
    def __init__(self, world: World, pool: Pool, background: Background) -> None:
        self._world, self._pool, self._background = world, pool, background
        self._attempts = WeakKeyDictionary[LiveInstance, _Attempt]()

    def tick(self) -> None:
        for instance in list(self._world.instances.values()):
            attempt = self._attempts.get(instance)
            if attempt is not None and attempt.due_at is None:
                continue
            if not instance.outdated or instance.retired or instance.phase != "running":
                self._attempts.pop(instance, None)
                self._set(instance, superseded=False, fault=None, kept=False)
                continue
            revision = revision_of(self._world, instance.function, instance.hands_over)
            if attempt is None or attempt.revision != revision:
                attempt = self._attempts[instance] = _Attempt(revision, "update" in instance.actions)
                self._set(instance, instance.superseded, None, kept=not instance.superseded)
            if attempt.in_place:
                self._update(instance, attempt)
            elif instance.draining_since is None or instance.superseded:
                self._replace(instance, attempt)
            else:  # it is leaving anyway
                self._set(instance, False, None, kept=False)

    def _set(self, instance: LiveInstance, superseded: bool, fault: str | None, kept: bool) -> None:
        self._world.needs_refresh |= superseded != instance.superseded
        instance.superseded, instance.upgrade_fault, instance.is_fallback = superseded, fault, kept

    def _update(self, instance: LiveInstance, attempt: _Attempt) -> None:
        if attempt.due_at is not None and attempt.due_at <= self._world.now:
            attempt.due_at = None
            spec = self._pool.spec_for(
                instance.id, instance.function, instance.dpid or 0, instance.hands_over
            )
            spec = (
                spec
                if instance.hands_over
                else InstanceSpec(**{**vars(spec), "addresses": instance.addresses})
            )
            work = partial(self._pool.sites.driver_of(instance).update, spec)
            self._background(work, partial(self._updated, instance, attempt, spec))

    def _updated(
        self,
        instance: LiveInstance,
        attempt: _Attempt,
        spec: InstanceSpec,
        result: list[Connections] | Exception | None,
    ) -> None:
        world, attempt.due_at = self._world, 0
        if isinstance(result, Unreachable):
            attempt.due_at, instance.upgrade_fault = world.now + _RETRY_S, str(result)
        elif isinstance(result, list):
            instance.revision, instance.addresses, world.needs_refresh = spec.revision, spec.addresses, True
            instance.outdated = False
            world.journal.counters["instances_updated"] += 1
            world.journal.note("instance", f"instance {instance.id} was changed in place")
            world.cuts.of_connections(instance.id, "its new settings refuse them", result)
        else:
            attempt.in_place = False
            if result is not None:
                message = f"instance {instance.id} could not be changed in place, and is replaced: {result}"
                world.journal.note("instance", message, "warning")

    def _replace(self, instance: LiveInstance, attempt: _Attempt) -> None:
        world, successor, dpid = self._world, attempt.successor, instance.dpid or 0
        if successor is None:
            if not instance.superseded:
                attempt.successor = self._start_successor(instance)
            if attempt.successor is None and not instance.superseded:
                instance.upgrade_fault = instance.upgrade_fault or self._pool.failures.why_not_start(
                    instance.function, dpid
                )
        elif successor.retired and (instance.is_fallback or not instance.superseded):
            attempt.successor, cause = None, successor.fault or successor.retired
            if successor.retired == "it died":
                self._pool.failures.ban(successor, cause)
            self._set(instance, False, cause, kept=True)
        elif successor.works:
            on_probation = world.now < successor.since + _PROBATION_S
            if not instance.superseded:
                world.journal.note("instance", f"instance {instance.id} gives way to {successor.id}")
            if on_probation:
                self._pool.require(successor.id, successor.function, dpid)
            self._set(instance, True, None, kept=on_probation)
        elif successor.phase == "stopping":
            self._set(instance, instance.superseded, None, kept=not instance.superseded)
            attempt.successor = None

    def _start_successor(self, instance: LiveInstance) -> LiveInstance | None:
        """One new instance at a site proves the revision for all that run there."""
        instances = self._world.instances
        beside = (e for e in instances.values() if (e.function, e.dpid) == (instance.function, instance.dpid))
        fresh = (e for e in beside if not (e.appliance or e.outdated or e.retired or e.phase == "stopping"))
        if (found := next((each for each in fresh if each.draining_since is None), None)) is not None:
            return found
        stem = re.sub(r"-\d+$", "", instance.id)
        name = next(name for number in count(1) if (name := f"{stem}-{number}") not in instances)
        self._pool.require(name, instance.function, instance.dpid or 0)
        return instances.get(name)
