"""A trace as CSV: each row gives a pair's rate from a time on.

A time is a date or a time of day (see `times`), or a number of seconds, which may be Unix time. The heading
may name another unit, as `time_ms`, `Time (min)` or `hours` do. Times are rounded to microseconds. Two rows
for one pair and time are an error.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from ryu_vnf_app.formats.faults import shown
from ryu_vnf_app.formats.joining import DEMAND_COLUMNS, Names
from ryu_vnf_app.formats.network import Entry
from ryu_vnf_app.formats.rates import HeldRates, Series
from ryu_vnf_app.formats.table import Column, find_header, read_table
from ryu_vnf_app.formats.text import Source
from ryu_vnf_app.formats.times import Moment, moment_of, stamp_of
from ryu_vnf_app.model import InputError
from ryu_vnf_app.model.base import MOST_MBPS
from ryu_vnf_app.model.trace import Matrix, Pair

_TIME_NAMES = "time t ts timestamp datetime date epoch unix_time start start_time elapsed"
SECONDS = {
    "ns": 1e-9,
    "us": 1e-6,
    **dict.fromkeys(("ms", "milliseconds"), 1e-3),
    **dict.fromkeys(("s", "sec", "seconds", "utc"), 1),
    **dict.fromkeys(("min", "minute", "minutes"), 60),
    **dict.fromkeys(("h", "hour", "hours"), 3600),
    **dict.fromkeys(("d", "day", "days"), 86400),
}
_TIME_HEADINGS = {
    **{f"{name}{joint}{unit}": factor for name in _TIME_NAMES.split() for joint in ("_", "_in_")
       for unit, factor in SECONDS.items()},
    **{unit: factor for unit, factor in SECONDS.items() if len(unit) > 3},
}  # fmt: skip
TIME_COLUMN = Column(
    "time_s", _TIME_NAMES, True, numeric=True, or_text=True, other_units=(*_TIME_HEADINGS.items(),)
)
_COLUMNS = [
    TIME_COLUMN,
    *(replace(each, required=True) for each in DEMAND_COLUMNS if each.field in ("src", "dst", "rate_mbps")),
]
_LATEST_S = 1e11  # the year 5138 in seconds, and 1973 in milliseconds


def read_trace_table(source: Source, names: Names, scale: float) -> list[Matrix]:
    entries = read_table(source, _COLUMNS)
    if not entries:
        raise source.error("the table has a header, but no rows")
    times = times_of(entries, source)
    series: dict[Pair, Series] = {}
    last_lines: dict[Pair, int | None] = {}
    for time_s, (fields, _, line) in sorted(zip(times, entries), key=lambda row: row[0]):
        try:
            pair = names.find(fields["src"]), names.find(fields["dst"])
        except InputError as error:
            raise source.error(error.cause, line) from None
        if not 0 <= fields["rate_mbps"] < math.inf:
            raise source.error(f"`rate_mbps` must be a number from 0 up, not {fields['rate_mbps']:g}", line)
        if fields["rate_mbps"] * scale > MOST_MBPS:
            scaled = "" if scale == 1 else f" times the scale of {scale:g}"
            raise source.error(f"the rate {fields['rate_mbps']:g}{scaled} is over {MOST_MBPS:g} Mbit/s", line)
        changes, rates = series.setdefault(pair, ([], []))
        if changes[-1:] == [time_s]:
            ends = " to ".join(map(shown, pair))
            raise source.error(
                f"line {last_lines[pair]} already gives the rate from {ends} at this time",
                line,
            )
        changes.append(time_s)
        rates.append(fields["rate_mbps"] * scale)
        last_lines[pair] = line
    ordered = dict(sorted(series.items()))  # so that the order of the rows cannot change a replay
    return [Matrix(time_s, HeldRates(ordered, time_s)) for time_s in sorted(set(times))]


def times_of(entries: Sequence[Entry], source: Source) -> list[float]:
    """Of each row, in seconds since the earliest."""
    lines: dict[float | str, int | None] = {}
    for entry in entries:
        lines.setdefault(entry.fields["time_s"], entry.line)
    moments = _as_stamps(list(lines), source) or {
        cell: _moment(cell, source, line) for cell, line in lines.items()
    }
    kind = next(iter(moments.values())).kind
    for cell, moment in moments.items():
        if moment.kind != kind:
            raise source.error(
                f"this time is {moment.kind}, and that of the first row is {kind}", lines[cell]
            )
    start = min(moments.values()).seconds
    if start and kind == "a number":
        _refuse_spreadsheet_dates(start, max(moments.values()).seconds, source)
        source.note(f"times are counted from the earliest, which is {start:.15g} s")
    # Rounded, since the fractions of a Unix time are not exact.
    return [round(moments[entry.fields["time_s"]].seconds - start, 6) for entry in entries]


def _refuse_spreadsheet_dates(first: float, last: float, source: Source) -> None:
    """A spreadsheet counts days since 1900, and saves that number if the cell has lost its format."""
    header = find_header(source, _COLUMNS)
    without_unit = header and {name.casefold() for name in header.names} & set(_TIME_NAMES.split())
    if header and without_unit and 30_000 < first <= last < 60_000:
        cause = f"times such as {first:g} could be seconds or a spreadsheet's dates"
        raise source.error(f"{cause}: head the column `time_s` or `days`", header.line)


def _as_stamps(cells: Sequence[float | str], source: Source) -> dict[float | str, Moment]:
    """Numbers such as 20040301 are dates if all of them can be."""
    moments: dict[float | str, Moment] = {}
    for cell in cells:
        if isinstance(cell, str) or cell < 1e7 or (moment := stamp_of(f"{cell:.15g}")) is None:
            return {}
        moments[cell] = moment
    source.note(f"times such as {cells[0]:.15g} are taken for dates")
    return moments


def _moment(cell: float | str, source: Source, line: int | None) -> Moment:
    if not isinstance(cell, str):
        if abs(cell) >= _LATEST_S:
            cause = (
                f"the time {cell:.15g} is too large for seconds: name its unit in the heading, as `time_ms`"
            )
            raise source.error(cause, line)
        return Moment(cell, "a number")
    if (moment := moment_of(cell)) is None:
        cause = f"the time {shown(cell)} is not understood: write seconds, or a date as 2004-03-01 18:30"
        raise source.error(cause, line)
    return moment
