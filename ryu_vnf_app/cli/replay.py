"""`vnfctl replay`: planning over a trace or a stream of requests, on a simulated clock."""

from __future__ import annotations

import argparse
from collections.abc import Sequence

from ryu_vnf_app.cli import replay_requests
from ryu_vnf_app.cli.outputs import stdout_to_stderr
from ryu_vnf_app.cli.problem_arguments import (
    add_algorithms_argument,
    add_problem_arguments,
    algorithms_from_arguments,
)
from ryu_vnf_app.cli.progress import prepare_core, step_bars
from ryu_vnf_app.cli.replay_output import add_output_arguments, check_outputs, report
from ryu_vnf_app.cli.scenario_arguments import add_scenario_arguments, scenario_from_arguments
from ryu_vnf_app.cli.values import duration, refuse_flags
from ryu_vnf_app.model import InputError
from ryu_vnf_app.model.replay import Replay
from ryu_vnf_app.replay.runs import ITERATIONS, Settings
from ryu_vnf_app.replay.scenario import Scenario
from ryu_vnf_app.replay.side_by_side import run_side_by_side

_FOR_REQUESTS_TOO = ("time_limit_s", "move_cost", "start_cost", "seed", "json", "csv")


def _add_traffic_arguments(parser: argparse.ArgumentParser) -> None:
    add_scenario_arguments(parser)
    add = parser.add_argument_group("the simulation").add_argument
    add("--startup", type=duration, default=0, metavar="TIME", help="until a new instance runs (default: 0)")
    add("--settled", action="store_true", help="one plan for each step's true rates; several times as fast")
    add(
        "--no-yardsticks",
        dest="yardsticks",
        action="store_false",
        help="leave out the two runs for comparison; planning afresh takes about half as long as the loop",
    )
    add_output_arguments(parser)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "With --traffic, an algorithm that refuses its first problem is left out, with its reason. If it "
        "refuses a later one, or crashes then, auto makes that plan. The exit status is 1 if no algorithm "
        "fits, or if one crashes, makes an invalid plan or fails under --strict. The report is still printed."
    )
    add_problem_arguments(parser, "NETWORK")
    group = parser.add_argument_group("algorithms")
    add_algorithms_argument(group, "auto")
    group.add_argument(
        "--iterations",
        type=int,
        default=ITERATIONS,
        metavar="N",
        help="of auto for one plan, so that results repeat. The yardsticks get three times as many. "
        f"With 0, only the time limit ends the search (default: {ITERATIONS})",
    )
    group.add_argument(
        "--strict",
        action="store_true",
        help="an algorithm fails, and gets no figures, once it needs the shared repair or a fallback to auto",
    )
    _add_traffic_arguments(parser)
    replay_requests.add_request_arguments(parser)


def simulate(scenario: Scenario, algorithms: Sequence[str], settings: Settings) -> Replay:
    prepare_core()
    with stdout_to_stderr(), step_bars(len(scenario.times)) as progress:
        return run_side_by_side(scenario, algorithms, settings, progress)


def run(args: argparse.Namespace) -> int:
    check_outputs(args)
    if args.iterations < 0:
        raise InputError(f"--iterations must be a number from 0 up, not {args.iterations}")
    if [args.traffic, args.requests, args.draw].count(None) != 2:
        raise InputError("give one of --traffic, --requests and --draw")
    if args.traffic is None:
        refuse_flags(args, _add_traffic_arguments, "needs --traffic", but=_FOR_REQUESTS_TOO)
        return replay_requests.run(args)
    refuse_flags(args, replay_requests.add_request_arguments, "needs --requests or --draw")
    scenario = scenario_from_arguments(args, args.problem, args.config)
    algorithms = algorithms_from_arguments(args, [scenario.config.optimizer.algorithm])
    settings = Settings(args.iterations or None, args.startup, args.settled, args.yardsticks, args.strict)
    result = simulate(scenario, algorithms, settings)
    report(args, result)
    loops = [each for each in result.runs if each.kind == "loop"]
    return int(any(each.failed for each in loops) or not any(each.steps for each in loops))
