"""A move takes demands off the network and queues them. The journal can undo all of it."""

from __future__ import annotations

from ryu_vnf_app.placement.auto.core.arrays import BEST, CURRENT, NONE, SAVED, Model, Row, Search
from ryu_vnf_app.placement.auto.core.chance import below, uniform
from ryu_vnf_app.placement.auto.core.insertion_costs import SALTS
from ryu_vnf_app.placement.auto.core.jit import inline, kernel
from ryu_vnf_app.placement.auto.core.ledger import copy_routes, first_stop, recall, vacate
from ryu_vnf_app.placement.auto.core.paths import heap_pop, heap_push


@kernel
def begin_move(status: Row) -> None:
    status.move += 1
    status.touched = status.waiting = status.bumps_left = 0
    status.waiting_floor = 0.0
    status.salt = below(status, SALTS)


@inline
def rules_for(search: Search, facility: int) -> Row:
    """The facility's stock, ready to take this move's rules on opening it."""
    stock = search.stock[facility]
    if stock.move != search.status[0].move:
        stock.move, stock.free_below, stock.barred_from = search.status[0].move, 0, len(search.slots)
    return stock


@kernel
def lift(model: Model, search: Search, number: int) -> None:
    """Takes a demand off the network, to be routed again in this move."""
    demand, track, status = model.demands[number], search.tracks[number], search.status[0]
    if track.waiting or track.frozen:
        return
    if track.move != status.move:
        copy_routes(search.routes, demand, number, CURRENT, SAVED)
        track.move, search.touched[status.touched] = status.move, number
        status.touched += 1
    for part in range(search.routes.placed[CURRENT, number].parts if status.reopen_free else 0):
        for at in range(search.routes.parts[CURRENT, demand.first_part + part].stops):
            slot = search.slots[search.routes.stops[CURRENT, first_stop(demand, part) + at].slot]
            if slot.users == 1:
                stock = rules_for(search, slot.facility)
                stock.free_below = max(stock.free_below, stock.copies)
    vacate(model, search, number)
    key = uniform(status)
    if status.largest_first:
        key = -(1 + key) * (demand.load + 1e-9)
    status.waiting = heap_push(search.queue, status.waiting, key, number)
    status.waiting_floor += demand.floor
    track.waiting = True


@inline
def next_waiting(model: Model, search: Search) -> int:
    status = search.status[0]
    number: int = search.queue[0].item
    status.waiting = heap_pop(search.queue, status.waiting)
    status.waiting_floor -= model.demands[number].floor
    search.tracks[number].waiting = False
    return number


@kernel
def lift_users(model: Model, search: Search, slot: int) -> None:
    stop = search.slots[slot].first_user
    while stop != NONE:
        number = search.users[stop].demand
        while stop != NONE and search.users[stop].demand == number:
            stop = search.users[stop].after
        lift(model, search, number)


@kernel
def undo(model: Model, search: Search) -> None:
    for number in search.touched[: search.status[0].touched]:
        search.tracks[number].waiting = False
        vacate(model, search, number)
    for number in search.touched[: search.status[0].touched]:
        recall(model, search, number, SAVED)


@kernel
def keep(model: Model, search: Search, margin: float) -> None:
    """Accepts the move. The routes become the best ones if they beat those by `margin`."""
    status = search.status[0]
    for number in search.touched[: status.touched]:
        if not search.tracks[number].unsaved:
            search.tracks[number].unsaved, search.unsaved[status.unsaved] = True, number
            status.unsaved += 1
    if status.cost < status.best - margin:
        for number in search.unsaved[: status.unsaved]:
            copy_routes(search.routes, model.demands[number], number, CURRENT, BEST)
            search.tracks[number].unsaved = False
        status.best, status.unsaved = status.cost, 0
