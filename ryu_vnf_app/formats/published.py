"""The networks that the TopoHub package ships, by name.

A name is a key such as `sndlib/geant`, `topozoo/Nsfnet` or `gabriel/25/0`. A bare name is looked for in
`sndlib`, `topozoo` and then `backbone`. If a file has that name, the file is read instead.
"""

from __future__ import annotations

from functools import cache
from pathlib import Path

import topohub

from ryu_vnf_app.formats.faults import did_you_mean
from ryu_vnf_app.formats.network import FIBRE_KM_PER_MS, Entry, RawLink, RawNetwork, RawNode, on_globe
from ryu_vnf_app.formats.text import Source
from ryu_vnf_app.formats.units import scaled

# TopoHub keeps no unit, and of several demands between the same two nodes only the last.
_MBPS_PER_UNIT = {"sndlib/brain": 1e-6}
_DEMANDS_AT_SOURCE = {"sndlib/ta1": 396, "sndlib/ta2": 1869, "sndlib/zib54": 1501}
_SOURCES = {"sndlib": "SNDlib", "topozoo": "the Topology Zoo"}


@cache
def _keys() -> dict[str, str]:
    """TopoHub's keys by every name that they go by, in lower case."""
    folder = Path(topohub.__file__).with_name("data")
    keys = sorted(path.relative_to(folder).with_suffix("").as_posix() for path in folder.rglob("*.json"))
    names = {key.lower(): key for key in keys}
    for group in ("sndlib/", "topozoo/", "backbone/"):
        for key in keys:
            if key.startswith(group):
                names.setdefault(key.removeprefix(group).lower(), key)
    return names


def read_published(name: str) -> RawNetwork:
    source, keys = Source(name, ""), _keys()
    key = keys.get(name.lower())
    if key is None:
        hint = "" if Path(name).suffix else did_you_mean(name, keys)
        raise source.error(f"no such file, and no TopoHub network of that name{hint}")
    data = topohub.get(key)
    # Gabriel graphs lie on a plane, in kilometres. Other positions off the globe are those of a drawing.
    planar = key.startswith("gabriel/")
    geographic = not planar and on_globe(node["pos"] for node in data["nodes"])
    network = RawNetwork(source)
    for node in data["nodes"]:
        place = (node["pos"][0], node["pos"][1]) if geographic else None
        network.nodes.append(RawNode(str(node["id"]), None, node.get("name"), place))
    for edge in data["edges"]:
        delay = round(edge["dist"] / FIBRE_KM_PER_MS, 4) if geographic or planar else None
        ends = str(edge["source"]), str(edge["target"])
        network.links.append(RawLink(*ends, None, delay, attributes={"dist": str(edge["dist"])}))
    names = {node.key: node.label or node.key for node in network.nodes}
    unit = _MBPS_PER_UNIT.get(key, 1)
    for src, row in data["graph"].get("demands", {}).items():
        for dst, rate in row.items():
            fields = {"src": names[str(src)], "dst": names[str(dst)], "rate_mbps": scaled(rate, unit)}
            network.demands.append(Entry(fields, source, None))
    return network


def note_omissions(name: str, of_demands: bool, of_capacities: bool) -> None:
    """Says what the source of a network has, and TopoHub does not."""
    source, key = Source(name, ""), _keys()[name.lower()]
    origin = _SOURCES.get(key.partition("/")[0])
    if of_demands and key in _DEMANDS_AT_SOURCE:
        kept = sum(map(len, topohub.get(key)["graph"]["demands"].values()))
        if kept < _DEMANDS_AT_SOURCE[key]:
            source.note(
                f"TopoHub has only {kept} of the {_DEMANDS_AT_SOURCE[key]} demands: use {origin}'s own file"
            )
    if of_capacities and origin is not None:
        source.note(f"TopoHub has no link capacities, where {origin} may: use its own file, or --bandwidth")
