"""A problem from whichever files the user has. A file's content tells its format."""

from __future__ import annotations

import gc
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from ryu_vnf_app.formats import vnfcp
from ryu_vnf_app.formats.catalogue import Catalogue, read_catalogue
from ryu_vnf_app.formats.document import Document
from ryu_vnf_app.formats.faults import Path, build
from ryu_vnf_app.formats.importers import find_reader, own_document, read_sndlib_in_either_form
from ryu_vnf_app.formats.joining import DEMAND_COLUMNS, Names, join_demands, join_functions, node_names
from ryu_vnf_app.formats.named_attributes import NamedAttributes, take_named_attributes
from ryu_vnf_app.formats.native import config_from, kind_of, read_as, require_kind
from ryu_vnf_app.formats.network import Entry, RawNetwork, translate
from ryu_vnf_app.formats.published import note_omissions, read_published
from ryu_vnf_app.formats.table import find_header, read_table
from ryu_vnf_app.formats.text import FilePath, Source, read_source
from ryu_vnf_app.formats.units import check_scale
from ryu_vnf_app.formats.vnfcp_folder import member, member_if_any
from ryu_vnf_app.model import Front, Function, InputError, Node, Objective, Plan, Problem
from ryu_vnf_app.model.config import Config


@dataclass
class _Draft:
    """A problem in the making."""

    file: str
    problem: Problem  # unchecked until the end
    nodes: Names
    raw: RawNetwork | None  # if it is in another tool's format
    entries: list[Entry] = field(default_factory=list)  # demands still to be joined

    @property
    def imported(self) -> bool:
        return self.raw is not None

    def change(self, **fields: Any) -> None:
        self.problem = self.problem.model_copy(update=fields)


def load_network(
    name_or_path: FilePath,
    *,
    node_attributes: Mapping[str, str] | None = None,
    link_attributes: Mapping[str, str] | None = None,
) -> Problem:
    """Only the nodes and links, from anything that `load_problem` reads."""
    name = os.fspath(name_or_path)
    named = NamedAttributes(node_attributes or {}, link_attributes or {})
    draft = _open(member(name, "topology") if os.path.isdir(name) else name, Catalogue(), None, named)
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
    needs_demands: bool = True,
    node_attributes: Mapping[str, str] | None = None,
    link_attributes: Mapping[str, str] | None = None,
) -> Problem:
    """A problem in YAML or JSON, another tool's network file, an MO-VNFCP folder, or a TopoHub name.

    `functions` and `demands` name files that replace its own. `chain` is for the demands without one,
    and `bandwidth_mbps` for the links without one. `scale` multiplies every rate.
    Without `needs_demands`, their lack is worth no note. `node_attributes` maps a graph's attributes to
    kinds of resource, and `link_attributes` to `bandwidth_mbps`, `delay_ms` or `cost`.
    """
    name = name_or_path if isinstance(name_or_path, Source) else os.fspath(name_or_path)
    if isinstance(name, str) and os.path.isdir(name):
        functions, demands = functions or member_if_any(name, "vnfLib"), demands or member(name, "requests")
        name = member(name, "topology")
    with _collector_paused():
        catalogue = Catalogue() if functions is None else read_catalogue(read_source(functions, encoding))
        named = NamedAttributes(node_attributes or {}, link_attributes or {})
        draft = _open(name, catalogue, encoding, named)
        as_written = draft.problem
        if isinstance(name, str) and not os.path.lexists(name):
            note_omissions(
                name, of_demands=needs_demands and demands is None, of_capacities=bandwidth_mbps is None
            )
        if functions is not None:
            draft.change(functions=join_functions(catalogue.library.functions, draft.nodes))
        if catalogue.objective is not None:
            draft.change(objective=catalogue.objective)
        if chain and not draft.problem.functions:
            draft.change(functions={function: Function() for function in chain})
        if demands is not None:
            draft.entries = _read_demands(read_source(demands, encoding), catalogue.library, draft)
        known = Names("function", draft.problem.functions)
        if draft.imported or demands is not None:
            draft.change(demands=join_demands(draft.entries, draft.nodes, known))
        _adjust_demands(draft, known.find_all(chain), scale)
        _adjust_network(draft, sites, site_resources, bandwidth_mbps)
        problem = as_written if draft.problem is as_written and not draft.imported else _checked(draft)
    taken = {kind for function in problem.functions.values() for kind in function.resources}
    if problem.functions and (idle := set(named.of_nodes.values()) - taken):
        Source(draft.file, "").note(f"no function takes {', '.join(sorted(idle))}, so that limits no site")
    if needs_demands and draft.imported and not any(demand.chain for demand in problem.demands):
        lack = "no demand has a chain: give --chain" if problem.demands else "no demands: give --demands"
        Source(draft.file, "").note(lack)
    return problem


def load_any(name_or_path: str, **options: Any) -> Config | Problem | Plan | Front:
    """Whatever the file holds. `options` are those of `load_problem`."""
    if os.path.isdir(name_or_path) or not os.path.lexists(name_or_path):
        return load_problem(name_or_path, **options)
    source = read_source(name_or_path, options.get("encoding"))
    if find_reader(source) is None and (kind := kind_of(document := own_document(source))) is not Problem:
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


def _open(given: str | Source, catalogue: Catalogue, encoding: str | None, named: NamedAttributes) -> _Draft:
    if isinstance(given, str) and not os.path.lexists(given):
        return _drafted(read_published(given), named)
    source = read_source(given, encoding) if isinstance(given, str) else given
    reader = find_reader(source, catalogue.library.resources, named.of_links)
    return _drafted(own_document(source) if reader is None else reader(), named)


def _drafted(content: RawNetwork | Document, named: NamedAttributes) -> _Draft:
    if isinstance(content, Document):
        if any(named):
            raise content.source.error("--node-attribute and --link-attribute are for other tools' graphs")
        require_kind(content, Problem)
        problem = read_as(Problem, content)
        return _Draft(content.source.file, problem, node_names(problem.node_by_id), None)
    take_named_attributes(content, named)
    nodes, links = translate(content)
    problem = Problem.model_construct(
        objective=Objective(setup=100, links=1), nodes=list(nodes.values()), links=links
    )
    return _Draft(content.source.file, problem, node_names(nodes), content, content.demands)


def _read_demands(source: Source, library: vnfcp.Library, draft: _Draft) -> list[Entry]:
    if (matrix := read_sndlib_in_either_form(source)) is not None:
        return matrix.demands
    # MO-VNFCP's requests have no header, and other units, so only its other files may vouch for them.
    header = find_header(source, DEMAND_COLUMNS)
    vouched = library.resources or (draft.raw is not None and draft.raw.has_vnfcp_units)
    if vouched and (header is None or header.names[0].startswith("#")):
        requests = vnfcp.read_requests(source, library.abbreviations)
        named = {name.lower() for entry in requests for name in entry.fields["chain"]}
        if not library.functions and (
            missing := sorted(named - {name.lower() for name in draft.problem.functions})
        ):
            source.note(f"there is no vnfLib, so these cost 1 and have no limits: {', '.join(missing)}")
            draft.change(functions={**draft.problem.functions, **dict.fromkeys(missing, Function())})
        return requests
    entries = read_table(source, DEMAND_COLUMNS)
    if unrated := [entry.line for entry in entries if "rate_mbps" not in entry.fields]:
        source.note(f"rows without `rate_mbps`, whose rate is 0: {len(unrated)}", unrated[0])
    return entries


def _adjust_demands(draft: _Draft, chain: list[str], scale: float) -> None:
    check_scale(scale)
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
        return build(
            Problem, {name: getattr(draft.problem, name) for name in Problem.model_fields}, None, line_of
        )
    except InputError as error:
        raise InputError(error.cause, files[0] if files else draft.file, error.line) from None
