"""Reads from an earlier controller's classifier rule which flow it was for."""

from __future__ import annotations

from collections.abc import Iterator
from ipaddress import ip_network
from itertools import product

from ryu_vnf_app.controller.policy_book import PolicyBook
from ryu_vnf_app.controller.traffic.flow import Flow, FlowKey, Fragments
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.model.wiring import ETH_IPV4, IP_VERSIONS, is_multicast
from ryu_vnf_app.network.frames import address_in
from ryu_vnf_app.network.hosts import HostKey
from ryu_vnf_app.steering.entries import (
    MEANING,
    Priority,
    Rule,
    intersect,
    is_within,
    runs_backwards,
    values,
    without,
)
from ryu_vnf_app.steering.meanings import KEY_KINDS, PREFIX_LENGTH, KeyKind, ingress_meaning
from ryu_vnf_app.steering.oxm import Match
from ryu_vnf_app.steering.terms import Term, between


class InheritedFlows:
    """Policies go by name, since a reload may change or remove one meanwhile."""

    def __init__(self, book: PolicyBook) -> None:
        self._owners = {
            ingress_meaning(name, kind): (name, kind) for name in (None, *book.policies) for kind in KEY_KINDS
        }
        self._fragment_levels = {term.level for term in book.classifier.terms if term.fragment}

    def _owner(self, rule: Rule) -> tuple[str | None, KeyKind] | None:
        meaning = rule.cookie & MEANING
        return self._owners.get(meaning) or self._owners.get(meaning & ~PREFIX_LENGTH)

    def is_for_a_router(self, rule: Rule) -> bool:
        """Whether the source address that it takes is known not to be its sender's own."""
        return (self._owner(rule) or (None, "hosts"))[1] == "exempted"

    def can_wait(self, book: PolicyBook, rule: Rule) -> bool:
        """Whether new flows depend on no binding, address, next hop or count that is learned from it."""
        policy = book.policies.get((self._owner(rule) or (None,))[0] or "")
        if policy is None:
            return True
        return book.stateful.isdisjoint(policy.chain) and not (
            policy.name in book.routed or policy.name in book.counting_flows
        )

    def key_of(self, book: PolicyBook, rule: Rule) -> FlowKey | None:
        """None if the present configuration has no such flow."""
        fields, owner = values(rule.match), self._owner(rule)
        if owner is None or "eth_dst" not in fields:
            return None
        (name, kind), vlan_vid = owner, fields.get("vlan_vid", 0)
        policy, to_a_group = book.policies.get(name or ""), is_multicast(fields["eth_dst"])
        if name is not None and policy is None:
            return None
        ends = ("dst", "src") if runs_backwards(rule.cookie) and not to_a_group else ("src", "dst")
        first, second = (HostKey(vlan_vid, fields.get(f"eth_{end}", 0)) for end in ends)
        key = FlowKey(name, fields.get("eth_type", 0), first, second)
        src, dst = (address_in(fields, end) for end in ends)
        addresses = None if src is None or dst is None or to_a_group else (src, dst)
        if kind == "exempted":
            return key._replace(exempted=addresses) if addresses and book.classifier.has_free_levels else None
        translated, routed = book.keyed_by(policy)
        if routed != (kind == "addresses") or (translated and key.eth_type != ETH_IPV4):
            return None
        if translated or routed:
            return key._replace(addresses=addresses) if addresses and kind != "clients" else None
        if kind != "clients":
            return key
        length = rule.cookie & PREFIX_LENGTH
        if src is None or not 0 < length <= src.max_prefixlen:
            return None
        return key._replace(clients=ip_network((src, length), strict=False))

    def fragments_of(self, world: World, rule: Rule) -> Iterator[tuple[Flow, list[Fragments]]]:
        """The adopted flow whose fragments a rule takes, and its contested ones, by any policy's term."""
        level = (rule.priority - Priority.LEVELS) // 4 - self.is_for_a_router(rule)
        key = self.key_of(world.book, rule) if level in self._fragment_levels else None
        flow = key and world.flows.by_key.get(key)
        for term in world.book.classifier.sharing(rule.match) if flow else ():
            if flow and term.fragment and term.level == level and is_within(rule.match, term.match):
                backwards = runs_backwards(rule.cookie) and flow.kind != "multicast"
                parts = _judged_alike(world, flow, term, rule.match, backwards) if term.contested else ()
                yield flow, [Fragments(each, backwards) for each in parts]


def _judged_alike(world: World, flow: Flow, term: Term, match: Match, backwards: bool) -> Iterator[Match]:
    """Earlier releases gave a flow one rule for all. It keeps the parts with its hosts' addresses."""
    classifier, version = world.book.classifier, IP_VERSIONS[flow.key.eth_type]
    if classifier.are_judged_alike(match, term):
        yield without(match, "in_port", "eth_src", "eth_dst")
        return
    hosts = map(world.hosts.by_key.get, flow.hosts(backwards))
    addresses = (
        [each for each in host.addresses if each.version == version] if host else [] for host in hosts
    )
    for ends in product(*addresses):
        if (fragment := intersect(match, between(*ends))) is not None:
            yield classifier.alike_round(values(fragment), term)
