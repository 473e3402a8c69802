"""Branch and bound over the number of instances at each site. It also suggests which ones to open."""

from __future__ import annotations

import heapq
import math
from itertools import count
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ryu_vnf_app.placement.auto.budget import Budget
from ryu_vnf_app.placement.auto.core import entries
from ryu_vnf_app.placement.auto.core.arrays import (
    COPY,
    HEAP_ITEM,
    INF,
    OPTION,
    PRICED,
    SITE,
    SITING_STATUS,
    Array,
    Siting,
)
from ryu_vnf_app.placement.auto.encoding import starts

if TYPE_CHECKING:  # it loads SciPy
    from ryu_vnf_app.placement.auto.location.costs import LocationCosts

MOST_COPIES = 50_000  # at all sites together
_NO_SIZE = 1e-12


class Effort(NamedTuple):
    iterations: int
    step_factor: float
    mixing: float


AT_THE_ROOT, AT_A_BRANCH = Effort(150, 0.5, 0.05), Effort(40, 0.1, 0.15)
ROOT_ROUNDS = 8


class Suggestion(NamedTuple):
    least_cost: float  # of a plan on these instances
    copies: Array  # by site


class _Branch(NamedTuple):
    bound: float
    serial: int
    least: Array
    most: Array
    prices: Array


def _cover_units(rooms: Array, total: float) -> tuple[Array, int]:
    """Each room and the total in whole units, so that whatever holds the total also covers it in units."""
    binding = rooms < total
    if not binding.any():
        return np.ones(len(rooms), np.int64), 0
    scale = 10.0 ** (6 - math.ceil(math.log10(rooms[binding].max())))
    whole = np.ceil(np.where(binding, rooms, 0) * scale * (1 - 1e-9)).astype(np.int64)
    divisor = np.gcd.reduce(whole)
    needed = math.ceil(min(total * scale / divisor * (1 - 1e-6), 2**40))
    return np.where(binding, whole // divisor, needed), needed


def empty_siting(demands: int, options: int, sites: int, copies: int) -> Siting:
    return Siting(
        status=np.zeros(1, SITING_STATUS),
        sizes=np.zeros(demands),
        first_option=np.zeros(demands + 1, np.int64),
        options=np.zeros(options, OPTION),
        prices=np.zeros(demands, PRICED),
        sites=np.zeros(sites, SITE),
        bids=np.zeros(options, HEAP_ITEM),
        free=np.zeros(copies, COPY),
        ranked=np.zeros(copies, COPY),
        heap=np.zeros(max(copies, demands), HEAP_ITEM),
    )


def _new_siting(costs: LocationCosts) -> Siting:
    """Of the two limits of an instance, it keeps the one that needs more instances."""
    reach, flows = np.isfinite(costs.costs), np.ones(len(costs.demands))
    fills = [(costs.loads, costs.capacities), (flows, costs.max_flows)]
    sizes, rooms = max(fills, key=lambda each: each[0].sum() * np.median(1 / each[1]))
    # Two instances that are both at most half full could be one.
    filled = sum(amounts @ reach / limits for amounts, limits in fills)
    enough = np.where(filled > 1, np.floor(2 * filled) + 1, reach.any(axis=0))
    most = np.minimum(np.minimum(enough, costs.most_copies), MOST_COPIES + 1)
    siting = empty_siting(len(sizes), reach.sum(), len(rooms), min(int(most.sum()), MOST_COPIES))
    sites, status, options = siting.sites, siting.status, siting.options
    sites["units"], status["needed"] = _cover_units(rooms, sizes.sum())
    siting.sizes[:] = sizes = np.maximum(sizes, _NO_SIZE * rooms.min(initial=1))
    sites["cost"], sites["room"] = costs.setups, np.minimum(rooms, 2 * sizes.sum()) * (1 + 1e-8)
    sites["first_bid"], sites["most"] = starts(reach.sum(axis=0)), most
    status["unit"] = costs.setups.mean() or 1
    demands, columns = np.nonzero(reach)
    order = np.lexsort((costs.costs[demands, columns], demands))
    siting.first_option[1:] = reach.sum(axis=1).cumsum()
    options["site"], options["cost"] = columns[order], costs.costs[demands, columns][order]
    # At first, each demand pays its share of a full instance.
    shares = sizes[:, None] / np.maximum(np.minimum(sites["room"], sizes @ reach), sizes.min())
    siting.prices["best"] = (costs.costs + shares * costs.setups).min(axis=1)
    return siting


class Tree:
    """The branch with the lowest bound is always explored next. Costs are without the `offset`."""

    def __init__(self, costs: LocationCosts) -> None:
        self._siting = siting = _new_siting(costs)
        self._serials, self._suggested = count(), set[bytes]()
        self._root_rounds = ROOT_ROUNDS
        self._open: list[_Branch] = []
        self._least_closed = INF  # of the branches that have nothing left to decide
        if siting.sites["most"].sum() <= MOST_COPIES:
            self._add(0.0, siting.sites["least"], siting.sites["most"])
        else:
            self._least_closed = 0.0

    @property
    def is_exhausted(self) -> bool:
        return not self._open

    @property
    def bound(self) -> float:
        """On every plan that serves all demands and is not above a cutoff that `explore` was given."""
        return min(self._least_closed, self._open[0].bound if self._open else INF)

    @property
    def prices(self) -> Array:
        """Of the demands, in the branch that is next."""
        return self._open[0].prices

    def _add(self, bound: float, least: Array, most: Array) -> None:
        limits = least.astype(np.int32), most.astype(np.int32)
        prices = self._siting.prices["best"].astype(np.float32)
        heapq.heappush(self._open, _Branch(bound, next(self._serials), *limits, prices))

    def _ascend(self, least: Array, most: Array, effort: Effort, budget: Budget) -> tuple[float, float]:
        """The bound from the present prices on, and the least cost of the instances that it suggests."""
        status, sites = self._siting.status, self._siting.sites
        sites["least"], sites["most"] = least, most
        status["iterations"], status["failures"], status["bound"] = 0, 0, -INF
        status["step_factor"], status["mixing"] = effort.step_factor, effort.mixing
        least_cost = INF
        for piece in budget.slices(effort.iterations, 1 + 2_000_000 // len(self._siting.options)):
            least_cost = entries.bound_siting(self._siting, piece)
        return float(status["bound"][0]), least_cost

    def explore(self, cutoff: float, budget: Budget) -> Suggestion | None:
        """Bounds one branch and divides it. Returns instances that are worth a try, if it finds new ones."""
        branch, sites = heapq.heappop(self._open), self._siting.sites
        if branch.bound > cutoff:
            self._open.clear()
            return None
        self._siting.status["cutoff"], self._siting.prices["best"] = cutoff, branch.prices
        effort = AT_THE_ROOT if self._root_rounds else AT_A_BRANCH
        bound, least_cost = self._ascend(branch.least, branch.most, effort, budget)
        bound, copies = max(bound, branch.bound), sites["suggested"].copy()
        if budget.is_over():
            heapq.heappush(self._open, branch)
            return None
        if least_cost == INF:  # the bound is above the cutoff, or a demand has no site left
            return None
        if self._root_rounds:  # a plan from one round makes the steps of the next fit better
            self._root_rounds -= 1
            self._add(bound, sites["least"], sites["most"])
        elif (sites["least"] < sites["most"]).any():
            self._divide(bound)
        elif (branch.least < branch.most).any():  # its last decisions may have come after the suggestion
            self._add(bound, sites["least"], sites["most"])
        else:
            self._least_closed = min(self._least_closed, max(bound, least_cost))
        key = np.flatnonzero(copies).tobytes() + copies[copies > 0].tobytes()
        if least_cost > cutoff or key in self._suggested:
            return None
        self._suggested.add(key)
        if self._siting.status["needed"]:
            least_cost = max(least_cost, self._ascend(copies, copies, AT_A_BRANCH, budget)[0])
        return Suggestion(least_cost, copies) if least_cost <= cutoff else None

    def _divide(self, bound: float) -> None:
        """At the dear site whose mean copies are furthest from a whole number."""
        sites = self._siting.sites
        least, most, mean = sites["least"], sites["most"], sites["mean_copies"]
        doubt = np.abs(mean - np.round(mean)) + 0.01 * np.minimum(mean, 1)
        site = np.argmax(
            np.where(least < most, doubt * (sites["cost"] + 0.1 * self._siting.status["unit"]), -1)
        )
        fewer, more = most.copy(), least.copy()
        fewer[site] = np.clip(math.floor(mean[site]), least[site], most[site] - 1)
        more[site] = fewer[site] + 1
        self._add(bound, least, fewer)
        self._add(bound, more, most)
