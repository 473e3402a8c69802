"""The timed work on the bindings: following the instances, reports, handovers, and the stored record."""

from __future__ import annotations

from functools import partial
from ipaddress import ip_network

from ryu_vnf_app.controller.bindings import bundles, records, reloads
from ryu_vnf_app.controller.bindings.binder import Binder
from ryu_vnf_app.controller.bindings.census import Census
from ryu_vnf_app.controller.bindings.handover import Handover
from ryu_vnf_app.controller.bindings.mirror import Mirror
from ryu_vnf_app.controller.bindings.table import Bundle, Holder
from ryu_vnf_app.controller.inventory.pool import Pool
from ryu_vnf_app.controller.nat import leasing
from ryu_vnf_app.controller.nat.adoption import bind_behind_nat
from ryu_vnf_app.controller.nat.upkeep import AddressUpkeep
from ryu_vnf_app.controller.outside import Background
from ryu_vnf_app.controller.pace import Work
from ryu_vnf_app.controller.policy_book import PolicyBook
from ryu_vnf_app.controller.routes import Role
from ryu_vnf_app.controller.store import Store
from ryu_vnf_app.controller.world import LiveInstance, World
from ryu_vnf_app.model.errors import RunError
from ryu_vnf_app.steering.updates import Updates

_SALVAGE_S = 30  # for a dead instance's state to find a new place
_STORED_PER_S = 2000  # bindings; the record is written no more often than that allows
_NOBODY = ip_network("0.0.0.0/32")


class BindingStage:
    def __init__(
        self, world: World, pool: Pool, updates: Updates, store: Store, background: Background
    ) -> None:
        self._world, self._updates, self._store, self._background = world, updates, store, background
        self.census = Census(world, pool, background)
        self._handover = Handover(world, pool, background)
        self._mirror = Mirror(world, self._handover)
        self._addresses = AddressUpkeep(world, pool, background)
        self._retired_at: dict[LiveInstance, float] = {}
        self._seen: dict[str, LiveInstance] = {}
        self._writing: Work | None = None
        self._written, self._write_at = 0, 0.0

    def adopt(self) -> Work:
        """From the flows that were adopted, the stored record, and the instances' reports, in that order."""
        world, binder = self._world, Binder(self._world)
        for flow in list(world.flows.by_id.values()):
            if flow in world.flows and flow.is_planned:
                binder.adopt(flow)
                bind_behind_nat(world, flow)
                leasing.adopt(world, flow)
            yield
        recorded = self._store.bindings is not None
        try:
            stored = records.read(self._store.bindings) if self._store.bindings else []
            yield from records.restore(world, stored)
            yield from self.census.take_reports()
            yield from records.recall_hosts(world, stored)
        except ValueError as error:
            message = f"the stored bindings are damaged ({error}), so quiet connections may be cut"
            world.journal.alarm("store", "bindings", message, world.now + 3600)
            recorded = False
            yield from self.census.take_reports()
        leasing.review(world)
        for instance in () if recorded else list(world.instances.values()):
            self._presume_clients(instance)

    def _presume_clients(self, instance: LiveInstance) -> None:
        """Nothing says whether it has quiet clients, so it is kept for as long as they would be."""
        world, silent = self._world, instance.appliance is None and "connections" not in instance.actions
        if silent and instance.function in world.book.stateful and instance.id not in world.bindings.held_by:
            binding = world.bindings.add(_NOBODY, Bundle(Role(instance.function), has_state=True), world.now)
            world.bindings.set_holders(binding.bundle, (Holder(instance.id, instance.dpid or 0),))
            binding.extra, binding.connections = True, 0

    def configure(self, former: PolicyBook) -> None:
        """Call it when the flows have their new policies."""
        world, binder = self._world, Binder(self._world)
        reloads.report_new_translation(world, former)
        for binding in [
            each for each in world.bindings.all if each.bundle.role.function not in world.book.stateful
        ]:
            for flow in list(binding.flows):
                binder.leave(flow, binding.bundle.role)
            if binding in world.bindings.all:
                bundles.end(world, binding)
        taken = dict(world.addresses.leases)
        leasing.reconfigure(world)
        reloads.report_untaken(world, taken)
        reloads.report_new_chains(world, former)

    def note_lost_links(self) -> None:
        self._mirror.note_failure()

    def follow(self) -> None:
        """Gives up the state of instances that have ended, or that must end and cannot hand it over."""
        world = self._world
        for each in filter(None, map(world.instances.get, list(world.bindings.held_by))):
            if not each.works:
                self._mirror.take_over(each)
        for name in list(world.bindings.held_by):
            instance, seen = world.instances.get(name), self._seen.get(name)
            if seen is not None and instance is not seen:
                bundles.lose(world, name, seen.fault or seen.retired or "it was replaced")
            elif instance is not None and (instance.retired or instance.is_overdue(world.now)):
                since = self._retired_at.setdefault(instance, world.now)
                salvaged = instance.retired and instance.phase == "running" and world.now < since + _SALVAGE_S
                if not (salvaged and bundles.can_hand_over(world, instance.function, name)):
                    bundles.lose(world, name, instance.ending_cause)
        self._seen = {
            name: world.instances[name] for name in world.bindings.held_by if name in world.instances
        }
        self._retired_at = {each: at for each, at in self._retired_at.items() if each.id in self._seen}

    def tick(self) -> None:
        world, updates = self._world, self._updates
        if world.bindings.all or world.book.stateful:
            self.follow()
            self.census.ask()
            self.census.advance()
            self._handover.advance(updates.confirmed_before, updates.clean_before)
            self._mirror.advance(updates.clean_before)
        self._addresses.tick(updates.clean_before)
        world.cuts.report(world.journal)
        self._keep_record()

    def review(self) -> None:
        """Once in each round over the counters."""
        self.census.expire()
        self._world.journal.set_alarms("shared-address", dict(self._addresses.alarms()))

    def _keep_record(self) -> None:
        world, table = self._world, self._world.bindings
        outdated = table.version != self._written or (self._store.bindings is None and world.book.stateful)
        if self._writing is None and outdated and world.now >= self._write_at and self._store.is_lasting:
            self._written, self._writing, self._write_at = table.version, self._write(), float("inf")
        if self._writing is not None and world.pace.work_on(self._writing):
            self._writing = None

    def _write(self) -> Work:
        text = yield from records.write(self._world)
        self._background(partial(self._store.keep_bindings, text), self._kept)

    def _kept(self, result: Exception | None) -> None:
        world = self._world
        self._write_at = world.now + max(0.5, len(world.bindings.all) / _STORED_PER_S)
        if isinstance(result, RunError):
            self._written, self._write_at = -1, self._write_at + 5
            world.journal.alarm("store", "bindings", str(result), self._write_at + 5)
        elif result is not None:
            raise result
