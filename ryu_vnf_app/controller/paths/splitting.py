"""Deals the classes of a split flow's connections out to its routes, by what each is measured to carry."""

from __future__ import annotations

from ryu_vnf_app.controller.bindings.table import holders_on
from ryu_vnf_app.controller.routes import LiveRoute, LiveRoutes
from ryu_vnf_app.controller.traffic.flow import Flow
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.model.wiring import SCTP, TCP, UDP
from ryu_vnf_app.steering.classes import CLASSES, Split

_UNSEEN = 0.02  # of a flow's rate, what an idle class is taken to carry, so that those are spread too
_WORTH_MOVING, _WORTH_MOVING_IF_OVERLOADED = 1.25, 1.05


def _weights(flow: Flow) -> list[float]:
    measured = [rate.mbps for rate in flow.load.class_rates] or [0.0] * CLASSES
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
    former = [_same_route(each, routes, stateful) for each in flow.path.class_routes] or [None] * CLASSES
    if held := world.bindings.holders_by_class(flow):
        fitting = (
            [n for n, r in enumerate(routes) if each.items() <= holders_on(r).items()] for each in held
        )
        former = [old if old in found else next(iter(found), old) for old, found in zip(former, fitting)]
    dealt = _filled(former, weights, routes)
    if not keeps_state:
        fresh = _filled([None] * CLASSES, weights, routes)
        margin = _WORTH_MOVING_IF_OVERLOADED if overloaded else _WORTH_MOVING
        unused = len(set(dealt)) < len(set(fresh))
        if unused or _peak(dealt, weights, routes) > margin * _peak(fresh, weights, routes):
            dealt = fresh
    # A fragmented datagram shows no ports, so it and its answer could meet different stateful instances.
    protocols = (TCP,) if keeps_state else (TCP, UDP)
    named = flow.policy.match.proto or ()
    return Split(tuple(dealt), (SCTP,) if named == (SCTP,) else protocols + (SCTP,) * (SCTP in named))


def routes_in_use(world: World, flow: Flow, routes: LiveRoutes) -> tuple[LiveRoutes, Split | None]:
    """The routes that get connections, and which. Without a split, a hash decides between several."""
    if flow.policy is None or len(routes) == 1:
        return routes, None
    method = world.book.split_method(flow.policy, world.topology, len(world.bindings.pins(flow)) > 1)
    if method != "ports":
        return routes if method == "hash" else (routes[0]._replace(share=1),), None
    split = split_of(world, flow, routes)
    used = sorted(set(split.routes))
    return tuple(routes[n] for n in used), split._replace(routes=tuple(map(used.index, split.routes)))
