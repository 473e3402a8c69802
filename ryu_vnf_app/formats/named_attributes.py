"""The attributes of a graph that the user has named, as resources of nodes and figures of links."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ryu_vnf_app.formats.attributes import number_and_unit
from ryu_vnf_app.formats.faults import did_you_mean, shown
from ryu_vnf_app.formats.network import RawLink, RawNetwork, RawNode, number
from ryu_vnf_app.formats.units import scaled, unit_of
from ryu_vnf_app.model import InputError

_LINK_KEYS = ("bandwidth_mbps", "delay_ms", "cost")


class NamedAttributes(NamedTuple):
    of_nodes: Mapping[str, str]  # each with its kind of resource
    of_links: Mapping[str, str]  # each with its key of a link


def take_named_attributes(raw: RawNetwork, named: NamedAttributes) -> None:
    for name, key in named.of_links.items():
        if key not in _LINK_KEYS:
            raise InputError(f"--link-attribute {name}={key}: a link has {', '.join(_LINK_KEYS)}")
        for link, text in zip(raw.links, _texts(raw, raw.links, name, "link")):
            if text:
                setattr(link, key, _link_figure(raw, name, text, key, link.line))
    for name, kind in named.of_nodes.items():
        for node, text in zip(raw.nodes, _texts(raw, raw.nodes, name, "node")):
            amount = number(text, name, raw.source, node.line) if text else 0
            node.resources = {**(node.resources or {}), kind: amount}
    # Or a function that takes no resources could still run there.
    for node in raw.nodes if named.of_nodes else ():
        node.resources = node.resources if any((node.resources or {}).values()) else None
    taken = {name.casefold() for names in named for name in names}
    raw.unread = {name: line for name, line in raw.unread.items() if name.casefold() not in taken}
    raw.assumed = {
        name: key
        for name, key in raw.assumed.items()
        if name.casefold() not in taken and key not in named.of_links.values()
    }


def _texts(raw: RawNetwork, parts: Sequence[RawNode | RawLink], name: str, what: str) -> list[str]:
    """The attribute of each node or link, in any letter case. Empty where it has none."""
    texts = [
        {key.casefold(): text for key, text in part.attributes.items()}.get(name.casefold(), "")
        for part in parts
    ]
    if not any(texts):
        present = sorted({key for part in parts for key in part.attributes})
        hint = did_you_mean(name, present) or f"; they have {', '.join(map(shown, present[:12])) or 'none'}"
        raise raw.source.error(f"no {what} has the attribute {shown(name)}{hint}")
    if lacking := [part.line for part, text in zip(parts, texts) if not text]:
        effect = "which get 0 of it" if what == "node" else "which stay as they are"
        raw.source.note(f"{what}s without {shown(name)}, {effect}: {len(lacking)}", lacking[0])
    return texts


def _link_figure(raw: RawNetwork, name: str, text: str, key: str, line: int | None) -> float:
    """Without a unit in the name or the value, it is in that of the key."""
    digits, written = number_and_unit(name, text)
    unit = unit_of(written)
    if written and key != "cost" and (unit is None or not key.endswith(unit.base)):
        raise raw.source.error(f"the unit {shown(written)} of {shown(name)} does not suit `{key}`", line)
    return scaled(number(digits, name, raw.source, line), unit.factor if unit and key != "cost" else 1)
