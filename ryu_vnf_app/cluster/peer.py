"""One controller's dealings with the cluster's state, as a standby and as the leader."""

from __future__ import annotations

from collections.abc import Callable, Mapping

from ryu_vnf_app.cluster.contents import Merger
from ryu_vnf_app.cluster.election import Tenure
from ryu_vnf_app.cluster.eligibility import is_outdated, lost_generation, mark_of
from ryu_vnf_app.cluster.etcd import Etcd
from ryu_vnf_app.cluster.history import CLOCK_SLACK_MS, History, Version
from ryu_vnf_app.cluster.local_copy import LocalCopy
from ryu_vnf_app.cluster.spell import Spell
from ryu_vnf_app.cluster.state import SharedStore
from ryu_vnf_app.cluster.upkeep import Upkeep
from ryu_vnf_app.controller.outside import Blocking
from ryu_vnf_app.controller.store import State
from ryu_vnf_app.model.config import Config

_OLDER_FILE = (
    "its file has older policies than the cluster has been steering by. Give it the newer file, or reload it "
    "to say that this one is meant"
)


class Peer:
    """`in_turn` makes something that runs calls one at a time. Calls that ask etcd raise RunError."""

    def __init__(
        self,
        etcd: Etcd,
        copy: LocalCopy,
        config: Config,
        written_at: float,
        note: Callable[[str], None],
        in_turn: Callable[[], Blocking],
    ) -> None:
        assert config.cluster is not None
        self._etcd, self.copy, self._note, self._in_turn = etcd, copy, note, in_turn
        self._accepted, self._copying = config.cluster.accept_generation or 0, in_turn()
        self.newest = Version(State(), History())  # as it was last seen
        self.configure(config, written_at)

    def configure(self, config: Config, given_at: float) -> None:
        self.config, self.file, self._upkeep = config, mark_of(config, given_at), Upkeep(self._etcd, config)

    def _look(self) -> Merger:
        def look() -> Merger:
            merger = Merger(self._etcd, self.copy.exchange(self._etcd, self._note), self.config)
            self.newest = merger.version
            return merger

        return self._copying(look)

    def keep_up(self, spell: Spell | None) -> dict[str, str]:
        """Call it every second. Returns the alarms that hold, by subject."""
        if spell is not None and spell.tenure.holds():
            spell.store.update()  # settles a write that has failed
        alarms = self._upkeep.run(self._look(), spell.tenure if spell else None)
        return alarms if self.copy.fault is None else {**alarms, "copy": self.copy.fault}

    @property
    def has_an_older_file(self) -> bool:
        return is_outdated(self.file, self.newest.history)

    def objection(self, seen: Mapping[int, int]) -> str | None:
        """Why it may not lead. `seen` has the generation that each switch has seen, by datapath id."""
        return _OLDER_FILE if self.has_an_older_file else lost_generation(self.newest, seen, self._accepted)

    def take_over(self, tenure: Tenure, announce: Callable[[int], None]) -> SharedStore | None:
        """None: not in this tenure. `announce` tells the switches of each further generation."""

        def keep(version: Version) -> None:
            self._copying(lambda: self.copy.keep(version))

        merger = self._look()
        if self.has_an_older_file:
            return None
        store = SharedStore(self._etcd, tenure, merger, self._in_turn(), announce, keep)
        for name in merger.overruled:
            self._note(f"a state_dir had another policy {name}; the cluster's holds")
        store.waive(min(self._accepted, tenure.generation))
        if merger.version.history.latest > tenure.generation:  # the sites would refuse it
            return None
        store.note_file(self.file)
        self.newest = Version(store.state, store.history)
        return store

    def outbid(self, store: SharedStore, generation: int) -> None:
        """Makes the next tenure's generation higher than one from a wrong clock."""
        self._note(
            f"a switch has seen generation {generation}, from a clock that was fast; the next will be higher"
        )
        store.waive(generation + CLOCK_SLACK_MS)
