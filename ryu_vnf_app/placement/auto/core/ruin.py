"""The first half of a move: choose instances to close and to open, and remove the demands concerned."""

from __future__ import annotations

from ryu_vnf_app.placement.auto.core.arrays import CURRENT, INF, NONE, ONE, ZERO, Model, Search
from ryu_vnf_app.placement.auto.core.jit import inline, kernel, merged
from ryu_vnf_app.placement.auto.core.journal import remove_demand, remove_users, state_for_move
from ryu_vnf_app.placement.auto.core.rng import below, uniform
from ryu_vnf_app.placement.auto.core.segments import crosses
from ryu_vnf_app.placement.auto.core.usage import first_stop, has_resources

SAMPLE = 48  # demands looked at, where looking at all would take too long
MOST_FUNCTIONS = 6  # moved together from one site


@inline
def _any_open(search: Search) -> int:
    return int(search.open_slots[below(search.status[0], search.status[0].open)])


@kernel
def _any_user(search: Search, slot: int) -> int:
    stop = search.slots[slot].first_user
    for _ in range(below(search.status[0], min(search.slots[slot].users, SAMPLE))):
        stop = search.users[stop].after
    return int(search.users[stop].demand)


@kernel
def _slot_of(model: Model, search: Search, number: int, function: int) -> int:
    """One of a demand's instances of a function, or of any function if that is NONE."""
    demand, parts = model.demands[number], search.routes.placed[CURRENT, number].parts
    part = below(search.status[0], parts)
    stops = search.routes.parts[CURRENT, demand.first_part + part].stops if parts else 0
    offset = below(search.status[0], stops)
    for at in range(stops):
        slot: int = search.routes.stops[CURRENT, first_stop(demand, part) + (at + offset) % stops].slot
        if function == NONE or model.facilities[search.slots[slot].facility].function == function:
            return slot
    return int(NONE)


@inline
def _least_cost_via(model: Model, number: int, site: int) -> float:
    demand = model.demands[number]
    travel = (
        demand.direct
        if demand.pinned
        else demand.scale
        * (model.distance[demand.table, site, demand.src] + model.distance[demand.table, site, demand.dst])
    )
    return float(travel + model.detour_cost[number, site])


@inline
def _affinity(model: Model, number: int, site: int) -> float:
    """Near 1 for a site on the demand's way, and 0 for one out of its reach."""
    extra = max(0.0, _least_cost_via(model, number, site) - model.demands[number].least_cost)
    return float(1 / (1 + extra / (0.1 * model.terms[0].unit)) ** 2)


@kernel
def _facility_for(model: Model, search: Search, number: int, function: int) -> int:
    """Draws a facility that suits a demand and that the relaxation likes, or NONE."""
    demand, total, chosen = model.demands[number], 0.0, NONE
    for site in model.places[demand.first_place : demand.first_place + demand.width]:
        facility = function * model.terms[0].sites + site
        state = search.facility_states[facility]
        if model.facilities[facility].slots > 0 and state.move != search.status[0].move:
            weight = _affinity(model, number, site) * (0.05 + min(1.0, max(0.0, state.guide - state.copies)))
            total += weight
            if uniform(search.status[0]) * total < weight:
                chosen = facility
    return int(chosen)


@kernel
def _close(model: Model, search: Search, slot: int) -> None:
    """Empties an instance, and bars the move from opening one in its place."""
    if slot != NONE and search.slots[slot].users > 0:
        state = state_for_move(search, search.slots[slot].facility)
        state.barred_from = min(state.barred_from, state.copies - 1)
        remove_users(model, search, slot)


@kernel
def _open_slot_among(model: Model, search: Search, first: int, count: int, stride: int) -> int:
    """Draws an instance of the facilities `first`, `first + stride` and so on, or NONE."""
    seen, chosen = 0, NONE
    for facility in range(first, first + count * stride, stride):
        start = model.facilities[facility].first_slot
        for slot in range(start, start + search.facility_states[facility].span):
            if search.slots[slot].users > 0:
                seen += 1
                if below(search.status[0], seen) == 0:
                    chosen = slot
    return int(chosen)


@merged
def _make_room(model: Model, search: Search, facility: int) -> None:
    sites, record = model.terms[0].sites, model.facilities[facility]
    if search.licences[record.function] >= model.functions[record.function].licences:
        _close(model, search, _open_slot_among(model, search, record.function * sites, sites, ONE))
    for _ in range(4):
        if not has_resources(model, search, facility, ONE):
            _close(model, search, _open_slot_among(model, search, record.site, len(model.functions), sites))


@inline
def _would_gain(model: Model, search: Search, number: int, facility: int) -> bool:
    """Whether a demand's route could be cheaper with one of its stops at this facility."""
    demand, placed = model.demands[number], search.routes.placed[CURRENT, number]
    record = model.facilities[facility]
    least = _least_cost_via(model, number, record.site)
    if placed.cost <= max(least, demand.least_cost) + model.terms[0].tie or placed.partial:
        return False
    part = search.routes.parts[CURRENT, demand.first_part]
    gain = part.cost - least
    for stop in range(demand.first_stop, demand.first_stop + part.stops):
        other = model.facilities[search.slots[search.routes.stops[CURRENT, stop].slot].facility]
        gain -= model.functions[other.function].cost
        if other.function != record.function:
            gain -= model.detour_cost[number, other.site]
    return bool(gain > model.terms[0].tie or placed.parts > 1)


@kernel
def _open(model: Model, search: Search, facility: int, rivals: int) -> None:
    """Makes one more instance free to open, removes the demands that may gain, and closes some rivals."""
    if facility == NONE or model.facilities[facility].slots == 0:
        return
    status, record = search.status[0], model.facilities[facility]
    state = state_for_move(search, facility)
    state.free_below = state.copies + 1
    _make_room(model, search, facility)
    function = model.functions[record.function]
    offset, unserved = below(status, function.requesters), 1 + below(status, 12)
    for at in range(function.requesters):
        number = model.requesters[function.first_requester + (at + offset) % function.requesters]
        if model.detour_cost[number, record.site] == INF or search.demand_states[number].waiting:
            continue
        if rivals > 0 and uniform(status) < _affinity(model, number, record.site):
            rivals -= 1
            slot = _slot_of(model, search, number, record.function)
            if slot != NONE and search.slots[slot].facility != facility:
                _close(model, search, slot)
        elif unserved > 0 and search.routes.placed[CURRENT, number].partial:
            unserved -= 1
            remove_demand(model, search, number)
        elif _would_gain(model, search, number, facility):
            remove_demand(model, search, number)


@kernel
def _high_regret_demand(model: Model, search: Search) -> int:
    """Of a few demands, the one whose cost is furthest above its least cost."""
    most, chosen = -INF, 0
    for _ in range(1 + below(search.status[0], 5)):
        number = below(search.status[0], len(model.demands))
        regret = search.routes.placed[CURRENT, number].cost - model.demands[number].least_cost
        if regret > most:
            most, chosen = regret, number
    return chosen


@kernel
def close_instances(model: Model, search: Search) -> None:
    """Closes one instance. Perhaps opens another for its users, or closes a second one that they use."""
    status, slot = search.status[0], _any_open(search)
    function, user = model.facilities[search.slots[slot].facility].function, _any_user(search, slot)
    second = _slot_of(model, search, user, NONE) if uniform(status) < 0.2 else NONE
    _close(model, search, slot)
    _close(model, search, second)
    if uniform(status) < 0.5:
        _open(model, search, _facility_for(model, search, user, function), below(status, 2))


@kernel
def open_instances(model: Model, search: Search) -> None:
    """Opens an instance for one step of a demand, or for its whole chain at one site."""
    status = search.status[0]
    number = _high_regret_demand(model, search)
    demand = model.demands[number]
    if demand.length == 0:
        return
    step = below(status, demand.length)
    facility = _facility_for(model, search, number, model.requests[demand.first_request + step].function)
    _open(model, search, facility, below(status, 3))
    if facility != NONE and uniform(status) < 0.15:
        for request in model.requests[demand.first_request : demand.first_request + demand.length]:
            other = request.function * model.terms[0].sites + model.facilities[facility].site
            if (
                search.facility_states[other].copies == 0
                and search.facility_states[other].move != status.move
            ):
                _open(model, search, other, below(status, 2))
    remove_demand(model, search, number)


@kernel
def _carry_over(model: Model, search: Search, slot: int, target: int, closing: bool) -> None:
    """Closes the instances at the site of a slot, opens their like at `target` if there is one, or both."""
    sites, record = model.terms[0].sites, model.facilities[search.slots[slot].facility]
    for at in range(min(len(model.functions), MOST_FUNCTIONS)):
        function = (record.function + at) % len(model.functions)
        facility = function * sites + record.site
        state = search.facility_states[facility]
        if state.copies == 0 and not (state.move == search.status[0].move and state.free_below > 0):
            continue  # it was not open before this move either
        if closing:
            first = model.facilities[facility].first_slot
            for other in range(first, first + state.span):
                _close(model, search, other)
            state_for_move(search, facility).barred_from = 0
        if target != NONE:
            _open(model, search, function * sites + target, ZERO)


@inline
def _slot_near(model: Model, search: Search, target: int, other_than: int) -> int:
    """An instance at a third site, whose user could do with `target` instead. NONE if none is found."""
    most, chosen = 0.0, NONE
    for _ in range(8):
        slot = _any_open(search)
        site = model.facilities[search.slots[slot].facility].site
        affinity = _affinity(model, _any_user(search, slot), target)
        if site != target and site != other_than and affinity > most:
            most, chosen = affinity, slot
    return int(chosen)


@kernel
def move_site(model: Model, search: Search) -> None:
    """Closes a site, opens one, moves one, or merges two into a third."""
    status, slot = search.status[0], _any_open(search)
    record, draw = model.facilities[search.slots[slot].facility], uniform(status)
    closing, opening, merging = draw < 0.85, draw > 0.15, 0.55 < draw < 0.85
    user = _any_user(search, slot) if closing else _high_regret_demand(model, search)
    status.reopen_free = True
    state_for_move(search, search.slots[slot].facility)  # so that it is not drawn as the target
    facility = _facility_for(model, search, user, record.function) if opening else NONE
    target = NONE if facility == NONE else model.facilities[facility].site
    second = _slot_near(model, search, target, record.site) if merging and target != NONE else NONE
    _carry_over(model, search, slot, target, closing)
    if second != NONE:
        _carry_over(model, search, second, target, closing)


@kernel
def remove_related(model: Model, search: Search) -> None:
    """Removes a demand and a few that are in its way, on instances or on links."""
    status = search.status[0]
    number = _high_regret_demand(model, search)
    demand, blocker, count = model.demands[number], search.demand_states[number].blocker, below(status, 6)
    for _ in range(SAMPLE if blocker != NONE else 0):
        other = below(status, len(model.demands))
        if status.waiting <= count and crosses(model, search, other, blocker):
            remove_demand(model, search, other)
    for _ in range(count if demand.length > 0 else 0):
        function = model.requests[demand.first_request + below(status, demand.length)].function
        sites = model.terms[0].sites
        slot = _open_slot_among(model, search, function * sites, sites, ONE)
        if (
            slot != NONE
            and model.detour_cost[number, model.facilities[search.slots[slot].facility].site] < INF
        ):
            remove_demand(model, search, _any_user(search, slot))
    remove_demand(model, search, number)


@kernel
def remove_unserved(model: Model, search: Search) -> None:
    """What a move frees may serve a demand that had to go without."""
    count, wanted = len(model.demands), 1 + below(search.status[0], 3)
    offset = below(search.status[0], count)
    for at in range(min(count, SAMPLE)):
        number = (offset + at) % count
        placed = search.routes.placed[CURRENT, number]
        if (
            wanted > 0
            and placed.partial
            and placed.cost > model.demands[number].least_cost + model.terms[0].tie
        ):
            wanted -= 1
            remove_demand(model, search, number)
