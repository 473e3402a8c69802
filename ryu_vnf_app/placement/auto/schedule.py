"""A first plan, then a bound, then rounds of annealing that grow until time is up or they stop paying."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Callable, TypeVar

import numpy as np

from ryu_vnf_app.placement.auto.bound import Bound
from ryu_vnf_app.placement.auto.budget import Budget
from ryu_vnf_app.placement.auto.core.arrays import INF, Routes
from ryu_vnf_app.placement.auto.pricing import Priced
from ryu_vnf_app.placement.auto.searcher import Searcher
from ryu_vnf_app.placement.options import Options

Result = TypeVar("Result")

FIRST_DISCOUNT = 0.3  # of its price, what an instance seems to cost while the first plan is made
LEAST_HEAT, MOST_HEAT = 0.03, 0.3  # at the start of a cooling
# Fruitless moves before the search gives up, for each way to serve a request, at a time limit of 1 s.
PATIENCE, REPLANNING_PATIENCE = 150, 3
SHARED_FROM = 20_000  # with less patience than this, a second thread is not worth its core
BOUND_ITERATIONS, REPLANNING_BOUND_ITERATIONS = 2000, 150


def in_threads(tasks: Sequence[Callable[[], Result]], threads: int) -> list[Result]:
    if threads == 1:
        return [task() for task in tasks]
    with ThreadPoolExecutor(threads, thread_name_prefix="auto") as pool:
        return list(pool.map(lambda task: task(), tasks))


class Schedule:
    def __init__(
        self, priced: Priced, routes: Routes, options: Options, budget: Budget, threads: int
    ) -> None:
        self._priced, self._routes, self._options, self._budget = priced, routes, options, budget
        self._seeds = np.random.SeedSequence(options.seed)
        self._replanning = bool(priced.encoding.previous_routes)
        model = priced.model
        ways = np.isfinite(model.toll).sum(axis=1) @ model.demands["length"] + len(model.demands)
        patience = REPLANNING_PATIENCE if self._replanning else PATIENCE
        self._patience = 300 + patience * ways * math.sqrt(options.time_limit)
        self._threads = threads if self._patience >= SHARED_FROM else 1
        self._moves_left = INF if options.iterations is None else options.iterations
        self.moves = 0
        self.best = Searcher(priced, routes, self._random())
        self.best.adopt()
        self.best.place(budget.part(1.1), FIRST_DISCOUNT)
        self.first_plan_at = time.monotonic()
        self.bound = Bound(priced.plain)

    def _random(self) -> np.random.Generator:
        return np.random.default_rng(self._seeds.spawn(1)[0])

    def _is_over(self) -> bool:
        return self.bound.meets(self.best.cost) or self._budget.is_over()

    def _allow(self, moves: float) -> int:
        moves = int(min(moves, self._moves_left))
        self._moves_left -= moves
        return moves

    def _anneal(self, searcher: Searcher, moves: int, heat: float, budget: Budget) -> int:
        enough = self.bound.value + self._priced.model.terms["tie"][0]
        made = searcher.anneal(moves, heat, budget, enough)
        if searcher.cost <= enough and not budget.repeatable:
            budget.done.set()
        return made

    def run(self, budget: Budget) -> None:
        self._budget = budget
        requests = len(self._priced.model.requests) + len(self._priced.model.demands)
        if not self._is_over():
            moves = self._allow(min(100 + requests, self._moves_left / 4))
            self.moves += self._anneal(self.best, moves, 0.02, self._budget.part(0.05))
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
        """A second thread goes on searching meanwhile."""
        budget, searcher = self._budget.part(0.45), self.best
        iterations = REPLANNING_BOUND_ITERATIONS if self._replanning else BOUND_ITERATIONS
        tasks: list[Callable[[], int | None]] = [partial(self.bound.climb, searcher.cost, iterations, budget)]
        if self._threads > 1:
            moves = self._allow(min(moves, self._moves_left / 4))
            tasks.append(partial(searcher.anneal, moves, 2 * LEAST_HEAT, budget, -INF))
        self.moves += sum(made or 0 for made in in_threads(tasks, len(tasks)))

    def _round(self, turn: int, moves: int) -> int:
        """Searches take turns to go on from the best plan and to start afresh from the relaxation."""

        def search(random: np.random.Generator, afresh: bool) -> tuple[Searcher, int]:
            searcher = Searcher(self._priced, self._routes, random) if afresh else self.best.fork(random)
            searcher.follow(self.bound.guide)
            if afresh:
                searcher.adopt(kept_only=True)
                searcher.place(self._budget, discount=1, trust=random.uniform(0.7, 1.3))
            hottest = min(MOST_HEAT, LEAST_HEAT * 2 ** (turn + 1))  # a short round has no time to cool
            heat = LEAST_HEAT * (hottest / LEAST_HEAT) ** random.random()
            return searcher, self._anneal(searcher, moves, heat, self._budget)

        starts = [(turn + thread) % 2 == self._replanning for thread in range(self._threads)]
        if turn == 0 and not self._replanning:
            starts = [True] * self._threads
        tasks = [partial(search, self._random(), afresh) for afresh in starts]
        results = in_threads(tasks, self._threads)
        for searcher, made in results:
            self.moves += made
            if searcher.cost < self.best.cost - self._priced.model.terms["tie"][0]:
                self.best = searcher
        return sum(made for _, made in results)
