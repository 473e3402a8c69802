"""The rules that routed appliances need beside their flows' own."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

from ryu_vnf_app.controller.paths.arp import arp_answer
from ryu_vnf_app.controller.paths.desired_paths import DesiredPaths
from ryu_vnf_app.controller.paths.directions import punt_rule_above
from ryu_vnf_app.controller.traffic.flows import Flow
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.model.wiring import Endpoint
from ryu_vnf_app.network.frames import CONTROLLER_MAC
from ryu_vnf_app.network.hosts import HostKey
from ryu_vnf_app.network.legs import NextHopQuestion
from ryu_vnf_app.steering.dataplane import Dataplane, TableFull
from ryu_vnf_app.steering.desired import Place
from ryu_vnf_app.steering.entries import COUNTED, SPLIT, Priority, runs_backwards, values
from ryu_vnf_app.steering.rendered_paths import ClassifierRule, RenderedPath


def punt_rules(world: World, flow: Flow, reclassifiers: RenderedPath) -> Iterator[ClassifierRule]:
    """Punt rules for `ingress` know hosts by MAC address, and a router or a NAT loses that."""
    for rule in reclassifiers if flow.nat is None and flow.key.addresses is not None else ():
        if rule.cookie & COUNTED:
            terms = [term for term in world.book.classifier.terms if term.target is not None]
            yield from punt_rule_above(world, flow, rule, terms, backwards=True)
    if flow.routed:
        terms = [term for term in world.book.classifier.terms if term.origin or term.target]
        for rule in reclassifiers if terms else ():
            if not (rule.cookie & (COUNTED | SPLIT) or "eth_src" in values(rule.scope)):
                yield from punt_rule_above(world, flow, rule, terms, runs_backwards(rule.cookie))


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
