"""A problem from whichever files the user has. A file's content tells its format."""

from __future__ import annotations

import gc
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from ryu_vnf_app.formats import gml, sndlib, vnfcp
from ryu_vnf_app.formats.catalogue import Catalogue, read_catalogue
from ryu_vnf_app.formats.document import looks_like_json, parse_document
from ryu_vnf_app.formats.faults import Path, build
from ryu_vnf_app.formats.graphml import read_graphml
from ryu_vnf_app.formats.joining import DEMAND_COLUMNS, Names, join_demands, join_functions, node_names
from ryu_vnf_app.formats.native import config_from, kind_of, read_as, require_kind
from ryu_vnf_app.formats.network import Entry, RawNetwork, translate
from ryu_vnf_app.formats.published import read_published
from ryu_vnf_app.formats.table import find_header, read_table
from ryu_vnf_app.formats.text import FilePath, Source, read_source
from ryu_vnf_app.model import Front, Function, InputError, Node, Objective, Plan, Problem
from ryu_vnf_app.model.config import Config


@dataclass
class _Draft:
    """A problem in the making."""

    file: str
    problem: Problem  # unchecked until the end
    nodes: Names
    entries: list[Entry] = field(default_factory=list)  # demands still to be joined
    imported: bool = True

    def change(self, **fields: Any) -> None:
        self.problem = self.problem.model_copy(update=fields)


def load_network(name_or_path: FilePath) -> Problem:
    """Only the nodes and links, from anything that `load_problem` reads."""
    name = os.fspath(name_or_path)
    draft = _open(_member(name, "topology") if os.path.isdir(name) else name, Catalogue(), None)
    return build(Problem, {"nodes": draft.problem.nodes, "links": draft.problem.links}, draft.file)


def load_problem(
    name_or_path: FilePath | Source,
    *,
    functions: FilePath | None = None,
    demands: FilePath | None = None,
    chain: Sequence[str] = (),
    sites: Sequence[str] | None = None,
    site_resources: Mapping[str, float] | None = None,
    bandwidth_mbps: float | None = None,
    scale: float = 1,
    encoding: str | None = None,
) -> Problem:
    """A problem in YAML or JSON, a GraphML, GML or SNDlib file, an MO-VNFCP folder, or a TopoHub name.

    `functions` and `demands` name files that replace its own. `chain` is for the demands without one,
    and `bandwidth_mbps` for the links without one. `scale` multiplies every rate.
    """
    name = name_or_path if isinstance(name_or_path, Source) else os.fspath(name_or_path)
    if isinstance(name, str) and os.path.isdir(name):
        functions, demands = functions or _member(name, "vnfLib"), demands or _member(name, "requests")
        name = _member(name, "topology")
    with _collector_paused():
        catalogue = Catalogue() if functions is None else read_catalogue(read_source(functions, encoding))
        draft = _open(name, catalogue, encoding)
        as_written = draft.problem
        if functions is not None:
            draft.change(functions=join_functions(catalogue.library.functions, draft.nodes))
        if catalogue.objective is not None:
            draft.change(objective=catalogue.objective)
        if chain and not draft.problem.functions:
            draft.change(functions={function: Function() for function in chain})
        if demands is not None:
            draft.entries = _read_demands(read_source(demands, encoding), catalogue.library)
        known = Names("function", draft.problem.functions)
        if draft.imported or demands is not None:
            draft.change(demands=join_demands(draft.entries, draft.nodes, known))
        _adjust_demands(draft, known.find_all(chain), scale)
        _adjust_network(draft, sites, site_resources, bandwidth_mbps)
        return as_written if draft.problem is as_written and not draft.imported else _checked(draft)


def load_any(name_or_path: str, **options: Any) -> Config | Problem | Plan | Front:
    """Whatever the file holds. `options` are those of `load_problem`."""
    if os.path.isdir(name_or_path) or not os.path.lexists(name_or_path):
        return load_problem(name_or_path, **options)
    source = read_source(name_or_path, options.get("encoding"))
    if _importer(source) is None and (kind := kind_of(document := parse_document(source))) is not Problem:
        return config_from(document) if kind is Config else read_as(kind, document)
    return load_problem(source, **options)


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Loading makes many objects and no cycles, and would spend a third of its time looking for some."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _member(folder: str, name: str) -> str:
    try:
        found = [entry for entry in os.listdir(folder) if os.path.splitext(entry)[0].lower() == name.lower()]
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}", folder) from None
    if len(found) != 1:
        cause = f"an MO-VNFCP folder holds one each of {', '.join(vnfcp.FILES)}; found {len(found)} {name}"
        raise InputError(cause, folder)
    return os.path.join(folder, found[0])


def _importer(source: Source, resources: Sequence[str] = ()) -> Callable[[Source], RawNetwork] | None:
    suffix = os.path.splitext(source.file)[1].lower()
    if suffix in (".yaml", ".yml") or looks_like_json(source):
        return None
    if suffix == ".graphml" or source.text.lstrip().startswith("<"):
        return read_graphml
    if suffix == ".gml" or gml.SIGNATURE.search(source.text):
        return gml.read_gml
    if sndlib.SIGNATURE.search(source.text):
        return sndlib.read_sndlib
    if vnfcp.is_topology(source) or os.path.basename(source.file).lower().startswith("topology"):
        return partial(vnfcp.read_topology, kinds=resources)
    if suffix == ".csv":
        raise source.error("a table goes with a network: name the network first, and this after --demands", 1)
    return None


def _open(source: str | Source, catalogue: Catalogue, encoding: str | None) -> _Draft:
    if isinstance(source, str) and os.path.lexists(source):
        source = read_source(source, encoding)
    if isinstance(source, str):
        raw = read_published(source)
    elif importer := _importer(source, catalogue.library.resources):
        raw = importer(source)
    else:
        document = parse_document(source)
        require_kind(document, Problem)
        problem = read_as(Problem, document)
        return _Draft(source.file, problem, node_names(problem.node_by_id), imported=False)
    nodes, links = translate(raw)
    problem = Problem.model_construct(
        objective=Objective(setup=100, links=1), nodes=list(nodes.values()), links=links
    )
    return _Draft(raw.source.file, problem, node_names(nodes), raw.demands)


def _read_demands(source: Source, library: vnfcp.Library) -> list[Entry]:
    # MO-VNFCP's requests have no header, and other units, so only its library may vouch for them.
    header = find_header(source, DEMAND_COLUMNS)
    if library.resources and (header is None or header.names[0].startswith("#")):
        return vnfcp.read_requests(source, library.abbreviations)
    entries = read_table(source, DEMAND_COLUMNS)
    if unrated := [entry.line for entry in entries if "rate_mbps" not in entry.fields]:
        source.note(f"rows without `rate_mbps`, whose rate is 0: {len(unrated)}", unrated[0])
    return entries


def _adjust_demands(draft: _Draft, chain: list[str], scale: float) -> None:
    if not 0 <= scale < float("inf"):
        raise InputError(f"the scale must be a number from 0 up, not {scale:g}")
    if chain or scale != 1:
        demands = [
            {
                **dict(demand),
                "chain": demand.chain or chain,
                "rate_mbps": demand.rate_mbps * scale,
                "reply_mbps": demand.reply_mbps * scale,
            }
            for demand in draft.problem.demands
        ]
        draft.change(demands=demands)


def _adjust_network(
    draft: _Draft, sites: Sequence[str] | None, resources: Mapping[str, float] | None, bandwidth: float | None
) -> None:
    if sites is not None or resources:
        listed = None if sites is None else set(draft.nodes.find_all(sites))

        def adjusted(node: Node) -> dict[str, Any]:
            hosts = node.resources is not None if listed is None else node.id in listed
            return {
                **dict(node),
                "resources": {**(node.resources or {}), **(resources or {})} if hosts else None,
            }

        draft.change(nodes=[adjusted(node) for node in draft.problem.nodes])
    if bandwidth is not None:
        links = draft.problem.links
        draft.change(
            links=[
                link if link.bandwidth_mbps is not None else {**dict(link), "bandwidth_mbps": bandwidth}
                for link in links
            ]
        )


def _checked(draft: _Draft) -> Problem:
    files = []

    def line_of(path: Path) -> int | None:
        if draft.entries and path[0] == "demands" and isinstance(path[1], int):
            files.append(draft.entries[path[1]].source.file)
            return draft.entries[path[1]].line
        return None

    try:
        problem = build(
            Problem, {name: getattr(draft.problem, name) for name in Problem.model_fields}, None, line_of
        )
    except InputError as error:
        raise InputError(error.cause, files[0] if files else draft.file, error.line) from None
    if draft.imported and not any(demand.chain for demand in problem.demands):
        lack = "no demand has a chain: give --chain" if problem.demands else "no demands: give --demands"
        Source(draft.file, "").note(lack)
    return problem
