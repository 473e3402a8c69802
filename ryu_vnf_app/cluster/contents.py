"""What etcd holds: the state with its history, and what controllers have left there to be merged into it."""

from __future__ import annotations

import zlib
from contextlib import suppress
from typing import NamedTuple, Optional

from pydantic import BaseModel

from ryu_vnf_app.cluster.etcd import Etcd, EtcdError
from ryu_vnf_app.cluster.history import (
    BEFORE_ALL,
    History,
    Version,
    digest_of_entries,
    generation_after,
    generation_in,
    stamped,
    with_facts_of,
)
from ryu_vnf_app.controller.admin.reloading import with_policies
from ryu_vnf_app.controller.store import Damaged, State, read_state
from ryu_vnf_app.model.config import Config
from ryu_vnf_app.model.errors import InputError, RunError


class Contents(NamedTuple):
    version: Version  # empty if there is no state, or a damaged one
    revision: int  # of the key `state`. 0: there is none
    damage: Optional[tuple[Damaged, bytes]] = None


class _Copy(BaseModel):
    state: State
    history: History


def packed_history(history: History) -> bytes:
    return zlib.compress(history.model_dump_json().encode())


def packed_copy(version: Version) -> bytes:
    return zlib.compress(_Copy(**version._asdict()).model_dump_json().encode())


def read_contents(etcd: Etcd, had_a_history: bool = False) -> Contents:
    """Raises RunError. What a leader of an earlier release has done is entered into the history first.

    `had_a_history`: this etcd is known to have had one, so a state without one is from an old backup.
    """
    for _ in range(3):
        stored, stored_history, last = etcd.get_many("state", "history", "generation")
        if stored is None:
            return Contents(Version(State(), History()), 0)
        try:
            state = read_state(stored.value, "the state in etcd")
        except Damaged as error:
            return Contents(Version(State(), History()), stored.revision, (error, stored.value))
        found = None
        with suppress(zlib.error, ValueError):
            found = stored_history and History.model_validate_json(zlib.decompress(stored_history.value))
        generation = generation_in(last)
        version = _brought_up_to_date(state, found, generation, had_a_history)
        unchanged = {"state": stored.revision, "history": stored_history.revision if stored_history else 0}
        if version.history == found or etcd.change(unchanged, {"history": packed_history(version.history)}):
            return Contents(version, stored.revision)
    raise EtcdError("the state in etcd changes faster than it can be read")


def _brought_up_to_date(state: State, history: History | None, generation: int, is_backup: bool) -> Version:
    if history is None and is_backup:
        return stamped(state, History().with_generations(generation), BEFORE_ALL)
    history = (history or History(waived=generation)).with_generations(generation)
    if history.describes == digest_of_entries(state):
        return Version(state, history)
    changed = generation_after(history.latest)
    return stamped(state, history.with_generations(changed), changed)


def _joined(state: State, offer: State) -> State:
    """All of both. Where they differ about one policy or site, the cluster's holds."""
    names = {policy.name for policy in state.policies}
    policies = [*state.policies, *(policy for policy in offer.policies if policy.name not in names)]
    drained = sorted({*state.drained, *offer.drained})
    return with_facts_of(state, offer).model_copy(update={"policies": policies, "drained": drained})


class Merger:
    """What the next leader starts from.

    Copies are of this cluster's state, and have changes that etcd has lost. Offers are states that
    controllers had before they joined, and are taken as far as the configuration allows.
    """

    def __init__(self, etcd: Etcd, contents: Contents, config: Config) -> None:
        self.contents, self.version = contents, contents.version  # the latter with the copies
        self.taken: list[str] = []  # keys
        self.refused: dict[str, str] = {}  # with why
        self.overruled: list[str] = []  # policies that the cluster has otherwise
        for key, stored in etcd.get_all("copies").items():
            try:
                copy = _Copy.model_validate_json(zlib.decompress(stored.value))
            except (zlib.error, ValueError):
                self.refused[key] = f"{key} in etcd is damaged, or was written by a newer release"
            else:
                self.version = self.version.merged(Version(copy.state, copy.history))
                self.taken.append(key)
        self.state = self.version.state  # with the offers too
        for key, stored in etcd.get_all("offers").items():
            self._take_offer(key, stored.value, config)

    def _take_offer(self, key: str, text: bytes, config: Config) -> None:
        try:
            offer = read_state(text, "it")
            both = _joined(self.state, offer)
            with_policies(config, both.policies)
        except (Damaged, InputError, RunError) as error:
            self.refused[key] = f"a controller's state_dir waits in etcd as {key}, but does not fit: {error}"
        else:
            self.state = both
            self.taken.append(key)
            self.overruled += [policy.name for policy in offer.policies if policy not in both.policies]
