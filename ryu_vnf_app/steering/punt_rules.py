"""The rules that send to the controller whatever no rendered path takes.

A policy's punt rule stands just below the classifier rules of its flows, and above those of every policy that
it outranks. So a packet meets a rule of its own policy or goes to the controller; it never takes another's.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Callable, NamedTuple, Optional

from ryu_vnf_app.model.config import Ingress
from ryu_vnf_app.model.config.ranges import Ranges, gaps, holds, shared
from ryu_vnf_app.model.config.values import port_blocks
from ryu_vnf_app.model.wiring import (
    ADVERTISEMENT,
    ETH_ARP,
    ETH_IPV6,
    ETH_PROBE,
    ICMPV6,
    IP_VERSIONS,
    ROUTER_ADVERTISEMENT,
    ROUTER_PROBE,
    ROUTER_SOLICITATION,
    SOLICITATION,
    VLAN_PRESENT,
    Abilities,
)
from ryu_vnf_app.steering.entries import (
    MEANING,
    METER_IDS,
    PUNT,
    Actions,
    Entry,
    Kind,
    Meter,
    Priority,
    Rule,
    cookie,
    exact,
    join,
    values,
)
from ryu_vnf_app.steering.oxm import EXACT, Match, rule_key
from ryu_vnf_app.steering.terms import Term, without_port_masks

_COOKIE = cookie(Kind.PUNT)
_DISCOVERY, _ROUTER_DISCOVERY = (
    [exact(eth_type=ETH_IPV6, ip_proto=ICMPV6, icmpv6_type=kind) for kind in kinds]
    for kinds in ((SOLICITATION, ADVERTISEMENT), (ROUTER_SOLICITATION, ROUTER_ADVERTISEMENT))
)
_VLAN_IDS = 4096
_MISS = Rule(rule_key(Priority.MISS, ()), PUNT, _COOKIE)
PROBE_RULE = Rule(rule_key(Priority.PROBE, exact(eth_type=ETH_PROBE)), PUNT, _COOKIE)
_ROUTER_PROBES = [
    Rule(rule_key(Priority.PROBE, exact(eth_type=eth_type, ip_proto=ROUTER_PROBE)), PUNT, _COOKIE)
    for eth_type in IP_VERSIONS
]


PolicyPunts = dict[tuple[int, Match], int]  # by the priority and the match of each rule, what its term means


def policy_punts(terms: Mapping[int, Term], macs_at: Callable[[Ingress], list[int]]) -> PolicyPunts:
    """Takes the terms by their meanings. One that is tied to a place names the hosts there."""
    found: PolicyPunts = {}
    for meaning, term in terms.items():
        senders = [()] if term.origin is None else [exact(eth_src=mac) for mac in macs_at(term.origin)]
        receivers = [()] if term.target is None else [exact(eth_dst=mac) for mac in macs_at(term.target)]
        for sender, receiver in product(senders, receivers):
            found[term.punt_priority, join(term.match, sender, receiver)] = meaning
    return found


def is_policy_punt(rule: Rule) -> bool:
    """Whether it punts the packets of a policy, unlike the rules for misses, probes and throttles."""
    on_a_level = rule.priority in range(Priority.LEVELS, Priority.TRANSLATED, 4)
    of_a_flow = not rule.cookie & MEANING and "in_port" in values(rule.match)  # as at a NAT
    return on_a_level and rule.kind == Kind.PUNT and not of_a_flow


class PuntPorts(NamedTuple):
    """The ports of one switch that need punt rules of their own."""

    unmanaged: Sequence[int] = ()
    legs: Sequence[int] = ()  # of routed appliances, whose ARP must not reach a host
    throttled: Mapping[int, int] = {}  # each flooding port, with a small number of its own
    vlans: Mapping[int, Ranges] = {}  # of those whose hosts may not use all
    # Where an untagged packet is truly of VLAN 0, if not everywhere: a NAT or a router sends none with a tag.
    keeping_tags: Optional[Sequence[int]] = None


def policy_punt_rules(of_policies: PolicyPunts, port_masks: bool) -> list[Rule]:
    meanings = {
        rule_key(priority, each): meaning
        for (priority, match), meaning in of_policies.items()
        for each in ([match] if port_masks else without_port_masks(match))
    }
    return [Rule(key, PUNT, cookie(Kind.PUNT, meaning)) for key, meaning in meanings.items()]


def _at_port(rule: Rule, port: int, priority: int) -> bytes:
    return rule_key(priority, rule.match + exact(in_port=port))


def _other_vlans(vlans: Ranges) -> Iterator[Match]:
    if not holds(vlans, 0):
        yield exact(vlan_vid=0)
    for first, size in port_blocks(shared(gaps(vlans), ((0, _VLAN_IDS - 1),))):
        yield (("vlan_vid", VLAN_PRESENT | first, EXACT if size == 1 else 2 * _VLAN_IDS - size),)


def punt_entries(
    abilities: Abilities, of_policies: Sequence[Rule], ports: PuntPorts, packets_per_s: int
) -> Iterator[Entry]:
    """The punt rules of one switch."""
    punts = [_MISS, *of_policies, PROBE_RULE, *(_ROUTER_PROBES if of_policies else ())]
    for rule in punts:
        if ports.keeping_tags is not None and ("vlan_vid", 0, EXACT) in rule.match:
            yield from (rule._replace(key=_at_port(rule, port, rule.priority)) for port in ports.keeping_tags)
        else:
            yield rule
    # Without that field, neighbour discovery meets the miss rule, or the rule of a flow of its two hosts.
    discovery = _DISCOVERY if abilities.icmpv6_type else []
    with_routers = discovery + _ROUTER_DISCOVERY if discovery and of_policies else discovery
    yield from (Rule(rule_key(Priority.DISCOVERY, match), PUNT, _COOKIE) for match in with_routers)
    for port in ports.unmanaged:
        yield Rule(rule_key(Priority.UNMANAGED, exact(in_port=port)), (), _COOKIE)
    resolving = [exact(eth_type=ETH_ARP), *discovery]
    # Of a foreign VLAN, only ARP and its like could meet a rule: those that resolve take any port.
    guarded = {
        port: _other_vlans(vlans) if abilities.port_masks and abilities.vlan_masks else resolving
        for port, vlans in ports.vlans.items()
    }
    for port, found in {**guarded, **dict.fromkeys(ports.legs, resolving)}.items():
        for match in found if port not in ports.throttled else ():
            yield Rule(rule_key(Priority.RESOLVE + 1, match + exact(in_port=port)), PUNT, _COOKIE)
    for port, number in ports.throttled.items():
        actions: Actions = ()
        if abilities.meters and number < len(METER_IDS):
            yield Meter(METER_IDS[number], packets_per_s)
            actions = (("meter", METER_IDS[number]), *PUNT)
        yield from (Rule(_at_port(rule, port, rule.priority + 1), actions, _COOKIE) for rule in punts)
        for match in (exact(eth_type=ETH_ARP), *with_routers):
            yield Rule(rule_key(Priority.RESOLVE + 1, match + exact(in_port=port)), actions, _COOKIE)
