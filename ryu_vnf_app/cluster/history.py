"""Tells which of two copies of the cluster's state is newer, and merges two that each have something new.

Every takeover and every change by an operator has a generation of its own. A state's history lists the
generations that it includes, and the one that last changed each policy and drain. So a policy that only one
copy has was removed if the other copy includes its generation, and is new if not.
"""

from __future__ import annotations

import hashlib
import time
from bisect import bisect_left
from typing import Literal, NamedTuple, Optional

from pydantic import BaseModel, ConfigDict

from ryu_vnf_app.cluster.etcd import Stored
from ryu_vnf_app.controller.store import State
from ryu_vnf_app.model.config import Policy

BEFORE_ALL = 1  # every history that has begun includes this generation
CLOCK_SLACK_MS = 10_000  # between the controllers' machines
_MOST_GENERATIONS = 2000


def generation_after(last: int) -> int:
    """By the time, it goes on rising if etcd is lost."""
    return max(last + 1, time.time_ns() // 10**6)


def generation_in(stored: Stored | None) -> int:
    """The value of the key `generation`. 0: it is absent or damaged."""
    return int(stored.value) if stored and stored.value.isdigit() else 0


def short_hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


class Stamp(NamedTuple):
    """The generations of a policy or a drain. The API's policies match in the order of `added`."""

    added: int
    changed: int


class FileMark(NamedTuple):
    """The policies of a configuration file."""

    digest: str
    given_at: float  # Unix time, when the file was last written or reloaded
    generation: int = 0  # in which they came into force


class History(BaseModel):
    model_config = ConfigDict(frozen=True)

    version: Literal[1] = 1
    generations: tuple[int, ...] = ()  # sorted
    floor: int = 0  # it includes all up to this one too
    waived: int = 0  # it may lack some up to this one, and nobody waits for those
    stamps: dict[str, Stamp] = {}
    describes: str = ""  # a digest of the policies and drains. An earlier release changes only those
    file: Optional[FileMark] = None

    @property
    def latest(self) -> int:
        return self.generations[-1] if self.generations else 0

    def has(self, generation: int) -> bool:
        at = bisect_left(self.generations, generation)
        return generation <= self.floor or self.generations[at : at + 1] == (generation,)

    def includes(self, other: History) -> bool:
        return all(map(self.has, other.generations))

    def with_generations(self, *generations: int, floor: int = BEFORE_ALL) -> History:
        floor = max(floor, self.floor)
        listed = sorted(each for each in {*self.generations, *generations} if each > floor)
        forgotten, kept = listed[:-_MOST_GENERATIONS], listed[-_MOST_GENERATIONS:]
        return self.model_copy(update={"generations": tuple(kept), "floor": max([floor, *forgotten])})


def _entries(state: State) -> dict[str, Policy | str]:
    return {
        **{f"policy {policy.name}": policy for policy in state.policies},
        **{f"drain {name}": name for name in state.drained},
    }


def digest_of_entries(state: State) -> str:
    """Without the defaults, to which a later release may add."""
    return short_hash(state.model_dump_json(include={"policies", "drained"}, exclude_defaults=True))


class Version(NamedTuple):
    """A state with its history."""

    state: State
    history: History

    def changed_to(self, state: State, generation: int) -> Version:
        former, stamps = _entries(self.state), {}
        for name, entry in _entries(state).items():
            stamp = self.history.stamps[name] if name in former else Stamp(generation, generation)
            stamps[name] = stamp if former.get(name) == entry else Stamp(stamp.added, generation)
        history = self.history.with_generations(generation)
        return _described(state, history, stamps)

    def merged(self, other: Version) -> Version:
        """Where both have changed one policy without knowing of the other, the later change holds."""
        ours, theirs = _entries(self.state), _entries(other.state)
        kept: dict[str, tuple[Stamp, Policy | str]] = {}
        for name in {**ours, **theirs}:
            rivals = [
                (side.history.stamps[name], entries[name])
                for side, entries, opposite in ((self, ours, other), (other, theirs, self))
                if name in entries and not _has_undone(opposite.history, name, side.history.stamps[name])
            ]
            if rivals:
                kept[name] = max(rivals, key=lambda rival: rival[0].changed)
        entries = [entry for _, entry in sorted(kept.values(), key=lambda each: each[0].added)]
        older, newer = (other, self) if self.history.includes(other.history) else (self, other)
        state = with_facts_of(newer.state, older.state).model_copy(
            update={
                "policies": [each for each in entries if isinstance(each, Policy)],
                "drained": sorted(each for each in entries if isinstance(each, str)),
            }
        )
        history = self.history.with_generations(*other.history.generations, floor=other.history.floor)
        waived = max(self.history.waived, other.history.waived)
        file = _later_file(self.history, other.history)
        history = history.model_copy(update={"waived": waived, "file": file})
        return _described(state, history, {name: stamp for name, (stamp, _) in kept.items()})


def _described(state: State, history: History, stamps: dict[str, Stamp]) -> Version:
    return Version(
        state, history.model_copy(update={"stamps": stamps, "describes": digest_of_entries(state)})
    )


def stamped(state: State, history: History, generation: int) -> Version:
    """For a state that its history does not describe: as if all of it had been set in this generation."""
    return _described(state, history, dict.fromkeys(_entries(state), Stamp(generation, generation)))


def _has_undone(history: History, name: str, stamp: Stamp) -> bool:
    """Whether it has seen that change, and has changed or removed the entry since."""
    own = history.stamps.get(name)
    return history.has(stamp.changed) and (own is None or own.changed > stamp.changed)


def _later_file(one: History, other: History) -> FileMark | None:
    if one.file is None or other.file is None:
        return one.file or other.file
    if one.has(other.file.generation) != other.has(one.file.generation):
        return one.file if one.has(other.file.generation) else other.file
    return max(one.file, other.file, key=lambda mark: mark.given_at)


def with_facts_of(state: State, other: State) -> State:
    """With all that the other knows of switches, sites and priorities. Where they differ, `state` holds."""
    return state.model_copy(
        update={
            "switches": sorted({*state.switches, *other.switches}),
            "probed": sorted({*state.probed, *other.probed}),
            "levels": {**other.levels, **state.levels},
            "sites": {**other.sites, **state.sites},
        }
    )
