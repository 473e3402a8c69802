"""The text that carries connections from one instance to another.

It is the version's name, a space, and in Base64 of zlib: one line of JSON, and a record for each entry.
"""

from __future__ import annotations

import binascii
import json
import struct
import zlib
from typing import Any, NamedTuple

from .entries import NO_DETAILS, Details, Entry, Expectation, TableError
from .filters import Clients

VERSION = "conntrack-1"
MOST_ENTRIES = 500_000
_RECORD = struct.Struct("!" + "BB16s16s2s2s" * 2 + "BIBI")


class State(NamedTuple):
    clients: Clients
    entries: list[Entry]
    expectations: list[Expectation]
    made: float  # by the clock of its source


def encode(state: State) -> str:
    entries = state.entries
    if len(entries) > MOST_ENTRIES:
        raise TableError(
            f"one copy takes at most {MOST_ENTRIES:,} connections, and these are {len(entries):,}"
        )
    head = {
        "clients": state.clients.ranges,
        "details": [(n, entry.details) for n, entry in enumerate(entries) if entry.details is not NO_DETAILS],
        "expectations": state.expectations,
        "made": state.made,
    }
    records = [_RECORD.pack(*entry.original, *entry.reply, *entry[2:6]) for entry in entries]
    body = b"".join([json.dumps(head, default=bytes.hex).encode(), b"\n", *records])
    return f"{VERSION} {binascii.b2a_base64(zlib.compress(body, 1), newline=False).decode()}"


def decode(text: str) -> State:
    version, _, body = text.partition(" ")
    if version != VERSION:
        raise TableError(f"the state is of version {version[:20]!r}, and this release reads {VERSION!r}")
    try:
        line, _, records = zlib.decompress(binascii.a2b_base64(body)).partition(b"\n")
        head = json.loads(line)
        entries = [
            Entry(row[:6], row[6:12], row[12], row[13], row[14], row[15], True)
            for row in _RECORD.iter_unpack(records)
        ]
        for index, details in head["details"]:
            entries[index] = entries[index]._replace(details=Details(*_restored(details)))
        expectations = [Expectation(*_restored(each)) for each in head["expectations"]]
        return State(Clients(head["clients"]), entries, expectations, head["made"])
    except (ValueError, LookupError, TypeError, zlib.error, struct.error) as error:
        raise TableError(f"the state is damaged: {error}") from None


def _restored(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(map(_restored, value))
    return bytes.fromhex(value) if isinstance(value, str) else value
