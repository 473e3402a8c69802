"""Which table of paths each demand uses.

With `traffic` weighed, a link costs a demand `weight * length + rest`. The weight grows with the demand's
load, and the rest is the price of the link's delay. Without such a rest, all demands have the same cheapest
paths, and one table serves them, scaled. With it, demands of like weight share a table.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ryu_vnf_app.placement.auto.core.arrays import Array

MOST_TABLES, MOST_ENTRIES = 32, 1_000_000
_LEAST_SCALE = 1e-30  # 0 times an infinite distance would be no number


class Tables(NamedTuple):
    weights: Array  # of each table
    table: Array  # by demand
    scale: Array  # by demand: times its table's distances, a lower bound on its own


def share_tables(weights: Array, lengths: Array, rest: Array, entries_each: int) -> Tables:
    """`weights` is by demand; `lengths` and `rest` are by arc."""
    levels = np.unique(weights) if len(weights) else np.zeros(1)
    most = max(1, min(MOST_TABLES, MOST_ENTRIES // max(1, entries_each)))
    even = rest.sum() / lengths.sum() if lengths.any() else 0.0  # the weight at which both count alike
    if not even or most == 1:
        levels = levels[-1:]
    elif len(levels) > most:
        ends = levels[[0, -1]]
        levels = np.geomspace(ends[0] + even, ends[1] + even, most) - even
        levels[[0, -1]] = ends
    above = np.searchsorted(levels, weights)
    scale = np.divide(weights, levels[above], out=np.ones(len(weights)), where=weights < levels[above])
    # The table above, scaled down, misses some of the rest. The table below misses some of the weight.
    below = (above > 0) & (weights - levels[above - 1] < (1 - scale) * even)
    return Tables(levels, above - below, np.where(below, 1, np.maximum(scale, _LEAST_SCALE)))
