"""The tables as an earlier controller left them, and where their rules take a packet."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Container
from itertools import count

from ryu_vnf_app.controller.inventory.wiring import wiring_of
from ryu_vnf_app.controller.pace import Work
from ryu_vnf_app.controller.routes import LiveRoute, LiveRoutes, LiveStop
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.model.wiring import Endpoint, Headers, is_multicast
from ryu_vnf_app.steering.entries import COUNTED, IN_PORT, SPLIT, Entry, Kind, Priority, Rule, values
from ryu_vnf_app.steering.installed import Installed
from ryu_vnf_app.steering.labels import LabelBook, action_lists, labels_sent
from ryu_vnf_app.steering.oxm import macs_of
from ryu_vnf_app.steering.tables import Journey, Table, follow

Macs = frozenset[int]
Placed = tuple[int, Rule]  # with its switch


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
        for dpid, entries in held.items():
            table = self.tables[dpid] = Table()
            for entry in entries:
                if isinstance(entry, Rule) and entry.kind in (Kind.CLASSIFIER, Kind.RECLASSIFIER):
                    self._of_flows[macs_of(entry.key)].append((dpid, entry))
                else:
                    table.put(entry)
            yield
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
        journey = follow(
            self.tables,
            self._wiring,
            start,
            headers,
            bucket,
            lambda each: each.kind == Kind.LABEL or each.priority in own,
        )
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

    def routes(self, dpid: int, rule: Rule, headers: Headers) -> tuple[LiveRoutes, Endpoint | None]:
        """The routes that begin at a classifier rule, and where they end. One that meets a NAT ends there."""
        weights = [1]
        journeys: list[Journey] = []
        for bucket in count():
            if bucket == len(weights):
                break
            journeys.append(self.follow(dpid, rule, headers, bucket))
            for lookup in journeys[0].lookups:
                for group in (
                    self.tables[lookup.at.dpid].groups.get(value)
                    for name, value in lookup.rule.actions
                    if name == "group"
                ):
                    if group is not None and group.type == "select" and len(weights) == 1:
                        weights = [each.weight or 1 for each in group.buckets] or [1]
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
