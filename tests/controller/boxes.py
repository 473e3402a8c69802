"""The simulated instances, and the driver that starts them."""

from dataclasses import dataclass, field, replace
from ipaddress import IPv4Address

from ryu_vnf_app.model.config.programs import Firewall, Limiter, Nat, StatefulFirewall
from ryu_vnf_app.model.wiring import ETH_PROBE
from ryu_vnf_app.network import frames
from ryu_vnf_app.vnf.driver import HANDOVER, DriverError, Running, Unreachable
from tests.controller.connections import Key, is_selected
from tests.controller.traffic import ICMP, Alias

_LOST_MACS = {"eth_src": 0x02AA00000001, "eth_dst": 0x02AA00000002}


@dataclass(eq=False)
class Box:
    id: str
    function: str
    ends: list = field(repr=False)
    hung: bool = False
    tap: bool = False
    addresses: tuple = ()  # of a NAT
    connections: dict = field(default_factory=dict, repr=False)  # its alias, and whether a fragment opened it
    hands_over: bool = False
    state: dict = field(default_factory=dict, repr=False)  # of a stateful function: see `connections`

    def carry(self, packet, entrance):
        """Moves a packet to the other side. Returns whether it comes out."""
        backwards = None if len(self.ends) == 1 else entrance != self.ends[0]
        packet.at = self.ends[0 if backwards else -1]
        packet.crossed = (*packet.crossed, (self, backwards))
        if not self.addresses or packet.headers["eth_type"] == ETH_PROBE:
            return True
        datagram = packet.datagram
        if datagram is None or datagram.version != 4 or packet.headers["vlan_vid"]:
            return False
        return self._restore(packet) if backwards else self._translate(packet)

    def _translate(self, packet):
        """As in the built-in NAT, a connection's first frame decides its address, by its MAC address."""
        datagram = packet.datagram
        connection, port = datagram.connection, datagram.src_port + 1000 * datagram.sender.number
        aliases = [Alias(address, port) for address in self.addresses]
        asked = next((alias for alias in aliases if alias.mac == packet.headers["eth_dst"]), None)
        if asked is None:
            return False
        packet.alias, by_fragment = self.connections.setdefault(connection, (asked, bool(datagram.fragment)))
        packet.mixed = len(aliases) > 1 and (by_fragment or bool(datagram.fragment))
        self._rewrite(packet, datagram.frame(packet.serial, packet.alias))
        return True

    def _restore(self, packet):
        datagram = packet.datagram
        alias, by_fragment = self.connections.get(datagram.answer().connection, (None, False))
        if alias is None or (alias, alias.mac) != (datagram.to_alias, packet.headers["eth_dst"]):
            return False
        packet.mixed = len(self.addresses) > 1 and (by_fragment or bool(datagram.fragment))
        self._rewrite(packet, datagram._replace(to_alias=None).frame(packet.serial))
        return True

    def _rewrite(self, packet, data):
        packet.load(data)
        packet.headers = {**packet.headers, **_LOST_MACS, "vlan_vid": 0}


@dataclass(eq=False)
class Router(Box):
    """It takes only untagged frames for its own MAC address, and must get answers from its next hop."""

    net: object = field(default=None, repr=False)
    macs: list = field(default_factory=list)
    answers_ping: bool = True
    next_hop: IPv4Address = IPv4Address("192.0.2.99")  # noqa: RUF009
    known: dict = field(
        default_factory=dict, repr=False
    )  # by leg: the next hop's MAC address, and since when
    asked_at: dict = field(default_factory=dict, repr=False)

    def address(self, leg):
        return IPv4Address("192.0.2.2") + 4 * leg

    def carry(self, packet, entrance):
        leg, headers = self.ends.index(entrance), packet.headers
        if headers["vlan_vid"] or headers["eth_dst"] not in (self.macs[leg], frames.BROADCAST):
            return False
        if packet.datagram is None:
            self._answer(leg, packet)
            return False
        out = len(self.ends) - 1 - leg
        mac = self._next_hop_mac(out)
        packet.at, packet.headers = self.ends[out], {**headers, "eth_src": self.macs[out], "eth_dst": mac}
        packet.crossed = (*packet.crossed, (self, None if len(self.ends) == 1 else bool(leg)))
        return mac is not None

    def _next_hop_mac(self, leg):
        """An entry is confirmed every 2 s, and forgotten a second after a question without an answer."""
        now = self.net.now
        if self.asked_at.get(leg, now) < now - 1:
            self.known.pop(leg, None)
        if self.known.get(leg, (None, 0))[1] < now - 2:
            self.asked_at.setdefault(leg, now)
            question = frames.arp(
                1, self.macs[leg], int(self.address(leg)), frames.BROADCAST, int(self.next_hop)
            )
            self.net.inject(self.ends[leg], question)
        return self.known.get(leg, (None, 0))[0]

    def _answer(self, leg, packet):
        headers, own, mac = packet.headers, self.address(leg), self.macs[leg]
        if headers.get("arp_op") == 2 and headers["arp_spa"] == int(self.next_hop):
            self.known[leg] = headers["eth_src"], self.net.now
            self.asked_at.pop(leg, None)
        elif headers.get("arp_op") == 1 and headers["arp_tpa"] == int(own):
            self.net.inject(
                self.ends[leg], frames.arp(2, mac, int(own), headers["eth_src"], headers["arp_spa"])
            )
            self._next_hop_mac(leg)
        elif headers.get("ip_proto") == ICMP and headers.get("ipv4_dst") == int(own) and self.answers_ping:
            echo = frames.ipv4(own, IPv4Address(headers["ipv4_src"]), ICMP, b"\0" + packet.data[35:58])
            self.net.inject(self.ends[leg], frames.ethernet(headers["eth_src"], mac, 0, 0x0800, echo))


class Driver:
    """With `net.hands_over`, it has the optional actions that the netns driver has."""

    def __init__(self, net, dpid):
        self.net, self.dpid = net, dpid
        self.actions = HANDOVER | {"update"} if net.hands_over else frozenset()

    def _reach(self):
        if self.dpid in self.net.unreachable_sites:
            raise Unreachable("no route to host")

    def start(self, spec):
        self.net.starts.append(spec)
        self._reach()
        if self.dpid in self.net.broken_sites or self.net.is_broken(spec):
            raise DriverError("out of memory")
        box = self.net.add_box(spec.id, spec.function, self.dpid, tap=spec.settings.tap)
        box.addresses = spec.addresses
        ports = tuple(end.port for end in box.ends)
        run, actions = spec.settings.run, set()
        if self.actions and isinstance(run, (Firewall, Limiter, Nat, StatefulFirewall)):
            box.hands_over, box.kind = isinstance(run, (Nat, StatefulFirewall)), run.kind
            actions = self.actions if box.hands_over else {"update"}
        self.net.managed[spec.id] = Running(
            spec.id, spec.function, self.dpid, ports, spec.revision, spec.addresses, True, frozenset(actions)
        )
        return self.net.managed[spec.id]

    def stop(self, name):
        self._reach()
        if self.net.managed.pop(name, None):
            self.net.ledger.lose(self.net.boxes[name], list(self.net.boxes[name].state), "was stopped")
            for end in self.net.boxes.pop(name).ends:
                del self.net.behind[end]
                self.net.set_port(end, None)

    def running(self):
        self._reach()
        return [each for each in self.net.managed.values() if each.dpid == self.dpid]

    def _box(self, name):
        self._reach()
        if name not in self.net.managed or self.net.rng.random() < self.net.driver_faults:
            raise DriverError("it fails")
        return self.net.boxes[name]

    @staticmethod
    def _tracked(box):
        """Each connection's key, and what a driver reports of it."""
        if not box.addresses:
            return {key: key.report() for key in box.state}
        translated = ((Key(request, box.function), alias) for request, (alias, _) in box.connections.items())
        return {key: key.report(alias.ip) for key, alias in translated}

    def _selected(self, box, selection):
        found = self._tracked(box).items()
        return {key: each for key, each in found if is_selected(selection, each, key.request.src_port)}

    def connections(self, name):
        return list(self._tracked(self._box(name)).values())

    def export_state(self, name, selection):
        box = self._box(name)
        return [(k, box.state.get(k), box.connections.get(k.request)) for k in self._selected(box, selection)]

    def import_state(self, name, state, final):
        box = self._box(name)
        for key, life, translation in state:
            if life is not None and (key not in box.state or not life.over):
                box.state[key] = life
            is_news = key.request not in box.connections or (life is not None and not life.over)
            if translation is not None and translation[0].ip in box.addresses and is_news:
                box.connections[key.request] = translation
        return []

    def forget(self, name, selection):
        box = self._box(name)
        selected = self._selected(box, selection)
        if selection.address is not None:
            self.net.ledger.excuse_mistaken(box, [key.request for key in selected])
        return self._remove(box, selected, "was told to forget")

    def _remove(self, box, selected, how):
        self.net.ledger.lose(box, [key for key in selected if key in box.state], how)
        for key in selected:
            box.connections.pop(key.request, None)
        return list(selected.values())

    def update(self, spec):
        box = self._box(spec.id)
        if spec.settings.run.kind != box.kind:
            return None
        gone = {
            k: each for k, each in self._tracked(box).items() if each.address not in (None, *spec.addresses)
        }
        box.addresses = spec.addresses
        self.net.managed[spec.id] = replace(
            self.net.managed[spec.id], revision=spec.revision, addresses=spec.addresses
        )
        return self._remove(box, gone, "lost an address")
