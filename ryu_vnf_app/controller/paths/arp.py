"""The rendered paths that let ARP and neighbour discovery go on without the controller."""

from __future__ import annotations

from ryu_vnf_app.controller.paths.walks import links_along
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.model.wiring import (
    ADVERTISEMENT,
    ETH_ARP,
    ETH_IPV6,
    ICMPV6,
    SOLICITATION,
    Endpoint,
)
from ryu_vnf_app.network.frames import ARP_REPLY, ARP_REQUEST
from ryu_vnf_app.network.hosts import Host, HostKey
from ryu_vnf_app.steering.entries import (
    PUNT,
    Kind,
    Priority,
    cookie,
    exact,
    join,
)
from ryu_vnf_app.steering.rendered_paths import (
    Choice,
    ClassifierRule,
    Path,
    RenderedPath,
    Step,
    plain_segment,
)


def resolution_path(world: World, dpid: int, host: Host) -> RenderedPath:
    """Takes ARP and neighbour discovery from a switch's edge to one host; the controller gets a copy."""
    walk = world.topology.shortest_walk(dpid, host.at.dpid)
    if walk is None:
        return ()
    segment = plain_segment(Path(1, Endpoint(dpid, 0), host.at, links_along(world, walk)))
    arp = [exact(arp_tpa=int(address)) for address in host.addresses if address.version == 4]
    discovery = [
        exact(ip_proto=ICMPV6, icmpv6_type=SOLICITATION, ipv6_nd_target=int(address))
        for address in host.addresses
        if address.version == 6 and world.topology.switches[dpid].abilities.icmpv6_type
    ]
    if discovery:
        discovery.append(exact(ip_proto=ICMPV6, icmpv6_type=ADVERTISEMENT, eth_dst=host.key.mac))
    # Addressed to the host itself, the frame also tells a later controller whose rule this is.
    first, rules = (*PUNT, ("eth_dst", host.key.mac)), []
    for eth_type, found in ((ETH_ARP, arp), (ETH_IPV6, discovery)):
        common = exact(eth_type=eth_type, vlan_vid=host.key.vlan_vid)
        matches = tuple((Priority.RESOLVE, join(common, match)) for match in found)
        if matches:
            mark = cookie(Kind.RESOLVE)
            rules.append(
                ClassifierRule(
                    dpid, None, matches, mark, (Choice(1, first, segment),), host.key.vlan_vid, eth_type
                )
            )
    return tuple(rules)


def arp_answer(
    at: Endpoint, priority: int, host: HostKey, theirs: int, ours: int, our_mac: int
) -> ClassifierRule:
    """Turns the question that a host sends from one address for another into its answer."""
    vlan_vid, mac = host
    question = exact(eth_type=ETH_ARP, eth_src=mac, arp_op=ARP_REQUEST, arp_spa=theirs, arp_tpa=ours)
    answer = {"eth_src": our_mac, "arp_sha": our_mac, "arp_spa": ours, "arp_op": ARP_REPLY}
    answer.update(eth_dst=mac, arp_tha=mac, arp_tpa=theirs)
    asking = priority, join(question, exact(in_port=at.port, vlan_vid=vlan_vid))
    back = Choice(1, tuple(answer.items()), (Step(*at),))
    return ClassifierRule(*at, (asking,), cookie(Kind.RESOLVE), (back,), vlan_vid, ETH_ARP)
