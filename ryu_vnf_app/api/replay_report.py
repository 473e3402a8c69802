"""A replay as one HTML file: the summaries, plots over time, and a map with a time slider."""

from __future__ import annotations

from typing import Any

from ryu_vnf_app.api.page import fill_page
from ryu_vnf_app.api.report import node_view
from ryu_vnf_app.model.replay import InstanceLoad, Replay, Run

_SCRIPTS = ("replay_time.js", "replay_plots.js", "replay_map.js", "replay_table.js", "replay.js")
_FIGURES = ("offered_mbps", "over_mbps", "dropped_mbps", "instances", "cost", "delay_ms")


def render_replay(replay: Replay) -> str:
    steps = max((run.steps for run in replay.runs), key=len, default=[])
    report = {
        "nodes": list(map(node_view, replay.nodes)),
        "links": replay.links,
        "failures": replay.failures,
        "notes": replay.notes,
        # Step i lasts from times[i] to times[i + 1].
        "times": [step.time_s for step in steps] + [last.time_s + last.duration_s for last in steps[-1:]],
        "runs": list(map(_columns, replay.runs)),
    }
    return fill_page("replay.html", _SCRIPTS, ("replay.css",), report)


def _columns(run: Run) -> dict[str, Any]:
    """A list for each figure, and each instance described once: thousands of steps make a small file."""
    numbers: dict[tuple[str, str, str, float | None], int] = {}

    def brief(each: InstanceLoad) -> tuple[int, float | None, int]:
        number = numbers.setdefault((each.id, each.function, each.node, each.capacity_mbps), len(numbers))
        return number, _short(each.load_mbps), each.flows

    placements = [list(map(brief, step.placement)) for step in run.steps]
    return {
        "name": run.name,
        "kind": run.kind,
        "summary": run.summary,
        "notes": run.notes,
        "seconds": run.seconds,
        "figures": {name: [_short(getattr(step, name)) for step in run.steps] for name in _FIGURES},
        "moves": [step.moves for step in run.steps],
        "instances": list(numbers),
        "placements": placements,
        "link_mbps": [list(map(_short, step.link_mbps)) for step in run.steps],
    }


def _short(value: float | None) -> float | None:
    """As many digits as the page shows, and one more."""
    if value is None:
        return None
    return round(value, 1) if value >= 1000 else float(f"{value:.4g}")
