"""Takes ICMP errors about translated packets back through their flow's instances, and its NAT, to the client.

Any router may send one, and only the packet that it quotes says which flow it is about. A switch cannot read
that, so the controller hands the error to each instance in turn.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ryu_vnf_app.controller.outside import Wire
from ryu_vnf_app.controller.traffic import drops
from ryu_vnf_app.controller.traffic.flows import Flow
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.model.config.translation import confusable
from ryu_vnf_app.model.wiring import ICMP, Endpoint, Headers
from ryu_vnf_app.network import frames
from ryu_vnf_app.network.frames import Frame
from ryu_vnf_app.network.hosts import Host, HostKey
from ryu_vnf_app.steering.classifier import has_in_order
from ryu_vnf_app.steering.keys import EXACT
from ryu_vnf_app.steering.rendered_paths import Visit
from ryu_vnf_app.steering.rules import Kind, Rule, matches
from ryu_vnf_app.steering.ruleset import Ruleset

_MOST_UNDER_WAY = 1000
_Stop = tuple[int, Visit]  # with its switch


class _UnderWay(NamedTuple):
    flow: Flow
    ahead: list[_Stop] | None  # the stops that it has still to cross; None: it is in the NAT
    until: float


def _flow_of(quoted: Headers, flows: Iterable[Flow]) -> Flow | None:
    taking = [
        (priority, flow)
        for flow in flows
        if flow.path.rendering.paths
        for priority, match in flow.path.rendering.directions[0].matches
        if matches(match, quoted)
    ]
    return max(taking, key=lambda each: each[0])[1] if taking else None


def _stops_backwards(flow: Flow) -> list[_Stop]:
    walk = flow.path.rendering.routes[0].walk
    return [(walk[visit.hop], visit) for visit in reversed(flow.path.rendering.paths[0].visits)]


class IcmpErrors:
    def __init__(self, world: World, wire: Wire, dropped: drops.Drops, rules: Ruleset) -> None:
        self._world, self._wire, self._dropped, self._rules = world, wire, dropped, rules
        self._under_way: dict[tuple[Endpoint, bytes], _UnderWay] = {}  # by the port where each comes out

    def from_host(self, sender: Host, frame: Frame) -> bool:
        """Returns whether a frame for a translated address was such an error."""
        error = frames.icmp_error(frame)
        if error is None or len(self._under_way) >= _MOST_UNDER_WAY:
            return False
        behind = self._world.flows.by_host.get(HostKey(0, frame.headers["eth_dst"]), ())
        flow = _flow_of(error.quoted, (each for each in behind if each.dst == sender.at))
        if flow is None:
            return False
        if any(map(self._could_be_led_astray, flow.clients)) and self._has_rules_for(flow, frame):
            self._dropped.report(drops.ICMP_ERROR, self._world.port_name(sender.at), policy=flow.key.policy)
        else:
            self._send_on(flow, _stops_backwards(flow), frame.data, error.identity)
        return True

    def _has_rules_for(self, flow: Flow, frame: Frame) -> bool:
        """Whether the NAT's switch has or is getting rules for packets from the error's own sender."""
        source = "ipv4_src", frame.headers["ipv4_src"], EXACT
        return any(source in rule.match for rule in self._rules_in(flow.src.dpid))

    def _could_be_led_astray(self, client: Flow) -> bool:
        """Out of the NAT, another policy's rule may take the error, which then has half of each chain."""
        book, own = self._world.book, client.policy
        position = book.nat_position(own)
        if own is None or position is None:
            return False
        nat = own.chain[position]
        for other in map(book.policies.__getitem__, book.slots[nat]):
            sure = other.on_failure == "drop" or own.on_failure == "bypass" or not position
            covers = sure and has_in_order(other.chain[: other.chain.index(nat)], own.chain[:position])
            if other.match.proto in (None, ICMP) and confusable(own, other, nat) and not covers:
                return True
        return False

    def from_instance(self, at: Endpoint, frame: Frame) -> bool:
        """Returns whether the frame was one of those that are under way."""
        error = frames.icmp_error(frame)
        expected = None if error is None else self._under_way.pop((at, error.identity), None)
        if error is None or expected is None or expected.flow not in self._world.flows:
            return False
        if expected.ahead is not None:
            self._send_on(expected.flow, expected.ahead, frame.data, error.identity)
            return True
        client = _flow_of(error.quoted, expected.flow.clients)
        if client is None:
            return False
        headers = {**frame.headers, "eth_dst": client.key.src.mac, "eth_src": client.key.dst.mac}
        if self._may_leave_its_chain(client, headers):
            self._dropped.report(
                drops.ICMP_ERROR, self._world.port_name(client.dst), policy=client.key.policy
            )
        else:
            data = frames.readdressed(frame.data, client.key.src.mac, client.key.dst.mac)
            self._send_on(client, _stops_backwards(client), data, error.identity)
        return True

    def _may_leave_its_chain(self, client: Flow, headers: Headers) -> bool:
        """Where an error comes out of an instance, the rule of a policy that matches it would take it.

        That does no harm if the rest of that policy's chain has all that the error has yet to cross.
        """
        world, stops = self._world, _stops_backwards(client)
        term = world.book.classifier.classify(headers, client.dst, client.src, world.topology.is_at)
        functions = [stop.function for stop in client.path.rendering.routes[0].stops[: len(stops)]][::-1]
        for number, (dpid, visit) in enumerate(stops):
            owed = functions[number + 1 :]
            if visit.tap or not owed:
                continue
            if self._rules.policies_changing and self._is_taken_at(dpid, visit.ports[0], headers):
                return True  # by a rule whose chain may no longer be known
            if term is None or term.policy is None or not (term.reply or len(visit.ports) == 1):
                continue
            chain = term.policy.chain
            chain = chain[: world.book.nat_position(term.policy)][::-1] if term.reply else chain
            sure = term.policy.on_failure == "drop" or client.policy is term.policy
            for position in (at for at, name in enumerate(chain) if name == functions[number]):
                if not (sure and has_in_order(chain[position + 1 :], owed)):
                    return True
        return False

    def _is_taken_at(self, dpid: int, port: int, headers: Headers) -> bool:
        headers = {**headers, "in_port": port}
        return any(
            rule.kind == Kind.RECLASSIFIER and matches(rule.match, headers) for rule in self._rules_in(dpid)
        )

    def _rules_in(self, dpid: int) -> Iterator[Rule]:
        """Those that a switch has or is getting."""
        tables = self._rules.desired.tables[dpid], self._rules.updates.installed.get(dpid, {})
        return (each for table in tables for each in table.values() if isinstance(each, Rule))

    def _send_on(self, flow: Flow, ahead: list[_Stop], data: bytes, identity: bytes) -> None:
        world = self._world
        until = world.now + world.config.timers.in_flight_s
        for number, (dpid, visit) in enumerate(ahead, 1):
            self._wire.emit(dpid, data, visit.ports[:1] if visit.tap else visit.ports[-1:])
            if not visit.tap:
                self._under_way[Endpoint(dpid, visit.ports[0]), identity] = _UnderWay(
                    flow, ahead[number:], until
                )
                return
        nat = world.instances.get(flow.nat or "")
        if flow.nat is None:
            world.journal.counters["icmp_errors_relayed"] += 1
        elif nat is not None and nat.ports:
            self._under_way[Endpoint(flow.src.dpid, nat.ports[0]), identity] = _UnderWay(flow, None, until)
        self._wire.emit(flow.src.dpid, data, [flow.src.port])

    def tick(self) -> None:
        if self._under_way:
            now = self._world.now
            self._under_way = {key: each for key, each in self._under_way.items() if each.until > now}
