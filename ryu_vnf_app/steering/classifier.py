"""The policies as terms in order of precedence, each on a level above all that it overlaps and outranks.

Levels are priorities in the switches, and changing one replaces rules. So they are spaced out, and a
policy keeps those that it had in the configuration before wherever the order allows. The level just above
a term's is kept free, for the classifier rules that take some of its packets another way.
"""

from __future__ import annotations

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import chain
from typing import Callable

from ryu_vnf_app.model import InputError
from ryu_vnf_app.model.config import Config, Ingress, Policy
from ryu_vnf_app.model.wiring import Endpoint, Headers, is_multicast
from ryu_vnf_app.steering import fragments
from ryu_vnf_app.steering.entries import Priority, is_within, values
from ryu_vnf_app.steering.oxm import Match
from ryu_vnf_app.steering.term_index import TermIndex
from ryu_vnf_app.steering.terms import Term, fragment_matches, header_matches, overlap

IsAt = Callable[[Endpoint, Ingress], bool]
Rank = list[Term]  # terms of equal precedence
_GAP = 32
_HIGHEST_LEVEL = (Priority.TRANSLATED - Priority.LEVELS) // 4 - 1


def _terms(policy: Policy, reply: bool) -> Rank:
    ingress = policy.match.ingress
    origin, target = (None, ingress) if reply else (ingress, None)
    whole = [Term(policy, reply, match, origin, target) for match in header_matches(policy.match, reply)]
    pieces = dict.fromkeys(piece for term in whole for piece in fragment_matches(term.match))
    return whole + [Term(policy, reply, piece, origin, target, fragment=True) for piece in pieces]


def _both_ways(requests: Rank, replies: Rank) -> Rank:
    """The packets that fit a policy both as it is written and with their ends swapped. They are requests."""
    index = TermIndex(replies)
    return [
        request._replace(match=shared, both_ways=True)
        for request in requests
        for reply in index.sharing(request.match)
        if request.fragment == reply.fragment and (shared := overlap(request, reply)) is not None
    ]


def shares_a_rank(policy: Policy, config: Config) -> bool:
    """Whether requests and replies stand on one level, with just the packets that fit both above them."""
    match = policy.match
    if match.src_port or match.dst_port or match.ingress:
        return False
    # An instance with one port gives no sign of the direction in which a packet crossed it.
    one_port = {appliance.function for appliance in config.appliances if len(appliance.ports) == 1}
    return not any(name in one_port and not config.functions[name].tap for name in policy.chain)


def _ranks(config: Config) -> list[tuple[str, Rank]]:
    """From the lowest precedence up, each with a name that it keeps in later configurations."""
    ranks, below, seen = [], TermIndex(), set()
    for policy in reversed(config.policies):
        requests, replies = _terms(policy, False), _terms(policy, True) if policy.symmetric else []
        ways = [replies, requests]
        if shares_a_rank(policy, config):
            # Replies that leave a NAT may fit both ways. They never come in at the edge.
            translated = any(map(config.translates, policy.chain))
            ways = [[], requests + replies, [] if translated else _both_ways(requests, replies)]
        for way, terms in enumerate(ways):
            whole = [term for term in terms if not term.fragment]
            pieces = [term._replace(contested=_is_contested(term, below)) for term in terms if term.fragment]
            ranks += [(f"{policy.name}/{way}{n}", rank) for n, rank in enumerate((whole, pieces)) if rank]
            for term in filter(fragments.takes_fragments, terms):
                # Many policies that differ only in their ports have the same fragments.
                if (kind := (term.match, term.origin, term.target, fragments.treatment_of(term))) not in seen:
                    seen.add(kind)
                    below.add([term])
    return ranks


def _is_contested(term: Term, below: TermIndex) -> bool:
    return any(not fragments.covers(term, other) for other in below.overlapping(term))


def _stack(ranks: list[tuple[str, Rank]], former: Mapping[str, int], gap: int) -> dict[str, int]:
    least = min(gap, 2)
    below, levels, held = TermIndex(), {}, sorted(former.values())
    for name, rank in ranks:
        floor = max(map(below.highest_level, rank))
        level = former.get(name, 0)
        if level < floor + least:
            at = bisect_right(held, floor)
            above = held[at : at + 1]
            level = floor + max(least, min([gap, *((each - floor) // 4 for each in above)]))
        levels[name] = level
        if level > _HIGHEST_LEVEL:  # a smaller gap is needed
            break
        below.add(term._replace(level=level) for term in rank)
    return levels


class Classifier:
    def __init__(self, config: Config, former_levels: Mapping[str, int] | None = None) -> None:
        ranks = _ranks(config)
        for former, gap in ((former_levels or {}, _GAP), ({}, _GAP), ({}, 4), ({}, 2), ({}, 1)):
            self.levels = _stack(ranks, former, gap)
            self.has_free_levels = gap > 1
            if max(self.levels.values(), default=0) + self.has_free_levels <= _HIGHEST_LEVEL:
                break
        else:
            raise InputError("too many policies overlap each other: the switches' priorities run out")
        self.terms = [term._replace(level=self.levels[name]) for name, rank in ranks[::-1] for term in rank]
        self._index = TermIndex(self.terms)
        # What the terms for contested fragments have as their protocol, by ethernet type.
        self.contested_protocols: dict[int, set[int]] = defaultdict(set)
        for fields in (values(term.match) for term in self.terms if term.contested):
            self.contested_protocols[fields["eth_type"]].add(fields["ip_proto"])
        self._by_policy: dict[tuple[str, int], list[Term]] = defaultdict(list)
        for term in self.terms:
            if term.policy is not None:
                self._by_policy[term.policy.name, values(term.match)["eth_type"]].append(term)

    def terms_of(self, policy: str, eth_type: int) -> list[Term]:
        return self._by_policy.get((policy, eth_type), [])

    def classify(
        self, headers: Headers, sender: Endpoint, receiver: Endpoint | None, is_at: IsAt, round_it: Match = ()
    ) -> Term | None:
        """The term of highest precedence that takes the packet. An unknown receiver may be anywhere.

        With `round_it`, only the terms count that take all the addresses of that match.
        """
        to_a_group = is_multicast(headers.get("eth_dst", 0))  # which is attached nowhere
        taking = (
            term
            for term in self._index.taking(headers)
            if not (to_a_group and term.target) and applies(term, sender, receiver, is_at)
            if not round_it or is_within(round_it, tuple(f for f in term.match if f[0].startswith("ipv")))
        )
        highest = next(taking, None)
        return fragments.judge(chain([highest], taking)) if highest and highest.contested else highest

    def sharing(self, match: Match) -> Iterator[Term]:
        """The terms that take some of its packets."""
        return self._index.sharing(match)

    def alike_round(self, fragment: Headers, term: Term) -> Match:
        """Takes a contested fragment with its term. All fragments of the result are judged as that one is."""
        return fragments.alike_round(fragment, term, self._below(term))

    def are_judged_alike(self, match: Match, term: Term) -> bool:
        """Of some of a contested term's fragments."""
        return all(is_within(match, other.match) for other in self._below(term._replace(match=match)))

    def _below(self, term: Term) -> Iterator[Term]:
        lower = (other for other in self._index.overlapping(term) if other.level < term.level)
        return filter(fragments.takes_fragments, lower)


def applies(term: Term, sender: Endpoint, receiver: Endpoint | None, is_at: IsAt) -> bool:
    if term.origin is not None and not is_at(sender, term.origin):
        return False
    return term.target is None or receiver is None or is_at(receiver, term.target)
