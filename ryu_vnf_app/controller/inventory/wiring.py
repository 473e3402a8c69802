"""The learned network in the form that the model of the tables takes."""

from __future__ import annotations

from functools import partial

from ryu_vnf_app.controller.world import World
from ryu_vnf_app.model.wiring import Endpoint, Headers
from ryu_vnf_app.network.frames import CONTROLLER_MAC
from ryu_vnf_app.steering.tables import Passage, Wiring


def _translate(world: World, headers: Headers) -> Headers:
    address = world.book.translated.get(headers.get("eth_dst", 0))
    return headers if address is None else {**headers, "ipv4_src": int(address)}


def _route(own_mac: int, far_mac: int, headers: Headers) -> Headers | None:
    """A leg whose MAC address is not known yet is taken to be addressed rightly."""
    if headers.get("vlan_vid") or own_mac not in (0, headers.get("eth_dst")):
        return None
    return {**headers, "eth_src": far_mac, "eth_dst": CONTROLLER_MAC}


def wiring_of(world: World) -> Wiring:
    passages = {}
    for instance in world.instances.values():
        function = world.config.functions.get(instance.function)
        if instance.dpid is None or not instance.ports or function is None:
            continue
        first, last = (Endpoint(instance.dpid, instance.ports[end]) for end in (0, -1))
        onward = partial(_translate, world) if instance.function in world.book.slots else None
        passages[last] = Passage(instance.id, first.port, backwards=True)
        passages[first] = Passage(instance.id, None if function.tap else last.port, rewrite=onward)
        for port, own_mac, far_mac in zip(instance.ports, instance.macs, instance.macs[::-1]):
            end = Endpoint(instance.dpid, port)
            passages[end] = passages[end]._replace(rewrite=partial(_route, own_mac, far_mac))
    topology = world.topology
    links = {end: link.far_end(end) for end, link in topology.links.items()}
    down = {
        dpid: {n for n, port in switch.ports.items() if not port.up}
        for dpid, switch in topology.switches.items()
    }
    return Wiring(links, passages, down)
