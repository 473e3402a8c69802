"""How long a piece of work may take."""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from threading import Event

SLICE_SECONDS = 0.004  # kernels cannot read the clock, so they are called for about this long at a time


@dataclass(frozen=True)
class Budget:
    """A deadline, and an event that ends the work sooner.

    If `repeatable`, the clock may stop the work but must not steer it, so that a seed gives one result.
    """

    deadline: float
    repeatable: bool = False
    done: Event = field(default_factory=Event)

    def seconds_left(self) -> float:
        return self.deadline - time.monotonic()

    def is_over(self) -> bool:
        return self.done.is_set() or self.seconds_left() <= 0

    def part(self, share: float) -> Budget:
        """A budget for a share of the time that is left. A repeatable budget is not divided."""
        if self.repeatable:
            return self
        return replace(self, deadline=time.monotonic() + share * self.seconds_left())

    def slices(self, count: int, size: int = 1) -> Iterator[int]:
        """Cuts `count` steps into slices that take a few milliseconds each, and ends early if it must."""
        while count > 0 and not self.is_over():
            size, started = min(size, count), time.monotonic()
            yield size
            count -= size
            size = max(1, int(size * min(4.0, SLICE_SECONDS / (time.monotonic() - started + 1e-9))))
