"""Routes one demand.

The layered graph knows prices, but not what a route's own stops and segments take from each other, nor its
exact delay. So its costs-to-go steer a depth-first search that books each candidate for real. Nearly always
the first candidate costs what the graph predicted, and the search ends there.
"""

from __future__ import annotations

from ryu_vnf_app.placement.auto.core.arrays import (
    CURRENT,
    INCUMBENT,
    INF,
    LOOSE,
    NONE,
    PADDING,
    SKIP,
    ZERO,
    Array,
    Model,
    Row,
    Search,
)
from ryu_vnf_app.placement.auto.core.insertion_costs import (
    insertion_cost,
    opening_price,
    price_steps,
    stop_cost,
)
from ryu_vnf_app.placement.auto.core.jit import inline, kernel, merged
from ryu_vnf_app.placement.auto.core.layers import begin, descend, fill_to_go, next_choice
from ryu_vnf_app.placement.auto.core.segments import route_segments, spare_share
from ryu_vnf_app.placement.auto.core.usage import (
    first_stop,
    has_resources,
    is_overloaded,
    release_demand,
    release_part,
    release_whole,
    restore,
    take_part,
    take_stop,
)

# Steps of the depth-first search, for each step of the chain: to better a route, and to find one at all.
EFFORT_TO_IMPROVE, EFFORT_TO_FIND = 10, 60


@inline
def _visit_key(model: Model, demand: Row, place: int) -> float:
    return float(place if demand.pinned else model.distance[demand.table, place, demand.src])


@inline
def _list_visits(model: Model, visits: Array, demand: Row, frames: Array) -> int:
    """The stops that the frames chose, in the order of the walk. Returns their number."""
    count = 0
    for depth in range(demand.length):
        place, at = frames[depth].target, count
        if place == SKIP:
            continue
        while demand.order == LOOSE and at > 0:
            if _visit_key(model, demand, visits[at - 1].place) <= _visit_key(model, demand, place):
                break
            visits[at] = visits[at - 1]
            at -= 1
        function = model.requests[demand.first_request + frames[depth].step].function
        visits[at].facility = function * model.terms[0].sites + model.places[demand.first_place + place]
        visits[at].place, visits[at].depth = place, depth
        count += 1
    return count


@kernel
def _book(
    model: Model, search: Search, number: int, part: int, shares: tuple[float, float], frames: Array
) -> tuple[float, int]:
    """Books the least share on the stops that the frames chose.

    Returns its price for a whole share or, if that is infinite, the depth of the choice to blame.
    """
    demand, visits, prices = model.demands[number], search.visits, 0.0
    record = search.routes.parts[CURRENT, demand.first_part + part]
    record.share, record.stops = shares[0], _list_visits(model, visits, demand, frames)
    record.cost = (demand.length - record.stops) * model.terms[0].unserved
    for at in range(record.stops):
        price, slot = insertion_cost(model, search, demand, part, visits[at].facility, shares)
        if price == INF:
            release_part(model, search, demand, part, at, ZERO)
            return INF, visits[at].depth
        stop = search.routes.stops[CURRENT, first_stop(demand, part) + at]
        stop.slot, stop.place = slot, visits[at].place
        take_stop(model, search, demand, first_stop(demand, part) + at, record.share)
        visits[at].overloaded = is_overloaded(model, search.slots[slot])
        record.cost += stop_cost(model, number, visits[at].facility)
        prices += price
    segments, cost = route_segments(model, search, number, part)
    if cost == INF:
        release_part(model, search, demand, part, record.stops, segments)
        blocked_early = 0 < segments < record.stops and not demand.pinned
        return INF, visits[segments].depth if blocked_early else demand.length - 1
    record.cost += cost
    return record.cost + prices, demand.length - 1


@merged
def _find_part(
    model: Model, search: Search, number: int, part: int, shares: tuple[float, float], ceiling: float
) -> float:
    """Books the cheapest route found below `ceiling`, and returns its price. Infinite if there is none."""
    demand, layers, status = model.demands[number], search.layers, search.status[0]
    price_steps(model, search, number, part, shares)
    distance = model.distance[demand.table]
    promised = fill_to_go(distance, layers, demand, demand.order)
    if not promised < ceiling:
        return INF
    begin(layers.frames[0], ZERO, demand.width, 0.0, demand.slack)
    best, depth, status.effort = ceiling, ZERO, 0
    while depth >= 0:
        status.effort += 1
        if depth == demand.length:
            price, depth = _book(model, search, number, part, shares, layers.frames)
            if price < best and price <= promised + model.terms[0].tie:
                return price
            if price < INF:
                release_whole(model, search, demand, part)
            if price < best:
                best = price
                for at in range(demand.length):
                    search.kept[at] = layers.frames[at]
            continue
        allowed = EFFORT_TO_IMPROVE if best < ceiling else EFFORT_TO_FIND
        if status.effort > allowed * demand.length * status.effort_factor:
            break
        frame = layers.frames[depth]
        if frame.spent + next_choice(distance, model.fastest, layers, demand, demand.order, frame) < best:
            descend(model, layers, demand, demand.order, depth)
            depth += 1
        else:
            depth -= 1
    return _book(model, search, number, part, shares, search.kept)[0] if best < ceiling else INF


@kernel
def _widen(model: Model, search: Search, demand: Row, part: int, wanted: float) -> None:
    """Raises the share of a booked part as far as its instances and links allow."""
    record, first = search.routes.parts[CURRENT, demand.first_part + part], first_stop(demand, part)
    spare = spare_share(model, search, demand, part) if model.terms[0].network_limited else INF
    for at in range(record.stops):
        slot, uses = search.routes.stops[CURRENT, first + at].slot, 0
        for other in range(record.stops):
            uses += search.routes.stops[CURRENT, first + other].slot == slot
        facility = model.facilities[search.slots[slot].facility]
        load, flows = search.slots[slot].load, search.slots[slot].flows
        if search.visits[at].overloaded:
            load, flows = uses * record.share * demand.load, uses * record.share
        spare = min(spare, (facility.max_flows * (1 - PADDING) - flows) / uses)
        if demand.load > 0:
            spare = min(spare, (facility.capacity * (1 - PADDING) - load) / (uses * demand.load))
    release_whole(model, search, demand, part)
    record.share += max(0.0, spare)
    if record.share >= wanted * (1 - PADDING / 10):
        record.share = wanted
    take_part(model, search, demand, part)


@kernel
def _route(model: Model, search: Search, number: int, ceiling: float) -> bool:
    """Books all of a demand at a price below `ceiling`, or nothing."""
    demand, placed = model.demands[number], search.routes.placed[CURRENT, number]
    wanted, whole, placed.partial = 1.0, search.status[0].whole_first, False
    while wanted > 0:
        part, parts_left = placed.parts, demand.most_parts - placed.parts
        least = wanted if whole or parts_left == 1 or wanted < 1e-4 else wanted / (4 * parts_left)
        price = _find_part(model, search, number, part, (least, wanted), ceiling / wanted)
        if price == INF and whole and demand.splittable:
            whole = False
            continue
        if price == INF:
            release_demand(model, search, number)
            return False
        record = search.routes.parts[CURRENT, demand.first_part + part]
        if least < wanted:
            _widen(model, search, demand, part, wanted)
        ceiling -= record.share * record.cost + wanted * (price - record.cost)
        wanted -= record.share
        placed.parts += 1
        placed.partial |= record.stops < demand.length
        placed.cost += record.share * record.cost
        search.status[0].cost += record.share * record.cost
    return True


@kernel
def _instances_allow(model: Model, search: Search, number: int) -> bool:
    """Whether the instances that a demand is booked on keep their limits."""
    demand = model.demands[number]
    for part in range(search.routes.placed[CURRENT, number].parts):
        for at in range(search.routes.parts[CURRENT, demand.first_part + part].stops):
            slot = search.slots[search.routes.stops[CURRENT, first_stop(demand, part) + at].slot]
            function = model.facilities[slot.facility].function
            if is_overloaded(model, slot) or not has_resources(model, search, slot.facility, ZERO):
                return False
            if search.licences[function] > model.functions[function].licences:
                return False
    return True


@kernel
def restore_incumbent(model: Model, search: Search, number: int) -> bool:
    """Books a demand on its incumbent route, if that keeps every limit. Returns whether it did."""
    if not search.routes.placed[INCUMBENT, number].on_incumbent:
        return False
    if restore(model, search, number, INCUMBENT) and _instances_allow(model, search, number):
        return True
    release_demand(model, search, number)
    return False


@kernel
def repair_incumbent(model: Model, search: Search, number: int) -> bool:
    """Books a demand on the instances of its incumbent route, over any paths. Returns whether it did."""
    demand, routes = model.demands[number], search.routes
    placed = routes.placed[CURRENT, number]
    for part in range(routes.placed[INCUMBENT, number].parts):
        routes.parts[CURRENT, demand.first_part + part] = routes.parts[INCUMBENT, demand.first_part + part]
        record = routes.parts[CURRENT, demand.first_part + part]
        record.cost = (demand.length - record.stops) * model.terms[0].unserved
        for stop in range(first_stop(demand, part), first_stop(demand, part) + record.stops):
            routes.stops[CURRENT, stop] = routes.stops[INCUMBENT, stop]
            take_stop(model, search, demand, stop, record.share)
            record.cost += stop_cost(model, number, search.slots[routes.stops[INCUMBENT, stop].slot].facility)
        segments, cost = route_segments(model, search, number, part)
        record.cost += cost
        if record.cost == INF:
            release_part(model, search, demand, part, record.stops, segments)
            break
        placed.parts += 1
        placed.cost += record.share * record.cost
    placed.cost += demand.move_cost
    placed.on_incumbent, placed.partial = False, routes.placed[INCUMBENT, number].partial
    search.status[0].cost += placed.cost
    if 0 < placed.parts == routes.placed[INCUMBENT, number].parts and _instances_allow(model, search, number):
        return True
    release_demand(model, search, number)
    return False


@inline
def _incumbent_price(model: Model, search: Search, number: int) -> float:
    demand, routes = model.demands[number], search.routes
    if not routes.placed[INCUMBENT, number].on_incumbent:
        return INF
    price: float = routes.placed[INCUMBENT, number].cost
    for part in range(routes.placed[INCUMBENT, number].parts):
        for at in range(routes.parts[INCUMBENT, demand.first_part + part].stops):
            slot = routes.stops[INCUMBENT, first_stop(demand, part) + at].slot
            if search.slots[slot].users == 0:
                price += opening_price(model, search, search.slots[slot].facility, slot)
    return price


@kernel
def insert(model: Model, search: Search, number: int) -> None:
    """Gives a released demand its cheapest route: the incumbent one, a new one, or none."""
    demand, placed = model.demands[number], search.routes.placed[CURRENT, number]
    search.demand_states[number].blocker = NONE
    rejection_cost = INF if demand.best_effort else demand.penalty + 1000 * model.terms[0].tie
    incumbent = _incumbent_price(model, search, number) - demand.move_cost
    routed = False
    if incumbent < rejection_cost:
        routed = incumbent > demand.least_cost and _route(
            model, search, number, incumbent - model.terms[0].tie
        )
        if not routed and restore_incumbent(model, search, number):
            return
    if not (routed or _route(model, search, number, rejection_cost)):
        placed.cost, placed.partial = demand.penalty, True
        search.status[0].cost += demand.penalty
    placed.on_incumbent = False
    placed.cost += demand.move_cost
    search.status[0].cost += demand.move_cost
