"""The punt rules of a flow whose packets lose their MAC addresses."""

from __future__ import annotations

from collections.abc import Iterator

from ryu_vnf_app.controller.paths.directions import punt_rule_above
from ryu_vnf_app.controller.traffic.flows import Flow
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.steering.entries import COUNTED, SPLIT, runs_backwards, values
from ryu_vnf_app.steering.rendered_paths import ClassifierRule, RenderedPath
from ryu_vnf_app.steering.terms import Term


def _may_take_replies(term: Term) -> bool:
    """A term for the server's own port is of requests, unless it drops fragments that may be of either."""
    return term.target is not None or (term.origin is not None and term.policy is None)


def punt_rules(world: World, flow: Flow, reclassifiers: RenderedPath) -> Iterator[ClassifierRule]:
    """Punt rules for `ingress` know hosts by MAC address, and a router or a NAT loses that."""
    for rule in reclassifiers if flow.kind == "to-nat" else ():
        if rule.cookie & COUNTED:
            terms = [term for term in world.book.classifier.terms if _may_take_replies(term)]
            yield from punt_rule_above(world, flow, rule, terms, backwards=True)
    if flow.routed:
        terms = [term for term in world.book.classifier.terms if term.origin or term.target]
        for rule in reclassifiers if terms else ():
            if not (rule.cookie & (COUNTED | SPLIT) or "eth_src" in values(rule.scope)):
                yield from punt_rule_above(world, flow, rule, terms, runs_backwards(rule.cookie))
