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
from pathlib import Path
from queue import SimpleQueue

import pytest

from tests.controller.conftest import make_sets_repeatable
from tests.controller.fence_steps import STEPS, switch_off
from tests.controller.test_faults import run_seed

_LONGEST_S = 300  # as for any test


def give_up(*_):
    raise RuntimeError(f"it has not ended after {_LONGEST_S} s")


def try_seed(seed):
    """Returns the seed, and its failure or None."""
    with pytest.MonkeyPatch.context() as monkeypatch, tempfile.TemporaryDirectory() as state_dir:
        make_sets_repeatable(monkeypatch)
        signal.signal(signal.SIGALRM, give_up)
        signal.alarm(_LONGEST_S)
        try:
            run_seed(seed, Path(state_dir))
        except Exception as error:
            return seed, f"{type(error).__name__}: {error}".splitlines()[0][:200]
    return seed, None


def results(seeds, seconds):
    """Each seed has a process of its own, so that no cache grows. One that has begun is always finished."""
    deadline, cores, finished = time.monotonic() + seconds, os.cpu_count(), SimpleQueue()
    due, running = takewhile(lambda _: time.monotonic() < deadline, seeds), 0
    with multiprocessing.get_context("fork").Pool(cores, maxtasksperchild=1) as pool:
        while True:
            for seed in islice(due, cores - running):
                pool.apply_async(try_seed, [seed], callback=finished.put)
                running += 1
            if not running:
                return
            yield finished.get()
            running -= 1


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
