"""Tells from a file's content which other tool's format it has, and reads it."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial

from ryu_vnf_app.formats import edge_lists, gml, sndlib, vnfcp
from ryu_vnf_app.formats.document import Document, looks_like_json, parse_document
from ryu_vnf_app.formats.graphml import read_graphml
from ryu_vnf_app.formats.json_graphs import find_json_reader
from ryu_vnf_app.formats.native import kind_of
from ryu_vnf_app.formats.network import RawNetwork
from ryu_vnf_app.formats.sndlib_xml import read_sndlib_xml
from ryu_vnf_app.formats.text import Source
from ryu_vnf_app.formats.xml_tree import parse_xml
from ryu_vnf_app.model import InputError

_FORMATS = (
    "These are read: this program's YAML and JSON, GraphML, GML, SNDlib's native format and XML, NetworkX's "
    "node-link JSON and edge lists, a CSV table of links, Rocketfuel's weights, MiniEdit and MO-VNFCP"
)
_OUR_SUFFIXES = (".yaml", ".yml", ".json")


def own_document(source: Source) -> Document:
    """Of a file for which there is no other reader."""
    named_ours = source.file.lower().endswith(_OUR_SUFFIXES)
    try:
        document = parse_document(source)
    except InputError as error:
        if named_ours:
            raise
        raise source.error(
            f"{error.cause}. If it is not meant to be YAML or JSON: {_FORMATS}", error.line
        ) from None
    keys = document.data.keys() if isinstance(document.data, dict) else set()
    if not keys & kind_of(document).model_fields.keys() and not source.file.lower().endswith(
        _OUR_SUFFIXES[:2]
    ):
        raise source.error(f"this file's format is not known. {_FORMATS}", 1)
    return document


def read_sndlib_in_either_form(source: Source) -> RawNetwork | None:
    if source.text.lstrip().startswith("<") and (root := parse_xml(source)).tag == "network":
        return read_sndlib_xml(source, root)
    return sndlib.read_sndlib(source) if sndlib.SIGNATURE.search(source.text) else None


def _read_xml(source: Source) -> RawNetwork:
    root = parse_xml(source)
    if root.tag not in ("graphml", "network"):
        raise source.error(f"this is XML that starts with <{root.tag}>. {_FORMATS}", root.line)
    return read_graphml(source, root) if root.tag == "graphml" else read_sndlib_xml(source, root)


def find_reader(
    source: Source, resources: Sequence[str] = (), link_attributes: Mapping[str, str] | None = None
) -> Callable[[], RawNetwork] | None:
    """`resources` are those of an MO-VNFCP library."""
    stem, suffix = os.path.splitext(os.path.basename(source.file).lower())
    if suffix in (".yaml", ".yml"):
        return None
    if looks_like_json(source):
        return find_json_reader(source)
    if suffix == ".graphml" or source.text.lstrip().startswith("<"):
        return partial(_read_xml, source)
    if suffix == ".gml" or gml.SIGNATURE.search(source.text):
        return partial(gml.read_gml, source)
    if sndlib.SIGNATURE.search(source.text):
        return partial(sndlib.read_sndlib, source)
    if edge_lists.is_link_table(source) and not vnfcp.is_topology(source):
        return partial(edge_lists.read_link_table, source, link_attributes or {})
    if edge_lists.is_edge_list(source) and not vnfcp.is_without_links(source):
        return partial(edge_lists.read_edge_list, source)
    if vnfcp.is_topology(source) or (stem.startswith("topology") and suffix in vnfcp.SUFFIXES):
        return partial(vnfcp.read_topology, source, resources)
    if suffix == ".csv":
        cause = "a table goes with a network: name the network first, and this after --demands"
        raise source.error(f"{cause}. A table of links has `source` and `target`, and no rates", 1)
    return None
