"""One way of planning over a whole scenario: the loop with an algorithm, or a yardstick.

Before the trace begins, the loop runs on its first rates as a warm-up, which is not counted. The start-up
time of instances does not apply to the yardsticks.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, Optional

from ryu_vnf_app.model.config import Config
from ryu_vnf_app.model.replay import Run
from ryu_vnf_app.placement.registry import Algorithm, find
from ryu_vnf_app.replay.loop import Loop
from ryu_vnf_app.replay.meter import Meter, summarise
from ryu_vnf_app.replay.planner import GivenUp, ReplayPlanner
from ryu_vnf_app.replay.scenario import Period, Scenario

PEAK, FRESH = "fixed for the peak", "fresh at each step"
WARM_UP_S = 20  # of the first period's traffic, which are not counted
ITERATIONS = 300
_AFRESH = 3  # times the iterations, for a plan that has no running one to start from


class Settings(NamedTuple):
    iterations: Optional[int] = ITERATIONS  # of `auto` for each plan
    startup_s: float = 0  # of an instance
    settled: bool = False  # each step has one plan, for its true rates
    yardsticks: bool = True
    strict: bool = False


def _with_algorithm(config: Config, algorithm: str) -> Config:
    if algorithm == config.optimizer.algorithm:
        return config
    optimizer = config.optimizer.model_copy(update={"algorithm": algorithm, "parameters": {}})
    return config.model_copy(update={"optimizer": optimizer})


def _follow(loop: Loop, scenario: Scenario, meter: Meter) -> Iterator[Period]:
    first = next(scenario.periods())
    loop.run(first.mbps, WARM_UP_S + loop.startup_s, lambda *_: None)
    for period in scenario.periods():
        loop.begin(period)
        loop.run(period.mbps, period.duration_s, partial(meter.add, period))
        yield period


def _settle(loop: Loop, scenario: Scenario, meter: Meter) -> Iterator[Period]:
    loop.settle(next(scenario.periods()).mbps, loop.startup_s + 1, lambda *_: None)
    for period in scenario.periods():
        loop.begin(period)
        loop.settle(period.mbps, period.duration_s, partial(meter.add, period))
        yield period


def _fix_for_peak(loop: Loop, scenario: Scenario, meter: Meter) -> Iterator[Period]:
    routes = loop.plan_for(scenario.peak_mbps)
    for period in scenario.periods():
        meter.add(period, routes, period.duration_s)
        yield period


def _plan_afresh(loop: Loop, scenario: Scenario, meter: Meter) -> Iterator[Period]:
    for period in scenario.periods():
        loop.begin(period)
        meter.add(period, loop.plan_for(period.mbps), period.duration_s)
        yield period


_YARDSTICKS = {PEAK: _fix_for_peak, FRESH: _plan_afresh}


def make_run(
    scenario: Scenario, way: str | Algorithm, settings: Settings, stepped: Callable[[], None]
) -> Run:
    """`way` is an algorithm, or PEAK or FRESH, which plan with `auto`. `stepped` is told of each step."""
    began, meter, yardstick = time.monotonic(), Meter(scenario), _YARDSTICKS.get(name_of(way))
    algorithm, iterations = find("auto" if yardstick else way), settings.iterations
    if yardstick and iterations:
        iterations *= _AFRESH
    planner = ReplayPlanner(scenario, algorithm, iterations, afresh=bool(yardstick), strict=settings.strict)
    loop = Loop(scenario, _with_algorithm(scenario.config, algorithm.name), planner, settings.startup_s)
    notes, summary = [], None
    try:
        for period in (yardstick or (_settle if settings.settled else _follow))(loop, scenario, meter):
            meter.end(period)
            stepped()
        helped = {"repaired_share": planner.repaired_share, "fallback_share": planner.fallback_share}
        summary = summarise(meter.steps).model_copy(update=helped)
    except GivenUp as cause:
        meter.steps, notes = [], [str(cause)]
    for reason, _ in planner.fallbacks.most_common(1):
        notes.append(f"auto made {sum(planner.fallbacks.values())} of its plans, mostly because {reason}")
    if loop.restless_periods:
        notes.append(f"it was still moving flows when {loop.restless_periods} steps were cut short")
    notes += [alarm.message for alarm in loop.world.journal.alarms if alarm.kind == "planner"]
    return Run(
        name=name_of(way),
        kind="yardstick" if yardstick else "loop",
        summary=summary,
        steps=meter.steps,
        notes=notes,
        seconds=round(time.monotonic() - began, 2),
        failed=planner.has_failed,
    )


def name_of(way: str | Algorithm) -> str:
    return way if isinstance(way, str) else way.name
