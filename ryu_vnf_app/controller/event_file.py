"""Keeps the events in `state_dir`, a line of JSON for each, so that they last through a restart."""

from __future__ import annotations

import json
import logging
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from ryu_vnf_app.controller.journal import MOST_EVENTS
from ryu_vnf_app.model.status import Event

log = logging.getLogger("ryu_vnf_app")


class EventFile:
    """A full file becomes the older one of two. Like a log, it does not wait for the disk."""

    def __init__(self, directory: Path) -> None:
        self._file, self._older = directory / "events.jsonl", directory / "events.older.jsonl"
        self._lines, self._is_failing, self._may_be_torn = 0, False, True

    def read(self) -> list[Event]:
        """Without a line that a crash has cut short."""
        older, newer = list(_events_in(self._older)), list(_events_in(self._file))
        self._lines = len(newer)
        return older + newer

    def append(self, event: Event) -> None:
        text = json.dumps({"version": 1, **dict(event)}) + "\n"
        try:
            if self._lines >= MOST_EVENTS:
                self._lines = 0
                self._file.replace(self._older)
            with open(self._file, "ab", opener=lambda path, flags: os.open(path, flags, 0o600)) as out:
                out.write(b"\n" * bool(self._may_be_torn and out.tell()) + text.encode())
        except OSError as error:
            if not self._is_failing:
                log.warning("events are not kept, since %s cannot be written: %s", self._file, error.strerror)
            self._is_failing = self._may_be_torn = True
        else:
            self._lines, self._is_failing, self._may_be_torn = self._lines + 1, False, False


def _events_in(file: Path) -> Iterator[Event]:
    with suppress(OSError), file.open("rb") as lines:
        for line in lines:
            with suppress(ValueError, LookupError, TypeError):
                fields = json.loads(line)
                yield Event(**{name: fields[name] for name in Event.model_fields})
