"""How kernels are compiled.

Kernels allocate nothing, so they run without Numba's reference counting. With it, each call would count a
reference to every array of a `Model` or a `Search`.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Callable, TypeVar, cast

import numba
from numba.core import caching

from ryu_vnf_app.placement.auto.cache import cache_directory

Kernel = TypeVar("Kernel", bound=Callable[..., Any])

_COMMON = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Kernel) -> Kernel:
    """A function that only other kernels call."""
    return cast(Kernel, numba.njit(no_cpython_wrapper=True, **_COMMON)(function))


def inline(function: Kernel) -> Kernel:
    """A kernel so small that passing its arguments would cost more than its work."""
    return cast(Kernel, numba.njit(no_cpython_wrapper=True, forceinline=True, **_COMMON)(function))


def merged(function: Kernel) -> Kernel:
    """A large kernel with one caller. On its own, it would be compiled with one more copy of all it calls."""
    return cast(Kernel, numba.njit(inline="always", **_COMMON)(function))


@contextmanager
def _caching_in(directory: Path | None) -> Iterator[None]:
    """Numba passes over a directory that it cannot write, even one that holds all it needs."""
    locator = caching._CacheLocator
    usual = numba.config.CACHE_DIR, locator.ensure_cache_path
    numba.config.CACHE_DIR, locator.ensure_cache_path = str(directory), lambda _: None
    try:
        yield
    finally:
        numba.config.CACHE_DIR, locator.ensure_cache_path = usual


def entry(function: Kernel) -> Kernel:
    """A function that Python calls. It releases the GIL, and is cached on disk with all that it calls."""
    directory = cache_directory()
    with _caching_in(directory):
        return cast(Kernel, numba.njit(nogil=True, cache=directory is not None, **_COMMON)(function))
