"""`vnfctl lab --traffic`: a replay's trace as real packets, beside the simulation of the same."""

from __future__ import annotations

import argparse
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from rich.console import Console

from mininet_topos.graphs import find_shape
from mininet_topos.lab.system import require_lab
from mininet_topos.playback.measuring import NAME, Outcome, fitting_shrink, measure, packets_due
from mininet_topos.playback.player import warm_up_s
from mininet_topos.shapes import GENERATORS
from ryu_vnf_app.cli.outputs import stdout_to_stderr
from ryu_vnf_app.cli.progress import step_bars
from ryu_vnf_app.cli.replay import simulate
from ryu_vnf_app.cli.replay_output import check_outputs, report
from ryu_vnf_app.cli.scenario_arguments import scenario_from_arguments
from ryu_vnf_app.cli.tables import figure
from ryu_vnf_app.model import InputError, Node, Problem
from ryu_vnf_app.model.errors import RunError
from ryu_vnf_app.model.problem import Link
from ryu_vnf_app.model.replay import Run
from ryu_vnf_app.replay.meter import summarise
from ryu_vnf_app.replay.runs import Settings
from ryu_vnf_app.replay.scenario import Scenario

_STEP_S, _LEAST_STEP_S, _LONGEST_S = 5, 1, 600
_FEWEST_PACKETS = 100


def default_duration_s(steps: int) -> float:
    return max(_LEAST_STEP_S * steps, min(_STEP_S * steps, _LONGEST_S))


def _scenario(args: argparse.Namespace) -> Scenario:
    if args.topology is None:
        return scenario_from_arguments(args, args.problem, args.config)
    if args.config is not None:
        raise InputError("with --topology, FILE is the configuration: leave out --config")
    if args.topology.split(",")[0] not in GENERATORS:
        return scenario_from_arguments(args, args.topology, args.problem)
    shape = find_shape(args.topology)
    nodes = [Node(id=f"s{number}", resources={}) for number in range(1, shape.switches + 1)]
    links = [Link(a=f"s{a}", b=f"s{b}") for a, b in sorted({tuple(sorted(ends)) for ends in shape.links})]
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, f"{args.topology}.json")
        file.write_text(Problem(nodes=nodes, links=links).model_dump_json(exclude_defaults=True))
        return scenario_from_arguments(args, str(file), args.problem)


def _at_own_times(run: Run, scenario: Scenario) -> Run:
    steps = [
        step.model_copy(update={"time_s": period.time_s, "duration_s": period.duration_s})
        for step, period in zip(run.steps, scenario.periods())
    ]
    helped = run.summary.model_dump(include={"repaired_share", "fallback_share"}) if run.summary else {}
    summary = summarise(steps).model_copy(update=helped) if steps else None
    return run.model_copy(update={"steps": steps, "summary": summary})


@contextmanager
def _watch(scenario: Scenario, url: str | None) -> Iterator[Callable[[int], None]]:
    seconds = f"{figure(warm_up_s(scenario))} s to warm up and {figure(scenario.trace.end_s)} s"
    print(f"vnfctl: playing for {seconds}. Dashboard: {url}/", file=sys.stderr, flush=True)
    with step_bars(len(scenario.times)) as progress:
        yield partial(progress, NAME)


def _measure(args: argparse.Namespace, scenario: Scenario, shrink: float) -> Outcome | int:
    kernel = False if args.userspace else None
    try:
        with stdout_to_stderr():
            return measure(scenario, shrink, partial(_watch, scenario), args.manager, kernel)
    finally:
        Console(stderr=True).show_cursor()  # Ctrl-C ends the lab before its progress bar can


def run(args: argparse.Namespace) -> int:
    check_outputs(args)
    if 0 in (args.duration, args.shrink):
        raise InputError("--duration and --shrink must be above 0")
    scenario = _scenario(args)
    speed = scenario.trace.end_s / (args.duration or default_duration_s(len(scenario.trace.matrices)))
    fast, shrink = scenario.sped_up(speed), args.shrink or fitting_shrink(scenario)
    if (due := packets_due(fast, shrink)) < _FEWEST_PACKETS:
        raise InputError(f"that leaves {due:.0f} packets to send: lower --shrink, or raise --duration")
    require_lab()
    simulated = simulate(
        fast, [scenario.config.optimizer.algorithm], Settings()
    )  # first: the lab needs the cores
    outcome = _measure(args, fast, shrink)
    if isinstance(outcome, int):
        return outcome
    how = f"all runs were sped up {figure(speed)} times, and the lab divided rates by {figure(shrink)}"
    changes = {
        "runs": [_at_own_times(each, scenario) for each in (outcome.run, *simulated.runs)],
        "failures": scenario.failures,
        "notes": [how, *simulated.notes],
    }
    report(args, simulated.model_copy(update=changes))
    if outcome.error is not None:
        raise RunError(outcome.error)
    return 0
