"""Traffic over time, from a table or from SNDlib's dynamic matrices."""

from __future__ import annotations

import math
import os
from collections import Counter
from collections.abc import Sequence
from datetime import timedelta
from itertools import accumulate

from ryu_vnf_app.formats.archives import is_collection, members
from ryu_vnf_app.formats.joining import Names
from ryu_vnf_app.formats.text import FilePath, Source, read_bytes, source_of
from ryu_vnf_app.formats.times import usual_step
from ryu_vnf_app.formats.trace_sndlib import looks_like_sndlib, read_matrices
from ryu_vnf_app.formats.trace_table import read_trace_table
from ryu_vnf_app.formats.units import check_scale
from ryu_vnf_app.model import Node
from ryu_vnf_app.model.trace import Matrix, Trace

_GAP_STEPS = 10  # times the usual step
_STEADY_SHARE = 0.6  # of the steps


def trace_names(nodes: Sequence[Node]) -> Names:
    """A node goes by its id, or by a label that no other has."""
    uses = Counter(node.label for node in nodes)
    labels = {node.label: node.id for node in nodes if node.label and uses[node.label] == 1}
    return Names("node", (node.id for node in nodes), labels)


def load_trace(
    path: FilePath,
    nodes: Sequence[Node],
    *,
    scale: float = 1,
    encoding: str | None = None,
    hold_gaps: bool = False,
) -> Trace:
    """A CSV file, or a folder or archive of SNDlib's matrices. `scale` multiplies every rate.

    A matrix holds only the pairs whose rate is above 0. The last one lasts as long as the median step.
    Long gaps are cut out, unless `hold_gaps`.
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
    step_s = usual_step([each.time_s for each in matrices])
    matrices = matrices if hold_gaps else _without_gaps(matrices, step_s, file)
    return Trace(tuple(matrices), matrices[-1].time_s + step_s)


def _without_gaps(matrices: list[Matrix], step_s: float, file: str) -> list[Matrix]:
    """Only a trace that was sampled at a steady pace has gaps. In any other, a rate simply holds."""
    steps = [later.time_s - earlier.time_s for earlier, later in zip(matrices, matrices[1:])]
    cuts = [length - step_s if length > _GAP_STEPS * step_s else 0 for length in steps]
    steady = sum(math.isclose(length, step_s, rel_tol=0.1) for length in steps)
    if not any(cuts) or steady < _STEADY_SHARE * len(steps):
        return matrices
    lengths = f"{sum(map(bool, cuts))}, of {timedelta(seconds=round(sum(cuts)))} in all"
    remedy = "If the rates really held for so long, give --hold-gaps"
    Source(file, "").note(
        f"long gaps, which are cut out so that what follows comes earlier: {lengths}. {remedy}"
    )
    return [
        each._replace(time_s=each.time_s - cut) for each, cut in zip(matrices, accumulate(cuts, initial=0))
    ]
