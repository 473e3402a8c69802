"""What an earlier controller's rules say of a flow through a NAT."""

from __future__ import annotations

from collections.abc import Callable
from ipaddress import ip_network
from typing import Optional

from ryu_vnf_app.controller.bindings.lookup import peers_of
from ryu_vnf_app.controller.bindings.table import Bundle, holders_on
from ryu_vnf_app.controller.policy_book import mac_of
from ryu_vnf_app.controller.routes import LiveRoutes
from ryu_vnf_app.controller.traffic.flow import Flow, FlowKey
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.model.wiring import Endpoint, Headers
from ryu_vnf_app.network.hosts import Host
from ryu_vnf_app.steering.entries import COUNTED, Kind, Rule, values
from ryu_vnf_app.steering.installed import Installed
from ryu_vnf_app.steering.tables import Journey

# The routes that begin at a rule of a switch, for a packet with these headers, and where they end.
RoutesOf = Callable[[int, Rule, Headers], tuple[LiveRoutes, Optional[Endpoint]]]


def has_true_addresses(world: World, key: FlowKey, routes: LiveRoutes, src: Host, dst: Host) -> bool:
    """Rules from before a policy gained its NAT have the policy's addresses, and not their hosts'.

    Behind the NAT, such a flow would take other clients' packets to the wrong host.
    """
    if key.addresses is None or key.policy in world.book.routed:
        return True
    translated = any(stop.function in world.book.slots for each in routes for stop in each.stops)
    return translated or (key.addresses[0] in src.addresses and key.addresses[1] in dst.addresses)


def remember_onward(
    world: World, installed: Installed, routes_of: RoutesOf, flow: Flow, name: str, journey: Journey
) -> None:
    """Finds the address that the NAT is asked for, and the routes behind it for the flow there."""
    nat = world.instances[name]
    assert flow.key.addresses is not None and flow.policy is not None
    macs = (value for each in journey.lookups for field, value in each.rule.actions if field == "eth_dst")
    address = next(filter(None, map(world.book.translated.get, macs)), None)
    if address is None or nat.dpid is None or not nat.ports or nat.function not in flow.policy.chain:
        return  # its chain, or the NAT, has changed
    flow.path.inherited_address = address
    translated = {
        "in_port": nat.ports[-1],
        "ipv4_src": int(address),
        "ipv4_dst": int(flow.key.addresses[1]),
    }
    for rule in installed.rules(nat.dpid, Kind.RECLASSIFIER):
        fields = values(rule.match)
        if rule.cookie & COUNTED and translated.items() <= fields.items():
            flow.path.inherited = routes_of(nat.dpid, rule, fields)[0]
            rest = flow.policy.chain[flow.policy.chain.index(nat.function) + 1 :]
            if flow.path.inherited and [stop.function for stop in flow.path.inherited[0].stops] == rest:
                return


def bind_behind_nat(world: World, flow: Flow) -> None:
    """The flow behind its NAT is opened only later, but its rules are newer than the record too."""
    table, address = world.bindings, flow.path.inherited_address
    if address is None or flow.key.addresses is None or not flow.path.inherited:
        return
    client, host = ip_network(address), flow.key.dst._replace(mac=mac_of(address))
    for role, holder in holders_on(flow.path.inherited[0]).items():
        if role.function in world.book.stateful:
            known = table.by_client.of((role, client))
            binding = next((each for each in known if each.bundle.holders == (holder,)), None)
            if binding is None:
                binding = table.add(client, Bundle(role, has_state=True), world.now, host)
                binding.extra, binding.knows_all_peers = bool(known), False
                table.set_holders(binding.bundle, (holder,))
            table.add_peers(binding, peers_of(flow))
