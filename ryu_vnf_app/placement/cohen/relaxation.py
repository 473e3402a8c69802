"""The paper's linear program."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import block_diag, csr_array, diags, eye, hstack, vstack

from ryu_vnf_app.placement.cohen.location import LocationProblem, Service
from ryu_vnf_app.placement.narrowing.clock import Deadline, GaveUp
from ryu_vnf_app.placement.narrowing.linear import Floats, minimise

SERVED = 1 - 1e-5


class Fractions(NamedTuple):
    """One function's part of the fractional solution."""

    service: Service
    x: Floats  # by client and site; all zero for a client that the nodes have no room for
    y: Floats  # by site

    def expected_distances(self) -> Floats:
        expected: Floats = (self.x * np.where(self.x > 0, self.service.distances, 0)).sum(axis=1)
        return expected

    def nearest_first(self) -> list[int]:
        """The clients that are served, by their expected distance."""
        order = np.argsort(self.expected_distances(), kind="stable")
        return [int(client) for client in order if self.x[client].any()]

    def balls(self) -> NDArray[np.bool_]:
        """The sites within twice each client's expected distance. They give at least half its service."""
        radii = 2 * self.expected_distances()
        return self.service.distances <= (radii * (1 + 1e-9))[:, None]


def total_cost(relaxed: list[Fractions]) -> float:
    return float(sum(part.expected_distances().sum() + part.y @ part.service.setup for part in relaxed))


class _Block:
    """One function's variables: y, then x, then the share of each client that goes unserved."""

    def __init__(self, service: Service, capacitated: bool) -> None:
        self.service = service
        loads = service.loads if capacitated else np.zeros_like(service.loads)
        # Clients that are alike share their variables; live problems have many.
        kinds, kind_of, counts = np.unique(
            np.column_stack([service.distances, loads]), axis=0, return_inverse=True, return_counts=True
        )
        self._kind_of, self._shape = kind_of.ravel(), (len(kinds), len(service.setup))
        self._pairs = kind, site = np.nonzero(np.isfinite(kinds[:, :-1]))
        clients, sites = self._shape
        of_client, of_site = eye(clients, format="csr")[kind], eye(sites, format="csr")[site]
        rows = [
            [csr_array((clients, sites)), -of_client.T, -eye(clients)],  # (1) each client is served
            [-of_site, eye(len(kind)), csr_array((len(kind), clients))],  # (2) where the function is
        ]
        if loads.any():  # (4) within the capacity of its copies
            rows.append(
                [-eye(sites), of_site.T @ diags((counts * kinds[:, -1])[kind]), csr_array((sites, clients))]
            )
        self.matrix = vstack([hstack(row) for row in rows])
        self.limits = np.zeros(self.matrix.shape[0])
        self.limits[:clients] = -1
        self.costs = np.concatenate([service.setup, counts[kind] * kinds[kind, site], np.zeros(clients)])
        self.unserved = np.concatenate([np.zeros(sites + len(kind)), counts])
        # (3) The share of each site and kind that the variables take. These rows tie the functions together.
        taken = block_diag([csr_array(row[:, None]) for row in service.sizes], format="csr")
        self.sizes = hstack([taken, csr_array((taken.shape[0], len(kind) + clients))])

    def read(self, values: Floats) -> Fractions:
        sites = self._shape[1]
        x = np.zeros(self._shape)
        x[self._pairs] = values[sites : sites + len(self._pairs[0])]
        served = x.sum(axis=1, keepdims=True)
        x = np.divide(x, served, out=np.zeros_like(x), where=served >= SERVED)
        return Fractions(self.service, x[self._kind_of], np.maximum(values[:sites], x.max(axis=0)))


def relax(location: LocationProblem, capacitated: bool, deadline: Deadline) -> list[Fractions]:
    """An optimal fractional solution. If the nodes are too small for one, it serves the clients that fit."""
    if not location.services:
        return []
    blocks = []
    for service in location.services:
        if deadline.passed():
            raise GaveUp("the linear program was not built in time")
        blocks.append(_Block(service, capacitated))
    sizes = hstack([block.sizes for block in blocks])
    matrix = vstack([block_diag([block.matrix for block in blocks]), sizes])
    limits = np.concatenate([*(block.limits for block in blocks), np.ones(sizes.shape[0])])
    costs = np.concatenate([block.costs for block in blocks])
    unserved = np.concatenate([block.unserved for block in blocks])
    values = minimise(costs, matrix, limits, (0, np.where(unserved, 0, np.inf)), deadline)
    if values is None:
        penalised = costs + 1000 * max(1, costs.max()) * unserved
        values = minimise(penalised, matrix, limits, (0, np.inf), deadline)
        assert values is not None  # serving nobody is feasible
    ends = np.cumsum([len(block.costs) for block in blocks])
    return [block.read(part) for block, part in zip(blocks, np.split(values, ends))]
