"""`location-greedy`: the greedy baseline.

Idea: take the functions one after another. A copy at a site would serve the nearest unserved clients that
fit its capacity. Open it where setup cost plus their distances is least, among the sites that still have
room, and repeat until the function's clients are served.

The package's docstring says how a problem outside the paper's model is treated.

Complexity: O(clients x sites) for each copy, after sorting.

Guarantee: none.

Reference: Cohen et al., "Near Optimal Placement of Virtual Network Functions" (2015), Section VI.
"""

from __future__ import annotations

import numpy as np

from ryu_vnf_app.model import Plan, Problem
from ryu_vnf_app.placement.cohen.location import FULL, Copy, LocationProblem
from ryu_vnf_app.placement.options import Options


def solve(problem: Problem, options: Options) -> Plan:
    location = LocationProblem(problem)
    return location.plan(choose(location))


def choose(location: LocationProblem, size_factor: float = 1) -> list[Copy]:
    """The paper's comparison lets the baseline overfill nodes by `size_factor`, as the rounding did."""
    room = np.full((len(location.sites), len(location.kinds)), size_factor * FULL)
    copies = []
    for service in location.services:
        order = np.argsort(service.distances.T, axis=1, kind="stable")  # by site, its clients, nearest first
        distances = np.take_along_axis(service.distances.T, order, axis=1)
        loads, usable = service.loads[order], np.isfinite(distances)
        waiting = np.ones(len(service.clients), bool)
        while True:
            taken = waiting[order] & usable
            taken &= np.cumsum(loads * taken, axis=1) <= FULL
            sites = np.flatnonzero(taken.any(axis=1) & (service.sizes <= room).all(axis=1))
            if not len(sites):
                break
            costs = service.setup + distances.sum(axis=1, where=taken)
            site = int(sites[costs[sites].argmin()])
            copies.append(Copy(service, site, order[site, taken[site]].tolist()))
            waiting[copies[-1].clients] = False
            room[site] -= service.sizes[site]
    return copies
