"""`location-uncapacitated`: the uncapacitated NFV location algorithm.

Idea: solve the linear relaxation. For each function, take the client with the least expected distance and
the ball of twice that radius around it; all clients whose balls meet it will share one copy inside it.
Repeat with the other clients. Each ball is then a job of a generalised assignment problem (see `gap`).

The package's docstring says how a problem outside the paper's model is treated.

Complexity: a linear program with a variable for each client and site, and one matching.

Guarantee: the raw result costs at most 6 times the relaxation and fills a node to at most 4 times its size.
The factor on distance needs the triangle inequality, which holds for clients at one node but not for paths.
The repair step then brings the plan within every limit, with no bound on what that costs.

Reference: Cohen et al., "Near Optimal Placement of Virtual Network Functions" (2015), Algorithm 2.
"""

from __future__ import annotations

from collections.abc import Iterator

from ryu_vnf_app.model import Plan, Problem
from ryu_vnf_app.placement.cohen.gap import place_jobs
from ryu_vnf_app.placement.cohen.location import Copy
from ryu_vnf_app.placement.cohen.relaxation import Fractions
from ryu_vnf_app.placement.cohen.rounding import relax_and_round
from ryu_vnf_app.placement.narrowing.linear import Floats
from ryu_vnf_app.placement.options import Options


def solve(problem: Problem, options: Options) -> Plan:
    return relax_and_round(problem, options, round_fractions, capacitated=False)


def round_fractions(relaxed: list[Fractions]) -> list[Copy]:
    balls = [(part.service, inside, clients) for part in relaxed for inside, clients in _disjoint_balls(part)]
    sites = place_jobs([(service, inside) for service, inside, _ in balls])
    return [Copy(service, site, clients) for (service, _, clients), site in zip(balls, sites)]


def _disjoint_balls(part: Fractions) -> Iterator[tuple[Floats, list[int]]]:
    """Each ball's fractions by site, scaled to add up to 1, and the clients associated with it."""
    balls, waiting = part.balls(), part.nearest_first()
    while waiting:
        centre = waiting[0]
        meets = (balls[waiting] & balls[centre]).any(axis=1)
        inside = part.x[centre] * balls[centre]
        yield inside / inside.sum(), [client for client, met in zip(waiting, meets) if met]
        waiting = [client for client, met in zip(waiting, meets) if not met]
