"""A replay's report as a table, JSON, CSV and HTML."""

from __future__ import annotations

import argparse
from pathlib import Path

from ryu_vnf_app.cli.outputs import require_writable, write_csv, write_file
from ryu_vnf_app.cli.tables import figure, percent, print_blocks, table
from ryu_vnf_app.model.replay import Replay, Run, Step
from ryu_vnf_app.replay.nearness import Gap, gaps

_HEADER = (
    "",
    "instance-hours",
    "cost",
    "over capacity",
    "dropped",
    "delay ms",
    "moves",
    "moved a step",
    "starts",
    "repaired",
    "fallbacks",
)
_SHARES = ("repaired_share", "fallback_share")  # of the whole run
_NEARNESS = "measured against simulated"
_COLUMNS = [name for name in Step.model_fields if name not in ("placement", "link_mbps")]


def add_output_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("report").add_argument
    add(
        "--json",
        action="store_true",
        help="print it as JSON, with each step's instances and link loads, and nothing else",
    )
    add("--csv", type=Path, metavar="FILE", help="also write a row for each run and step")
    add(
        "--html", type=Path, metavar="FILE", help="also write a page with plots, and a map with a time slider"
    )


def check_outputs(args: argparse.Namespace) -> None:
    require_writable(args.csv, "--csv")
    require_writable(args.html, "--html")


def _row(run: Run) -> list[object]:
    assert run.summary is not None
    summary = run.summary
    return [
        run.name,
        summary.instance_hours,
        summary.cost,
        percent(summary.over_share),
        percent(summary.dropped_share),
        summary.delay_ms or None,
        summary.moves,
        percent(summary.moved_share),
        summary.starts,
        percent(summary.repaired_share),
        percent(summary.fallback_share),
    ]


def _heading(steps: list[Step]) -> str:
    hours = sum(step.duration_s for step in steps) / 3600
    least, most = (pick(step.offered_mbps for step in steps) for pick in (min, max))
    return f"{len(steps)} steps in {figure(hours)} h, with {figure(least)} to {figure(most)} Mbit/s"


def _nearness(replay: Replay) -> list[Gap]:
    runs = {run.kind: run for run in replay.runs if run.summary is not None}
    return gaps(runs["measured"], runs["loop"]) if runs.keys() >= {"measured", "loop"} else []


def _with_note(replay: Replay, nearness: list[Gap]) -> Replay:
    """For the forms that have no table of it."""
    if not nearness:
        return replay
    note = f"{_NEARNESS}: {', '.join(f'{gap.figure} {gap.overall}' for gap in nearness)}"
    return replay.model_copy(update={"notes": [note, *replay.notes]})


def report(args: argparse.Namespace, replay: Replay) -> None:
    nearness = _nearness(replay)
    if args.json:
        print(_with_note(replay, nearness).model_dump_json(), flush=True)
    else:
        made = [run for run in replay.runs if run.summary is not None]
        notes = [*replay.notes, *(f"{run.name}: {note}" for run in replay.runs for note in run.notes)]
        compared = table((_NEARNESS, "overall", "apart in a mean step"), nearness)
        print_blocks(
            [_heading(run.steps) for run in made[:1]], table(_HEADER, map(_row, made)), compared, notes
        )
    if args.csv is not None:
        rows = (
            [
                run.name,
                *(getattr(step, name) for name in _COLUMNS),
                *(getattr(run.summary, x) for x in _SHARES),
            ]
            for run in replay.runs
            for step in run.steps
        )
        write_csv(args.csv, ["run", *_COLUMNS, *_SHARES], rows)
    if args.html is not None:
        from ryu_vnf_app.api.replay_report import render_replay

        write_file(args.html, render_replay(_with_note(replay, nearness)))
