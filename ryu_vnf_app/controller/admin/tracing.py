"""`trace`: follows one packet through the functions, and rules that were read back from the switches."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from ipaddress import ip_address

from ryu_vnf_app.controller.admin.legs import known_host, legs_of
from ryu_vnf_app.controller.admin.verdicts import foreseen_verdicts, verdict_of
from ryu_vnf_app.controller.inventory.wiring import wiring_of
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.model.config import Site
from ryu_vnf_app.model.errors import InputError
from ryu_vnf_app.model.status import Trace, TraceQuery, TraceStep, Verdict
from ryu_vnf_app.model.wiring import (
    ETH_IPV4,
    ETH_IPV6,
    ICMP,
    ICMPV6,
    TCP,
    TRANSPORTS,
    Endpoint,
    Headers,
    switch_id,
)
from ryu_vnf_app.network.frames import Address
from ryu_vnf_app.network.hosts import Host
from ryu_vnf_app.steering.tables import Journey, Passage, Table, follow

_QUESTIONS, _LOOKS, _LOOK_S = 3, 10, 0.03  # about a second in all


def ending(world: World, journey: Journey) -> str:
    if journey.deliveries:
        return f"delivered at {', '.join(world.port_name(at) for at, _, _ in journey.deliveries)}"
    if _is_first_packet(journey):
        return "no such flow is steered now: its first packet goes to the controller, which sets it up"
    where = world.switch_name(journey.lookups[-1].at.dpid) if journey.lookups else "its first switch"
    return {
        "loop": "it goes round in a loop",
        "controller": f"{where} sends it to the controller, which drops it",
    }.get(journey.outcome, f"dropped at {where}")


def _is_first_packet(journey: Journey) -> bool:
    return journey.outcome == "controller" and len(journey.lookups) == 1


def _detail(world: World, journey: Journey, verdicts: list[Verdict]) -> str:
    text = ending(world, journey)
    dropping = next((each for each in verdicts if each.verdict == "drops"), None)
    unknown = ", ".join(each.instance or each.function for each in verdicts if each.verdict == "unknown")
    if dropping is not None and dropping.instance is None:
        return f"{text}; then {dropping.function} drops it {dropping.reason}"
    if dropping is not None and journey.outcome == "dropped":
        return f"{text}: {dropping.instance} drops it {dropping.reason}"
    if unknown and (journey.deliveries or _is_first_packet(journey)):
        proviso = " unless a function drops it" if journey.deliveries else ""
        return f"{text}{proviso}; the verdict of {unknown} is unknown"
    return text


class Tracing:
    """One question. Raises InputError if it describes no packet."""

    def __init__(self, world: World, query: TraceQuery) -> None:
        try:
            src, dst = ip_address(query.src), ip_address(query.dst)
        except ValueError as error:
            raise InputError(str(error)) from None
        if src.version != dst.version:
            raise InputError(f"{src} and {dst} mix IPv4 and IPv6")
        proto = query.proto
        if proto is None:
            proto = TCP if query.port is not None else {4: ICMP, 6: ICMPV6}[src.version]
        if query.port is not None and proto not in TRANSPORTS:
            raise InputError("a port needs the protocol to be tcp, udp or sctp")
        self._world, self._src, self._dst, self._vlan = world, src, dst, query.vlan
        self._headers = {
            "eth_type": ETH_IPV4 if src.version == 4 else ETH_IPV6,
            "ip_proto": proto,
            f"ipv{src.version}_src": int(src),
            f"ipv{src.version}_dst": int(dst),
        }
        if name := TRANSPORTS.get(proto):
            self._headers.update({f"{name}_src": query.src_port, f"{name}_dst": query.port or 0})

    def find_hosts(
        self, look_for: Callable[[Address, Host | None, int | None], None], pause: Callable[[float], None]
    ) -> None:
        """Asks for an end that has not spoken yet, in the name of the other if that one is known."""
        world, src, dst = self._world, self._src, self._dst
        silent = [
            (one, other)
            for one, other in ((src, dst), (dst, src))
            if not (one.is_multicast or one.is_unspecified)
        ]
        for look in range(_QUESTIONS * _LOOKS):
            silent = [(one, other) for one, other in silent if known_host(world, one, self._vlan) is None]
            if not silent:
                return
            for one, other in silent if look % _LOOKS == 0 else ():
                look_for(one, known_host(world, other, self._vlan), self._vlan)
            pause(_LOOK_S)

    def _follow(
        self, tables: Mapping[int, Table], sites: Mapping[int, Site], start: Endpoint, headers: Headers
    ) -> tuple[Journey, list[Verdict]]:
        world, verdicts = self._world, dict[tuple[str, bool], Verdict]()

        def cross(passage: Passage, site: Site | None, packet: Headers) -> Headers | None:
            verdict = verdict_of(world, world.instances[passage.instance], site, packet, passage.backwards)
            verdicts[passage.instance, passage.backwards] = verdict
            if verdict.verdict == "drops":
                return None
            return passage.rewrite(packet) if passage.rewrite else packet

        wiring = wiring_of(world)
        passages = {
            end: each._replace(rewrite=partial(cross, each, sites.get(end.dpid)))
            for end, each in wiring.passages.items()
        }
        return follow(tables, wiring._replace(passages=passages), start, headers), list(verdicts.values())

    def trace(self, tables: Mapping[int, Table], sites: Mapping[int, Site]) -> Trace:
        legs = legs_of(self._world, self._src, self._dst, self._vlan)
        first, router = self._trace_leg(tables, sites, *legs[0]), legs[0][1]
        if first.outcome != "delivered" or not self._world.is_behind_router(router, self._dst):
            return first
        so_far = f"{first.detail}, to the router {router.address_for(self._headers['eth_type']) or router}"
        if (
            len(legs) == 1
            or self._world.book.nat_position(self._world.book.policies.get(first.policy or "")) is not None
        ):
            return first.model_copy(update={"detail": so_far})
        second = self._trace_leg(tables, sites, *legs[1])
        onward = f"if that sends it on from {self._world.port_name(legs[1][0].at)}"
        owner = first if first.instances or not second.policy else second
        return Trace(
            policy=owner.policy,
            chain=owner.chain,
            steps=first.steps + second.steps,
            instances=first.instances + second.instances,
            outcome=second.outcome,
            detail=f"{so_far}; {onward}, {second.detail}",
            verdicts=first.verdicts + (second.verdicts if second.instances or not first.instances else []),
        )

    def _trace_leg(
        self, tables: Mapping[int, Table], sites: Mapping[int, Site], sender: Host, receiver: Host
    ) -> Trace:
        world = self._world
        macs = {"eth_src": sender.key.mac, "eth_dst": receiver.key.mac, "vlan_vid": sender.key.vlan_vid}
        headers = {**macs, **self._headers}
        term = world.book.classifier.classify(headers, sender.at, receiver.at, world.topology.is_at)
        policy, reply = (None, False) if term is None else (term.policy, term.reply)
        journey, verdicts = self._follow(tables, sites, sender.at, headers)
        if policy is not None and _is_first_packet(journey):
            verdicts = list(foreseen_verdicts(world, policy, headers, reply))
        steps = [
            TraceStep(
                switch=switch_id(at.dpid),
                in_port=at.port,
                rule=str(rule),
                instances=[each.instance for each in passages],
            )
            for at, rule, passages in journey.lookups
        ]
        outcome, detail = journey.outcome, _detail(world, journey, verdicts)
        if policy is not None and policy.drops and len(journey.lookups) == 1 and not journey.deliveries:
            outcome, detail = (
                "dropped",
                f"dropped at {world.switch_name(sender.at.dpid)}: its policy has `action: drop`",
            )
        return Trace(
            policy=policy.name if policy else None,
            chain=[] if policy is None else policy.chain[:: -1 if reply else 1],
            steps=steps,
            instances=[passage.instance for passage in journey.passages],
            outcome=outcome,
            detail=detail,
            verdicts=verdicts,
        )
