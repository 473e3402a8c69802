"""The order of work when the demands only just fit: rounds of negotiation, annealing and bounds."""

from __future__ import annotations

import math
from functools import partial
from typing import Callable

import numpy as np

from ryu_vnf_app.model import Plan, measure
from ryu_vnf_app.placement.auto.bound import Bound, least_unserved
from ryu_vnf_app.placement.auto.budget import Budget
from ryu_vnf_app.placement.auto.core.arrays import BEST, INF
from ryu_vnf_app.placement.auto.decoding import decode
from ryu_vnf_app.placement.auto.encoding import Encoding
from ryu_vnf_app.placement.auto.incumbents import with_incumbents
from ryu_vnf_app.placement.auto.negotiator import Negotiator, fits_in_memory, movable, negotiable
from ryu_vnf_app.placement.auto.pricing import Priced, Weights, price
from ryu_vnf_app.placement.auto.rejections import unexplained
from ryu_vnf_app.placement.auto.schedule import BOUND_ITERATIONS, in_threads
from ryu_vnf_app.placement.auto.searcher import Searcher
from ryu_vnf_app.placement.options import Options

ROUND_SHARE, SHORTEST_ROUND_S = 0.25, 0.4  # of the time that is left
START_TEMPERATURE = 0.06

Job = Callable[[int, Budget], "tuple[Plan | None, int]"]  # takes the most moves, and gives those it made


def is_squeezed(searcher: Searcher) -> bool:
    """Whether a search rejects a demand that a negotiation might find room for."""
    rejected = searcher.search.routes.placed[BEST]["parts"] == 0
    model = searcher.model
    return bool((rejected & negotiable(model)).any()) and searcher.falls_short and fits_in_memory(model)


class Squeeze:
    """Each round has two jobs, which both start from `best`.

    Negotiation finds room, and moves between plans that have no valid neighbour. Annealing is quicker where
    there is room to spare, so it gets both jobs for as long as it gains more.
    """

    def __init__(self, priced: Priced, plan: Plan, bound: Bound, options: Options, threads: int) -> None:
        self._priced, self._bound, self._options, self._threads = priced, bound, options, threads
        self._problem, self._seeds = priced.encoding.problem, np.random.SeedSequence([options.seed, 1])
        self.best, self.moves, self._guide = plan, 0, bound.guide.copy()
        self.least_unserved = 0.0  # in any plan
        self._has_bounded_unserved, self._has_bounded_cost = False, not priced.encoding.network_limited
        self._annealed_costs: list[float] = []  # in this round
        self._annealing_leads = True  # it gave the last round's best plan, or has not been tried

    def run(self, budget: Budget) -> None:
        """Until the bound meets the cost, a limit is reached, or the search stalls."""
        count, options = int(negotiable(self._priced.model).sum()), self._options
        patience = 300 * math.pow(count, 1.5) * math.sqrt(options.time_limit)
        moves, fruitless, turn = 100 * count, 0, 0
        left = INF if options.iterations is None else options.iterations
        while (
            not (budget.is_over() or self._bound.meets(self.best.cost)) and fruitless < patience and left > 0
        ):
            share = max(ROUND_SHARE, min(1, SHORTEST_ROUND_S / max(1e-9, budget.seconds_left())))
            most = int(min(moves, math.ceil(left / 4) if left < INF else INF))
            results = in_threads(
                [partial(self._timed, job, most, budget, share) for job in self._jobs(turn)],
                min(2, self._threads),
                budget,
            )
            before, made = self.best.cost, sum(made for _, made in results)
            self.best = min([self.best, *(plan for plan, _ in results if plan)], key=lambda plan: plan.cost)
            if self._annealed_costs:
                self._annealing_leads = min(self._annealed_costs) == self.best.cost < before
                self._annealed_costs.clear()
            fruitless = 0 if self.best.cost < before else fruitless + max(made, count)
            self.moves, left = self.moves + made, left - max(made, 1)
            moves, turn = min(2 * moves, int(patience)), turn + 1
            options.report(f"cost {self.best.cost:g}, bound {self._bound.value:g}, {self.moves} moves")

    @staticmethod
    def _timed(job: Job, moves: int, budget: Budget, share: float) -> tuple[Plan | None, int]:
        return job(moves, budget.part(share))

    def _jobs(self, turn: int) -> list[Job]:
        """A negotiation and one other job. Each of the two bounds is raised once."""
        unserved, lengths = measure(self._problem, self.best).unserved, self._priced.model.demands["length"]
        rejected = {each.demand for each in self.best.rejected}
        is_rejected = np.array([each.id in rejected for each in self._problem.demands])
        # Of the requests that a negotiation could serve: how many are rejected now, and how many must be.
        now = int(np.maximum(1, lengths)[is_rejected & movable(self._priced, self.best)].sum())
        least = max(0, math.ceil(now - (unserved - self.least_unserved) - 1e-9))
        first, second = (np.random.default_rng(seed) for seed in self._seeds.spawn(2))
        # Aiming at the least at once is quick where that can be reached, and leads nowhere otherwise.
        aim = least if turn % 2 == 0 else max(least, now - 1)
        other: Job = partial(self._negotiate, now, now, second)
        if turn == 0:
            other = partial(self._negotiate, (least + now) // 2, now, second)
        elif now and not self._has_bounded_unserved:
            other, self._has_bounded_unserved = partial(self._bound_unserved, unserved), True
        elif self._annealing_leads or turn % 2:
            other = partial(self._anneal, second)
        if turn and not now and not self._has_bounded_cost:
            self._has_bounded_cost = True
            return [self._bound_cost, other]
        if turn > 1 and not now and self._annealing_leads:
            return [partial(self._anneal, first), other]
        return [partial(self._negotiate, aim, now, first), other]

    def _negotiate(
        self, allowance: int, now: int, random: np.random.Generator, moves: int, budget: Budget
    ) -> tuple[Plan | None, int]:
        """With an allowance below the requests that are rejected `now`, it ends once it keeps that."""
        negotiator = Negotiator(self._priced, self.best, allowance, random)
        gain = self._problem.objective.unserved * (now - allowance - 0.5)
        made = negotiator.run(moves, budget, self.best.cost - gain if allowance < now else -INF)
        gained = negotiator.cost < self.best.cost
        return unexplained(self._problem, *negotiator.result()) if gained else None, made

    def _anneal(self, random: np.random.Generator, moves: int, budget: Budget) -> tuple[Plan | None, int]:
        encoding = Encoding(self._problem, self.best)
        priced = price(encoding, Weights(**dict(self._problem.objective)))
        searcher = Searcher(*with_incumbents(priced, Options(previous=self.best)), random)
        searcher.adopt()
        searcher.place(budget, discount=1)
        searcher.follow(self._guide)
        made = searcher.anneal(moves, START_TEMPERATURE, budget, -INF)
        searcher.return_to_best()
        plan = unexplained(self._problem, *decode(encoding, searcher.search))
        self._annealed_costs.append(plan.cost)
        return plan, made

    def _bound_unserved(self, known: float, _moves: int, budget: Budget) -> tuple[None, int]:
        self.least_unserved = least_unserved(self._priced.encoding, known, BOUND_ITERATIONS, budget)
        self._bound.raise_to(self.least_unserved * self._problem.objective.unserved)
        return None, 0

    def _bound_cost(self, _moves: int, budget: Budget) -> tuple[None, int]:
        self._bound.climb_on_network(self.best.cost, BOUND_ITERATIONS, budget)
        return None, 0
