"""`pareto-annealing`: MO-VNFCP, Algorithm 1.

Several solutions each walk through their neighbours. A better neighbour is always taken; a worse or an
incomparable one with a chance that falls with the temperature and adapts to the last level's counts
(equations 14 to 16). A short trial gives the first level its counts, as in the authors' own program. All
neighbours that are met compete for the front. No guarantee.

An iteration makes one neighbour of each solution. Without an iteration limit, each temperature level gets an
equal share of the time, and the run ends early after 1,000 iterations for each function in the demands'
chains.

These parts are this project's design:

- Every solution is feasible, whereas the paper also walks through solutions that break limits. A demand that
  does not fit is unserved, and serving more comes before all four objectives.
- The paper leaves the random choices open. The more a demand's delay exceeds its least possible one, the
  likelier it is to be moved. The fewer stops an instance has, the likelier it is to be emptied.
- Instances are packed by first fit as demands move. They are packed again, largest first, where that might
  save an instance.

The package's docstring says how a problem outside the paper's model is treated.
"""

from __future__ import annotations

import math
import random
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, Callable, Literal, Optional

from pydantic import Field, ValidationError

from ryu_vnf_app.model import Front, InputError, InvalidPlan, Plan, Problem, make_plan, measure
from ryu_vnf_app.model.base import Amount, Record
from ryu_vnf_app.placement.adaptation import adapt
from ryu_vnf_app.placement.free_routes import refusal
from ryu_vnf_app.placement.lange import starts
from ryu_vnf_app.placement.lange.archive import Archive, dominates
from ryu_vnf_app.placement.lange.neighbours import Neighbourhood
from ryu_vnf_app.placement.lange.setting import Setting
from ryu_vnf_app.placement.lange.solution import Point, Snapshot, Solution, spell_out
from ryu_vnf_app.placement.options import Options

__all__ = ["PARAMETERS", "anneal", "refusal", "solve"]

_ITERATIONS_PER_STOP = 1000  # without an iteration limit, a small problem ends early
_PRE_OPTIMIZATION = 0.2  # its share of the time or of the iterations
_TRIAL_STEPS = 100
_SECONDS_PER_ROUTE = 6e-5  # to build, validate and print one


class Parameters(Record):
    start: Literal["mixed", "random", "pre-optimized", "least-delay", "fewest-instances"] = "mixed"
    solutions: int = Field(4, ge=1, le=1000)
    t_start: float = Field(50, gt=0, le=1e9)
    t_end: float = Field(1, ge=1e-9)
    cooling: float = Field(0.85, gt=0, le=0.999)
    p_remove: float = Field(0.1, ge=0, le=1)
    p_create: float = Field(0.2, ge=0, le=1)
    c_worse: Amount = 1.1
    c_incomparable: Amount = 1.2
    front_size: int = Field(50, ge=1)


PARAMETERS = tuple(Parameters.model_fields)

Observer = Callable[[Archive], None]


def _parameters(given: Mapping[str, Any]) -> Parameters:
    try:
        parameters = Parameters.model_validate(given)
    except ValidationError as error:
        fault = error.errors()[0]
        raise InputError(
            f"parameter {fault['loc'][0]}: {fault['msg'].lower()}, not {fault['input']!r}"
        ) from None
    if not parameters.t_end < parameters.t_start:
        raise InputError("parameter t_end must be below t_start")
    return parameters


def acceptance(counts: Mapping[str, int], heat: float, parameters: Parameters) -> dict[str, float]:
    """Equations 14 to 16, from the last level's neighbours. `heat` is the temperature over the first."""
    better = heat * counts["better"]
    return {
        "better": 1.0,
        "worse": parameters.c_worse * better / max(1, sum(counts.values())),
        "incomparable": parameters.c_incomparable * better / max(1, counts["incomparable"]),
    }


class _Walker:
    """One of the solutions that are explored side by side."""

    def __init__(self, solution: Solution, rng: random.Random, parameters: Parameters) -> None:
        self.solution, self.rng, self.parameters = solution, rng, parameters
        self.neighbourhood = Neighbourhood(solution, rng)
        self.point = solution.point
        self.counts: Counter[str] = Counter()
        self.chances: dict[str, float] = {}

    def enter_level(self, heat: float) -> None:
        self.chances, self.counts = acceptance(self.counts, heat, self.parameters), Counter()

    def step(self, archive: Archive, progress: float) -> None:
        solution, parameters = self.solution, self.parameters
        found = self.neighbourhood.move(parameters.p_remove, parameters.p_create * (1 - progress))
        point = solution.point
        if not found or dominates(self.point, point):
            kind = "worse"
        elif point == self.point:
            solution.keep()
            self.counts["equal"] += 1
            return
        else:
            kind = "better" if dominates(point, self.point) else "incomparable"
            archive.offer(solution)
        self.counts[kind] += 1
        if found and point[0] <= self.point[0] and self.rng.random() < self.chances[kind]:
            solution.keep()
            self.point = point
        else:
            solution.undo()


class _Run:
    def __init__(self, setting: Setting, options: Options, parameters: Parameters, observer: Observer | None):
        self.setting, self.options, self.parameters, self.observer = setting, options, parameters, observer
        self.rng, self.archive = random.Random(options.seed), Archive()
        writing = _SECONDS_PER_ROUTE * len(setting.requests) * parameters.front_size
        self.deadline = time.monotonic() + options.seconds_left() - min(writing, options.time_limit / 4)

    def late(self) -> bool:
        return time.monotonic() > self.deadline

    def begin(
        self, strategies: Sequence[Callable[[Setting, random.Random, starts.Late], Solution]]
    ) -> list[Solution]:
        """Half of the time may go to initial solutions after the first."""
        solutions: list[Solution] = []
        halfway = (time.monotonic() + self.deadline) / 2 if self.options.iterations is None else self.deadline
        while len(solutions) < self.parameters.solutions and not (solutions and time.monotonic() > halfway):
            solutions.append(strategies[len(solutions) % len(strategies)](self.setting, self.rng, self.late))
            self.archive.offer(solutions[-1])
        if self.observer is not None:
            self.observer(self.archive)
        return solutions

    def _trial_counts(self, start: Solution, steps: int) -> Counter[str]:
        """What a walk meets that takes about half of the worse neighbours.

        With no counts the first level would take no worse neighbour. A start that has no better one would
        then never move, and its counts would never change.
        """
        walker = _Walker(Solution(self.setting, start.snapshot()), self.rng, self.parameters)
        walker.counts = Counter(better=1, incomparable=1)
        walker.enter_level(heat=1)
        for _ in range(steps):
            if self.late():
                break
            walker.step(self.archive, progress=0)
        return walker.counts

    def cool(self, solutions: Sequence[Solution], share: float) -> None:
        """Spends `share` of the iterations, or without a limit on those, of the time that is left."""
        parameters, limit = self.parameters, self.options.iterations
        levels = math.ceil(math.log(parameters.t_end / parameters.t_start, parameters.cooling))
        stops = sum(len(request.pools) for request in self.setting.requests)
        iterations = round(share * (_ITERATIONS_PER_STOP * stops if limit is None else limit))
        walkers = [_Walker(solution, self.rng, parameters) for solution in solutions]
        counts = self._trial_counts(solutions[0], min(_TRIAL_STEPS, math.ceil(iterations / levels)))
        for walker in walkers:
            walker.counts = counts
        started = time.monotonic()
        for level in range(levels):
            ends = self.deadline
            if limit is None:
                ends = started + (self.deadline - started) * share * (level + 1) / levels
            for walker in walkers:
                walker.enter_level(parameters.cooling**level)
            steps = iterations * (level + 1) // levels - iterations * level // levels
            for step in range(steps * len(walkers)):
                if time.monotonic() > ends:
                    break
                walkers[step % len(walkers)].step(self.archive, level / levels)
            self.options.report(f"level {level + 1} of {levels}, {len(self.archive.points)} on the front")
            if self.observer is not None:
                self.observer(self.archive)

    def run(self) -> Archive:
        start = self.parameters.start
        strategies = {
            "mixed": [starts.fewest_instances, starts.least_delay],
            "least-delay": [starts.least_delay],
            "fewest-instances": [starts.fewest_instances],
        }
        solutions = self.begin(strategies.get(start, [starts.at_random]))
        if start == "pre-optimized":
            self.cool(solutions, _PRE_OPTIMIZATION)
            found = self.archive.spread(len(solutions))
            solutions = [Solution(self.setting, found[at % len(found)]) for at in range(len(solutions))]
        self.cool(solutions, 1.0)
        return self.archive


def _plan(setting: Setting, snapshot: Snapshot) -> Plan:
    instances, routes = spell_out(setting, snapshot)
    if len(routes) == len(setting.requests):
        try:
            return make_plan(setting.problem, instances, routes)
        except InvalidPlan:
            pass  # `max_rules` is the one limit that the search does not know
    return adapt(setting.problem, instances, routes)


def anneal(problem: Problem, options: Options, observer: Optional[Observer] = None) -> Front:
    """`observer` sees the front of the initial solutions, and again after each temperature level."""
    parameters, setting = _parameters(options.parameters), Setting(problem)
    archive = _Run(setting, options, parameters, observer).run()
    plans: dict[Point, Plan] = {}
    for snapshot in archive.spread(parameters.front_size):
        # Half of the time for each plan is spent after this function has returned it.
        if plans and options.seconds_left() < len(plans) * len(setting.requests) * _SECONDS_PER_ROUTE / 3:
            break
        plan = _plan(setting, snapshot)
        totals = measure(problem, plan)
        plans[(round(totals.unserved, 6), *totals.objectives)] = plan
    # Repair may have changed which plan beats which.
    return Front(front=[plans[p] for p in sorted(plans) if not any(dominates(other, p) for other in plans)])


def solve(problem: Problem, options: Options) -> Front:
    return anneal(problem, options)
