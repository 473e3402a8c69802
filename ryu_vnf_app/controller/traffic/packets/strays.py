"""Deals with frames that come from another switch or an instance, and that no rule there takes."""

from __future__ import annotations

from ryu_vnf_app.controller.inventory.discovery import Discovery
from ryu_vnf_app.controller.nat.icmp_errors import IcmpErrors
from ryu_vnf_app.controller.nat.packets import NatPackets
from ryu_vnf_app.controller.routed.icmp_errors import RouterErrors
from ryu_vnf_app.controller.traffic.packets import drops
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.model.wiring import ETH_MPLS, VLAN_PRESENT, Endpoint, is_multicast, mac_text
from ryu_vnf_app.network.frames import Frame
from ryu_vnf_app.network.hosts import HostKey
from ryu_vnf_app.network.switches import Port


class Strays:
    def __init__(
        self,
        world: World,
        dropped: drops.Drops,
        discovery: Discovery,
        errors: IcmpErrors,
        router_errors: RouterErrors,
        translated: NatPackets,
    ) -> None:
        self._world, self._dropped, self._discovery, self._errors = world, dropped, discovery, errors
        self._router_errors, self._translated = router_errors, translated

    def from_trunk(self, at: Endpoint, port: Port, frame: Frame) -> None:
        """The port may turn out to lead to a switch no more."""
        world, headers = self._world, frame.headers
        name, src, vlan_vid = world.port_name(at), headers["eth_src"], headers["vlan_vid"]
        if world.is_label(vlan_vid) or headers["eth_type"] == ETH_MPLS:
            label = f"VLAN id {vlan_vid & ~VLAN_PRESENT}" if vlan_vid else "MPLS"
            self._dropped.report(drops.UNKNOWN_LABEL, name, label=label)
        elif world.is_ours(src, port) or self._discovery.reconsider(at, port):
            return
        elif frame.resolves or not is_multicast(headers["eth_dst"]):
            # A known host's frame was sent here while the port passed for an edge.
            known = HostKey(vlan_vid, src) in world.hosts.by_key
            cause = drops.HOST_ON_LINK._replace(patience_s=5) if known else drops.HOST_ON_LINK
            self._dropped.report(cause, name, mac=mac_text(src))

    def from_instance(self, at: Endpoint, frame: Frame) -> None:
        instance = self._discovery.instance_behind.get(at)
        src, dst = frame.address("src"), frame.address("dst")
        if self._errors.from_instance(at, frame) or instance is None:
            return
        if instance.legs and (
            self._discovery.routed.on_frame(instance, at, frame)
            or self._router_errors.from_instance(instance, frame)
        ):
            return
        if src is not None and not is_multicast(frame.headers["eth_dst"]):  # the rest is its own chatter
            cause = drops.MISROUTED if instance.legs else drops.CHANGED_BY_INSTANCE
            if instance.function in self._world.book.slots:
                if self._translated.from_nat(instance, at, frame):
                    return
                if at.port == instance.ports[0]:
                    cause = drops.SHADOWED_REPLY
                elif self._world.book.is_translated(src):
                    cause = drops.OTHER_ADDRESS
            self._dropped.report(cause, instance.id, src=src, dst=dst, port=self._world.port_name(at))
