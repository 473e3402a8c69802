"""Linear programs under a time limit."""

from __future__ import annotations

from typing import Any, Optional

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import linprog

from ryu_vnf_app.placement.narrowing.clock import Deadline, GaveUp

Floats = NDArray[np.float64]
NOISE = 1e-7
_HANDOVER_SECONDS = 2e-6  # for each entry of the matrix: SciPy's copying is outside HiGHS's time limit
_OPTIMAL, _OUT_OF_TIME, _INFEASIBLE = 0, 1, 2


def minimise(
    costs: Floats,
    matrix: Any,
    limits: Floats,
    bounds: tuple[ArrayLike, ArrayLike],
    deadline: Deadline,
    method: str = "highs-ds",
) -> Optional[Floats]:
    """An optimal vertex of `matrix @ x <= limits`, or None if there is no such x."""
    late = GaveUp("the linear program was not solved in time")
    seconds = deadline.seconds_left() - matrix.nnz * _HANDOVER_SECONDS
    if seconds <= 0:
        raise late
    box = np.column_stack([np.broadcast_to(bound, costs.shape) for bound in bounds])
    scaled = costs / max(1.0, costs.max() / 1e6)  # HiGHS takes very great costs for infinite
    result = linprog(scaled, matrix, limits, bounds=box, method=method, options={"time_limit": seconds})
    if result.status == _OUT_OF_TIME:
        raise late
    if result.status == _INFEASIBLE:
        return None
    if result.status != _OPTIMAL:
        raise GaveUp(f"the linear program failed ({result.message})")
    return np.where(result.x > NOISE, result.x, 0.0)
