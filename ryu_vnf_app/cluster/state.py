"""The controller's state in etcd, where only the leader can write it."""

from __future__ import annotations

import time
import zlib
from collections.abc import Callable, Sequence
from contextlib import suppress

from ryu_vnf_app.cluster.contents import Merger, packed_history
from ryu_vnf_app.cluster.election import Tenure
from ryu_vnf_app.cluster.etcd import Etcd
from ryu_vnf_app.cluster.history import FileMark, History, Version, generation_after, stamped
from ryu_vnf_app.controller.outside import Blocking
from ryu_vnf_app.controller.store import State, Store
from ryu_vnf_app.model.errors import RunError

_MOST_BYTES = 1_400_000  # etcd refuses a request over 1.5 MiB
_DEPOSED = "this controller no longer leads its cluster"


class SharedStore(Store):
    """The leader's store. `one_at_a_time` need not spare the loop: waiting for etcd does not block it.

    Before a change counts as made, the switches are told its generation, and the controller keeps a copy.
    """

    def __init__(
        self,
        etcd: Etcd,
        tenure: Tenure,
        merger: Merger,
        one_at_a_time: Blocking,
        announce: Callable[[int], None],
        keep: Callable[[Version], None],
    ) -> None:
        super().__init__(None, one_at_a_time)
        self._etcd, self._tenure, self._announce, self._keep = etcd, tenure, announce, keep
        self._revision, self._in_doubt, aside = merger.contents.revision, False, {}
        if merger.contents.damage is not None:
            error, text = merger.contents.damage
            aside = {f"state.damaged-{time.time_ns()}": text}
            self.damage = error.report("the state in etcd", next(iter(aside)), is_restored=bool(merger.taken))
        self.is_lasting = True
        if (bindings := etcd.get("bindings")) is not None:
            self.bindings = bindings.value  # if it is damaged, the controller says so
            with suppress(zlib.error):
                self.bindings = zlib.decompress(bindings.value)
        state, history = merger.version
        if not history.generations:  # a new cluster, on switches that may have had another
            history = stamped(state, History(waived=tenure.generation), tenure.generation).history
        history = history.with_generations(tenure.follows, tenure.generation)
        self.state, self._attempted = merger.state, Version(state, history)
        self.history = History()  # that etcd has confirmed
        self._commit(self._next(self.state), aside, merger.taken)

    def update(self, **fields: object) -> None:
        if self._in_doubt:  # a write that was reported as failed must not come to light with the next leader
            self._blocking(lambda: self._write(self.state))
        super().update(**fields)

    def note_file(self, file: FileMark) -> None:
        """Records that this file's policies are in force."""

        def write() -> None:
            state, history = self._next(self.state, in_a_new_generation=True)
            mark = file._replace(generation=history.latest)
            self._commit(Version(state, history.model_copy(update={"file": mark})))

        if self.history.file is None or self.history.file.digest != file.digest:
            self._blocking(write)

    def waive(self, generation: int) -> None:
        """Gives up the changes up to that one which the state lacks. Later generations will be higher."""

        def write() -> None:
            history = self._attempted.history.model_copy(update={"waived": generation})
            if generation > history.latest:
                history = history.with_generations(generation)
            self._attempted = self._attempted._replace(history=history)
            self._write(self.state)

        if generation > self.history.waived:
            self._blocking(write)

    def _next(self, state: State, in_a_new_generation: bool = False) -> Version:
        former, history = self._attempted
        if in_a_new_generation or (state.policies, state.drained) != (former.policies, former.drained):
            return self._attempted.changed_to(state, generation_after(history.latest))
        return Version(state, history)

    def _write(self, state: State) -> None:
        self._commit(self._next(state))

    def _commit(
        self, version: Version, more: dict[str, bytes] | None = None, delete: Sequence[str] = ()
    ) -> None:
        state, history = version
        values = {"state": state.text().encode(), "history": packed_history(history)}
        if sum(map(len, values.values())) > _MOST_BYTES and _has_more_policies(state, self.state):
            raise RunError(
                f"etcd takes {_MOST_BYTES / 1e6:g} MB of state, and the API's "
                f"{len(self.state.policies):,} policies fill that. Move some to the configuration file"
            )
        self._attempted, self._in_doubt = version, True
        self._put({**values, **(more or {}), "generation": b"%d" % history.latest}, delete)
        self._in_doubt, former, self.history = False, self.history, history
        if history != former:
            self._announce(history.latest)
            self._keep(version)

    def _write_bindings(self, text: str) -> None:
        packed = zlib.compress(text.encode(), 1)
        if len(packed) > _MOST_BYTES:
            raise RunError(
                "there are too many bindings for etcd. After a takeover, quiet clients of functions that "
                "cannot report their connections may be cut. Lower `limits.bindings`"
            )
        if not (
            self._tenure.holds()
            and self._etcd.change({"leader": self._tenure.revision}, {"bindings": packed})
        ):
            raise RunError(_DEPOSED)

    def _put(self, values: dict[str, bytes], delete: Sequence[str]) -> None:
        """Also only on the state that it knows, so that a write which arrives late undoes no later one."""
        for _ in range(2):
            if not self._tenure.holds():
                break
            unchanged = {"leader": self._tenure.revision, "state": self._revision}
            if revision := self._etcd.change(unchanged, values, delete):
                self._revision = revision
                return
            stored = self._etcd.get("state")
            self._revision = stored.revision if stored else 0
        raise RunError(_DEPOSED)


def _has_more_policies(state: State, former: State) -> bool:
    """In bytes. Whatever makes them fewer must go through."""
    sizes = (len(each.model_dump_json(include={"policies"}, exclude_none=True)) for each in (state, former))
    return next(sizes) > next(sizes)
