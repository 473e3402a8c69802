"""For algorithms that choose every route themselves."""

from __future__ import annotations

from ryu_vnf_app.model import Problem


def refusal(problem: Problem) -> str | None:
    pinned = next((demand.id for demand in problem.demands if demand.pinned), None)
    return None if pinned is None else f"it chooses every route itself, but demand {pinned} is pinned"
