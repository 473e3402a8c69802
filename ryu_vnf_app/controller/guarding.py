"""Keeps each switch's guards in line with the policies, and throttles ports that flood the controller."""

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
from ryu_vnf_app.steering.guards import catches, guard_entries, is_catch
from ryu_vnf_app.steering.rules import Match, Rule
from ryu_vnf_app.steering.ruleset import Ruleset

_METERED_S, _BLOCKED_S = 5, 1


class Guarding:
    def __init__(self, world: World, rules: Ruleset) -> None:
        self._world, self._rules = world, rules
        self._budgets: dict[Endpoint, Budget] = defaultdict(Budget)
        self._throttled: dict[int, dict[int, int]] = defaultdict(dict)  # by switch and port: a small number
        self._throttled_until: dict[Endpoint, float] = {}
        self._caught: list[tuple[int, Match]] = []
        # Catches of earlier policies. Every switch holds them until those policies' gates are gone: else a
        # packet could enter under its new policy, and then meet a gate of its old one behind an instance.
        self._lingering: list[tuple[int, Match]] = []
        self._caught_for: tuple[object, int] = (None, 0)
        self._policies: list[Policy] = []
        self._tied_to_hosts = False
        self._made_from: dict[int, object] = {}
        self._changed_at: float | None = None  # since when lanes and catches have agreed again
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

    def _macs_at(self, place: Ingress) -> list[int]:
        hosts, is_at = self._world.hosts, self._world.topology.is_at
        return sorted({key.mac for at, keys in hosts.by_port.items() if is_at(at, place) for key in keys})

    def _linger(self, former: Iterable[tuple[int, Match]]) -> None:
        self._lingering = sorted({*self._lingering, *former} - set(self._caught))
        self._rules.catches_changing, self._changed_at, self.due = True, None, True

    def inherit(self) -> None:
        """Takes over the catches that an earlier controller left in any switch."""
        tables = self._rules.updates.installed.values()
        self._linger(
            rule[:2]
            for table in tables
            for rule in table.values()
            if isinstance(rule, Rule) and is_catch(rule)
        )

    def refresh(self, idle: Callable[[], set[int]]) -> None:
        world, classifier = self._world, self._world.book.classifier
        if self._caught_for[0] is not classifier or (
            self._tied_to_hosts and self._caught_for[1] != world.hosts.version
        ):
            self._caught_for = classifier, world.hosts.version
            self._tied_to_hosts = any(term.origin or term.target for term in classifier.terms)
            caught = catches(classifier.terms, self._macs_at)
            if caught != self._caught or world.config.policies != self._policies:
                former, self._caught, self._policies = self._caught, caught, world.config.policies
                self._linger(former)
        if self.due:
            self.due, barred = False, idle()
            for dpid, switch in world.topology.switches.items():
                if dpid in barred or dpid not in self._rules.updates.installed:
                    self._made_from.pop(dpid, None)
                    self._rules.set_guards(dpid, ())
                else:
                    self._guard(switch)

    def _guard(self, switch: Switch) -> None:
        roles = {number: port.role for number, port in switch.ports.items()}
        # Gates stand only where hosts or instances are, and so catches are needed only there.
        caught = self._caught + self._lingering if not {"edge", "instance"}.isdisjoint(roles.values()) else []
        unmanaged = [number for number, role in roles.items() if role == "unmanaged"]
        abilities, throttled = switch.abilities, dict(self._throttled[switch.dpid])
        if throttled and abilities.max_rules is not None:
            room = abilities.max_rules - self._rules.wanted.rule_counts[switch.dpid]
            if room < len(throttled) * (len(caught) + 7):
                throttled = {}
        inputs = abilities, caught, unmanaged, throttled, self._world.config.limits.packets_per_port
        if self._made_from.get(switch.dpid) != inputs:
            self._made_from[switch.dpid] = inputs
            self._rules.set_guards(switch.dpid, guard_entries(*inputs))

    def lanes_are_current(self) -> None:
        """Every wanted lane is of the present classifier. Older ones, and their packets, may be about."""
        now = self._world.now
        self._rules.release_old_guards()
        if self._changed_at is None:
            self._changed_at = now
        quiet_since = min(now - self._world.config.timers.in_flight_s, self._rules.updates.clean_before(now))
        if self._rules.catches_changing and quiet_since >= self._changed_at:
            self._rules.catches_changing, self._lingering, self.due = False, [], True
