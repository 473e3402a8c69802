"""Cuts long work into slices, so that the switches are answered in between."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Callable, TypeVar

T = TypeVar("T")
Work = Iterator[None]  # it yields wherever it may be interrupted
FLOWS_IN_A_SLICE = 300  # for work that is counted and not timed
_SLICE_S = 0.005


class Pace:
    def __init__(self, stopwatch: Callable[[], float]) -> None:
        self.stopwatch = stopwatch

    def some(self, items: Iterable[T], slices: int = 1) -> Iterator[T]:
        """As many as are dealt with in one slice, and at least one."""
        end = self.stopwatch() + slices * _SLICE_S
        for item in items:
            yield item
            if self.stopwatch() >= end:
                return

    def drain(self, queue: dict[T, None], slices: int = 1) -> Iterator[T]:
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
