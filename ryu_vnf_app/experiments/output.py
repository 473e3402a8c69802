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

from ryu_vnf_app.experiments.form import Row, Table

PANEL_INCHES = (5.2, 3.9)


def _text(value: object, digits: int) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if abs(value) >= 10 ** (digits - 1) else f"{value:.{digits}g}"
    return "" if value is None else str(value)


def write_csv(table: Table, path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(table.rows[0]))
        writer.writeheader()
        writer.writerows({key: _text(value, 6) for key, value in row.items()} for row in table.rows)


def for_terminal(table: Table) -> rich.table.Table:
    shown = rich.table.Table(title=table.title, title_justify="left", box=rich.box.SIMPLE_HEAD)
    for column, first in table.rows[0].items():
        shown.add_column(column, justify="left" if isinstance(first, str) else "right", overflow="fold")
    for row in table.rows:
        shown.add_row(*(_text(row[column], 4) or "-" for column in table.rows[0]))
    return shown


def _series(table: Table) -> dict[str, list[tuple[Any, Any]]]:
    def label(row: Row, column: str) -> str:
        if table.group is None:
            return column
        value = row[table.group]
        group = value if isinstance(value, str) else f"{table.group} {_text(value, 4)}"
        return group if len(table.y) == 1 else f"{column}, {group}"

    series: dict[str, list[tuple[Any, Any]]] = {}
    for column in table.y:
        for row in table.rows:
            if row[column] is not None:
                series.setdefault(label(row, column), []).append((row[table.x], row[column]))
    return series


def _draw(table: Table, axes: Axes) -> None:
    series = _series(table)
    if table.kind == "bar":
        places = {value: place for place, value in enumerate(dict.fromkeys(r[table.x] for r in table.rows))}
        width = 0.8 / max(1, len(series))
        for index, (label, points) in enumerate(series.items()):
            shift = (index + 0.5) * width - 0.4
            axes.bar([places[x] + shift for x, _ in points], [y for _, y in points], width, label=label)
        axes.set_xticks(range(len(places)), [_text(value, 4) for value in places])
        axes.margins(y=0.25)  # room for the legend
    else:
        line = "-" if table.kind == "line" else ""
        for (label, points), marker in zip(series.items(), cycle("os^vDPX*")):
            axes.plot(*zip(*points), linestyle=line, marker=marker, markersize=5, alpha=0.85, label=label)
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
    figure.savefig(path, dpi=110)
