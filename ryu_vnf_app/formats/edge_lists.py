"""Networks that are only a list of links: NetworkX's edge lists, Rocketfuel's maps, and tables."""

from __future__ import annotations

import os
import re
import unicodedata
from collections.abc import Iterator, Mapping
from typing import Any

import networkx as nx

from ryu_vnf_app.formats.faults import shown
from ryu_vnf_app.formats.network import RawLink, RawNetwork, RawNode, as_attributes, number
from ryu_vnf_app.formats.table import Column, find_header, read_table
from ryu_vnf_app.formats.text import Source, read_source

_SUFFIXES = (".edgelist", ".edges", ".intra")
_ROW = re.compile(r"([^\s:]|:(?=\S))+\s+\S+(\s+([-+.,\deE]+|\{.*\}))?")
_HEADINGS = (["source", "target"], ["from", "to"], ["src", "dst"], ["node1", "node2"])
_COLUMNS = [
    Column("a", "source src from node1", required=True),
    Column("b", "target dst destination to node2", required=True),
    Column("cost", "weight", numeric=True),
    Column("delay_ms", "delay latency latency_ms", numeric=True),
    Column("bandwidth_mbps", "bandwidth capacity capacity_mbps", numeric=True),
]
_OF_DEMANDS = re.compile(r"rate|chain|demand|traffic|functions|vnfs|sfc|max", re.IGNORECASE)


def _rows(source: Source) -> Iterator[tuple[int, str]]:
    """Without comments, which Rocketfuel and NetworkX begin with # and others with %."""
    rows = ((line, row.partition("#")[0].strip()) for line, row in enumerate(source.text.split("\n"), 1))
    first = True
    for line, row in rows:
        if row and not row.startswith("%"):
            if not (first and row.lower().split()[:2] in _HEADINGS):
                yield line, row
            first = False


def is_edge_list(source: Source) -> bool:
    rows = [row for _, row in _rows(source)]
    return source.file.lower().endswith(_SUFFIXES) or (bool(rows) and all(map(_ROW.fullmatch, rows)))


def _edges(source: Source) -> Iterator[tuple[int, str, str, dict[str, str]]]:
    """Row by row, since NetworkX names no line, merges repeated links, and skips a row with one name."""
    for line, row in _rows(source):
        try:
            form: Any = True if "{" in row else [("weight", str)]
            graph = nx.parse_edgelist([row], data=form)
            ((a, b, values),) = graph.edges(data=True)
        except (TypeError, ValueError, IndexError, nx.NetworkXError):
            cause = f"expected `NODE NODE`, and then perhaps a weight or {{ATTRIBUTES}}, not {shown(row)}"
            raise source.error(cause, line) from None
        yield line, a, b, as_attributes(values)


def read_edge_list(source: Source) -> RawNetwork:
    name = os.path.basename(source.file).lower()
    if re.match(r"(weights|latencies)\.intra", name):
        return _read_rocketfuel(source, has_weights=name.startswith("weights"))
    network = RawNetwork(source)
    for line, a, b, attributes in _edges(source):
        network.add_link(a, b, attributes, line)
    return _with_nodes(network)


def _read_rocketfuel(source: Source, has_weights: bool) -> RawNetwork:
    """Each link is listed both ways. Its weight is in one file and its delay, in ms, in another beside it."""

    def figures(file: Source) -> dict[tuple[str, str], float]:
        return {
            (a, b): number(found.get("cost", ""), "the third column", file, at)
            for at, a, b, found in _edges(file)
        }

    other = os.path.join(os.path.dirname(source.file), "latencies.intra" if has_weights else "weights.intra")
    own, beside = figures(source), figures(read_source(other)) if os.path.isfile(other) else {}
    weights, delays = (own, beside) if has_weights else (beside, own)
    links = [RawLink(*ends, None, delays.get(ends), cost=weights.get(ends, 1)) for ends in own]
    return _with_nodes(RawNetwork(source, links=links, directed=True))


def is_link_table(source: Source) -> bool:
    header = find_header(source, _COLUMNS)
    is_delimited = header is not None and (header.separator != "\t" or len(header.names) > 2)
    return header is not None and is_delimited and not any(map(_OF_DEMANDS.search, header.names))


def read_link_table(source: Source, named: Mapping[str, str]) -> RawNetwork:
    """The `named` columns are kept as attributes, whatever they would otherwise be taken for."""
    header = find_header(source, _COLUMNS)
    wanted = {name.casefold() for name in named}
    own = [name for name in (header.names if header else ()) if name.casefold() in wanted]
    columns = [each for each in _COLUMNS if each.field not in own]
    columns += [Column(name, numeric=True, or_text=True, verbatim=True) for name in own]
    links = []
    for fields, _, line in read_table(source, columns):
        attributes = {name: str(fields.pop(name)) for name in own if name in fields}
        links.append(RawLink(line=line, attributes=attributes, **fields))
    return _with_nodes(RawNetwork(source, links=links))


def _with_nodes(network: RawNetwork) -> RawNetwork:
    first_lines: dict[str, int | None] = {}
    for link in network.links:
        for end in (link.a, link.b):
            first_lines.setdefault(end, link.line)
    network.nodes = [RawNode(name, line) for name, line in first_lines.items()]
    spellings: dict[str, str] = {}  # no list of nodes shows a typing error here
    for name, line in first_lines.items():
        other = spellings.setdefault(unicodedata.normalize("NFKC", name).casefold().strip("."), name)
        if other != name:
            network.source.note(f"{shown(name)} and {shown(other)} are taken for two nodes", line)
    return network
