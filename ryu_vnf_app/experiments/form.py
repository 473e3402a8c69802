"""What an experiment is given, and what it answers."""

from __future__ import annotations

import random
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Callable, Literal, Optional, TypeVar, Union

T = TypeVar("T")
Row = dict[str, Union[float, str, None]]  # None: not measured


@dataclass(frozen=True)
class Settings:
    seed: int = 0
    size: Literal["quick", "default", "full"] = "default"
    progress: Optional[Callable[[str], None]] = None

    def choose(self, quick: T, default: T, full: T) -> T:
        """`quick` should take seconds, `default` about a minute, and `full` approach the paper."""
        return {"quick": quick, "default": default, "full": full}[self.size]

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


def mean_row(rows: Sequence[Row]) -> Row:
    """The mean of each column over repeated runs. A gap in any run is a gap in the mean."""
    mean: Row = {}
    for column, first in rows[0].items():
        numbers = [value for row in rows if isinstance(value := row[column], (int, float))]
        if isinstance(first, str):
            mean[column] = first
        else:
            mean[column] = fmean(numbers) if len(numbers) == len(rows) else None
    return mean
