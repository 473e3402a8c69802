"""`vnfctl solve`: offline placement."""

from __future__ import annotations

import argparse
import json
import sys
import time
from pathlib import Path
from typing import Any

from ryu_vnf_app.cli.outputs import require_writable, stdout_to_stderr, write_file
from ryu_vnf_app.cli.plan_text import SHOWN_ROWS, describe
from ryu_vnf_app.cli.problem_arguments import add_problem_arguments, problem_from_arguments
from ryu_vnf_app.cli.progress import prepare_core, spinner
from ryu_vnf_app.formats import load_plan
from ryu_vnf_app.model import InputError, Plan
from ryu_vnf_app.placement import registry, solve


def _setting(word: str) -> tuple[str, Any]:
    key, equals, text = word.partition("=")
    if not key or not equals:
        raise argparse.ArgumentTypeError(f"expected KEY=VALUE, not {word!r}")
    try:
        return key, json.loads(text)
    except ValueError:
        return key, text


def configure(parser: argparse.ArgumentParser) -> None:
    add_problem_arguments(parser)
    add = parser.add_argument_group("algorithm").add_argument
    add("--algorithm", default="auto", metavar="NAME", help="see `vnfctl algorithms` (default: auto)")
    add(
        "--time-limit",
        type=float,
        default=10,
        metavar="S",
        help="seconds for the algorithm; reading and printing come on top (default: 10)",
    )
    add("--seed", type=int, default=0, metavar="N", help="(default: 0)")
    add(
        "--iterations",
        type=int,
        metavar="N",
        help="stop after this many; with a seed, results repeat unless the time limit comes first",
    )
    add(
        "--set",
        type=_setting,
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="a parameter of the algorithm; may be repeated",
    )
    add("--strict", action="store_true", help="exit with 1 if the plan needed the shared repair")
    add = parser.add_argument_group("re-planning, with auto").add_argument
    add("--previous", metavar="PLAN", help="the running plan, to start from")
    add("--move-cost", type=float, default=0, metavar="X", help="the price of moving a demand (default: 0)")
    add(
        "--start-cost",
        type=float,
        default=0,
        metavar="X",
        help="the price of starting an instance (default: 0)",
    )
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print the plan as JSON, and nothing else")
    add("--all", action="store_true", help=f"list every row, not the first {SHOWN_ROWS} of each table")
    add("--html", type=Path, metavar="FILE", help="also write a report")


def _prepare_core(args: argparse.Namespace) -> float:
    """Compiles or loads `auto`'s core, in this process. Returns how much of the time limit that uses up.

    So that a first answer is as good as a later one, compiling uses none, and loading at most a third.
    """
    if args.algorithm not in ("auto", "pareto-front"):
        return 0
    started, compiled = time.monotonic(), prepare_core()
    counts = compiled and args.iterations is None and args.time_limit > 0  # iterations must repeat
    return min(time.monotonic() - started, args.time_limit / 3) if counts else 0


def _previous(args: argparse.Namespace) -> Plan | None:
    if args.previous is None:
        if args.move_cost or args.start_cost:
            raise InputError("--move-cost and --start-cost need --previous")
        return None
    previous = load_plan(args.previous)
    if not registry.find(args.algorithm).replans:
        print(f"vnfctl: {args.algorithm} plans from scratch, and ignores --previous", file=sys.stderr)
    return previous


def run(args: argparse.Namespace) -> int:
    registry.find(args.algorithm).check_parameters(dict(args.set))
    require_writable(args.html, "--html")
    problem, previous = problem_from_arguments(args), _previous(args)
    loading_s = _prepare_core(args)
    with stdout_to_stderr(), spinner(args.algorithm, f"{args.time_limit:g} s at most") as progress:
        result = solve(
            problem,
            args.algorithm,
            time_limit=args.time_limit - loading_s,
            seed=args.seed,
            iterations=args.iterations,
            previous=previous,
            move_cost=args.move_cost,
            start_cost=args.start_cost,
            parameters=dict(args.set),
            progress=progress,
            strict=args.strict,
        )
    print(result.model_dump_json() if args.json else describe(problem, result, args.all), flush=True)
    if args.html is not None:
        from ryu_vnf_app.api.report import render_html

        write_file(args.html, render_html(problem, result))
    return 0
