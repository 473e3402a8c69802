"""The controller's state in etcd, where only the leader can write it.

Each controller keeps a copy in its `state_dir`. What it finds there that is no such copy, as after its time
without a cluster, it leaves in etcd as an offer, and the next leader merges that into the state.
"""

from __future__ import annotations

import hashlib
import json
import secrets
import time
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

from ryu_vnf_app.cluster.election import Tenure
from ryu_vnf_app.cluster.etcd import Etcd, EtcdError
from ryu_vnf_app.controller.admin.operations import with_policies
from ryu_vnf_app.controller.outside import Blocking
from ryu_vnf_app.controller.store import Damaged, State, Store, read_state, write_atomically
from ryu_vnf_app.model.config import Config
from ryu_vnf_app.model.errors import InputError, RunError

_MOST_BYTES = 1_400_000  # etcd refuses a request over 1.5 MiB
_DEPOSED = "this controller no longer leads its cluster"


def stored_state(etcd: Etcd) -> State | None:
    """Raises Damaged and RunError."""
    stored = etcd.get("state")
    return stored and read_state(stored.value, "the state in etcd")


def merged(state: State, offer: State) -> State:
    """All of both. Where they differ about one policy or site, the cluster's holds."""
    names = {policy.name for policy in state.policies}
    return State(
        policies=[*state.policies, *(policy for policy in offer.policies if policy.name not in names)],
        drained=sorted({*state.drained, *offer.drained}),
        switches=sorted({*state.switches, *offer.switches}),
        probed=sorted({*state.probed, *offer.probed}),
        levels={**offer.levels, **state.levels},
        sites={**offer.sites, **state.sites},
    )


class Offers:
    """Those that wait in etcd, merged into `state` as far as the configuration allows."""

    def __init__(self, etcd: Etcd, state: State, config: Config) -> None:
        self.state = state
        self.accepted: list[str] = []
        self.refused: dict[str, str] = {}  # with why
        self.overruled: list[str] = []  # policies that the cluster has otherwise
        for key, stored in etcd.get_all("offers").items():
            try:
                offer = read_state(stored.value, "it")
                both = merged(self.state, offer)
                with_policies(config, both.policies)
            except (Damaged, InputError, RunError) as error:
                self.refused[key] = (
                    f"a controller's state_dir waits in etcd as {key}, but does not fit: {error}"
                )
            else:
                self.state = both
                self.accepted.append(key)
                self.overruled += [policy.name for policy in offer.policies if policy not in both.policies]


class SharedStore(Store):
    """The leader's store. `one_at_a_time` need not spare the loop: waiting for etcd does not block it."""

    def __init__(self, etcd: Etcd, tenure: Tenure, config: Config, one_at_a_time: Blocking) -> None:
        super().__init__(None, one_at_a_time)
        self._etcd, self._tenure, self._in_doubt = etcd, tenure, False
        stored, aside = etcd.get("state"), {}
        self._revision = stored.revision if stored else 0
        try:
            state = read_state(stored.value, "the state in etcd") if stored else State()
        except Damaged as error:
            assert stored is not None
            state, aside = State(), {f"state.damaged-{time.time_ns()}": stored.value}
            self.damage = error.report("the state in etcd", *aside)
        self.is_lasting = True
        if (bindings := etcd.get("bindings")) is not None:
            self.bindings = bindings.value  # if it is damaged, the controller says so
            with suppress(zlib.error):
                self.bindings = zlib.decompress(bindings.value)
        self.offers = Offers(etcd, state, config)
        self.state = self.offers.state
        if aside or self.offers.accepted:
            self._put({**aside, "state": _text(self.state)}, self.offers.accepted)

    def update(self, **fields: object) -> None:
        if self._in_doubt:  # a write that was reported as failed must not come to light with the next leader
            self._blocking(lambda: self._write(self.state))
        super().update(**fields)

    def _write(self, state: State) -> None:
        self._in_doubt = True
        self._put({"state": _text(state)}, [])
        self._in_doubt = False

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

    def _put(self, values: dict[str, bytes], delete: list[str]) -> None:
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


class LocalCopy:
    """A controller's `state_dir`. Its file `cluster.json` says which contents came from which etcd."""

    def __init__(self, directory: Path | None, blocking: Blocking) -> None:
        self.store, self._directory, self._blocking = Store(directory, blocking), directory, blocking
        self._origin, self._copies = "", list[str]()
        if directory is not None:
            with suppress(OSError, ValueError, LookupError, TypeError):  # then it is offered once more
                marks = json.loads((directory / "cluster.json").read_bytes())
                self._origin, self._copies = marks["origin"], list(marks["copies"])

    def offer(self, etcd: Etcd, note: Callable[[str], None]) -> None:
        """Unless this etcd has it already."""
        origin, state = _origin(etcd), self.store.state
        if origin == self._origin and _digest(state) in self._copies:
            return
        if state != State():
            if self._directory is not None:
                kept = self._directory / f"state.json.offered-{_digest(state)}"
                self._blocking(partial(write_atomically, kept, state.text(indent=1)))
            etcd.change({}, {f"offers/{_digest(state)}": _text(state)})
            note("the state that this controller held has been handed to the cluster")
        self._mark(origin, [state])

    def keep(self, state: State) -> None:
        """Call `offer` first."""
        if state != self.store.state:
            self._mark(self._origin, [self.store.state, state])
            self.store.update(**dict(state))

    def _mark(self, origin: str, states: list[State]) -> None:
        copies = [_digest(state) for state in states]
        if self._directory is not None:
            text = json.dumps({"version": 1, "origin": origin, "copies": copies})
            self._blocking(partial(write_atomically, self._directory / "cluster.json", text))
        self._origin, self._copies = origin, copies


def _origin(etcd: Etcd) -> str:
    """A mark that is new if etcd has lost its data, or is another one."""
    stored = etcd.get("origin")
    if stored is None:
        etcd.change({"origin": 0}, {"origin": secrets.token_hex(8).encode()})
        stored = etcd.get("origin")
    if stored is None:
        raise EtcdError("etcd does not keep what is written to it")
    return stored.value.decode(errors="replace")


def _text(state: State) -> bytes:
    return state.text().encode()


def _digest(state: State) -> str:
    """Without the defaults, to which a later release may add."""
    return hashlib.sha256(state.model_dump_json(exclude_defaults=True).encode()).hexdigest()[:16]
