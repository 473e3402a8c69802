"""What the controller keeps in `state_dir`: only what the switches and the drivers cannot tell it."""

from __future__ import annotations

import fcntl
import json
import os
import time
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import IO, Literal

from pydantic import Field, PositiveInt, ValidationError

from ryu_vnf_app.controller.outside import Blocking, in_place
from ryu_vnf_app.model.base import Record
from ryu_vnf_app.model.config import Policy, Site
from ryu_vnf_app.model.errors import RunError

VERSION = 2
_BINDINGS = "bindings.json"


class State(Record):
    version: Literal[1] = 1  # `text` says which it is stored with
    policies: list[Policy] = Field(default_factory=list)  # those added through the API
    drained: list[str] = Field(default_factory=list)  # likewise: instances, and sites as `site:` and their id
    switches: list[int] = Field(default_factory=list)  # to wait for after a restart
    probed: list[str] = Field(default_factory=list)  # instances that probes have come through
    levels: dict[str, PositiveInt] = Field(default_factory=dict)  # the priorities that policies were given
    sites: dict[int, Site] = Field(default_factory=dict)  # where instances may be running

    def text(self, indent: int | None = None) -> str:
        """As version 1 if it can be, so that a standby of an earlier release reads it.

        Version 2 has policies with groups, lists, `vlan` or `action`. Such a standby then says that it is too
        old, and does not take the state for damaged.
        """
        is_new = any(each.action or each.match.vlan or each.match.has_lists for each in self.policies)
        return self.model_copy(update={"version": VERSION if is_new else 1}).model_dump_json(
            indent=indent, exclude_none=True, exclude={"sites": {"__all__": {"drain"}}}
        )


class Damaged(Exception):
    """What was stored is no state."""

    def report(self, place: str, aside: str, is_restored: bool = False) -> str:
        lost = (
            "Flows are taken from the switches; policies and drains that were set through the API must be "
            "set again"
        )
        restored = "A controller's copy has taken its place"
        return (
            f"{place} is damaged ({self}) and was set aside as {aside}. {restored if is_restored else lost}"
        )


def read_state(data: bytes, place: str) -> State:
    """Raises Damaged, or RunError if a newer release wrote it."""
    try:
        content = json.loads(data)
        version = content.get("version") if isinstance(content, dict) else None
        if isinstance(version, int) and version > VERSION:
            raise RunError(f"{place} has version {version}, from a newer release; this one reads {VERSION}")
        return State.model_validate({**content, "version": 1} if version == VERSION else content)
    except (ValueError, RecursionError) as error:
        raise Damaged(error.errors()[0]["msg"] if isinstance(error, ValidationError) else error) from None


class Store:
    """Without a directory, it keeps the state in memory."""

    def __init__(self, directory: Path | None, blocking: Blocking = in_place) -> None:
        self._blocking, self._updates_begun = blocking, 0
        self.state = State()
        self.damage: str | None = None
        self.bindings: bytes | None = None  # as `bindings.records` writes them. None: never stored
        self.is_lasting = directory is not None
        self._file = None if directory is None else directory / "state.json"
        self._lock: IO[str] | None = None
        if directory is not None and self._file is not None:
            try:
                directory.mkdir(mode=0o700, parents=True, exist_ok=True)
                self._claim(directory)
                self._load(self._file)
                with suppress(FileNotFoundError):
                    self.bindings = (directory / _BINDINGS).read_bytes()
            except OSError as error:
                self.close()
                raise RunError(f"state_dir {directory} cannot be used: {error.strerror}") from error

    def _claim(self, directory: Path) -> None:
        self._lock = (directory / "lock").open("a+", errors="replace")
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self._lock.seek(0)
            holder = self._lock.read(20).strip()
            self.close()
            raise RunError(
                f"state_dir {directory} is in use by another controller (process {holder})"
            ) from None
        self._lock.truncate(0)
        print(os.getpid(), file=self._lock, flush=True)

    def _load(self, file: Path) -> None:
        if not file.exists():
            return
        try:
            self.state = read_state(file.read_bytes(), str(file))
        except RunError:
            self.close()
            raise
        except Damaged as error:
            aside = file.replace(file.with_name(f"{file.name}.damaged-{time.time_ns()}"))
            self.damage = error.report(str(file), aside.name)

    @property
    def busy(self) -> bool:
        return bool(self._updates_begun)

    def update(self, **fields: object) -> None:
        """Waits for the disk, so the loop must not call it. Raises RunError, and then changes nothing."""
        if self.busy or any(getattr(self.state, name) != value for name, value in fields.items()):
            self._updates_begun += 1
            try:
                self._blocking(partial(self._update, fields))
            finally:
                self._updates_begun -= 1

    def _update(self, fields: dict[str, object]) -> None:
        state = self.state.model_copy(update=fields)
        if state != self.state:
            self._write(state)
        self.state = state

    def _write(self, state: State) -> None:
        if self._file is not None:
            write_atomically(self._file, state.text(indent=1))

    def keep_bindings(self, text: str) -> None:
        """Like `update`. They change often and can be many, so they are kept apart from the state."""
        if text.encode() != self.bindings:
            self._blocking(partial(self._write_bindings, text))
            self.bindings = text.encode()

    def _write_bindings(self, text: str) -> None:
        if self._file is not None:
            write_atomically(self._file.with_name(_BINDINGS), text)

    def close(self) -> None:
        if self._lock is not None:
            self._lock.close()


def write_atomically(file: Path, text: str) -> None:
    """Raises RunError, and then leaves the old content."""
    new_file = file.with_suffix(".new")
    try:
        with new_file.open("w", encoding="utf-8") as out:
            os.fchmod(out.fileno(), 0o600)  # whoever made the folder may have left it open to all
            out.write(text)
            out.flush()
            os.fsync(out.fileno())
        new_file.replace(file)
        folder = os.open(file.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
    except OSError as error:
        raise RunError(f"{file} cannot be written: {error.strerror}") from error
