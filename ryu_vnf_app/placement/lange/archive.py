"""The Pareto frontier of all the solutions met."""

from __future__ import annotations

from math import inf

import numpy as np

from ryu_vnf_app.placement.lange.solution import Point, Snapshot, Solution


def dominates(a: Point, b: Point) -> bool:
    """Serving more comes first; the four objectives decide among equals."""
    if a[0] != b[0]:
        return a[0] < b[0]
    return a != b and a[1] <= b[1] and a[2] <= b[2] and a[3] <= b[3] and a[4] <= b[4]


class Archive:
    def __init__(self) -> None:
        self.unserved = inf
        self.points = np.empty((0, 4))
        self.snapshots: list[Snapshot] = []

    def offer(self, solution: Solution) -> None:
        unserved, *objectives = solution.point
        if unserved > self.unserved:
            return
        if unserved < self.unserved:
            self.unserved, self.points, self.snapshots = unserved, np.empty((0, 4)), []
        if (self.points <= objectives).all(axis=1).any():
            return
        stays = (self.points < objectives).any(axis=1)
        self.points = np.vstack([self.points[stays], objectives])
        self.snapshots = [self.snapshots[index] for index in np.flatnonzero(stays).tolist()]
        self.snapshots.append(solution.snapshot())

    def spread(self, count: int) -> list[Snapshot]:
        """At most `count`. Each is the solution that those before it cover worst, as epsilon goes."""
        logs = np.log(self.points + 1e-9)
        chosen = [int(logs.sum(axis=1).argmin())]
        shortfall = np.full(len(logs), inf)
        while len(chosen) < min(count, len(logs)):
            shortfall = np.minimum(shortfall, (logs[chosen[-1]] - logs).max(axis=1))
            shortfall[chosen] = -inf
            chosen.append(int(shortfall.argmax()))
        return [self.snapshots[index] for index in chosen]
