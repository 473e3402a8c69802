"""The directory in which Numba caches the compiled core.

It is in the first of these places that holds the whole core, or can be written:

- `$RYU_VNF_CACHE`, or the package's own directory if that is not set.
- `$XDG_CACHE_HOME/ryu-vnf-app`, by default under `~/.cache`.
- A private directory under `/tmp`.

A change of the core's source, Python, Numba, NumPy or the processor starts a new cache.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import sys
import tempfile
from collections.abc import Iterator
from functools import cache
from importlib import metadata
from pathlib import Path

HERE = Path(__file__).resolve().parent
CACHE_VARIABLE = "RYU_VNF_CACHE"
READY = "ready"  # lists the files of a complete cache


def _fingerprint() -> str:
    """Changes whenever Numba would compile again, and also when a kernel's callee in another file does."""
    import llvmlite.binding as llvm  # type: ignore[import-untyped]

    facts = [
        sys.version,
        metadata.version("numba"),
        metadata.version("numpy"),
        str(HERE),
        llvm.get_host_cpu_name(),
    ]
    facts += [llvm.get_host_cpu_features().flatten(), str((HERE / "core" / "entries.py").stat().st_mtime)]
    facts += [source.read_text(encoding="utf-8") for source in sorted((HERE / "core").glob("*.py"))]
    return hashlib.sha256("\0".join(facts).encode()).hexdigest()[:16]


def _candidates() -> Iterator[Path]:
    chosen = os.environ.get(CACHE_VARIABLE)
    yield Path(chosen).absolute() if chosen else HERE / "core" / "__pycache__"
    yield Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "ryu-vnf-app"
    shared = Path(tempfile.gettempdir()) / f"ryu-vnf-app-{os.getuid()}"
    with contextlib.suppress(OSError):
        shared.mkdir(mode=0o700, exist_ok=True)
        status = shared.lstat()
        # The cache is code. Anyone may have made this directory first.
        if status.st_uid == os.getuid() and not status.st_mode & 0o022:
            yield shared


def is_complete(directory: Path) -> bool:
    """Whether it holds the whole core, and this user can read that."""
    try:
        return all(
            os.access(directory / name, os.R_OK) for name in (directory / READY).read_text().splitlines()
        )
    except OSError:
        return False


@cache
def cache_directory() -> Path | None:
    """The directory for this version of the core, or None if there is none.

    It is the first candidate that is complete, as when root has compiled for all users, or can be written.
    """
    name = f"core-{_fingerprint()}"
    for parent in _candidates():
        if is_complete(parent / name):
            return parent / name
        with contextlib.suppress(OSError):
            (parent / name).mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=parent / name).close()
            return parent / name
    return None
