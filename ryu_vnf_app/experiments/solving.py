"""Running an algorithm that answers with one plan."""

from __future__ import annotations

from ryu_vnf_app.experiments.form import Row
from ryu_vnf_app.model import Plan, Problem
from ryu_vnf_app.placement import pick, solve

NO_HURRY = 3600  # seconds; so that the result depends on the seed and not on the machine


def share_repaired(*plans: Plan) -> Row:
    """The most that the shared repair did for any of the algorithms in a row."""
    return {"share repaired": max(plan.repaired_share for plan in plans)}


def plan_by(algorithm: str, problem: Problem, seconds: float = NO_HURRY, seed: int = 0) -> Plan:
    return pick(problem, solve(problem, algorithm, time_limit=seconds, seed=seed))
