"""The tables as an earlier controller left them, and where their rules take a packet."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Container
from typing import Optional

from ryu_vnf_app.controller.inventory.wiring import wiring_of
from ryu_vnf_app.controller.pace import Work
from ryu_vnf_app.controller.routes import LiveRoute, LiveRoutes, LiveStop
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.model.wiring import Endpoint, Headers, is_multicast
from ryu_vnf_app.steering.entries import (
    COUNTED,
    IN_PORT,
    SPLIT,
    Entry,
    Group,
    Kind,
    Priority,
    Rule,
    rules_of_kind,
    values,
)
from ryu_vnf_app.steering.installed import Installed
from ryu_vnf_app.steering.labels import LabelBook, action_lists, labels_sent
from ryu_vnf_app.steering.oxm import port_and_macs, unpack_macs
from ryu_vnf_app.steering.tables import Journey, Table, Taken, Visible, follow

Macs = frozenset[int]
Placed = tuple[int, Rule]  # with its switch
_SHARED_KINDS = Kind.PUNT, Kind.LABEL, Kind.RESOLVE
_LABEL_FIELDS = ("in_port", "eth_type", "vlan_vid", "vlans_under", "mpls_label", "labels_under")


class _FrozenTable(Table):
    """Its label rules and groups never change. Many flows share each, so it is worked out just once."""

    def __init__(self, entries: list[Entry]) -> None:
        super().__init__(entries)
        self._by_label: dict[tuple[int | None, ...], Taken | None] = {}

    def take(self, headers: Headers, down: Container[int], bucket: int, only: Visible = None) -> Taken | None:
        key = (bucket, *map(headers.get, _LABEL_FIELDS))
        if key not in self._by_label:
            label = {name: headers[name] for name in _LABEL_FIELDS if name in headers}
            self._by_label[key] = super().take(label, down, bucket, lambda rule: rule.kind == Kind.LABEL)
        if (known := self._by_label[key]) is None:
            return super().take(headers, down, bucket, only)
        return known[0], [(port, {**headers, **sent}) for port, sent in known[1]]


class InheritedTables:
    """A copy, so that it still shows the old routes while the switches get new rules."""

    def __init__(self, world: World, labels: LabelBook) -> None:
        self._world, self._wiring, self._labels = world, wiring_of(world), labels
        self._of_flows = defaultdict[Macs, list[Placed]](list)
        self.tables: dict[int, Table] = {}
        self.is_whole = True  # each port that a rule sends to is up, and each label has its rule there

    def copy(self, installed: Installed) -> Work:
        """The flows' own rules are most of all, and enter the tables only when `include` is called."""
        held = {dpid: list(entries.values()) for dpid, entries in installed.items()}
        of_flows = defaultdict[Optional[bytes], list[Placed]](list)
        for dpid, entries in held.items():
            groups = (each for each in entries if isinstance(each, Group))
            self.tables[dpid] = _FrozenTable([*groups, *rules_of_kind(entries, *_SHARED_KINDS)])
            for rule in rules_of_kind(entries, Kind.CLASSIFIER, Kind.RECLASSIFIER):
                of_flows[port_and_macs(rule.key)[1]].append((dpid, rule))
            yield
        for packed, placed in of_flows.items():
            self._of_flows[unpack_macs(packed)] += placed
        for dpid, entries in held.items():
            self.is_whole = self.is_whole and self._leads_on(dpid, entries)
            yield

    def classifier_rules(self) -> dict[Macs, list[Placed]]:
        found = {m: [e for e in each if e[1].kind == Kind.CLASSIFIER] for m, each in self._of_flows.items()}
        return {macs: rules for macs, rules in found.items() if rules}

    def include(self, macs: Macs) -> None:
        for dpid, rule in self._of_flows.pop(macs, ()):
            self.tables[dpid].put(rule)

    def include_all_but(self, postponed: Container[Macs]) -> Work:
        for macs in [each for each in self._of_flows if each not in postponed]:
            self.include(macs)
            yield

    def _leads_on(self, dpid: int, entries: list[Entry]) -> bool:
        world = self._world
        outputs = {port for each in action_lists(entries) for name, port in each if name == "output"}
        ports = (world.topology.port(Endpoint(dpid, number)) for number in outputs if number < IN_PORT)
        if not all(port and port.up for port in ports):
            return False
        for value, port in labels_sent(entries):
            if world.config.labels.kind == "vlan" and not world.is_label(value):
                continue  # a host's own tag
            if 0 < port < IN_PORT:
                far = self._wiring.links.get(Endpoint(dpid, port))
                if far is None or not self._labels.is_taken(far.dpid, value):
                    return False
        return True

    def arrives(self, dpid: int, rule: Rule) -> bool:
        fields = values(rule.match)
        if is_multicast(fields.get("eth_dst", 0)):  # every branch must
            return not self.follow(dpid, rule, fields).unmatched
        return bool(self.routes(dpid, rule, fields)[0])

    def follow(self, dpid: int, rule: Rule, headers: Headers, bucket: int = 0) -> Journey:
        """Other policies' rules are hidden: the rule's own values may make a packet that belongs to one."""
        start = Endpoint(dpid, headers.get("in_port", 0))
        own = (rule.priority, rule.priority - Priority.SPLIT_STEP * bool(rule.cookie & SPLIT))
        journey = follow(self.tables, self._wiring, start, headers, bucket, lambda each: each.priority in own)
        sent = len(journey.deliveries)
        # What leaves with its label on has gone into a link that is not known, and not to a host.
        journey.deliveries = [
            each
            for each in journey.deliveries
            if each[1].get("eth_type", 0) == headers.get("eth_type", 0)
            if each[1].get("vlan_vid", 0) == headers.get("vlan_vid", 0)
            or self._regains_its_tag(rule, each[1])
        ]
        journey.unmatched += sent - len(journey.deliveries)
        return journey

    def _regains_its_tag(self, rule: Rule, delivered: Headers) -> bool:
        """Whether the rule stands at a NAT, where packets come out untagged."""
        at_a_nat = rule.kind == Kind.RECLASSIFIER and bool(rule.cookie & COUNTED)
        return at_a_nat and not self._world.is_label(delivered.get("vlan_vid", 0))

    def _weights(self, journey: Journey) -> list[int]:
        """Of the buckets of the first select group on its way."""
        for lookup in journey.lookups:
            for name, value in lookup.rule.actions:
                group = self.tables[lookup.at.dpid].groups.get(value) if name == "group" else None
                if group is not None and group.type == "select" and len(group.buckets) > 1:
                    return [each.weight or 1 for each in group.buckets]
        return [1]

    def routes(self, dpid: int, rule: Rule, headers: Headers) -> tuple[LiveRoutes, Endpoint | None]:
        """The routes that begin at a classifier rule, and where they end. One that meets a NAT ends there."""
        first = self.follow(dpid, rule, headers)
        weights = self._weights(first)
        journeys = [first, *(self.follow(dpid, rule, headers, bucket) for bucket in range(1, len(weights)))]
        routes, end = [], None
        for weight, journey in zip(weights, journeys):
            walk: list[int] = []
            stops: list[LiveStop] = []
            for lookup in journey.lookups:
                if stops and stops[-1].function in self._world.book.slots:
                    break
                if walk[-1:] != [lookup.at.dpid]:
                    walk.append(lookup.at.dpid)
                stops += [
                    LiveStop(each.instance, self._world.instances[each.instance].function, len(walk) - 1)
                    for each in lookup.passages
                ]
            end = journey.deliveries[0][0] if journey.deliveries else end
            if journey.deliveries or (stops and stops[-1].function in self._world.book.slots):
                routes.append(LiveRoute(weight / sum(weights), tuple(walk), tuple(stops)))
        return tuple(routes) if len(routes) == len(weights) else (), end
