"""The functions that imported demands name."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal, Optional

from ryu_vnf_app.formats import vnfcp
from ryu_vnf_app.formats.document import parse_document
from ryu_vnf_app.formats.native import config_from, kind_of, read_as
from ryu_vnf_app.formats.network import Entry
from ryu_vnf_app.formats.table import Column, find_header, read_table
from ryu_vnf_app.formats.text import Source
from ryu_vnf_app.model import Function, Objective, Problem
from ryu_vnf_app.model.base import Name, Record

_RESOURCES = [Column("cpu", "cpus cores", numeric=True), Column("ram", "memory", numeric=True)]
_COLUMNS = [
    Column("name", "function vnf", required=True),
    Column("cost", numeric=True),
    Column("capacity_mbps", "capacity", numeric=True),
    Column("delay_ms", "delay", numeric=True),
    Column("max_flows", numeric=True),
    Column("max_instances", numeric=True),
    *_RESOURCES,
]


class CatalogueFile(Record):
    """Functions, and the weights of the cost, for a network that comes from another tool."""

    version: Literal[1] = 1
    objective: Optional[Objective] = None
    functions: dict[Name, Function]


@dataclass
class Catalogue:
    library: vnfcp.Library = field(default_factory=vnfcp.Library)
    objective: Objective | None = None


def read_catalogue(source: Source) -> Catalogue:
    """From a catalogue file, a problem, a configuration, a CSV table or an MO-VNFCP library."""
    if vnfcp.LIBRARY_SIGNATURE.search(source.text):
        return Catalogue(vnfcp.read_library(source))
    named_yaml = source.file.lower().endswith((".yaml", ".yml", ".json"))
    if source.file.lower().endswith(".csv") or (not named_yaml and find_header(source, _COLUMNS)):
        entries = read_table(source, _COLUMNS)
        for fields, _, _ in entries:
            fields["resources"] = {c.field: fields.pop(c.field) for c in _RESOURCES if c.field in fields}
        return Catalogue(vnfcp.Library(functions=entries))
    document = parse_document(source).located()
    content: CatalogueFile | Problem
    if kind_of(document) is Problem and "nodes" in document.data:
        content = read_as(Problem, document)
    elif isinstance(document.data, dict) and set(document.data) & {"policies", "appliances", "sites"}:
        config = config_from(document)
        content = CatalogueFile(objective=config.objective(), functions=dict(config.functions))
    else:
        content = read_as(CatalogueFile, document)
    entries = [
        Entry(
            {"name": name, **{key: getattr(function, key) for key in Function.model_fields}},
            source,
            document.line_of(("functions", name)),
        )
        for name, function in content.functions.items()
    ]
    return Catalogue(vnfcp.Library(functions=entries), content.objective)
