"""The policies as terms in order of precedence, each on a level above all that it overlaps and outranks.

Levels are priorities in the switches, and changing one replaces rules. So they are spaced out, and a
policy keeps those that it had in the configuration before wherever the order allows. The level just above
a term's is kept free, for the classifier rules that take some of its packets another way.
"""

from __future__ import annotations

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Callable, Optional

from ryu_vnf_app.model import InputError
from ryu_vnf_app.model.config import Config, Ingress, Policy
from ryu_vnf_app.model.problem import has_in_order
from ryu_vnf_app.model.wiring import Endpoint, Headers, is_multicast
from ryu_vnf_app.steering.entries import Priority, matches, values
from ryu_vnf_app.steering.oxm import EXACT
from ryu_vnf_app.steering.terms import Term, fragment_matches, has_ports, header_matches, overlap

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
    return [
        request._replace(match=shared, both_ways=True)
        for request in requests
        for reply in replies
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


def covers(one: Term, other: Term) -> bool:
    """Whether a packet that goes the way of `one` has also crossed the chain of `other` in order."""
    assert one.policy is not None and other.policy is not None
    if not other.policy.chain:
        return True
    if one.reply != other.reply or (one.policy.on_failure, other.policy.on_failure) == ("bypass", "drop"):
        return False
    return has_in_order(one.policy.chain, other.policy.chain)


class TermIndex:
    """Terms seen so far. Exact hosts and ports, which most policies give, spare most comparisons."""

    _FIELDS = ("ipv4_dst", "ipv4_src", "tcp_dst", "udp_dst")

    def __init__(self) -> None:
        self._all: list[Term] = []
        self._by_value: dict[tuple[str, Optional[int]], list[Term]] = defaultdict(list)

    def _keys(self, term: Term) -> list[tuple[str, Optional[int]]]:
        given = {name: value for name, value, mask in term.match if mask == EXACT}
        return [(name, given.get(name)) for name in self._FIELDS]

    def add(self, terms: Iterable[Term]) -> None:
        for term in terms:
            self._all.append(term)
            for key in self._keys(term):
                self._by_value[key].append(term)

    def overlapping(self, term: Term) -> Iterator[Term]:
        choices = [(self._by_value[key], self._by_value[key[0], None]) for key in self._keys(term) if key[1]]
        lists = min(choices, key=lambda pair: len(pair[0]) + len(pair[1]), default=(self._all, []))
        return (other for terms in lists for other in terms if overlap(term, other) is not None)


def _narrower(one: Ingress | None, other: Ingress | None) -> Ingress | None:
    """Of two places that overlap."""
    return (
        other if one is None or (one.port is None and other is not None and other.port is not None) else one
    )


def _disputes(rank: Rank, below: TermIndex) -> tuple[Rank, Rank]:
    """Fragments of `rank` that may be a later policy's instead: those to drop, and those to hand over."""
    dropped: Rank = []
    handed: Rank = []
    for term in (term for term in rank if term.fragment):
        lower_terms = [
            other
            for other in below.overlapping(term)
            if other.policy is not None
            and (other.fragment or not has_ports(other.match))
            and not (term.both_ways and other.policy is term.policy)
            and not covers(term, other)
        ]
        for lower in lower_terms:
            shared = overlap(term, lower)
            assert shared is not None
            origin, target = _narrower(lower.origin, term.origin), _narrower(lower.target, term.target)
            piece = Term(lower.policy, lower.reply, shared, origin, target, fragment=True)
            alone = handed == [] or (handed[0].policy, handed[0].reply) == (lower.policy, lower.reply)
            if alone and covers(lower, term):
                handed.append(piece)
            else:
                dropped.append(piece._replace(policy=None, reply=False))
    return list({term[2:]: term for term in dropped}.values()), list(
        {term[2:]: term for term in handed}.values()
    )


def _ranks(config: Config) -> list[tuple[str, Rank]]:
    """From the lowest precedence up, each with a name that it keeps in later configurations."""
    below, ranks = TermIndex(), []
    for policy in reversed(config.policies):
        requests, replies = _terms(policy, False), _terms(policy, True) if policy.symmetric else []
        ways = [replies, requests]
        if shares_a_rank(policy, config):
            # Replies that leave a NAT may fit both ways. They never come in at the edge.
            translated = any(map(config.translates, policy.chain))
            ways = [[], requests + replies, [] if translated else _both_ways(requests, replies)]
        for way, terms in enumerate(ways):
            dropped, handed = _disputes(terms, below)
            whole = [term for term in terms if not term.fragment]
            pieces = [term for term in terms if term.fragment]
            for number, rank in enumerate((whole, pieces, handed, dropped)):
                below.add(rank)
                ranks += [(f"{policy.name}/{way}{number}", rank)] if rank else []
    return ranks


def _stack(ranks: list[tuple[str, Rank]], former: Mapping[str, int], gap: int) -> dict[str, int]:
    least = min(gap, 2)
    below, levels, held = TermIndex(), {}, sorted(former.values())
    for name, rank in ranks:
        floor = max((other.level for term in rank for other in below.overlapping(term)), default=0)
        level = former.get(name, 0)
        if level < floor + least:
            above = held[bisect_right(held, floor) :][:1]
            level = floor + max(least, min([gap, *((each - floor) // 4 for each in above)]))
        levels[name] = level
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
        self._by_policy: dict[tuple[str, int], list[Term]] = defaultdict(list)
        for term in self.terms:
            if term.policy is not None:
                self._by_policy[term.policy.name, values(term.match)["eth_type"]].append(term)

    def terms_of(self, policy: str, eth_type: int) -> list[Term]:
        return self._by_policy.get((policy, eth_type), [])

    def classify(
        self, headers: Headers, sender: Endpoint, receiver: Endpoint | None, is_at: IsAt
    ) -> Term | None:
        """The term of highest precedence that takes the packet. An unknown receiver may be anywhere."""
        to_a_group = is_multicast(headers.get("eth_dst", 0))  # which is attached nowhere
        for term in self.terms:
            if to_a_group and term.target:
                continue
            if matches(term.match, headers) and applies(term, sender, receiver, is_at):
                return term
        return None


def applies(term: Term, sender: Endpoint, receiver: Endpoint | None, is_at: IsAt) -> bool:
    if term.origin is not None and not is_at(sender, term.origin):
        return False
    return term.target is None or receiver is None or is_at(receiver, term.target)
