"""Takes turns between the tree, which suggests instances, and seating the demands on the best of those."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass

import numpy as np

from ryu_vnf_app.model import Instance, Plan, Problem
from ryu_vnf_app.placement.auto import rejections
from ryu_vnf_app.placement.auto.bound import common_divisor, rounded_up
from ryu_vnf_app.placement.auto.budget import Budget
from ryu_vnf_app.placement.auto.core.arrays import INF, Array
from ryu_vnf_app.placement.auto.location.costs import LocationCosts
from ryu_vnf_app.placement.auto.location.cover import cover_from_core, is_cover
from ryu_vnf_app.placement.auto.location.tree import Tree
from ryu_vnf_app.placement.auto.seats import Instances, Stops, find_seats
from ryu_vnf_app.placement.auto.some_sites import with_sites
from ryu_vnf_app.placement.fitting import Fitter

FIRST_SWEEPS, MOST_SWEEPS_PER_DEMAND = 600, 3000
MOST_CANDIDATES = 200
SEATING_SHARE = 0.25  # of the time, while the tree has branches
SHARE_BEFORE_HIGHS, HIGHS_SHARE = 0.2, 0.8  # for a set cover; the second of the time that is left


@dataclass
class _Candidate:
    least_cost: float
    sites: Array  # of each instance
    sweeps: int = FIRST_SWEEPS  # of its next try
    found: float = INF  # the lowest cost so far


class LocationSearch:
    """`cost` and `bound` are for the arrays, whose walks may be cheaper than any real ones."""

    def __init__(self, problem: Problem, seed: int) -> None:
        self._problem, self._random = problem, np.random.default_rng(seed)
        self._costs = costs = LocationCosts(problem)
        self._tree = Tree(costs) if costs.demands else None
        travel = costs.costs[np.isfinite(costs.costs)]
        in_shares = travel.any() and any(demand.splittable for demand in costs.demands)
        self._step = 0.0 if in_shares else common_divisor(np.concatenate([costs.setups, np.unique(travel)]))
        self._candidates: list[_Candidate] = []
        self._best = INF if costs.demands else 0.0
        self._best_sites = self._best_seats = np.zeros(0, np.int64)

    @property
    def _cutoff(self) -> float:
        """The most that a better plan can cost. Above the penalty, one that rejects a demand may win."""
        return min(self._best * (1 - 1e-10) - max(1e-12, 0.999 * self._step), self._costs.least_penalty)

    @property
    def bound(self) -> float:
        proven = INF if self._tree is None else self._tree.bound
        proven = rounded_up(proven, self._step) if proven < INF else INF
        return self._costs.offset + min(proven, self._best, self._costs.least_penalty)

    def run(self, budget: Budget) -> None:
        """Until no better plan can exist, none is likely to be found, or the time is up."""
        tree = self._tree
        if tree is not None and is_cover(self._costs):
            self._take_turns(budget.part(SHARE_BEFORE_HIGHS))
            if tree.bound <= self._cutoff and not (tree.is_exhausted or budget.is_over()):
                sites = cover_from_core(self._costs, tree.prices, budget.part(HIGHS_SHARE).deadline)
                if sites is not None:
                    self._seat(_Candidate(0, sites), budget)
        self._take_turns(budget)

    def _take_turns(self, budget: Budget) -> None:
        tree, started, seating_s = self._tree, time.monotonic(), 0.0
        while tree is not None and not budget.is_over() and tree.bound <= self._cutoff:
            now = time.monotonic()
            if self._candidates and (tree.is_exhausted or seating_s <= SEATING_SHARE * (now - started)):
                self._seat(min(self._candidates, key=self._rank), budget)
                seating_s += time.monotonic() - now
            elif tree.is_exhausted:
                return
            elif (found := tree.explore(self._cutoff, budget)) is not None:
                sites = np.repeat(np.arange(len(found.copies)), found.copies)
                self._candidates.append(_Candidate(found.least_cost, sites))
                if len(self._candidates) > MOST_CANDIDATES:
                    self._candidates.sort(key=self._rank)
                    self._candidates.pop()

    def _rank(self, candidate: _Candidate) -> tuple[float, float]:
        """Its share of the sweeps grows with what it could save, and with how near it has come."""
        if self._best == INF:
            return candidate.sweeps, candidate.least_cost
        saving = self._best - candidate.least_cost
        missed = 0 if candidate.sweeps == FIRST_SWEEPS else min(candidate.found - self._best, 3 * saving)
        return candidate.sweeps * (1 + missed / saving) ** 2 / saving, 0

    def _seat(self, candidate: _Candidate, budget: Budget) -> None:
        costs, sites = self._costs, candidate.sites
        stops = Stops(costs.loads, np.ones(len(costs.loads)), costs.costs)
        instances = Instances(sites, costs.capacities[sites], costs.max_flows[sites])
        seats = find_seats(stops, instances, candidate.sweeps, self._random, budget)
        candidate.sweeps *= 2
        if seats is not None:
            travel = costs.costs[np.arange(len(seats)), sites[seats]].sum()
            cost = float(travel + costs.setups[sites[np.unique(seats)]].sum())
            candidate.found = min(candidate.found, cost)
            if cost < self._best:
                self._best, self._best_sites, self._best_seats = cost, sites, seats
        most_sweeps = MOST_SWEEPS_PER_DEMAND * len(costs.demands)
        self._candidates = [
            each
            for each in self._candidates
            if each.least_cost <= self._cutoff and each.sweeps <= most_sweeps
        ]

    def plan(self, deadline: float) -> Plan | None:
        """The best seats, with walks. None if no seats were found."""
        if math.isinf(self._best):
            return None
        costs, seats = self._costs, self._best_seats.tolist()
        instances = {
            seat: Instance(
                id=f"{costs.function}-{number}",
                function=costs.function,
                node=costs.sites[self._best_sites[seat]],
            )
            for number, seat in enumerate(sorted(set(seats)), 1)
        }
        used = with_sites(self._problem, {each.node for each in instances.values()})
        fitter = Fitter(used, Plan(instances=list(instances.values())))
        for demand, seat in zip(costs.demands, seats):
            fitter.place_over(demand, [(1.0, [instances[seat].id])])
        for demand in self._problem.demands:
            if demand.id not in fitter.routes and (demand.best_effort or not demand.chain):
                fitter.place(demand)
        routes = [route for each in fitter.routes.values() for route in each]
        return rejections.complete(self._problem, fitter.used_instances(), routes, deadline)
