"""Seats stops on given instances, by simulated annealing in which a full instance may be overfilled.

Each instance has a price for that, which rises for as long as it is overfilled. So stops can pass through
instances that they fill to the last Mbit/s, which a search with hard limits cannot do.
"""

from __future__ import annotations

import math

from ryu_vnf_app.placement.auto.core.arrays import INF, NONE, Row, Seating
from ryu_vnf_app.placement.auto.core.jit import inline, kernel, merged
from ryu_vnf_app.placement.auto.core.rng import below, uniform

SHIFTS, PAIRS = 0.2, 0.35  # of the moves swap a stop for none, and for two; the others swap it for one
FOCUS = 0.3  # of the moves start at an overfilled instance
GROWTH = 0.02  # of a price, in each sweep
OVERFILLED = 1.0  # prices fall just so fast that on average, this many instances are
PRICE_RANGE = 1e6  # above and below the first price


@inline
def _excess(instance: Row, mbps: float, flows: float) -> float:
    """With so much more on it. A flow counts as one unit of load."""
    return float(
        max(0.0, instance.load + mbps - instance.capacity)
        + max(0.0, instance.flows + flows - instance.max_flows)
    )


@inline
def _penalty_change(instance: Row, mbps: float, flows: float) -> float:
    return float(instance.price * (_excess(instance, mbps, flows) - _excess(instance, 0.0, 0.0)))


@inline
def _add(status: Row, instance: Row, mbps: float, flows: float) -> None:
    status.overfilled += int(_excess(instance, mbps, flows) > 0) - int(_excess(instance, 0.0, 0.0) > 0)
    instance.load, instance.flows = instance.load + mbps, instance.flows + flows


@kernel
def _seat_the_rest(seating: Seating) -> None:
    """Sums up the loads afresh. A stop without a seat gets the cheapest, and of those the fullest."""
    status = seating.status[0]
    status.cost, status.overfilled = 0.0, 0
    for instance in seating.instances:
        instance.load = instance.flows = 0.0
    for number, stop in enumerate(seating.stops):
        least, fullest = INF, 0.0
        for seat in range(len(seating.instances) if stop.seat == NONE else 0):
            instance = seating.instances[seat]
            cost = seating.costs[number, instance.column] + _penalty_change(instance, stop.load, stop.flows)
            if cost < least or (cost == least < INF and instance.load > fullest):
                stop.seat, least, fullest = seat, cost, instance.load
        _add(status, seating.instances[stop.seat], stop.load, stop.flows)
        status.cost += seating.costs[number, seating.instances[stop.seat].column]


@inline
def _keep_if_best(seating: Seating) -> None:
    status = seating.status[0]
    if status.overfilled == 0 and status.cost < status.best - 1e-9 * status.cost:
        status.best = status.cost
        for stop in seating.stops:
            stop.best_seat = stop.seat


@kernel
def _reprice(seating: Seating) -> int:
    """Returns how many stops are on overfilled instances, and lists them in `crowded`."""
    first, count = seating.status[0].first_price, 0
    decay = 1 - GROWTH * min(0.5, OVERFILLED / len(seating.instances))
    for instance in seating.instances:
        price = instance.price * (1 + GROWTH if _excess(instance, 0.0, 0.0) > 0 else decay)
        instance.price = min(max(price, first / PRICE_RANGE), first * PRICE_RANGE)
    for number, stop in enumerate(seating.stops):
        if _excess(seating.instances[stop.seat], 0.0, 0.0) > 0:
            seating.crowded[count], count = number, count + 1
    return count


@inline
def _draw_partners(seating: Seating) -> tuple[int, int, int]:
    """An instance, and none, one or two of its stops to give back. The second was drawn before."""
    status, luck = seating.status[0], uniform(seating.status[0])
    if luck < SHIFTS:
        return below(status, len(seating.instances)), NONE, NONE
    first = below(status, len(seating.stops))
    seat = seating.stops[first].seat
    second, seating.instances[seat].last_drawn = seating.instances[seat].last_drawn, first
    is_pair = luck > 1 - PAIRS and second != first and seating.stops[second].seat == seat
    return seat, first, second if is_pair else NONE


@inline
def _try_move(seating: Seating, one: int, temperature: float) -> None:
    status, stops, costs = seating.status[0], seating.stops, seating.costs
    source, (target, first, second) = stops[one].seat, _draw_partners(seating)
    here, there = seating.instances[source], seating.instances[target]
    cost, mbps, flows = costs[one, there.column] - costs[one, here.column], stops[one].load, stops[one].flows
    for other in (first, second):
        if other != NONE:
            cost += costs[other, here.column] - costs[other, there.column]
            mbps, flows = mbps - stops[other].load, flows - stops[other].flows
    change = cost + _penalty_change(here, -mbps, -flows) + _penalty_change(there, mbps, flows)
    if source == target or change > 12 * temperature:
        return
    if change <= 0 or uniform(status) < math.exp(-change / temperature):
        _add(status, here, -mbps, -flows)
        _add(status, there, mbps, flows)
        stops[one].seat, status.cost = target, status.cost + cost
        for other in (first, second):
            if other != NONE:
                stops[other].seat = source
        _keep_if_best(seating)


@merged
def anneal_seats(seating: Seating, sweeps: int, temperature: float) -> None:
    """A sweep has a move for each stop. It ends sooner at a cost of 0."""
    status, count = seating.status[0], len(seating.stops)
    _seat_the_rest(seating)
    _keep_if_best(seating)
    for _ in range(sweeps):
        crowded = _reprice(seating)
        for _ in range(count if status.best > 0 else 0):
            is_focused = crowded > 0 and uniform(status) < FOCUS
            one = seating.crowded[below(status, crowded)] if is_focused else below(status, count)
            _try_move(seating, one, temperature)
