"""What an experiment is given, and what it answers."""

from __future__ import annotations

import random
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean, median, stdev
from typing import Callable, Literal, NamedTuple, Optional, TypeVar, Union

T = TypeVar("T")


class Spread(NamedTuple):
    """One figure over several draws."""

    mean: float
    deviation: float  # the standard deviation of the draws, not of their mean
    least: float
    median: float
    most: float


Cell = Union[Spread, float, str, None]  # None: not measured
Row = dict[str, Cell]


@dataclass(frozen=True)
class Settings:
    seed: int = 0
    size: Literal["quick", "default", "full"] = "default"
    progress: Optional[Callable[[str], None]] = None
    draws: Optional[int] = None  # of each point; by default as many as suit the size

    def choose(self, quick: T, default: T, full: T) -> T:
        """`quick` should take seconds, `default` some minutes, and `full` approach the paper."""
        return {"quick": quick, "default": default, "full": full}[self.size]

    def numbers_of_draws(self, default: int = 10, full: int = 30) -> range:
        return range(self.draws or self.choose(2, default, full))

    def random(self, *point: object) -> random.Random:
        """A generator for one point of an experiment, which no other point disturbs."""
        return random.Random(repr((self.seed, *point)))

    def report(self, message: str) -> None:
        if self.progress is not None:
            self.progress(message)


@dataclass(frozen=True)
class Table:
    """One CSV file, and one panel of the paper's plot unless `y` is empty."""

    name: str  # the file is PAPER-NAME.csv
    title: str
    rows: Sequence[Row]  # all with the same keys
    x: str = ""
    y: Sequence[str] = ()  # each column is a series
    y_label: str = ""
    kind: Literal["line", "bar", "scatter"] = "line"
    group: Optional[str] = None  # each value of this column is a series too
    log_y: bool = False


def _spread(cells: Sequence[Cell]) -> Cell:
    numbers = [cell for cell in cells if isinstance(cell, (int, float))]
    if len(numbers) < len(cells):
        return None
    deviation = round(stdev(numbers), 9) if len(numbers) > 1 else 0.0  # without the solvers' noise
    return Spread(fmean(numbers), deviation, min(numbers), median(numbers), max(numbers))


def over_draws(rows: Sequence[Row]) -> Row:
    """The spread of each column. A gap in any draw is a gap in the result."""
    return {**{column: _spread([row[column] for row in rows]) for column in rows[0]}, "draws": len(rows)}
