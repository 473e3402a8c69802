"""Each controller's copy of the cluster's state. It gives back to etcd whatever etcd has lost."""

from __future__ import annotations

import secrets
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Literal

from pydantic import BaseModel

from ryu_vnf_app.cluster.contents import Contents, packed_copy, read_contents
from ryu_vnf_app.cluster.etcd import Etcd, EtcdError
from ryu_vnf_app.cluster.history import History, Version, short_hash
from ryu_vnf_app.controller.outside import Blocking
from ryu_vnf_app.controller.store import State, Store, write_atomically
from ryu_vnf_app.model.errors import RunError


class _Marks(BaseModel):
    """`cluster.json`. It is written before `state.json`, and so speaks of the old state and the new."""

    version: Literal[1] = 1
    origin: str = ""  # of the etcd
    copies: list[str] = []  # the digests of states that came from there, or have been offered
    cluster: str = ""
    histories: dict[str, History] = {}  # by those digests


class LocalCopy:
    """Without a directory, it lasts as long as the process."""

    def __init__(self, directory: Path | None, cluster: str, blocking: Blocking) -> None:
        self.store, self._directory, self._blocking = Store(directory, blocking), directory, blocking
        self._cluster, self._marks = cluster, _Marks()
        if directory is not None:
            with suppress(OSError, ValueError):  # then it is offered once more
                self._marks = _Marks.model_validate_json((directory / "cluster.json").read_bytes())
        self._origin = self._marks.origin
        history = self._marks.histories.get(_digest(self.store.state))
        self._version = (
            Version(self.store.state, history) if history and self._marks.cluster == cluster else None
        )
        self.fault: str | None = None  # why the directory lags behind

    def exchange(self, etcd: Etcd, note: Callable[[str], None]) -> Contents:
        """Takes what etcd holds, unless this copy has more. That is then left in etcd for the next leader."""
        origin, own = _origin(etcd), self._version
        if own is None:
            self._offer(etcd, origin, note)
        contents = read_contents(etcd, had_a_history=own is not None and origin == self._origin)
        if own is not None and not contents.version.history.includes(own.history):
            key = f"copies/{short_hash(own.history.model_dump_json())}"
            if etcd.get(key) is None and etcd.change({key: 0}, {key: packed_copy(own)}):
                note("etcd has lost changes that this controller knows of, and has been given them again")
        elif contents.revision and contents.damage is None:
            self._origin = origin
            self.keep(contents.version)
        return contents

    def _offer(self, etcd: Etcd, origin: str, note: Callable[[str], None]) -> None:
        """A state without a history, as from its time without a cluster. Unless this etcd has it already."""
        state = self.store.state
        digest = _digest(state)
        if (
            origin == self._origin
            and digest in self._marks.copies
            and self._marks.cluster in ("", self._cluster)
        ):
            return
        if state != State():
            if self._directory is not None:
                kept = self._directory / f"state.json.offered-{digest}"
                self._blocking(partial(write_atomically, kept, state.text(indent=1)))
            etcd.change({}, {f"offers/{digest}": state.text().encode()})
            note("the state that this controller held has been handed to the cluster")
        self._mark(_Marks(origin=origin, copies=[digest], cluster=self._cluster))
        self._origin = origin

    def keep(self, version: Version) -> None:
        """Call `exchange` first."""
        if version == self._version and self.fault is None and self._origin == self._marks.origin:
            return
        self._version, former, digest = version, _digest(self.store.state), _digest(version.state)
        histories = {name: each for name, each in self._marks.histories.items() if name == former}
        histories[digest] = version.history
        try:
            self._mark(
                _Marks(
                    origin=self._origin, copies=[former, digest], cluster=self._cluster, histories=histories
                )
            )
            self.store.update(**dict(version.state))
            self.fault = None
        except RunError as error:
            self.fault = str(error)

    def _mark(self, marks: _Marks) -> None:
        if self._directory is not None:
            self._blocking(
                partial(write_atomically, self._directory / "cluster.json", marks.model_dump_json())
            )
        self._marks = marks


def _origin(etcd: Etcd) -> str:
    """A mark that is new if etcd has lost its data, or is another one."""
    stored = etcd.get("origin")
    if stored is None:
        etcd.change({"origin": 0}, {"origin": secrets.token_hex(8).encode()})
        stored = etcd.get("origin")
    if stored is None:
        raise EtcdError("etcd does not keep what is written to it")
    return stored.value.decode(errors="replace")


def _digest(state: State) -> str:
    """Without the defaults, to which a later release may add."""
    return short_hash(state.model_dump_json(exclude_defaults=True))
