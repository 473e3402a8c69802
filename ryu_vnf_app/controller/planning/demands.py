"""Each flow as a demand of the planner's problem."""

from __future__ import annotations

import math
from typing import NamedTuple, Optional

from ryu_vnf_app.controller.bindings.table import Holder, Pins
from ryu_vnf_app.controller.planning.snapshot import Snapshot
from ryu_vnf_app.controller.routes import Role, roles_in
from ryu_vnf_app.controller.traffic.flow import Flow
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.model import Demand
from ryu_vnf_app.model.wiring import switch_id
from ryu_vnf_app.network.rates import WHOLE
from ryu_vnf_app.steering.classes import CLASSES

_REJOIN = 0.8  # a split flow becomes one again when it fits this part of an instance


class LiveDemand(NamedTuple):
    """A demand in a form that is quick to make and to send to the planner's process."""

    id: str
    src: int
    dst: int
    chain: tuple[str, ...]
    rate_mbps: float
    reply_mbps: float
    max_delay_ms: Optional[float]
    splittable: bool
    rules: int

    @property
    def load_mbps(self) -> float:
        return self.rate_mbps + self.reply_mbps

    def scaled(self, factor: float) -> LiveDemand:
        if factor == 1:
            return self
        return self._replace(rate_mbps=self.rate_mbps * factor, reply_mbps=self.reply_mbps * factor)

    def in_problem(self, bounded: bool = True) -> Demand:
        return Demand(
            id=self.id,
            src=switch_id(self.src),
            dst=switch_id(self.dst),
            chain=list(self.chain),
            rate_mbps=self.rate_mbps,
            reply_mbps=self.reply_mbps,
            max_delay_ms=self.max_delay_ms if bounded else None,
            splittable=self.splittable,
            distinct=len(set(self.chain)) < len(self.chain),
            rules=self.rules,
        )


def _instances_needed(class_mbps: tuple[float, ...], capacity_mbps: float) -> int:
    """How many whole instances the classes pack into. One that is too large for any has one to itself."""
    loads: list[float] = []
    for mbps in sorted(class_mbps, reverse=True):
        room = next((n for n, load in enumerate(loads) if load + mbps <= capacity_mbps), None)
        if room is None:
            loads.append(mbps)
        else:
            loads[room] += mbps
    return max(2, len(loads))


def pins_of(world: World, snapshot: Snapshot, flow: Flow) -> Pins:
    """The instances that hold a flow's state, as far as it can cross them."""
    pins, part = world.bindings.pins(flow), snapshot.part_of.get(flow.src.dpid)

    def is_usable(role: Role, holder: Holder) -> bool:
        # One that is handing over has a function of its own, and all parts of a split ask for the same.
        function = snapshot.fixed.get(holder.instance, (role.function,))[0]
        reachable = holder.instance not in snapshot.excluded and snapshot.part_of.get(holder.dpid, -1) == part
        return reachable and (len(pins) == 1 or function == role.function)

    usable = tuple((share, {r: h for r, h in held.items() if is_usable(r, h)}) for share, held in pins)
    return usable if any(held for _, held in usable) else ()


def _split_load(world: World, flow: Flow, pins: Pins, largest: float) -> float | None:
    """The load to plan a flow with that may be split, or None if it is to stay on one route."""
    load, routes = sum(flow.load.planned_mbps), len(flow.plan.routes or ())
    if any(binding.policy is None for binding in world.bindings.of_flow.get(flow, {}).values()):
        return None  # it shares its instances with its client's other flows
    if pins:  # its connections keep their classes
        return min(load, WHOLE * largest / max(share for share, _ in pins)) if len(pins) > 1 else None
    if load <= (largest if routes < 2 else _REJOIN * largest) and (routes < 2 or flow.load.measured):
        return None
    if flow.load.class_mbps and routes > 1:  # its connections do not divide evenly, so it needs more room
        return _instances_needed(flow.load.class_mbps, largest) * largest * WHOLE
    return min(load, CLASSES * largest * WHOLE)


def demand_of(world: World, snapshot: Snapshot, flow: Flow) -> LiveDemand:
    """What a flow asks of this snapshot: the functions that it can cross, at rates that can be placed."""
    policy = flow.policy
    assert policy is not None
    position, part = world.book.nat_position(policy), snapshot.part_of.get(flow.src.dpid)
    pins = pins_of(world, snapshot, flow)
    # A draining stateful instance has a function of its own, and keeps the clients that it has.
    held = pins[0][1] if len(pins) == 1 else {}
    staying = {
        role: snapshot.fixed[each.instance][0]
        for role, each in held.items()
        if each.instance in snapshot.fixed
    }

    def can_cross(name: str) -> bool:
        return policy.on_failure == "drop" or part in snapshot.reach.get(staying.get(Role(name), name), ())

    asked = flow.chain(world.book)
    if flow.kind == "to-nat" and not can_cross(asked[-1]):
        asked = policy.chain
    chain = [name for name in asked if can_cross(name)]
    if staying:
        chain = [staying.get(role, role.function) for role in roles_in(chain)]

    rate, reply = flow.load.planned_mbps
    largest = min(filter(None, (snapshot.largest_mbps.get(name) for name in chain)), default=math.inf)
    may_split = policy.name in snapshot.split_policies or len(pins) > 1
    divisible = may_split and position is None and len(set(chain)) == len(chain)
    load = _split_load(world, flow, pins, largest) if divisible else None
    splittable = load is not None
    if load is None or load == math.inf:  # at best, it has an instance to itself
        load = min(rate + reply, largest)
    if load != rate + reply and rate + reply:
        rate, reply = (mbps * load / (rate + reply) for mbps in (rate, reply))

    delay = policy.max_delay_ms
    if delay is not None and position is not None:
        behind = sum(world.config.functions[name].delay_ms for name in policy.chain[len(asked) :])
        delay = max(0.0, delay - (behind if flow.kind != "from-nat" else flow.path.spent_ms))
    elif delay is not None:
        delay = max(0.0, delay - flow.path.spent_ms)
    rules = flow.terms(world.book).count
    return LiveDemand(
        flow.id, flow.src.dpid, flow.dst.dpid, tuple(chain), rate, reply, delay, splittable, rules
    )
