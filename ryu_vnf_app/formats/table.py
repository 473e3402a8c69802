"""CSV as spreadsheets save it: any separator, either decimal mark, a title above the header, blank rows.

Letter case does not matter in headings. Numbers may be as in `1250.5`, `1250,5`, `1.250,5` or `1 250,5`.
The file's other numbers decide what `1,250` means, and it is an error if they do not. In a file with
semicolons, the same goes for `1.250`.
"""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from ryu_vnf_app.formats.faults import did_you_mean, shown
from ryu_vnf_app.formats.network import Entry
from ryu_vnf_app.formats.text import Source
from ryu_vnf_app.formats.units import scaled, split_unit, unit_of

_SEPARATORS = ",;\t|"
_TITLE_ROWS = 50
_END = "\x03"  # a last row of our own, which an open quote would swallow
_INVISIBLE = re.compile("[\u200b\ufeff]")
_TOTAL = re.compile(r"(grand |sub)?totals?|sum(me)?|gesamt|totale|totaal|somme", re.IGNORECASE)
_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")  # one and a bit, or over a thousand
_WITH_MARK = {
    mark: re.compile(
        rf"[-+]?(\d*|[1-9]\d{{0,2}}([{other}\s'\u2019]\d{{3}})+)(\{mark}\d*)?(?<=[\d{mark}])([eE][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


@dataclass(frozen=True)
class Column:
    field: str
    other_names: str = ""  # separated by spaces
    required: bool = False
    numeric: bool = False
    spills: bool = False  # as the last column it takes the rest of the row, so a list needs no quotes
    or_text: bool = False  # in a numeric column, what is no number stays as it is
    verbatim: bool = False  # `field` is its whole heading, and a unit in that is left to the caller
    other_units: tuple[tuple[str, float], ...] = ()  # further names, with the factors that they imply


@dataclass(frozen=True)
class _Header:
    line: int
    separator: str
    names: list[str]


def _folded(name: str) -> str:
    """`Rate (Mbit/s)` and `rate_mbps` are one name."""
    return re.sub(r"[\W_]", "", re.sub(r"b(it)?/s", "bps", name.casefold()))


def _by_name(columns: Sequence[Column]) -> dict[str, Column]:
    return {
        _folded(name): column
        for column in columns
        for name in (column.field, *column.other_names.split(), *dict(column.other_units))
    }


def _stem(name: str) -> str:
    """`rate` for `Rate (Gbit/s)`, and `mbps` for a bare `Gbit/s`."""
    stem, written = split_unit(name)
    unit = unit_of(written)
    return stem or (unit.base if unit else "")


def find_header(source: Source, columns: Sequence[Column]) -> _Header | None:
    known, required = _by_name(columns), {column for column in columns if column.required}
    for line, row in enumerate(source.text.split("\n", _TITLE_ROWS)[:_TITLE_ROWS], 1):
        for separator in _SEPARATORS:
            names = next(csv.reader([row[:10_000]], delimiter=separator, skipinitialspace=True), [])
            found = {known.get(_folded(name)) for name in names}
            # A unit in the heading of a required number is judged later, so that the error can name it.
            stems = (known.get(_folded(_stem(name))) for name in names if len(name) < 100)
            if required <= found | {column for column in stems if column and column.numeric}:
                return _Header(line, separator, [name.strip() for name in names])
    return None


def read_table(source: Source, columns: Sequence[Column]) -> list[Entry]:
    """An entry for each row, without its empty cells."""
    header = find_header(source, columns)
    if header is None:
        *first, final = (f"`{column.field}`" for column in columns if column.required)
        needed = f"{', '.join(first)} and {final}" if first else final
        raise source.error(f"found no header row with the columns {needed}", 1)
    placed, factors = _place_columns(source, header, columns)
    last = max(index for index, name in enumerate(header.names) if name)
    spills = last in placed and placed[last].spills
    entries = []
    for line, cells in _rows(source, header):
        if spills and len(cells) >= last:
            cells[last:] = [",".join(filter(None, cells[last:]))]
        if any(cells[last + 1 :]):
            cause = f"this row has more cells than the header; quote a value that holds {header.separator!r}"
            raise source.error(cause, line)
        if len(cells) <= last:
            raise source.error(f"this row has {len(cells)} cells, and the header has {last + 1}", line)
        fields = {placed[index].field: cell for index, cell in enumerate(cells) if cell and index in placed}
        empty = [column.field for column in columns if column.required and column.field not in fields]
        if empty and any(_TOTAL.fullmatch(cell.rstrip(":")) for cell in cells):
            source.note("this row of totals is left out", line)
        elif empty:
            raise source.error(f"`{empty[0]}` is empty", line)
        else:
            entries.append(Entry(fields, source, line))
    _convert_numbers(entries, columns, header.separator)
    for field, factor in factors.items():
        for entry in (entry for entry in entries if isinstance(entry.fields.get(field), float)):
            entry.fields[field] = scaled(entry.fields[field], factor)
    return entries


def _column_of(
    name: str, known: Mapping[str, Column], source: Source, line: int
) -> tuple[Column | None, float]:
    """With the factor that turns the heading's unit into the column's."""
    if named := known.get(_folded(name)):
        if named.verbatim:
            return named, 1
        for other, factor in named.other_units:
            if _folded(other) == _folded(name):
                return named, factor
    written = split_unit(name)[1]
    unit = unit_of(written)
    column = known.get(_folded(_stem(name)))
    base = column.field.rpartition("_")[2] if column else ""
    if column and column.other_units and written:
        raise source.error(f"the unit of {shown(name)} is not understood: write `{column.field}`", line)
    if column is None or not written or base not in ("mbps", "ms"):
        return (None if named and named.numeric and written and not unit else named), 1
    if unit is None or unit.base != base:
        example = "Mbit/s or MByte/s" if base == "mbps" else "ms"
        raise source.error(f"the unit of {shown(name)} is not understood: write one such as {example}", line)
    if unit.factor != 1:
        source.note(f"{shown(name)} is multiplied by {unit.factor:g} to give `{column.field}`", line)
    return column, unit.factor


def _place_columns(
    source: Source, header: _Header, columns: Sequence[Column]
) -> tuple[dict[int, Column], dict[str, float]]:
    """By position; and for those in another unit, the factor."""
    known, factors = _by_name(columns), {}
    placed: dict[int, Column] = {}
    ignored = []
    for index, name in enumerate(header.names):
        column, factor = _column_of(name, known, source, header.line)
        if column in placed.values():
            raise source.error(f"two columns give `{column and column.field}`", header.line)
        if column is not None:
            placed[index] = column
            factors.update({column.field: factor} if factor != 1 else {})
        elif name:
            ignored.append(name)
    absent = [column for column in columns if column not in placed.values()]
    for name in ignored:
        # A misspelt limit, or one in another unit, must not vanish.
        stems = {other: column for other, column in _by_name(absent).items() if column.numeric}
        similar = [column.field for other, column in stems.items() if _folded(name).startswith(other)]
        similar += [column.field for column in absent if "bps" in _folded(name) and "bps" in column.field]
        if hint := did_you_mean(similar[0] if similar else name, [column.field for column in absent]):
            raise source.error(f"unknown column {shown(name)}{hint}", header.line)
    if ignored:
        source.note(f"these columns are ignored: {', '.join(map(shown, ignored))}", header.line)
    return placed, factors


def _rows(source: Source, header: _Header) -> Iterator[tuple[int, list[str]]]:
    body = io.StringIO("".join(source.text.split("\n", header.line)[header.line :]) + f"\n{_END}")
    reader = csv.reader(body, delimiter=header.separator, skipinitialspace=True)
    line = header.line + 1
    try:
        for row in reader:
            cells = [_INVISIBLE.sub("", cell).strip() for cell in row]
            if any(_END in cell for cell in row):
                if row != [_END]:
                    raise source.error("a quote in this row is never closed", line)
                return
            comment = cells and cells[0].startswith("#") and (cells[0][1:2] == " " or not any(cells[1:]))
            if any(cells) and not comment and cells != header.names:
                yield line, cells
            line = header.line + reader.line_num + 1
    except csv.Error as error:
        raise source.error(f"bad CSV: {error}", line) from None


def _readings(text: str) -> Mapping[str, float]:
    """The value under each decimal mark that makes sense of `text`."""
    return {
        mark: float(re.sub(rf"[^-+\deE{mark}]", "", text).replace(",", "."))
        for mark, form in _WITH_MARK.items()
        if form.fullmatch(text) and re.match(r"[-+]?[.,]?\d", text)
    }


def _convert_numbers(entries: Sequence[Entry], columns: Sequence[Column], separator: str) -> None:
    numeric = {column.field: column for column in columns if column.numeric}
    cells = [
        (entry, field, readings)
        for entry in entries
        for field, text in entry.fields.items()
        if field in numeric and ((readings := _readings(text)) or not numeric[field].or_text)
    ]
    # A cell such as 12,5 shows which mark the whole file uses.
    marks = {mark for _, _, readings in cells if len(readings) == 1 for mark in readings}
    for entry, field, readings in cells:
        text = entry.fields[field]
        if not readings:
            raise entry.source.error(f"`{field}` must be a number, not {shown(text)}", entry.line)
        mark = next(iter(readings))
        if unclear := _EITHER_WAY.fullmatch(text):
            if len(marks) == 1:
                (mark,) = marks
            elif marks or unclear[1] == "," or separator == ";":
                whole = text.replace(unclear[1], "")
                cause = f"`{field}`: {text} could be a fraction or {whole}: write {text}0 or {whole}"
                raise entry.source.error(cause, entry.line)
        entry.fields[field] = readings[mark]
