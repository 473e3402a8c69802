"""The default planner and its front: a large-neighbourhood search that a Lagrangian bound guides.

See docs/developers/auto-method.md. Importing this package loads neither Numba nor SciPy.

Every plan is valid, and that of `auto` comes with a proven lower bound. The parameter `threads` is the number
of searches that run at once. With 1, no thread is started. An iteration is one step of one search. In a
plan's `details`, `moves` counts those steps, and `first_plan_seconds` is the time until the first complete
plan.

Given a running plan, `auto` moves a demand only for a gain. But if a demand is still rejected after half the
time limit, it moves others to make room, and pays `move_cost` and `start_cost` for that.

Capacities are hard limits. So with unsmoothed rates, a brief rise overloads an instance, and a brief dip
closes one that is soon needed again. That is why the controller plans with headroom and steadied rates.
"""

from __future__ import annotations

import os

from ryu_vnf_app.model import Front, InputError, Plan, Problem
from ryu_vnf_app.placement.auto.compilation import compile_core, is_compiled, prepare_core
from ryu_vnf_app.placement.auto.some_sites import TOO_LARGE, suits_core
from ryu_vnf_app.placement.options import Options

__all__ = ["compile_core", "is_compiled", "prepare_core", "solve", "solve_front"]

PARAMETERS = ("threads", "plans")


def solve(problem: Problem, options: Options) -> Plan:
    """The `auto` algorithm: a plan with a lower bound. Uses the fallback if the core cannot run now."""
    threads = _threads(options)
    why = prepare_core(wait=False)
    if why is not None:
        return _fit(problem, options, why)
    from ryu_vnf_app.placement.auto.portfolio import best_plan

    return best_plan(problem, options, threads)


def solve_front(problem: Problem, options: Options) -> Front:
    """The `pareto-front` algorithm: plans that trade off delay, hops, instances and cpu."""
    threads, plans = _threads(options), _count(options, "plans", 24)
    why = prepare_core(wait=False) if suits_core(problem) else TOO_LARGE
    if why is not None:
        return Front(front=[_fit(problem, options, why)])
    from ryu_vnf_app.placement.auto.front import find_front

    return find_front(problem, options, threads, plans)


def _fit(problem: Problem, options: Options, why: str) -> Plan:
    from ryu_vnf_app.placement.auto.fallback import fit

    return fit(problem, options, why)


def _count(options: Options, name: str, default: int) -> int:
    value = options.parameters.get(name, default)
    if isinstance(value, bool) or not isinstance(value, (int, float)) or value not in range(1, 257):
        raise InputError(f"the parameter {name} must be a whole number from 1 to 256, not {value!r}")
    return int(value)


def _threads(options: Options) -> int:
    return _count(options, "threads", min(2, os.cpu_count() or 1))
