"""Chooses for each instance the one that takes its flows when it fails."""

from __future__ import annotations

from collections import Counter, defaultdict

from ryu_vnf_app.controller.world import LiveInstance, World


def _may_stand_by(instance: LiveInstance) -> bool:
    leaving = instance.retired or instance.draining_since is not None or instance.is_surplus
    return instance.works and not leaving and not instance.is_rewired


def _is_wired_alike(one: LiveInstance, other: LiveInstance) -> bool:
    """A NAT that owns its addresses cannot take another's."""
    shapes = [(len(each.ports), bool(each.legs), each.hands_over, each.kind) for each in (one, other)]
    return shapes[0] == shapes[1] and (one.hands_over or not one.addresses)


def _wants_one(world: World, instance: LiveInstance) -> bool:
    """A tap needs none, since packets do not wait for it. State is only copied where that is asked for."""
    function = world.config.functions.get(instance.function)
    if function is None or function.tap or instance.phase != "running" or not instance.ports:
        return False
    if instance.function in world.book.slots and not instance.hands_over:
        return False
    return function.standby or instance.function not in world.book.stateful


def choose_standbys(world: World) -> None:
    """The nearest at another switch, or else one at the same. It stays the standby for as long as it can."""
    topology, backing = world.topology, Counter[str]()
    candidates = defaultdict[str, list[LiveInstance]](list)
    for each in sorted(world.instances.values(), key=lambda each: each.id):
        if _may_stand_by(each):
            candidates[each.function].append(each)

    def choose(instance: LiveInstance) -> LiveInstance | None:
        here, present = instance.dpid or 0, instance.standby
        others = [
            e for e in candidates[instance.function] if e is not instance and _is_wired_alike(e, instance)
        ]
        is_near = present is not None and present.dpid != here and topology.connects(here, present.dpid or 0)
        if present in others and (is_near or not instance.works):
            return present
        distances = topology.distances_to(here) if instance.works else {}
        return min(
            (each for each in others if each.dpid in distances),
            key=lambda e: (e.dpid == here, e is not present, distances[e.dpid or 0], backing[e.id]),
            default=None,
        )

    for instance in sorted(world.instances.values(), key=lambda each: each.id):
        instance.standby = choose(instance) if _wants_one(world, instance) else None
        if instance.standby is not None:
            backing[instance.standby.id] += 1
            instance.fails_over = topology.switches[instance.dpid or 0].abilities.failover
