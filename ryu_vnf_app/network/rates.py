"""Rates from counters, and budgets for what a port may send to the controller."""

from __future__ import annotations

import math

MEMORY_S = 3.0  # Open vSwitch updates its counters twice a second, so single readings are off by half
LEAD_S = 2.0  # how far a trend is followed. A rate lags by more, so this never overshoots a step
_NOISE = 0.12
NEGLIGIBLE_MBPS = 0.005
WHOLE = 0.999  # of a capacity, with room for rounding
_FALL = 0.85


class Rate:
    """An average in which older readings fade."""

    __slots__ = ("_bytes", "_read_at", "_seconds")

    def __init__(self) -> None:
        self._bytes, self._seconds, self._read_at = 0.0, 0.0, math.inf

    def add(self, new_bytes: float, now: float) -> None:
        elapsed, self._read_at = max(0.0, now - self._read_at), now
        kept = math.exp(-elapsed / MEMORY_S)
        self._bytes, self._seconds = self._bytes * kept + new_bytes, self._seconds * kept + elapsed

    @property
    def started(self) -> bool:
        """Whether it has had its first reading, which only sets the starting point."""
        return self._read_at < math.inf

    @property
    def known(self) -> bool:
        return self._seconds >= 0.9

    @property
    def mbps(self) -> float:
        return self._bytes * 8e-6 / self._seconds if self.known else 0.0


class Trend:
    """Tells a change of a rate from noise, by a second, slower average."""

    __slots__ = ("_last", "_steady")

    def __init__(self, mbps: float) -> None:
        self._last = self._steady = mbps

    def expect(self, mbps: float, weight: float, lead: float) -> float:
        """Takes the rate as it is now, with that weight. Returns the rate that is to be reckoned with.

        With a `lead`, a rise is taken to go on for that many more calls.
        """
        rise, self._last = mbps - self._last, mbps
        steady = self._steady = min(self._steady + weight * (mbps - self._steady), mbps / (1 - _NOISE))
        if mbps > steady * (1 + _NOISE):
            return mbps + lead * max(0, rise)
        return (steady + mbps) / 2 if lead and mbps > steady else steady


def planned_rate(planned: float, measured: float, headroom: float) -> float:
    """The rate to plan with. It changes only when the measured one leaves a band, so noise moves nothing."""
    desired = measured * (1 + headroom)
    if (measured + desired) / 2 <= planned + NEGLIGIBLE_MBPS and desired >= _FALL * planned - NEGLIGIBLE_MBPS:
        return planned
    return round(desired, 3)


class Budget:
    """A token bucket that holds one second's worth."""

    __slots__ = ("_at", "_spent")

    def __init__(self) -> None:
        self._spent, self._at = 0.0, 0.0

    def spend(self, now: float, per_second: float, cost: float = 1) -> bool:
        self._spent, self._at = max(0.0, self._spent - (now - self._at) * per_second), now
        if self._spent + cost > per_second:
            return False
        self._spent += cost
        return True
