"""Running an algorithm that answers with one plan."""

from __future__ import annotations

from ryu_vnf_app.model import Plan, Problem
from ryu_vnf_app.placement import pick, solve

NO_HURRY = 3600  # seconds; so that the result depends on the seed and not on the machine


def plan_by(algorithm: str, problem: Problem, seconds: float = NO_HURRY, seed: int = 0) -> Plan:
    return pick(problem, solve(problem, algorithm, time_limit=seconds, seed=seed))
