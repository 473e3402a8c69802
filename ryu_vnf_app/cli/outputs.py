"""Where the offline commands write: files, and a standard output that holds only the result."""

from __future__ import annotations

import csv
import ctypes
import io
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from pathlib import Path

from ryu_vnf_app.model.errors import InputError, RunError

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def require_writable(path: Path | None, flag: str) -> None:
    """Before the work, so that it is not lost."""
    if path is not None and (path.is_dir() or not path.parent.is_dir()):
        raise InputError(f"{flag} needs a file in a directory that exists", str(path))


def write_file(path: Path, text: str) -> None:
    try:
        path.write_text(text, encoding="utf-8")
    except OSError as error:
        raise RunError(f"cannot write {path}: {error.strerror}") from error


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """A spreadsheet would run a name that starts like a formula, so such a name gets an apostrophe."""
    text = io.StringIO()
    cells = (
        [f"'{x}" if isinstance(x, str) and x.startswith(_FORMULA_STARTS) else x for x in row] for row in rows
    )
    csv.writer(text, lineterminator="\n").writerows([header, *cells])
    write_file(path, text.getvalue())


@contextmanager
def stdout_to_stderr() -> Iterator[None]:
    """By file descriptor, because HiGHS prints from C. Another package's algorithm may print too."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        ctypes.CDLL(None).fflush(None)
        os.dup2(saved, 1)
        os.close(saved)
