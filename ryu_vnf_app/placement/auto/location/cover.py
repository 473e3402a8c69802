"""Set cover: no capacity and no travel, so a demand needs only some open site in its reach.

The tree's suggestions are weak here. HiGHS does better, on a core of the sites that the prices favour.
"""

from __future__ import annotations

import numpy as np

from ryu_vnf_app.placement.auto.core.arrays import INF, Array
from ryu_vnf_app.placement.auto.location.costs import LocationCosts
from ryu_vnf_app.placement.milp import Program, TooLarge

SITES_PER_DEMAND = 4


def is_cover(costs: LocationCosts) -> bool:
    has_room = (costs.capacities >= costs.loads.sum()) & (costs.max_flows >= len(costs.loads))
    return bool(has_room.all() and not costs.costs[costs.costs < INF].any())


def cover_from_core(costs: LocationCosts, prices: Array, deadline: float) -> Array | None:
    """The sites to open, or None if HiGHS finds none in time."""
    reach = costs.costs < INF
    order = np.argsort(costs.setups - prices @ reach, kind="stable")
    favoured = reach[:, order] & (reach[:, order].cumsum(axis=1, dtype=np.int32) <= SITES_PER_DEMAND)
    core, program = order[favoured.any(axis=0)], Program(deadline)
    try:
        for site in core:
            program.variable(costs.setups[site])
        for row in reach[:, core]:
            program.require([(column, 1) for column in np.flatnonzero(row).tolist()], least=1)
        values = program.solve().values
    except TooLarge:
        return None
    return None if values is None else core[np.array(values) > 0.5]
