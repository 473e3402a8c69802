"""The rules that send to the controller whatever no rendered path takes.

A policy's punt rule stands just below the classifier rules of its flows, and above those of every policy that
it outranks. So a packet meets a rule of its own policy or goes to the controller; it never takes another's.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from itertools import product
from typing import Callable

from ryu_vnf_app.model.config import Ingress
from ryu_vnf_app.model.wiring import (
    ADVERTISEMENT,
    ETH_ARP,
    ETH_IPV6,
    ETH_PROBE,
    ICMPV6,
    IP_VERSIONS,
    ROUTER_PROBE,
    SOLICITATION,
    Abilities,
)
from ryu_vnf_app.steering.entries import (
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
)
from ryu_vnf_app.steering.oxm import Match, rule_key
from ryu_vnf_app.steering.terms import Term, without_port_masks

_COOKIE = cookie(Kind.PUNT)
_DISCOVERY = [
    exact(eth_type=ETH_IPV6, ip_proto=ICMPV6, icmpv6_type=kind) for kind in (SOLICITATION, ADVERTISEMENT)
]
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
    of_a_flow = any(name == "in_port" for name, _, _ in rule.match)  # as at a NAT
    return on_a_level and rule.kind == Kind.PUNT and not of_a_flow


def punt_entries(
    abilities: Abilities,
    of_policies: PolicyPunts,
    unmanaged: Iterable[int],
    legs: Iterable[int],
    throttled: Mapping[int, int],
    packets_per_s: int,
) -> Iterator[Entry]:
    """The punt rules of one switch. `throttled` gives each flooding port a small number of its own.

    `legs` are the ports of routed appliances, whose ARP must not reach a host.
    """
    meanings = {
        rule_key(priority, each): meaning
        for (priority, match), meaning in of_policies.items()
        for each in ([match] if abilities.port_masks else without_port_masks(match))
    }
    punts = [_MISS, *(Rule(key, PUNT, cookie(Kind.PUNT, meaning)) for key, meaning in meanings.items())]
    punts += [PROBE_RULE, *(_ROUTER_PROBES if len(punts) > 1 else ())]
    discovery = _DISCOVERY if abilities.icmpv6_type else []
    yield from punts
    yield from (Rule(rule_key(Priority.DISCOVERY, match), PUNT, _COOKIE) for match in discovery)
    yield from (Rule(rule_key(Priority.UNMANAGED, exact(in_port=port)), (), _COOKIE) for port in unmanaged)
    resolving = [exact(eth_type=ETH_ARP), *discovery]
    for port, match in product(legs, resolving):
        yield Rule(rule_key(Priority.RESOLVE + 1, match + exact(in_port=port)), PUNT, _COOKIE)
    for port, number in throttled.items():
        place = exact(in_port=port)
        actions: Actions = ()
        if abilities.meters and number < len(METER_IDS):
            yield Meter(METER_IDS[number], packets_per_s)
            actions = (("meter", METER_IDS[number]), *PUNT)
        for rule in punts:
            yield Rule(rule_key(rule.priority + 1, rule.match + place), actions, _COOKIE)
        for match in resolving:
            yield Rule(rule_key(Priority.RESOLVE + 1, match + place), actions, _COOKIE)
