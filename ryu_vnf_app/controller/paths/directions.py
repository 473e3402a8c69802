"""The matches by which the classifier rules of a flow know its packets, in each direction."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from itertools import product

from ryu_vnf_app.controller.nat.rendering import matches_behind
from ryu_vnf_app.controller.paths.contested import contested_terms, must_wait
from ryu_vnf_app.controller.policy_book import Way
from ryu_vnf_app.controller.traffic.flow import Flow
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.network.frames import Address
from ryu_vnf_app.steering.classifier import applies
from ryu_vnf_app.steering.entries import Kind, Priority, cookie, exact, intersect, without
from ryu_vnf_app.steering.meanings import BY_HOSTS, Selector
from ryu_vnf_app.steering.oxm import Match
from ryu_vnf_app.steering.rendered_paths import ClassifierRule, Direction
from ryu_vnf_app.steering.terms import Term, between, prefix_match

_Matches = Sequence[tuple[int, Match]]


def _narrowed(found: _Matches, to: Match) -> _Matches:
    narrowed = ((priority, intersect(match, to)) for priority, match in found)
    return list(dict.fromkeys((priority, match) for priority, match in narrowed if match is not None))


def _between(found: _Matches, src: Address, dst: Address) -> _Matches:
    return _narrowed(found, between(src, dst))


def punt_rule_above(
    world: World, flow: Flow, rule: ClassifierRule, terms: Iterable[Term], backwards: bool
) -> Iterator[ClassifierRule]:
    """Keeps from a reclassifier rule that ignores MAC addresses the packets of terms that outrank it."""
    assert flow.key.addresses is not None and rule.in_port is not None
    way = -1 if backwards else 1
    (sender, receiver), lowest = (flow.src, flow.dst)[::way], min(rule.matches)[0]
    found = [
        (term.punt_priority, without(term.match, "vlan_vid"))
        for term in terms
        if term.punt_priority > lowest
        and ("eth_type", flow.key.eth_type, -1) in term.match
        and term.vlan_vid in (None, flow.key.src.vlan_vid)
        and applies(term, sender, receiver, world.topology.is_at)
    ]
    if matches := tuple(_between(found, *flow.key.addresses[::way])):
        place = exact(in_port=rule.in_port)
        yield rule._replace(matches=matches, cookie=cookie(Kind.PUNT), choices=(), scope=place)


def _own_matches(world: World, flow: Flow) -> Iterator[tuple[bool, bool, _Matches]]:
    """For each direction: whether it is opposite, whether it is of replies, and its matches."""
    key = flow.key
    if flow.policy is None:
        yield False, False, [(Term(None, False, ()).flow_priority, exact(eth_type=key.eth_type))]
        return
    terms = flow.terms(world.book)
    found: _Matches
    step = 0 if key.exempted is None else Priority.EXEMPTED_STEP
    for opposite, reply in product((False, True)[: 1 + flow.two_way], (False, True)):
        sender, receiver = (flow.dst, flow.src) if reply != opposite else (flow.src, flow.dst)
        if flow.kind == "from-nat":
            found = matches_behind(world, flow, reply)
        elif not step and (opposite, reply) in terms.matches:
            found = terms.matches[opposite, reply]
        else:
            found = [
                (term.flow_priority + step, term.match)
                for term in terms.by_way.get((opposite, reply), ())
                if applies(term, sender, receiver, world.topology.is_at)
            ]
        found = _own_part(flow, found, backwards=reply != opposite)
        if flow.fragments and flow.kind != "from-nat":
            found = list(dict.fromkeys([*found, *_contested(world, flow, (opposite, reply), step)]))
        yield opposite, reply, found


def _own_part(flow: Flow, found: _Matches, backwards: bool) -> _Matches:
    """Of a flow that is known by two addresses, or by its clients'."""
    key = flow.key
    if (addresses := key.addresses or key.exempted) is not None:
        return _between(found, *addresses[:: -1 if backwards else 1])
    if key.clients is not None:
        return _narrowed(found, prefix_match("dst" if backwards else "src", key.clients))
    return found


def _contested(world: World, flow: Flow, way: Way, step: int) -> _Matches:
    backwards = way[0] != way[1]
    found = [
        (term.flow_priority + step, term.match)
        for term in contested_terms(world, flow, backwards)
        if way in world.book.ways_of(term, flow.two_way, flow.lower_is_client)
    ]
    return [each for each in _own_part(flow, found, backwards) if not must_wait(world, flow, *each)]


def _multicast_matches(world: World, flow: Flow) -> _Matches:
    """Of a policy without a chain, or of none. Its requests and replies alike are only passed on."""
    if flow.policy is None:
        return next(_own_matches(world, flow))[2]
    if flow.policy.chain:
        return []
    terms = [
        term
        for term in world.book.classifier.terms_of(flow.policy.name, flow.key.eth_type)
        if term.target is None and term.vlan_vid in (None, flow.key.src.vlan_vid)
        if not term.fragment or (flow.fragments and not term.contested)
        if applies(term, flow.src, None, world.topology.is_at)
    ]
    terms += contested_terms(world, flow, backwards=False)
    return list(dict.fromkeys((term.flow_priority, without(term.match, "vlan_vid")) for term in terms))


def _selector(flow: Flow) -> Selector:
    key = flow.key
    if key.exempted is not None:
        return Selector("exempted")
    if key.clients is not None:
        return Selector("clients", key.clients.prefixlen, str(key.clients))
    if flow.routed:
        return Selector("addresses", 0, flow.attachment)
    # Out of a NAT, packets of all VLANs look alike.
    return Selector(detail=key.src.vlan_vid) if key.addresses and key.src.vlan_vid else BY_HOSTS


def directions_of(world: World, flow: Flow) -> tuple[Direction, ...]:
    """How the flow's packets are recognised, and what is owed to them. Empty if it can have none."""
    key, policy = flow.key, flow.policy
    chain = () if policy is None else ("denied",) if policy.drops else (*policy.chain, policy.on_failure)
    if flow.kind == "multicast":
        matches = tuple(_multicast_matches(world, flow))
        return (Direction(False, matches, key.src.mac, key.dst.mac, key.policy, chain),) if matches else ()
    if flow.routed and any(map(world.book.is_translated, key.addresses or ())):
        return ()  # behind a router, the rules of a NAT that has come to have its address would take them
    found, selector = [], _selector(flow)
    for opposite, reply, own in _own_matches(world, flow):
        if own:
            sender, receiver = flow.hosts(backwards=reply != opposite)
            macs = sender.mac, receiver.mac
            found.append(
                Direction(reply, tuple(own), *macs, key.policy, chain, None, None, opposite, selector)
            )
    return tuple(found)
