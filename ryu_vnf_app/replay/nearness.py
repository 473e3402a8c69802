"""How near a measured run is to the simulated one, figure by figure."""

from __future__ import annotations

from typing import NamedTuple

from ryu_vnf_app.model.replay import Run


class Gap(NamedTuple):
    figure: str
    overall: str  # the measured figure less the simulated one
    by_step: str  # the mean size of that difference in one step, where that says something


def _relative(measured: float | None, simulated: float | None) -> str:
    return f"{measured / simulated - 1:+.1%}" if measured is not None and simulated else ""


def _points(measured: float, simulated: float) -> str:
    return f"{100 * (measured - simulated):+.2f} points"


def gaps(measured: Run, simulated: Run) -> list[Gap]:
    ours, theirs = measured.summary, simulated.summary
    assert ours is not None and theirs is not None

    def total(run: Run, name: str) -> float:
        return float(sum((getattr(step, name) or 0) * step.duration_s for step in run.steps))

    def by_step(name: str) -> str:
        apart = sum(
            abs((getattr(one, name) or 0) - (getattr(other, name) or 0)) * one.duration_s
            for one, other in zip(measured.steps, simulated.steps)
        )
        return f"{apart / total(simulated, name):.1%}" if total(simulated, name) else ""

    offered = _relative(total(measured, "offered_mbps"), total(simulated, "offered_mbps"))
    found = [
        Gap("offered", offered, by_step("offered_mbps")),
        Gap("instance-hours", _relative(ours.instance_hours, theirs.instance_hours), by_step("instances")),
        Gap("cost", _relative(ours.cost, theirs.cost), by_step("cost")),
        Gap("over capacity", _points(ours.over_share, theirs.over_share), ""),
        Gap("dropped", _points(ours.dropped_share, theirs.dropped_share), ""),
        Gap("delay", _relative(ours.delay_ms, theirs.delay_ms), by_step("delay_ms")),
        Gap("moves", f"{ours.moves - theirs.moves:+d}", ""),
        Gap("moved a step", _points(ours.moved_share, theirs.moved_share), ""),
        Gap("starts", f"{ours.starts - theirs.starts:+d}", ""),
    ]
    return [gap for gap in found if gap.overall]
