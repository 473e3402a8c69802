"""Compares what was sent to one place with what arrived there.

The two counters are read at different times, and lag. So each is only held against what the other showed at
a mark, and only once both have been read well after that.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

_LEAST_PART = 0.1  # of what was sent between two marks


@dataclass
class Tally:
    """In bytes, or in packets if a switch counts no bytes."""

    counts_from: float  # what was sent earlier may have arrived before the first reading
    sent: float = 0
    arrived: float = 0
    marked_at: float = -math.inf
    sent_at_mark: float = 0
    arrived_at_mark: float = 0
    sent_before_mark: float = 0
    packets: int = 0  # sent since the last sound stretch, and their bytes
    size: int = 0
    lost: float = 0

    def settle(self, now: float) -> bool:
        """Sets a new mark. Returns whether much of what was sent before the last has not arrived."""
        missing = self.sent_at_mark - self.arrived
        lossy = missing > _LEAST_PART * (self.sent_at_mark - self.sent_before_mark) and missing > 0
        if lossy:
            self.lost += missing
        elif self.sent_at_mark > self.sent_before_mark:
            self.lost = self.packets = self.size = 0
        surplus = max(0.0, self.arrived_at_mark - self.sent)  # probes, floods and the tolerance
        self.arrived += max(0.0, missing) - surplus
        self.sent_before_mark, self.marked_at = self.sent_at_mark, now
        self.sent_at_mark, self.arrived_at_mark = self.sent, self.arrived
        return lossy
