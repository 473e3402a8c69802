"""Sets of whole numbers, such as ports or addresses, as ranges."""

from __future__ import annotations

from collections.abc import Iterable

Ranges = tuple[tuple[int, int], ...]  # sorted, not touching, and with both ends included


def merged(ranges: Iterable[tuple[int, int]]) -> Ranges:
    found: list[tuple[int, int]] = []
    for low, high in sorted(ranges):
        if found and low <= found[-1][1] + 1:
            found[-1] = found[-1][0], max(high, found[-1][1])
        else:
            found.append((low, high))
    return tuple(found)


def shared(one: Ranges, other: Ranges) -> Ranges:
    found, mine, theirs = [], 0, 0
    while mine < len(one) and theirs < len(other):
        (a, b), (c, d) = one[mine], other[theirs]
        if a <= d and c <= b:
            found.append((max(a, c), min(b, d)))
        if b < d:
            mine += 1
        else:
            theirs += 1
    return tuple(found)


def gaps(ranges: Ranges) -> Ranges:
    starts, ends = [0, *(high + 1 for _, high in ranges)], [*(low - 1 for low, _ in ranges), 1 << 128]
    return tuple((low, high) for low, high in zip(starts, ends) if low <= high)


def holds(ranges: Ranges, value: int) -> bool:
    return any(low <= value <= high for low, high in ranges)
