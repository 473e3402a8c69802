"""Whose a fragment is. It shows no ports, so several policies may be able to take it.

Rules for every overlap of two such policies would grow with the square of their number. So a *contested* term
has only its punt rule in the switches. The controller judges a flow's first fragment, and gives the flow a
rule for the addresses round that one's which fare alike.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from ryu_vnf_app.model.problem import has_in_order
from ryu_vnf_app.model.wiring import Headers
from ryu_vnf_app.steering.entries import intersect, matches
from ryu_vnf_app.steering.oxm import EXACT, FIELDS, Match
from ryu_vnf_app.steering.terms import Term, has_ports


def covers(one: Term, other: Term) -> bool:
    """Whether a packet that goes the way of `one` has also got what `other` owes it."""
    assert one.policy is not None and other.policy is not None
    if one.policy.drops or other.policy.drops:
        return one.policy.drops and other.policy.drops
    if not other.policy.chain:
        return True
    if one.reply != other.reply or (one.policy.on_failure, other.policy.on_failure) == ("bypass", "drop"):
        return False
    return has_in_order(one.policy.chain, other.policy.chain)


def takes_fragments(term: Term) -> bool:
    """A term with ports has another for its fragments."""
    return term.fragment or not has_ports(term.match)


def is_settled_by(higher: Term, lower: Term) -> bool:
    """A packet that fits a policy both ways is a request."""
    return higher.policy is lower.policy and (higher.both_ways or higher.level == lower.level)


def judge(taking: Iterable[Term]) -> Term:
    """Takes all terms that match a fragment, the highest first. Returns the highest, with its owner.

    That is the first whose way has all that the others owe it. Without one, it has no policy, and is dropped.
    """
    owners: dict[object, Term] = {}  # one of each treatment
    last = None
    for term in filter(takes_fragments, taking):
        assert term.policy is not None
        if last is None or not is_settled_by(last, term):
            owners.setdefault(treatment_of(term), last := term)
            if not term.fragment:  # it takes the packet whatever its ports are
                break
    highest = next(iter(owners.values()))
    for owner in owners.values():
        if all(covers(owner, other) for other in owners.values()):
            return highest._replace(policy=owner.policy, reply=owner.reply, both_ways=owner.both_ways)
    return highest._replace(policy=None, reply=False)


def treatment_of(term: Term) -> object:
    """All that `covers` asks of it."""
    policy = term.policy
    return policy and (term.reply, tuple(policy.chain), policy.on_failure, policy.action)


def alike_round(fragment: Headers, term: Term, lower: Iterable[Term]) -> Match:
    """The fragments of a term that match the same lower terms as this one."""
    region: Match | None = term.match
    for other in lower:
        assert region is not None
        if matches(other.match, fragment):
            region = intersect(region, other.match)
        elif intersect(region, other.match) is not None:
            region = intersect(region, next(_telling_apart(fragment, other.match)))
    assert region is not None
    return region


def _telling_apart(fragment: Headers, match: Match) -> Iterator[Match]:
    """For each field in which they differ, as little of the fragment's own value as shows that."""
    for name, value, mask in match:
        own = fragment.get(name, 0)
        if differing := (own ^ value) & mask:
            free_bits = differing.bit_length() - 1 if name.startswith("ipv") else 0
            prefix = (1 << 8 * FIELDS[name][1]) - (1 << free_bits) if free_bits else EXACT
            yield ((name, own & prefix, prefix),)
