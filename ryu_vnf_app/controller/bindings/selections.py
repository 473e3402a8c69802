"""Says which of an instance's connections are those of some bindings, by the clients that opened them.

Where a host stands for its addresses, they are not all known. A copy then takes too much rather than too
little, which does no harm, and only what is certain is removed.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from ipaddress import ip_network

from ryu_vnf_app.controller.bindings.table import Binding, Client
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.model.config.values import Prefix
from ryu_vnf_app.network.hosts import HostKey
from ryu_vnf_app.vnf.driver import Selection

EVERYONE: tuple[Prefix, ...] = (ip_network("0.0.0.0/0"), ip_network("::/0"))


def openers(binding: Binding) -> set[Client]:
    """Whoever may have opened one of its connections."""
    answering = (flow.key.dst for flow in binding.flows if flow.two_way)
    return {binding.client, *binding.callers, *answering}


def known_prefixes(world: World, clients: Iterable[Client]) -> set[Prefix]:
    found: set[Prefix] = set()
    for client in clients:
        if not isinstance(client, HostKey):
            found.add(client)
        elif (host := world.hosts.by_key.get(client)) is not None:
            found.update(map(ip_network, host.addresses))
    return found


def _may_route(world: World, client: Client) -> bool:
    host = world.hosts.by_key.get(client) if isinstance(client, HostKey) else None
    port = None if host is None else world.topology.port(host.at)
    return host is not None and (host.routes or (port is not None and port.declared == "uplink"))


def _in_order(prefixes: Iterable[Prefix]) -> tuple[Prefix, ...]:
    return tuple(sorted(prefixes, key=lambda each: (each.version, int(each.network_address), each.prefixlen)))


def to_copy(world: World, moving: Sequence[Binding], staying: Sequence[Binding]) -> Selection:
    clients = set().union(*map(openers, moving))
    own, hosts = known_prefixes(world, clients), {each for each in clients if isinstance(each, HostKey)}
    if not hosts:
        return Selection(_in_order(own))
    # A client behind one router may come by another too.
    routers = any(_may_route(world, each) for each in hosts)
    others = (each for each in staying if each.host is not None and each.host not in hosts)
    sure = (each.client for each in others if not (routers and each.host and _may_route(world, each.host)))
    narrow = (each for each in known_prefixes(world, sure) if each.num_addresses == 1)
    return Selection(EVERYONE, _in_order(set(narrow) - own))


def to_forget(world: World, moved: Sequence[Binding], staying: Sequence[Binding]) -> Selection | None:
    """None if that could be nothing without risk."""
    others = set().union(*map(openers, staying))
    if any(_may_route(world, each) for each in others):
        return None
    if any(isinstance(each, HostKey) for each in others):  # it may be a router that has yet to show it
        moved = [each for each in moved if each.host is not None and each.host not in others]
    clients, excepted = set().union(*map(openers, moved)), known_prefixes(world, others)
    own = known_prefixes(world, clients) - excepted
    return Selection(_in_order(own), _in_order(excepted)) if own else None
