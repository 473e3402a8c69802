"""SNDlib's native format, with its demands."""

from __future__ import annotations

import re

from ryu_vnf_app.formats.faults import shown
from ryu_vnf_app.formats.network import Entry, RawLink, RawNetwork, RawNode, number
from ryu_vnf_app.formats.text import Source
from ryu_vnf_app.formats.units import scaled, unit_of

SIGNATURE = re.compile(r"^[ \t]*(\?SNDlib|NODES[ \t]*\()", re.MULTILINE | re.IGNORECASE)

LIMITS_ON_PATHS = "limits on path lengths and admissible paths are not imported"

_Row = tuple[int, list[str]]


def read_sndlib(source: Source) -> RawNetwork:
    sections = _sections(source)
    network, unit_line = RawNetwork(source), None
    for line, words in reversed(sections.get("META", [])):
        key, _, value = " ".join(words).partition("=")
        network.meta[key.strip().lower()] = value.strip()
        unit_line = line if key.strip().lower() == "unit" else unit_line
    unit = mbps_per_unit(network.meta.get("unit", ""), source, unit_line)
    for line, words in sections.get("NODES", []):
        node = RawNode(words[0], line)
        if len(words) == 5 and words[1::3] == ["(", ")"]:
            node.place = (
                number(words[2], "longitude", source, line),
                number(words[3], "latitude", source, line),
            )
        elif len(words) > 1:
            raise source.error("expected `NODE ( LONGITUDE LATITUDE )`", line)
        network.nodes.append(node)
    for line, words in sections.get("LINKS", []):
        if len(words) < 6 or words[1:5:3] != ["(", ")"]:
            raise source.error("expected `LINK ( SOURCE TARGET ) CAPACITY ...`", line)
        # Most of SNDlib asks what capacity to install, so none means no limit.
        installed = scaled(number(words[5], "the capacity", source, line), unit)
        network.links.append(RawLink(words[2], words[3], line, bandwidth_mbps=installed or None))
    note_modules(source, [line for line, words in sections.get("LINKS", []) if len(words) > 11])
    for line, words in sections.get("DEMANDS", []):
        if len(words) < 8 or words[8:] not in ([], ["(", ")"]) or words[1:5:3] != ["(", ")"]:
            raise source.error("expected `DEMAND ( SOURCE TARGET ) ROUTING_UNIT VALUE MAX_PATH_LENGTH`", line)
        rate = scaled(number(words[6], "the demand value", source, line), unit)
        fields = {"id": words[0], "src": words[2], "dst": words[3], "rate_mbps": rate}
        network.demands.append(Entry(fields, source, line))
    limited = [line for line, words in sections.get("DEMANDS", []) if words[7].upper() != "UNLIMITED"]
    limited += [line for line, _ in sections.get("ADMISSIBLE_PATHS", [])]
    if limited:
        source.note(LIMITS_ON_PATHS, limited[0])
    return network


def mbps_per_unit(written: str, source: Source, line: int | None) -> float:
    if not written:
        source.note("it states no unit, so its figures are taken for Mbit/s; --scale changes the rates", line)
        return 1
    unit = unit_of(written) or unit_of(written.replace(" ", ""))
    if unit is None or unit.base != "mbps":
        raise source.error(f"the unit {shown(written)} is not understood: give one such as MBITPERSEC", line)
    return unit.factor


def note_modules(source: Source, lines: list[int]) -> None:
    """`lines` are those of the links for which capacity can be bought."""
    if lines:
        source.note(f"links with modules of further capacity, which are not read: {len(lines)}", lines[0])


def _sections(source: Source) -> dict[str, list[_Row]]:
    sections: dict[str, list[_Row]] = {}
    name, start, depth = "", 0, 0
    for line, row in enumerate(source.text.split("\n"), 1):
        words = re.findall(r"[()]|[^\s()]+", row.partition("#")[0])
        if not words or words[0].startswith("?"):
            continue
        if depth == 0:
            if words[1:] not in (["("], ["(", ")"]):
                raise source.error(f"expected a section such as `NODES (`, not {shown(row.strip())}", line)
            name, start = words[0].upper(), line
            if name not in ("META", "NODES", "LINKS", "DEMANDS", "ADMISSIBLE_PATHS"):
                raise source.error(f"unknown section {shown(words[0])}", line)
            sections.setdefault(name, [])
        elif words != [")"]:
            sections[name].append((line, words))
        change = words.count("(") - words.count(")")
        if depth and change and words != [")"] and name != "ADMISSIBLE_PATHS":
            raise source.error("the parentheses of this line do not match", line)
        depth += change
    if depth:
        raise source.error(f"the file ends before the {name} section is closed", start)
    return sections
