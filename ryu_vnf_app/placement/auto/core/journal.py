"""A move takes demands off the network and queues them. The journal can undo all of it."""

from __future__ import annotations

from ryu_vnf_app.placement.auto.core.arrays import BEST, CURRENT, NONE, SAVED, Model, Row, Search
from ryu_vnf_app.placement.auto.core.insertion_costs import NOISE_TABLE_SIZE
from ryu_vnf_app.placement.auto.core.jit import inline, kernel
from ryu_vnf_app.placement.auto.core.paths import heap_pop, heap_push
from ryu_vnf_app.placement.auto.core.rng import below, uniform
from ryu_vnf_app.placement.auto.core.usage import copy_routes, first_stop, release_demand, restore


@kernel
def begin_move(status: Row) -> None:
    """Starts a move, with an empty journal and new noise."""
    status.move += 1
    status.touched = status.waiting = status.ejections_left = 0
    status.waiting_least_cost = 0.0
    status.noise_offset = below(status, NOISE_TABLE_SIZE)


@inline
def state_for_move(search: Search, facility: int) -> Row:
    """The facility's state, with the `free_below` and `barred_from` of earlier moves reset."""
    state = search.facility_states[facility]
    if state.move != search.status[0].move:
        state.move, state.free_below, state.barred_from = search.status[0].move, 0, len(search.slots)
    return state


@kernel
def remove_demand(model: Model, search: Search, number: int) -> None:
    """Takes a demand off the network, to be routed again in this move."""
    demand, state, status = model.demands[number], search.demand_states[number], search.status[0]
    if state.waiting or state.frozen:
        return
    if state.move != status.move:
        copy_routes(search.routes, demand, number, CURRENT, SAVED)
        state.move, search.touched[status.touched] = status.move, number
        status.touched += 1
    for part in range(search.routes.placed[CURRENT, number].parts if status.reopen_free else 0):
        for at in range(search.routes.parts[CURRENT, demand.first_part + part].stops):
            slot = search.slots[search.routes.stops[CURRENT, first_stop(demand, part) + at].slot]
            if slot.users == 1:
                facility_state = state_for_move(search, slot.facility)
                facility_state.free_below = max(facility_state.free_below, facility_state.copies)
    release_demand(model, search, number)
    key = uniform(status)
    if status.largest_first:
        key = -(1 + key) * (demand.load + 1e-9)
    status.waiting = heap_push(search.queue, status.waiting, key, number)
    status.waiting_least_cost += demand.least_cost
    state.waiting = True


@inline
def next_waiting(model: Model, search: Search) -> int:
    """Takes the next demand to be routed off the queue."""
    status = search.status[0]
    number: int = search.queue[0].item
    status.waiting = heap_pop(search.queue, status.waiting)
    status.waiting_least_cost -= model.demands[number].least_cost
    search.demand_states[number].waiting = False
    return number


@kernel
def remove_users(model: Model, search: Search, slot: int) -> None:
    """Removes the demands that stop at an instance."""
    stop = search.slots[slot].first_user
    while stop != NONE:
        number = search.users[stop].demand
        while stop != NONE and search.users[stop].demand == number:
            stop = search.users[stop].after
        remove_demand(model, search, number)


@kernel
def undo(model: Model, search: Search) -> None:
    """Rejects the move: every demand that it touched gets its saved routes back."""
    for number in search.touched[: search.status[0].touched]:
        search.demand_states[number].waiting = False
        release_demand(model, search, number)
    for number in search.touched[: search.status[0].touched]:
        restore(model, search, number, SAVED)


@kernel
def accept_move(model: Model, search: Search, margin: float) -> None:
    """Accepts the move. The routes become the best ones if they beat those by `margin`."""
    status = search.status[0]
    for number in search.touched[: status.touched]:
        if not search.demand_states[number].unsaved:
            search.demand_states[number].unsaved, search.unsaved[status.unsaved] = True, number
            status.unsaved += 1
    if status.cost < status.best - margin:
        for number in search.unsaved[: status.unsaved]:
            copy_routes(search.routes, model.demands[number], number, CURRENT, BEST)
            search.demand_states[number].unsaved = False
        status.best, status.unsaved = status.cost, 0
