"""One way of planning over a whole scenario: the loop with an algorithm, or a yardstick."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from ryu_vnf_app.controller.planning.jobs import Answer, Job, run_job
from ryu_vnf_app.model.config import Config
from ryu_vnf_app.model.replay import Run
from ryu_vnf_app.model.switch_names import with_names
from ryu_vnf_app.replay.loop import Loop
from ryu_vnf_app.replay.meter import Meter, summarise
from ryu_vnf_app.replay.scenario import Period, Scenario

PEAK, FRESH = "fixed for the peak", "fresh at each step"
WARM_UP_S = 20  # of the first period's traffic, which are not counted
_DRIFT = 0.02  # of the planned rates together
_AFRESH = 3  # times the iterations, for a plan that has no running one to start from


class _Misfit(Exception):
    """The algorithm refuses the first problem that it is given."""


def _is_answered(job: Job, former: Job, answer: Answer) -> bool:
    """Whether it is the former question again; or nearly, and the answer was to leave all as it is."""
    if answer.flows or job.afresh or len(job.flows) != len(former.flows):
        return job == former
    drift = 0.0
    for (demand, routes), (old, old_routes) in zip(job.flows, former.flows):
        if routes != old_routes or demand._replace(rate_mbps=old.rate_mbps, reply_mbps=old.reply_mbps) != old:
            return False
        drift += abs(demand.load_mbps - old.load_mbps)
    same_terms = replace(job, flows=[]) == replace(former, flows=[])
    return same_terms and drift <= _DRIFT * sum(demand.load_mbps for demand, _ in job.flows)


class _Planner:
    """The controller's, but a question that was answered a moment ago is not worked out again."""

    def __init__(self, scenario: Scenario, iterations: int | None, afresh: bool) -> None:
        self._scenario, self._iterations, self._afresh = scenario, iterations, afresh
        self._last: tuple[Job, Answer] | None = None
        self.fallbacks: Counter[str] = Counter()

    def __call__(self, job: Job) -> Answer:
        job = replace(job, afresh=self._afresh)
        if self._iterations and job.optimizer.algorithm == "auto":  # the others count other steps, or none
            limit = {"time_limit_s": self._scenario.config.optimizer.time_limit_s}  # only as a last resort
            job.iterations, job.optimizer = self._iterations, job.optimizer.model_copy(update=limit)
        if self._last is None or not _is_answered(job, *self._last):
            answer = run_job(job)
            if answer.fallback is not None:
                cause = self._plain(answer.fallback.removeprefix(job.optimizer.algorithm))
                if self._last is None:
                    raise _Misfit(cause)
                self.fallbacks[cause] += 1
            self._last = job, answer
        return replace(self._last[1])

    def _plain(self, cause: str) -> str:
        nodes = self._scenario.problem.nodes
        return "it" + with_names(cause.partition(". These would fit")[0], lambda dpid: nodes[dpid - 1].id)


def _with_algorithm(config: Config, algorithm: str) -> Config:
    if algorithm == config.optimizer.algorithm:
        return config
    optimizer = config.optimizer.model_copy(update={"algorithm": algorithm, "parameters": {}})
    return config.model_copy(update={"optimizer": optimizer})


def _follow(loop: Loop, scenario: Scenario, meter: Meter) -> Iterator[Period]:
    first = next(scenario.periods())
    loop.run(first.mbps, WARM_UP_S, lambda *_: None)
    for period in scenario.periods():
        loop.fail(period.failures)
        loop.run(period.mbps, period.duration_s, partial(meter.add, period))
        yield period


def _fix_for_peak(loop: Loop, scenario: Scenario, meter: Meter) -> Iterator[Period]:
    routes = loop.plan_for(scenario.peak_mbps)
    for period in scenario.periods():
        meter.add(period, routes, period.duration_s)
        yield period


def _plan_afresh(loop: Loop, scenario: Scenario, meter: Meter) -> Iterator[Period]:
    for period in scenario.periods():
        loop.fail(period.failures)
        meter.add(period, loop.plan_for(period.mbps), period.duration_s)
        yield period


_YARDSTICKS = {PEAK: _fix_for_peak, FRESH: _plan_afresh}


def make_run(scenario: Scenario, name: str, iterations: int | None, stepped: Callable[[], None]) -> Run:
    """`name` is an algorithm's, or PEAK or FRESH, which plan with `auto`. `stepped` is told of each step."""
    began, meter, is_yardstick = time.monotonic(), Meter(scenario), name in _YARDSTICKS
    if is_yardstick and iterations:
        iterations *= _AFRESH
    planner = _Planner(scenario, iterations, afresh=is_yardstick)
    loop = Loop(scenario, _with_algorithm(scenario.config, "auto" if is_yardstick else name), planner)
    notes = []
    try:
        for period in _YARDSTICKS.get(name, _follow)(loop, scenario, meter):
            meter.end(period)
            stepped()
    except _Misfit as misfit:
        meter.steps, notes = [], [str(misfit)]
    for cause, _ in planner.fallbacks.most_common(1):
        notes.append(f"auto made {sum(planner.fallbacks.values())} of its plans, mostly because {cause}")
    if loop.restless_periods:
        notes.append(f"it was still moving flows when {loop.restless_periods} steps were cut short")
    notes += [alarm.message for alarm in loop.world.journal.alarms if alarm.kind == "planner"]
    return Run(
        name=name,
        kind="yardstick" if is_yardstick else "loop",
        summary=summarise(meter.steps) if meter.steps else None,
        steps=meter.steps,
        notes=notes,
        seconds=round(time.monotonic() - began, 2),
    )
