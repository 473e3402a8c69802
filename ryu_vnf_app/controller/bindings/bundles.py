"""Changes which instance holds a bundle. State that is left behind is either fetched or reported as cut."""

from __future__ import annotations

from collections.abc import Iterable

from ryu_vnf_app.controller.bindings.table import Binding, Bundle, Holder, Leftover, Move
from ryu_vnf_app.controller.world import World


def can_hand_over(world: World, function: str, instance: str) -> bool:
    """Whether it could give its state to whichever instance of the function is started next."""
    found = world.instances.get(instance)
    able = found is None or found.phase == "starting" or found.hands_over
    return able and function in world.handing_over


def is_movable(world: World, bundle: Bundle) -> bool:
    """Whether the planner may move it now."""
    if len(bundle.holders) != 1 or bundle.move or bundle.leftovers or world.now < bundle.retry_at:
        return False
    return can_hand_over(world, bundle.role.function, bundle.holders[0].instance)


def price_of_moving(world: World, bundle: Bundle) -> float:
    return world.config.optimizer.state_cost * (1 + bundle.connections / 1000)


def begin_move(world: World, bundle: Bundle, source: Holder, target: Holder) -> None:
    bundle.move = Move(source, target, world.now)
    world.bindings.note_transit(bundle)
    if world.bindings.rehearsal or not bundle.has_state:
        complete_move(world, bundle)


def complete_move(world: World, bundle: Bundle) -> None:
    """The target has its first copy, so the flows may follow."""
    assert bundle.move is not None
    (source, target, _), bundle.move = bundle.move, None
    if bundle.has_state and not world.bindings.rehearsal:
        bundle.leftovers[source.instance] = Leftover(world.now, copied=True)
    _hold(world, bundle, tuple(target if each == source else each for each in bundle.holders))


def abandon_move(world: World, bundle: Bundle, retry_s: float = 0) -> None:
    """The source has all that it had. What the target may have been given is cleared away."""
    if bundle.move is not None:
        target, bundle.move, bundle.retry_at = bundle.move.target, None, world.now + retry_s
        if not bundle.is_held_by(target.instance):
            bundle.leftovers.setdefault(target.instance, Leftover(world.now, needed=False))
        world.bindings.note_transit(bundle)


def rebind(world: World, bundle: Bundle, holders: tuple[Holder, ...]) -> None:
    """For when flows could not wait for a move, as after a failure."""
    abandon_move(world, bundle)
    former = bundle.holders
    count = max(len(former), len(holders))
    pairs = ((former[n % len(former)], holders[n % len(holders)]) for n in range(count if former else 0))
    left = sorted({old.instance for old, new in pairs if old != new})
    _hold(world, bundle, holders)
    for instance in left if bundle.has_state else ():
        leave_behind(world, bundle, instance, bundle.bindings)
    if former and not bundle.leftovers and set(former).isdisjoint(holders):
        _start_afresh(bundle)


def leave_behind(world: World, bundle: Bundle, name: str, bindings: Iterable[Binding]) -> None:
    """Some of a bundle's state, that of `bindings`, is on an instance that its flows no longer cross."""
    instance = world.instances.get(name)
    if instance is None or world.bindings.rehearsal:
        return
    if instance.hands_over and instance.phase == "running":
        bundle.leftovers[name] = Leftover(world.now)
        bundle.awaits_copy |= instance.works and not instance.retired
        world.bindings.note_transit(bundle)
    else:
        why = instance.fault or instance.retired
        cause = (
            f"it is down: {why}" if why else "their flows cannot stay on it, and it cannot hand state over"
        )
        world.cuts.of_bindings(name, cause, bindings)


def discard_copies(world: World, bundle: Bundle, but: str | None = None) -> None:
    """Has former standbys forget its connections, once the holder has any that began there."""
    for name in [name for name in bundle.copies if name != but]:
        del bundle.copies[name]
        if not bundle.is_held_by(name):
            needed = bundle.failed_over_at is not None
            bundle.leftovers.setdefault(name, Leftover(world.now, needed, copied=True))
    world.bindings.note_transit(bundle)


def merge(world: World, bundle: Bundle, other: Bundle) -> None:
    """The other's bindings join this bundle, and its holder."""
    if other is bundle:
        return
    table, joining, holders = world.bindings, list(other.bindings), other.holders
    for each in (bundle, other):
        abandon_move(world, each)
    for name, leftover in other.leftovers.items():
        if not bundle.is_held_by(name) and (leftover.needed or name not in bundle.leftovers):
            bundle.leftovers[name] = Leftover(world.now, leftover.needed)
    bundle.copies = {**other.copies, **bundle.copies}
    bundle.failed_over_at = max(filter(None, (bundle.failed_over_at, other.failed_over_at)), default=None)
    if not bundle.holders:
        _hold(world, bundle, holders)
    bundle.has_state, bundle.awaits_copy = bundle.has_state or other.has_state, other.awaits_copy
    for binding in joining:
        table.regroup(binding, bundle)
    for instance in {each.instance for each in holders if other.has_state and each not in bundle.holders}:
        leave_behind(world, bundle, instance, joining)
    if holders != bundle.holders:
        table.displaced.update({flow: None for binding in joining for flow in binding.flows})
    world.addresses.merge(bundle, other)
    table.note_transit(bundle)


def lose(world: World, instance: str, cause: str) -> None:
    """The state that an instance holds is gone, or is to be given up."""
    for bundle in world.bindings.held_by.of(instance):
        abandon_move(world, bundle)
        others = [each for each in bundle.holders if each.instance != instance]
        former = _last_holder(world, bundle)
        if former is None:
            world.cuts.of_bindings(instance, cause, bundle.bindings)
            if not others:
                _start_afresh(bundle)
        # The classes of a split flow that lose theirs are dealt again.
        heirs = others or ([former] if former else [])
        _hold(world, bundle, tuple(each if each in heirs else heirs[0] for each in bundle.holders if heirs))
        for binding in [each for each in bundle.bindings if not each.flows and not bundle.has_state]:
            end(world, binding)


def _start_afresh(bundle: Bundle) -> None:
    """Or its loss would be reported twice, and it would claim talks that have since begun elsewhere."""
    bundle.has_state = False
    for binding in bundle.bindings:
        binding.talks.clear()


def _last_holder(world: World, bundle: Bundle) -> Holder | None:
    """One that it is moving away from, and that still has its state."""
    names = (name for name, leftover in reversed(bundle.leftovers.items()) if leftover.needed)
    instance = next((each for each in map(world.instances.get, names) if each is not None), None)
    return None if instance is None else Holder(instance.id, instance.dpid or 0)


def end(world: World, binding: Binding) -> None:
    """Removes a binding without flows. Clients that only a wide one kept together become free to part."""
    table, bundle = world.bindings, binding.bundle
    table.remove(binding)
    world.addresses.end(binding)
    tied = bundle in table.in_transit or world.addresses.of(bundle) or any(b.is_wide for b in bundle.bindings)
    for other in list(bundle.bindings)[1:] if binding.is_wide and not tied else ():
        own = Bundle(bundle.role, has_state=bundle.has_state, copies=dict(bundle.copies))
        own.failed_over_at = bundle.failed_over_at
        table.set_holders(own, bundle.holders)
        table.regroup(other, own)


def _hold(world: World, bundle: Bundle, holders: tuple[Holder, ...]) -> None:
    table = world.bindings
    table.set_holders(bundle, holders)
    for name in [name for name in bundle.leftovers if bundle.holders[1:] == () and bundle.is_held_by(name)]:
        del bundle.leftovers[name]
    table.displaced.update(dict.fromkeys(bundle.flows))
    table.note_transit(bundle)
