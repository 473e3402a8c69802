"""From a file to its text: the one place that knows about sizes, encodings and line ends.

UTF-8 and UTF-16 are read with or without a byte-order mark, and UTF-32 with one. An XML file may declare
another encoding. Other text is read as Windows-1252, with a note. Any other code page needs `--encoding`,
which the controller does not have. Lines may end as on Unix, Windows or an old Mac.
"""

from __future__ import annotations

import codecs
import logging
import math
import os
import re
import unicodedata
from dataclasses import dataclass
from typing import Union

from charset_normalizer import CharsetMatch, from_bytes
from charset_normalizer.utils import any_specified_encoding, iana_name

from ryu_vnf_app.model.errors import InputError

FilePath = Union[str, "os.PathLike[str]"]

MAX_BYTES = 64 << 20
MAX_DEPTH = 50
TOO_DEEP = f"the file nests more than {MAX_DEPTH} levels deep"

_WESTERN, _WIDE = "cp1252", ["utf_16", "utf_32", "utf_16_le", "utf_16_be"]
_PACKED = {
    b"PK\x03\x04": "a ZIP archive or a workbook: unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Office document: save the sheet as CSV",
    b"\x1f\x8b": "compressed with gzip: unpack it first",
}
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Source:
    """A file's text, with `\\n` for every line end."""

    file: str
    text: str

    def error(self, cause: str, line: int | None = None) -> InputError:
        return InputError(cause, self.file, line)

    def note(self, remark: str, line: int | None = None) -> None:
        """Tell the user of something that was assumed or left out."""
        log.warning("%s", self.error(f"note: {remark}", line))

    def line_at(self, offset: int) -> int:
        return self.text.count("\n", 0, offset) + 1


def read_source(path: FilePath, encoding: str | None = None) -> Source:
    """`encoding` is for a file that neither marks its own nor is UTF-8."""
    file = os.fspath(path)
    return source_of(read_bytes(file), file, encoding)


def read_bytes(file: str) -> bytes:
    """No more of them than it takes to see that the file is too large."""
    try:
        with open(file, "rb") as stream:
            return stream.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read it: {getattr(error, 'strerror', error)}", file) from None


def source_of(data: bytes, file: str, encoding: str | None = None) -> Source:
    if len(data) > MAX_BYTES:
        raise InputError(f"the file is larger than the limit of {MAX_BYTES >> 20} MiB", file)
    for start, what in _PACKED.items():
        if data.startswith(start):
            raise InputError(f"this is {what}", file)
    text = _decode(data, file, encoding).lstrip("\ufeff").rstrip("\x1a")  # DOS tools end a file with ^Z
    source = Source(file, unicodedata.normalize("NFC", text.replace("\r\n", "\n").replace("\r", "\n")))
    if control := _CONTROL.search(source.text):
        cause = f"this is not a text file: it holds the control character {control[0]!r}"
        raise source.error(cause, source.line_at(control.start()))
    if not source.text.strip():
        raise source.error("the file is empty")
    return source


def _decode(data: bytes, file: str, code_page: str | None) -> str:
    """The library's own favourite among the readings can be wrong for a short file, so the order is ours."""
    try:
        order = [
            any_specified_encoding(data, 200),
            "utf_8",
            iana_name(codecs.lookup(code_page or _WESTERN).name),
        ]
    except (LookupError, ValueError):
        raise InputError(f"unknown encoding {code_page!r}", file) from None

    def rank(reading: CharsetMatch) -> tuple[bool, bool, int, int]:
        places = (order.index(name) for name in reading.could_be_from_charset if name in order)
        # In the wrong byte order, ASCII turns into characters that are longer in UTF-8.
        return (
            "\0" in str(reading)[:200],
            not reading.bom,
            min(places, default=len(order)),
            len(reading.output()),
        )

    possible = [*filter(None, order), *(_WIDE if b"\0" in data else ())]
    best = min(from_bytes(data, cp_isolation=possible, threshold=math.inf), key=rank, default=None)
    if best is None:
        raise InputError("its encoding is unclear: save it as UTF-8, or name one with --encoding", file)
    if code_page is None and best.could_be_from_charset == [_WESTERN]:
        remedy = "if names look wrong, save the file as UTF-8, or name its code page with --encoding"
        Source(file, "").note(f"read as Windows-1252; {remedy}")
    return str(best)
