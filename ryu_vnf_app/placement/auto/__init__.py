"""The default planner and its front: a large-neighbourhood search that a Lagrangian bound guides.

See docs/auto.md. Importing this package loads neither Numba nor SciPy.
"""

from __future__ import annotations

import os

from ryu_vnf_app.model import Front, InputError, Plan, Problem
from ryu_vnf_app.placement.auto.compilation import compile_core, is_compiled, prepare_core
from ryu_vnf_app.placement.options import Options

__all__ = ["compile_core", "is_compiled", "prepare_core", "solve", "solve_front", "suits_core"]

PARAMETERS = ("threads", "plans")

# The tables are dense. These sizes keep them within a few GiB.
MOST_PATHS, MOST_PRICES = 4_000_000, 100_000_000


def solve(problem: Problem, options: Options) -> Plan:
    """The `auto` algorithm: a plan with a lower bound. Uses the fallback if the core cannot run now."""
    threads = _threads(options)
    why = _load_core(problem)
    if why is not None:
        return _fit(problem, options, why)
    from ryu_vnf_app.placement.auto.planner import find_plan

    return find_plan(problem, options, threads)


def solve_front(problem: Problem, options: Options) -> Front:
    """The `pareto-front` algorithm: plans that trade off delay, hops, instances and cpu."""
    threads, plans = _threads(options), _count(options, "plans", 24)
    why = _load_core(problem)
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


def suits_core(problem: Problem) -> bool:
    """Whether the problem is small enough for the core's tables."""
    sites = {node.id for node in problem.nodes if node.resources is not None}
    free = [demand for demand in problem.demands if not demand.pinned]
    roots = (
        sites.union(demand.src for demand in free if demand.best_effort or not demand.chain) if free else ()
    )
    requests = sum(1 + len(demand.chain) for demand in problem.demands)
    return len(roots) * len(problem.nodes) <= MOST_PATHS and requests * len(sites) <= MOST_PRICES


def _load_core(problem: Problem) -> str | None:
    """Returns the reason if the core cannot be used now."""
    if not suits_core(problem):
        return "the problem is too large for the tables of the search core"
    return prepare_core(wait=False)
