"""Packs the stops of one function at one site into fewer instances. No walk changes."""

from __future__ import annotations

import numpy as np

from ryu_vnf_app.placement.auto.budget import Budget
from ryu_vnf_app.placement.auto.core.arrays import BEST, NONE, Array, Row
from ryu_vnf_app.placement.auto.searcher import Searcher
from ryu_vnf_app.placement.auto.seats import Instances, Stops, find_seats

MOST_PAIRS = 100_000_000  # of a stop and an instance, which the first seats all try
MOST_SWEEPS_PER_STOP = 1000


def repack(searcher: Searcher, moves: int, budget: Budget) -> None:
    """Changes the search's best routes, where their load could fit fewer instances."""
    searcher.return_to_best()
    search, facilities = searcher.search, searcher.model.facilities
    open_slots = search.open_slots[: search.status["open"][0]]
    slots = search.slots[open_slots]
    load, flows, users = (
        np.bincount(slots["facility"], slots[key], len(facilities)) for key in ("load", "flows", "users")
    )
    filled = np.maximum(load / facilities["capacity"], flows / facilities["max_flows"])
    fewest, copies = np.maximum(1, np.ceil(filled)).astype(int), search.facility_states["copies"]
    loose = np.flatnonzero((copies > fewest) & (facilities["cost"] > 0) & (copies * users <= MOST_PAIRS))
    for facility in searcher.random.permutation(loose):
        if budget.is_over():
            break
        sweeps = int(min(moves / users[loose].sum(), MOST_SWEEPS_PER_STOP * users[facility]))
        own = np.sort(open_slots[slots["facility"] == facility])
        _repack_one(searcher, facilities[facility], own, fewest[facility], sweeps, budget)
    if len(loose):
        searcher.return_to_best()


def _stops_on(searcher: Searcher, slots: Array) -> Array:
    found, after = [], searcher.search.users["after"]
    for stop in searcher.search.slots["first_user"][slots]:
        while stop != NONE:
            found.append(stop)
            stop = after[stop]
    return np.array(found)


def _repack_one(
    searcher: Searcher, facility: Row, slots: Array, fewest: int, sweeps: int, budget: Budget
) -> None:
    """Bisects between the instances that it has and the fewest that could do."""
    routes, numbers = searcher.search.routes, _stops_on(searcher, slots)
    demands = searcher.model.demands[searcher.search.users["demand"][numbers]]
    if demands["distinct"].any():
        return
    parts = demands["first_part"] + (numbers - demands["first_stop"]) // demands["length"]
    shares = routes.parts[BEST]["share"][parts]
    stops, enough = Stops(shares * demands["load"], shares, np.zeros((len(numbers), 1))), len(slots)
    while fewest < enough and not budget.is_over():
        count = (fewest + enough) // 2
        instances = Instances(
            *(np.full(count, each) for each in (0, facility["capacity"], facility["max_flows"]))
        )
        seats = find_seats(stops, instances, sweeps, searcher.random, budget)
        if seats is None:
            fewest = count + 1
        else:
            routes.stops[BEST]["slot"][numbers], enough = slots[seats], len(np.unique(seats))
