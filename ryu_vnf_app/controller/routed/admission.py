"""Which packets can cross a routed appliance, and the one flow that two IP addresses have there."""

from __future__ import annotations

from ryu_vnf_app.controller.routed.address_pairs import attachment
from ryu_vnf_app.controller.traffic.flow import Flow, FlowKey
from ryu_vnf_app.controller.traffic.packets import drops
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.model.config import Policy
from ryu_vnf_app.network.hosts import End

_QUIET_PERIODS = 3  # of the counters, after which two addresses may go to other ports


class AddressesInUse(Exception):
    """The packet must wait until the rules for its addresses at other ports are gone."""


def is_routable(world: World, dropped: drops.Drops, policy: Policy, sender: End, receiver: End) -> bool:
    addresses = (sender.address, receiver.address)
    where, details = world.port_name(sender.host.at), {"src": sender.address, "dst": receiver.address}
    local = any(each.is_link_local or each.is_unspecified or each.is_multicast for each in addresses)
    # The rules behind a NAT would take packets with its address.
    if local or sender.address == receiver.address or any(map(world.book.is_translated, addresses)):
        dropped.report(drops.UNROUTABLE, where, policy=policy.name, **details)
        return False
    wanted = attachment(addresses, sender.host.key.vlan_vid, sender.host.at, receiver.host.at)
    conflict = world.flows.pairs.conflict(addresses, wanted)
    if conflict is None:
        return True
    quiet_since = world.now - _QUIET_PERIODS * max(1, world.config.timers.stats_s)
    others = world.flows.pairs.flows(addresses)
    if any(flow.active_at > quiet_since for flow in others):
        ports = " and ".join(map(world.port_name, (conflict.lower, conflict.higher)))
        dropped.report(drops.ADDRESSES_IN_USE, where, ports=ports, **details)
        return False
    for flow in others:
        world.flows.remove(flow)
    raise AddressesInUse


def routed_flow(world: World, key: FlowKey, sender: End, receiver: End) -> Flow | None:
    """Two addresses have one flow, though the MAC addresses at their ports may differ or change."""
    assert key.addresses is not None
    flows, hosts = world.flows, (sender.host.key, receiver.host.key)
    flow = flows.pairs.flow(key.policy, key.addresses)
    if flow is not None and sender.address != key.addresses[0]:
        flows.set_return_hosts(flow, hosts)
    elif flow is not None and flow.key != key:
        flows.remove(flow)
        return None
    return flow
