"""Problems in which all demands need the same single function: facility location.

See docs/developers/auto-method.md.
"""

from __future__ import annotations

from ryu_vnf_app.model import Problem

MOST_DEMANDS, MOST_PAIRS = 5000, 15_000_000  # the second of a demand and a node


def is_location_problem(problem: Problem) -> bool:
    """Whether only the instances' capacities tie the demands to each other."""
    demands = problem.demands
    if len(demands) > MOST_DEMANDS or len(demands) * len(problem.nodes) > MOST_PAIRS:
        return False
    chains = {tuple(demand.chain) for demand in demands} - {()}
    return (
        [len(chain) for chain in chains] == [1]
        and problem.functions[chains.pop()[0]].max_instances is None
        and not any(demand.splittable and demand.best_effort for demand in demands)
        and all(link.bandwidth_mbps is None for link in problem.links)
        and all(node.max_rules is None for node in problem.nodes)
    )
