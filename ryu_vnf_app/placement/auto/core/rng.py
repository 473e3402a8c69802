"""Random numbers from a generator that each search carries, so that threads repeat."""

from __future__ import annotations

from ryu_vnf_app.placement.auto.core.arrays import Row
from ryu_vnf_app.placement.auto.core.jit import kernel


@kernel
def uniform(status: Row) -> float:
    """A random number from 0 up to 1, by Knuth's linear congruential generator."""
    status.random = status.random * 6364136223846793005 + 1442695040888963407
    return float((status.random >> 24) & (2**40 - 1)) / 2**40


@kernel
def below(status: Row, count: int) -> int:
    """A random whole number from 0 to `count - 1`."""
    return int(uniform(status) * count)


@kernel
def log_uniform(status: Row, least: float, most: float) -> float:
    return float(least * (most / least) ** uniform(status))
