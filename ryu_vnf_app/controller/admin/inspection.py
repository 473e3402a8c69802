"""`verify`. It works on rules that were read back from the switches, ours and others'."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence

from ryu_vnf_app.controller.admin.tracing import ending
from ryu_vnf_app.controller.inventory.alarms import IN_BAND
from ryu_vnf_app.controller.inventory.wiring import wiring_of
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.model.problem import has_in_order
from ryu_vnf_app.model.status import Violation
from ryu_vnf_app.model.wiring import (
    Endpoint,
    Headers,
    switch_id,
)
from ryu_vnf_app.network.hosts import HostKey
from ryu_vnf_app.steering.desired import Desired
from ryu_vnf_app.steering.entries import (
    CONTROLLER,
    MEANING,
    PUNT,
    Kind,
    Priority,
    Rule,
    intersect,
    values,
    without,
)
from ryu_vnf_app.steering.meanings import ingress_meaning
from ryu_vnf_app.steering.oxm import EXACT, Match, rule_key
from ryu_vnf_app.steering.tables import Journey, Lookup, Passage, Table, follow
from ryu_vnf_app.steering.term_index import TermIndex
from ryu_vnf_app.steering.terms import PORT_FIELDS, Term

_UNREMARKABLE_PORT = 49152


class Inspection:
    """Follows imagined packets through the tables that were read back."""

    def __init__(self, world: World, tables: Mapping[int, Table], desired: Desired) -> None:
        self._world, self._tables, self._desired = world, tables, desired
        # `verify` pauses, and instances may stop meanwhile.
        self._wiring, self._instances = wiring_of(world), dict(world.instances)
        terms = world.book.classifier.terms
        self._punt_keys = [(rule_key(term.punt_priority, term.match), term) for term in terms]
        self._by_level: dict[int, TermIndex] = defaultdict(TermIndex)
        for term in terms:
            self._by_level[term.level].add([term])

    def _classify(self, headers: Headers, sender: Endpoint, receiver: Endpoint | None) -> Term | None:
        return self._world.book.classifier.classify(headers, sender, receiver, self._world.topology.is_at)

    def _is_strange(self, dpid: int, rule: Rule) -> bool:
        return self._desired.tables[dpid].get(rule.key) != rule

    def verify(self) -> Iterator[Violation | bool]:
        """Follows a packet for each way in which a policy's traffic can meet a rule that forwards it.

        Yields a violation or True for each packet, and False in between. Where a rule is not ours, packets
        that also match it are tried as well.
        """
        strange = set[Match]()
        for dpid, table in self._tables.items():
            found = (rule for rule in table.rules if self._is_strange(dpid, rule))
            strange.update(without(rule.match, "in_port", "vlan_vid", "mpls_label") for rule in found)
            yield False
        for dpid, table in self._tables.items():
            switch = self._world.topology.switches[dpid]
            edges = switch.edge_ports()
            unguarded = self._unguarded(table) if edges else TermIndex()
            if switch.in_band:
                yield Violation(
                    policy=None, switch=switch.id, rule="hidden", message=IN_BAND.format(name=switch.bridge)
                )
            for rule in table.rules:
                yield False
                is_strange = self._is_strange(dpid, rule)
                if rule.kind == Kind.RESOLVE and not is_strange:
                    continue
                if any(name in ("output", "group") and value != CONTROLLER for name, value in rule.actions):
                    for port in (port for port in edges if values(rule.match).get("in_port", port) == port):
                        at, terms = Endpoint(dpid, port), self._terms_at_risk(rule, is_strange, unguarded)
                        for headers in self._witnesses(at, rule.match, terms, strange):
                            yield from self._judge(at, headers)

    def _unguarded(self, table: Table) -> TermIndex:
        """The terms whose packets no punt rule is sure to keep from lower rules."""
        punts = {rule.key for rule in table.rules if rule.actions == PUNT}
        return TermIndex(term for key, term in self._punt_keys if key not in punts)

    def _terms_at_risk(self, rule: Rule, is_strange: bool, unguarded: TermIndex) -> Iterable[Term]:
        """Each of a thousand policies may overlap all the others, but a sound rule can only wrong a few."""
        level = (rule.priority - Priority.LEVELS) // 4  # an exempted flow's rule stands one above its term
        indexes = (self._by_level[each] for each in (level, level - 1) if each in self._by_level)
        own = [term for index in indexes for term in index.sharing(rule.match)]
        if is_strange or any(term.contested for term in own):
            return self._world.book.classifier.sharing(rule.match)
        return [*own, *unguarded.sharing(rule.match)]

    def _witnesses(
        self, at: Endpoint, match: Match, terms: Iterable[Term], strange: set[Match]
    ) -> Iterator[Headers]:
        senders = [host.key.mac for host in self._world.hosts.at(at)[:1]]
        shared = (intersect(match, term.match) for term in terms)
        narrowed = (intersect(each, other) for each in shared if each is not None for other in ((), *strange))
        for found in dict.fromkeys(each for each in narrowed if each is not None):
            headers = {"eth_src": next(iter(senders), 2), **dict.fromkeys(PORT_FIELDS, _UNREMARKABLE_PORT)}
            # The lowest value of a range is often another policy's, or the 0 of a fragment.
            headers.update(
                (name, value if mask == EXACT else value | (~mask & 1)) for name, value, mask in found
            )
            yield headers

    def _judge(self, at: Endpoint, headers: Headers) -> Iterator[Violation | bool]:
        world = self._world
        if headers.get("eth_dst") in world.book.translated:
            return  # a reply, known for its policy only after the NAT has restored its address
        receiver = world.hosts.by_key.get(HostKey(headers.get("vlan_vid", 0), headers.get("eth_dst", 0)))
        term = self._classify(headers, at, receiver.at if receiver else None)
        bucket, buckets = 0, 1
        while term is not None and bucket < buckets:
            journey = follow(self._tables, self._wiring, at, headers, bucket)
            for lookup in journey.lookups:
                groups = (
                    self._tables[lookup.at.dpid].groups.get(value)
                    for name, value in lookup.rule.actions
                    if name == "group"
                )
                buckets = max(
                    [buckets, *(len(group.buckets) for group in groups if group and group.type == "select")]
                )
            bucket += 1
            yield self._violation(journey, term) or True

    def _violation(self, journey: Journey, term: Term) -> Violation | None:
        policy, fault = term.policy, None
        for _, _, crossed in journey.deliveries:
            if not (self._keeps_promise(term, crossed) or self._is_beyond_a_router(journey.lookups[0], term)):
                names = ", ".join(passage.instance for passage in crossed) or "no instance"
                fault = f"a packet is delivered after crossing {names}"
                if policy is not None:
                    owed = "policy drops it" if policy.drops else f"chain is {', '.join(policy.chain)}"
                    fault += f"; its {owed}"
        if journey.outcome == "loop" or (not journey.deliveries and len(journey.lookups) > 1):
            fault = f"a packet never arrives: {ending(self._world, journey)}"
        if fault is None:
            return None
        strange = (lookup for lookup in journey.lookups if self._is_strange(lookup.at.dpid, lookup.rule))
        lookup = next(strange, journey.lookups[0 if journey.deliveries else -1])
        return Violation(
            policy=policy.name if policy else None,
            switch=switch_id(lookup.at.dpid),
            rule=str(lookup.rule),
            message=fault,
        )

    def _is_beyond_a_router(self, first: Lookup, term: Term) -> bool:
        """Whether it came in by an exempted flow, and so crosses its chain on the router's other side."""
        exempted = term.policy is not None and first.rule.cookie & MEANING == ingress_meaning(
            term.policy.name, "exempted"
        )
        return exempted and not self._is_strange(first.at.dpid, first.rule)

    def _keeps_promise(self, term: Term, crossed: Sequence[Passage]) -> bool:
        if term.policy is None or term.policy.drops:
            return False
        instances = [self._instances[passage.instance] for passage in crossed]
        right_way = [
            each.function
            for each, passage in zip(instances, crossed)
            if passage.backwards == term.reply or len(each.ports) == 1 or passage.out_port is None
        ]
        chain = term.policy.chain[:: -1 if term.reply else 1]
        if term.policy.on_failure == "bypass":
            alarms = {alarm.subject for alarm in self._world.journal.alarms if alarm.kind == "bypass"}
            working = {each.function for each in self._instances.values() if each.works}
            chain = [
                name for name in chain if name in working and f"{term.policy.name}: {name}" not in alarms
            ]
        return has_in_order(right_way, chain)
