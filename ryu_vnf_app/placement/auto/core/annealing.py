"""Large-neighbourhood search: ruin, route again, and accept as simulated annealing does."""

from __future__ import annotations

import math

from ryu_vnf_app.placement.auto.core.arrays import BEST, CURRENT, INF, NONE, Array, Model, Row, Search
from ryu_vnf_app.placement.auto.core.chance import log_uniform, uniform
from ryu_vnf_app.placement.auto.core.insertion import insert, repair_incumbent, restore_incumbent
from ryu_vnf_app.placement.auto.core.jit import inline, kernel, merged
from ryu_vnf_app.placement.auto.core.journal import begin_move, keep, lift, next_waiting, rules_for, undo
from ryu_vnf_app.placement.auto.core.ledger import first_stop, is_overloaded, recall, vacate
from ryu_vnf_app.placement.auto.core.ruin import (
    close_instances,
    lift_unserved,
    move_site,
    open_instances,
    shuffle_demands,
)

SHUFFLES, OPENINGS, SITE_MOVES = 0.43, 0.22, 0.07  # shares of the moves; the others close instances
MOST_BUMPS = 100.0
THOROUGH = 12  # times the usual effort to route a demand


@inline
def _victim(model: Model, search: Search, slot: int, newcomer: int) -> int:
    """Draws a demand to bump off an overloaded instance, best one that is about as large as the excess."""
    excess = search.slots[slot].load - model.facilities[search.slots[slot].facility].capacity
    stop, least, chosen = search.slots[slot].first_user, INF, NONE
    while stop != NONE:
        number = search.users[stop].demand
        if number != newcomer and not search.tracks[number].frozen:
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
    """Bumps others off the instances that a demand has just overloaded. Returns whether that was enough."""
    demand, status = model.demands[number], search.status[0]
    for part in range(search.routes.placed[CURRENT, number].parts):
        for at in range(search.routes.parts[CURRENT, demand.first_part + part].stops):
            index = search.routes.stops[CURRENT, first_stop(demand, part) + at].slot
            slot = search.slots[index]
            while is_overloaded(model, slot):
                victim = _victim(model, search, index, number)
                if victim == NONE:
                    return False
                lift(model, search, victim)
                slot.heat = slot.heat + 1 if slot.heat_move == status.move else 1
                slot.heat_move = status.move
                status.bumps_left -= 1
    return True


@kernel
def _recreate(model: Model, search: Search, threshold: float) -> bool:
    """Routes the waiting demands. Gives up as soon as the cost cannot end below `threshold`."""
    status = search.status[0]
    while status.waiting > 0:
        if status.cost + status.waiting_floor > threshold:
            return False
        number, may_bump = next_waiting(model, search), status.bumps_left > 0
        insert(model, search, number)
        if may_bump and not _relieve(model, search, number):
            return False
    return bool(status.cost <= threshold)


@inline
def _draw_manner(model: Model, status: Row) -> None:
    """How this move sees prices and routes demands. No one manner suits all problems, so each move draws."""
    status.discount = 1.0 if uniform(status) < 0.7 else log_uniform(status, 0.1, 1.0)
    status.noise, status.trust = 0.3 * uniform(status), uniform(status)
    status.reopen_free, status.largest_first = uniform(status) < 0.5, uniform(status) < 0.5
    status.whole_first, status.spread = uniform(status) < 0.2, False
    status.diligence = THOROUGH if uniform(status) < 0.03 else 1
    if uniform(status) < 0.3:
        status.bumps_left = int(log_uniform(status, 2.0, MOST_BUMPS))
        status.bump_price = model.terms[0].unit * log_uniform(status, 0.002, 0.1)


@merged
def _ruin(model: Model, search: Search) -> None:
    draw = uniform(search.status[0])
    if draw < SHUFFLES:
        shuffle_demands(model, search)
    elif draw < SHUFFLES + OPENINGS or search.status[0].open == 0:
        open_instances(model, search)
    elif draw < SHUFFLES + OPENINGS + SITE_MOVES:
        move_site(model, search)
    else:
        close_instances(model, search)
    lift_unserved(model, search)


@merged
def anneal(model: Model, search: Search, moves: int, temperature: float) -> None:
    status, tie = search.status[0], model.terms[0].tie
    for _ in range(moves):
        begin_move(status)
        before = status.cost
        threshold = before + tie - temperature * math.log(1 - uniform(status))
        _draw_manner(model, status)
        _ruin(model, search)
        if _recreate(model, search, threshold):
            keep(model, search, tie + 1e-12 * before)
        else:
            undo(model, search)
            status.cost = before


@merged
def reroute(model: Model, search: Search, numbers: Array, polish: bool) -> None:
    """Routes demands one by one, for a first plan or to polish a plan.

    A first plan gets the guide's instances for free, rounded up more the higher `trust` is. Polishing
    prefers short walks and even loads among routes of one cost, and leaves the running plan's routes alone.
    """
    status, tie = search.status[0], model.terms[0].tie
    begin_move(status)
    status.reopen_free, status.spread = False, polish
    status.whole_first, status.diligence = polish, THOROUGH if polish else 1
    for facility in range(0 if polish else len(search.stock)):
        rules_for(search, facility).free_below = int(search.stock[facility].guide + status.trust / 2)
    for number in numbers:
        placed = search.routes.placed[CURRENT, number]
        before, parts = status.cost, placed.parts
        if parts > 0 and (placed.on_incumbent or not polish):
            continue
        if polish:
            begin_move(status)
        lift(model, search, number)
        _recreate(model, search, INF)
        if polish and (
            status.cost > before + tie / 100 or (status.cost > before - tie and placed.parts > parts)
        ):
            undo(model, search)
        elif polish:
            keep(model, search, -INF)
    if not polish:
        keep(model, search, -INF)


@kernel
def adopt(model: Model, search: Search, numbers: Array) -> None:
    """Books demands as the running plan has them or else on the same instances, as far as limits allow."""
    status = search.status[0]
    for repair in (False, True):
        for number in numbers:
            if search.routes.placed[CURRENT, number].parts == 0:
                begin_move(status)
                lift(model, search, number)
                next_waiting(model, search)
                if (
                    repair_incumbent(model, search, number)
                    if repair
                    else restore_incumbent(model, search, number)
                ):
                    search.tracks[number].frozen = model.demands[number].keep
                    keep(model, search, INF)
                else:
                    undo(model, search)


@kernel
def return_to_best(model: Model, search: Search) -> None:
    for number in range(len(model.demands)):
        vacate(model, search, number)
    search.status[0].cost = 0.0
    for number in range(len(model.demands)):
        recall(model, search, number, BEST)
        search.tracks[number].unsaved = False
    search.status[0].best, search.status[0].unsaved = search.status[0].cost, 0
