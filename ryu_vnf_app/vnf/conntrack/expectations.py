"""Merges a copy of expectations.

One that is used or replaced leaves no trace in the kernel, and a repeated copy must not bring it back: with
FTP it would push out the newer one. So a file lists those that were taken.
"""

from __future__ import annotations

import json
import time
from collections.abc import Iterable
from contextlib import suppress

from .entries import Direction, Expectation
from .state import State
from .table import Table

_LONGEST_S = 300  # that a helper waits for a connection
_SLACK_S = 2


class Taken:
    """For each master: when it last got a copy, when that was made, and all that it was told to expect."""

    def __init__(self, path: str) -> None:
        self._path, now = path, time.monotonic()
        self._masters: dict[str, tuple[float, float, list[str]]] = {}
        with suppress(OSError, ValueError), open(path) as file:
            self._masters = {key: own for key, own in json.load(file).items() if now - own[0] < _LONGEST_S}

    def __contains__(self, expectation: Expectation) -> bool:
        return repr(expectation.expected) in self._of(expectation)[2]

    def is_news(self, expectation: Expectation, made: float) -> bool:
        return expectation not in self and made >= self._of(expectation)[1]

    def add(self, expectations: Iterable[Expectation], made: float) -> None:
        for each in expectations:
            expected = [*self._of(each)[2], repr(each.expected)]
            self._masters[repr(each.master)] = (time.monotonic(), made, expected)
        self._save()

    def forget(self, masters: Iterable[Direction]) -> None:
        if [master for master in masters if self._masters.pop(repr(master), None)]:
            self._save()

    def _of(self, expectation: Expectation) -> tuple[float, float, list[str]]:
        return self._masters.get(repr(expectation.master), (0, 0, []))

    def _save(self) -> None:
        with open(self._path, "w") as file:
            json.dump(self._masters, file)


def merge_expectations(table: Table, state: State, taken: Taken) -> None:
    """After the entries, since each needs its master."""
    held = table.expectations()
    fresh = [copy for copy in state.expectations if taken.is_news(copy, state.made)]
    if not held and not fresh:
        return
    related = {entry.original for entry in state.entries if entry.details.master}
    used = set(map(_target, related)) - {_target(copy.expected) for copy in state.expectations}
    newest: dict[Direction, int] = {}  # the time left to the latest that this instance saw agreed itself
    for own in held:
        if own not in taken:
            newest[own.master] = max(own.timeout, newest.get(own.master, 0))
        elif _target(own.expected) in used:
            table.unexpect(own)
    if not fresh:
        return
    entries = table.entries()
    used_here = {
        _target(own.original) for own in entries if own.details.master and own.original not in related
    }
    served = {own.original for own in entries if not own.closed}
    done = []
    for copy in fresh:
        outdated = copy.master in newest and copy.timeout < newest[copy.master] + _SLACK_S
        if copy.master in served and (outdated or _target(copy.expected) in used_here or table.expect(copy)):
            done.append(copy)
    taken.add(done, state.made)


def _target(direction: Direction) -> tuple[object, ...]:
    """All but the source port, which helpers leave open."""
    return (*direction[:4], direction[5])
