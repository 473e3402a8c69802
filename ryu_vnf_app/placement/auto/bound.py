"""The lower bound, as Python drives it."""

from __future__ import annotations

import math
from typing import Callable

import numpy as np

from ryu_vnf_app.placement.auto.budget import Budget
from ryu_vnf_app.placement.auto.core import entries
from ryu_vnf_app.placement.auto.core.arrays import INF, Array, Model
from ryu_vnf_app.placement.auto.pricing import new_relaxation

FIRST_PACE, LAST_PACE = 0.08, 2e-5


class Bound:
    def __init__(self, model: Model) -> None:
        self._model, self._grain = model, _grain(model)
        self._proven = float(model.demands["floor"].sum())
        # Pricing each cover at its cheapest instance proves at once that so many must be paid for.
        costs = np.where(model.facilities["most"] > 0, model.facilities["cost"], INF)
        cheapest = costs.reshape(len(model.functions), model.terms["sites"][0]).min(axis=1, initial=INF)
        if model.functions["cover"].any():
            self._start(np.where((model.functions["cover"] > 0) & (cheapest < INF), cheapest, 0))
        self._start(np.zeros(len(model.functions)))  # the climb is faster from here
        # By facility, the instances of a fractional plan that is nearly optimal.
        self.guide: Array = self._relaxation.openings["mean_copies"]

    def _start(self, cover_prices: Array) -> None:
        self._relaxation = new_relaxation(self._model)
        self._status = self._relaxation.status[0]
        self._status["bound"], self._status["pace"] = -INF, FIRST_PACE
        self._relaxation.rows["best"][2 * len(self._model.facilities) :: 2] = cover_prices
        self._iterate(1)

    def _start_without_covers(self) -> None:
        """The covers make a ridge on which the climb can stall below what it reaches without them."""
        functions = self._model.functions.copy()
        functions["cover"] = functions["cover_per_mbps"] = functions["cover_per_flow"] = 0
        self._model = self._model._replace(functions=functions)
        self._start(np.zeros(len(functions)))

    def _iterate(self, count: int) -> None:
        entries.raise_bound(self._model, self._relaxation, count, np.zeros(0))
        if self._status["bound"] >= self._proven:
            self.guide = self._relaxation.openings["mean_copies"]
        self._proven = max(self._proven, float(self._status["bound"]))

    @property
    def value(self) -> float:
        if self._grain:
            return self._grain * math.ceil(self._proven * (1 - 1e-9) / self._grain - 1e-6)
        return self._proven

    def meets(self, cost: float) -> bool:
        return cost <= self.value + 1e-9 * cost + float(self._model.terms["tie"][0])

    def climb(self, cost: Callable[[], float], iterations: int, budget: Budget) -> None:
        """Toward the cost of the best known plan, until it meets that or stalls."""
        for _ in range(iterations // 10):
            if self.meets(cost()) or budget.is_over():
                return
            if self._status["pace"] < LAST_PACE:
                if not self._model.functions["cover"].any():
                    return
                self._start_without_covers()
            self._status["target"] = 1.05 * cost()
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
