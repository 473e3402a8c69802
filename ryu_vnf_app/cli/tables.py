"""Text for a terminal. Names come from users and switches, so control characters are spelled out."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from rich.cells import cell_len


def printable(text: str) -> str:
    if text.isprintable():
        return text
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def figure(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{round(value, 3):.4g}"


def percent(share: float) -> str:
    return f"{100 * share:.2f}%" if share >= 5e-5 else "<0.01%" if share else "0"


def _cell(value: object) -> str:
    if value is None or value == "":
        return "-"
    return figure(value) if isinstance(value, float) else printable(str(value))


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> list[str]:
    """Lines that are never folded, so that grep finds whole rows. Empty columns are left out."""
    cells = [[_cell(value) for value in row] for row in rows]
    columns = [list(column) for column in zip(*cells)]
    if header:
        columns = [[title, *column] for title, column in zip(header, columns) if set(column) != {"-"}]
    widths = [max(map(cell_len, column)) for column in columns]
    return [
        "  ".join(cell + " " * (width - cell_len(cell)) for cell, width in zip(row, widths)).rstrip()
        for row in zip(*columns)
    ]


def print_blocks(*blocks: Sequence[str]) -> None:
    """With an empty line between those that have any."""
    print("\n\n".join("\n".join(map(printable, block)) for block in blocks if block))
