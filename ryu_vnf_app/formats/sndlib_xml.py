"""SNDlib's XML format, with its demands."""

from __future__ import annotations

from ryu_vnf_app.formats.network import Entry, RawLink, RawNetwork, RawNode, number
from ryu_vnf_app.formats.sndlib import LIMITS_ON_PATHS, mbps_per_unit, note_modules
from ryu_vnf_app.formats.text import Source
from ryu_vnf_app.formats.units import scaled
from ryu_vnf_app.formats.xml_tree import Element


def _below(element: Element, path: str) -> list[Element]:
    found = [element]
    for tag in path.lower().split("/"):
        found = [child for each in found for child in each.find(tag)]
    return found


def read_sndlib_xml(source: Source, root: Element) -> RawNetwork:
    def text(element: Element, path: str) -> str:
        found = _below(element, path)
        if len(found) != 1:
            raise source.error(f"this <{element.tag}> needs one <{path}>, and has {len(found)}", element.line)
        return found[0].text

    def figure(element: Element, path: str) -> float:
        return number(text(element, path), f"<{path}>", source, element.line)

    stated = next(iter(_below(root, "meta/unit")), None)
    unit = mbps_per_unit(stated.text if stated else "", source, stated.line if stated else None)
    meta = {each.tag: each.text for section in root.find("meta") for each in reversed(section.children)}
    network, with_modules = RawNetwork(source, meta=meta), []
    for nodes in _below(root, "networkStructure/nodes"):
        drawn = nodes.attributes.get("coordinatestype", "").lower() == "pixel"
        for node in nodes.find("node"):
            placed = node.find("coordinates") and not drawn
            place = (figure(node, "coordinates/x"), figure(node, "coordinates/y")) if placed else None
            network.nodes.append(RawNode(node.required("id", source), node.line, place=place))
    for link in _below(root, "networkStructure/links/link"):
        installed = scaled(
            sum(figure(module, "capacity") for module in _below(link, "preInstalledModule")), unit
        )
        ends = text(link, "source"), text(link, "target")
        network.links.append(RawLink(*ends, link.line, bandwidth_mbps=installed or None))
        with_modules += [link.line] * bool(_below(link, "additionalModules/addModule"))
    note_modules(source, with_modules)
    limited = []
    for demand in _below(root, "demands/demand"):
        fields = {
            "id": demand.required("id", source),
            "src": text(demand, "source"),
            "dst": text(demand, "target"),
        }
        rate = scaled(figure(demand, "demandValue"), unit)
        network.demands.append(Entry({**fields, "rate_mbps": rate}, source, demand.line))
        limited += _below(demand, "maxPathLength") + _below(demand, "admissiblePaths/admissiblePath")
    if limited:
        source.note(LIMITS_ON_PATHS, limited[0].line)
    return network
