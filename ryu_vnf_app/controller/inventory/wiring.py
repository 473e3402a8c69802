"""The learned network in the form that the model of the tables takes."""

from __future__ import annotations

from functools import partial

from ryu_vnf_app.controller.world import World
from ryu_vnf_app.model.wiring import Endpoint, Headers
from ryu_vnf_app.steering.tables import Passage, Wiring


def _translate(world: World, headers: Headers) -> Headers:
    address = world.book.translated.get(headers.get("eth_dst", 0))
    return headers if address is None else {**headers, "ipv4_src": int(address)}


def wiring_of(world: World) -> Wiring:
    passages = {}
    for instance in world.instances.values():
        function = world.config.functions.get(instance.function)
        if instance.dpid is None or not instance.ports or function is None:
            continue
        first, last = (Endpoint(instance.dpid, instance.ports[end]) for end in (0, -1))
        rewrite = partial(_translate, world) if instance.function in world.book.slots else None
        passages[last] = Passage(instance.id, first.port, backwards=True)
        passages[first] = Passage(instance.id, None if function.tap else last.port, rewrite=rewrite)
    topology = world.topology
    links = {end: link.far_end(end) for end, link in topology.links.items()}
    down = {
        dpid: {n for n, port in switch.ports.items() if not port.up}
        for dpid, switch in topology.switches.items()
    }
    return Wiring(links, passages, down)
