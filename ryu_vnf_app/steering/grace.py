"""The grace period: how long packets may still follow a rule after a switch has confirmed its change.

It is `timers.in_flight_s`. Whatever must outlast such packets asks here, and nothing else reads that timer.
"""

from __future__ import annotations

import math

_USUAL_LAG = 0.1  # the part of the period in which a switch's cache mostly follows its rules
_MISSED_PERIODS = 4


class Grace:
    def __init__(self, seconds: float, now: float = 0) -> None:
        self.seconds, self.now = seconds, now
        self._switch_missed_at = -math.inf

    @property
    def ends_at(self) -> float:
        """For a packet that sets out now."""
        return self.now + self.seconds

    @property
    def began_at(self) -> float:
        """Packets that set out before this time have arrived, or are lost."""
        return self.now - self.seconds

    def is_over(self, since: float) -> bool:
        return since <= self.began_at

    @property
    def cached_before(self) -> float:
        """Rules that were confirmed before this time have almost surely reached their switch's cache."""
        return self.now - _USUAL_LAG * self.seconds

    def note_missing_switch(self) -> None:
        self._switch_missed_at = self.now

    def is_over_behind_labels(self, since: float) -> bool:
        """A switch that is out of reach sends packets until the label rules that take them are gone.

        While one is, the rules that those labels lead to therefore stay for a second period.
        """
        is_missing = self.now < self._switch_missed_at + _MISSED_PERIODS * self.seconds
        return self.is_over(since + self.seconds * is_missing)
