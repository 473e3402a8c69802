"""One spell as the leader: which switches it may ask for, by the generations that they have seen."""

from __future__ import annotations

import math

from ryu_vnf_app.cluster.election import Tenure, clock
from ryu_vnf_app.cluster.eligibility import judge
from ryu_vnf_app.cluster.state import SharedStore
from ryu_vnf_app.controller.journal import Journal
from ryu_vnf_app.model.wiring import switch_id

_PROBATION_S = 30  # of steering. A switch that comes later may just have been lent to another controller


class Spell:
    def __init__(self, tenure: Tenure, store: SharedStore, journal: Journal) -> None:
        self.tenure, self.store, self._journal = tenure, store, journal
        self._witnesses, self._steers_since = set(store.state.switches), math.inf
        self.to_outbid: int | None = None  # a generation from a wrong clock

    def admits(self, dpid: int, generation: int) -> bool:
        """It ends the tenure if the switch shows that the state lacks changes."""
        history = self.store.history
        finding = judge(history, generation)
        is_ahead = (generation - history.latest) % 2**64 < 2**63  # as switches compare them
        if finding == "from a wrong clock" and is_ahead:
            self.to_outbid = max(generation, self.to_outbid or 0)
            return False
        if finding == "lost" and dpid in self._witnesses:
            if clock() < self._steers_since + _PROBATION_S:
                self.tenure.end()
                return False
            message = (
                f"switch {switch_id(dpid)} has seen generation {generation}, which the cluster does not "
                "know. Unless another controller has had that switch, check that no policy is missing"
            )
            self._journal.alarm("takeover", switch_id(dpid), message, clock() + 3600)
        self._witnesses.discard(dpid)
        self._steers_since = min(self._steers_since, clock())
        return True
