"""Finds the hosts whose MAC addresses a packet has. Across a router, it comes into the switches twice."""

from __future__ import annotations

from collections.abc import Iterator

from ryu_vnf_app.controller.world import World
from ryu_vnf_app.model.status import NotFound
from ryu_vnf_app.model.wiring import vlan_id
from ryu_vnf_app.network.frames import Address
from ryu_vnf_app.network.hosts import Host

Leg = tuple[Host, Host]  # the sender of a frame, and its receiver


def _is_in(host: Host, vlan: int | None) -> bool:
    return vlan in (None, vlan_id(host.key.vlan_vid))


def known_host(world: World, address: Address, vlan: int | None) -> Host | None:
    """The one that has the address, or has sent from it, or whose flows have it."""

    def candidates() -> Iterator[Host | None]:
        hosts = world.hosts.by_key
        yield from (host for host in hosts.values() if address in host.addresses)
        yield from (host for host in hosts.values() if host.sent_from == address)
        for flow in world.flows.by_id.values():
            key = flow.key
            if key.clients is not None and address in key.clients:
                yield hosts.get(key.src)
            ends = zip((key.src, key.dst), flow.known_addresses or ())
            yield from (hosts.get(end) for end, own in ends if own == address)

    return next((host for host in candidates() if host is not None and _is_in(host, vlan)), None)


def _uplink(world: World, address: Address, vlan: int | None) -> Host:
    for host in world.hosts.by_key.values():
        if (port := world.topology.port(host.at)) and port.declared == "uplink" and _is_in(host, vlan):
            return host
    where = "" if vlan is None else f" in VLAN {vlan}"
    raise NotFound(f"no host answers for {address}{where}, and no router is known on an uplink")


def _gateway(world: World, host: Host) -> Host | None:
    return next(filter(None, map(world.hosts.by_key.get, sorted(host.gateways))), None)


def _seen_legs(world: World, src: Address, dst: Address) -> list[Leg]:
    """Those of the flows that packets between these addresses are known to have."""
    hosts, found = world.hosts.by_key, []
    for flow in world.flows.by_id.values():
        if flow.kind != "from-nat" and flow.known_addresses in ((src, dst), (dst, src)):
            sender, receiver = map(hosts.get, flow.hosts(backwards=flow.known_addresses != (src, dst)))
            found += [(sender, receiver)] if sender and receiver else []
    return found


def legs_of(world: World, src: Address, dst: Address, vlan: int | None) -> list[Leg]:
    """One; or one to a router, and one from there to a receiver that is attached too. Raises NotFound."""
    seen, last = _seen_legs(world, src, dst), known_host(world, dst, None)
    first = known_host(world, src, vlan) or _uplink(world, src, vlan)
    own_vlan = vlan_id(first.key.vlan_vid)
    near, gateway = known_host(world, dst, own_vlan), _gateway(world, first)
    leg = next((each for each in seen if each[0] is first), None)
    if leg is None:
        # The hosts' masks are unknown, but two that use different gateways are on different subnets.
        is_remote = near is None or (near.gateways and near.gateways.isdisjoint(first.gateways))
        leg = first, (gateway if is_remote else None) or near or last or _uplink(world, dst, vlan)
    if last is None or dst not in last.addresses or dst in leg[1].addresses or leg[1] is last:
        return [leg]
    router = next((sender for sender, receiver in seen if receiver is last), None) or _gateway(world, last)
    return [leg] if router is None or router is first else [leg, (router, last)]
