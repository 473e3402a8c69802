"""Deals the classes of a split flow's connections out to its routes, by what each is measured to carry."""

from __future__ import annotations

from ryu_vnf_app.controller.traffic.flows import Flow, LiveRoute, LiveRoutes
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.model.wiring import SCTP, TCP, UDP
from ryu_vnf_app.network.rates import planned_rate
from ryu_vnf_app.steering.classes import CLASSES, Split

_UNSEEN = 0.02  # of a flow's rate, what an idle class is taken to carry, so that those are spread too
_WORTH_MOVING, _WORTH_MOVING_IF_OVERLOADED = 1.25, 1.05


def _weights(flow: Flow) -> list[float]:
    measured = [rate.mbps for rate in flow.class_rates] or [0.0] * CLASSES
    return [mbps + (_UNSEEN * sum(measured) or 1) for mbps in measured]


def _peak(dealt: list[int], weights: list[float], routes: LiveRoutes) -> float:
    """The most that a route carries for its share."""
    return max(
        sum(weight for chosen, weight in zip(dealt, weights) if chosen == number) / route.share
        for number, route in enumerate(routes)
    )


def _same_route(former: LiveRoute, routes: LiveRoutes, stateful: frozenset[str]) -> int | None:
    """The one most like a former one. It must have its stateful instances, or if there are none, all."""
    needed = {stop.instance for stop in former.stops if stop.function in stateful}
    needed = needed or {stop.instance for stop in former.stops}
    fitting = [n for n, each in enumerate(routes) if needed <= {stop.instance for stop in each.stops}]
    return max(fitting, key=lambda n: routes[n][1:] == former[1:], default=None)


def _filled(dealt: list[int | None], weights: list[float], routes: LiveRoutes) -> list[int]:
    """Gives each class without a route the one that is emptiest for its share, the heaviest first."""
    loads = [sum(w for chosen, w in zip(dealt, weights) if chosen == n) for n in range(len(routes))]
    filled = [chosen or 0 for chosen in dealt]
    for number in sorted((n for n in range(CLASSES) if dealt[n] is None), key=lambda n: -weights[n]):
        filled[number] = min(
            range(len(routes)), key=lambda n: (loads[n] + weights[number] / 2) / routes[n].share
        )
        loads[filled[number]] += weights[number]
    return filled


def split_of(world: World, flow: Flow, routes: LiveRoutes, overloaded: bool = False) -> Split:
    """Classes stay where they are unless moving them gains much. Those on a stateful instance always stay."""
    assert flow.policy is not None
    stateful, weights = world.book.stateful, _weights(flow)
    keeps_state = not stateful.isdisjoint(flow.policy.chain)
    former = [_same_route(each, routes, stateful) for each in flow.class_routes] or [None] * CLASSES
    dealt = _filled(former, weights, routes)
    if not keeps_state:
        fresh = _filled([None] * CLASSES, weights, routes)
        margin = _WORTH_MOVING_IF_OVERLOADED if overloaded else _WORTH_MOVING
        unused = len(set(dealt)) < len(set(fresh))
        if unused or _peak(dealt, weights, routes) > margin * _peak(fresh, weights, routes):
            dealt = fresh
    # A fragmented datagram shows no ports, so it and its answer could meet different stateful instances.
    protocols = (TCP,) if keeps_state else (TCP, UDP)
    return Split(tuple(dealt), (SCTP,) if flow.policy.match.proto == SCTP else protocols)


def review_split(world: World, flow: Flow, overloaded: bool) -> None:
    """Moves classes if that evens the load out. If an overload remains, the flow is planned by class."""
    steered, headroom = flow.steered, world.config.optimizer.headroom
    if steered.split is None:
        flow.class_mbps = ()
    elif flow.confirmed and flow.obstacle is None and flow.class_rates and flow.class_rates[0].known:
        split = split_of(world, flow, steered.routes, overloaded)
        if split != steered.split:
            flow.class_routes = tuple(steered.routes[number] for number in split.routes)
            world.flows.changed[flow] = None
        elif overloaded or flow.class_mbps:
            before = flow.class_mbps or (0.0,) * CLASSES
            flow.class_mbps = tuple(
                planned_rate(planned, rate.mbps, headroom) for planned, rate in zip(before, flow.class_rates)
            )


def instances_needed(class_mbps: tuple[float, ...], capacity_mbps: float) -> int:
    """How many whole instances the classes pack into. One that is too large for any has one to itself."""
    loads: list[float] = []
    for mbps in sorted(class_mbps, reverse=True):
        room = next((n for n, load in enumerate(loads) if load + mbps <= capacity_mbps), None)
        if room is None:
            loads.append(mbps)
        else:
            loads[room] += mbps
    return max(2, len(loads))
