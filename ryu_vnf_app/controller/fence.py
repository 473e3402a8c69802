"""The fence: while the policies of some packets change, none of those packets is under way.

Otherwise a packet could come in under its old policy, and meet a rule of its new one behind an instance. If
the chain [fw, ids] has become [ids, fw], that rule would deliver it without `ids`. So there are three steps:

1. Every switch gets the new punt rules and keeps the old ones. Between them they take all packets whose
   policy changes, and the controller holds those. The flows that had them lose their rules.
2. The switches confirm that, the old rules are removed, and the grace period passes.
3. The fence is lowered: the old punt rules go, and the flows that waited get their rules.

Changes may overlap, and each is lowered by itself. A punt rule's cookie says what its term means, so a new
controller sees what has changed since the last one, and takes the same steps.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Optional

from ryu_vnf_app.controller.policy_book import NO_CHAIN, PolicyBook
from ryu_vnf_app.controller.traffic.flow import Flow
from ryu_vnf_app.model.config import Ingress
from ryu_vnf_app.steering.entries import without
from ryu_vnf_app.steering.grace import Grace
from ryu_vnf_app.steering.oxm import Match
from ryu_vnf_app.steering.punt_rules import PolicyPunts
from ryu_vnf_app.steering.rendered_paths import Direction
from ryu_vnf_app.steering.term_index import TermIndex
from ryu_vnf_app.steering.terms import Term


@dataclass
class _Change:
    old_punts: PolicyPunts
    old_terms: list[Term] = field(default_factory=list)  # those with a chain
    # What waits: flows with one of these terms, each a policy and a priority; and all of these policies.
    terms: set[tuple[str, int]] = field(default_factory=set)
    policies: set[str] = field(default_factory=set)
    changed_terms: TermIndex = field(default_factory=TermIndex)  # their contested fragments wait too
    # By MAC address, the places named by `ingress` that a host was at when it left.
    hosts: Mapping[int, frozenset[Ingress]] = field(default_factory=dict)
    withdrawn_at: Optional[float] = None  # since when no desired rule is of the old policies


class Fence:
    def __init__(self, grace: Grace) -> None:
        self._grace = grace
        self._changes: list[_Change] = []
        self.lowered = 0  # how many times
        self.places: Mapping[int, frozenset[Ingress]] = {}  # by MAC address, of the hosts that are there

    @property
    def is_up(self) -> bool:
        return bool(self._changes)

    @property
    def old_punts(self) -> PolicyPunts:
        """The oldest meaning of each, which the rules in the switches may still have."""
        return {
            rule: meaning for change in reversed(self._changes) for rule, meaning in change.old_punts.items()
        }

    # Step 1.

    def raise_for_policies(self, former: PolicyBook, book: PolicyBook, old_punts: PolicyPunts) -> None:
        if former.terms.keys() == book.terms.keys():
            return
        chained = [term for meaning, term in former.terms.items() if not meaning & NO_CHAIN]
        new = [term for meaning, term in book.terms.items() if meaning not in former.terms]
        gone = [term for meaning, term in former.terms.items() if meaning not in book.terms]
        change = self._raise(old_punts, chained, new)
        change.changed_terms.add(gone)
        change.policies = _blind_to_punt_rules(book, [*new, *gone])
        if any(former.nat_position(term.policy) is not None for term in gone):
            change.policies |= book.translating

    def raise_for_inherited(self, book: PolicyBook, tables: list[PolicyPunts]) -> None:
        """Takes the punt rules that an earlier controller left, for each switch that has any."""
        old_punts = {rule: meaning for each in tables for rule, meaning in each.items()}
        everywhere = set(book.terms).intersection(*(each.values() for each in tables))
        chained = [
            Term(None, False, without(match, "eth_src", "eth_dst"))
            for (_, match), meaning in old_punts.items()
            if not meaning & NO_CHAIN
        ]
        new = [term for meaning, term in book.terms.items() if meaning not in everywhere]
        change = self._raise(old_punts, chained, new)
        gone = (match for (_, match), meaning in old_punts.items() if meaning not in book.terms)
        change.changed_terms.add(Term(None, False, match) for match in gone)
        # Nothing says what the addresses in the rules behind a NAT or a router stood for.
        change.policies = {*book.translating, *book.routed} if chained else set()

    def raise_for_hosts(self, left: Mapping[int, frozenset[Ingress]], old_punts: PolicyPunts) -> None:
        """For hosts that have left their ports. One that joins has no packets under way yet."""
        self._changes.append(_Change(old_punts, hosts=left))

    def _raise(self, old_punts: PolicyPunts, old_terms: list[Term], new_terms: list[Term]) -> _Change:
        """Only a packet that had a chain can be behind an instance. Other new terms need not wait."""
        change, index = _Change(old_punts, old_terms), TermIndex()
        self._changes.append(change)
        change.changed_terms.add(new_terms)
        index.add({term[2:5]: term for each in self._changes for term in each.old_terms}.values())
        for term in new_terms:
            if term.policy is not None and any(index.overlapping(term)):
                change.terms.add((term.policy.name, term.flow_priority))
        return change

    def closes_policy(self, name: str) -> bool:
        return any(name in change.policies for change in self._changes)

    def closes_fragments(self, match: Match) -> bool:
        """Of contested ones. Any term that they match has a say in whose they are."""
        return any(any(change.changed_terms.sharing(match)) for change in self._changes)

    def closes_host(self, mac: int) -> bool:
        """Whether it has come back at a port where other policies take its packets."""
        places = self.places.get(mac, frozenset())
        return any(change.hosts.get(mac, places) != places for change in self._changes)

    def closes(self, flow: Flow, directions: Iterable[Direction]) -> bool:
        """Whether a flow must do without new reclassifier rules for now."""
        name = flow.key.policy
        if name is None or not self._changes:
            return False
        terms = {(name, priority) for each in directions for priority, _ in each.matches}
        return (
            any(not terms.isdisjoint(change.terms) for change in self._changes)
            or self.closes_policy(name)
            or any(self.closes_host(host.mac) for host in (flow.key.src, flow.key.dst))
        )

    def may_punt(self, flow: Flow) -> bool:
        """Whether an old punt rule may be taking packets for which a flow has rules."""
        macs = flow.key.src.mac, flow.key.dst.mac
        return any(not each.hosts or not each.hosts.keys().isdisjoint(macs) for each in self._changes)

    # Steps 2 and 3.

    def advance(self, clean_before: float) -> None:
        """Call it when all desired paths are of the present policies.

        `clean_before`: what was changed before then is confirmed, removed, and past its grace period.
        """
        for change in self._changes:
            if change.withdrawn_at is None:
                change.withdrawn_at = self._grace.now
        while self._changes and (self._changes[0].withdrawn_at or 0) < clean_before:
            del self._changes[0]
            self.lowered += 1


def _blind_to_punt_rules(book: PolicyBook, changed: list[Term]) -> set[str]:
    """The policies with a NAT or a router that a change may concern.

    Their rules take packets that have lost their addresses, which the punt rules cannot tell apart.
    """
    blind, index = book.translating | book.routed, TermIndex()
    index.add(changed if blind else ())
    found = {
        term.policy.name
        for term in book.terms.values()
        if term.policy is not None and term.policy.name in blind and any(index.overlapping(term))
    }
    is_translated = (term.policy is not None and term.policy.name in book.translating for term in changed)
    return found | book.translating if any(is_translated) else found
