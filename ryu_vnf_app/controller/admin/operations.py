"""What operators can ask of the running controller. Calls run beside the loop, and pause to let it work."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import partial
from typing import Callable, TypeVar

from ryu_vnf_app import __version__
from ryu_vnf_app.controller.admin import views
from ryu_vnf_app.controller.admin.preview import preview
from ryu_vnf_app.controller.admin.read_back import read_back, verify
from ryu_vnf_app.controller.admin.references import find_switch, with_known_ingress
from ryu_vnf_app.controller.admin.reloading import (
    needing_restart,
    note_refused_reload,
    note_reload,
    with_policies,
)
from ryu_vnf_app.controller.admin.tracing import Tracing
from ryu_vnf_app.controller.admin.what_if import plan_what_if
from ryu_vnf_app.controller.inventory.sites import site_key
from ryu_vnf_app.controller.loop import Controller
from ryu_vnf_app.controller.outside import Blocking, in_place
from ryu_vnf_app.controller.planning.optimising import Planner
from ryu_vnf_app.controller.planning.worker import PlannerProcess
from ryu_vnf_app.controller.policy_book import PolicyBook
from ryu_vnf_app.controller.routes import instances_of
from ryu_vnf_app.controller.world import LiveInstance
from ryu_vnf_app.formats.faults import Fault
from ryu_vnf_app.model import InputError, Plan, Problem, status
from ryu_vnf_app.model.config import Config, Policy
from ryu_vnf_app.model.config.differences import differences, policy_differences
from ryu_vnf_app.model.config.excesses import excesses_of_policy
from ryu_vnf_app.model.config.groups import GroupLookup
from ryu_vnf_app.model.config.hidden import hidden_entries
from ryu_vnf_app.model.errors import FieldError, RunError
from ryu_vnf_app.network.frames import Address
from ryu_vnf_app.network.hosts import Host
from ryu_vnf_app.vnf.driver import Driver, DriverError

T = TypeVar("T")


class LiveOperations:
    """The API's `Operations`, on a running controller."""

    def __init__(
        self,
        controller: Controller,
        config: Config,
        read_config: Callable[[], Config],
        pause: Callable[[float], None],
        manager: str,
        blocking: Blocking = in_place,
        controlling: Callable[[], AbstractContextManager[None]] = nullcontext,
    ) -> None:
        """`controlling` surrounds each change of the controller's state."""
        self._blocking, self._controlling, self._changing = blocking, controlling, False
        self._controller, self._world, self._store = controller, controller.world, controller.store
        self._first = self._file = config
        self._read_config, self._pause, self._manager = read_config, pause, manager
        self._started_at = time.monotonic()
        self._planning_what_if = False
        self.what_if_planner: Planner | None = None  # None: a process of its own for each question

    def _paced(self, items: Iterable[T]) -> Iterator[T]:
        for number, item in enumerate(items):
            if number % 100 == 99:
                self._pause(0)
            yield item

    @contextmanager
    def _one_change_at_a_time(self) -> Iterator[None]:
        """A change waits for the classifier and the disk. Another must not start from what it replaces."""
        while self._changing:
            self._pause(0.01)
        self._changing = True
        try:
            yield
        finally:
            self._changing = False

    def summary(self) -> status.Summary:
        controller, world = self._controller, self._world
        answer, cost = controller.optimising.answer, controller.planning.cost
        bound = None if answer is None or cost is None or answer.lower_bound is None else answer.lower_bound
        return status.Summary(
            version=__version__,
            manager=self._manager,
            uptime_s=round(time.monotonic() - self._started_at, 1),
            ready=world.ready,
            settled=controller.settled,
            algorithm=world.config.optimizer.algorithm if answer is None else answer.algorithm,
            cost=cost,
            lower_bound=bound if bound is not None and bound <= (cost or 0) else None,
            solve_seconds=answer and answer.seconds,
            switches=sum(switch.connected for switch in world.topology.switches.values()),
            links=len(world.topology.peers) // 2,
            hosts=len(world.hosts.by_key),
            flows=len(world.flows.by_id),
            instances=len(world.instances),
            rules=sum(controller.dataplane.desired.rule_counts.values()),
            alarms=len(world.journal.alarms),
            counters=world.journal.counters,
        )

    def topology(self) -> status.TopologyStatus:
        return views.topology_status(self._controller)

    def labels(self) -> dict[str, str]:
        return {switch.id: switch.name for switch in self._world.topology.switches.values()}

    def hosts(self) -> list[status.HostStatus]:
        return [views.host_status(host) for host in self._paced(list(self._world.hosts.by_key.values()))]

    def flows(self) -> list[status.FlowStatus]:
        return self.some_flows(None, None, slice(None))[0]

    def some_flows(
        self, policy: str | None, instance: str | None, part: slice
    ) -> tuple[list[status.FlowStatus], int]:
        table = self._world.flows
        found = [flow for flow in table.by_id.values() if policy is None or flow.key.policy == policy]
        if instance is not None:
            found = [
                flow for flow in self._paced(found) if instance in instances_of(flow.path.rendering.routes)
            ]
        wanted = self._paced(found[part])
        return [views.flow_status(self._controller, flow) for flow in wanted if flow in table], len(found)

    def instances(self) -> list[status.InstanceStatus]:
        return [views.instance_status(self._controller, each) for each in self._world.instances.values()]

    def bindings(self) -> list[status.BindingStatus]:
        table = self._world.bindings
        known = (each for each in self._paced(list(table.all)) if each in table.all and each.bundle.has_state)
        return [views.binding_status(self._world, each) for each in known if not each.is_alias]

    def _instance(self, name: str) -> LiveInstance:
        if name not in self._world.instances:
            raise status.NotFound(f"there is no instance {name!r}")
        return self._world.instances[name]

    def instance_counters(self, instance: str) -> dict[str, float]:
        found = self._instance(instance)
        if found.appliance is not None or found.dpid is None:
            return {}
        return self._ask_driver(found, lambda driver: driver.counters(instance))

    def instance_connections(self, instance: str) -> list[status.ConnectionStatus]:
        found = self._instance(instance)
        if "connections" not in found.actions:
            raise status.Conflict(f"instance {instance!r} tracks no connections, or cannot list them")
        listed = self._ask_driver(found, lambda driver: driver.connections(instance))
        listed.sort(key=lambda each: (each.client.version, int(each.client), int(each.server), each.port))
        return list(map(views.connection_status, self._paced(listed)))

    def _ask_driver(self, instance: LiveInstance, question: Callable[[Driver], T]) -> T:
        self._require_running(instance)
        try:
            return question(self._controller.pool.sites.driver_of(instance))
        except DriverError as error:
            self._require_running(instance)  # it may have been stopped during the call
            raise RunError(str(error)) from error

    def _require_running(self, instance: LiveInstance) -> None:
        if self._world.instances.get(instance.id) is not instance:
            raise status.NotFound(f"instance {instance.id!r} has stopped")
        if instance.phase in ("starting", "stopping"):
            raise status.Conflict(f"instance {instance.id!r} is {instance.phase}")

    def policies(self) -> list[status.PolicyStatus]:
        flows = Counter(flow.key.policy for flow in self._world.flows.by_id.values())
        in_file = {policy.name for policy in self._file.policies}
        return [
            status.PolicyStatus(
                policy=policy,
                source="file" if policy.name in in_file else "api",
                flows=flows[policy.name],
                denied_packets=self._world.journal.denied[policy.name] if policy.drops else None,
                steered_bytes=self._controller.traffic.metering.policy_bytes[policy.name],
            )
            for policy in self._world.config.policies
        ]

    def alarms(self) -> list[status.Alarm]:
        return self._world.journal.alarms

    def events(self, after: int = 0) -> list[status.Event]:
        return [event for event in self._world.journal.events if event.number > after]

    def history(self) -> list[status.PlanSample]:
        return list(self._controller.optimising.history)

    def problem(self) -> Problem:
        return self._controller.planning.running.fitter.problem

    def plan(self) -> Plan:
        summary = self.summary()
        plan = views.with_named_reasons(self._world, self._controller.planning.running.plan(self._paced))
        bound = summary.lower_bound if plan.cost == summary.cost else None
        return plan.model_copy(
            update={
                "algorithm": summary.algorithm,
                "lower_bound": bound,
                "solve_seconds": summary.solve_seconds or 0,
            }
        )

    def _refuse_if_in_file(self, name: str) -> None:
        if any(policy.name == name for policy in self._file.policies):
            raise status.Conflict(
                f"policy {name!r} is in the configuration file: change it there, and reload"
            )

    def _book(self, config: Config, added: Sequence[Policy]) -> PolicyBook:
        levels = self._world.book.classifier.levels
        return self._blocking(lambda: PolicyBook(with_policies(config, added), levels))

    def _set_policies(self, policies: list[Policy]) -> None:
        book, former = self._book(self._file, policies), self._store.state.policies
        self._store.update(policies=policies, levels=book.classifier.levels)
        with self._controlling():
            self._controller.configure(book)
        for change in policy_differences(former, policies):
            self._world.journal.note("policy", change)

    def put_policy(self, policy: Policy) -> bool:
        with self._one_change_at_a_time():
            self._refuse_if_in_file(policy.name)
            try:
                complete = GroupLookup(self._file.groups).for_policy(policy)
            except FieldError as error:
                raise InputError(str(Fault(error.path, error.cause))) from None
            for excess in excesses_of_policy(complete):
                raise InputError(str(Fault(excess.path, excess.cause)))
            policies = {each.name: each for each in self._store.state.policies}
            added = policy.name not in policies
            policies[policy.name] = with_known_ingress(self._world.topology, policy)
            self._set_policies(list(policies.values()))
            return added

    def remove_policy(self, name: str) -> None:
        with self._one_change_at_a_time():
            kept = [policy for policy in self._store.state.policies if policy.name != name]
            if len(kept) == len(self._store.state.policies):
                self._refuse_if_in_file(name)
                raise status.NotFound(f"there is no policy {name!r}")
            self._set_policies(kept)

    def drain(self, instance: str, draining: bool = True) -> None:
        with self._one_change_at_a_time():
            appliance = self._instance(instance).appliance
            if not draining and appliance is not None and appliance.drain:
                raise status.Conflict(f"{instance} has `drain: true` in the configuration file")
            self._set_drained(instance, f"instance {instance}", draining)

    def drain_site(self, switch: str, draining: bool = True) -> status.SiteStatus:
        with self._one_change_at_a_time():
            found, pool = find_switch(self._world.topology, switch), self._controller.pool
            if found.dpid not in pool.sites.configured and (
                draining or site_key(found.dpid) not in pool.sites.drained
            ):
                raise status.NotFound(f"switch {found.name} has no site")
            if (
                not draining
                and found.dpid in pool.sites.configured
                and pool.sites.configured[found.dpid].drain
            ):
                raise status.Conflict(f"the site at {found.name} has `drain: true` in the configuration file")
            self._set_drained(site_key(found.dpid), f"the site at {found.name}", draining)
            return status.SiteStatus(switch=found.id, draining=draining)

    def _set_drained(self, key: str, what: str, draining: bool) -> None:
        pool = self._controller.pool
        drained = pool.sites.drained | {key} if draining else pool.sites.drained - {key}
        self._store.update(drained=sorted(drained))
        pool.sites.set_drained(drained)
        self._world.journal.note("drain", f"{what} {'is draining' if draining else 'takes flows again'}")

    def reoptimize(self) -> None:
        self._controller.optimising.plan_soon()

    def reload(self) -> None:
        with self._one_change_at_a_time():
            journal = self._world.journal
            try:
                config = self._blocking(self._read_config)
                book = self._book(config, self._store.state.policies)
            except InputError as error:
                note_refused_reload(journal, error)
                raise
            changes = self._blocking(partial(differences, self._file, config))
            with suppress(RunError):  # the loop tries again, and raises the alarm
                self._store.update(levels=book.classifier.levels, **self._controller.pool.facts())
            self._file = config
            with self._controlling():
                self._controller.configure(book)
            note_reload(journal, config, self._first, changes)

    def preview_reload(self) -> status.Preview:
        with self._one_change_at_a_time():
            config = self._blocking(self._read_config)
            book = self._book(config, self._store.state.policies)
            changes = self._blocking(partial(differences, self._file, config))
            warnings = self._blocking(lambda: [*book.config.warnings(), *hidden_entries(book.config)])
            warnings += needing_restart(config, self._first).values()
            return preview(self._controller, book, changes, warnings, self._paced)

    def trace(self, query: status.TraceQuery) -> status.Trace:
        tracing = Tracing(self._world, query)
        tracing.find_hosts(self._look_for, self._pause)
        tables, _ = read_back(self._controller, self._pause)
        return tracing.trace(tables, self._controller.pool.sites.configured)

    def _look_for(self, address: Address, asker: Host | None, vlan: int | None) -> None:
        with self._controlling():
            self._controller.traffic.resolution.look_for(address, asker, vlan)

    def verify(self) -> status.Verification:
        return verify(self._controller, self._pause, self._paced)

    def what_if(self, query: status.WhatIfQuery) -> status.WhatIf:
        if self._planning_what_if:
            raise status.Conflict("another what-if is being worked out")
        self._planning_what_if, process = True, PlannerProcess()
        try:
            planner = self.what_if_planner or process
            return plan_what_if(self._controller, query, planner, self._paced, lambda: self._pause(0))
        finally:
            self._planning_what_if = False
            process.stop()
