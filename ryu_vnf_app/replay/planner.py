"""The controller's planner as a replay uses it: it keeps count of what an algorithm did not do itself.

After an answer that moves nothing, the planner is not asked again for small changes of rates. It is asked
once they add up to 2% of all traffic, or when flows, routes or the network change.

An algorithm's problem has the nodes' own names, and its `options.time_s` is the time since the start of the
trace or its window.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from statistics import fmean
from typing import Any

from ryu_vnf_app.controller.planning.jobs import Answer, Job, run_job
from ryu_vnf_app.model import InvalidPlan, Plan, Problem
from ryu_vnf_app.model.switch_names import with_names
from ryu_vnf_app.placement import Algorithm, Refused, pick, solve
from ryu_vnf_app.replay.renaming import plan_with_nodes, problem_with_nodes
from ryu_vnf_app.replay.scenario import Scenario

_DRIFT = 0.02  # of the planned rates together


class GivenUp(Exception):
    """The algorithm has no answer to its first problem, or to any in a strict replay."""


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


class ReplayPlanner:
    """A question that was answered a moment ago is not worked out again."""

    def __init__(
        self, scenario: Scenario, algorithm: Algorithm, iterations: int | None, afresh: bool, strict: bool
    ) -> None:
        self._scenario, self._algorithm, self._iterations = scenario, algorithm, iterations
        self._afresh, self._strict, self._time_s = afresh, strict, 0.0
        self._last: tuple[Job, Answer] | None = None
        self._repaired_shares: list[float] = []  # of each plan that the algorithm made
        self.fallbacks: Counter[str] = Counter()  # by cause
        self.has_failed = False  # as opposed to refusing a problem

    @property
    def repaired_share(self) -> float:
        return fmean(self._repaired_shares or [0])

    @property
    def fallback_share(self) -> float:
        count = sum(self.fallbacks.values())
        return count / (count + len(self._repaired_shares) or 1)

    def __call__(self, job: Job, time_s: float) -> Answer:
        job, self._time_s = replace(job, afresh=self._afresh), time_s
        if self._iterations and job.optimizer.algorithm == "auto":  # the others count other steps, or none
            limit = {"time_limit_s": self._scenario.config.optimizer.time_limit_s}  # only as a last resort
            job.iterations, job.optimizer = self._iterations, job.optimizer.model_copy(update=limit)
        if self._last is None or not _is_answered(job, *self._last):
            answer = run_job(job, self._solve)
            if answer.fallback is not None:
                cause = self._plain(answer.fallback.removeprefix(job.optimizer.algorithm))
                if self._last is None or self._strict:
                    self.has_failed |= self._strict and self._last is not None
                    raise GivenUp(cause if self._last is None else f"at {time_s:g} s, {cause}")
                self.fallbacks[cause] += 1
            self._last = job, answer
        return replace(self._last[1])

    def _solve(self, problem: Problem, name: str, **options: Any) -> Plan:
        if name == "auto":  # it has no use for the names, and renaming takes time
            plan = pick(problem, solve(problem, name, **options))
        else:
            plan = self._solve_by_own_names(problem, options)
        if name == self._algorithm.name:
            self._repaired_shares.append(plan.repaired_share)
        return plan

    def _solve_by_own_names(self, problem: Problem, options: Mapping[str, Any]) -> Plan:
        own_names, previous = self._scenario.own_names, options["previous"]
        options = {**options, "previous": previous and plan_with_nodes(previous, own_names)}
        problem = problem_with_nodes(problem, own_names)
        try:
            result = solve(problem, self._algorithm, time_s=self._time_s, strict=self._strict, **options)
        except Exception as error:
            self.has_failed |= not isinstance(error, Refused)
            if isinstance(error, InvalidPlan):
                raise Refused(str(error)) from error  # so that its message is kept as it is
            raise
        plan = pick(problem, result, self._scenario.config.optimizer.front_weights)  # type: ignore[arg-type]
        return plan_with_nodes(plan, {name: switch for switch, name in own_names.items()})

    def _plain(self, cause: str) -> str:
        nodes = self._scenario.problem.nodes
        return "it" + with_names(cause.partition(". These would fit")[0], lambda dpid: nodes[dpid - 1].id)
