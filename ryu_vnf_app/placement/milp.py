"""Mixed-integer programs for SciPy's HiGHS, within a time limit that holds.

HiGHS does not look at its clock in every phase, and on a large program it can overrun by minutes. So a
large program is solved in a child process (this module, run as a script), which can be stopped.
"""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
import time
import warnings
from collections.abc import Iterable
from math import inf, isfinite
from typing import Any, NamedTuple, Optional

import numpy as np
from scipy.sparse import coo_matrix

MOST_VARIABLES = 600_000  # beyond this, HiGHS would fill the memory and find nothing
_SMALL = 20_000  # coefficients; HiGHS keeps its own limit on these, and a child takes half a second to start


class TooLarge(Exception):
    """The program cannot be built within the time or the memory."""


class Outcome(NamedTuple):
    values: Optional[list[float]]  # None: no solution was found
    bound: float  # on the objective; -inf if none was proven
    optimal: bool


class Program:
    """Minimises. Building it past `deadline` (by `time.monotonic`) raises TooLarge."""

    def __init__(self, deadline: float) -> None:
        self.deadline = deadline
        self._costs: list[float] = []
        self._uppers: list[float] = []
        self._integral: list[bool] = []
        self._entries: list[tuple[int, float]] = []
        self._row_sizes: list[int] = []
        self._row_limits: list[tuple[float, float]] = []

    def check_size(self, more_variables: int = 0) -> None:
        if len(self._costs) + more_variables > MOST_VARIABLES:
            raise TooLarge(f"the program would have over {MOST_VARIABLES:,} variables")
        if time.monotonic() > self.deadline:
            raise TooLarge("the program could not be built within the time limit")

    def variable(self, cost: float = 0, upper: float = 1, integral: bool = True) -> int:
        if len(self._costs) % 1024 == 0:
            self.check_size()
        self._costs.append(cost)
        self._uppers.append(upper)
        self._integral.append(integral)
        return len(self._costs) - 1

    def require(self, terms: Iterable[tuple[int, float]], *, least: float = -inf, most: float = inf) -> None:
        """`terms` are variables with their factors. A variable may come more than once."""
        before = len(self._entries)
        self._entries.extend(terms)
        self._row_sizes.append(len(self._entries) - before)
        self._row_limits.append((least, most))

    def solve(self, relaxed: bool = False) -> Outcome:
        if not self._costs:
            return Outcome([], 0.0, True)
        entries = np.array(self._entries, dtype=float).reshape(-1, 2)
        rows = np.repeat(np.arange(len(self._row_sizes), dtype=np.int32), self._row_sizes)
        shape = len(self._row_sizes), len(self._costs)
        matrix = coo_matrix((entries[:, 1], (rows, entries[:, 0].astype(np.int32))), shape).tocsc()
        limits = np.array(self._row_limits, dtype=float).reshape(-1, 2).T
        integral = np.array(self._integral) & (not relaxed)
        arrays = np.array(self._costs, dtype=float), np.array(self._uppers), integral, matrix, *limits
        seconds = self.deadline - time.monotonic()
        if len(entries) <= _SMALL:
            return Outcome(*_run_highs(arrays, time.time() + seconds))
        # HiGHS is asked to stop early, because what it has found is lost if it must be stopped.
        return _run_child(arrays, time.time() + 0.93 * seconds - 0.1, seconds)


def _run_highs(arrays: tuple[Any, ...], stop_at: float) -> tuple[Optional[list[float]], float, bool]:
    from scipy.optimize import Bounds, LinearConstraint, milp  # slow to import

    costs, uppers, integral, matrix, least, most = arrays
    seconds = stop_at - time.time()
    if seconds <= 0:
        return None, -inf, False
    scale = max(1.0, np.abs(costs).max() / 1e9)  # HiGHS takes very great costs for infinite
    # Its default tolerance is wider than the validator's.
    settings = {"time_limit": seconds, "mip_rel_gap": 0, "mip_feasibility_tolerance": 1e-8}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Unrecognized options")  # SciPy passes them on all the same
        result = milp(
            costs / scale,
            integrality=integral,
            bounds=Bounds(0, uppers),
            constraints=LinearConstraint(matrix, least, most) if matrix.shape[0] else None,
            options=settings,
        )
    optimal = result.status == 0
    bound = result.fun if optimal else result.mip_dual_bound
    proven = bound is not None and isfinite(bound)
    return None if result.x is None else result.x.tolist(), scale * bound if proven else -inf, optimal


def _run_child(arrays: tuple[Any, ...], stop_at: float, seconds: float) -> Outcome:
    command = [sys.executable, "-m", __name__]
    try:
        done = subprocess.run(
            command, input=pickle.dumps((arrays, stop_at)), capture_output=True, timeout=max(0, seconds)
        )
    except subprocess.TimeoutExpired:
        return Outcome(None, -inf, False)
    if done.returncode != 0:
        cause = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise TooLarge(f"HiGHS ended with status {done.returncode} ({cause or 'out of memory?'})")
    return Outcome(*pickle.loads(done.stdout))


if __name__ == "__main__":
    with os.fdopen(os.dup(1), "wb") as answer:
        os.dup2(2, 1)  # HiGHS prints on standard output
        pickle.dump(_run_highs(*pickle.load(sys.stdin.buffer)), answer)
