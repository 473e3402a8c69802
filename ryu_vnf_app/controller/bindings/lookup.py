"""Finds the bindings that a flow's packets may belong to, from whichever end they come."""

from __future__ import annotations

from collections.abc import Iterator
from ipaddress import ip_network
from itertools import chain

from ryu_vnf_app.controller.bindings.table import Binding, Client, Peer, holders_on, overlap
from ryu_vnf_app.controller.routes import LiveRoute, Role
from ryu_vnf_app.controller.traffic.flow import Flow
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.model.config.values import Prefix
from ryu_vnf_app.model.wiring import IP_VERSIONS
from ryu_vnf_app.network.hosts import HostKey


def client_of(flow: Flow) -> Client:
    key = flow.key
    return ip_network(key.addresses[0]) if key.addresses else key.clients or key.src


def server_of(flow: Flow) -> Client | None:
    """If the flow has just one address at that end. A router's host stands for many."""
    return ip_network(flow.key.addresses[1]) if flow.key.addresses else None


def peers_of(flow: Flow) -> list[Peer]:
    """The surest sign first: replies may come from another MAC address than requests go to."""
    addresses = flow.key.addresses or flow.first_addresses
    return [*(addresses[1:] if addresses else ()), flow.key.dst]


def known_binding(world: World, flow: Flow, role: Role) -> Binding | None:
    """Of its client; or of its server, if the two have talked with their roles swapped."""
    subject, of_client = flow.key.subject, world.bindings.by_client.of((role, client_of(flow)))
    own = sorted((each for each in of_client if _is_open_to(world, each, flow)), key=_generality)
    turned = sorted(_turned(world, flow, role), key=_generality)
    if turned and any((subject, flow.key.dst) in each.talks for each in related_bindings(world, flow, role)):
        turned = []  # its clients have called this server before, as part of another prefix
    server = server_of(flow)
    candidates = chain(
        (each for each in own if server and (subject, server) in each.talks),
        (each for each in turned if server and (subject, client_of(flow)) in each.talks),
        (each for each in own if (subject, flow.key.dst) in each.talks),
        (each for each in turned if _was_called(world, each, flow)),
        (each for each in turned if (subject, flow.key.src) in each.talks),
        _of_its_host(world, flow, role, own),
        _of_its_addresses(world, flow, role, own),
        (each for peer in peers_of(flow) for each in own if peer in each.peers),
        turned,
        (each for each in own if not each.extra),
    )
    return next(candidates, None)


def _is_open_to(world: World, binding: Binding, flow: Flow) -> bool:
    """A split flow keeps its binding to itself, for as long as its policy exists."""
    return binding.policy == flow.key.policy or binding.policy not in world.book.policies


def _of_its_host(world: World, flow: Flow, role: Role, own: list[Binding]) -> Iterator[Binding]:
    """That had this talk while flows stood for the whole host, and that the client's own would not join."""
    server = flow.key.dst
    if role.function in world.handing_over or isinstance(client_of(flow), HostKey):
        return
    if any(server in each.peers for each in own):
        return
    for each in world.bindings.by_client.of((role, flow.key.src)):
        is_apart = each.extra or any(other.bundle.holders != each.bundle.holders for other in own)
        if is_apart and _is_open_to(world, each, flow) and server in each.peers:
            yield each


def _of_its_addresses(world: World, flow: Flow, role: Role, own: list[Binding]) -> Iterator[Binding]:
    """The other way round: one of the client's addresses had this talk, on another instance than its own."""
    talk = flow.key.subject, flow.key.dst
    for each in (
        related_bindings(world, flow, role) if own and role.function not in world.handing_over else ()
    ):
        is_apart = all(other.bundle.holders != each.bundle.holders for other in own)
        if is_apart and each.host == flow.key.src and talk in each.talks:
            yield each


def _was_called(world: World, binding: Binding, flow: Flow) -> bool:
    """Whether it has been taken for the flow's clients, which may then have had another prefix."""
    subject, client = flow.key.subject, client_of(flow)
    if (subject, client) in binding.talks:
        return True
    narrower = (each for about, each in binding.talks if about == subject and not isinstance(each, HostKey))
    if isinstance(client, HostKey):
        return any(each in binding.callers and _may_be_at_its_host(world, each, flow) for each in narrower)
    wider = (client.supernet(new_prefix=length) for length in range(client.prefixlen) if binding.callers)
    return any((subject, each) in binding.talks for each in wider) or (
        client.num_addresses > 1 and any(map(client.overlaps, narrower))
    )


def _may_be_at_its_host(world: World, clients: Prefix, flow: Flow) -> bool:
    host = world.hosts.by_key.get(flow.key.src)
    if host is None or clients.version != IP_VERSIONS.get(flow.key.eth_type):
        return False
    if any(each in clients for each in (*host.addresses, *(flow.first_addresses or ())[:1])):
        return True
    return host.routes and world.hosts.owner(clients.network_address, host.key.vlan_vid) is None


def _generality(binding: Binding) -> tuple[bool, bool]:
    return binding.policy is None, not binding.extra


def _turned(world: World, flow: Flow, role: Role) -> Iterator[Binding]:
    """Where two hosts have one flow whoever calls, the other may have been its client the last time."""
    policy, addresses = flow.policy, flow.key.addresses or flow.first_addresses
    if policy is None or not policy.symmetric or world.book.nat_position(policy) is not None:
        return
    servers: list[Client] = [*map(ip_network, addresses[1:] if addresses else ()), flow.key.dst]
    # The flow takes packets to all addresses of that host, whichever its first packet was for.
    host = None if flow.key.addresses else world.hosts.by_key.get(flow.key.dst)
    of_its_host = [ip_network(each) for each in host.addresses] if host else []
    servers += (each for each in of_its_host if each not in servers)
    found = [each for server in servers for each in world.bindings.by_client.of((role, server))]
    found += world.bindings.wide_by_host.of((role, flow.key.dst))
    # An adopted flow may not show its server's address, and that may last have been seen in another VLAN.
    called = () if addresses else world.bindings.by_caller.of((role, client_of(flow)))
    found += [each for each in called if each.host is not None and each.host.mac == flow.key.dst.mac]
    joined = policy.name in world.book.joined or flow.two_way
    for each in found if joined else ():
        by_host = flow.key.src in each.peers and (flow.key.src in each.callers or not is_routed(world, flow))
        known = by_host or (addresses and addresses[0] in each.peers)
        known = known or _was_called(world, each, flow)
        fits = not addresses or isinstance(each.client, HostKey) or addresses[1] in each.client
        fits |= each.client in of_its_host and (flow.key.subject, client_of(flow)) in each.talks
        if known and fits and _is_open_to(world, each, flow):
            yield each


def opens_doomed_connections(world: World, flow: Flow, route: LiveRoute, was_left: bool) -> bool:
    """Whether a former route crosses an instance that its client has left, and that cannot hand over.

    One that is ending may serve on, unless the route `was_left`: its successor may then have connections.
    """
    for role, holder in holders_on(route).items():
        instance, holders = world.instances[holder.instance], world.bindings.holders_of(flow, role)
        ends = not was_left and (instance.retired or instance.is_overdue(world.now))
        if holders and holder not in holders and not (instance.hands_over or ends):
            return True
    return False


def reaches_other_addresses(world: World, flow: Flow, binding: Binding) -> bool:
    """Whether a flow has the binding of one address at its server's host, but takes packets for more."""
    host, client = world.hosts.by_key.get(flow.key.dst), binding.client
    if host is None or flow.key.addresses or isinstance(client, HostKey) or binding.host != host.key:
        return False
    return host.routes or any(
        each.version == client.version and each not in client for each in host.addresses
    )


def is_routed(world: World, flow: Flow) -> bool:
    """Whether its client is behind a router."""
    host, addresses = world.hosts.by_key.get(flow.key.src), flow.key.addresses or flow.first_addresses
    return host is not None and addresses is not None and world.is_behind_router(host, addresses[0])


def related_bindings(world: World, flow: Flow, role: Role) -> list[Binding]:
    """The bindings of other clients, some of whose connections the flow takes. The widest first."""
    table, client, host = world.bindings, client_of(flow), flow.key.src
    found = [each for each in table.wide_by_host.of((role, host)) if overlap(client, each.client)]
    if isinstance(client, HostKey) or client.num_addresses > 1:
        # These may have been seen last at another host, or at none since a restart.
        known = world.hosts.by_key.get(host)
        addresses = [*(flow.first_addresses or ())[:1], *(known.addresses if known else ())]
        own = (each for each in map(ip_network, addresses) if overlap(client, each))
        found += [each for address in own for each in table.by_client.of((role, address))]
        found += table.within(role, host, flow.key.clients)
    return [each for each in found if not each.extra]
