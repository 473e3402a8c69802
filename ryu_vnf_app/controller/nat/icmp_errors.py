"""Takes ICMP errors about translated packets back through their flow's instances, and its NAT, to the client.

Any router may send one, and only the packet that it quotes says which flow it is about. A switch cannot read
that, so the controller hands the error to each instance in turn.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from ipaddress import IPv4Address
from typing import NamedTuple

from ryu_vnf_app.controller.nat.sides import policies_at
from ryu_vnf_app.controller.outside import Wire
from ryu_vnf_app.controller.traffic.flow import Flow
from ryu_vnf_app.controller.traffic.packets import drops
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.model.config import Policy
from ryu_vnf_app.model.config.nat_addresses import go_on_alike
from ryu_vnf_app.model.problem import has_in_order
from ryu_vnf_app.model.wiring import ETH_IPV4, ICMP, Endpoint, Headers
from ryu_vnf_app.network import frames
from ryu_vnf_app.network.frames import Frame, IcmpError
from ryu_vnf_app.network.hosts import Host
from ryu_vnf_app.steering.dataplane import Awaited, Dataplane
from ryu_vnf_app.steering.entries import Rule, exact, intersect, matches
from ryu_vnf_app.steering.oxm import EXACT, Match
from ryu_vnf_app.steering.rendered_paths import Visit

_MOST_UNDER_WAY = 1000
_Stop = tuple[int, Visit]  # with its switch


class _UnderWay(NamedTuple):
    flow: Flow
    ahead: list[_Stop] | None  # the stops that it has still to cross; None: it is in the NAT
    until: float
    policies: list[Policy]  # under which its way was found safe
    macs: bytes  # as it went in, since a router loses them


def _flow_of(quoted: Headers, flows: Iterable[Flow]) -> Flow | None:
    taking = [
        (priority, flow)
        for flow in flows
        if flow.path.rendering.paths and not flow.replies_only
        for priority, match in flow.path.rendering.directions[0].matches
        if matches(match, quoted)
    ]
    return max(taking, key=lambda each: each[0])[1] if taking else None


def _stops_backwards(flow: Flow) -> list[_Stop]:
    walk = flow.path.rendering.routes[0].walk
    return [(walk[visit.hop], visit) for visit in reversed(flow.path.rendering.paths[0].visits)]


def _coming_out(port: int, error: IcmpError) -> Match:
    return exact(in_port=port, eth_type=ETH_IPV4, ip_proto=ICMP, ipv4_src=error.sender)


class IcmpErrors:
    def __init__(self, world: World, wire: Wire, dropped: drops.Drops, dataplane: Dataplane) -> None:
        self._world, self._wire, self._dropped, self._dataplane = world, wire, dropped, dataplane
        self._under_way: dict[tuple[Endpoint, bytes], _UnderWay] = {}  # by the port where each comes out

    def from_host(self, sender: Host, frame: Frame) -> bool:
        """Returns whether a frame for a translated address was such an error."""
        error = frames.icmp_error(frame)
        if error is None or len(self._under_way) >= _MOST_UNDER_WAY:
            return False
        behind = self._world.flows.by_host.get(sender.key._replace(mac=frame.headers["eth_dst"]), ())
        flow = _flow_of(error.quoted, (each for each in behind if each.dst == sender.at))
        if flow is None:
            return False
        self._send_on(flow, _stops_backwards(flow), frame.data, error)
        return True

    def _has_rules_for(self, nat_switch: int, sender: int) -> bool:
        """Whether the NAT's switch has, or is to get, rules for packets from the error's own sender."""
        addresses = (flow.key.addresses for flow in self._world.flows.by_id.values())
        return any(each and int(each[1]) == sender for each in addresses) or any(
            ("ipv4_src", sender, EXACT) in rule.match for rule in self._rules_in(nat_switch)
        )

    def _possible_owners(self, flow: Flow) -> list[Policy]:
        """Of an error behind a NAT. An older address has connections, but no client's flow leads to it."""
        world, nat = self._world, self._world.instances.get(flow.nat or "")
        address = world.book.translated.get(flow.key.src.mac)
        if nat is None or address is None:
            return []
        names = {each.key.policy for each in flow.clients} | {flow.key.policy}
        names.update(n for n, behind in policies_at(world, nat, address).items() if behind.name in names)
        return [each for name, each in world.book.policies.items() if name in names]

    def _could_be_led_astray(self, own: Policy, sender: IPv4Address) -> bool:
        """Out of the NAT, another policy's rule may take the error, which then has half of each chain."""
        book = self._world.book
        position = book.nat_position(own)
        if position is None:
            return False
        nat = own.chain[position]
        for other in map(book.policies.__getitem__, book.slots[nat]):
            sure = other.on_failure == "drop" or own.on_failure == "bypass" or not position
            covers = sure and has_in_order(other.chain[: other.chain.index(nat)], own.chain[:position])
            takes = other.match.takes_protocol(ICMP) and other.match.takes_addresses(None, sender)
            if takes and not (covers or go_on_alike(own, other, nat)):
                return True
        return False

    def from_instance(self, at: Endpoint, frame: Frame) -> bool:
        """Returns whether the frame was one of those that are under way."""
        error = frames.icmp_error(frame)
        if error is None or (at, error.identity) not in self._under_way:
            return False
        expected = self._stop_expecting((at, error.identity))
        if expected.flow not in self._world.flows:
            return False
        if expected.policies != self._world.config.policies:
            self._dropped.report(drops.ICMP_ERROR_OUTDATED, self._world.port_name(at))
            return True
        if expected.ahead is not None:
            self._send_on(expected.flow, expected.ahead, expected.macs + frame.data[12:], error)
            return True
        client = _flow_of(error.quoted, expected.flow.clients)
        if client is None:
            return False
        headers = {**frame.headers, "eth_dst": client.key.src.mac, "eth_src": client.key.dst.mac}
        headers["vlan_vid"] = client.key.src.vlan_vid
        if self._may_leave_its_chain(client, headers):
            self._dropped.report(
                drops.ICMP_ERROR, self._world.port_name(client.dst), policy=client.key.policy
            )
        else:
            data = frames.readdressed(frame.data, client.key.src.mac, client.key.dst.mac)
            self._send_on(client, _stops_backwards(client), data, error)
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
            if self._world.fence.is_up and self._is_taken_at(dpid, visit.ports[0], headers):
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
        return any(matches(rule.match, headers) for rule in self._rules_in(dpid))

    def _may_meet_an_old_rule(self, at: Endpoint, error: IcmpError) -> bool:
        """Where it leaves a NAT, whose rules may be of a policy that is no longer known."""
        match = _coming_out(at.port, error)
        return self._world.fence.is_up and any(
            intersect(rule.match, match) is not None for rule in self._rules_in(at.dpid)
        )

    def _rules_in(self, dpid: int) -> Iterator[Rule]:
        """The reclassifier rules that a switch has, is getting, or may still go by."""
        return self._dataplane.updates.reclassifiers.in_switch(dpid)

    def _send_on(self, flow: Flow, ahead: list[_Stop], data: bytes, error: IcmpError) -> None:
        world, data = self._world, frames.retagged(data, flow.key.src.vlan_vid)
        for number, (dpid, visit) in enumerate(ahead, 1):
            if not visit.tap:
                self._send_through(dpid, visit, flow, ahead[number:], data, error)
                return
            self._wire.emit(dpid, data, visit.ports[:1])
        nat = world.instances.get(flow.nat or "")
        sender = IPv4Address(error.sender)
        at_risk = any(self._could_be_led_astray(each, sender) for each in self._possible_owners(flow))
        if at_risk and self._has_rules_for(flow.src.dpid, error.sender):
            self._dropped.report(drops.ICMP_ERROR, world.port_name(flow.dst), policy=flow.key.policy)
            return
        if flow.kind != "from-nat":
            world.journal.counters["icmp_errors_relayed"] += 1
        elif nat is not None and nat.ports:
            way_out = Endpoint(flow.src.dpid, nat.ports[0])
            if self._may_meet_an_old_rule(way_out, error):
                self._dropped.report(drops.ICMP_ERROR_OUTDATED, world.port_name(way_out))
                return
            self._expect(way_out, error, flow, None, data, at_risk)
        self._wire.emit(
            flow.src.dpid, data if flow.kind != "from-nat" else frames.retagged(data, 0), [flow.src.port]
        )

    def _send_through(
        self, dpid: int, visit: Visit, flow: Flow, ahead: list[_Stop], data: bytes, error: IcmpError
    ) -> None:
        """Behind a router, a rule knows packets by their IP addresses alone, and may be of any chain."""
        data = frames.retagged(data, 0) if visit.macs else data
        way_out, frame = Endpoint(dpid, visit.ports[0]), frames.parse(data)
        at_risk = bool(visit.macs) or self._may_meet_a_former_user(flow)
        if at_risk and frame is not None and self._is_taken_at(*way_out, frame.headers):
            self._dropped.report(drops.ICMP_ERROR, self._world.port_name(way_out), policy=flow.key.policy)
            return
        self._expect(way_out, error, flow, ahead, data, at_risk)
        addressed = visit.macs[-1].to_bytes(6, "big") + data[6:] if visit.macs else data
        self._wire.emit(dpid, addressed, visit.ports[-1:])

    def _may_meet_a_former_user(self, flow: Flow) -> bool:
        """Behind a NAT, rules of another policy that had the flow's address may be on their way out."""
        book, nat = self._world.book, self._world.instances.get(flow.nat or "")
        if nat is None:
            return False
        others = (book.policies[name] for name in book.slots.get(nat.function, ()) if name != flow.key.policy)
        return self._world.fence.is_up or any(each.match.takes_protocol(ICMP) for each in others)

    def _expect(
        self,
        at: Endpoint,
        error: IcmpError,
        flow: Flow,
        ahead: list[_Stop] | None,
        data: bytes,
        at_risk: bool,
    ) -> None:
        """Takes note of where an error will come out, so that no new rule takes it from there meanwhile."""
        config, key = self._world.config, (at, error.identity)
        self._under_way[key] = _UnderWay(flow, ahead, self._world.grace.ends_at, config.policies, data[:12])
        self._dataplane.awaited[key] = Awaited(
            at.dpid, _coming_out(at.port, error), at_risk or self._world.fence.is_up
        )

    def reconfigure(self) -> None:
        """The ways of those that are under way were found safe under other policies."""
        awaited = self._dataplane.awaited
        awaited.update({key: each._replace(at_risk=True) for key, each in awaited.items()})

    def _stop_expecting(self, key: tuple[Endpoint, bytes]) -> _UnderWay:
        del self._dataplane.awaited[key]
        return self._under_way.pop(key)

    def tick(self) -> None:
        for key in [key for key, each in self._under_way.items() if each.until <= self._world.now]:
            self._stop_expecting(key)
