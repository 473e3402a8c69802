"""What every importer reads, and its translation into a problem's nodes and links."""

from __future__ import annotations

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ryu_vnf_app.formats.attributes import OF_COORD_SIM, link_readings, unread_limits
from ryu_vnf_app.formats.faults import build, shown
from ryu_vnf_app.formats.text import Source
from ryu_vnf_app.formats.units import scaled
from ryu_vnf_app.model import Link, Node

FIBRE_KM_PER_MS = 200
EARTH_RADIUS_KM = 6371

Place = tuple[float, float]  # longitude and latitude


@dataclass
class RawNode:
    key: str  # what the file's links call it
    line: int | None
    label: str | None = None
    place: Place | None = None
    resources: dict[str, float] | None = field(default_factory=dict)
    attributes: Mapping[str, str] = field(default_factory=dict)  # as the file has them


@dataclass
class RawLink:
    a: str
    b: str
    line: int | None
    delay_ms: float | None = None
    bandwidth_mbps: float | None = None
    cost: float = 1
    attributes: Mapping[str, str] = field(default_factory=dict)


class Entry(NamedTuple):
    """The fields of a demand or a function, with names as the user wrote them, and where they stand."""

    fields: dict[str, Any]
    source: Source
    line: int | None


@dataclass
class RawNetwork:
    source: Source
    nodes: list[RawNode] = field(default_factory=list)
    links: list[RawLink] = field(default_factory=list)
    demands: list[Entry] = field(default_factory=list)
    directed: bool = False
    unread: dict[str, int | None] = field(
        default_factory=dict
    )  # attributes like limits, and where first seen
    assumed: dict[str, str] = field(default_factory=dict)  # attributes without a unit, and their fields
    has_vnfcp_units: bool = False
    meta: dict[str, str] = field(default_factory=dict)  # SNDlib's `time`, `unit` and so on

    def add_node(self, key: str, written: Mapping[str, str], line: int | None) -> None:
        """From a graph file's attributes."""
        attributes = {name.lower(): text for name, text in written.items()}
        longitude = self._first(attributes, line, "longitude", "lon")
        latitude = self._first(attributes, line, "latitude", "lat")
        place = None if longitude is None or latitude is None else (longitude, latitude)
        label = attributes.get("label") or attributes.get("name")
        self.nodes.append(RawNode(key, line, label, place, attributes=written))
        for name in unread_limits(written, {}):
            self.unread.setdefault(name, line)

    def add_link(self, a: str, b: str, attributes: Mapping[str, str], line: int | None) -> None:
        readings = link_readings(attributes)
        figures = {
            key: scaled(number(text, name, self.source, line), factor)
            for key, (name, text, factor) in readings.items()
        }
        self.links.append(RawLink(a, b, line, attributes=attributes, **figures))
        self.assumed.update(
            {each.name: key for key, each in readings.items() if each.name.lower() in OF_COORD_SIM}
        )
        for name in unread_limits(attributes, readings):
            self.unread.setdefault(name, line)

    def _first(self, attributes: Mapping[str, str], line: int | None, *names: str) -> float | None:
        name = next((name for name in names if attributes.get(name)), None)
        return None if name is None else number(attributes[name], name, self.source, line)


def as_attributes(values: Mapping[str, object]) -> dict[str, str]:
    """From NetworkX, whose `weight` is our cost."""
    attributes = {str(name): str(value) for name, value in values.items() if value is not None}
    if "weight" in attributes and "cost" not in attributes:
        attributes["cost"] = attributes.pop("weight")
    return attributes


def number(text: str, what: str, source: Source, line: int | None) -> float:
    """A number in a format that programs write. A comma is decimal where it cannot separate thousands."""
    text = text.replace("\N{MINUS SIGN}", "-")
    try:
        value = float(text if re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", text) else text.replace(",", "."))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise source.error(f"{what} must be a number such as 1234.5, not {shown(text)}", line)
    return value


def on_globe(places: Iterable[Place]) -> bool:
    """Some files give positions in a drawing under the names of longitude and latitude."""
    return all(abs(longitude) <= 180 and abs(latitude) <= 90 for longitude, latitude in places)


def translate(raw: RawNetwork) -> tuple[dict[str, Node], list[Link]]:
    """The nodes by the file's keys, and the links."""
    ids = _node_ids(raw)
    _note_attributes(raw)
    for link in raw.links:
        for end in (link.a, link.b):
            if end not in ids:
                raise raw.source.error(f"a link ends at the unknown node {shown(end)}", link.line)
    places = {node.key: node.place for node in raw.nodes if node.place is not None}
    if not on_globe(places.values()):
        places = {}
    nodes = {}
    for node in raw.nodes:
        fields: dict[str, Any] = {"id": ids[node.key], "label": node.label, "resources": node.resources}
        fields.update(zip(("longitude", "latitude"), places.get(node.key, ())))
        nodes[node.key] = build(Node, fields, raw.source.file, node.line)
    return nodes, _links(raw, ids, places)


def _note_attributes(raw: RawNetwork) -> None:
    if raw.assumed:
        taken = (f"{shown(name)} is taken for `{key}`" for name, key in raw.assumed.items())
        raw.source.note(f"without a stated unit, {' and '.join(taken)}")
    if raw.unread:
        names, line = ", ".join(map(shown, raw.unread)), next(iter(raw.unread.values()))
        remedy = "To use one, give --node-attribute NAME=cpu or --link-attribute NAME=bandwidth_mbps"
        raw.source.note(f"these attributes look like limits, but are not read: {names}. {remedy}", line)


def _node_ids(raw: RawNetwork) -> dict[str, str]:
    if not raw.nodes:
        raise raw.source.error("the file has no nodes")
    uses = Counter(node.label or node.key for node in raw.nodes)
    ids: dict[str, str] = {}
    for node in raw.nodes:
        if node.key in ids:
            raise raw.source.error(f"node {shown(node.key)} is defined twice", node.line)
        ids[node.key] = node.label or node.key
        if node.label and uses[node.label] > 1:
            ids[node.key] += f"#{node.key}"
    return ids


def _links(raw: RawNetwork, ids: Mapping[str, str], places: Mapping[str, Place]) -> list[Link]:
    estimated = _estimate_places(raw, places)
    parallel: dict[frozenset[str], list[Link]] = defaultdict(list)
    guessed = unknown = loops = 0
    for link in raw.links:
        if link.a == link.b:
            loops += 1
            continue
        delay = link.delay_ms
        if delay is None and link.a in estimated and link.b in estimated:
            delay = round(_distance_km(estimated[link.a], estimated[link.b]) / FIBRE_KM_PER_MS, 4)
            guessed += link.a not in places or link.b not in places
        unknown += delay is None
        fields = {"cost": link.cost, "delay_ms": delay or 0, "bandwidth_mbps": link.bandwidth_mbps}
        checked = build(Link, {"a": ids[link.a], "b": ids[link.b], **fields}, raw.source.file, link.line)
        parallel[frozenset((link.a, link.b))].append(checked)
    remarks = {
        "links from a node to itself, left out": loops,
        "pairs of nodes with parallel links, merged": sum(
            len(links) > (len({link.a for link in links}) if raw.directed else 1)
            for links in parallel.values()
        ),
        "links with an end that has no coordinates, whose delay is estimated": guessed,
        "links with neither a delay nor coordinates, whose delay is 0": unknown,
    }
    for remark, count in remarks.items():
        if count:
            raw.source.note(f"{remark}: {count}")
    return [_merged(links, raw.directed) for links in parallel.values()]


def _merged(links: list[Link], directed: bool) -> Link:
    capacity: dict[str, float] = defaultdict(float)
    for link in links:
        capacity[link.a if directed else ""] += (
            math.inf if link.bandwidth_mbps is None else link.bandwidth_mbps
        )
    bandwidth = min(capacity.values())
    fastest = min(links, key=lambda link: link.delay_ms)
    return fastest.model_copy(update={"bandwidth_mbps": bandwidth if bandwidth < math.inf else None})


def _estimate_places(raw: RawNetwork, places: Mapping[str, Place]) -> dict[str, Place]:
    """`places`, and every other node that they reach at the mean of its placed neighbours."""
    neighbours = defaultdict(list)
    for link in raw.links:
        neighbours[link.a].append(link.b)
        neighbours[link.b].append(link.a)
    found, ring = dict(places), dict(places)
    while ring:
        around: dict[str, list[Place]] = defaultdict(list)
        for key, place in ring.items():
            for other in neighbours[key]:
                if other not in found:
                    around[other].append(place)
        ring = {key: _middle(near) for key, near in around.items()}
        found.update(ring)
    return found


def _middle(places: list[Place]) -> Place:
    # Longitudes are averaged as angles, or the middle of the Pacific would be in Africa.
    angles = [math.radians(longitude) for longitude, _ in places]
    longitude = math.degrees(math.atan2(sum(map(math.sin, angles)), sum(map(math.cos, angles))))
    return longitude, sum(latitude for _, latitude in places) / len(places)


def _distance_km(one: Place, other: Place) -> float:
    lon1, lat1, lon2, lat2 = map(math.radians, (*one, *other))
    haversine = (
        math.sin((lat2 - lat1) / 2) ** 2 + math.cos(lat1) * math.cos(lat2) * math.sin((lon2 - lon1) / 2) ** 2
    )
    return 2 * EARTH_RADIUS_KM * math.asin(min(1, math.sqrt(haversine)))
