"""The matches by which the classifier rules of a flow know its packets, in each direction."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import product

from ryu_vnf_app.controller.rulebook import mac_of
from ryu_vnf_app.controller.traffic.flows import Flow
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.model.config.translation import confusable
from ryu_vnf_app.model.wiring import (
    ETH_IPV4,
)
from ryu_vnf_app.network.frames import Address
from ryu_vnf_app.steering.classifier import applies
from ryu_vnf_app.steering.keys import Match
from ryu_vnf_app.steering.rendered_paths import (
    Direction,
)
from ryu_vnf_app.steering.rules import Priority, exact, intersect
from ryu_vnf_app.steering.terms import Term, fragment_matches, header_matches

_Matches = Sequence[tuple[int, Match]]


def between(found: _Matches, src: Address, dst: Address) -> _Matches:
    """Narrows matches to the packets from one address to another."""
    ends = exact(**{f"ipv{src.version}_src": int(src), f"ipv{src.version}_dst": int(dst)})
    narrowed = ((priority, intersect(match, ends)) for priority, match in found)
    return list(dict.fromkeys((priority, match) for priority, match in narrowed if match is not None))


def _own_matches(world: World, flow: Flow) -> Iterator[tuple[bool, bool, _Matches]]:
    """For each direction: whether it is opposite, whether it is of replies, and its matches."""
    key = flow.key
    if flow.policy is None:
        yield False, False, [(Term(None, False, ()).flow_priority, exact(eth_type=key.eth_type))]
        return
    terms, addresses = flow.terms(world.book), key.addresses or key.routed
    step = 0 if key.routed is None else Priority.ROUTED_STEP
    for opposite, reply in product((False, True)[: 1 + flow.two_way], (False, True)):
        sender, receiver = (flow.dst, flow.src) if reply != opposite else (flow.src, flow.dst)
        if flow.nat is not None:
            found = _matches_behind_nat(world, flow, reply)
        elif not step and (opposite, reply) in terms.matches:
            found = terms.matches[opposite, reply]
        else:
            found = [
                (term.flow_priority + step, term.match)
                for term in terms.by_way.get((opposite, reply), ())
                if applies(term, sender, receiver, world.topology.is_at)
            ]
        if addresses is not None:
            found = between(found, *addresses[:: -1 if reply else 1])
        yield opposite, reply, found


def _multicast_matches(world: World, flow: Flow) -> _Matches:
    """Of a policy without a chain, or of none. Its requests and replies alike are only passed on."""
    if flow.policy is None:
        return next(_own_matches(world, flow))[2]
    terms = world.book.classifier.terms_of(flow.policy.name, flow.key.eth_type)
    return [
        (term.flow_priority, term.match)
        for term in terms
        if not flow.policy.chain
        and term.target is None
        and (flow.fragments or not term.fragment)
        and applies(term, flow.src, None, world.topology.is_at)
    ]


def _matches_behind_nat(world: World, flow: Flow, reply: bool) -> _Matches:
    """Behind a NAT, a policy knows its packets by destination alone. No punt rule applies to them."""
    policy, book = flow.policy, world.book
    assert policy is not None
    function = policy.chain[book.nat_position(policy) or 0]
    crossing = [book.policies[name] for name in book.slots[function]]
    bare = policy.match.model_copy(update={"src": None, "src_port": None})
    found = [match for match in header_matches(bare, reply) if ("eth_type", ETH_IPV4, -1) in match]
    instance = world.instances.get(flow.nat or "")
    address = None if instance is None or instance.retired else world.translated_address(instance, policy)
    if instance is None or address is None or mac_of(address) != flow.key.src.mac:
        return []  # the address may soon stand for another chain, even at the same port
    sharing = [other for other in crossing if world.translated_address(instance, other) == address]
    if not any(confusable(policy, other, function, by_port=False) for other in sharing):
        found += dict.fromkeys(piece for match in found for piece in fragment_matches(match))
    priority = Priority.TRANSLATED + len(crossing) - crossing.index(policy)
    return [(priority, match) for match in dict.fromkeys(found)]


def directions_of(world: World, flow: Flow) -> tuple[Direction, ...]:
    """How the flow's packets are recognised, and what is owed to them. Empty if it can have none."""
    key, policy = flow.key, flow.policy
    chain = () if policy is None else (*policy.chain, policy.on_failure)
    if flow.is_multicast:
        matches = tuple(_multicast_matches(world, flow))
        return (Direction(False, matches, key.src.mac, key.dst.mac, key.policy, chain),) if matches else ()
    found, routed = [], key.routed is not None
    for opposite, reply, own in _own_matches(world, flow):
        macs = (key.dst.mac, key.src.mac) if reply != opposite else (key.src.mac, key.dst.mac)
        if own:
            found.append(Direction(reply, tuple(own), *macs, key.policy, chain, None, None, opposite, routed))
    return tuple(found)
