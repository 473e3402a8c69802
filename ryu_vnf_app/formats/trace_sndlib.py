"""A trace as SNDlib's dynamic demand matrices: a file for each time, native or XML.

A matrix's time is that of its meta section, or else the end of its name, as in
`demandMatrix-abilene-zhang-5min-20040301-0000.xml`. Days (`20050201`) and months (`200401`) work too. Over a
short gap in time, the matrix before it holds. Gaps, matrices without traffic and other files, such as a
README, get a note.
"""

from __future__ import annotations

import os
import re
from array import array
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from typing import NamedTuple

from ryu_vnf_app.formats.archives import Member
from ryu_vnf_app.formats.faults import shown
from ryu_vnf_app.formats.importers import read_sndlib_in_either_form
from ryu_vnf_app.formats.joining import Names
from ryu_vnf_app.formats.network import RawNetwork
from ryu_vnf_app.formats.rates import PackedRates
from ryu_vnf_app.formats.sndlib import mbps_per_unit
from ryu_vnf_app.formats.text import Source, source_of
from ryu_vnf_app.formats.times import moment_of, stamp_of, usual_step
from ryu_vnf_app.formats.units import scaled
from ryu_vnf_app.model import InputError
from ryu_vnf_app.model.trace import Matrix, Pair

_SIGNATURE = re.compile(
    rb"^(\xef\xbb\xbf|\xff\xfe|\xfe\xff)?[ \t]*(\?SNDlib|NODES[ \t]*\()|<network\b", re.M | re.I
)
_STAMP_IN_NAME = re.compile(r"(?<!\d)(\d{6,14}(?:[-_]\d{2,6})?)\.(?:xml|txt)$", re.IGNORECASE)

# Demands and nodes just as SNDlib writes them. Cutting them out first makes reading several times as fast.
_NAME, _RATE = r"([\w.-]+)", r"(\d{1,20}(?:\.\d+)?)"
_NATIVE_DEMAND = re.compile(rf"\n +[\w.-]+ \( {_NAME} {_NAME} \) 1 {_RATE} UNLIMITED(?= *\n)")
_XML_DEMAND = re.compile(
    rf'<demand id="[\w.-]+">\s*<source>{_NAME}</source>\s*<target>{_NAME}</target>\s*'
    rf"<demandValue> ?{_RATE} ?</demandValue>\s*</demand>\s*"
)
_XML_NODE = re.compile(
    r'<node id="[\w.-]+">\s*<coordinates>\s*<x>[^<]*</x>\s*<y>[^<]*</y>\s*</coordinates>\s*</node>'
)


class _Dated(NamedTuple):
    file: str
    rates: PackedRates


@dataclass(frozen=True)
class _OneOfMany(Source):
    """A note that thousands of files deserve is given for the first."""

    said: set[str]

    def note(self, remark: str, line: int | None = None) -> None:
        if remark not in self.said:
            self.said.add(remark)
            super().note(remark, line)


class _Packer:
    """Reads files into rows that have a column for each pair."""

    def __init__(self, names: Names, scale: float) -> None:
        self.names, self.scale = names, scale
        self.columns: dict[Pair, int] = {}
        self.as_written: dict[Pair, int] = {}

    def column(self, src: str, dst: str) -> int:
        if (src, dst) not in self.as_written:
            pair = self.names.find(src), self.names.find(dst)
            self.as_written[src, dst] = self.columns.setdefault(pair, len(self.columns))
        return self.as_written[src, dst]

    def packed(self, rates: dict[int, float]) -> PackedRates:
        row = array("d", [0]) * len(self.columns)
        for column, mbps in rates.items():
            row[column] = mbps * self.scale
        return PackedRates(self.columns, row)

    def quickly(self, source: _OneOfMany) -> tuple[RawNetwork, PackedRates] | None:
        """None if anything is unusual or wrong: `carefully` then reads the file, and knows the lines."""
        is_xml = source.text.startswith("<")
        pieces = (_XML_DEMAND if is_xml else _NATIVE_DEMAND).split(source.text)
        rest = _OneOfMany(source.file, _XML_NODE.sub("", "".join(pieces[::4])), source.said)
        with suppress(InputError):
            raw = None if "<!" in rest.text else read_sndlib_in_either_form(rest)
            if raw is not None and not raw.demands and not raw.links:
                unit = mbps_per_unit(raw.meta.get("unit", ""), source, None)
                values = [float(text) for text in pieces[3::4]]
                values = values if unit == 1 else [scaled(value, unit) for value in values]
                rates = dict(zip(map(self.column, pieces[1::4], pieces[2::4]), values))
                return (raw, self.packed(rates)) if len(rates) == len(values) else None
        return None

    def carefully(self, raw: RawNetwork) -> PackedRates:
        rates = {}
        for fields, source, line in raw.demands:
            try:
                column = self.column(fields["src"], fields["dst"])
            except InputError as error:
                raise source.error(error.cause, line) from None
            if column in rates:
                ends = f"{shown(fields['src'])} to {shown(fields['dst'])}"
                raise source.error(f"this is a second demand from {ends}", line)
            if fields["rate_mbps"] < 0:
                raise source.error("the demand value must be a number from 0 up", line)
            rates[column] = fields["rate_mbps"]
        return self.packed(rates)


def looks_like_sndlib(data: bytes) -> bool:
    return _SIGNATURE.search(data[:10_000].replace(b"\0", b"").replace(b"\r", b"\n")) is not None


def read_matrices(
    path: str, files: Iterable[Member], names: Names, scale: float, encoding: str | None
) -> list[Matrix]:
    packer, whole, said = _Packer(names, scale), Source(path, ""), set[str]()
    found: dict[float, _Dated] = {}
    others = []
    for file, data in files:
        name = os.path.basename(file)
        stamp = _STAMP_IN_NAME.search(name)
        named_time = stamp_of(stamp[1]) if stamp else None
        if named_time is None and not looks_like_sndlib(data):
            others.append(name)
            continue
        source = _OneOfMany(file, source_of(data, file, encoding).text, said)
        raw, rates = packer.quickly(source) or (read_sndlib_in_either_form(source), None)
        if raw is None:
            raise source.error("this is neither SNDlib's native format nor its XML", 1)
        if raw.links and named_time is None and file != path:  # the network, kept beside its matrices
            others.append(name)
            continue
        time = moment_of(raw.meta.get("time", "")) or named_time
        if time is None and file != path:
            raise source.error("neither its meta section nor its name has a time such as 20040301-1830")
        if named_time not in (None, time):
            source.note("the time in the meta section is taken, though that in the name differs")
        seconds = time.seconds if time else 0
        if seconds in found:
            raise source.error(f"this matrix has the same time as {found[seconds].file}")
        found[seconds] = _Dated(file, packer.carefully(raw) if rates is None else rates)
    if not found:
        raise whole.error(
            "it holds no demand matrices of SNDlib's" + (f", only {_some(others)}" if others else "")
        )
    if others:
        whole.note(f"files that are no demand matrices are left out: {_some(others)}")
    times = sorted(found)
    _note_holes(whole, times, found)
    return [Matrix(time - times[0], found[time].rates) for time in times]


def _note_holes(whole: Source, times: Sequence[float], found: dict[float, _Dated]) -> None:
    if empty := [os.path.basename(found[time].file) for time in times if not any(found[time].rates.row)]:
        whole.note(f"matrices without traffic: {_some(empty)}")
    longest_step = 1.5 * usual_step(times)  # months differ in length
    if gaps := [(end - start, start) for start, end in zip(times, times[1:]) if end - start > longest_step]:
        length, start = max(gaps)
        longest = f"{timedelta(seconds=length)} from {os.path.basename(found[start].file)}"
        whole.note(f"gaps in time: {len(gaps)}. The longest is {longest}")


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")
