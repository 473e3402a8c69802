"""Assigning clients to places of limited room, as a minimum-cost flow."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import eye, vstack

from ryu_vnf_app.placement.narrowing.clock import Deadline
from ryu_vnf_app.placement.narrowing.linear import Floats, minimise


def finite(distances: Floats) -> Floats:
    """Infinite distances become dear ones. The repair step mends an assignment that still needs one."""
    usable = np.isfinite(distances)
    return np.where(usable, distances, 1 + 1000 * distances.max(where=usable, initial=1))


def assign(costs: Floats, room: NDArray[Any]) -> NDArray[np.intp]:
    """The place of each client. `costs` is by client and place, and infinite where there is no edge.

    `room` is in whole numbers, so the simplex method ends on a whole flow.
    """
    places: NDArray[np.intp] = costs.argmin(axis=1)
    if (np.bincount(places, minlength=len(room)) <= room).all():
        return places
    client, place = np.nonzero(np.isfinite(costs))
    matrix = vstack([-eye(len(costs), format="csr")[client].T, eye(len(room), format="csr")[place].T])
    limits = np.concatenate([-np.ones(len(costs)), room])
    flow = minimise(costs[client, place], matrix, limits, (0, 1), Deadline(math.inf))
    assert flow is not None  # the caller has a fractional flow
    places[client[flow > 0.5]] = place[flow > 0.5]
    return places
