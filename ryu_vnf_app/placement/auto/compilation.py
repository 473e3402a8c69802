"""Compiles the core into its cache or loads it from there, without keeping anybody waiting.

The core uses Numba's internals, which is why setup.cfg sets an upper limit on Numba's version. If the core
fails to compile or load all the same, the demands are fitted one by one, and a note gives the cause.
"""

from __future__ import annotations

import contextlib
import fcntl
import gc
import logging
import os
import shutil
import subprocess
import sys
import threading
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path

from ryu_vnf_app.placement.auto.cache import CACHE_VARIABLE, HERE, READY, cache_directory, is_complete

log = logging.getLogger(__name__)
_loaded = threading.Event()
_tried = threading.Lock()  # taken, and kept, by the one attempt of this process to compile in the background
_failures: list[str] = []  # why the core cannot be compiled or loaded; it is not tried again


def is_compiled() -> bool:
    """Whether the core can run without compiling."""
    directory = cache_directory()
    return _loaded.is_set() or (directory is not None and is_complete(directory))


def compile_core() -> None:
    """Compiles the core into the cache, or loads it from there. Waits for another process that is at it."""
    directory = cache_directory()
    if directory is None:
        _load()
    elif is_compiled():
        with _without_collector():
            _load()
    else:
        with open(directory / "lock", "w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            fill_cache()


def prepare_core(wait: bool) -> str | None:
    """Loads the core, or returns why it cannot be used now. Unless `wait`, another process compiles it."""
    if not _failures and (wait or is_compiled()):
        try:
            compile_core()
            return None
        except Exception as error:  # the core relies on Numba's internals, which may fail in any way
            log.debug("the search core failed", exc_info=True)
            cause = f"{type(error).__name__}: {error}".splitlines()[0]
            _failures.append(
                f"the search core does not work with Numba {metadata.version('numba')} ({cause})"
            )
    if _failures:
        return _failures[0]
    if cache_directory() is None:
        return f"the search core has no directory for its cache (name one in {CACHE_VARIABLE})"
    compile_in_background()
    return "the search core is still being compiled"


@contextlib.contextmanager
def _without_collector() -> Iterator[None]:
    """Loading Numba makes many objects and little garbage. Looking for some takes a quarter of the time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _load() -> None:
    from ryu_vnf_app.placement.auto.warm_up import run_every_kernel

    if not _loaded.is_set():
        run_every_kernel()
        _loaded.set()


def fill_cache() -> None:
    """Compiles the core and marks the cache as complete. The caller holds the cache's lock."""
    _load()
    directory = cache_directory()
    assert directory is not None
    names = [str(path.relative_to(directory)) for path in directory.glob("*/*.nb[ci]")]
    (directory / "ready.new").write_text("\n".join(names))
    os.replace(directory / "ready.new", directory / READY)
    if directory.is_relative_to(HERE):  # elsewhere, the others may belong to other installations
        _drop_older(directory)


def _drop_older(directory: Path) -> None:
    """Keeps a few, for other versions of Python."""
    others = sorted(directory.parent.glob("core-*"), key=lambda other: other.stat().st_mtime)
    for other in others[:-4]:
        shutil.rmtree(other, ignore_errors=True)


def compile_in_background() -> None:
    """Starts a process that fills the cache and ends, unless one is at it. It may outlive this one."""
    directory = cache_directory()
    if directory is None or not _tried.acquire(blocking=False):
        return
    try:
        with open(directory / "lock", "w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            with open(directory / "log", "w") as output:
                # The child inherits the lock, so that no other can start in between.
                child = subprocess.Popen(
                    [sys.executable, "-m", __package__, "--background"],
                    stdin=subprocess.DEVNULL,
                    stdout=output,
                    stderr=output,
                    pass_fds=[lock.fileno()],
                    cwd=HERE.parents[2],
                    env={**os.environ, CACHE_VARIABLE: str(directory.parent)},
                    start_new_session=True,
                )
    except BlockingIOError:
        _tried.release()
    except OSError as error:
        log.warning("cannot compile the search core in the background: %s", error)
    else:
        threading.Thread(target=_reap, args=(child, directory), daemon=True).start()


def _reap(child: subprocess.Popen[bytes], directory: Path) -> None:
    if child.wait():
        _failures.append(f"compiling the search core failed; see {directory / 'log'}")
        log.warning("%s", _failures[-1])
