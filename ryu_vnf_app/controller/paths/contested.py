"""The matches of a flow's contested fragments. `steering/fragments.py` says what those are."""

from __future__ import annotations

from collections.abc import Iterator

from ryu_vnf_app.controller.traffic.flow import Flow
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.steering.entries import exact, intersect, is_within, values, without
from ryu_vnf_app.steering.oxm import Match
from ryu_vnf_app.steering.terms import Term, between


def _candidates(world: World, flow: Flow, backwards: bool) -> list[Match]:
    """Those of a flow between two addresses are known beforehand."""
    addresses = flow.key.addresses or flow.key.exempted
    if addresses is None:
        return [each.match for each in flow.contested if each.backwards == backwards]
    ends = between(*addresses[:: -1 if backwards else 1])
    protocols = world.book.classifier.contested_protocols.get(flow.key.eth_type, ())
    return [ends + exact(eth_type=flow.key.eth_type, ip_proto=each) for each in sorted(protocols)]


def contested_terms(world: World, flow: Flow, backwards: bool) -> Iterator[Term]:
    """Narrowed to what is the flow's own, among the packets from its `src`, or among those from its `dst`."""
    classifier, key = world.book.classifier, flow.key
    sender, receiver = (flow.dst, flow.src) if backwards else (flow.src, flow.dst)
    for match in _candidates(world, flow, backwards):
        headers = {**values(match), "vlan_vid": key.src.vlan_vid, "eth_dst": flow.hosts(backwards)[1].mac}
        term = classifier.classify(headers, sender, receiver, world.topology.is_at, round_it=match)
        if term is None or not term.contested or term.policy is None or term.policy.name != key.policy:
            continue
        own = intersect(intersect(match, term.match) or (), exact(vlan_vid=key.src.vlan_vid))
        if own is not None and classifier.are_judged_alike(own, term):  # the policies may have changed
            yield term._replace(match=without(own, "vlan_vid"))


def must_wait(world: World, flow: Flow, priority: int, match: Match) -> bool:
    """Whether the fence keeps a flow from getting a rule for these. One that it has may stay."""
    if not world.fence.closes_fragments(match):
        return False
    rendering = flow.path.rendering
    present = [each for way in rendering.directions for each in way.matches] if rendering.paths else []
    known = (*present, *flow.path.inherited_fragments)
    return not any(priority == other and is_within(match, wider) for other, wider in known)
