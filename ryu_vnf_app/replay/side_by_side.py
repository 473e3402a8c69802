"""Several runs of one scenario, one to a core."""

from __future__ import annotations

import gc
import math
import multiprocessing
import os
import signal
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from typing import Any

from ryu_vnf_app.model.errors import InputError, RunError
from ryu_vnf_app.model.replay import Replay, Run
from ryu_vnf_app.placement.registry import Algorithm, find
from ryu_vnf_app.replay.runs import FRESH, PEAK, Settings, make_run, name_of
from ryu_vnf_app.replay.scenario import Scenario

Progress = Callable[[str, int], None]  # a run, and how many steps it has made
_inherited: Any = None  # in a worker: the scenario, the runs, their settings, and the steps of each


def _adopt(*inherited: Any) -> None:
    global _inherited
    _inherited = inherited
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Ctrl-C ends it even in a solver, and in silence
    gc.freeze()  # collections would take a tenth of the time, and find little
    gc.set_threshold(50_000)


def _work(number: int) -> Run:
    scenario, ways, settings, steps = _inherited

    def stepped() -> None:
        steps[number] += 1
        if not (parent := multiprocessing.parent_process()) or parent.pid != os.getppid():
            os._exit(1)

    return make_run(scenario, ways[number], settings, stepped)


def run_side_by_side(
    scenario: Scenario,
    algorithms: Sequence[str | Algorithm],
    settings: Settings,
    progress: Progress | None = None,
) -> Replay:
    """The loop with each algorithm, and perhaps the two yardsticks."""
    if not (0 <= settings.startup_s < math.inf and algorithms):
        raise InputError("a replay needs an algorithm, and a start-up time from 0 up")
    ways: list[str | Algorithm] = [*map(find, algorithms), *([PEAK, FRESH] if settings.yardsticks else [])]
    names = list(map(name_of, ways))
    context = multiprocessing.get_context("fork")  # the workers need not load the planner's core again
    steps = context.Array("i", len(names), lock=False)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with ProcessPoolExecutor(
        min(cores, len(names)), context, _adopt, (scenario, ways, settings, steps)
    ) as pool:
        futures = [pool.submit(_work, number) for number in range(len(ways))]
        try:
            while wait(futures, timeout=0.2).not_done:
                for name, future, made in zip(names, futures, steps):
                    if future.done():
                        future.result()  # a failure need not wait for the other runs
                    if progress is not None:
                        progress(name, len(scenario.times) if future.done() else made)
            runs = [future.result() for future in futures]
        except BrokenProcessPool:
            raise RunError("a run's process died, perhaps for lack of memory") from None
        except BaseException:
            for worker in multiprocessing.active_children():
                worker.terminate()
            raise
    problem = scenario.problem
    return Replay(
        nodes=problem.nodes, links=problem.links, failures=scenario.failures, runs=runs, notes=scenario.notes
    )
