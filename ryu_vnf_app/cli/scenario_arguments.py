"""The arguments that `replay` and `lab --traffic` share: a trace, its failures, and the loop's settings."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from typing import Any

from ryu_vnf_app.cli.problem_arguments import problem_options
from ryu_vnf_app.cli.values import amount, count, span_of
from ryu_vnf_app.formats import load_config, load_problem
from ryu_vnf_app.formats.faults import build
from ryu_vnf_app.formats.joining import Names
from ryu_vnf_app.formats.traces import load_trace, trace_names
from ryu_vnf_app.model import InputError, Problem
from ryu_vnf_app.model.config import Config, Optimizer
from ryu_vnf_app.model.trace import Failure
from ryu_vnf_app.replay.scenario import Scenario

_SETTINGS = {
    "period_s": ("--period", "S", "between runs of the planner"),
    "time_limit_s": ("--time-limit", "S", "of one run"),
    "headroom": ("--headroom", "X", "over each measured rate"),
    "move_cost": ("--move-cost", "X", "the price of moving a flow"),
    "start_cost": ("--start-cost", "X", "the price of starting an instance"),
    "hold_s": ("--hold", "S", "before a fall of a rate counts"),
    "calm_s": ("--calm", "S", "for which moves are dear after a rise"),
}


def add_scenario_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("traffic and failures").add_argument
    add(
        "--traffic",
        metavar="FILE",
        help="CSV with time_s, src, dst and rate_mbps; or a folder or archive of SNDlib's dynamic matrices",
    )
    add("--window", metavar="WHEN", help="only this part of the trace, such as 2d-9d, or from 2d on")
    add(
        "--stride",
        type=count,
        default=1,
        metavar="N",
        help="only every Nth matrix, which then holds for N steps",
    )
    add(
        "--hold-gaps",
        action="store_true",
        help="rates hold over a long gap, which is otherwise cut out before --window is applied",
    )
    failure: dict[str, Any] = {"action": "append", "default": []}
    add(
        "--fail-link",
        nargs=3,
        metavar=("A", "B", "WHEN"),
        help="the link fails. WHEN is a span such as 36h-2d, or a start such as 90s, 5m or 2d, from which "
        "the failure lasts to the end. May be repeated",
        **failure,
    )
    add(
        "--fail-site",
        nargs=2,
        metavar=("NODE", "WHEN"),
        help="the site can host no instance, but its switch goes on forwarding. May be repeated",
        **failure,
    )
    add = parser.add_argument_group("the loop").add_argument
    add(
        "--config",
        metavar="FILE",
        help="a configuration: its optimizer, timers and functions are taken. The options below win over it",
    )
    for key, (flag, metavar, meaning) in _SETTINGS.items():
        default = Optimizer.model_fields[key].default
        add(flag, dest=key, type=amount, metavar=metavar, help=f"{meaning} (default: {default:g})")
    add("--seed", type=int, metavar="N", help="(default: 0)")


def _settings(args: argparse.Namespace, config: Config) -> Config:
    given = {key: getattr(args, key) for key in (*_SETTINGS, "seed") if getattr(args, key) is not None}
    return config.model_copy(
        update={"optimizer": build(Optimizer, {**dict(config.optimizer), **given}, None)}
    )


def _span(when: str, what: str) -> tuple[float, float | None]:
    span = span_of(when)
    if span is None:
        raise InputError(f"{when!r} is neither a time such as 90s, 5m, 36h or 2d, nor two such as 36h-2d")
    if span[1] is not None and span[1] <= span[0]:
        raise InputError(f"the {what} at {when} must end after it begins")
    return span


def _failure(nodes: tuple[str, ...], when: str, end_s: float) -> Failure:
    from_s, until_s = _span(when, "failure")
    if from_s >= end_s:
        raise InputError(f"the failure at {when} comes too late: the trace ends after {end_s:g} s")
    return Failure(nodes=nodes, from_s=from_s, until_s=until_s)


def _failures(args: argparse.Namespace, problem: Problem, end_s: float) -> Iterator[Failure]:
    names = trace_names(problem.nodes)
    for *ends, when in args.fail_link:
        a, b = map(names.find, ends)
        if b not in problem.neighbours[a]:
            raise InputError(f"no link joins {a} and {b}; {a} leads to {', '.join(problem.neighbours[a])}")
        yield _failure((a, b), when, end_s)
    for name, when in args.fail_site:
        if problem.node_by_id[node := names.find(name)].resources is None:
            raise InputError(f"{node} is no site")
        yield _failure((node,), when, end_s)


def scenario_from_arguments(args: argparse.Namespace, network: str, config_file: str | None) -> Scenario:
    config = Config() if config_file is None else load_config(config_file)
    options = {**problem_options(args), "scale": 1}
    if config.functions and args.functions is None:
        options["functions"] = config_file
    if not args.chain and len(config.policies) == 1:
        options["chain"] = config.policies[0].chain
    problem = load_problem(network, **options, needs_demands=False)
    if config.optimizer.objective is not None:
        problem = problem.model_copy(update={"objective": config.optimizer.objective})
    trace = load_trace(
        args.traffic, problem.nodes, scale=args.scale, encoding=args.encoding, hold_gaps=args.hold_gaps
    )
    trace = trace.window(*_span(args.window or "0", "window")).every(args.stride)
    chain = Names("function", problem.functions).find_all(options["chain"])
    failures = list(_failures(args, problem, trace.end_s))
    return Scenario(problem, trace, _settings(args, config), chain, failures)
