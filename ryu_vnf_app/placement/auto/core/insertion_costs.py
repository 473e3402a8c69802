"""Insertion costs: what it costs to add a stop at a facility, and which instance the stop would get.

These costs steer a move and are not those of the objective: they include its discounts and noise.
"""

from __future__ import annotations

from ryu_vnf_app.placement.auto.core.arrays import INF, NONE, ONE, Model, Row, Search
from ryu_vnf_app.placement.auto.core.jit import inline, kernel
from ryu_vnf_app.placement.auto.core.usage import first_stop, has_resources

NOISE_TABLE_SIZE = 1024
SPLIT_TIES = 200  # what it costs to split a demand, in ties


@inline
def noise_of(search: Search, number: int) -> float:
    """A random number that stays the same for this facility or slot throughout the move."""
    return float(search.noise_table[(number * 31 + search.status[0].noise_offset) & (NOISE_TABLE_SIZE - 1)])


@inline
def opening_price(model: Model, search: Search, number: int, slot: int) -> float:
    """The insertion cost of a new instance at facility `number`. Infinite if none may be opened.

    It is below the true price, because later demands will share it; more so where the relaxation opens one.
    """
    facility, state, status = model.facilities[number], search.facility_states[number], search.status[0]
    set_by_move = state.move == status.move
    if set_by_move and state.copies >= state.barred_from:
        return INF
    if search.licences[facility.function] >= model.functions[facility.function].licences:
        return INF
    if not has_resources(model, search, number, ONE):
        return INF
    if set_by_move and state.copies < state.free_below:
        return 0.0
    price = facility.cost + (0.0 if search.slots[slot].running else model.terms[0].start_cost)
    advice = min(1.0, max(0.0, state.guide - state.copies))
    factor = (
        status.discount * (1 - status.guide_weight * advice) * (1 - status.noise * noise_of(search, number))
    )
    return float(price * factor + 2 * SPLIT_TIES * model.terms[0].tie)


@inline
def _fits(facility: Row, load: float, flows: float, demand: Row, share: float) -> bool:
    return bool((load + share * demand.load <= facility.capacity) & (flows + share <= facility.max_flows))


@inline
def _sharing_price(
    model: Model, search: Search, demand: Row, number: int, shares: tuple[float, float]
) -> float:
    """For an open instance. A full one has a price only if the move may eject other demands from it."""
    slot, status, tie = search.slots[number], search.status[0], model.terms[0].tie
    facility = model.facilities[slot.facility]
    least, wanted = shares
    if _fits(facility, slot.load, slot.flows, demand, wanted):
        fill = max(slot.load / facility.capacity, slot.flows / facility.max_flows)
        return float(tie * (fill if status.spread else 1 - fill + noise_of(search, number)))
    if _fits(facility, slot.load, slot.flows, demand, least):
        return float(tie * (SPLIT_TIES + noise_of(search, number)))
    if status.ejections_left <= 0:
        return INF
    ejections = slot.ejections if slot.ejections_move == status.move else 0
    return float(status.ejection_price * (1 + ejections + noise_of(search, number + status.ejections_left)))


@inline
def insertion_cost(
    model: Model, search: Search, demand: Row, part: int, number: int, shares: tuple[float, float]
) -> tuple[float, int]:
    """The cost of adding a stop at facility `number`, for a whole share, and the slot that it would get.

    `shares` are the least share of the demand that is worth a part, and all that is still to be routed.
    """
    facility, best, chosen = model.facilities[number], INF, NONE
    if facility.slots == 0 or not _fits(facility, 0.0, 0.0, demand, shares[0]):
        return best, chosen
    end = facility.first_slot + search.facility_states[number].span
    spare = end
    for slot in range(facility.first_slot, end):
        if search.slots[slot].users == 0:
            spare = min(spare, slot)
        elif not (
            demand.distinct and 0 <= search.slots[slot].first_user - first_stop(demand, part) < demand.length
        ):
            price = _sharing_price(model, search, demand, slot, shares)
            if price < best:
                best, chosen = price, slot
    if best > 2 * SPLIT_TIES * model.terms[0].tie and spare < facility.first_slot + facility.slots:
        price = opening_price(model, search, number, spare) / shares[1]
        if price < best:
            best, chosen = price, spare
    return best, chosen


@inline
def stop_cost(model: Model, number: int, facility: int) -> float:
    """What a stop adds to the objective, apart from its instance: the detour and the function's delay."""
    record = model.facilities[facility]
    return float(model.detour_cost[number, record.site] + model.functions[record.function].cost)


@kernel
def price_steps(model: Model, search: Search, number: int, part: int, shares: tuple[float, float]) -> None:
    """Fills the layered graph with the insertion cost of each step of a demand's chain at each place."""
    demand, terms, detour_cost = model.demands[number], model.terms[0], model.detour_cost[number]
    sites, switches = model.places[demand.first_place :], len(model.network.arcs)
    rules_used, rules_limit = search.used[switches:], model.network.limits[switches:]
    for step in range(demand.length):
        function = model.requests[demand.first_request + step].function
        search.layers.skip[step] = terms.unserved
        search.layers.delay[step] = model.functions[function].delay if demand.best_effort else 0.0
        prices, base = search.layers.price[step], model.functions[function].cost
        for place in range(demand.width):
            site = sites[place]
            price = detour_cost[site] + base
            if rules_used[site] + 2 * demand.rules > rules_limit[site]:  # for the visit and the stop
                price = INF
            if price < INF:
                price += insertion_cost(model, search, demand, part, function * terms.sites + site, shares)[0]
            prices[place] = price
