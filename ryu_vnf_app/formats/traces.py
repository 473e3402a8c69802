"""Traffic over time, from a table or from SNDlib's dynamic matrices."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Sequence

from ryu_vnf_app.formats.archives import is_collection, members
from ryu_vnf_app.formats.joining import Names
from ryu_vnf_app.formats.text import FilePath, read_bytes, source_of
from ryu_vnf_app.formats.times import usual_step
from ryu_vnf_app.formats.trace_sndlib import looks_like_sndlib, read_matrices
from ryu_vnf_app.formats.trace_table import read_trace_table
from ryu_vnf_app.formats.units import check_scale
from ryu_vnf_app.model import Node
from ryu_vnf_app.model.trace import Trace


def trace_names(nodes: Sequence[Node]) -> Names:
    """A node goes by its id, or by a label that no other has."""
    uses = Counter(node.label for node in nodes)
    labels = {node.label: node.id for node in nodes if node.label and uses[node.label] == 1}
    return Names("node", (node.id for node in nodes), labels)


def load_trace(
    path: FilePath, nodes: Sequence[Node], *, scale: float = 1, encoding: str | None = None
) -> Trace:
    """A CSV file, or a folder or archive of SNDlib's matrices. `scale` multiplies every rate.

    A matrix holds only the pairs whose rate is above 0. The last one lasts as long as the median step.
    """
    check_scale(scale)
    file = os.fspath(path)
    names = trace_names(nodes)
    if is_collection(file):
        matrices = read_matrices(file, members(file), names, scale, encoding)
    elif looks_like_sndlib(data := read_bytes(file)):
        matrices = read_matrices(file, [(file, data)], names, scale, encoding)
    else:
        matrices = read_trace_table(source_of(data, file, encoding), names, scale)
    return Trace(tuple(matrices), matrices[-1].time_s + usual_step([each.time_s for each in matrices]))
