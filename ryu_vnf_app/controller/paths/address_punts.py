"""The punt rules of a flow whose packets lose their MAC addresses."""

from __future__ import annotations

from collections.abc import Iterator

from ryu_vnf_app.controller.paths.directions import punt_rule_above
from ryu_vnf_app.controller.traffic.flow import Flow
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.steering.entries import COUNTED, SPLIT, runs_backwards, values
from ryu_vnf_app.steering.rendered_paths import ClassifierRule, RenderedPath


def punt_rules(world: World, flow: Flow, reclassifiers: RenderedPath) -> Iterator[ClassifierRule]:
    """Punt rules for `ingress` and `vlan` need a packet's MAC addresses and tag, which a router loses."""
    terms = world.book.terms_by_link_layer
    for rule in reclassifiers if terms and flow.kind == "to-nat" else ():
        if rule.cookie & COUNTED:  # a term for the server's own port is of requests, which these cannot be
            of_replies = [term for term in terms if term.target or not term.origin]
            yield from punt_rule_above(world, flow, rule, of_replies, backwards=True)
    for rule in reclassifiers if terms and flow.routed else ():
        if not (rule.cookie & (COUNTED | SPLIT) or "eth_src" in values(rule.scope)):
            yield from punt_rule_above(world, flow, rule, terms, runs_backwards(rule.cookie))
