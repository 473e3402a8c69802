"""Traffic that changes with time, and failures at given times."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Optional

from ryu_vnf_app.model.base import Amount, Record
from ryu_vnf_app.model.errors import InputError
from ryu_vnf_app.model.problem import Demand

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

    def window(self, from_s: float, until_s: float | None = None) -> Trace:
        """That part of it, which then starts at 0."""
        end_s = self.end_s if until_s is None else min(until_s, self.end_s)
        if not 0 <= from_s < end_s:
            raise InputError(f"the window holds nothing of the trace, which ends after {self.end_s:g} s")
        first = bisect_right([each.time_s for each in self.matrices], from_s) - 1
        inside = (each for each in self.matrices[first:] if each.time_s < end_s)
        return Trace(tuple(Matrix(max(0, time_s - from_s), mbps) for time_s, mbps in inside), end_s - from_s)

    def every(self, stride: int) -> Trace:
        """Only every nth matrix, which then holds until the next of those."""
        if stride < 1:
            raise InputError(f"the stride must be a whole number from 1 up, not {stride}")
        return Trace(self.matrices[::stride], self.end_s)

    @property
    def peaks(self) -> dict[Pair, float]:
        """The highest rate of each pair."""
        peaks: dict[Pair, float] = {}
        for matrix in self.matrices:
            for pair, mbps in matrix.mbps.items():
                peaks[pair] = max(mbps, peaks.get(pair, 0))
        return peaks


class Request(NamedTuple):
    """A demand that arrives at some time and, if it is admitted, leaves again after its lifetime."""

    time_s: float
    lifetime_s: float
    demand: Demand


class Failure(Record):
    """Of the link between two nodes, or of the site at one, whose switch goes on forwarding."""

    nodes: tuple[str, ...]
    from_s: Amount
    until_s: Optional[Amount] = None

    def lasts_at(self, time_s: float) -> bool:
        return self.from_s <= time_s and (self.until_s is None or time_s < self.until_s)
