"""Deals the classes of a split flow's connections out to its courses, by what each is measured to carry."""

from __future__ import annotations

from ryu_vnf_app.controller.flows import Course, Courses, Flow
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.model.wiring import SCTP, TCP, UDP
from ryu_vnf_app.network.rates import planned_rate
from ryu_vnf_app.steering.classes import CLASSES, Split

_UNSEEN = 0.02  # of a flow's rate, what an idle class is taken to carry, so that those are spread too
_WORTH_MOVING, _WORTH_MOVING_IF_OVERLOADED = 1.25, 1.05


def _weights(flow: Flow) -> list[float]:
    measured = [rate.mbps for rate in flow.class_rates] or [0.0] * CLASSES
    return [mbps + (_UNSEEN * sum(measured) or 1) for mbps in measured]


def _peak(routes: list[int], weights: list[float], courses: Courses) -> float:
    """The most that a course carries for its share."""
    return max(
        sum(weight for route, weight in zip(routes, weights) if route == number) / course.share
        for number, course in enumerate(courses)
    )


def _same_course(former: Course, courses: Courses, stateful: frozenset[str]) -> int | None:
    """The one most like a former one. It must have its stateful instances, or if there are none, all."""
    needed = {call.instance for call in former.calls if call.function in stateful}
    needed = needed or {call.instance for call in former.calls}
    fitting = [n for n, each in enumerate(courses) if needed <= {call.instance for call in each.calls}]
    return max(fitting, key=lambda n: courses[n][1:] == former[1:], default=None)


def _filled(routes: list[int | None], weights: list[float], courses: Courses) -> list[int]:
    """Gives each class without a course the one that is emptiest for its share, the heaviest first."""
    loads = [sum(w for route, w in zip(routes, weights) if route == n) for n in range(len(courses))]
    filled = [route or 0 for route in routes]
    for number in sorted((n for n in range(CLASSES) if routes[n] is None), key=lambda n: -weights[n]):
        filled[number] = min(
            range(len(courses)), key=lambda n: (loads[n] + weights[number] / 2) / courses[n].share
        )
        loads[filled[number]] += weights[number]
    return filled


def split_of(world: World, flow: Flow, courses: Courses, overloaded: bool = False) -> Split:
    """Classes stay where they are unless moving them gains much. Those on a stateful instance always stay."""
    assert flow.policy is not None
    stateful, weights = world.book.stateful, _weights(flow)
    keeps_state = not stateful.isdisjoint(flow.policy.chain)
    former = [_same_course(each, courses, stateful) for each in flow.class_courses] or [None] * CLASSES
    routes = _filled(former, weights, courses)
    if not keeps_state:
        fresh = _filled([None] * CLASSES, weights, courses)
        margin = _WORTH_MOVING_IF_OVERLOADED if overloaded else _WORTH_MOVING
        unused = len(set(routes)) < len(set(fresh))
        if unused or _peak(routes, weights, courses) > margin * _peak(fresh, weights, courses):
            routes = fresh
    # A fragmented datagram shows no ports, so it and its answer could meet different stateful instances.
    protocols = (TCP,) if keeps_state else (TCP, UDP)
    return Split(tuple(routes), (SCTP,) if flow.policy.match.proto == SCTP else protocols)


def review_split(world: World, flow: Flow, overloaded: bool) -> None:
    """Moves classes if that evens the load out. If an overload remains, the flow is planned by class."""
    steered, headroom = flow.steered, world.config.optimizer.headroom
    if steered.split is None:
        flow.class_mbps = ()
    elif flow.confirmed and flow.obstacle is None and flow.class_rates and flow.class_rates[0].known:
        split = split_of(world, flow, steered.courses, overloaded)
        if split != steered.split:
            flow.class_courses = tuple(steered.courses[route] for route in split.routes)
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
