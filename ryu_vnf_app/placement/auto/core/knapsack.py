"""Which instances one site opens in the relaxation: a knapsack with several kinds of resource."""

from __future__ import annotations

from ryu_vnf_app.placement.auto.core.arrays import INF, ZERO, Array, Model, Relaxation
from ryu_vnf_app.placement.auto.core.jit import inline, kernel

MOST_BRANCHES = 400


@inline
def _tightest_kind(model: Model, items: Array, site: int) -> int:
    """The resource that is most oversubscribed if the site opens every item, or -1 if all of them fit."""
    tightest, most = -1, 1.0
    for kind in range(model.room.shape[1]):
        asked = 0.0
        for item in items:
            asked += item.most * model.needs[item.facility, kind]
        if asked > most * model.room[site, kind]:
            tightest, most = kind, asked / model.room[site, kind]
    return tightest


@inline
def _sort_by_efficiency(items: Array, count: int) -> None:
    """The record after the last one serves for swapping."""
    for end in range(1, count):
        items[count] = items[end]
        at = end
        while (
            at > 0 and items[at - 1].profit * items[count].weight < items[count].profit * items[at - 1].weight
        ):
            items[at] = items[at - 1]
            at -= 1
        items[at] = items[count]


@kernel
def _fractional_profit(items: Array, first: int, room: float) -> float:
    profit = 0.0
    for item in items[first:]:
        if item.most * item.weight > room:
            return float(profit + item.profit * max(0.0, room) / item.weight)
        profit += item.most * item.profit
        room -= item.most * item.weight
    return profit


@inline
def _change_count(needs: Array, left: Array, items: Array, at: int, change: int) -> float:
    items[at].count += change
    for kind in range(len(left)):
        left[kind] -= change * needs[items[at].facility, kind]
    return float(change * items[at].profit)


@inline
def _most_that_fit(needs: Array, left: Array, items: Array, at: int) -> int:
    most = float(items[at].most)
    for kind in range(len(left)):
        if needs[items[at].facility, kind] > 0:
            most = min(most, left[kind] / needs[items[at].facility, kind])
    return max(0, int(most))


@kernel
def _branch(needs: Array, left: Array, items: Array, tightest: int) -> float:
    """Depth-first branch and bound. If that takes too long, the fractional profit is still a valid bound."""
    ceiling = _fractional_profit(items, ZERO, left[tightest])
    best, profit, at = -INF, 0.0, ZERO
    for _ in range(MOST_BRANCHES):
        if profit + _fractional_profit(items, at, left[tightest]) > best:
            while at < len(items):
                profit += _change_count(needs, left, items, at, _most_that_fit(needs, left, items, at))
                at += 1
            if profit > best:
                best = profit
                for item in items:
                    item.best_count = item.count
        at -= 1
        while at >= 0 and items[at].count == 0:
            at -= 1
        if at < 0:
            return best
        profit += _change_count(needs, left, items, at, -1)
        at += 1
    return ceiling


@kernel
def pack(model: Model, relaxation: Relaxation, site: int, count: int) -> float:
    """Solves a site's knapsack. Returns the most profit that fits, or an upper bound on it.

    Sets `best_count` of the first `count` items.
    """
    items, profit = relaxation.items[:count], 0.0
    tightest = _tightest_kind(model, items, site)
    if tightest < 0:
        for item in items:
            item.best_count = item.most
            profit += item.most * item.profit
        return profit
    for item in items:
        item.weight, item.count = model.needs[item.facility, tightest], 0
    _sort_by_efficiency(relaxation.items, count)
    for kind in range(len(relaxation.left)):
        relaxation.left[kind] = model.room[site, kind]
    return _branch(model.needs, relaxation.left, items, tightest)
