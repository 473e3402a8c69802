"""Keeps each switch's punt rules in line with the policies, and throttles ports that flood the controller."""

from __future__ import annotations

from collections import defaultdict
from itertools import count
from typing import Callable, Optional

from ryu_vnf_app.controller.world import LiveInstance, World
from ryu_vnf_app.model.config import Ingress
from ryu_vnf_app.model.wiring import Endpoint
from ryu_vnf_app.network.rates import Budget
from ryu_vnf_app.network.switches import Switch
from ryu_vnf_app.steering.dataplane import Dataplane
from ryu_vnf_app.steering.entries import MEANING, Kind, Rule, without
from ryu_vnf_app.steering.punt_rules import (
    PolicyPunts,
    PuntPorts,
    is_policy_punt,
    policy_punt_rules,
    policy_punts,
    punt_entries,
)

_METERED_S, _BLOCKED_S = 5, 1


class Punting:
    def __init__(self, world: World, dataplane: Dataplane) -> None:
        self._world, self._dataplane = world, dataplane
        self._budgets: dict[Endpoint, Budget] = defaultdict(Budget)
        self._throttled: dict[int, dict[int, int]] = defaultdict(dict)  # by switch and port: a small number
        self._throttled_until: dict[Endpoint, float] = {}
        self._book = world.book
        self._places: dict[
            int, frozenset[Ingress]
        ] = {}  # by MAC address; empty unless a policy has `ingress`
        self._of_policies = policy_punts(world.book.terms, self.macs_at)
        self._seen = -1, 0  # the version of the hosts, and how often the fence had been lowered
        self._inherited: dict[int, PolicyPunts] = {}
        self._in_force: PolicyPunts = {}  # with those that the fence keeps
        self._rules: dict[object, list[Rule]] = {}
        self._made_from: dict[int, object] = {}
        self.due = True

    def admits(self, at: Endpoint) -> bool:
        """Whether a packet from this edge port is within its budget."""
        world = self._world
        if self._budgets[at].spend(world.now, world.config.limits.packets_per_port):
            return True
        world.journal.counters["packets_dropped_flood"] += 1
        if at not in self._throttled_until:
            ports = self._throttled[at.dpid]
            ports[at.port] = next(number for number in count() if number not in ports.values())
            self.due, name = True, world.port_name(at)
            message = (
                f"port {name} floods the controller and is throttled: its new flows are dropped. Find the "
                "sender, or raise `limits.packets_per_port`"
            )
            world.journal.alarm("flood", name, message, world.now + 30)
        metered = world.topology.switches[at.dpid].abilities.meters
        self._throttled_until[at] = world.now + (_METERED_S if metered else _BLOCKED_S)
        return False

    def tick(self) -> None:
        for at in [at for at, until in self._throttled_until.items() if until <= self._world.now]:
            del self._throttled_until[at], self._throttled[at.dpid][at.port]
            self.due = True
        if len(self._budgets) > 2 * sum(
            len(switch.ports) for switch in self._world.topology.switches.values()
        ):
            self._budgets.clear()  # most are of ports that no longer exist

    def macs_at(self, place: Ingress) -> list[int]:
        hosts, is_at = self._world.hosts, self._world.topology.is_at
        return sorted({key.mac for at, keys in hosts.by_port.items() if is_at(at, place) for key in keys})

    def review(self) -> None:
        """For when ports or switches have changed."""
        self.due = True

    def configure(self) -> None:
        """Raises the fence at once: packets are dealt with before the next refresh."""
        world, former, self._book = self._world, self._book, self._world.book
        if world.ready:
            world.fence.raise_for_policies(former, world.book, self._of_policies)
        self._follow_hosts(among=former.places & world.book.places)

    def inherit(self) -> None:
        """Raises the fence over whatever differs from the punt rules that an earlier controller left."""
        tables = filter(None, map(self._inherited_at, self._dataplane.updates.installed))
        self._world.fence.raise_for_inherited(self._world.book, list(tables))
        self._inherited.clear()
        self._follow_hosts(among=set())

    def _inherited_at(self, dpid: int) -> PolicyPunts:
        if dpid not in self._inherited:
            rules = self._dataplane.updates.installed.rules(dpid, Kind.PUNT)
            self._inherited[dpid] = {
                (r.priority, without(r.match, "in_port")): r.cookie & MEANING
                for r in rules
                if is_policy_punt(r)
            }
        return self._inherited[dpid]

    def _follow_hosts(self, among: set[Ingress]) -> None:
        """A host that has left may come back under other policies. `among`: the places to compare."""
        world, former, old_punts = self._world, self._places, self._of_policies
        places = defaultdict[int, frozenset[Ingress]](frozenset)
        for at, keys in world.hosts.by_port.items() if world.book.places else ():
            here = {place for place in world.book.places if world.topology.is_at(at, place)}
            for key in keys:
                places[key.mac] |= here
        self._places = world.fence.places = dict(places)
        self._of_policies, self.due = policy_punts(world.book.terms, self.macs_at), True
        left = {mac: was for mac, was in former.items() if mac not in places or (was ^ places[mac]) & among}
        if left and among:
            gone = {rule: meaning for rule, meaning in old_punts.items() if rule not in self._of_policies}
            world.fence.raise_for_hosts(left, gone)

    def refresh(self, idle: Callable[[], set[int]]) -> None:
        world, (hosts_seen, lowered) = self._world, self._seen
        self._seen = world.hosts.version, world.fence.lowered
        if world.book.places and hosts_seen != world.hosts.version:
            self._follow_hosts(among=world.book.places)
        if self.due or lowered != world.fence.lowered:
            self.due, suspended = False, idle()
            of_policies = {**self._of_policies, **world.fence.old_punts}
            if of_policies != self._in_force:
                self._in_force, self._rules = of_policies, {}
            instances = defaultdict[Optional[int], list[LiveInstance]](list)
            for each in world.instances.values():
                instances[each.dpid].append(each)
            for dpid, switch in world.topology.switches.items():
                if dpid in suspended or dpid not in self._dataplane.updates.installed:
                    self._made_from.pop(dpid, None)
                    self._dataplane.set_punt_rules(dpid, ())
                else:
                    self._refresh_switch(switch, instances[dpid])

    def _rules_of_policies(self, switch: Switch) -> list[Rule]:
        """Switches share the list, so that thousands of rules need not be made or compared for each."""
        masks = switch.abilities.port_masks
        # Packets are classified only where hosts or instances are, so only there must policies be punted.
        classifies = any(port.role in ("edge", "instance") for port in switch.ports.values())
        # The cookies of inherited ones must last until the fence has them.
        inherited = {} if self._world.ready else self._inherited_at(switch.dpid)
        question = masks, classifies, frozenset(inherited.items())
        if question not in self._rules:
            self._rules[question] = policy_punt_rules(
                {**(self._in_force if classifies else {}), **inherited}, masks
            )
        return self._rules[question]

    def _ports_keeping_tags(self, switch: Switch, instances: list[LiveInstance]) -> list[int] | None:
        book = self._world.book
        if not (book.matches_vlans and (book.translating or book.routed)):
            return None
        untagging = {port for e in instances if e.legs or e.function in book.slots for port in e.ports}
        classifying = (number for number, port in switch.ports.items() if port.role in ("edge", "instance"))
        return sorted(set(classifying) - untagging)

    def _refresh_switch(self, switch: Switch, instances: list[LiveInstance]) -> None:
        of_policies, abilities = self._rules_of_policies(switch), switch.abilities
        throttled = dict(self._throttled[switch.dpid])
        if throttled and abilities.max_rules is not None:
            room = abilities.max_rules - self._dataplane.desired.rule_counts[switch.dpid]
            if room < len(throttled) * (len(of_policies) + 9):
                throttled = {}
        ports = PuntPorts(
            unmanaged=[number for number, port in switch.ports.items() if port.role == "unmanaged"],
            legs=[port for each in instances if each.legs for port in each.ports],
            throttled=throttled,
            vlans={n: p.vlans for n, p in switch.ports.items() if p.vlans and p.role in ("edge", "new")},
            keeping_tags=self._ports_keeping_tags(switch, instances),
        )
        inputs = abilities, of_policies, ports, self._world.config.limits.packets_per_port
        if self._made_from.get(switch.dpid) != inputs:
            self._dataplane.set_punt_rules(switch.dpid, punt_entries(*inputs))
        self._made_from[switch.dpid] = inputs

    def paths_are_current(self) -> None:
        """Call it when all desired paths are of the present policies. Older ones may still be installed."""
        self._dataplane.release_old_punt_rules()
        self._world.fence.advance(self._dataplane.updates.clean_before)
        self.due |= self._seen[1] != self._world.fence.lowered
