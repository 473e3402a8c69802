"""`location-capacitated`: the capacitated NFV location algorithm, with general demands.

Idea: solve the linear relaxation, and round it for each function in three phases.

1. Balls around the clients of least expected distance give disjoint sets of sites, from which every client
   gets at least a quarter of its service.
2. A minimum-cost flow gives each client one set.
3. Each set's fractions are scaled to the copies that its clients need. Whole copies stay where they are,
   and the remainders become jobs of a generalised assignment problem (see `gap`).

The paper only sketches general demands, so that part is this project's design. Loads are rounded up to
powers of two, and phase 2 solves one flow for each such class. Together these make an unsplittable flow that
puts on a set at most twice its fractional load plus two copies. First-fit decreasing on the true loads
packs that into no more copies than the rounded loads fill.

The paper also leaves two steps open. Here phase 3 scales a set's fractions to a whole number of copies, and
clients then join those copies by a minimum-cost flow. The package's docstring says how a problem outside the
paper's model is treated.

Complexity: a linear program with a variable for each client and site, small flows, and one matching.

Guarantee: where a function's clients have equal loads that divide its capacity, the raw result costs at
most 8 times the relaxation and fills a node to at most 16 times its size. With general demands the factors
are 20 on setup cost, 8 on distance and 21 on node size. The factor on distance needs the triangle inequality,
which holds for clients at one node but not for paths. The repair step then brings the plan within every
limit, with no bound on what that costs.

Reference: Cohen et al., "Near Optimal Placement of Virtual Network Functions" (2015), Algorithm 3 and
Section V-A.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ryu_vnf_app.model import Plan, Problem
from ryu_vnf_app.placement.cohen.flow import assign, finite
from ryu_vnf_app.placement.cohen.gap import SLIVER, place_jobs
from ryu_vnf_app.placement.cohen.location import FULL, Copy, Service
from ryu_vnf_app.placement.cohen.relaxation import Fractions
from ryu_vnf_app.placement.cohen.rounding import relax_and_round
from ryu_vnf_app.placement.narrowing.linear import Floats
from ryu_vnf_app.placement.options import Options

QUARTER = 0.25 - 1e-9


class _Group(NamedTuple):
    """A set of sites and its clients after phase 2."""

    service: Service
    copies: Floats  # by site; they add up to the number of batches
    batches: list[list[int]]  # clients that fit one copy together


def solve(problem: Problem, options: Options) -> Plan:
    return relax_and_round(problem, options, round_fractions, capacitated=True)


def round_fractions(relaxed: list[Fractions]) -> list[Copy]:
    groups = [group for part in relaxed if part.x.any() for group in _groups(part)]
    wholes = [np.floor(group.copies + SLIVER).astype(int) for group in groups]
    jobs = [
        (index, fractions)
        for index, (group, whole) in enumerate(zip(groups, wholes))
        for fractions in _unit_subsets((group.copies - whole).clip(min=0))
    ]
    sites = place_jobs([(groups[index].service, fractions) for index, fractions in jobs])
    for (index, _), site in zip(jobs, sites):
        wholes[index][site] += 1
    return [copy for group, whole in zip(groups, wholes) for copy in _connect(group, whole)]


def _disjoint_sets(part: Fractions) -> tuple[list[NDArray[np.bool_]], Floats]:
    """Phase 1: the sets, and by client and set the service that it gets while it is still waiting."""
    balls, free = part.balls(), part.y > 0
    received = np.zeros(len(part.x))
    sets, shares = [], []
    for centre in part.nearest_first():
        if received[centre] < QUARTER:
            sets.append(balls[centre] & free)
            free &= ~sets[-1]
            shares.append(np.where(received < QUARTER, part.x[:, sets[-1]].sum(axis=1), 0))
            received += shares[-1]
    return sets, np.column_stack(shares)


def _groups(part: Fractions) -> Iterator[_Group]:
    """Phase 2."""
    service = part.service
    sets, shares = _disjoint_sets(part)
    distances = finite(service.distances)
    furthest = np.column_stack([distances[:, sites].max(axis=1) for sites in sets])
    served = shares.any(axis=1)
    with np.errstate(divide="ignore"):
        classes = np.ceil(np.log2(service.loads))
    set_of = np.full(len(shares), -1)
    for size in np.unique(classes[served]):
        clients = served & (classes == size)
        scaled = shares[clients] / shares[clients].sum(axis=1, keepdims=True)
        room = np.ceil(scaled.sum(axis=0) - SLIVER)
        set_of[clients] = assign(np.where(scaled > 0, furthest[clients], np.inf), room)
    for index, sites in enumerate(sets):
        if batches := _first_fit_decreasing(service.loads, np.flatnonzero(set_of == index)):
            y = part.y * sites
            yield _Group(service, y * len(batches) / y.sum(), batches)


def _first_fit_decreasing(loads: Floats, clients: NDArray[np.intp]) -> list[list[int]]:
    batches: list[list[int]] = [[] for _ in clients]
    filled = np.zeros(len(clients))
    for client in sorted(clients.tolist(), key=lambda client: -loads[client]):
        first = int(np.argmax(filled + loads[client] <= FULL))
        batches[first].append(client)
        filled[first] += loads[client]
    return [batch for batch in batches if batch]


def _unit_subsets(remainders: Floats) -> Iterator[Floats]:
    """Phase 3: cut fractions that add up to a whole number into runs that each add up to 1."""
    ends = np.cumsum(remainders)
    for start in range(round(ends[-1])):
        yield np.diff(ends.clip(start, start + 1), prepend=start)


def _connect(group: _Group, copies_at: NDArray[np.int_]) -> list[Copy]:
    """The last step. The paper lets any copy of the set serve a client; this takes the cheapest way."""
    service, sites = group.service, np.flatnonzero(copies_at)
    clients = np.concatenate(group.batches)
    distances, loads = finite(service.distances[:, sites]), service.loads[clients]
    if loads.min() == loads.max():  # then any client can take another's place
        places = assign(distances[clients], copies_at[sites] * len(group.batches[0]))
        return [
            Copy(service, int(site), batch)
            for place, site in enumerate(sites)
            for batch in _first_fit_decreasing(service.loads, clients[places == place])
        ]
    places = assign(np.array([distances[batch].sum(axis=0) for batch in group.batches]), copies_at[sites])
    return [Copy(service, int(sites[place]), batch) for place, batch in zip(places, group.batches)]
