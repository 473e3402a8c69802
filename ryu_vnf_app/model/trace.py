"""Traffic that changes with time, and failures at given times."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Optional

from ryu_vnf_app.model.base import Amount, Record

Pair = tuple[str, str]  # the ids of two nodes, the sender first


class Matrix(NamedTuple):
    """The rate of every pair that sends from this time on."""

    time_s: float
    mbps: Mapping[Pair, float]


@dataclass(frozen=True)
class Trace:
    """At least one matrix, in order of time. The first is at 0, and the last holds until `end_s`."""

    matrices: tuple[Matrix, ...]
    end_s: float

    @property
    def peaks(self) -> dict[Pair, float]:
        """The highest rate of each pair."""
        peaks: dict[Pair, float] = {}
        for matrix in self.matrices:
            for pair, mbps in matrix.mbps.items():
                peaks[pair] = max(mbps, peaks.get(pair, 0))
        return peaks


class Failure(Record):
    """Of the link between two nodes, or of the site at one, whose switch goes on forwarding."""

    nodes: tuple[str, ...]
    from_s: Amount
    until_s: Optional[Amount] = None

    def lasts_at(self, time_s: float) -> bool:
        return self.from_s <= time_s and (self.until_s is None or time_s < self.until_s)
