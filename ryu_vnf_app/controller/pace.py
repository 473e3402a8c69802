"""Cuts long work into slices, so that the switches are answered in between."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import Callable, TypeVar

T = TypeVar("T")
Work = Iterator[None]  # it yields wherever it may be interrupted
FLOWS_IN_A_SLICE = 300  # for work that is counted and not timed
_SLICE_S = 0.005
_FEW, _LULL_S, _SPARE_S = 10, 0.2, 1


class Rush:
    """Says when many flows are waiting for their rules. Other work then gets a slice only now and then.

    First packets come in bursts, so a rush lasts through the short pauses between them.
    """

    def __init__(self) -> None:
        self._until = self._now = 0.0
        self._spare_slice_at = -math.inf

    def note(self, now: float, waiting: int) -> None:
        """Call it once in each turn of the loop."""
        self._now = now
        if waiting > _FEW:
            self._until = now + _LULL_S
        if now >= self._spare_slice_at + _SPARE_S:
            self._spare_slice_at = now

    @property
    def is_on(self) -> bool:
        return self._now < self._until

    @property
    def has_time(self) -> bool:
        """For work that can wait, but not for ever."""
        return not self.is_on or self._spare_slice_at == self._now


class Pace:
    def __init__(self, stopwatch: Callable[[], float]) -> None:
        self.stopwatch = stopwatch

    def some(self, items: Iterable[T], slices: float = 1) -> Iterator[T]:
        """As many as are dealt with in one slice, and at least one."""
        end = self.stopwatch() + slices * _SLICE_S
        for item in items:
            yield item
            if self.stopwatch() >= end:
                return

    def drain(self, queue: dict[T, None], slices: float = 1) -> Iterator[T]:
        """Likewise, and takes them from the front of a queue, which may grow meanwhile."""

        def taken() -> Iterator[T]:
            while queue:
                item = next(iter(queue))
                del queue[item]
                yield item

        return self.some(taken(), slices)

    def work_on(self, work: Work) -> bool:
        """Does one slice. Returns whether the work is finished."""
        end = self.stopwatch() + _SLICE_S
        return not any(self.stopwatch() >= end for _ in work)
