"""Rounding a fractional solution of the generalised assignment problem (GAP).

Idea: each machine gets as many unit slots as its fractions add up to, rounded up, and the fractions fill
them from the largest job to the smallest. That is a fractional matching of jobs to slots, so the cheapest
whole matching costs no more.

Complexity: one minimum-cost matching, with at most two edges for each fraction.

Guarantee: the cost does not rise, and a machine takes at most its fractional load plus its largest job.

Reference: Cohen et al., "Near Optimal Placement of Virtual Network Functions" (2015), Algorithm 1.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from ryu_vnf_app.placement.cohen.location import Service
from ryu_vnf_app.placement.narrowing.linear import Floats

SLIVER = 1e-9  # a piece this small is rounding error, and must not claim a slot


def round_assignment(fractions: Floats, sizes: Floats, costs: Floats) -> list[int]:
    """The machine of each job. The arrays are by job and machine, and each job's fractions add up to 1."""
    jobs, slots, machine_of_slot = [], [], list[int]()
    for machine in range(fractions.shape[1]):
        pieces = np.flatnonzero(fractions[:, machine] > 2 * SLIVER)
        filled = 0.0
        for job in sorted(pieces, key=lambda job: -sizes[job, machine]):
            start, filled = filled, filled + fractions[job, machine]
            for slot in range(math.floor(start + SLIVER), math.ceil(filled - SLIVER)):
                jobs.append(job)
                slots.append(len(machine_of_slot) + slot)
        machine_of_slot += [machine] * math.ceil(filled - SLIVER)
    prices = costs[jobs, [machine_of_slot[slot] for slot in slots]]
    # SciPy reads a zero as no edge, and its search can stall on sums that are not exact.
    weights = 1 + np.round(prices / (prices.max() or 1) * 2**36)
    edges = coo_array(
        (weights, np.array([jobs, slots], np.int32)), shape=(len(fractions), len(machine_of_slot))
    )
    _, matched = min_weight_full_bipartite_matching(edges.tocsr())
    return [machine_of_slot[slot] for slot in matched]


def place_jobs(jobs: Sequence[tuple[Service, Floats]]) -> list[int]:
    """A site for each copy, given its function and its fractions by site.

    The paper has one resource. With several, a copy's size is the greatest share of any that it takes.
    """
    if not jobs:
        return []
    return round_assignment(
        np.array([fractions for _, fractions in jobs]),
        np.array([service.sizes.max(axis=1, initial=0) for service, _ in jobs]),
        np.array([service.setup for service, _ in jobs]),
    )
