"""Which attributes of a graph's links are read, and which others look like limits.

A delay is read from `delay` or `latency`, and a bandwidth from `bandwidth`, `bw`, `capacity` or `speed`.
These need a unit in the name or the value, as in `delay_ms` or `delay "750us"`. An attribute whose unit is
not understood is not read.

Some names need no unit: `cost`, the Topology Zoo's `LinkSpeedRaw` (bit/s), and the simulator coord-sim's
`LinkDelay` and `LinkFwdCap`, which are taken for ms and Mbit/s.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import NamedTuple

from ryu_vnf_app.formats.units import split_unit, unit_of

# Names that come without a unit: the Topology Zoo's, ours, and coord-sim's.
OF_COORD_SIM = {"linkdelay": ("delay_ms", 1.0), "linkfwdcap": ("bandwidth_mbps", 1.0)}
_OF_TOOLS = {"linkspeedraw": ("bandwidth_mbps", 1e-6), "cost": ("cost", 1.0), **OF_COORD_SIM}
_NAMES = {
    "delay_ms": re.compile(r"(link.?)?(delay|latency)"),
    "bandwidth_mbps": re.compile(r"(link.?)?(bandwidth|bw|capacity|speed)"),
}
_WITH_UNIT = re.compile(r"([-+]?[\d.,]+(?:[eE][-+]?\d+)?)\s*(\D+)")
_LIKE_A_LIMIT = re.compile(
    r"cap(?!ital|tion)|band|bw|speed|rate|delay|latenc|cpu|core|mem|(?<![a-z])ram|disk|storage|limit|max|"
    r"weight|cost|metric|dist(?!rict)|length|resource"
)
_REPEATS_OF_THE_RAW_SPEED = ("linkspeed", "linkspeedunits")


class Reading(NamedTuple):
    name: str  # the attribute's
    number: str
    factor: float


def number_and_unit(name: str, text: str) -> tuple[str, str]:
    """The unit is in the attribute's name, or else after its number. It is empty if there is none."""
    written = split_unit(name)[1]
    with_unit = None if written else _WITH_UNIT.fullmatch(text)
    return (with_unit[1], with_unit[2]) if with_unit else (text, written)


def link_readings(attributes: Mapping[str, str]) -> dict[str, Reading]:
    """By the field of a link. Its own name wins over any other."""
    found: dict[str, Reading] = {}
    for name, text in sorted(attributes.items(), key=lambda each: each[0].lower() not in _NAMES):
        if text and name.lower() in _OF_TOOLS:
            field, factor = _OF_TOOLS[name.lower()]
            if name.lower() != "linkspeedraw" or text.strip("0."):  # the Zoo's 0 is no speed
                found.setdefault(field, Reading(name, text, factor))
        elif text:
            text, written = number_and_unit(name, text)
            stem, unit = split_unit(name)[0], unit_of(written)
            for field, names in _NAMES.items():
                if unit is not None and field.endswith(unit.base) and names.fullmatch(stem.lower()):
                    found.setdefault(field, Reading(name, text, unit.factor))
    return found


def unread_limits(attributes: Mapping[str, str], readings: Mapping[str, Reading]) -> list[str]:
    read = {reading.name.lower() for reading in readings.values()}
    if any(name.lower() == "linkspeedraw" for name in attributes):
        read.update(("linkspeedraw", *_REPEATS_OF_THE_RAW_SPEED))
    return [
        name
        for name, text in attributes.items()
        if text and name.lower() not in read and _LIKE_A_LIMIT.search(name.lower())
    ]
