"""What the two rounding algorithms do alike."""

from __future__ import annotations

from typing import Callable

from ryu_vnf_app.model import Plan, Problem
from ryu_vnf_app.placement.cohen.greedy import choose
from ryu_vnf_app.placement.cohen.location import Copy, LocationProblem
from ryu_vnf_app.placement.cohen.relaxation import Fractions, relax, total_cost
from ryu_vnf_app.placement.narrowing.clock import Deadline, with_fallback
from ryu_vnf_app.placement.options import Options


def relax_and_round(
    problem: Problem,
    options: Options,
    round_fractions: Callable[[list[Fractions]], list[Copy]],
    *,
    capacitated: bool,
) -> Plan:
    location = LocationProblem(problem)

    def attempt(deadline: Deadline) -> Plan:
        options.report("solving the linear program")
        relaxed = relax(location, capacitated, deadline)
        return location.plan(round_fractions(relaxed), relaxed_cost=total_cost(relaxed))

    return with_fallback(attempt, lambda: location.plan(choose(location)), "location-greedy", options)
