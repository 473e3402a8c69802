"""`fitter`: the shared repair by itself. An algorithm must beat this to add anything.

Each demand in turn gets its cheapest route, given the instances that are open so far (see `fitting`). There
is no guarantee. Since this is the algorithm's own method, none of its plan counts as repaired.
"""

from __future__ import annotations

from ryu_vnf_app.model import Plan, Problem
from ryu_vnf_app.placement.fitting import repair
from ryu_vnf_app.placement.options import Options


def solve(problem: Problem, options: Options) -> Plan:
    """Gives each demand in turn its cheapest route, given the instances that earlier ones have opened."""
    return repair(problem, None)
