"""Runs algorithms over problems and seeds, and sums up how each fared beside the best."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby, product
from statistics import fmean
from typing import Any, Literal, NamedTuple, Optional

from ryu_vnf_app.experiments.form import Row, Spread, Table, over_draws
from ryu_vnf_app.model import InputError, InvalidPlan, Problem
from ryu_vnf_app.placement import Refused, pick, solve

_OVER_BEST = "% over the best"


class Trial(NamedTuple):
    """One algorithm on one problem with one seed. Only a `planned` one has figures."""

    problem: str
    algorithm: str
    seed: int
    outcome: Literal["planned", "refused", "failed"]
    cost: Optional[float] = None
    lower_bound: Optional[float] = None
    instances: Optional[int] = None
    rejected: Optional[int] = None
    repaired_share: Optional[float] = None
    seconds: Optional[float] = None
    cause: str = ""


class Standing(NamedTuple):
    """One algorithm on one problem, over all seeds. The figures are of the trials that gave a plan."""

    problem: str
    algorithm: str
    trials: list[Trial]
    over_best: Optional[Spread]  # as a share of the lowest cost that any trial of the problem had

    def mean(self, figure: str) -> float | None:
        values = [getattr(each, figure) for each in self.trials if each.outcome == "planned"]
        return fmean(values) if values else None


def run_trials(
    problems: Mapping[str, Problem], algorithms: Sequence[str], seeds: Sequence[int], **options: Any
) -> Iterator[Trial]:
    """One after the other, so that each has the machine to itself. `options` are those of `solve`."""
    for (name, problem), algorithm, seed in product(problems.items(), algorithms, seeds):
        try:
            plan = pick(problem, solve(problem, algorithm, seed=seed, **options))
        except Refused as error:
            yield Trial(name, algorithm, seed, "refused", cause=str(error).partition(". These would fit")[0])
        except Exception as error:  # another package's algorithm may raise anything
            cause = (
                str(error)
                if isinstance(error, (InputError, InvalidPlan))
                else f"{algorithm} crashed: {error!r}"
            )
            yield Trial(name, algorithm, seed, "failed", cause=cause)
        else:
            counts = len(plan.instances), len(plan.rejected)
            figures = plan.cost, plan.lower_bound, *counts, plan.repaired_share, plan.solve_seconds
            yield Trial(name, algorithm, seed, "planned", *figures)


def standings(trials: Sequence[Trial]) -> Iterator[Standing]:
    for problem, of_problem in (
        (name, list(found)) for name, found in groupby(trials, lambda each: each.problem)
    ):
        best = min((each.cost for each in of_problem if each.cost is not None), default=0)
        for algorithm, found in groupby(of_problem, lambda each: each.algorithm):
            own = list(found)
            shares: list[Row] = [{"": each.cost / best - 1} for each in own if each.cost is not None and best]
            spread = over_draws(shares)[""] if shares else None
            yield Standing(problem, algorithm, own, spread if isinstance(spread, Spread) else None)


def panels(results: Sequence[Standing]) -> list[Table]:
    """For a plot: the cost, and how much of the work was the shared repair's."""
    rows: list[Row] = [
        {
            "problem": each.problem.replace("$", r"\$"),  # or it would be set as mathematics
            "algorithm": each.algorithm.replace("$", r"\$"),
            _OVER_BEST: each.over_best and Spread(*(100 * figure for figure in each.over_best)),
            "% repaired": None if (share := each.mean("repaired_share")) is None else 100 * share,
            "seconds": each.mean("seconds"),
        }
        for each in results
    ]
    titles = {_OVER_BEST: "Cost", "% repaired": "Demands left to the shared repair", "seconds": "Time"}
    return [
        Table(column, title, rows, "problem", [column], kind="bar", group="algorithm")
        for column, title in titles.items()
    ]
