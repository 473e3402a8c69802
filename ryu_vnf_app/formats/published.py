"""The networks that the TopoHub package ships, by name."""

from __future__ import annotations

from pathlib import Path

import topohub

from ryu_vnf_app.formats.faults import did_you_mean
from ryu_vnf_app.formats.network import FIBRE_KM_PER_MS, Entry, RawLink, RawNetwork, RawNode, on_globe
from ryu_vnf_app.formats.text import Source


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
        network.links.append(RawLink(str(edge["source"]), str(edge["target"]), None, delay))
    names = {node.key: node.label or node.key for node in network.nodes}
    for src, row in data["graph"].get("demands", {}).items():
        for dst, rate in row.items():
            fields = {"src": names[str(src)], "dst": names[str(dst)], "rate_mbps": rate}
            network.demands.append(Entry(fields, source, None))
    return network
