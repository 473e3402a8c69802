"""The lower bound, as Python drives it."""

from __future__ import annotations

import math

import numpy as np

from ryu_vnf_app.placement.auto.budget import Budget
from ryu_vnf_app.placement.auto.core import entries
from ryu_vnf_app.placement.auto.core.arrays import INF, Array, Model
from ryu_vnf_app.placement.auto.pricing import new_relaxation

FIRST_PACE, LAST_PACE = 0.2, 2e-5


class Bound:
    def __init__(self, model: Model) -> None:
        self._model, self._relaxation = model, new_relaxation(model)
        self._grain = _grain(model)
        status = self._status = self._relaxation.status[0]
        status["bound"], status["pace"] = -INF, FIRST_PACE
        # Pricing each cover at its cheapest instance proves at once that so many must be paid for.
        costs = np.where(model.facilities["most"] > 0, model.facilities["cost"], INF)
        cheapest = costs.reshape(len(model.functions), model.terms["sites"][0]).min(axis=1, initial=INF)
        covered = (model.functions["cover"] > 0) & (cheapest < INF)
        self._relaxation.rows["best"][2 * len(model.facilities) :: 2] = np.where(covered, cheapest, 0)
        self._floor = float(model.demands["floor"].sum())
        self._iterate(1)

    def _iterate(self, count: int) -> None:
        entries.raise_bound(self._model, self._relaxation, count, np.zeros(0))

    @property
    def value(self) -> float:
        value = max(self._floor, float(self._status["bound"]))
        if self._grain:
            return self._grain * math.ceil((value - 1e-9 * value) / self._grain - 1e-6)
        return value

    @property
    def guide(self) -> Array:
        """By facility, the instances of a fractional plan that is nearly optimal."""
        return self._relaxation.openings["mean_copies"]

    def meets(self, cost: float) -> bool:
        return cost <= self.value + 1e-9 * cost + float(self._model.terms["tie"][0])

    def climb(self, cost: float, iterations: int, budget: Budget) -> None:
        """Toward the cost of a known plan, until it meets that or stalls."""
        self._status["target"] = 1.05 * cost
        for _ in range(iterations // 10):
            if self.meets(cost) or self._status["pace"] < LAST_PACE or budget.is_over():
                return
            for count in budget.slices(10, 1 if len(self._relaxation.mean_use) > 100_000 else 10):
                self._iterate(count)


def _grain(model: Model) -> float:
    """A number that divides the cost of every plan, or 0."""
    demands, unserved = model.demands, model.terms["unserved"]
    shared = [
        model.network.arcs["cost"],
        model.functions["cost"],
        model.toll[(model.toll > 0) & (model.toll < INF)],
    ]
    if demands["splittable"].any() and any(prices.any() for prices in shared):
        return 0.0
    if (demands["splittable"] & demands["best_effort"]).any():
        return 0.0
    thousandths = 1000 * np.concatenate([*shared, model.facilities["cost"], unserved])
    whole = np.round(thousandths)
    if whole.max() > 2**53 or (np.abs(thousandths - whole) > 1e-12 * whole).any():
        return 0.0
    return float(np.gcd.reduce(whole.astype(np.int64))) / 1000
