"""From a file to its text: the one place that knows about sizes, encodings and line ends."""

from __future__ import annotations

import codecs
import logging
import os
import re
import unicodedata
from dataclasses import dataclass
from typing import Union

from ryu_vnf_app.model.errors import InputError

FilePath = Union[str, "os.PathLike[str]"]

MAX_BYTES = 64 << 20
MAX_DEPTH = 50
TOO_DEEP = f"the file nests more than {MAX_DEPTH} levels deep"

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
]
_PACKED = {
    b"PK\x03\x04": "a ZIP archive or a workbook: unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Office document: save the sheet as CSV",
    b"\x1f\x8b": "compressed with gzip: unpack it first",
}
_XML_ENCODING = re.compile(rb"\s*<\?xml[^>]{0,100}encoding\s*=\s*[\"']([\w.-]+)")
# Western text has its accents one or two at a time, and none of them pair up as UTF-8's bytes do.
_NOT_WESTERN = re.compile(
    rb"[\x80-\xff]{3}|[\xa1-\xdf][\xa1-\xbf]|[\xc2\xc3][\x80-\xa0]|[\x81\x8d\x8f\x90\x9d]"
)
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


def _own_encoding(data: bytes) -> str | None:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    for name, high_bytes in (("utf-16-le", data[1:200:2]), ("utf-16-be", data[0:200:2])):
        if high_bytes.count(0) > len(high_bytes) / 2:
            return name
    declared = _XML_ENCODING.match(data)
    # An editor that saves in another encoding leaves a declaration of UTF-8 or UTF-16 as it was.
    if declared and not declared[1].lower().startswith(b"utf"):
        return declared[1].decode()
    return None


def _decode(data: bytes, file: str, fallback: str | None) -> str:
    name = _own_encoding(data)
    if name is None:
        try:
            return data.decode("utf-8")
        except UnicodeDecodeError as error:
            name = fallback or _western_code_page(data, file, data.count(b"\n", 0, error.start) + 1)
    try:
        return data.decode(name)
    except UnicodeDecodeError as error:
        cause = f"byte {data[error.start]:#04x} is not valid {name}: save the file as UTF-8"
        raise InputError(cause, file, data.count(b"\n", 0, error.start) + 1) from None
    except (LookupError, ValueError):
        raise InputError(f"unknown encoding {name!r}", file) from None


def _western_code_page(data: bytes, file: str, line: int) -> str:
    if _NOT_WESTERN.search(data):
        cause = (
            "this is not UTF-8, and its code page is unclear: save it as UTF-8, or name it with --encoding"
        )
        raise InputError(cause, file, line)
    Source(file, "").note("read as Windows-1252; if names look wrong, save the file as UTF-8", line)
    return "cp1252"
