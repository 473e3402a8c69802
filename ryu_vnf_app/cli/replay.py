"""`vnfctl replay`: the controller's planning over a trace, on a simulated clock."""

from __future__ import annotations

import argparse
from collections.abc import Sequence

from ryu_vnf_app.cli.outputs import stdout_to_stderr
from ryu_vnf_app.cli.problem_arguments import add_problem_arguments, names
from ryu_vnf_app.cli.progress import prepare_core, step_bars
from ryu_vnf_app.cli.replay_output import add_output_arguments, check_outputs, report
from ryu_vnf_app.cli.scenario_arguments import add_scenario_arguments, scenario_from_arguments
from ryu_vnf_app.model import InputError
from ryu_vnf_app.model.replay import Replay
from ryu_vnf_app.placement import registry
from ryu_vnf_app.replay.scenario import Scenario
from ryu_vnf_app.replay.side_by_side import replay

ITERATIONS = 300


def configure(parser: argparse.ArgumentParser) -> None:
    add_problem_arguments(parser, "NETWORK")
    add_scenario_arguments(parser, required=True)
    add = parser.add_argument_group("algorithms").add_argument
    add(
        "--algorithm",
        type=names,
        action="extend",
        metavar="A,B",
        help="see `vnfctl algorithms`; or all (default: auto)",
    )
    add(
        "--iterations",
        type=int,
        default=ITERATIONS,
        metavar="N",
        help=f"of auto for one plan, so that results repeat; 0: its time limit alone (default: {ITERATIONS})",
    )
    add_output_arguments(parser)


def simulate(scenario: Scenario, algorithms: Sequence[str], iterations: int | None = ITERATIONS) -> Replay:
    prepare_core()
    with stdout_to_stderr(), step_bars(len(scenario.times)) as progress:
        return replay(scenario, algorithms, iterations, progress)


def run(args: argparse.Namespace) -> int:
    check_outputs(args)
    if args.iterations < 0:
        raise InputError(f"--iterations must be a number from 0 up, not {args.iterations}")
    scenario = scenario_from_arguments(args, args.problem, args.config)
    asked = args.algorithm or [scenario.config.optimizer.algorithm]
    algorithms = list(registry.algorithms() if "all" in asked else {registry.find(a).name: 0 for a in asked})
    result = simulate(scenario, algorithms, args.iterations or None)
    report(args, result)
    return 0 if any(each.steps for each in result.runs if each.kind == "loop") else 1
