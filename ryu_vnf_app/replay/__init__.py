"""Planning over time, on a simulated clock: traffic that changes, or requests that come and go."""

from __future__ import annotations

from collections.abc import Sequence

from ryu_vnf_app.model import Failure, Problem, Trace
from ryu_vnf_app.model.config import Config
from ryu_vnf_app.model.replay import Replay
from ryu_vnf_app.placement import Algorithm, auto
from ryu_vnf_app.replay.requests import draw_requests, replay_requests
from ryu_vnf_app.replay.runs import ITERATIONS, Settings
from ryu_vnf_app.replay.scenario import Scenario
from ryu_vnf_app.replay.side_by_side import run_side_by_side

__all__ = ["draw_requests", "replay", "replay_requests"]


def replay(
    problem: Problem,
    trace: Trace,
    algorithms: Sequence[str | Algorithm] = ("auto",),
    *,
    chain: Sequence[str] = (),
    config: Config | None = None,
    failures: Sequence[Failure] = (),
    iterations: int | None = ITERATIONS,
    startup_s: float = 0,
    settled: bool = False,
    yardsticks: bool = True,
    strict: bool = False,
) -> Replay:
    """What `vnfctl replay` reports. `config` gives the optimizer's settings and the timers."""
    scenario = Scenario(problem, trace, config or Config(), chain, failures)
    auto.prepare_core(wait=True)
    return run_side_by_side(
        scenario, algorithms, Settings(iterations, startup_s, settled, yardsticks, strict)
    )
