"""Runs fresh seeds of the fault test on all cores, and says how to repeat each one that fails."""

import argparse
import multiprocessing
import os
import random
import signal
import sys
import tempfile
import time
from itertools import count, islice, takewhile
from multiprocessing.connection import wait
from pathlib import Path

import pytest

from tests.controller.conftest import make_sets_repeatable
from tests.controller.fence_steps import STEPS, switch_off
from tests.controller.test_faults import run_seed

_LONGEST_S = 300  # as for any test


def give_up(*_):
    raise RuntimeError(f"it has not ended after {_LONGEST_S} s of processor time")


def try_seed(seed, answer):
    """Sends its failure, or None."""
    with pytest.MonkeyPatch.context() as monkeypatch, tempfile.TemporaryDirectory() as state_dir:
        make_sets_repeatable(monkeypatch)
        signal.signal(signal.SIGPROF, give_up)
        signal.setitimer(signal.ITIMER_PROF, _LONGEST_S)
        try:
            run_seed(seed, Path(state_dir))
        except Exception as error:
            answer.send(f"{type(error).__name__}: {error}".splitlines()[0][:200])
        else:
            answer.send(None)


def results(seeds, seconds):
    """Each seed has a process of its own, so that no cache grows. One that has begun is always finished."""
    deadline, context, running = time.monotonic() + seconds, multiprocessing.get_context("fork"), {}
    due = takewhile(lambda _: time.monotonic() < deadline, seeds)
    while True:
        for seed in islice(due, os.cpu_count() - len(running)):
            reader, writer = context.Pipe(duplex=False)
            process = context.Process(target=try_seed, args=(seed, writer), daemon=True)
            process.start()
            writer.close()
            running[reader] = seed, process
        if not running:
            return
        for reader in wait(running):
            seed, process = running.pop(reader)
            process.join()
            yield seed, f"it ended with status {process.exitcode}" if process.exitcode else reader.recv()
            reader.close()


def fuzz(seeds, seconds):
    """Returns the exit status."""
    passed = failed = 0
    for seed, failure in results(seeds, seconds):
        passed, failed = passed + (failure is None), failed + (failure is not None)
        print(f"seed {seed}: {failure or 'ok'}", flush=True)
        if failure:
            repeat = f'PYTHONHASHSEED=0 FAULT_SEEDS="{seed} {seed + 1}"'
            print(f"  repeat with: {repeat} .venv/bin/pytest tests/controller/test_faults.py", flush=True)
    print(f"{passed} seeds passed, and {failed} failed")
    return int(bool(failed))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, help="10, unless --count is given")
    parser.add_argument("--count", type=int, help="the most seeds to run")
    parser.add_argument("--first", type=int, default=random.randrange(10**6, 10**9), help="random by default")
    parser.add_argument(
        "--without", choices=STEPS, help="a step of the fence to switch off; seeds must then fail"
    )
    options = parser.parse_args()
    if options.without:
        switch_off(options.without, pytest.MonkeyPatch())
    minutes = options.minutes or (float("inf") if options.count else 10)
    return fuzz(islice(count(options.first), options.count), 60 * minutes)


if __name__ == "__main__":
    sys.exit(main())
