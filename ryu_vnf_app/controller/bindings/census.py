"""Asks instances for their connections, and ends the bindings that have none left.

An instance's first report also brings back the bindings of clients that were quiet during a restart.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection
from functools import partial
from ipaddress import ip_network
from itertools import count, islice, takewhile
from typing import NamedTuple
from weakref import WeakKeyDictionary

from ryu_vnf_app.controller.bindings import bundles, selections
from ryu_vnf_app.controller.bindings.table import Binding, Bundle, Client, Holder, Leftover
from ryu_vnf_app.controller.inventory.pool import Pool
from ryu_vnf_app.controller.nat import leasing
from ryu_vnf_app.controller.outside import Background
from ryu_vnf_app.controller.pace import Work
from ryu_vnf_app.controller.routes import Role
from ryu_vnf_app.controller.world import LiveInstance, World
from ryu_vnf_app.model.config.values import Address
from ryu_vnf_app.network.hosts import HostKey
from ryu_vnf_app.vnf.driver import Connections

_PERIOD_S = 5
_FIRST_RETRY_S = 1  # new flows may be waiting for a first report
_IDLE_SHARE = 20  # times as long as a report took, before the next
_Numbers = dict[Address, int]
_ByClient = dict[Address, list[Connections]]


class _Report(NamedTuple):
    asked_at: float
    found: list[Connections]


class Census:
    def __init__(self, world: World, pool: Pool, background: Background) -> None:
        self._world, self._pool, self._background, self._table = world, pool, background, world.bindings
        self._due_at = WeakKeyDictionary[LiveInstance, float]()
        self._asking: set[LiveInstance] = set()
        self._reports: dict[LiveInstance, _Report] = {}
        self._work: Work | None = None

    @property
    def has_asked_all(self) -> bool:
        """Whether each instance that an earlier controller left has answered, or failed to."""
        return all(each in self._due_at for each in self._reporting() if each.unsurveyed)

    def _reporting(self) -> list[LiveInstance]:
        world = self._world
        running = (each for each in world.instances.values() if each.phase == "running" and not each.retired)
        return [
            each for each in running if "connections" in each.actions and each.function in world.book.stateful
        ]

    def ask(self) -> None:
        for instance in self._reporting():
            wanted = instance.unsurveyed or instance.id in self._table.held_by
            if wanted and instance not in self._asking and self._due_at.get(instance, 0) <= self._world.now:
                self._asking.add(instance)
                work = partial(self._pool.sites.driver_of(instance).connections, instance.id)
                self._background(work, partial(self._answered, instance, self._world.now))

    def _answered(
        self, instance: LiveInstance, asked_at: float, result: list[Connections] | Exception
    ) -> None:
        world = self._world
        self._asking.discard(instance)
        if isinstance(result, Exception):
            self._due_at[instance] = world.now + (_FIRST_RETRY_S if instance.unsurveyed else _PERIOD_S)
            if instance.works and not instance.retired:
                message = f"instance {instance.id} does not say which connections it has: {result}"
                world.journal.alarm("driver", instance.id, message, world.now + 3 * _PERIOD_S)
        else:
            self._due_at[instance] = world.now + max(_PERIOD_S, min(60, _IDLE_SHARE * (world.now - asked_at)))
            self._reports[instance] = _Report(asked_at, result)

    def advance(self) -> None:
        """Takes in a slice of the reports."""
        if self._work is None and self._reports:
            self._work = self.take_reports()
        if self._work is not None and self._world.pace.work_on(self._work):
            self._work = None

    def take_reports(self) -> Work:
        while self._reports:
            instance = next(iter(self._reports))
            asked_at, found = self._reports.pop(instance)
            by_client = defaultdict[Address, list[Connections]](list)
            for each in found:
                by_client[each.client].append(each)
                yield
            if instance.unsurveyed:
                for client, connections in by_client.items():
                    if self._is_in_use(instance):
                        self._discover(instance, client, connections)
                    yield
                yield from self._fetch_for_wide_flows(instance, by_client)
                instance.unsurveyed = False
            yield from self._count(instance, asked_at, by_client)
            leasing.review(self._world)

    def _is_in_use(self, instance: LiveInstance) -> bool:
        present = self._world.instances.get(instance.id) is instance and not instance.retired
        return present and instance.function in self._world.book.stateful

    def _discover(self, instance: LiveInstance, address: Address, connections: list[Connections]) -> None:
        world, table, client, function = self._world, self._table, ip_network(address), instance.function
        times = max((policy.chain.count(function) for policy in world.config.policies), default=1)
        roles = list(islice(map(partial(Role, function), count()), max(1, times)))
        known = [each for role in roles for each in table.by_client.of((role, client))]
        binding = next((each for each in known if each.bundle.is_held_by(instance.id)), None)
        role = next((each for each in roles if (each, client) not in table.by_client), None)
        if binding is None and role is not None:
            host = world.hosts.owner(address, 0)
            of_host = table.by_client.of((role, host.key)) if host else ()
            wide = next(
                (each for each in of_host if not each.extra and each.bundle.is_held_by(instance.id)), None
            )
            binding = table.add(
                client, wide.bundle if wide else Bundle(role), world.now, wide.host if wide else None
            )
            if wide is None:
                table.set_holders(binding.bundle, (Holder(instance.id, instance.dpid or 0),))
            binding.knows_all_peers, binding.stands_in = False, wide
        # A move may have been cut short.
        for other in known if times == 1 and instance.hands_over else ():
            if not other.bundle.holders:
                table.set_holders(other.bundle, (Holder(instance.id, instance.dpid or 0),))
            elif not other.bundle.is_held_by(instance.id):
                self._fetch(other.bundle, instance)
        binding = binding or known[0]
        binding.bundle.has_state = True
        if function not in world.book.slots:  # a server may open the next flow, and is then its client
            table.add_peers(binding, (each.server for each in connections))
        if instance.hands_over and function in world.book.slots:
            leasing.take_report(world, binding, connections, complete=False)

    def _fetch(self, bundle: Bundle, instance: LiveInstance) -> None:
        bundle.leftovers.setdefault(instance.id, Leftover(self._world.now, copied=True)).needed = True
        self._table.note_transit(bundle)

    def _fetch_for_wide_flows(self, instance: LiveInstance, clients: Collection[Address]) -> Work:
        """A move of a whole host or prefix may have been cut short too, and its rules name no client."""
        owners = {host and host.key.mac for host in (self._world.hosts.owner(each, 0) for each in clients)}

        def may_be_among(opener: Client) -> bool:
            if isinstance(opener, HostKey):
                return opener.mac in owners or None in owners
            return opener.num_addresses > 1 and any(each in opener for each in clients)

        for binding in list(self._table.all) if instance.hands_over else ():
            bundle = binding.bundle
            is_elsewhere = bundle.role.function == instance.function and not bundle.is_held_by(instance.id)
            is_live = bundle.holders and self._is_in_use(instance)  # its rules may have been lost
            if is_elsewhere and is_live and any(map(may_be_among, selections.openers(binding))):
                self._fetch(bundle, instance)
            yield

    def _count(self, instance: LiveInstance, asked_at: float, by_client: _ByClient) -> Work:
        world, table = self._world, self._table
        numbers = {client: sum(each.number for each in found) for client, found in by_client.items()}
        role = Role(instance.function)
        # Those without a binding of their own are of a host or a prefix that stands for them.
        unbound = {c: n for c, n in numbers.items() if (role, ip_network(c)) not in table.by_client}
        total = sum(unbound.values())
        settled_at = asked_at - 2 * world.grace.seconds - world.config.timers.answer_s / 5
        for binding in table.on(instance.id):
            yield
            if binding not in table.all or not self._is_in_use(instance):
                continue
            bundle = binding.bundle
            number = self._number(binding, numbers, unbound, total)
            if len(bundle.holders) > 1:
                binding.by_holder[instance.id] = number, asked_at
                tallies = [binding.by_holder.get(each.instance, (0, 0)) for each in set(bundle.holders)]
                number = sum(n for n, _ in tallies)
                fresh = all(at > binding.idle_since + 1 for _, at in tallies)
            else:
                fresh = bundle.is_held_by(instance.id)
            # A report shows nothing that was opened or copied since it was asked for.
            complete = (
                fresh
                and bundle not in table.in_transit
                and max(binding.idle_since, bundle.settled_at) < settled_at
            )
            binding.connections = number if complete or number else binding.connections
            if complete and not number and not binding.flows:
                bundles.end(world, binding)
            elif binding in world.addresses.leases and not isinstance(binding.client, HostKey):
                steady = all(flow.confirmed and flow.path.obstacle is None for flow in binding.flows)
                found = by_client.get(binding.client.network_address, [])
                if binding not in world.addresses.clashes and not binding.extra:
                    leasing.take_report(world, binding, found, complete and steady)

    def _number(self, binding: Binding, numbers: _Numbers, unbound: _Numbers, all_unbound: int) -> int:
        clients = selections.openers(binding)
        prefixes = selections.known_prefixes(self._world, clients)
        addresses = [each.network_address for each in prefixes if each.num_addresses == 1]
        number = sum(numbers.get(each, 0) for each in addresses)
        if any(isinstance(each, HostKey) for each in clients):
            return number + all_unbound - sum(unbound.get(each, 0) for each in addresses)
        wide = [each for each in prefixes if each.num_addresses > 1]
        return number + sum(n for each in wide for client, n in unbound.items() if client in each)

    def expire(self) -> None:
        """Ends the bindings whose functions cannot say, when their time is up; and those over the limit."""
        world, table = self._world, self._table
        least_s = min((each.connection_idle_s for each in world.config.functions.values()), default=0)
        for binding in list(takewhile(lambda each: each.idle_since + least_s <= world.now, table.dormant)):
            function = world.config.functions.get(binding.bundle.role.function)
            holders = [world.instances.get(each.instance) for each in binding.bundle.holders]
            reported = holders and all(each and "connections" in each.actions for each in holders)
            if not reported and (
                function is None or binding.idle_since + function.connection_idle_s <= world.now
            ):
                bundles.end(world, binding)
        for binding in list(islice(table.dormant, max(0, len(table.all) - world.config.limits.bindings))):
            for holder in binding.bundle.holders[:1]:
                world.cuts.of_bindings(holder.instance, "`limits.bindings` is reached", [binding])
            bundles.end(world, binding)
