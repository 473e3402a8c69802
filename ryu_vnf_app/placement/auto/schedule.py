"""A first plan, then a bound, then rounds of annealing that grow until time is up or they stop paying."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from threading import Event
from typing import Callable, TypeVar

import numpy as np

from ryu_vnf_app.placement.auto.bound import Bound
from ryu_vnf_app.placement.auto.budget import Budget
from ryu_vnf_app.placement.auto.core.arrays import INF, Model, Routes
from ryu_vnf_app.placement.auto.pricing import Priced
from ryu_vnf_app.placement.auto.repacking import repack
from ryu_vnf_app.placement.auto.searcher import Searcher
from ryu_vnf_app.placement.options import Options

Result = TypeVar("Result")

FIRST_DISCOUNT = 0.3  # of its price, what an instance seems to cost while the first plan is made
LOW_TEMPERATURE, MILD_TEMPERATURE, HIGH_TEMPERATURE = 0.03, 0.1, 0.3  # at the start of a cooling
GRACE_SECONDS = 1.0
SHARED_FROM = 20_000  # with less patience than this, a second thread is not worth its core
BOUND_ITERATIONS, REPLANNING_BOUND_ITERATIONS = 2000, 150
SEATING_MOVES = 150  # for each move of the annealing, which takes many times as long


def in_threads(tasks: Sequence[Callable[[], Result]], threads: int, budget: Budget) -> list[Result]:
    """The results of the tasks, in order. With one thread, they run in the caller's."""
    if threads == 1:
        return [task() for task in tasks]
    with ThreadPoolExecutor(threads, thread_name_prefix="auto") as pool:
        try:
            return list(pool.map(lambda task: task(), tasks))
        except BaseException:
            budget.done.set()  # or Ctrl-C would wait for the deadline
            raise


def _patience(model: Model, replanning: bool, time_limit: float) -> float:
    """How many fruitless moves end the search. Re-planning is brief, because it is done again and again."""
    ways = float(np.isfinite(model.detour_cost).sum(axis=1) @ model.demands["length"]) + len(model.demands)
    return 300 + (3 * ways if replanning else 7 * math.pow(ways, 1.8)) * math.sqrt(time_limit)


class Schedule:
    """The order of work in one run: which searches start, from where, and for how long.

    Creating it makes the first plan. `best` is the search with the cheapest plan so far.
    """

    def __init__(
        self, priced: Priced, routes: Routes, options: Options, budget: Budget, threads: int
    ) -> None:
        self._priced, self._routes, self._options, self._budget = priced, routes, options, budget
        self._seeds = np.random.SeedSequence(options.seed)
        self._replanning = bool(priced.encoding.previous_routes)
        self._patience = _patience(priced.model, self._replanning, options.time_limit)
        self._threads = threads if self._patience >= SHARED_FROM else 1
        self._moves_left = INF if options.iterations is None else options.iterations
        self.moves, started = 0, time.monotonic()
        self.best = self._first_plan(lightest_first=False)
        self.first_plan_at = time.monotonic()
        self.first_plan_took_s = self.first_plan_at - started
        if self.best.falls_short and not budget.is_over():  # light demands leave room for more
            self.best = min(self.best, self._first_plan(lightest_first=True), key=lambda each: each.cost)
        self.bound = Bound(priced.plain)

    def _first_plan(self, lightest_first: bool) -> Searcher:
        searcher = Searcher(self._priced, self._routes, self._random())
        searcher.adopt()
        # A demand that is never tried is rejected, which is worse than being a little late.
        grace = Budget(self._budget.deadline + GRACE_SECONDS)
        searcher.place(grace, FIRST_DISCOUNT, lightest_first=lightest_first)
        return searcher

    def _random(self) -> np.random.Generator:
        return np.random.default_rng(self._seeds.spawn(1)[0])

    def _is_over(self) -> bool:
        return self.bound.meets(self.best.cost - self.best.price_of_change) or self._budget.is_over()

    def _allow(self, moves: float) -> int:
        moves = int(min(moves, self._moves_left))
        self._moves_left -= moves
        return moves

    def _anneal(self, searcher: Searcher, moves: int, start_temperature: float, budget: Budget) -> int:
        enough = self.bound.value + self._priced.model.terms["tie"][0]
        made = searcher.anneal(moves, start_temperature, budget, enough)
        if searcher.cost <= enough and not budget.repeatable:
            budget.done.set()
        return made

    def _repack(self, searcher: Searcher, moves: int) -> None:
        """Not with a running plan, in which every demand that changes its instance has a price."""
        if not self._replanning:
            repack(searcher, SEATING_MOVES * moves, self._budget.part(0.5))

    def run(self, budget: Budget) -> None:
        """Improves the plan and the bound until they meet, a limit is reached, or the search stalls."""
        self._budget = budget
        requests = len(self._priced.model.requests) + len(self._priced.model.demands)
        if not self._is_over():
            descent = self._allow(min(100 + requests, self._moves_left / 4))
            self.moves += self._anneal(self.best, descent, 0.02, self._budget.part(0.05))
            self._repack(self.best, descent)
        if not self._is_over():
            self._raise_bound(2 * requests)
        moves, fruitless, seconds, turn = min(200 + requests, self._patience / 2), 0.0, 0.0, 0
        while not self._is_over() and self._moves_left and fruitless < self._patience:
            before, started = self.best.cost, time.monotonic()
            last = not self._budget.repeatable and 5 * seconds > self._budget.seconds_left()
            made = self._round(turn, self._allow(8 * moves if last else moves))
            fruitless = (
                0 if self.best.cost < before - self._priced.model.terms["tie"][0] else fruitless + made
            )
            self._options.report(f"cost {self.best.cost:g}, bound {self.bound.value:g}, {self.moves} moves")
            moves, seconds, turn = 2 * moves, time.monotonic() - started, turn + 1

    def _raise_bound(self, moves: int) -> None:
        """A second thread goes on searching meanwhile. To repeat, neither may watch the other."""
        budget, best, first_cost = replace(self._budget.part(0.45), done=Event()), self.best, self.best.cost
        iterations = REPLANNING_BOUND_ITERATIONS if self._replanning else BOUND_ITERATIONS

        def climb() -> None:
            try:
                self.bound.climb(lambda: first_cost if budget.repeatable else best.cost, iterations, budget)
            finally:
                if not budget.repeatable:
                    budget.done.set()

        def search() -> None:
            if budget.repeatable:
                self.moves += best.anneal(
                    self._allow(min(moves, self._moves_left / 4)), MILD_TEMPERATURE, budget, -INF
                )
            while not budget.repeatable and not budget.is_over():
                self.moves += best.anneal(moves, MILD_TEMPERATURE, budget, -INF)

        in_threads([climb, search][: self._threads], self._threads, budget)

    def _round(self, turn: int, moves: int) -> int:
        """Searches take turns to go on from the best plan and to start afresh from the relaxation."""

        def search(random: np.random.Generator, afresh: bool) -> tuple[Searcher, int]:
            searcher = Searcher(self._priced, self._routes, random) if afresh else self.best.fork(random)
            searcher.follow(self.bound.guide)
            if afresh:
                searcher.adopt(kept_only=True)
                lightest_first = self.best.falls_short and random.random() < 0.7
                searcher.place(self._budget, 1, random.uniform(0.7, 1.3), lightest_first)
            # A short round has no time to cool.
            hottest = min(HIGH_TEMPERATURE, LOW_TEMPERATURE * 2 ** (turn + 2))
            start_temperature = LOW_TEMPERATURE * (hottest / LOW_TEMPERATURE) ** random.random()
            made = self._anneal(searcher, moves, start_temperature, self._budget.part(0.97))
            self._repack(searcher, made)
            return searcher, made

        starts = [(turn + thread) % 2 == self._replanning for thread in range(self._threads)]
        if turn == 0 and not self._replanning:
            starts = [True] * self._threads
        tasks = [partial(search, self._random(), afresh) for afresh in starts]
        results = in_threads(tasks, self._threads, self._budget)
        for searcher, made in results:
            self.moves += made
            if searcher.cost < self.best.cost - self._priced.model.terms["tie"][0]:
                self.best = searcher
        return sum(made for _, made in results)
