"""The lower bound, as Python drives it."""

from __future__ import annotations

import math
from typing import Callable

import numpy as np

from ryu_vnf_app.placement.auto.budget import Budget
from ryu_vnf_app.placement.auto.core import entries
from ryu_vnf_app.placement.auto.core.arrays import INF, Array, Model
from ryu_vnf_app.placement.auto.pricing import new_relaxation

FIRST_STEP_FACTOR, LAST_STEP_FACTOR = 0.08, 2e-5


class Bound:
    """A Lagrangian lower bound on the cost of every plan. `core.relaxation` does the arithmetic."""

    def __init__(self, model: Model) -> None:
        self._model, self._granularity = model, _granularity(model)
        self._proven = float(model.demands["least_cost"].sum())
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
        self._status["step_factor"] = FIRST_STEP_FACTOR
        self._relaxation.rows["best"][2 * len(self._model.facilities) :: 2][: len(cover_prices)] = (
            cover_prices
        )
        self._iterate(1)

    def _start_without_covers(self) -> None:
        """The covers make a ridge on which the climb can stall below what it reaches without them."""
        functions = self._model.functions.copy()
        functions["cover"] = functions["cover_per_mbps"] = functions["cover_per_flow"] = 0
        self._model = self._model._replace(functions=functions)
        self._start(np.zeros(len(functions)))

    def raise_to(self, proven: float) -> None:
        """Takes a bound that was proven another way."""
        self._proven = max(self._proven, proven)

    def _iterate(self, count: int) -> None:
        entries.raise_bound(self._model, self._relaxation, count, np.zeros(0))
        if self._status["bound"] >= self._proven:
            self.guide = self._relaxation.openings["mean_copies"]
        self._proven = max(self._proven, float(self._status["bound"]))

    @property
    def value(self) -> float:
        """The best bound so far, rounded up if all costs are multiples of some amount."""
        return rounded_up(self._proven, self._granularity)

    def meets(self, cost: float) -> bool:
        """Whether the bound proves that a plan of this cost is optimal."""
        return cost <= self.value + 1e-9 * cost + float(self._model.terms["tie"][0])

    def climb(self, cost: Callable[[], float], iterations: int, budget: Budget) -> None:
        """Raises the bound toward `cost()`, that of the best known plan, until it meets that or stalls."""
        for _ in range(iterations // 10):
            if self.meets(cost()) or budget.is_over():
                return
            if self._status["step_factor"] < LAST_STEP_FACTOR:
                if not self._model.functions["cover"].any():
                    return
                self._start_without_covers()
            self._status["target"] = 1.05 * cost()
            for count in budget.slices(10, 1 if len(self._relaxation.mean_use) > 100_000 else 10):
                self._iterate(count)


def rounded_up(bound: float, divisor: float) -> float:
    return divisor * math.ceil(bound * (1 - 1e-9) / divisor - 1e-6) if divisor else bound


def _granularity(model: Model) -> float:
    """A number that divides the cost of every plan, or 0."""
    demands, unserved = model.demands, model.terms["unserved"]
    per_length, lengths = np.unique(demands["per_length"]), np.unique(model.network.arcs["length"])
    if len(per_length) * len(lengths) > 100_000:
        return 0.0
    shared = [
        np.outer(per_length, lengths).ravel(),
        model.network.arcs["cost"],
        model.functions["cost"],
        model.detour_cost[(model.detour_cost > 0) & (model.detour_cost < INF)],
    ]
    if demands["splittable"].any() and any(prices.any() for prices in shared):
        return 0.0
    if (demands["splittable"] & demands["best_effort"]).any():
        return 0.0
    return common_divisor(np.concatenate([*shared, model.facilities["cost"], unserved]))


def common_divisor(prices: Array) -> float:
    """The greatest number of thousandths that divides them all, or 0."""
    thousandths = 1000 * prices
    whole = np.round(thousandths)
    if whole.max() > 2**53 or (np.abs(thousandths - whole) > 1e-12 * whole).any():
        return 0.0
    return float(np.gcd.reduce(whole.astype(np.int64))) / 1000
