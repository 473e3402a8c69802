"""A stream of requests against online admission: how many are accepted, and why the others are not."""

from __future__ import annotations

import heapq
import math
import random
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from statistics import fmean
from typing import Any

from ryu_vnf_app.model import Demand, InputError, Plan, Problem, Rejection, Request
from ryu_vnf_app.model.replay import AdmissionRun, Decision
from ryu_vnf_app.placement import Admission, Algorithm
from ryu_vnf_app.placement.registry import find


def draw_requests(
    problem: Problem, count: int, lifetime_s: float, seed: int = 0, chain: Sequence[str] = ()
) -> Iterator[Request]:
    """On average one a second, as a Poisson process, with exponential lifetimes of that mean.

    Each is a copy of one of the problem's demands. If it has none, each joins two nodes at 1 Mbit/s.
    """
    rng, time_s, names = random.Random(seed), 0.0, list(problem.node_by_id)
    for number in range(1, count + 1):
        if problem.demands:
            demand = rng.choice(problem.demands).model_copy(update={"id": f"r{number}"})
        else:
            src, dst = rng.sample(names, 2) if len(names) > 1 else names * 2
            demand = Demand(id=f"r{number}", src=src, dst=dst, chain=list(chain), rate_mbps=1)
        yield Request(time_s, lifetime_s * rng.expovariate(1), demand)
        time_s += rng.expovariate(1)


class _Stream:
    """An admission with a clock. Of an end and an arrival at one time, the end comes first."""

    def __init__(self, problem: Problem) -> None:
        self.admission = Admission(problem)
        self.now = self.instance_s = 0.0
        self.ends: list[tuple[float, str]] = []

    def wait_until(self, time_s: float) -> None:
        while self.now < time_s or (self.ends and self.ends[0][0] <= time_s):
            end_s, name = (
                heapq.heappop(self.ends) if self.ends and self.ends[0][0] <= time_s else (time_s, "")
            )
            self.instance_s += len(self.admission.instances) * (end_s - self.now)
            self.now = end_s
            if name:
                self.admission.release(name)

    def decide(self, request: Request) -> Decision:
        time_s, lifetime_s, demand = request
        outcome = self.admission.admit(demand)
        if not isinstance(outcome, Rejection):
            heapq.heappush(self.ends, (time_s + lifetime_s, demand.id))
        reason = outcome.reason if isinstance(outcome, Rejection) else None
        return Decision(demand=demand.id, time_s=time_s, mbps=demand.load_mbps, refusal=reason)


def replay_requests(
    problem: Problem,
    requests: Iterable[Request],
    algorithm: str | Algorithm = "auto",
    *,
    every_s: float | None = None,
    stepped: Callable[[int], None] | None = None,
    **options: Any,
) -> AdmissionRun:
    """`requests` are in order of arrival. With `every_s`, the algorithm re-optimises that often.

    `options` are those of `Admission.reoptimize`, and `stepped` is told how many requests are decided.
    """
    if every_s is not None and not 0 < every_s < math.inf:
        raise InputError(f"the time between re-optimisations must be above 0, not {every_s:g}")
    stream, decisions, due_s = _Stream(problem), list[Decision](), every_s or math.inf
    moves, most_running, deciding_s, repaired = 0, 0, 0.0, list[float]()
    for request in requests:
        if request.time_s < stream.now:
            raise InputError(f"request {request.demand.id} arrives before the one that it follows")
        if every_s and due_s <= request.time_s:  # once is enough for all the time without an arrival
            stream.wait_until(max(stream.now, request.time_s // every_s * every_s))
            moves += len(stream.admission.reoptimize(algorithm, time_s=stream.now, **options))
            repaired.append((stream.admission.proposal or Plan()).repaired_share)
            due_s = stream.now + every_s
        stream.wait_until(request.time_s)
        began = time.perf_counter()
        decisions.append(stream.decide(request))
        deciding_s, most_running = (
            deciding_s + time.perf_counter() - began,
            max(most_running, len(stream.ends)),
        )
        if stepped is not None:
            stepped(len(decisions))
    if not decisions:
        raise InputError("there are no requests")
    accepted, asked_mbps = (
        [each for each in decisions if each.refusal is None],
        sum(x.mbps for x in decisions),
    )
    return AdmissionRun(
        name=find(algorithm).name if every_s else "fitter",
        accepted_share=len(accepted) / len(decisions),
        accepted_rate_share=sum(each.mbps for each in accepted) / asked_mbps if asked_mbps else None,
        most_running=most_running,
        instances=stream.instance_s / stream.now if stream.now else len(stream.admission.instances),
        moves=moves,
        repaired_share=fmean(repaired or [0]),
        ms_per_request=1000 * deciding_s / len(decisions),
        decisions=decisions,
    )
