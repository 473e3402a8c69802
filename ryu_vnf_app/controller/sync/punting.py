"""Keeps each switch's punt rules in line with the policies, and throttles ports that flood the controller."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from itertools import count
from typing import Callable

from ryu_vnf_app.controller.world import World
from ryu_vnf_app.model.config import Ingress, Policy
from ryu_vnf_app.model.wiring import Endpoint
from ryu_vnf_app.network.rates import Budget
from ryu_vnf_app.network.switches import Switch
from ryu_vnf_app.steering.dataplane import Dataplane
from ryu_vnf_app.steering.entries import Rule
from ryu_vnf_app.steering.oxm import Match
from ryu_vnf_app.steering.punt_rules import is_policy_punt, policy_punts, punt_entries

_METERED_S, _BLOCKED_S = 5, 1


class Punting:
    def __init__(self, world: World, dataplane: Dataplane) -> None:
        self._world, self._dataplane = world, dataplane
        self._budgets: dict[Endpoint, Budget] = defaultdict(Budget)
        self._throttled: dict[int, dict[int, int]] = defaultdict(dict)  # by switch and port: a small number
        self._throttled_until: dict[Endpoint, float] = {}
        self._policy_punts: list[tuple[int, Match]] = []
        # Punt rules of earlier policies. Every switch holds them until those policies' flows are gone: else a
        # packet could enter under its new policy, and then meet a reclassifier rule of its old one.
        self._lingering: list[tuple[int, Match]] = []
        self._policy_punts_for: tuple[object, int] = (None, 0)
        self._policies: list[Policy] = []
        self._tied_to_hosts = False
        self._made_from: dict[int, object] = {}
        self._changed_at: float | None = None  # since when rendered paths and punt rules have agreed again
        self._confirmed_at: float | None = None  # since when the switches have held them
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

    def _linger(self, former: Iterable[tuple[int, Match]]) -> None:
        self._lingering = sorted({*self._lingering, *former} - set(self._policy_punts))
        self._dataplane.policies_changing = self.due = True
        self._changed_at = self._confirmed_at = None
        self._dataplane.updates.doubt_unwritten()

    def review(self) -> None:
        """For when ports or switches have changed."""
        self.due = True

    def on_configuration(self) -> None:
        """Packets are dealt with before the next refresh, and the rules are outdated already."""
        self._dataplane.policies_changing |= self._world.config.policies != self._policies

    def inherit(self) -> None:
        """Takes over the punt rules that an earlier controller left in any switch."""
        tables = self._dataplane.updates.installed.values()
        self._linger(
            (rule.priority, rule.match)
            for table in tables
            for rule in table.values()
            if isinstance(rule, Rule) and is_policy_punt(rule)
        )

    def refresh(self, idle: Callable[[], set[int]]) -> None:
        world, classifier = self._world, self._world.book.classifier
        if self._policy_punts_for[0] is not classifier or (
            self._tied_to_hosts and self._policy_punts_for[1] != world.hosts.version
        ):
            self._policy_punts_for = classifier, world.hosts.version
            self._tied_to_hosts = any(term.origin or term.target for term in classifier.terms)
            policy_matches = policy_punts(classifier.terms, self.macs_at)
            if policy_matches != self._policy_punts or world.config.policies != self._policies:
                former, self._policy_punts = self._policy_punts, policy_matches
                self._policies = world.config.policies
                self._linger(former)
        if self.due:
            self.due, suspended = False, idle()
            legs = [
                (each.dpid, port) for each in world.instances.values() if each.legs for port in each.ports
            ]
            for dpid, switch in world.topology.switches.items():
                if dpid in suspended or dpid not in self._dataplane.updates.installed:
                    self._made_from.pop(dpid, None)
                    self._dataplane.set_punt_rules(dpid, ())
                else:
                    self._refresh_switch(switch, [port for at, port in legs if at == dpid])

    def _refresh_switch(self, switch: Switch, legs: list[int]) -> None:
        roles = {number: port.role for number, port in switch.ports.items()}
        # Packets are classified only where hosts or instances are, so only there must policies be punted.
        policy_matches = (
            self._policy_punts + self._lingering
            if not {"edge", "instance"}.isdisjoint(roles.values())
            else []
        )
        unmanaged = [number for number, role in roles.items() if role == "unmanaged"]
        abilities, throttled = switch.abilities, dict(self._throttled[switch.dpid])
        if throttled and abilities.max_rules is not None:
            room = abilities.max_rules - self._dataplane.desired.rule_counts[switch.dpid]
            if room < len(throttled) * (len(policy_matches) + 7):
                throttled = {}
        budget = self._world.config.limits.packets_per_port
        inputs = abilities, policy_matches, unmanaged, legs, throttled, budget
        if self._made_from.get(switch.dpid) != inputs:
            self._made_from[switch.dpid] = inputs
            self._dataplane.set_punt_rules(switch.dpid, punt_entries(*inputs))

    def paths_are_current(self) -> None:
        """Call it when all desired paths are of the present policies. Older ones may still be installed."""
        now, updates = self._world.now, self._dataplane.updates
        self._dataplane.release_old_punt_rules()
        if self._changed_at is None:
            self._changed_at = now
        if not self._dataplane.policies_changing or updates.confirmed_before <= self._changed_at:
            return
        # Until a switch had its new punt rules, it let the packets of a new policy in under an old one.
        if self._confirmed_at is None:
            self._confirmed_at = now
        drained = now > self._confirmed_at + self._world.config.timers.in_flight_s
        if drained and updates.clean_before > self._changed_at:
            self._dataplane.policies_changing, self._lingering, self.due = False, [], True
