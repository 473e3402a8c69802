"""Begins the moves of state: for the planner, from instances that must go, and to gather quiet clients."""

from __future__ import annotations

from collections.abc import Container, Mapping

from ryu_vnf_app.controller.bindings import bundles
from ryu_vnf_app.controller.bindings.table import Bundle, Holder, holders_on
from ryu_vnf_app.controller.planning.bundling import as_one_demand
from ryu_vnf_app.controller.planning.demands import LiveDemand, demand_of
from ryu_vnf_app.controller.planning.running_plan import RunningPlan
from ryu_vnf_app.controller.routes import LiveRoutes
from ryu_vnf_app.controller.traffic.flow import Flow
from ryu_vnf_app.controller.world import LiveInstance, World


def follow_planner(
    world: World, moves: Mapping[str, LiveRoutes], excluded: Container[str]
) -> dict[Flow, LiveRoutes]:
    """Returns the routes that flows may take only once their client's state is there."""
    deferred: dict[Flow, LiveRoutes] = {}
    for name, routes in moves.items() if world.bindings.of_flow else ():
        flow = world.flows.by_id.get(name)
        if flow is None or flow not in world.bindings.of_flow or len(routes) != 1:
            continue
        for role, target in holders_on(routes[0]).items():
            binding = world.bindings.of_flow[flow].get(role)
            if binding is not None and binding.bundle.holders != (target,):
                deferred[flow] = routes
                if bundles.is_movable(world, binding.bundle) and target.instance not in excluded:
                    bundles.begin_move(world, binding.bundle, binding.bundle.holders[0], target)
    return deferred


def plan_moves(world: World, running: RunningPlan, reserved: Container[Holder]) -> None:
    """`reserved` instances stay although they have no flows."""
    table, trials = world.bindings, list[str]()
    for name in list(table.held_by):
        instance = world.instances.get(name)
        if instance is None or instance.phase != "running" or instance.dpid is None:
            continue
        leaving = instance.retired or instance.draining_since is not None
        if (instance.flow_count and not leaving) or not bundles.can_hand_over(world, instance.function, name):
            continue
        source, held = Holder(name, instance.dpid), table.held_by.of(name)
        ready = [b for b in held if not (b.move or b.leftovers or world.now < b.retry_at)]
        quiet = [each for each in ready if not each.flows]
        if leaving:
            # A dead instance's flows do not wait for a move.
            busy = [] if instance.retired else [each for each in ready if each not in quiet]
            groups = [*([each] for each in sorted(busy, key=_load, reverse=True)), *filter(None, [quiet])]
            for group in groups:
                demand = _demand(world, running, group[0], source)._replace(id=f"trial:{len(trials)}")
                trials.append(demand.id)
                if running.knows(demand) and (target := running.suggest(demand)) not in (None, source):
                    _begin(world, group, source, target)
        elif len(quiet) == len(held) and source not in reserved and instance.works:
            _begin(world, quiet, source, _gathering_place(world, instance, reserved))
    for name in trials:
        running.remove(name)


def _begin(world: World, group: list[Bundle], source: Holder, target: Holder | None) -> None:
    if target is not None:
        for bundle in group:
            bundles.begin_move(world, bundle, source, target)


def _load(bundle: Bundle) -> float:
    return sum(sum(flow.load.planned_mbps) for flow in bundle.flows)


def _demand(world: World, running: RunningPlan, bundle: Bundle, source: Holder) -> LiveDemand:
    function, flows = bundle.role.function, [each for each in bundle.flows if each.is_planned]
    demands = [demand_of(world, running.snapshot, flow) for flow in flows]
    if not demands:
        return LiveDemand("", source.dpid, source.dpid, (function,), 0, 0, None, False, 0)
    share = bundle.holders.count(source) / len(bundle.holders)
    return as_one_demand(running.snapshot, function, [each.scaled(share) for each in demands])


def _gathering_place(world: World, instance: LiveInstance, reserved: Container[Holder]) -> Holder | None:
    """An instance that stays anyway. Of two that have only quiet clients, the one with more of them."""
    table = world.bindings

    def standing(each: LiveInstance) -> tuple[bool, int, str]:
        stays = bool(each.flow_count) or Holder(each.id, each.dpid or 0) in reserved
        return stays, len(table.held_by.get(each.id, ())), each.id

    others = [
        each
        for each in world.instances.values()
        if each.function == instance.function and each.works and each.hands_over
        if not (each.retired or each.outdated) and each.draining_since is None
        if world.topology.connects(each.dpid or 0, instance.dpid or 0)
        if not any(bundle.move for bundle in table.held_by.get(each.id, ()))
    ]
    best = max(others, key=standing, default=instance)
    gathers = best is not instance and standing(best)[:2] > (False, 0)
    return Holder(best.id, best.dpid or 0) if gathers else None
