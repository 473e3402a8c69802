"""`vnfctl replay --requests` and `--draw`: online admission over a stream of requests."""

from __future__ import annotations

import argparse
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial

from ryu_vnf_app.cli.outputs import stdout_to_stderr, write_csv
from ryu_vnf_app.cli.problem_arguments import algorithms_from_arguments, problem_options
from ryu_vnf_app.cli.progress import prepare_core, step_bars
from ryu_vnf_app.cli.tables import percent, print_blocks, table
from ryu_vnf_app.cli.values import count, duration
from ryu_vnf_app.formats import load_problem, load_requests
from ryu_vnf_app.formats.joining import Names
from ryu_vnf_app.model import InputError, InvalidPlan, Problem, Request
from ryu_vnf_app.model.errors import RunError
from ryu_vnf_app.model.replay import AdmissionReplay, AdmissionRun, Decision
from ryu_vnf_app.replay.requests import draw_requests, replay_requests

MOST_DRAWN, LIFETIME_S = 1_000_000, 1000
_HEADER = ("", "accepted", "of the rate", "most running", "instances", "moves", "repaired", "ms a request")
_SHOWN_REASONS = 3


def add_request_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "requests, in place of --traffic",
        "With requests, --time-limit and --iterations are the limits of one re-optimisation, and --move-cost "
        "and --start-cost are 0 by default. --seed is for the draw and the algorithms. --json and --csv give "
        "every decision.",
    ).add_argument
    add("--requests", metavar="FILE", help="CSV with time_s, lifetime_s, and the columns of a demand")
    add(
        "--draw",
        type=count,
        metavar="N",
        help=f"so many random copies of the demands, about one a second; at most {MOST_DRAWN:,}",
    )
    add(
        "--lifetime",
        type=duration,
        metavar="TIME",
        help=f"the mean lifetime of drawn requests (default: {LIFETIME_S} s, so that about {LIFETIME_S} "
        "would run at once if all were accepted)",
    )
    add(
        "--reoptimize",
        type=duration,
        metavar="TIME",
        help="let --algorithm plan again so often, such as 30s or 2h",
    )


def _requests(args: argparse.Namespace, problem: Problem) -> list[Request]:
    chain = Names("function", problem.functions).find_all(args.chain)
    if args.requests is not None:
        if args.lifetime is not None:
            raise InputError("--lifetime is for --draw: each row of --requests has its own")
        return load_requests(args.requests, problem, chain=chain, scale=args.scale, encoding=args.encoding)
    if args.draw > MOST_DRAWN:
        raise InputError(f"--draw takes at most {MOST_DRAWN:,} requests")
    if not (chain or any(demand.chain for demand in problem.demands)):
        raise InputError("the requests would have no chain: give --chain")
    drawn = draw_requests(problem, args.draw, args.lifetime or LIFETIME_S, args.seed or 0, chain)
    if problem.demands:
        return list(drawn)
    return [each._replace(demand=each.demand.model_copy(update={"rate_mbps": args.scale})) for each in drawn]


def _runs(args: argparse.Namespace, problem: Problem, requests: Sequence[Request]) -> Iterator[AdmissionRun]:
    """The first only admits. Each further one also re-optimises."""
    if args.algorithm and args.reoptimize is None:
        raise InputError("--algorithm needs --reoptimize: the fitter admits the requests")
    algorithms = algorithms_from_arguments(args, ["auto"]) if args.reoptimize else []
    if {"auto", "pareto-front"}.intersection(algorithms):
        prepare_core()
    given = {"time_limit": args.time_limit_s, "move_cost": args.move_cost, "start_cost": args.start_cost}
    options = {key: value for key, value in {**given, "seed": args.seed}.items() if value is not None}
    with stdout_to_stderr(), step_bars(len(requests)) as progress:
        run = replay_requests(problem, requests, stepped=partial(progress, "admission alone"))
        yield run.model_copy(update={"name": "admission alone"})
        for name in algorithms:
            iterations = (args.iterations or None) if name == "auto" else None
            try:
                yield replay_requests(
                    problem,
                    requests,
                    name,
                    every_s=args.reoptimize,
                    stepped=partial(progress, name),
                    iterations=iterations,
                    strict=args.strict,
                    **options,
                )
            except (InputError, InvalidPlan):
                raise
            except Exception as error:  # another package's algorithm may raise anything
                raise RunError(f"{name} crashed: {error!r}") from error


def _row(run: AdmissionRun) -> list[object]:
    by_rate = None if run.accepted_rate_share is None else percent(run.accepted_rate_share)
    figures = run.most_running, run.instances, run.moves, percent(run.repaired_share), run.ms_per_request
    return [run.name, percent(run.accepted_share), by_rate, *figures]


def _reasons(run: AdmissionRun) -> list[str]:
    reasons = Counter(each.refusal for each in run.decisions if each.refusal is not None)
    return [f"{run.name}: {times:,} refused: {why}" for why, times in reasons.most_common(_SHOWN_REASONS)]


def run(args: argparse.Namespace) -> int:
    problem = load_problem(args.problem, **problem_options(args), needs_demands=False)
    requests = _requests(args, problem)
    runs = list(_runs(args, problem, requests))
    if args.json:
        print(AdmissionReplay(runs=runs).model_dump_json(), flush=True)
    else:
        heading = f"{len(requests):,} requests in {requests[-1].time_s:,.0f} s"
        print_blocks(
            [heading], table(_HEADER, map(_row, runs)), [line for run in runs for line in _reasons(run)]
        )
    if args.csv is not None:
        rows = ([run.name, *dict(each).values()] for run in runs for each in run.decisions)
        write_csv(args.csv, ["run", *Decision.model_fields], rows)
    return 0
