"""Tables as CSV files, on the terminal and as plots."""

from __future__ import annotations

import csv
import math
from collections.abc import Sequence
from itertools import cycle
from pathlib import Path
from typing import Any

import rich.box
import rich.table
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ryu_vnf_app.experiments.form import Cell, Row, Spread, Table

PANEL_INCHES = (5.2, 3.9)


def _spread(cell: Any) -> Spread:
    return cell if isinstance(cell, Spread) else Spread(cell, 0, cell, cell, cell)


def _text(value: Cell, digits: int) -> str:
    if isinstance(value, Spread):
        return f"{_text(value.mean, digits)} ± {_text(value.deviation, 2)}"
    if isinstance(value, float):
        return f"{value:.0f}" if abs(value) >= 10 ** (digits - 1) else f"{value:.{digits}g}"
    return "" if value is None else str(value)


def write_csv(table: Table, path: Path) -> None:
    """A figure's own column holds its mean. The rest of its spread follows all those columns."""
    drawn = [column for column in table.rows[0] if any(isinstance(row[column], Spread) for row in table.rows)]
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(
            [*table.rows[0], *(f"{column} ({part})" for column in drawn for part in Spread._fields[1:])]
        )
        for row in table.rows:
            means = [_spread(row[column]).mean for column in table.rows[0]]
            rest = [
                None if row[column] is None else part for column in drawn for part in _spread(row[column])[1:]
            ]
            writer.writerow([_text(value, 6) for value in (*means, *rest)])


def for_terminal(table: Table) -> rich.table.Table:
    shown = rich.table.Table(title=table.title, title_justify="left", box=rich.box.SIMPLE_HEAD)
    for column, first in table.rows[0].items():
        shown.add_column(column, justify="left" if isinstance(first, str) else "right", overflow="fold")
    for row in table.rows:
        shown.add_row(*(_text(row[column], 4) or "-" for column in table.rows[0]))
    return shown


def _series(table: Table) -> dict[str, list[tuple[Any, Spread]]]:
    def label(row: Row, column: str) -> str:
        if table.group is None:
            return column
        value = row[table.group]
        group = value if isinstance(value, str) else f"{table.group} {_text(value, 4)}"
        return group if len(table.y) == 1 else f"{column}, {group}"

    series: dict[str, list[tuple[Any, Spread]]] = {}
    for column in table.y:
        for row in table.rows:
            if row[column] is not None:
                series.setdefault(label(row, column), []).append((row[table.x], _spread(row[column])))
    return series


def _means_and_reach(points: Sequence[tuple[Any, Spread]]) -> tuple[list[float], list[list[float]]]:
    """The whiskers reach from the least draw to the greatest. Rounding may put a mean just outside them."""
    below, above = [y.mean - y.least for _, y in points], [y.most - y.mean for _, y in points]
    return [y.mean for _, y in points], [[max(0, each) for each in side] for side in (below, above)]


def _draw(table: Table, axes: Axes) -> None:
    series = _series(table)
    if table.kind == "bar":
        places = {value: place for place, value in enumerate(dict.fromkeys(r[table.x] for r in table.rows))}
        width = 0.8 / max(1, len(series))
        for index, (label, points) in enumerate(series.items()):
            shift = (index + 0.5) * width - 0.4
            means, reach = _means_and_reach(points)
            axes.bar([places[x] + shift for x, _ in points], means, width, yerr=reach, capsize=2, label=label)
        axes.set_xticks(range(len(places)), [_text(value, 4) for value in places])
        axes.margins(y=0.25)  # room for the legend
    else:
        line = "-" if table.kind == "line" else ""
        for (label, points), marker in zip(series.items(), cycle("os^vDPX*")):
            style: dict[str, Any] = {"linestyle": line, "marker": marker, "markersize": 5, "alpha": 0.85}
            means, reach = _means_and_reach(points)
            axes.errorbar([x for x, _ in points], means, reach, elinewidth=0.8, label=label, **style)
        if all(isinstance(x := row[table.x], (int, float)) and x % 1 == 0 for row in table.rows):
            axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    if table.log_y:
        axes.set_yscale("log")
    axes.set_title(table.title, fontsize=10, wrap=True)
    axes.set_xlabel(table.x)
    axes.set_ylabel(table.y_label or table.y[0])
    axes.set_axisbelow(True)
    axes.grid(alpha=0.3)
    if len(series) > 1:
        axes.legend(fontsize=8)


def write_plot(tables: Sequence[Table], title: str, path: Path) -> None:
    panels = [table for table in tables if table.y]
    columns = 2 if len(panels) == 4 else min(3, len(panels))
    rows = math.ceil(len(panels) / columns)
    figure = Figure(figsize=(PANEL_INCHES[0] * columns, PANEL_INCHES[1] * rows), layout="constrained")
    figure.suptitle(title)
    for index, table in enumerate(panels):
        _draw(table, figure.add_subplot(rows, columns, index + 1))
    figure.savefig(path, dpi=110, format=path.suffix[1:] or "png")
