"""The order of work when the demands only just fit: rounds of negotiation, annealing and bounds."""

from __future__ import annotations

import math
from functools import partial
from typing import Callable, Optional

import numpy as np
from numpy.random import Generator

from ryu_vnf_app.model import Plan, measure
from ryu_vnf_app.placement.auto.bound import Bound
from ryu_vnf_app.placement.auto.budget import Budget
from ryu_vnf_app.placement.auto.core.arrays import BEST, INF
from ryu_vnf_app.placement.auto.negotiator import Negotiator, fits_in_memory, negotiable
from ryu_vnf_app.placement.auto.neighbourhood import serve_more
from ryu_vnf_app.placement.auto.network_bound import bound_on_network, least_unserved
from ryu_vnf_app.placement.auto.pricing import Priced
from ryu_vnf_app.placement.auto.reannealing import Reannealer
from ryu_vnf_app.placement.auto.rejections import unexplained
from ryu_vnf_app.placement.auto.schedule import BOUND_ITERATIONS, in_threads
from ryu_vnf_app.placement.auto.searcher import Searcher
from ryu_vnf_app.placement.options import Options

ROUND_SHARE, SHORTEST_ROUND_S = 0.25, 0.4  # of the time that is left

Outcome = tuple[Optional[Plan], int]  # with the moves made
Job = Callable[[Generator, int, Budget], Outcome]  # takes the most moves


def is_squeezed(searcher: Searcher) -> bool:
    """Whether a search rejects a demand that a negotiation might find room for."""
    rejected = searcher.search.routes.placed[BEST]["parts"] == 0
    model = searcher.model
    return bool((rejected & negotiable(model)).any()) and searcher.falls_short and fits_in_memory(model)


class Squeeze:
    """Each round has two jobs, which both start from `best`.

    While requests are rejected, negotiations look for room. Afterwards the job that gained last goes on, and
    the others take turns beside it. With a running plan it only looks for room.
    """

    def __init__(self, priced: Priced, plan: Plan, bound: Bound, options: Options, threads: int) -> None:
        self._priced, self._bound, self._options, self._threads = priced, bound, options, threads
        self._problem, self._seeds = priced.encoding.problem, np.random.SeedSequence([options.seed, 1])
        self.best, self.moves, self._reannealer = plan, 0, Reannealer(priced, bound.guide)
        self.least_unserved = 0.0  # in any plan
        self._replanning = options.previous is not None
        self._has_bounded_unserved, self._has_bounded_cost = False, not priced.encoding.network_limited
        self._savers_started = 0
        # Which of `_savers` gave `best` in the last round. Not the method itself, which would make a cycle.
        self._leader: int | None = None

    def run(self, budget: Budget) -> None:
        """Until the bound meets the cost, a limit is reached, or the search stalls."""
        count, options = max(1, int(negotiable(self._priced.model).sum())), self._options
        patience = 300 * math.pow(count, 1.5) * math.sqrt(options.time_limit)
        moves, fruitless, turn = 100 * count, 0, 0
        left = INF if options.iterations is None else options.iterations
        while not (budget.is_over() or self._is_done()) and fruitless < patience and left > 0:
            before = self.best.cost
            made = self._round(turn, int(min(moves, math.ceil(left / 4) if left < INF else INF)), budget)
            fruitless = 0 if self.best.cost < before else fruitless + max(made, count)
            self.moves, left = self.moves + made, left - max(made, 1)
            moves, turn = min(2 * moves, int(patience)), turn + 1
            options.report(f"cost {self.best.cost:g}, bound {self._bound.value:g}, {self.moves} moves")

    def _is_done(self) -> bool:
        now, least = self._rejected_requests()
        return self._bound.meets(self.best.cost) or (self._replanning and now == least)

    def _round(self, turn: int, moves: int, budget: Budget) -> int:
        share = max(ROUND_SHARE, min(1, SHORTEST_ROUND_S / max(1e-9, budget.seconds_left())))
        jobs, savers, threads = self._jobs(turn), self._savers(), min(2, self._threads)

        def timed(job: Job, seed: np.random.SeedSequence) -> Outcome:
            return job(np.random.default_rng(seed), moves, budget.part(share))

        tasks = [partial(timed, *each) for each in zip(jobs, self._seeds.spawn(len(jobs)))]
        results, self._leader = in_threads(tasks, threads, budget), None
        for job, (plan, _) in zip(jobs, results):
            if plan is not None and plan.cost < self.best.cost:
                self.best, self._leader = plan, savers.index(job) if job in savers else None
        return sum(made for _, made in results)

    def _rejected_requests(self) -> tuple[int, int]:
        """Of the requests that a negotiation could serve: how many are rejected now, and how many must be."""
        model, rejected = self._priced.model, {each.demand for each in self.best.rejected}
        is_rejected = np.array([each.id in rejected for each in self._problem.demands])
        now = int(np.maximum(1, model.demands["length"])[is_rejected & negotiable(model)].sum())
        avoidable = measure(self._problem, self.best).unserved - self.least_unserved if now else 0
        return now, max(0, math.ceil(now - avoidable - 1e-9))

    def _savers(self) -> list[Job]:
        """The jobs that lower the cost of what is served."""
        with_tolls: list[Job] = [self._anneal_with_tolls] if self._priced.encoding.network_limited else []
        return [*with_tolls, self._negotiate_cost, self._anneal]

    def _next_saver(self) -> Job:
        savers, started = self._savers(), self._savers_started
        self._savers_started += 1
        return savers[started % len(savers)]

    def _jobs(self, turn: int) -> list[Job]:
        """Each of the two bounds is raised once."""
        now, least = self._rejected_requests()
        if now == least:
            first = self._next_saver() if self._leader is None else self._savers()[self._leader]
            if not now and not self._has_bounded_cost:
                self._has_bounded_cost = True
                return [first, self._bound_cost]
            return [first, self._next_saver()]
        # Aiming at the least at once is quick where that can be reached, and leads nowhere otherwise.
        first = partial(self._negotiate, least if turn % 2 == 0 else now - 1, now)
        if turn == 0:
            return [first, partial(self._negotiate, (least + now) // 2, now)]
        if not self._has_bounded_unserved:
            self._has_bounded_unserved = True
            return [first, self._bound_unserved]
        if self._replanning:
            return [first]
        if turn % 2 == 0 and self._options.iterations is None:
            return [first, self._ask_highs]
        return [first, self._next_saver()]

    def _negotiate(self, allowance: int, now: int, random: Generator, moves: int, budget: Budget) -> Outcome:
        """With an allowance below the requests that are rejected `now`, it ends once it keeps that.

        Not so with a running plan: going on lets the demands that need not have moved go back.
        """
        negotiator = Negotiator(self._priced, self.best, allowance, random)
        gain = self._problem.objective.unserved * (now - allowance - 0.5)
        ends_early = allowance < now and not self._replanning
        made = negotiator.run(moves, budget, self.best.cost - gain if ends_early else -INF)
        gained = negotiator.cost < self.best.cost
        return unexplained(self._problem, *negotiator.result()) if gained else None, made

    def _negotiate_cost(self, random: Generator, moves: int, budget: Budget) -> Outcome:
        now, _ = self._rejected_requests()
        return self._negotiate(now, now, random, moves, budget)

    def _anneal(self, random: Generator, moves: int, budget: Budget) -> Outcome:
        return self._reannealer.anneal(self.best, random, moves, budget)

    def _anneal_with_tolls(self, random: Generator, moves: int, budget: Budget) -> Outcome:
        return self._reannealer.anneal_with_tolls(self.best, random, moves, budget)

    def _ask_highs(self, random: Generator, _moves: int, budget: Budget) -> Outcome:
        return serve_more(self._priced, self.best, self._reannealer, random, budget), 0

    def _bound_unserved(self, _random: Generator, _moves: int, budget: Budget) -> Outcome:
        known = measure(self._problem, self.best).unserved
        self.least_unserved = least_unserved(self._priced.encoding, known, BOUND_ITERATIONS, budget)
        self._bound.raise_to(self.least_unserved * self._problem.objective.unserved)
        return None, 0

    def _bound_cost(self, _random: Generator, _moves: int, budget: Budget) -> Outcome:
        def is_enough(proven: float) -> bool:
            self._bound.raise_to(proven)
            return self._bound.meets(self.best.cost)

        bound_on_network(self._priced.plain, self.best.cost, BOUND_ITERATIONS, budget, is_enough)
        return None, 0
