"""The rules that answer the ARP of routed appliances."""

from __future__ import annotations

from contextlib import suppress

from ryu_vnf_app.controller.paths.arp import arp_answer
from ryu_vnf_app.controller.provisioning.desired_paths import DesiredPaths
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.model.wiring import Endpoint
from ryu_vnf_app.network.frames import CONTROLLER_MAC
from ryu_vnf_app.network.hosts import HostKey
from ryu_vnf_app.network.legs import NextHopQuestion
from ryu_vnf_app.steering.dataplane import Dataplane, TableFull
from ryu_vnf_app.steering.desired import Place
from ryu_vnf_app.steering.entries import Priority


class LegArpPaths:
    """Has the switch answer a leg's ARP for its next hops, also while the controller is away."""

    def __init__(self, world: World, dataplane: Dataplane, desired: DesiredPaths) -> None:
        self._world, self._dataplane, self._desired = world, dataplane, desired
        self._answered: dict[Endpoint, set[NextHopQuestion]] = {}

    def refresh(self) -> None:
        switches = self._world.topology.switches
        asked = {
            Endpoint(each.dpid, port): {q for q in leg.next_hops if q.address.version == 4}
            for each in self._world.instances.values()
            if each.legs and each.dpid is not None and switches[each.dpid].usable and not each.retired
            for leg, port in zip(each.legs, each.ports)
        }
        for end in sorted(asked.keys() | self._answered.keys()):
            if asked.get(end) != self._answered.get(end):
                rules = (
                    arp_answer(
                        end, Priority.LEG_ARP, HostKey(0, mac), int(address), int(next_hop), CONTROLLER_MAC
                    )
                    for mac, address, next_hop in sorted(asked.get(end, ()))
                )
                with suppress(TableFull):  # the controller goes on answering
                    self._desired.set(end, tuple(rules))
        self._answered = asked

    def give_up(self, refused: set[Place]) -> None:
        """Not every switch can rewrite ARP."""
        for end in self._answered:
            if self._dataplane.updates.lacks_any(end, refused):
                self._desired.set(end, ())
