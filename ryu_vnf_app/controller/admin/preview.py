"""`reload --dry-run`: what another configuration would change in the running network. It touches nothing."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from copy import copy
from dataclasses import replace
from typing import Any

from ryu_vnf_app.controller.admin import views
from ryu_vnf_app.controller.admin.reassignment import Reassignment
from ryu_vnf_app.controller.inventory.revisions import compare, judge_drain
from ryu_vnf_app.controller.inventory.sites import Sites
from ryu_vnf_app.controller.loop import Controller
from ryu_vnf_app.controller.policy_book import PolicyBook
from ryu_vnf_app.controller.traffic.flow import Flow
from ryu_vnf_app.controller.world import LiveInstance, World
from ryu_vnf_app.model.config import Policy
from ryu_vnf_app.model.status import FlowChange, InstanceChange, NextPolicy, Preview, RuleChanges
from ryu_vnf_app.steering.dataplane import NO_PATH
from ryu_vnf_app.steering.punt_rules import policy_punts

Paced = Callable[[Iterable[Any]], Iterator[Any]]


def preview(
    controller: Controller, book: PolicyBook, changes: list[str], warnings: list[str], paced: Paced
) -> Preview:
    world, supposed = controller.world, copy(controller.world)
    supposed.book = book
    reassignment, flows = Reassignment(world, book.config.policies), dict[Flow, FlowChange]()
    for flow in paced(list(world.flows.by_id.values())):
        if flow in world.flows and (change := _flow_change(world, flow, reassignment.takers(flow))):
            flows[flow] = change
    sites = controller.pool.sites.under(supposed)
    instances = [
        InstanceChange(id=each.id, function=each.function, effect=effect)
        for each in world.instances.values()
        if (effect := _effect_on(each, supposed, sites))
    ]
    instances += _arrivals(world, supposed, flows.values())
    rewritten = flows if book.config.labels == world.config.labels else world.flows.by_id.values()
    rules = _rule_changes(controller, book, rewritten)
    return Preview(
        changes=changes, warnings=warnings, flows=list(flows.values()), instances=instances, rules=rules
    )


def _treatment(policy: Policy | None) -> object:
    return policy and {key: value for key, value in policy if key not in ("match", "initial_mbps")}


def _flow_change(world: World, flow: Flow, takers: list[Policy | None]) -> FlowChange | None:
    if all(_treatment(each) == _treatment(flow.policy) for each in takers):
        return None
    src, dst = views.ends_of(world, flow)
    then = [
        NextPolicy(policy=each and each.name, chain=each.chain if each else [], action=each and each.action)
        for each in takers
    ]
    chain = flow.policy.chain if flow.policy else []
    return FlowChange(
        id=flow.id,
        policy=flow.key.policy,
        src=src,
        dst=dst,
        chain=chain,
        action=flow.policy and flow.policy.action,
        then=then,
    )


def _effect_on(instance: LiveInstance, supposed: World, sites: Sites) -> str | None:
    """As the inventory would judge a copy of it."""
    if instance.retired or instance.phase == "stopping":
        return None
    if instance.appliance is not None:
        entry = next((each for each in supposed.config.appliances if each.id == instance.id), None)
        if entry is None:
            return "it would no longer be used"
        if entry.drain != instance.appliance.drain:
            return "it would be drained" if entry.drain else "it would take flows again"
        return None if entry == instance.appliance else "it would be used with its new settings"
    judged = replace(instance)
    compare(supposed, judged)
    if judged.retired:
        cut = (
            ", and its clients' connections would be cut" if instance.id in supposed.bindings.held_by else ""
        )
        return f"it would be stopped, since {judged.retired}{cut}"
    judge_drain(supposed, sites, judged)
    if (judged.draining_since is None) != (instance.draining_since is None):
        return (
            f"it would be drained, since {judged.drain_cause}"
            if judged.drain_cause
            else "it would take flows again"
        )
    if judged.outdated:
        in_place = "update" in instance.actions
        return "it would be changed in place, or else replaced" if in_place else "it would be replaced"
    return None


def _arrivals(world: World, supposed: World, flows: Iterable[FlowChange]) -> Iterator[InstanceChange]:
    """Where an instance would start is up to the planner."""
    config, running = supposed.config, [each.function for each in world.instances.values()]
    for appliance in config.appliances:
        if appliance.id not in world.instances:
            running.append(appliance.function)
            yield InstanceChange(
                id=appliance.id, function=appliance.function, effect="it would come into use"
            )
    needed = {name for flow in flows for each in flow.then for name in each.chain}
    for name, function in config.functions.items():
        missing = max(function.least_instances, name in needed) - running.count(name)
        if missing > 0 and any(site.can_run(name, function) for site in config.sites):
            yield InstanceChange(id=None, function=name, effect=f"at least {missing} would be started")


def _rule_changes(controller: Controller, book: PolicyBook, flows: Iterable[Flow]) -> RuleChanges:
    world, macs_at = controller.world, controller.punting.macs_at
    old, new = (set(policy_punts(each.terms, macs_at)) for each in (world.book, book))
    classifying = (
        any(port.role in ("edge", "instance") for port in switch.ports.values())
        for switch in world.topology.switches.values()
    )
    return RuleChanges(
        punt_added=len(new - old),
        punt_removed=len(old - new),
        switches=sum(classifying),
        of_flows=sum(len(controller.dataplane.rendered_paths.get(flow, NO_PATH).entries) for flow in flows),
    )
