"""One run of an algorithm, with its arguments checked."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any, Callable

from ryu_vnf_app.model import Front, InputError, Plan, Problem
from ryu_vnf_app.placement.options import Options
from ryu_vnf_app.placement.registry import Algorithm, find, run


def solve(
    problem: Problem,
    algorithm: str | Algorithm = "auto",
    *,
    time_limit: float = 10,
    seed: int = 0,
    iterations: int | None = None,
    previous: Plan | None = None,
    move_cost: float = 0,
    move_surcharges: Mapping[str, float] | None = None,
    start_cost: float = 0,
    keep: Iterable[str] = frozenset(),
    parameters: Mapping[str, Any] | None = None,
    progress: Callable[[str], None] | None = None,
    strict: bool = False,
    time_s: float | None = None,
) -> Plan | Front:
    """A validated plan, or a front of them from a multi-objective algorithm.

    Raises Refused for a problem outside the algorithm's model, and InputError for a bad argument.
    """
    if not 0 < time_limit < math.inf:
        raise InputError(f"the time limit must be a number of seconds above 0, not {time_limit:g}")
    amounts = {"seed": seed, "iterations": iterations or 0, "move cost": move_cost, "start cost": start_cost}
    amounts.update({f"surcharge for moving {name}": each for name, each in (move_surcharges or {}).items()})
    for name, amount in amounts.items():
        if not 0 <= amount < math.inf:
            raise InputError(f"the {name} must be a number from 0 up, not {amount:g}")
    options = Options(
        time_limit=time_limit,
        seed=seed,
        iterations=iterations,
        previous=previous,
        move_cost=move_cost,
        move_surcharges=dict(move_surcharges or {}),
        start_cost=start_cost,
        keep=frozenset(keep),
        parameters=dict(parameters or {}),
        progress=progress,
        strict=strict,
        time_s=time_s,
    )
    return run(find(algorithm), problem, options)
