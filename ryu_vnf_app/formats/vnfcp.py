"""The three files of Lange et al.'s MO-VNFCP. They count in kbit/s and microseconds, and -1 is no limit.

The user names a folder (see `vnfcp_folder`), or names the topology and gives the other two files to
`--functions` and `--demands`. The list of functions, `vnfLib`, may have a `[resources]` section or the layout
of 2017. Without a `vnfLib`, functions have no limits. Names of functions and resources become lower case.
Migration penalties are left out, and a `[pairs]` section with any rows is refused.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from ryu_vnf_app.formats.faults import shown
from ryu_vnf_app.formats.network import Entry, RawLink, RawNetwork, RawNode, number
from ryu_vnf_app.formats.text import Source

SUFFIXES = ("", ".txt", ".csv", ".tsv", ".dat")
LIBRARY_SIGNATURE = re.compile(r"^[ \t]*\[(vnfs|resources)\]", re.MULTILINE | re.IGNORECASE)

_POSITION = re.compile(r"\([^()]*\)")  # in a drawing, after a node's id
_KINDS_OF_2017 = ["cpu", "ram", "hdd"]


@dataclass
class Library:
    resources: list[str] = field(default_factory=list)
    functions: list[Entry] = field(default_factory=list)
    abbreviations: dict[str, list[str]] = field(default_factory=dict)


@dataclass
class _Row:
    source: Source
    line: int
    cells: list[str]

    def require(self, fits: bool, form: str) -> None:
        if not fits:
            raise self.source.error(f"expected `{form}`, not {shown(', '.join(self.cells))}", self.line)

    def limit(self, index: int, what: str, per_unit: float = 1) -> float | None:
        value = number(self.cells[index], what, self.source, self.line)
        return None if value == -1 else value / per_unit

    def resources(self, start: int, kinds: Sequence[str]) -> dict[str, float]:
        amounts = {kind: self.limit(start + index, kind) for index, kind in enumerate(kinds)}
        return {kind: amount for kind, amount in amounts.items() if amount is not None}


def _rows(source: Source, spaces_separate: bool = False) -> Iterator[_Row]:
    for line, row in enumerate(source.text.split("\n"), 1):
        text = _POSITION.sub("", row.partition("#")[0]).strip()
        separator = next((mark for mark in ";\t," if mark in text), None)
        if separator == "\t" and re.search(r",\s", text):  # tabs only align the columns
            separator = ","
        cells = text.split(separator) if separator or spaces_separate else [text]
        cells = [cell.strip().strip('"') for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells and not cells[0].startswith("#"):
            yield _Row(source, line, cells)


def is_topology(source: Source) -> bool:
    first = next(_rows(source, spaces_separate=True), None)
    return (
        first is not None
        and len(first.cells) == 2
        and all(re.fullmatch(r"[0-9]{1,9}", c) for c in first.cells)
    )


def is_without_links(source: Source) -> bool:
    """Such a topology has no row that an edge list could not have."""
    rows = list(_rows(source, spaces_separate=True))
    return is_topology(source) and [int(cell) for cell in rows[0].cells] == [len(rows) - 1, 0]


def read_topology(source: Source, kinds: Sequence[str] = ()) -> RawNetwork:
    """`kinds` are the library's resources, in the order of the nodes' columns."""
    if not is_topology(source):
        raise source.error("the first line must be `NUMBER OF NODES, NUMBER OF LINKS`", 1)
    header, *rows = _rows(source, spaces_separate=True)
    nodes, links = map(int, header.cells)
    if len(rows) != nodes + links:
        cause = f"this announces {nodes} nodes and {links} links, but {len(rows)} lines follow"
        raise source.error(cause, header.line)
    if rows and not kinds:
        count = len(rows[0].cells) - 1
        kinds = [*_KINDS_OF_2017, *(f"resource{index + 1}" for index in range(3, count))][:count]
    elif nodes and 1 < (count := max(len(row.cells) for row in rows[:nodes])) <= len(kinds):
        source.note(f"the nodes have no limit on the library's {', '.join(kinds[count - 1 :])}", rows[0].line)
        kinds = kinds[: count - 1]
    network = RawNetwork(source, has_vnfcp_units=True)
    for row in rows[:nodes]:
        row.require(len(row.cells) == 1 + len(kinds), ", ".join(["NODE", *kinds]).upper())
        resources = row.resources(1, kinds)
        hosts = len(resources) < len(kinds) or any(resources.values())
        network.nodes.append(RawNode(row.cells[0], row.line, resources=resources if hosts else None))
    for row in rows[nodes:]:
        row.require(len(row.cells) == 4, "NODE, NODE, BANDWIDTH, DELAY")
        delay, bandwidth = row.limit(3, "the delay", 1000), row.limit(2, "the bandwidth", 1000)
        network.links.append(RawLink(row.cells[0], row.cells[1], row.line, delay, bandwidth))
    return network


def read_library(source: Source) -> Library:
    """The form of 2017 has no [resources], and its three come first in each row."""
    library, section, is_of_2017 = Library(), None, False
    for row in _rows(source):
        name = row.cells[0].lower()
        if name in ("[resources]", "[vnfs]", "[abbrev]", "[pairs]"):
            section = name
        elif section is None or name.startswith("["):
            row.require(False, "[resources]`, `[vnfs]`, `[abbrev]` or `[pairs]")
        elif section == "[resources]":
            library.resources.append(name)
        elif section == "[vnfs]" and (is_of_2017 or (not library.resources and len(row.cells) > 5)):
            is_of_2017, library.resources = True, list(_KINDS_OF_2017)
            row.require(len(row.cells) == 7, "NAME, CORES, RAM, DISK, DELAY, CAPACITY, MAX INSTANCES")
            row.cells = [row.cells[0], *row.cells[4:], *row.cells[1:4]]
            library.functions.append(_function(row, library.resources))
        elif section == "[vnfs]":
            library.functions.append(_function(row, library.resources))
        elif section == "[abbrev]":
            library.abbreviations[name] = _expanded(row.cells[1:], library.abbreviations, row)
        else:
            cause = "a plan cannot keep a delay bound between two functions: remove the lines of [pairs]"
            raise source.error(cause, row.line)
    return library


def _function(row: _Row, kinds: Sequence[str]) -> Entry:
    start = len(row.cells) - len(kinds)  # older files have no migration penalty
    form = ", ".join(["NAME, DELAY, CAPACITY, MAX INSTANCES, MIGRATION PENALTY", *kinds]).upper()
    row.require(start in (4, 5), form)
    fields: dict[str, Any] = {
        "name": row.cells[0].lower(),
        "delay_ms": row.limit(1, "the delay", 1000),
        "capacity_mbps": row.limit(2, "the capacity", 1000),
        "max_instances": row.limit(3, "the number of instances"),
        "resources": row.resources(start, kinds),
    }
    return Entry(fields, row.source, row.line)


def _expanded(names: list[str], abbreviations: dict[str, list[str]], row: _Row) -> list[str]:
    chain: list[str] = []
    for name in names:
        chain += abbreviations.get(name.lower(), [name])
        if len(chain) > 1000:
            raise row.source.error("this chain has more than 1,000 functions", row.line)
    return chain


def read_requests(source: Source, abbreviations: dict[str, list[str]]) -> list[Entry]:
    demands = []
    for row in _rows(source):
        row.require(len(row.cells) >= 4, "INGRESS, EGRESS, BANDWIDTH, MAX DELAY, FUNCTION, ...")
        fields = {
            "src": row.cells[0],
            "dst": row.cells[1],
            "rate_mbps": row.limit(2, "the bandwidth", 1000),
            "max_delay_ms": row.limit(3, "the delay", 1000),
            "chain": _expanded(row.cells[4:], abbreviations, row),
        }
        demands.append(Entry(fields, source, row.line))
    return demands
