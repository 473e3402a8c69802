"""A replay's report as a table, JSON, CSV and HTML."""

from __future__ import annotations

import argparse
import csv
import io
from pathlib import Path

from ryu_vnf_app.cli.outputs import require_writable, write_file
from ryu_vnf_app.cli.tables import figure, print_blocks, table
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
)
_NEARNESS = "measured against simulated"
_COLUMNS = [name for name in Step.model_fields if name not in ("placement", "link_mbps")]


def add_output_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("report").add_argument
    add("--json", action="store_true", help="print it as JSON, and nothing else")
    add("--csv", type=Path, metavar="FILE", help="also write a row for each run and step")
    add("--html", type=Path, metavar="FILE", help="also write a page with plots and a map")


def check_outputs(args: argparse.Namespace) -> None:
    require_writable(args.csv, "--csv")
    require_writable(args.html, "--html")


def _percent(share: float) -> str:
    return f"{100 * share:.2f}%" if share >= 5e-5 else "<0.01%" if share else "0"


def _row(run: Run) -> list[object]:
    assert run.summary is not None
    summary = run.summary
    return [
        run.name,
        summary.instance_hours,
        summary.cost,
        _percent(summary.over_share),
        _percent(summary.dropped_share),
        summary.delay_ms or None,
        summary.moves,
        _percent(summary.moved_share),
        summary.starts,
    ]


def _heading(steps: list[Step]) -> str:
    hours = sum(step.duration_s for step in steps) / 3600
    least, most = (pick(step.offered_mbps for step in steps) for pick in (min, max))
    return f"{len(steps)} steps in {figure(hours)} h, with {figure(least)} to {figure(most)} Mbit/s"


def _as_csv(replay: Replay) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["run", *_COLUMNS])
    for run in replay.runs:
        writer.writerows([run.name, *(getattr(step, name) for name in _COLUMNS)] for step in run.steps)
    return text.getvalue()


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
        print_blocks([_heading(made[0].steps)], table(_HEADER, map(_row, made)), compared, notes)
    if args.csv is not None:
        write_file(args.csv, _as_csv(replay))
    if args.html is not None:
        from ryu_vnf_app.api.replay_report import render_replay

        write_file(args.html, render_replay(_with_note(replay, nearness)))
