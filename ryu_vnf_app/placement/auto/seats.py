"""One search for seats, as Python drives it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ryu_vnf_app.placement.auto.budget import Budget
from ryu_vnf_app.placement.auto.core import entries
from ryu_vnf_app.placement.auto.core.arrays import (
    INF,
    NONE,
    SEATED_STOP,
    SEATING_INSTANCE,
    SEATING_STATUS,
    Array,
    Seating,
)

START_TEMPERATURE, END_TEMPERATURE = 0.5, 0.02  # in units of what a stop typically loses by its second choice
STAGES = 12


class Stops(NamedTuple):
    loads: Array
    flows: Array
    costs: Array  # [stop, site]: infinite where it cannot sit


class Instances(NamedTuple):
    sites: Array
    capacities: Array
    max_flows: Array


def _typical_regret(costs: Array) -> float:
    regrets = np.diff(np.sort(costs, axis=1)[:, :2]).ravel()
    regrets = regrets[(regrets > 0) & (regrets < INF)]
    return float(regrets.mean()) if len(regrets) else 0.0


def find_seats(
    stops: Stops, instances: Instances, sweeps: int, random: np.random.Generator, budget: Budget
) -> Array | None:
    """For each stop an instance, within their limits and at a low cost. None if no such seats were found.

    Every stop must have an instance at a finite cost.
    """
    order, (sites, columns) = (
        np.argsort(-stops.loads, kind="stable"),
        np.unique(instances.sites, return_inverse=True),
    )
    costs = np.ascontiguousarray(stops.costs[np.ix_(order, sites)])
    costs -= costs.min(axis=1, keepdims=True)
    unit_mbps, regret = float(stops.loads.mean()) or 1.0, _typical_regret(costs)
    seating = Seating(
        status=np.zeros(1, SEATING_STATUS),
        stops=np.zeros(len(order), SEATED_STOP),
        instances=np.zeros(len(columns), SEATING_INSTANCE),
        costs=costs,
        crowded=np.zeros(len(order), np.int64),
    )
    status, seated, given = seating.status, seating.stops, seating.instances
    status["random"], status["best"], status["first_price"] = random.integers(2**62), INF, 3 * regret or 1
    seated["seat"], seated["load"], seated["flows"] = NONE, stops.loads[order] / unit_mbps, stops.flows[order]
    given["column"], given["price"] = columns, status["first_price"]
    given["capacity"], given["max_flows"] = instances.capacities / unit_mbps, instances.max_flows
    entries.go_on_seating(seating, 0, 0.0)
    for stage, temperature in enumerate(regret * np.geomspace(START_TEMPERATURE, END_TEMPERATURE, STAGES)):
        for piece in budget.part(1 / (STAGES - stage)).slices(sweeps // STAGES, 1 + 50_000 // len(order)):
            if status["best"] == 0:
                break
            entries.go_on_seating(seating, piece, temperature)
    return seated["best_seat"][np.argsort(order)] if status["best"] < INF else None
