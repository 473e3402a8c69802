"""A problem from whichever files the user has."""

from __future__ import annotations

from ryu_vnf_app.formats.document import parse_document
from ryu_vnf_app.formats.native import read_as, require_kind
from ryu_vnf_app.formats.text import FilePath, read_source
from ryu_vnf_app.model import Problem


def load_problem(path: FilePath) -> Problem:
    document = parse_document(read_source(path))
    require_kind(document, Problem)
    return read_as(Problem, document)
