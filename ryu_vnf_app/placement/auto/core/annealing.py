"""Large-neighbourhood search: ruin, route again, and accept as simulated annealing does."""

from __future__ import annotations

import math

from ryu_vnf_app.placement.auto.core.arrays import BEST, CURRENT, INF, NONE, Array, Model, Row, Search
from ryu_vnf_app.placement.auto.core.insertion import insert, repair_incumbent, restore_incumbent
from ryu_vnf_app.placement.auto.core.jit import inline, kernel, merged
from ryu_vnf_app.placement.auto.core.journal import (
    accept_move,
    begin_move,
    next_waiting,
    remove_demand,
    state_for_move,
    undo,
)
from ryu_vnf_app.placement.auto.core.rng import log_uniform, uniform
from ryu_vnf_app.placement.auto.core.ruin import (
    close_instances,
    move_site,
    open_instances,
    remove_related,
    remove_unserved,
)
from ryu_vnf_app.placement.auto.core.usage import first_stop, is_overloaded, release_demand, restore

# Shares of the moves. The others close instances.
RELATED_REMOVALS, OPENINGS, SITE_MOVES = 0.43, 0.22, 0.07
MOST_EJECTIONS = 100.0
THOROUGH = 12  # times the usual effort to route a demand


@inline
def _victim(model: Model, search: Search, slot: int, newcomer: int) -> int:
    """Draws a demand to eject from an overloaded instance, preferably one about as large as the excess."""
    excess = search.slots[slot].load - model.facilities[search.slots[slot].facility].capacity
    stop, least, chosen = search.slots[slot].first_user, INF, NONE
    while stop != NONE:
        number = search.users[stop].demand
        if number != newcomer and not search.demand_states[number].frozen:
            key = uniform(search.status[0]) + 0.01
            if excess > 0 and not model.demands[number].splittable:
                size = model.demands[number].load / excess + 1e-9
                key *= size if size >= 1 else 3 / size
            if key < least:
                least, chosen = key, number
        stop = search.users[stop].after
    return int(chosen)


@kernel
def _relieve(model: Model, search: Search, number: int) -> bool:
    """Ejects others from the instances that a demand just overloaded. Returns whether that was enough."""
    demand, status = model.demands[number], search.status[0]
    for part in range(search.routes.placed[CURRENT, number].parts):
        for at in range(search.routes.parts[CURRENT, demand.first_part + part].stops):
            index = search.routes.stops[CURRENT, first_stop(demand, part) + at].slot
            slot = search.slots[index]
            while is_overloaded(model, slot):
                victim = _victim(model, search, index, number)
                if victim == NONE:
                    return False
                remove_demand(model, search, victim)
                slot.ejections = slot.ejections + 1 if slot.ejections_move == status.move else 1
                slot.ejections_move = status.move
                status.ejections_left -= 1
    return True


@kernel
def _recreate(model: Model, search: Search, threshold: float) -> bool:
    """Routes the waiting demands. Gives up as soon as the cost cannot end below `threshold`."""
    status = search.status[0]
    while status.waiting > 0:
        if status.cost + status.waiting_least_cost > threshold:
            return False
        number, may_eject = next_waiting(model, search), status.ejections_left > 0
        insert(model, search, number)
        if may_eject and not _relieve(model, search, number):
            return False
    return bool(status.cost <= threshold)


@inline
def _draw_move_parameters(model: Model, status: Row) -> None:
    """Draws how this move sees prices and routes demands, because no one setting suits all problems."""
    status.discount = 1.0 if uniform(status) < 0.7 else log_uniform(status, 0.1, 1.0)
    status.noise, status.guide_weight = 0.3 * uniform(status), uniform(status)
    status.reopen_free, status.largest_first = uniform(status) < 0.5, uniform(status) < 0.5
    status.whole_first, status.spread = uniform(status) < 0.2, False
    status.effort_factor = THOROUGH if uniform(status) < 0.03 else 1
    if uniform(status) < 0.3:
        status.ejections_left = int(log_uniform(status, 2.0, MOST_EJECTIONS))
        status.ejection_price = model.terms[0].unit * log_uniform(status, 0.002, 0.1)


@merged
def _ruin(model: Model, search: Search) -> None:
    draw = uniform(search.status[0])
    if draw < RELATED_REMOVALS:
        remove_related(model, search)
    elif draw < RELATED_REMOVALS + OPENINGS or search.status[0].open == 0:
        open_instances(model, search)
    elif draw < RELATED_REMOVALS + OPENINGS + SITE_MOVES:
        move_site(model, search)
    else:
        close_instances(model, search)
    remove_unserved(model, search)


@merged
def anneal(model: Model, search: Search, moves: int, temperature: float) -> None:
    """Makes `moves` moves at one temperature. Each removes demands and inserts them again."""
    status, tie = search.status[0], model.terms[0].tie
    for _ in range(moves):
        begin_move(status)
        before = status.cost
        threshold = before + tie - temperature * math.log(1 - uniform(status))
        _draw_move_parameters(model, status)
        _ruin(model, search)
        if _recreate(model, search, threshold):
            accept_move(model, search, tie + 1e-12 * before)
        else:
            undo(model, search)
            status.cost = before


@merged
def reroute(model: Model, search: Search, numbers: Array, polish: bool) -> None:
    """Routes demands one by one, for a first plan or to polish a plan.

    A first plan gets the guide's instances for free, rounded up more the higher `guide_weight` is.
    Polishing prefers short walks and even loads among routes of one cost, and leaves incumbent routes alone.
    """
    status, tie = search.status[0], model.terms[0].tie
    begin_move(status)
    status.reopen_free, status.spread = False, polish
    status.whole_first, status.effort_factor = polish, THOROUGH if polish else 1
    for facility in range(0 if polish else len(search.facility_states)):
        state_for_move(search, facility).free_below = int(
            search.facility_states[facility].guide + status.guide_weight / 2
        )
    for number in numbers:
        placed = search.routes.placed[CURRENT, number]
        before, parts = status.cost, placed.parts
        if parts > 0 and (placed.on_incumbent or not polish):
            continue
        if polish:
            begin_move(status)
        remove_demand(model, search, number)
        _recreate(model, search, INF)
        if polish and (
            status.cost > before + tie / 100 or (status.cost > before - tie and placed.parts > parts)
        ):
            undo(model, search)
        elif polish:
            accept_move(model, search, -INF)
    if not polish:
        accept_move(model, search, -INF)


@kernel
def adopt(model: Model, search: Search, numbers: Array) -> None:
    """Books demands on their incumbent routes, or else on the same instances, as far as limits allow."""
    status = search.status[0]
    for repair in (False, True):
        for number in numbers:
            if search.routes.placed[CURRENT, number].parts == 0:
                begin_move(status)
                remove_demand(model, search, number)
                next_waiting(model, search)
                if (
                    repair_incumbent(model, search, number)
                    if repair
                    else restore_incumbent(model, search, number)
                ):
                    search.demand_states[number].frozen = model.demands[number].keep
                    accept_move(model, search, INF)
                else:
                    undo(model, search)


@kernel
def return_to_best(model: Model, search: Search) -> None:
    """Makes the best routes the current ones, and sums their cost afresh."""
    for number in range(len(model.demands)):
        release_demand(model, search, number)
    search.status[0].cost = 0.0
    for number in range(len(model.demands)):
        restore(model, search, number, BEST)
        search.demand_states[number].unsaved = False
    search.status[0].best, search.status[0].unsaved = search.status[0].cost, 0
