"""Out of a NAT a packet has no tag, so two addresses can talk through it in just one VLAN at a time.

They are tied to that VLAN until all their flows have ended, and the last rule and packet of those has gone.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Optional

from ryu_vnf_app.controller.routed.address_pairs import Addresses
from ryu_vnf_app.controller.routes import NotYet
from ryu_vnf_app.controller.traffic.flow import Flow
from ryu_vnf_app.controller.traffic.flows import Flows
from ryu_vnf_app.model.wiring import VLAN_PRESENT


@dataclass
class _Tie:
    vlan_vid: int
    flows: set[Flow] = field(default_factory=set)
    released_at: Optional[float] = None  # since when none of them has had a rendered path


class VlanTies:
    def __init__(self) -> None:
        self._ties: dict[Addresses, _Tie] = {}
        self._wanted: set[Addresses] = set()  # by a flow in another VLAN

    def __len__(self) -> int:
        return len(self._ties)

    def is_blocked(self, flow: Flow, addresses: Addresses) -> bool:
        tie = self._ties.get(addresses)
        return tie is not None and tie.vlan_vid != flow.key.src.vlan_vid

    def claim(self, flows: Flows, flow: Flow, addresses: Addresses, quiet_since: float) -> None:
        """Raises NotYet. Flows in another VLAN that have been quiet since then make way."""
        tie = self._ties.setdefault(addresses, _Tie(flow.key.src.vlan_vid))
        if tie.vlan_vid == flow.key.src.vlan_vid:
            tie.flows.add(flow)
            tie.released_at = None
            return
        self._wanted.add(addresses)
        if all(each.active_at <= quiet_since for each in tie.flows if each in flows):
            for each in sorted(tie.flows, key=lambda each: each.id):
                flows.remove(each)
        where = f"in VLAN {tie.vlan_vid & ~VLAN_PRESENT}" if tie.vlan_vid else "without a tag"
        raise NotYet(f"{addresses[0]} also talks to {addresses[1]} through the NAT {where}")

    def expire(self, flows: Flows, now: float, clean_before: float, everywhere: bool) -> None:
        """`clean_before`: the rules that were released before then have left the switches."""
        wanted, self._wanted = self._wanted, set()
        for addresses in list(self._ties) if everywhere else wanted & self._ties.keys():
            tie = self._ties[addresses]
            tie.flows = {flow for flow in tie.flows if flow in flows or flow in flows.removed}
            if not tie.flows and tie.released_at is None:
                tie.released_at = now
            elif tie.released_at is not None and tie.released_at < clean_before:
                del self._ties[addresses]
