"""The default planner."""

from __future__ import annotations

from ryu_vnf_app.model import Front, Plan, Problem
from ryu_vnf_app.placement.fitting import repair
from ryu_vnf_app.placement.options import Options


def is_compiled() -> bool:
    return True


def compile_core() -> None:
    """Nothing needs compiling yet."""


def solve(problem: Problem, options: Options) -> Plan:
    return repair(problem, options.previous).model_copy(update={"lower_bound": 0.0})


def solve_front(problem: Problem, options: Options) -> Front:
    return Front(front=[solve(problem, options)])
