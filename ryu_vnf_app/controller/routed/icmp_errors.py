"""Delivers the ICMP errors that a routed function sends itself: time exceeded, too big, or a `reject`."""

from __future__ import annotations

from ryu_vnf_app.controller.outside import Wire
from ryu_vnf_app.controller.routes import instances_of
from ryu_vnf_app.controller.traffic.packets import drops
from ryu_vnf_app.controller.world import LiveInstance, World
from ryu_vnf_app.network import frames
from ryu_vnf_app.network.frames import Frame


class RouterErrors:
    def __init__(self, world: World, wire: Wire, dropped: drops.Drops) -> None:
        self._world, self._wire, self._dropped = world, wire, dropped

    def from_instance(self, instance: LiveInstance, frame: Frame) -> bool:
        """Returns whether the frame was an error for a host whose packet has crossed this instance."""
        world, addresses = self._world, frames.quoted_addresses(frame)
        if addresses is None or frame.address("dst") != addresses[0]:
            return False
        flows = world.flows.pairs.flows(addresses)
        flow = next((f for f in flows if instance.id in instances_of(f.path.rendering.routes)), None)
        if flow is None:
            return False
        to_client = flow.key.addresses == addresses
        sender, receiver = flow.hosts(backwards=to_client)
        start, end = (flow.dst, flow.src) if to_client else (flow.src, flow.dst)
        headers = {
            **frame.headers,
            "eth_src": sender.mac,
            "eth_dst": receiver.mac,
            "vlan_vid": receiver.vlan_vid,
        }
        term = world.book.classifier.classify(headers, start, end, world.topology.is_at)
        if term is not None and term.policy is not None and term.policy.drops:
            world.journal.deny(term.policy.name)
            return True
        if term is not None and (term.policy is None or term.policy.chain):
            policy = term.policy and term.policy.name
            self._dropped.report(drops.ROUTER_ERROR, instance.id, policy=policy, src=frame.address("src"))
            return True
        packet = frame.data[frame.payload_at :]
        data = frames.ethernet(receiver.mac, sender.mac, receiver.vlan_vid, headers["eth_type"], packet)
        self._wire.emit(end.dpid, data, [end.port])
        world.journal.counters["icmp_errors_relayed"] += 1
        return True
