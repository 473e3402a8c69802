"""The default planner and its front: a large-neighbourhood search that a Lagrangian bound guides.

See docs/developers/auto-method.md. Importing this package loads neither Numba nor SciPy.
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
