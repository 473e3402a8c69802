"""Which of the packets that hosts send can go through a NAT."""

from __future__ import annotations

from ipaddress import IPv4Address

from ryu_vnf_app.controller.traffic.packets import drops
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.model.config import Policy
from ryu_vnf_app.network.hosts import End
from ryu_vnf_app.steering.terms import Term


def is_translatable(world: World, dropped: drops.Drops, policy: Policy, term: Term, sender: End) -> bool:
    if term.reply:
        what = "they are replies, but their requests did not come through the NAT"
    elif not isinstance(sender.address, IPv4Address):
        what = "they are IPv6, and the NAT translates only IPv4"
    else:
        return True
    where = world.port_name(sender.host.at)
    dropped.report(drops.UNTRANSLATABLE, where, policy=policy.name, what=what)
    return False
