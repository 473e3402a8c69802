"""A configuration, with what follows from it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from ipaddress import IPv4Address
from typing import Literal

from ryu_vnf_app.model import Function, SiteTerms
from ryu_vnf_app.model.config import Config, Policy
from ryu_vnf_app.model.config.nat_addresses import address_slots
from ryu_vnf_app.model.config.programs import Firewall, Nat
from ryu_vnf_app.network.frames import Address
from ryu_vnf_app.network.topology import Topology
from ryu_vnf_app.steering.classifier import Classifier, shares_a_rank
from ryu_vnf_app.steering.entries import digest, without
from ryu_vnf_app.steering.terms import Term
from ryu_vnf_app.vnf.driver import translated_mac

NO_CHAIN = 1  # set in the meaning of a term whose packets cross no instance


def mac_of(address: IPv4Address) -> int:
    """The MAC address that stands for an address of a NAT."""
    return int.from_bytes(translated_mac(address), "big")


def _all_terms(function: Function) -> list[Function | SiteTerms]:
    return [function, *function.at.values()]


Way = tuple[bool, bool]  # whether it is of opposite connections, and whether of replies


class FlowTerms:
    """The terms of one kind of flow, in each direction."""

    def __init__(self, by_way: Mapping[Way, Sequence[Term]]) -> None:
        self.count = sum(map(len, by_way.values()))
        # Contested fragments get narrower rules, and every rule has its flow's VLAN in any case.
        self.by_way = {
            way: [
                term._replace(match=without(term.match, "vlan_vid")) for term in terms if not term.contested
            ]
            for way, terms in by_way.items()
        }
        # With their priorities, and only for the directions whose matches are the same for any two hosts.
        self.matches = {
            way: tuple((term.flow_priority, term.match) for term in terms)
            for way, terms in self.by_way.items()
            if not any(term.origin or term.target for term in terms)
        }


class PolicyBook:
    def __init__(self, config: Config, former_levels: Mapping[str, int]) -> None:
        self.config = config
        self.classifier = Classifier(config, former_levels)
        self.policies = {policy.name: policy for policy in config.policies}
        translating = [name for name in config.functions if config.translates(name)]
        self.slots = {name: address_slots(config.policies, name) for name in translating}
        self.stateful = frozenset(translating).union(n for n, f in config.functions.items() if f.keeps_state)
        self.address_pools = {
            name: dict.fromkeys(f.run.addresses)
            for name, f in config.functions.items()
            if isinstance(f.run, Nat)
        }
        addresses = [address for pool in self.address_pools.values() for address in pool]
        for rewrites in filter(None, (appliance.rewrites for appliance in config.appliances)):
            addresses += [rewrites.src, *rewrites.by_policy.values()]
        self.translated = {mac_of(address): address for address in addresses}
        self.port_whitelists = frozenset(
            name
            for name, each in config.functions.items()
            if isinstance(each.run, Firewall) and each.run.needs_replies_told_apart
        )
        routers = {appliance.function for appliance in config.appliances if appliance.routed is not None}
        self.routed = frozenset(each.name for each in config.policies if not routers.isdisjoint(each.chain))
        capacities = {policy.name: self._dividing_capacity(policy) for policy in config.policies}
        self.divided = {name: mbps for name, mbps in capacities.items() if mbps is not None}
        self.counting_flows = frozenset(
            each.name for each in config.policies if any(map(self._has_max_flows, each.chain))
        )
        self.joined = frozenset(policy.name for policy in config.policies if self._joins(policy))
        self.translating = frozenset(e.name for e in config.policies if self.nat_position(e) is not None)
        self.terms = {self._meaning(term): term for term in self.classifier.terms}
        self.places = {each.match.ingress for each in config.policies if each.match.ingress}
        self.matches_vlans = any(each.match.vlan for each in config.policies)
        # Their punt rules know packets by what a NAT or a router takes from them.
        self.terms_by_link_layer = [
            term for term in self.classifier.terms if term.origin or term.target or term.vlan_vid is not None
        ]
        self._flow_terms: dict[object, FlowTerms] = {}

    def _meaning(self, term: Term) -> int:
        """A digest of which packets a term takes, and of what is owed to them."""
        policy, places = (
            term.policy,
            [each and (each.switch, each.port) for each in (term.origin, term.target)],
        )
        owed = policy and (policy.name, policy.chain, policy.on_failure, self.keyed_by(policy))
        marks = ["drop"] * bool(policy and policy.drops) + ["contested"] * term.contested
        has_chain = term.contested or bool(policy and policy.chain)
        return digest(owed, term.level, term.match, places, *marks) & ~NO_CHAIN | NO_CHAIN * (not has_chain)

    def policies_changed_since(self, former: PolicyBook) -> frozenset[str] | None:
        """Those whose flows may need other rules. None: any flow may."""
        if former is self:
            return frozenset()
        others = (
            key
            for key, value in self.config
            if key not in ("policies", "groups") and value != getattr(former.config, key)
        )
        if any(others) or self.classifier.has_free_levels != former.classifier.has_free_levels:
            return None
        differing = self.terms.keys() ^ former.terms.keys()
        terms = [self.terms.get(meaning) or former.terms[meaning] for meaning in differing]
        # Few flows have rules for fragments, and those are looked at after every change.
        names = {term.policy.name for term in terms if term.policy is not None and not term.fragment}
        names.update(name for name, policy in self.policies.items() if policy != former.policies.get(name))
        if any(term.origin or term.target or term.vlan_vid is not None for term in terms):  # flows punt those
            names |= self.translating | self.routed
        if not names.isdisjoint(self.translating | former.translating):  # they may share its addresses
            names |= self.translating
        return frozenset(names)

    def flow_terms(
        self, policy: str, eth_type: int, vlan_vid: int, fragments: bool, two_way: bool, lower_is_client: bool
    ) -> FlowTerms:
        kind = policy, eth_type, vlan_vid if self.matches_vlans else 0, fragments, two_way, lower_is_client
        if kind not in self._flow_terms:
            found = defaultdict[Way, list[Term]](list)
            for term in self.classifier.terms_of(policy, eth_type):
                if (fragments or not term.fragment) and term.vlan_vid in (None, vlan_vid):
                    for way in self.ways_of(term, two_way, lower_is_client):
                        found[way].append(term)
            self._flow_terms[kind] = FlowTerms(dict(found))
        return self._flow_terms[kind]

    def ways_of(self, term: Term, two_way: bool, lower_is_client: bool) -> list[Way]:
        """The directions in which a flow has a term's packets.

        `lower_is_client`: it is exempted, and takes packets that fit both ways by their addresses.
        """
        if term.both_ways:
            return [(False, False), (two_way, not two_way)] if two_way or lower_is_client else []
        is_joined = two_way and term.policy is not None and term.policy.name in self.joined
        return [(opposite, term.reply) for opposite in (False, True)[: 1 + is_joined]]

    def _joins(self, policy: Policy) -> bool:
        """Whether all that two hosts send each other under it is one flow, whichever is the client.

        Both ends of one connection can send requests. Where the classifier has no terms for just those
        packets, this is how they come to share their instances.
        """
        if not policy.symmetric or not policy.chain or self.nat_position(policy) is not None:
            return False
        if policy.match.src_port or policy.match.dst_port:
            return not self.stateful.isdisjoint(policy.chain)
        return not shares_a_rank(policy, self.config)

    def _has_max_flows(self, name: str) -> bool:
        return any(terms.max_flows is not None for terms in _all_terms(self.config.functions[name]))

    def _dividing_capacity(self, policy: Policy) -> float | None:
        """That of its smallest stateful instances, if each client address is to have a flow of its own."""
        functions = [self.config.functions[name] for name in policy.chain]
        terms = [(function, each) for function in functions for each in _all_terms(function)]
        least = min(
            (each.capacity_mbps for f, each in terms if f.keeps_state and each.capacity_mbps is not None),
            default=None,
        )
        counts_flows = any(each.max_flows is not None for _, each in terms)
        if least is None or counts_flows or not policy.split or any(self.keyed_by(policy)):
            return None
        return least if policy.initial_mbps <= least else None  # or else it is split by connection

    def keyed_by(self, policy: Policy | None) -> tuple[bool, bool]:
        """Whether its flows are known by two IP addresses for the sake of a NAT, and of a routed function."""
        return self.nat_position(policy) is not None, policy is not None and policy.name in self.routed

    def is_translated(self, address: Address) -> bool:
        """Whether it is an address of a NAT."""
        return isinstance(address, IPv4Address) and mac_of(address) in self.translated

    def split_method(
        self, policy: Policy, topology: Topology, holds_state: bool = False
    ) -> Literal["ports", "hash"] | None:
        """How the switches can spread a flow. A hash may differ between two directions, or two packets.

        A split whose instances already hold state goes on, whatever another switch turns out to lack.
        """
        possible = holds_state or (topology.can_mask_ports and not topology.has_small_table)
        if possible and self.classifier.has_free_levels:
            return "ports"
        # A bucket of a select group has only one output, and a tap needs a second.
        simple = not any(name in self.stateful or self.config.functions[name].tap for name in policy.chain)
        simple &= policy.name not in self.routed  # and has no order to retag and label a packet in
        return "hash" if topology.can_select and simple and not policy.symmetric else None

    def nat_position(self, policy: Policy | None) -> int | None:
        """Where in its chain a policy has a NAT, if it has one."""
        if policy is None or not self.slots:
            return None
        return next((position for position, name in enumerate(policy.chain) if name in self.slots), None)

    def address_meanings(self, function: str) -> list[tuple[str, int]]:
        """What decides which of a NAT's addresses a connection gets. It keeps that one for life."""
        slots = list(self.slots.get(function, {}).items())
        while slots and slots[-1][1] == 0:  # the first address is for all the rest
            slots.pop()
        matches = ((self.policies[name].match.without_groups(), n) for name, n in slots)
        return [(match.model_dump_json(exclude_defaults=True), n) for match, n in matches]

    def address_groups(self, function: str) -> list[tuple[IPv4Address, ...]]:
        """The addresses of a built-in NAT, in the shares that its instances get if they cannot hand over."""
        run = self.config.functions[function].run
        if not isinstance(run, Nat):
            return []
        size = len(set(self.slots[function].values())) or 1
        return [tuple(run.addresses[at : at + size]) for at in range(0, len(run.addresses) - size + 1, size)]
