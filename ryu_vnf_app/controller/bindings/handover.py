"""Carries state from one instance to another, through their drivers.

1. The target is started, and gets a copy. Until then the flows stay on the source, and a failure changes
   nothing.
2. The target becomes the holder, and planning moves the flows.
3. Once the switches have the new rules, a second copy brings what was opened in between.
4. When no packet can reach the source any more, it gives a last copy, and then forgets.

A copy never sets a connection back, so any step may be repeated. A controller that finds one client's state
in two instances simply goes on from step 3.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Union

from ryu_vnf_app.controller.bindings import bundles, selections
from ryu_vnf_app.controller.bindings.table import Binding, Bundle, Holder, Move
from ryu_vnf_app.controller.inventory.pool import Pool
from ryu_vnf_app.controller.nat.sides import flows_behind
from ryu_vnf_app.controller.outside import Background
from ryu_vnf_app.controller.routes import instances_of
from ryu_vnf_app.controller.world import LiveInstance, World
from ryu_vnf_app.vnf.driver import Connections, DriverError, Selection

_RETRY_S = 5
_CATCH_UP_S = 1  # between copies, while switches may still send packets to the source
_UNCONFIRMED_S = 0.2  # a switch that hangs elsewhere must not hold the second copy up
_SALVAGE_S = 30  # a dead instance is kept this long for the sake of its state
Refused = Union[list[Connections], Exception]


def members(group: Sequence[Bundle]) -> list[Binding]:
    return [binding for bundle in group for binding in bundle.bindings]


class Handover:
    def __init__(self, world: World, pool: Pool, background: Background) -> None:
        self._world, self._pool, self._background = world, pool, background
        self._busy: set[Bundle] = set()
        self._forgetting = Counter[str]()  # a copy must not reach such an instance yet
        self._resting: dict[str, float] = {}  # sources whose last call failed, and until when

    def advance(self, confirmed_before: float, clean_before: float) -> None:
        """The two times are those of `Updates`."""
        world, moves = self._world, defaultdict[tuple[str, str], list[Bundle]](list)
        copies = defaultdict[tuple[str, tuple[str, ...], bool], list[Bundle]](list)
        self._forgetting += Counter()
        self._resting = {name: until for name, until in self._resting.items() if until > world.now}
        for bundle in [each for each in world.bindings.in_transit if each not in self._busy]:
            if bundle.move is not None:
                moves[bundle.move.source.instance, bundle.move.target.instance].append(bundle)
                continue
            for name in list(bundle.leftovers):
                final = self._due(bundle, name, confirmed_before, clean_before)
                if final is not None:
                    needed = bundle.leftovers[name].needed
                    holders = {each.instance for each in bundle.holders if needed} - {name}
                    copies[name, tuple(sorted(holders)), final].append(bundle)
                    break
        for group in moves.values():
            self._prepare(group)
        for (name, targets, final), group in copies.items():
            self._catch_up(group, world.instances[name], [world.instances[each] for each in targets], final)

    def is_busy(self, bundle: Bundle) -> bool:
        return bundle in self._busy

    def can_take(self, target: LiveInstance) -> bool:
        pool = self._world.book.address_pools.get(target.function, ()) if target.hands_over else ()
        return target.works and not self._forgetting[target.id] and set(pool) <= set(target.addresses)

    def _prepare(self, group: list[Bundle]) -> None:
        world, move = self._world, group[0].move
        assert move is not None
        self._pool.require(move.target.instance, group[0].role.function, move.target.dpid)
        source, target = (world.instances.get(each.instance) for each in (move.source, move.target))
        if source is None or target is None or target.retired or target.draining_since is not None:
            for bundle in group:  # a failed start has an alarm of its own
                bundles.abandon_move(world, bundle, _RETRY_S * (target is None))
        elif target.phase == "running" and not (target.works and target.hands_over):
            self._prepared(group, move, target, ValueError(target.fault or "it cannot take state"))
        elif self.can_take(target):
            work = self.copying(source, [target], self._to_copy(group, source), final=False)
            self.call(group, work, partial(self._prepared, group, move, target))

    def _prepared(self, group: list[Bundle], move: Move, taker: LiveInstance, result: Refused) -> None:
        world, (source, target) = self._world, (move.source.instance, move.target.instance)
        group = [each for each in group if each.move and each.move[:2] == move[:2]]
        if not isinstance(result, Exception) and (
            world.instances.get(target) is not taker or not taker.works
        ):
            result = ValueError(taker.fault or "it has stopped")
        if isinstance(result, Exception):
            self._complain(source, target, result, "They stay where they are")
            for bundle in group:
                bundles.abandon_move(world, bundle, _RETRY_S)
            if (instance := world.instances.get(source)) is not None and instance.retired:
                bundles.lose(world, source, f"it is down: {instance.fault or instance.retired}")
        elif group:
            clients = [each for each in members(group) if not each.is_alias]
            for bundle in group:
                bundles.complete_move(world, bundle)
            world.journal.counters["clients_moved"] += len(clients)
            whose = str(clients[0]) + f" and {len(clients) - 1} more" * (len(clients) > 1)
            world.journal.note("handover", f"the connections of {whose} move from {source} to {target}")

    def _due(self, bundle: Bundle, name: str, confirmed_before: float, clean_before: float) -> bool | None:
        """Whether the copy that a leftover is due for is the last. None if it is due for none."""
        world, leftover, source = self._world, bundle.leftovers[name], self._world.instances.get(name)
        if source is not None and source.phase == "starting":
            return None
        if source is None or source.phase == "stopping" or not source.hands_over:
            self._give_up(bundle, name, "it has stopped")
            return None
        if source.retired and world.now > leftover.since + _SALVAGE_S:
            self._give_up(bundle, name, f"it is down: {source.fault or source.retired}")
            return None
        if name in self._resting:
            return None
        if not leftover.needed:  # a first report may yet show that it has more than a copy
            return None if source.unsurveyed else True
        for holder in bundle.holders:  # the flows that chose it may have ended before it was started
            self._pool.require(holder.instance, bundle.role.function, holder.dpid)
        targets = [world.instances.get(each.instance) for each in bundle.holders]
        if None in targets and not bundle.flows:
            bundles.rebind(world, bundle, (Holder(name, source.dpid or 0),))
            return None
        if not targets or not all(each and self.can_take(each) for each in targets):
            return None
        if not all(each and each.hands_over for each in targets):
            self._give_up(bundle, name, "their new instance cannot take state")
            return None
        if bundle.awaits_copy and not leftover.copied:
            return False
        if self._is_crossed(source, bundle) and not bundle.is_held_by(name):
            leftover.left_at = leftover.copied_at = None
            return None
        if leftover.left_at is None:
            leftover.left_at = world.now
        if clean_before > leftover.left_at and world.grace.is_over(leftover.left_at):
            return True
        if leftover.copied_at is None:
            switched = confirmed_before > leftover.left_at or world.now > leftover.left_at + _UNCONFIRMED_S
            return False if switched else None
        return False if world.now > leftover.copied_at + _CATCH_UP_S else None

    def _is_crossed(self, source: LiveInstance, bundle: Bundle) -> bool:
        behind = (path for flow in flows_behind(self._world, bundle) for path in flow.path.rendering.paths)
        return any(path.src.dpid == source.dpid and path.src.port in source.ports for path in behind) or any(
            source.id in instances_of(flow.path.rendering.routes) for flow in bundle.flows
        )

    def _give_up(self, bundle: Bundle, name: str, cause: str) -> None:
        leftover = bundle.leftovers.pop(name)
        if leftover.needed and not leftover.copied:
            self._world.cuts.of_bindings(name, cause, bundle.bindings)
        self._world.bindings.note_transit(bundle)

    def _catch_up(
        self, group: list[Bundle], source: LiveInstance, targets: list[LiveInstance], final: bool
    ) -> None:
        world = self._world
        began = {bundle: (bundle.leftovers[source.id], bundle.holders) for bundle in group}

        def current() -> list[Bundle]:
            """Those that are still where they were when the call was made."""
            same = (each for each in group if each.leftovers.get(source.id) is began[each][0])
            return [each for each in same if each.holders == began[each][1]]

        def copied(result: Refused) -> None:
            if isinstance(result, Exception):
                self._failed(current(), source, targets, result)
                return
            for bundle in current():
                leftover = bundle.leftovers[source.id]
                bundle.settled_at = world.now
                leftover.copied, leftover.copied_at = True, leftover.left_at and world.now
                bundle.awaits_copy &= not all(
                    each.copied or not each.needed for each in bundle.leftovers.values()
                )
            if final:
                cause = f"{targets[0].id} refuses them" if targets else ""
                world.cuts.of_connections(source.id, cause, self._own(result, group))
                self._forget(current(), source)

        self.call(group, self.copying(source, targets, self._to_copy(group, source), final), copied)

    def _own(self, refused: list[Connections], group: list[Bundle]) -> list[Connections]:
        """A copy may have had other clients' connections too."""
        if not refused:
            return []
        clients = selections.known_prefixes(self._world, (each.client for each in members(group)))
        return [each for each in refused if any(each.client in prefix for prefix in clients)]

    def _failed(
        self, group: list[Bundle], source: LiveInstance, targets: list[LiveInstance], error: Exception
    ) -> None:
        self._resting[source.id] = self._world.now + _CATCH_UP_S
        for bundle in group:
            if source.retired:
                self._give_up(bundle, source.id, f"it is down: {source.fault or source.retired}")
            bundle.awaits_copy = False  # new connections need not wait any longer
        if not source.retired:
            self._complain(source.id, targets[0].id, error, "Some may pause, and it is tried again")

    def _forget(self, group: list[Bundle], source: LiveInstance) -> None:
        """A bundle cannot return to the source meanwhile without a new copy, which waits for this call."""
        world, leftovers = self._world, {bundle: bundle.leftovers[source.id] for bundle in group}
        for leftover in leftovers.values():
            leftover.needed = False
        arriving = [
            each for each in world.bindings.in_transit if each.move and each.move.target[0] == source.id
        ]
        staying = self._staying([each for each in group if not each.is_held_by(source.id)], source)
        selection = selections.to_forget(world, members(group), staying + members(arriving))
        leaves = source.retired or not group

        def done(result: Refused) -> None:
            self._forgetting[source.id] -= 1
            if isinstance(result, Exception):
                self._resting[source.id] = world.now + _RETRY_S
                return
            for bundle, leftover in leftovers.items():
                if bundle.leftovers.get(source.id) is leftover:
                    del bundle.leftovers[source.id]
                    world.bindings.note_transit(bundle)

        self._forgetting[source.id] += 1
        if selection is None or leaves:
            done([])
        else:
            self.call(group, partial(self._pool.sites.driver_of(source).forget, source.id, selection), done)

    def _staying(self, group: list[Bundle], source: LiveInstance) -> list[Binding]:
        """All others whose state the source has."""
        table, leaving = self._world.bindings, set(group)
        unfetched = (
            b for b in table.in_transit if source.id in b.leftovers and b.leftovers[source.id].needed
        )
        return members([each for each in (*table.held_by.of(source.id), *unfetched) if each not in leaving])

    def _to_copy(self, group: list[Bundle], source: LiveInstance) -> Selection:
        return selections.to_copy(self._world, members(group), self._staying(group, source))

    def copying(
        self, source: LiveInstance, targets: list[LiveInstance], selection: Selection, final: bool
    ) -> Callable[[], list[Connections]]:
        exporter = self._pool.sites.driver_of(source)
        importers = [self._pool.sites.driver_of(each) for each in targets]

        def copy() -> list[Connections]:
            if targets and source.has_unknown_leases:
                raise DriverError("it has yet to say which addresses are in use")
            state = exporter.export_state(source.id, selection) if targets else ""
            results = (driver.import_state(to.id, state, final) for driver, to in zip(importers, targets))
            return [each for refused in results for each in refused]

        return copy

    def call(
        self, group: list[Bundle], work: Callable[[], list[Connections]], done: Callable[[Refused], None]
    ) -> None:
        def finished(result: Refused) -> None:
            self._busy.difference_update(group)
            done(result)

        self._busy.update(group)
        self._background(work, finished)

    def _complain(self, source: str, target: str, error: Exception, consequence: str) -> None:
        message = f"connections could not be copied from {source} to {target}: {error}. {consequence}"
        self._world.journal.counters["handovers_failed"] += 1
        self._world.journal.alarm("handover", source, message, self._world.now + 6 * _RETRY_S)
