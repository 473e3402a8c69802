"""The rates of one time, without a dictionary for each: a long trace would not fit in memory."""

from __future__ import annotations

from abc import abstractmethod
from bisect import bisect_right
from collections.abc import Collection, Iterator, Mapping, Sequence

from ryu_vnf_app.model.trace import Pair

Series = tuple[list[float], list[float]]  # the times at which a pair's rate changes, and the new rates


class _Rates(Mapping[Pair, float]):
    """Holds the pairs whose rate is above 0."""

    pairs: Collection[Pair]

    @abstractmethod
    def rate(self, pair: Pair) -> float: ...

    def __getitem__(self, pair: Pair) -> float:
        if mbps := self.rate(pair):
            return mbps
        raise KeyError(pair)

    def __iter__(self) -> Iterator[Pair]:
        return filter(self.rate, self.pairs)

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __repr__(self) -> str:
        return repr(dict(self))


class HeldRates(_Rates):
    """Looks up each pair's latest change. All times share the series."""

    def __init__(self, series: Mapping[Pair, Series], time_s: float) -> None:
        self.pairs = self.series = series
        self.time_s = time_s

    def rate(self, pair: Pair) -> float:
        times, rates = self.series[pair]
        changes = bisect_right(times, self.time_s)
        return rates[changes - 1] if changes else 0


class PackedRates(_Rates):
    """A row of numbers. All times share the columns, and a row may end before they do."""

    def __init__(self, columns: Mapping[Pair, int], row: Sequence[float]) -> None:
        self.pairs = self.columns = columns
        self.row = row

    def rate(self, pair: Pair) -> float:
        column = self.columns[pair]
        return self.row[column] if column < len(self.row) else 0
