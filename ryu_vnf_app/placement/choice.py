"""Picks one plan from a front."""

from __future__ import annotations

import math
from collections.abc import Mapping

from ryu_vnf_app.model import Front, InputError, Plan, Problem, measure

OBJECTIVES = ("delay", "hops", "instances", "cpu")


def pick(problem: Problem, front: Front | Plan, weights: Mapping[str, float] | None = None) -> Plan:
    """Among the plans that leave least unserved, the one with the least weighted sum, or else the knee.

    Each objective is first scaled to run from 0 (its best on the front) to 1 (its worst). The knee is the
    plan nearest to 0 in all four. Ties go to the lower cost.
    """
    for name, weight in (weights or {}).items():
        if name not in OBJECTIVES:
            raise InputError(f"unknown objective {name!r}; choose from {', '.join(OBJECTIVES)}")
        if not 0 <= weight < math.inf:
            raise InputError(f"the weight of {name} must be a number from 0 up, not {weight}")
    if isinstance(front, Plan):
        return front
    if not front.front:
        raise InputError("the front has no plan")
    measured = [(plan, measure(problem, plan)) for plan in front.front]
    least = min(totals.unserved for _, totals in measured)
    points = [(plan, totals.objectives) for plan, totals in measured if totals.unserved <= least + 1e-9]
    ranges = [(min(values), max(values)) for values in zip(*(point for _, point in points))]

    def score(point: tuple[float, ...]) -> float:
        scaled = [(value - low) / (high - low or 1) for value, (low, high) in zip(point, ranges)]
        if not weights:
            return math.hypot(*scaled)
        return sum(weights.get(name, 0) * value for name, value in zip(OBJECTIVES, scaled))

    return min(points, key=lambda entry: (score(entry[1]), entry[0].cost))[0]
