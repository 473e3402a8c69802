"""Counters as hardware has them: some are missing, and some are refreshed only now and then."""

from __future__ import annotations

import math

UNCOUNTED = 2**64 - 1  # OpenFlow's value for a counter that a switch does not have
_PROMPT_S = 1.5  # Open vSwitch takes half a second, and longer on a busy machine
_PATIENCE = 1.5


def lacks_bytes(packets: int, size: int) -> bool:
    return size == UNCOUNTED or (size == 0 and 0 < packets < UNCOUNTED)


class Freshness:
    """Learns how often a switch refreshes its counters, from how long the probes take to show in them."""

    def __init__(self) -> None:
        self.refresh_s = 0.0
        self._packets = -1
        self._unshown_since = math.inf  # the first probe that the counter may not show yet
        self._overdue_s = 0.0

    def on_probe(self, now: float) -> None:
        self._unshown_since = min(self._unshown_since, now)

    def on_reading(self, packets: int, now: float) -> None:
        """`packets`: as counted by the rule that hands probes to the controller."""
        if packets == UNCOUNTED:
            return
        if packets == self._packets:
            self._overdue_s = now - self._unshown_since
            if self._overdue_s > _PROMPT_S:
                self.refresh_s = max(self.refresh_s, self._overdue_s)
            return
        slow = self._overdue_s > _PROMPT_S
        self.refresh_s = now - self._unshown_since if slow else 0.0
        self._packets, self._unshown_since, self._overdue_s = packets, math.inf, 0.0


class SlowCounter:
    """Spreads what a seldom refreshed counter gains over the readings that follow, to avoid spikes."""

    __slots__ = ("_changed_at", "_new", "_per_s", "_read_at")

    def __init__(self, now: float, new: bool = False) -> None:
        """`new`: it has only just begun to count, so its first refresh covers part of a period."""
        self._changed_at = self._read_at = now
        self._new = new
        self._per_s: float | None = None

    def spread(self, gained: float, now: float, refresh_s: float) -> float | None:
        """The gain to book for this reading. None until the counter has been refreshed once."""
        elapsed, self._read_at, unchanged_s = now - self._read_at, now, now - self._changed_at
        if gained:
            if self._per_s:
                self._per_s = gained / max(unchanged_s, refresh_s / 2)
            elif not self._new:
                self._per_s = gained / refresh_s
            elif unchanged_s >= refresh_s / 2:  # a younger counter's age is too uncertain to divide by
                self._per_s = gained / min(unchanged_s, refresh_s)
            self._changed_at, self._new = now, False
        elif unchanged_s > _PATIENCE * refresh_s + elapsed:
            self._per_s = 0.0
        return None if self._per_s is None else self._per_s * elapsed
