"""A problem without the freedoms that a negotiation cannot use: shares, and functions left out.

Any plan for it is also one for the problem as it was, so that freedom need never make a plan worse.
"""

from __future__ import annotations

from ryu_vnf_app.model import Demand, Problem
from ryu_vnf_app.model.validation import within


def _fits_whole(problem: Problem, demand: Demand) -> bool:
    return all(
        any(within(demand.load_mbps, terms.capacity_mbps) for terms in problem.hosting[function].values())
        for function in demand.chain
    )


def without_freedoms(problem: Problem) -> Problem | None:
    """None if it has none. A demand that is too large for any instance keeps its own."""
    strict = {"splittable": False, "best_effort": False}
    demands = [
        each.model_copy(update=strict)
        if (each.splittable or each.best_effort) and not each.pinned and _fits_whole(problem, each)
        else each
        for each in problem.demands
    ]
    return None if demands == problem.demands else problem.model_copy(update={"demands": demands})
