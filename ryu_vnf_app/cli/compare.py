"""`vnfctl compare`: algorithms over problems and seeds, as a table, CSV and a plot."""

from __future__ import annotations

import argparse
from pathlib import Path

from ryu_vnf_app.cli.outputs import require_writable, stdout_to_stderr, write_csv
from ryu_vnf_app.cli.problem_arguments import (
    add_algorithms_argument,
    add_problem_arguments,
    algorithms_from_arguments,
    problem_options,
)
from ryu_vnf_app.cli.progress import prepare_core, step_bars
from ryu_vnf_app.cli.tables import percent, print_blocks, table
from ryu_vnf_app.cli.values import count, seconds
from ryu_vnf_app.experiments.sweep import Standing, Trial, panels, run_trials, standings
from ryu_vnf_app.formats import load_problem
from ryu_vnf_app.model.errors import InputError, RunError

_DEFAULT = ["auto", "fitter"]
_HEADER = (
    "problem",
    "algorithm",
    "cost",
    "over the best",
    "at worst",
    "rejected",
    "repaired",
    "seconds",
    "plans",
)
_PICTURES = (".png", ".svg", ".pdf")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "Runs follow each other, so that each has the whole machine. If a run gives no plan, the cause is "
        "printed under the table. The exit status is 1 if any run failed, or if none gave a plan. "
        "To refuse a problem is not a failure."
    )
    add_problem_arguments(parser, several=True)
    group = parser.add_argument_group("algorithms")
    add_algorithms_argument(group, ",".join(_DEFAULT))
    add = group.add_argument
    add(
        "--seeds",
        type=count,
        default=1,
        metavar="N",
        help="runs of each, with the seeds from 0 up (default: 1)",
    )
    add("--time-limit", type=seconds, default=10, metavar="S", help="of each run (default: 10)")
    add("--iterations", type=count, metavar="N", help="stop each run after this many, so that results repeat")
    add("--strict", action="store_true", help="a plan that needed the shared repair counts as a failure")
    add = parser.add_argument_group("report").add_argument
    add("--csv", type=Path, metavar="FILE", help="also write a row for each run")
    add(
        "--plot",
        type=Path,
        metavar="FILE",
        help=f"also draw bars of cost, repairs and time, as {', '.join(_PICTURES)}",
    )


def _row(standing: Standing) -> list[object]:
    planned = sum(each.outcome == "planned" for each in standing.trials)
    over, repaired = standing.over_best, standing.mean("repaired_share")
    return [
        standing.problem,
        standing.algorithm,
        standing.mean("cost"),
        over and percent(over.mean),
        percent(over.most) if over and planned > 1 else None,
        standing.mean("rejected"),
        None if repaired is None else percent(repaired),
        standing.mean("seconds"),
        f"{planned} of {len(standing.trials)}",
    ]


def _draw(results: list[Standing], path: Path) -> None:
    from ryu_vnf_app.experiments.output import write_plot  # loads Matplotlib

    try:
        write_plot(panels(results), "Means over the seeds", path)
    except OSError as error:
        raise RunError(f"cannot write {path}: {error.strerror}") from error


def run(args: argparse.Namespace) -> int:
    require_writable(args.csv, "--csv")
    require_writable(args.plot, "--plot")
    if args.plot is not None and args.plot.suffix.lower() not in _PICTURES:
        raise InputError(f"--plot needs a name that ends in {' or '.join(_PICTURES)}", str(args.plot))
    algorithms = algorithms_from_arguments(args, _DEFAULT)
    problems = {name: load_problem(name, **problem_options(args)) for name in args.problem}
    if {"auto", "pareto-front"}.intersection(algorithms):
        prepare_core()
    limits = {"time_limit": args.time_limit, "iterations": args.iterations, "strict": args.strict}
    trials: list[Trial] = []
    with stdout_to_stderr(), step_bars(len(problems) * len(algorithms) * args.seeds) as progress:
        for trial in run_trials(problems, algorithms, range(args.seeds), **limits):
            trials.append(trial)
            progress("runs", len(trials))
    results = list(standings(trials))
    causes = dict.fromkeys(f"{each.problem}: {each.cause}" for each in trials if each.cause)
    print_blocks(table(_HEADER, map(_row, results)), list(causes))
    if args.csv is not None:
        write_csv(args.csv, Trial._fields, trials)
    if args.plot is not None:
        _draw(results, args.plot)
    outcomes = {each.outcome for each in trials}
    return int("failed" in outcomes or "planned" not in outcomes)
