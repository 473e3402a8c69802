"""Several runs of one scenario, one to a core."""

from __future__ import annotations

import gc
import multiprocessing
import os
import signal
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from typing import Any

from ryu_vnf_app.model.errors import RunError
from ryu_vnf_app.model.replay import Replay, Run
from ryu_vnf_app.replay.runs import FRESH, PEAK, make_run
from ryu_vnf_app.replay.scenario import Scenario

Progress = Callable[[str, int], None]  # a run, and how many steps it has made
_inherited: Any = None  # in a worker: the scenario, and the steps that each run has made


def _adopt(scenario: Scenario, steps: Any) -> None:
    global _inherited
    _inherited = scenario, steps
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Ctrl-C ends it even in a solver, and in silence
    gc.freeze()  # collections would take a tenth of the time, and find little
    gc.set_threshold(50_000)


def _work(number: int, name: str, iterations: int | None) -> Run:
    scenario, steps = _inherited

    def stepped() -> None:
        steps[number] += 1
        if not (parent := multiprocessing.parent_process()) or parent.pid != os.getppid():
            os._exit(1)

    return make_run(scenario, name, iterations, stepped)


def replay(
    scenario: Scenario, algorithms: Sequence[str], iterations: int | None, progress: Progress | None = None
) -> Replay:
    """The loop with each algorithm, and the two yardsticks."""
    names = [*algorithms, PEAK, FRESH]
    context = multiprocessing.get_context("fork")  # the workers need not load the planner's core again
    steps = context.Array("i", len(names), lock=False)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with ProcessPoolExecutor(min(cores, len(names)), context, _adopt, (scenario, steps)) as pool:
        futures = [pool.submit(_work, number, name, iterations) for number, name in enumerate(names)]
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
