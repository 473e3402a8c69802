"""The cheapest route of one demand, as a shortest path in a layered graph.

A vertex is a state (the steps of the chain that are done) and a place. The caller sets the price of each step
at each place: the search uses what instances cost now, and the relaxation uses its multipliers.
"""

from __future__ import annotations

from ryu_vnf_app.placement.auto.core.arrays import (
    ANY_ORDER,
    INF,
    LOOSE,
    NONE,
    SKIP,
    Array,
    Layers,
    Model,
    Row,
)
from ryu_vnf_app.placement.auto.core.jit import inline, kernel


@inline
def _steps_from(demand: Row, order: int, state: int) -> range:
    first = 0 if order == ANY_ORDER else state
    return range(first, demand.length if order == ANY_ORDER else state + 1)


@inline
def _state_after(order: int, state: int, step: int) -> int:
    """A state counts the steps that are done, or is their bit set. It stays if the step is done already."""
    return state | (1 << step) if order == ANY_ORDER else state + 1


@inline
def _is_free(demand: Row, order: int) -> bool:
    return bool(order != LOOSE and not demand.pinned)


@inline
def _node_at(demand: Row, place: int) -> int:
    return int(demand.src if place == demand.width else place)


@kernel
def _spread_freely(distance: Array, arrive: Array, to_go: Array, width: int, scale: float) -> None:
    """By the triangle inequality, a place that is no better than going on from it helps no other place."""
    cheapest = 0
    for place in range(width):
        if arrive[place] < arrive[cheapest]:
            cheapest = place
    for place in range(width):
        to_go[place] = arrive[cheapest] + scale * distance[cheapest, place]
    for target in range(width):
        value = arrive[target]
        if value < to_go[target]:
            for place in range(width):
                through = value + scale * distance[target, place]
                to_go[place] = through if through < to_go[place] else to_go[place]


@inline
def _spread(distance: Array, demand: Row, order: int, state: int, arrive: Array, to_go: Array) -> None:
    """From the cost of going on with a stop at each place, to the cost of going on from each place."""
    width, least = demand.width, INF
    if _is_free(demand, order):
        if state > 0:
            _spread_freely(distance, arrive, to_go, width, demand.scale)
        if state == 0 or demand.best_effort:
            for place in range(width):
                least = min(least, arrive[place] + demand.scale * distance[place, demand.src])
    else:
        for place in range(width - 1, -1, -1):
            least = min(least, arrive[place])
            to_go[place] = least
        if order == LOOSE:
            for place in range(width):
                to_go[place] = least
    to_go[width] = least


@kernel
def fill_to_go(distance: Array, layers: Layers, demand: Row, order: int) -> float:
    """Fills `layers.to_go` from the destination backwards. Returns the cost of the cheapest route."""
    width, to_go, arrive = demand.width, layers.to_go, layers.arrive
    last = (1 << demand.length) - 1 if order == ANY_ORDER else demand.length
    for place in range(width):
        to_go[last, place] = (
            demand.scale * distance[place, demand.dst] if _is_free(demand, order) else demand.direct
        )
    to_go[last, width] = demand.direct
    for state in range(last - 1, -1, -1):
        for place in range(width):
            arrive[place] = INF
        for step in _steps_from(demand, order, state):
            after = _state_after(order, state, step)
            for place in range(width if after != state else 0):
                value = layers.price[step, place] + to_go[after, place]
                arrive[place] = value if value < arrive[place] else arrive[place]
        _spread(distance, demand, order, state, arrive, to_go[state])
        for step in _steps_from(demand, order, state):
            after = _state_after(order, state, step)
            for place in range(width + 1 if demand.best_effort and after != state else 0):
                to_go[state, place] = min(to_go[state, place], layers.skip[step] + to_go[after, place])
    return float(to_go[0, width])


@inline
def begin(frame: Row, state: int, place: int, spent: float, slack: float) -> None:
    """Starts a frame of the depth-first search at a vertex, with no choice tried yet."""
    frame.state, frame.place, frame.spent, frame.slack = state, place, spent, slack
    frame.value, frame.step, frame.target = -INF, NONE, NONE


@inline
def _comes_later(frame: Row, value: float, step: int, target: int) -> bool:
    if value != frame.value:
        return bool(value > frame.value)
    return bool(step > frame.step or (step == frame.step and target > frame.target))


@kernel
def next_choice(
    distance: Array, fastest: Array, layers: Layers, demand: Row, order: int, frame: Row
) -> float:
    """Moves a frame on to its next cheapest choice that may be fast enough. Returns the cost from here."""
    best, best_step, best_target = INF, NONE, NONE
    free, here = _is_free(demand, order), _node_at(demand, frame.place)
    onward = demand.pinned and order != LOOSE and frame.place != demand.width
    for step in _steps_from(demand, order, frame.state):
        after = _state_after(order, frame.state, step)
        if after == frame.state:
            continue
        if demand.best_effort:
            value = layers.skip[step] + layers.to_go[after, frame.place]
            if value < best and _comes_later(frame, value, step, SKIP):
                best, best_step, best_target = value, step, SKIP
        for target in range(frame.place if onward else 0, demand.width):
            value = layers.price[step, target] + layers.to_go[after, target]
            if free:
                value += demand.scale * distance[target, here]
            if value < best and _comes_later(frame, value, step, target):
                delay = fastest[target, here] + fastest[target, demand.dst] if free else 0.0
                if delay + layers.delay[step] <= frame.slack:
                    best, best_step, best_target = value, step, target
    frame.value, frame.step, frame.target = best, best_step, best_target
    return best


@inline
def descend(model: Model, layers: Layers, demand: Row, order: int, depth: int) -> None:
    """Begins the frame that the choice at `depth` leads to."""
    frame = layers.frames[depth]
    state = _state_after(order, frame.state, frame.step)
    place, slack = frame.place, frame.slack
    if frame.target != SKIP:
        place = frame.target
        slack -= layers.delay[frame.step]
        if _is_free(demand, order):
            slack -= model.fastest[place, _node_at(demand, frame.place)]
    spent = frame.spent + frame.value - layers.to_go[state, place]
    begin(layers.frames[depth + 1], state, place, spent, slack)
