"""`viterbi`: the incremental heuristic that Lange et al. compare with.

After Bari et al., "On Orchestrating Virtual Network Functions", as Lange et al. describe it. Demands are
placed in their order of arrival and never moved. Each takes the cheapest path through its multistage graph,
paying for new instances and for forwarding. O(demands x functions x sites^2); no guarantee. The original may
pay a penalty and break a delay bound; no plan here may, so that penalty is infinite.

Deployment and forwarding are weighed by the problem's objective, and the original's energy term is left out.
The package's docstring says how a problem outside the paper's model is treated.
"""

from __future__ import annotations

import numpy as np

from ryu_vnf_app.model import Plan, Problem
from ryu_vnf_app.placement.adaptation import adapt
from ryu_vnf_app.placement.fitting.topology import Floats
from ryu_vnf_app.placement.free_routes import refusal
from ryu_vnf_app.placement.lange.setting import Setting
from ryu_vnf_app.placement.lange.solution import Solution, spell_out
from ryu_vnf_app.placement.lange.stages import cheapest_sites
from ryu_vnf_app.placement.options import Options

__all__ = ["refusal", "solve"]


def _forwarding(setting: Setting) -> Floats:
    """What the objective charges for the least-delay path from each site to each node."""
    weights = setting.topology.weight
    prices = np.full_like(setting.paths.from_sites, np.inf)
    for site, node in np.ndindex(prices.shape):
        leg = setting.paths.segment(setting.nodes[site], node)
        if leg is not None:
            prices[site, node] = sum([weights[arc] for arc in leg[0]])
    return prices


def solve(problem: Problem, options: Options) -> Plan:
    setting = Setting(problem)
    solution, forwarding, notes = Solution(setting), _forwarding(setting), []

    def deployment(pool: int) -> float:
        return problem.objective.setup * setting.terms[pool].cost

    for number, request in enumerate(setting.requests):
        if options.seconds_left() < options.time_limit / 4:
            notes.append(f"the time limit came after {number} demands")
            break
        sites = cheapest_sites(solution, request, forwarding, deployment)
        if sites is not None:
            solution.assign(number, sites)
    return adapt(problem, *spell_out(setting, solution.snapshot()), notes)
