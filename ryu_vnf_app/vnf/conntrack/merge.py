"""Merges a copy of connections into a table that may be carrying them already.

A copy may be repeated or stale. So an entry only goes forward, and a second merge changes nothing.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable

from .entries import (
    ENDED,
    ESTABLISHED,
    IDLE_S,
    NO_ADJUSTMENT,
    NO_DETAILS,
    SCTP,
    SYN_RECV,
    SYN_SENT2,
    TCP,
    Adjustment,
    Details,
    Direction,
    Entry,
    reverse,
)
from .table import Table

_ATTEMPTS = 3  # packets change the table between reading and writing it
_SLACK_S = 3  # timeouts that differ by less are not worth a write


def merge(table: Table, copies: list[Entry], allowed: Callable[[Entry], bool]) -> list[Entry]:
    """Returns the open connections that the table does not have afterwards."""
    refused: list[Entry] = []
    failed = sorted(copies, key=lambda copy: copy.details.master is not None)  # masters first
    for _ in range(_ATTEMPTS):
        if failed:
            attempt = _Attempt(table)
            failed = attempt.run(failed, allowed, refused)
    return refused + [copy for copy in failed if not copy.closed and not attempt.has(copy)]


class _Attempt:
    def __init__(self, table: Table) -> None:
        self._table = table
        entries = table.entries()
        self._held = {entry.original: entry for entry in entries}
        self._held.update({entry.reply: entry for entry in entries})

    def has(self, copy: Entry) -> bool:
        own = self._held.get(copy.original)
        return own is not None and own.reply == copy.reply

    def run(
        self, copies: Iterable[Entry], allowed: Callable[[Entry], bool], refused: list[Entry]
    ) -> list[Entry]:
        """Returns the copies for which a write failed. Updates come first, while the reading is fresh."""
        failed, missing = [], []
        for copy in copies:
            own = self._held.get(copy.original)
            if own is not None and _up_to_date(own, copy):
                continue
            if own is not None and own.reply == copy.reply and not _lacks_details(own, copy):
                new = advanced(own, copy)
                if new is not own and not self._table.update(own, new):
                    failed.append(copy)
            elif not copy.closed and not (own is not None and own.original == copy.original and _final(own)):
                missing.append(copy)
        for copy in missing:
            rivals = {self._held[key] for key in (copy.original, copy.reply) if key in self._held}
            if not allowed(copy) or any(_saw_handshake(rival) for rival in rivals):
                refused.append(copy)
            elif not self._replace(rivals, copy):
                failed.append(copy)
        return failed

    def _replace(self, rivals: Iterable[Entry], copy: Entry) -> bool:
        for rival in rivals:
            self._table.delete(rival)
            for key in (rival.original, rival.reply):
                self._held.pop(key, None)
        if self._table.create(copy):
            return True
        return copy.details.master is not None and self._create_orphan(copy, copy.details.master)

    def _create_orphan(self, copy: Entry, master: Direction) -> bool:
        """A transfer may outlast its master, but the kernel wants to see one while it is created."""
        stand_in = Entry(master, reverse(master), status=0, timeout=1, state=0, identity=0, liberal=True)
        if not self._table.create(stand_in):
            return False
        created = self._table.create(copy)
        self._table.delete(stand_in)
        return created


def _up_to_date(own: Entry, copy: Entry) -> bool:
    """A short cut for nearly all of a repeated copy."""
    same = own.reply == copy.reply and own.state == copy.state and own.status == copy.status
    return same and own.liberal and copy.details is NO_DETAILS and own.timeout + _SLACK_S >= copy.timeout


def _saw_handshake(entry: Entry) -> bool:
    """Then both ends use it as it is, which a copy cannot know better."""
    return entry.original[1] == TCP and not entry.liberal and _rank(entry) >= SYN_RECV and not entry.closed


def _final(own: Entry) -> bool:
    return own.closed or _saw_handshake(own)


def _lacks_details(own: Entry, copy: Entry) -> bool:
    """As one does that was picked up. The kernel gives a helper or a master only to a new entry."""
    if copy.details is NO_DETAILS or copy.closed or _final(own):
        return False
    return any(theirs and not ours for ours, theirs in zip(own.details[:2], copy.details[:2]))


def _rank(entry: Entry) -> int:
    return SYN_RECV - 1 if entry.state == SYN_SENT2 and entry.original[1] == TCP else entry.state


def advanced(own: Entry, copy: Entry) -> Entry:
    """`own` with whatever the copy is ahead in, or `own` itself."""
    proto, state, timeout = own.original[1], own.state, own.timeout
    if own.identity == ENDED or own.closed:
        return own
    if copy.state != state and proto in (TCP, SCTP):
        # The end of an earlier connection between the same ports must not end this one.
        same = own.identity == copy.identity
        if copy.closed and not same:
            return own
        if copy.closed or (_rank(copy) > _rank(own) and (same or _rank(own) < ESTABLISHED)):
            state, timeout = copy.state, copy.timeout
    elif timeout + _SLACK_S < min(copy.timeout, IDLE_S):
        timeout = copy.timeout
    status, details = own.status | copy.status, own.details
    if copy.details is not NO_DETAILS:
        adjustments = tuple(map(_later, details.adjustments, copy.details.adjustments))
        tags = details.tags if state == own.state else copy.details.tags
        details = Details(details.master, details.helper, adjustments, tags)
    # If the connection went on elsewhere, this entry's windows and its helper's place in the stream are old.
    outdated = proto == TCP and (not own.liberal or bool(details.helper))
    if outdated or (status, timeout, state, details) != (own.status, own.timeout, own.state, own.details):
        return own._replace(status=status, timeout=timeout, state=state, details=details)
    return own


def _later(own: Adjustment, copy: Adjustment) -> Adjustment:
    ahead = 0 < (copy[0] - own[0]) & 0xFFFFFFFF < 1 << 31  # sequence numbers wrap
    return copy if own == NO_ADJUSTMENT or (copy != NO_ADJUSTMENT and ahead) else own
