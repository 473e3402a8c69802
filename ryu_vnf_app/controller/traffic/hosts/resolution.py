"""Relays ARP, neighbour and router discovery, and broadcasts, and asks for hosts.

Nothing goes further than the cables do: switches that no link joins are separate networks.
"""

from __future__ import annotations

from collections import defaultdict
from ipaddress import IPv4Address

from ryu_vnf_app.controller.outside import Wire
from ryu_vnf_app.controller.policy_book import mac_of
from ryu_vnf_app.controller.traffic.packets import drops
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.model.wiring import VLAN_PRESENT, Endpoint, is_multicast
from ryu_vnf_app.network import frames
from ryu_vnf_app.network.frames import ARP_REPLY, CONTROLLER_MAC, Address, Frame
from ryu_vnf_app.network.hosts import Host, HostKey
from ryu_vnf_app.network.rates import Budget
from ryu_vnf_app.network.recent import RecentFrames

_Flood = list[tuple[int, tuple[int, ...]]]  # for each message, its switch and its ports
_MESSAGES_PER_PACKET = 20  # that a port's floods may cost, for each packet that it may hand over
_MOST_OUTPUTS, _MOST_PLANS = 256, 100


class Resolution:
    def __init__(self, world: World, wire: Wire, recent: RecentFrames, dropped: drops.Drops) -> None:
        self._world, self._wire, self._recent, self._dropped = world, wire, recent, dropped
        self._floods: dict[tuple[int | None, int], _Flood] = {}  # by the part of the network, and the VLAN
        self._budgets: dict[Endpoint, Budget] = defaultdict(Budget)

    def relay(self, sender: Host, frame: Frame, relayed: bool) -> None:
        """`relayed`: the switch has already passed it on, and this is a copy."""
        world, headers, vlan_vid = self._world, frame.headers, sender.key.vlan_vid
        asked = frame.asked_address
        if isinstance(asked, IPv4Address) and mac_of(asked) in world.book.translated:
            answer = frames.arp(
                ARP_REPLY, mac_of(asked), int(asked), sender.key.mac, headers["arp_spa"], vlan_vid
            )
            self._wire.emit(sender.at.dpid, answer, [sender.at.port])
            return
        if headers["eth_dst"] == CONTROLLER_MAC:
            return
        repeated = self._recent.note(frame.data, sender.at)
        if not is_multicast(headers["eth_dst"]):
            receiver = world.hosts.by_key.get(HostKey(vlan_vid, headers["eth_dst"]))
        elif asked is None or repeated:  # asked again, it had no answer where its address was last seen
            receiver = None
        else:
            receiver = world.hosts.by_address.get((vlan_vid, asked))
        if (
            receiver is None
            or receiver is sender
            or not world.topology.connects(sender.at.dpid, receiver.at.dpid)
        ):
            self.flood(frame.data, sender.at)
        elif receiver.at != sender.at:
            sender.neighbour, receiver.neighbour = receiver.key, sender.key
            if not relayed:
                self._wire.emit(receiver.at.dpid, frame.data, [receiver.at.port])

    def flood(self, data: bytes, came_from: Endpoint, also_back: bool = False) -> None:
        """Straight to the edge ports and over no link, so loops cannot matter."""
        world = self._world
        plan = self._plan_flood(came_from.dpid, frames.tag_of(data))
        budget = _MESSAGES_PER_PACKET * world.config.limits.packets_per_port
        if came_from.port and not self._budgets[came_from].spend(
            world.now, budget, min(len(plan), budget // 4)
        ):
            self._dropped.report(drops.BROADCASTS, world.port_name(came_from))
            return
        world.journal.counters["floods"] += 1
        self._recent.renew(data, came_from)
        for dpid, ports in plan:
            if dpid == came_from.dpid and not also_back:
                ports = tuple(port for port in ports if port != came_from.port)
            if ports:
                self._wire.emit_at_once(dpid, data, ports)

    def _plan_flood(self, start: int, vlan_vid: int) -> _Flood:
        topology = self._world.topology
        question = topology.part_of.get(start), vlan_vid
        if self._world.needs_refresh or len(self._floods) > _MOST_PLANS:
            self._floods.clear()
        if question not in self._floods:
            plan = self._floods[question] = []
            for dpid, switch in topology.switches.items():
                ports = tuple(switch.flood_ports(vlan_vid)) if topology.connects(start, dpid) else ()
                size = _MOST_OUTPUTS if switch.has_many_outputs else 1
                plan += ((dpid, ports[at : at + size]) for at in range(0, len(ports), size))
        return self._floods[question]

    def forget_ports(self) -> None:
        """For when they may have changed."""
        self._floods.clear()
        self._budgets = defaultdict(
            Budget, {at: b for at, b in self._budgets.items() if self._world.topology.port(at)}
        )

    def seek(self, address: Address, sender: Host) -> None:
        """Asks everyone for a host that `sender` has a packet for."""
        question = self._question(address, sender.key.vlan_vid, sender)
        if not self._recent.note(question, sender.at):
            self.flood(question, sender.at, also_back=True)

    def look_for(self, address: Address, asker: Host | None, vlan: int | None) -> None:
        """Asks at every edge port: in that VLAN or the asker's, or else untagged and in each known one."""
        world = self._world
        vlans = {asker.key.vlan_vid} if asker else {0, *(key.vlan_vid for key in world.hosts.by_key)}
        for vlan_vid in vlans if vlan is None else [vlan and VLAN_PRESENT | vlan]:
            for dpid in set(world.topology.part_of.values()):
                self.flood(self._question(address, vlan_vid, asker), Endpoint(dpid, 0))

    def ask(self, host: Host, at: Endpoint, address: Address | None = None) -> None:
        """Asks at one port whether a known host is there: by one address, or by all that it has."""
        neighbour = host.neighbour and self._world.hosts.by_key.get(host.neighbour)
        asker = neighbour if neighbour and neighbour.at != at else None  # or the answer would not come here
        for each in [address] if address else host.addresses or filter(None, [host.sent_from]):
            self._wire.emit(at.dpid, self._question(each, host.key.vlan_vid, asker), [at.port])

    def _question(self, address: Address, vlan_vid: int, asker: Host | None) -> bytes:
        """A host that filters by reverse path answers only an address that it has a route to."""
        if asker is None or address.version == 6:
            return frames.question(address, vlan_vid)
        unclaimed = (
            asker.sent_from is not None and (vlan_vid, asker.sent_from) not in self._world.hosts.by_address
        )
        known = asker.addresses or (list(filter(None, [asker.sent_from])) if unclaimed else [])
        own = [each for each in known if isinstance(each, IPv4Address) and each != address]
        nearest = min(own, key=lambda each: int(each) ^ int(address), default=None)
        return frames.question(address, vlan_vid, None if nearest is None else (asker.key.mac, nearest))
