"""Requests as CSV: a table of demands, each with the time at which it arrives and how long it stays."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from ryu_vnf_app.formats.faults import shown
from ryu_vnf_app.formats.joining import DEMAND_COLUMNS, Names, join_demands
from ryu_vnf_app.formats.table import Column, read_table
from ryu_vnf_app.formats.text import FilePath, read_source
from ryu_vnf_app.formats.trace_table import SECONDS, TIME_COLUMN, times_of
from ryu_vnf_app.formats.traces import trace_names
from ryu_vnf_app.formats.units import check_scale
from ryu_vnf_app.model import Problem, Request
from ryu_vnf_app.model.errors import FieldError

_LIFETIMES = "lifetime duration holding_time"
_WITH_UNITS = tuple(
    (f"{name}_{unit}", factor) for name in _LIFETIMES.split() for unit, factor in SECONDS.items()
)
_COLUMNS = [
    replace(TIME_COLUMN, other_names=f"{TIME_COLUMN.other_names} arrival arrival_s arrival_time"),
    Column("lifetime_s", _LIFETIMES, required=True, numeric=True, other_units=_WITH_UNITS),
    *DEMAND_COLUMNS,
]


def load_requests(
    path: FilePath,
    problem: Problem,
    *,
    chain: Sequence[str] = (),
    scale: float = 1,
    encoding: str | None = None,
) -> list[Request]:
    """In order of arrival. `chain` is for the rows without one, and `scale` multiplies every rate."""
    check_scale(scale)
    source = read_source(path, encoding)
    entries = read_table(source, _COLUMNS)
    if not entries:
        raise source.error("the table has a header, but no rows")
    times, lifetimes = times_of(entries, source), [entry.fields.pop("lifetime_s") for entry in entries]
    for fields, _, _ in entries:
        del fields["time_s"]
        fields.setdefault("chain", list(chain))
        fields.update({key: scale * fields[key] for key in ("rate_mbps", "reply_mbps") if key in fields})
    demands = join_demands(entries, trace_names(problem.nodes), Names("function", problem.functions))
    lines: dict[str, int | None] = {}
    for demand, lifetime_s, (_, _, line) in zip(demands, lifetimes, entries):
        if not 0 <= lifetime_s < math.inf:
            raise source.error(f"`lifetime_s` must be a number from 0 up, not {lifetime_s:g}", line)
        if lines.setdefault(demand.id, line) != line:
            raise source.error(f"line {lines[demand.id]} already has the id {shown(demand.id)}", line)
        try:
            problem.check_demand(demand)
        except FieldError as error:
            raise source.error(error.cause, line) from None
    if not any(demand.chain for demand in demands):
        source.note("no request has a chain: give --chain")
    return sorted(map(Request, times, lifetimes, demands), key=lambda request: request.time_s)
