"""Keeps a copy of each instance's connections in its standby, which takes over when the instance fails."""

from __future__ import annotations

import math
from functools import partial
from weakref import WeakKeyDictionary

from ryu_vnf_app.controller.bindings import bundles, selections
from ryu_vnf_app.controller.bindings.handover import Handover, Refused, members
from ryu_vnf_app.controller.bindings.table import Bundle, Holder
from ryu_vnf_app.controller.routes import Role
from ryu_vnf_app.controller.world import LiveInstance, World

_PAUSE_S = 0.5  # between copies, at the least
_IDLE_SHARE = 3  # times as long as a copy took, before the next
_RETRY_S = 2
_REFITTING_S = 5  # for flows to leave the way round a failure


class Mirror:
    def __init__(self, world: World, handover: Handover) -> None:
        self._world, self._handover = world, handover
        self._due_at = WeakKeyDictionary[LiveInstance, float]()

    def note_failure(self) -> None:
        """A way round a lost link may lead to a standby, although the instance itself works."""
        for name in self._world.bindings.held_by:
            for bundle in (each for each in self._world.bindings.held_by.of(name) if each.copies):
                bundle.failed_over_at = self._world.now

    def advance(self, clean_before: float) -> None:
        """`clean_before`: the rules that were replaced before then take no packets any more."""
        world = self._world
        for name in list(world.bindings.held_by):
            instance = world.instances.get(name)
            if instance is not None and instance.hands_over and self._due_at.get(instance, 0) <= world.now:
                self._due_at[instance] = world.now + _PAUSE_S
                self._copy(instance, clean_before)

    def _copy(self, source: LiveInstance, clean_before: float) -> None:
        world, table, target = self._world, self._world.bindings, source.standby
        held = table.held_by.of(source.id)
        for bundle in (each for each in held if each.copies):
            bundles.discard_copies(world, bundle, but=target.id if target else None)
        if target is None or not source.works or source.unsurveyed or not self._handover.can_take(target):
            return
        group = [each for each in held if self._is_steady(each)]
        if group:
            # The source has copies of others' connections, which must not go round.
            alike = (each for each in table.all if each.bundle.role.function == source.function)
            others = [each for each in alike if not each.bundle.is_held_by(source.id)]
            selection = selections.to_copy(world, members(group), others)
            for bundle in group:  # a copy that fails may have done a part
                bundle.copies.setdefault(target.id, None)
            self._due_at[source] = math.inf
            ways = [(source, target)]
            if any(each.failed_over_at for each in group) and self._handover.can_take(source):
                ways.insert(0, (target, source))
            copies = [self._handover.copying(one, [other], selection, final=False) for one, other in ways]
            fetched_before = clean_before if len(ways) > 1 else -math.inf
            self._handover.call(
                group,
                lambda: [refused for copy in copies for refused in copy()],
                partial(self._copied, group, source, target, world.now, fetched_before),
            )

    def _is_steady(self, bundle: Bundle) -> bool:
        world = self._world
        if not bundle.has_state or len(bundle.holders) > 1 or bundle in world.bindings.in_transit:
            return False
        is_ending = world.addresses.clashes and any(
            each in world.addresses.clashes for each in bundle.bindings
        )
        return not (is_ending or self._handover.is_busy(bundle))

    def _copied(
        self,
        group: list[Bundle],
        source: LiveInstance,
        target: LiveInstance,
        began_at: float,
        fetched_before: float,
        result: Refused,
    ) -> None:
        world = self._world
        if isinstance(result, Exception):
            self._due_at[source] = world.now + _RETRY_S
            if source.works and target.works:
                message = (
                    f"connections could not be copied from {source.id} to its standby {target.id}: {result}. "
                    "A failure would cut the newer ones"
                )
                world.journal.alarm("handover", source.id, message, world.now + 5 * _RETRY_S)
            return
        self._due_at[source] = world.now + max(_PAUSE_S, _IDLE_SHARE * (world.now - began_at))
        for bundle in (each for each in group if target.id in each.copies):
            bundle.copies[target.id] = began_at
            is_back = all(flow.confirmed and flow.path.obstacle is None for flow in bundle.flows)
            if is_back and (bundle.failed_over_at or math.inf) + _REFITTING_S < fetched_before:
                bundle.failed_over_at = None

    def _may_take(self, standby: LiveInstance, bundle: Bundle) -> bool:
        """A function that is twice in a chain needs two instances, and the standby may be the other."""
        table, (function, _) = self._world.bindings, bundle.role
        times = max((policy.chain.count(function) for policy in self._world.config.policies), default=1)
        roles = {Role(function, number) for number in range(times)} - {bundle.role}
        own = (table.by_client.of((role, each.client)) for role in roles for each in bundle.bindings)
        is_twice = any(flow.policy and flow.policy.chain.count(function) > 1 for flow in bundle.flows)
        is_the_other = any(each.bundle.is_held_by(standby.id) for found in own for each in found)
        return len(bundle.holders) == 1 and not (is_twice or is_the_other)

    def take_over(self, failed: LiveInstance) -> None:
        """Makes its standby the holder. The switches are sending its flows there already."""
        world, standby = self._world, failed.standby
        if standby is None or not standby.works:
            return
        ages, clients = list[float](), 0
        for bundle in world.bindings.held_by.of(failed.id):
            copied_at = bundle.copies.get(standby.id)
            if (bundle.flows or copied_at is not None) and self._may_take(standby, bundle):
                bundles.rebind(world, bundle, (Holder(standby.id, standby.dpid or 0),))
                if copied_at is not None and failed.id in bundle.leftovers:
                    bundle.leftovers[failed.id].copied = True
                    ages.append(world.now - copied_at)
                    clients += sum(not each.is_alias for each in bundle.bindings)
        if ages:
            whose = f"{clients} client{'s' * (clients != 1)}"
            message = (
                f"{standby.id} takes over {whose} of {failed.id}, from a copy that is {max(ages):.1f} s old"
            )
            world.journal.note("handover", message, "warning")
