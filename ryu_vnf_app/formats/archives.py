"""The files in a folder or an archive, one at a time. Nothing is extracted."""

from __future__ import annotations

import os
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from typing import IO, cast

from ryu_vnf_app.formats.text import MAX_BYTES, read_bytes
from ryu_vnf_app.model import InputError

Member = tuple[str, bytes]  # its path, for messages, and its content

_SUFFIXES = (".zip", ".tar", ".tgz", ".tar.gz")
# zipfile raises RuntimeError for a password, and for a compression that it lacks.
_DAMAGE = (OSError, EOFError, RuntimeError, tarfile.TarError, zipfile.BadZipFile, zlib.error)


def is_collection(path: str) -> bool:
    return os.path.isdir(path) or path.lower().endswith(_SUFFIXES)


def members(path: str) -> Iterator[Member]:
    """At any depth, without hidden files and the copies that macOS adds."""
    read = _in_folder if os.path.isdir(path) else _in_zip if path.lower().endswith(".zip") else _in_tar
    try:
        yield from read(path)
    except _DAMAGE as error:
        cause = getattr(error, "strerror", None) or str(error).partition(":\n")[0]
        raise InputError(f"cannot read it: {cause}", getattr(error, "filename", None) or path) from None


def _is_hidden(name: str) -> bool:
    return any(part == "__MACOSX" or (part[:1] == "." and part.strip(".")) for part in name.split("/"))


def _in_folder(path: str) -> Iterator[Member]:
    with os.scandir(path) as found:
        entries = sorted((each for each in found if not _is_hidden(each.name)), key=lambda each: each.name)
    for entry in entries:
        if entry.is_dir(follow_symlinks=False):
            yield from _in_folder(entry.path)
        else:  # a pipe would block, so what is no file counts as an empty one
            yield entry.path, read_bytes(entry.path) if entry.is_file() else b""


def _in_zip(path: str) -> Iterator[Member]:
    with zipfile.ZipFile(path) as archive:
        for entry in archive.infolist():
            name = entry.filename.replace("\\", "/")
            if not name.endswith("/") and not _is_hidden(name):
                with archive.open(entry) as stream:
                    yield f"{path}/{name}", stream.read(MAX_BYTES + 1)


def _in_tar(path: str) -> Iterator[Member]:
    with tarfile.open(path) as archive:
        for entry in archive:
            if not entry.isdir() and not _is_hidden(entry.name):
                stream = archive.extractfile(entry) if entry.isfile() else None
                yield f"{path}/{entry.name}", stream.read(MAX_BYTES + 1) if stream else b""
        # tarfile takes a missing or broken header for the end. The true end is a second block of zeros.
        if set(cast(IO[bytes], archive.fileobj).read(1 << 20)) != {0}:
            raise tarfile.ReadError("the archive is cut off or damaged")
