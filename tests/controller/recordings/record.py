"""Records what release 0.1.0 leaves in the switches and in `state_dir`, for `test_upgrade.py`.

It runs that release in that release's own simulation. With a checkout of it in RELEASE, and from here:

    PYTHONHASHSEED=0 PYTHONPATH=RELEASE python record.py

A recording stands for stored data, so it is never made again to suit a later release. Add files instead.

Format 1 is a JSON object:

    trunks      both ends of each, as switch and port
    hosts       number, switch, port and VLAN ids; host N has MAC address N, 10.0.0.N and fd00::N
    instances   appliances, and with a `revision` those that a driver runs
    config      the configuration
    state       the content of `state.json`
    rules       switch, priority, match, actions and cookie
    groups      switch, id, type and buckets, each with actions, weight and watched port
    flows       packets that were delivered at once, with the instances that each crossed
    questions   sender, target and VLAN id of ARP requests that the switches alone got answered

Matches and actions are `name=value` or `name=value/mask`, in hex, under the names of OpenFlow.
"""

import json
import struct
import tempfile
from ipaddress import IPv4Address, IPv6Address
from pathlib import Path

from ryu_vnf_app import __version__
from ryu_vnf_app.model.config import Policy
from ryu_vnf_app.model.wiring import ETH_ARP, ETH_IPV4, ETH_IPV6, ETH_PROBE, VLAN_PRESENT
from ryu_vnf_app.network import frames
from ryu_vnf_app.steering.entries import Group, Rule
from ryu_vnf_app.steering.oxm import EXACT
from tests.controller.simulation import Box, Network

FORMAT = 1
TRIANGLE = [(1, 2), (2, 3), (3, 1)]
TCP, UDP = 6, 17
NAT_MACS = 0x0276 << 32


def ip6(number):
    return (IPv6Address("fd00::") + number).packed


def ipv6(src, dst, proto, body):
    return struct.pack("!IHBB", 6 << 28, len(body), proto, 255) + src + dst + body


def tag(vlan):
    return vlan and VLAN_PRESENT | vlan


class Recorder(Network):
    """Adds what the release's simulation lacks: taps, one-port boxes, NATs, tags, IPv6 and fragments."""

    def __init__(self, links, hosts, state_dir):
        super().__init__(0, links, hosts, state_dir)
        self.vlans = dict.fromkeys(self.hosts, (0,))
        self.flows, self.one_port, self.rewrites, self.clients = [], set(), {}, {}
        self.crossed, self.arrivals = [], []

    # Instances.

    def is_tap(self, function):
        return self.config["functions"].get(function, {}).get("tap", False)

    def addresses(self, box):
        return self.managed[box.id].addresses if box.id in self.managed else self.rewrites.get(box.id, ())

    def add_box(self, name, function, dpid):
        ports = 1 if self.is_tap(function) or name in self.one_port else 2
        box = self.boxes[name] = Box(name, function, [self.new_port(dpid) for _ in range(ports)])
        self.behind.update(dict.fromkeys(box.ends, box))
        return box

    def leave(self, packet, out, hops=0):
        box = self.behind.get(out)
        if box is None:
            super().leave(packet, out, hops)
            return
        self.crossed.append(box.id)
        backwards = out != box.ends[0]
        if self.addresses(box) and packet.headers["eth_type"] != ETH_PROBE:
            packet.headers = self.translated(packet.headers, backwards)
        if not self.is_tap(box.function):
            packet.at = box.ends[0 if backwards else -1]
            self.arrive(packet, hops + 1)

    def translated(self, headers, backwards):
        """Like the built-in NAT, it takes its address from the frame's MAC address, and keeps neither MAC."""
        lost = {"eth_src": 0x02AA00000001, "eth_dst": 0x02AA00000002}
        if backwards:
            return {**headers, **lost, "ipv4_dst": self.clients[headers["ipv4_dst"]]}
        address = headers["eth_dst"] ^ NAT_MACS
        self.clients[address] = headers["ipv4_src"]
        return {**headers, **lost, "ipv4_src": address}

    # Hosts.

    def deliver(self, packet, host):
        headers = packet.headers
        if headers["eth_dst"] == host.mac:
            self.arrivals.append((host.number, headers))
        asked = headers.get("arp_op") == 1 and headers["arp_tpa"] == int(host.ip)
        if asked and headers["vlan_vid"] in map(tag, self.vlans[host.number]):
            asker = headers["eth_src"], headers["arp_spa"], headers["vlan_vid"]
            self.inject(host.at, frames.arp(2, host.mac, int(host.ip), *asker))

    def announce(self, host):
        for vlan in self.vlans[host.number]:
            self.inject(host.at, frames.arp(2, host.mac, int(host.ip), frames.BROADCAST, 0, tag(vlan)))
        if any(each.get("version") == 6 and host.number in (each["src"], each["dst"]) for each in self.flows):
            advertisement = struct.pack("!BBHI", 136, 0, 0, 1 << 29) + ip6(host.number)
            body = ipv6(ip6(host.number), IPv6Address("ff02::1").packed, 58, advertisement)
            self.inject(host.at, frames.ethernet(0x333300000001, host.mac, 0, ETH_IPV6, body))

    def flow(self, src, dst, port, **details):
        """`details`: proto, version, vlan, fragment, mbps, and `answered` if replies come."""
        self.flows.append({"src": src, "dst": dst, "port": port, **details})

    def frame(self, flow, src, dst, ports, alias=None):
        self.sent += 1
        proto, fragment = flow.get("proto", UDP), flow.get("fragment")
        body = struct.pack("!HHI4xH6x", *ports, self.sent, 0x5010)
        if flow.get("version") == 6:
            if fragment:
                proto, body = 44, struct.pack("!BxHI", proto, 1 if fragment == "first" else 8, 0) + body
            eth_type, packet = ETH_IPV6, ipv6(ip6(src.number), ip6(dst.number), proto, body)
        else:
            piece = {None: 0, "first": 0x2000, "later": 1}[fragment]
            head = struct.pack("!BxHxxHBBxx", 0x45, 20 + len(body), piece, 64, proto)
            eth_type, packet = ETH_IPV4, head + src.ip.packed + (alias or dst.ip).packed + body
        mac = NAT_MACS | int(alias) if alias else dst.mac
        return frames.ethernet(mac, src.mac, tag(flow.get("vlan", 0)), eth_type, packet)

    def carry(self, src, dst, data, weight=100):
        """The instances that a frame crosses and its headers on arrival, if that is at once."""
        self.crossed, self.arrivals = [], []
        self.inject(src.at, data, weight)
        return next(((self.crossed[:], seen) for at, seen in self.arrivals if at == dst.number), None)

    def observe(self, flow):
        """Sends a request and perhaps its reply. Returns the flow's record, if all arrive at once."""
        src, dst, ports = self.hosts[flow["src"]], self.hosts[flow["dst"]], (50000, flow["port"])
        weight = int(flow.get("mbps", 0.02) * 1e6 / 8 * self.tick_s)
        there = self.carry(src, dst, self.frame(flow, src, dst, ports), weight)
        if there is None:
            return None
        record, alias = {**flow, "crossed": there[0]}, None
        if there[1].get("ipv4_src", int(src.ip)) != int(src.ip):
            alias = IPv4Address(there[1]["ipv4_src"])
            record["seen_as"] = str(alias)
        if record.pop("answered", False):
            back = self.carry(dst, src, self.frame(flow, dst, src, ports[::-1], alias))
            if back is None:
                return None
            record["crossed_back"] = back[0]
        return record

    def talk(self, seconds):
        end = self.now + seconds
        while self.now < end:
            before = self.now
            self.tick()
            self.tick_s = self.now - before
            for flow in self.flows:
                self.observe(flow)

    def begin(self):
        self.start()
        self.run(3)
        for host in self.hosts.values():
            self.announce(host)
        self.talk(15)

    # The recording.

    def is_answered(self, asker, target, vlan):
        question = frames.arp(1, asker.mac, int(asker.ip), frames.BROADCAST, int(target.ip), tag(vlan))
        answer = self.carry(asker, asker, question)
        return answer is not None and answer[1]["eth_type"] == ETH_ARP

    def describe(self, box):
        record = {"id": box.id, "function": box.function, "switch": box.ends[0].dpid}
        record["ports"] = [end.port for end in box.ends]
        if self.addresses(box):
            record["addresses"] = list(map(str, self.addresses(box)))
        if box.id in self.managed:
            record["revision"] = self.managed[box.id].revision
        return record

    def recording(self):
        assert self.controller.settled and not self.operations.alarms(), self.operations.alarms()
        split = {each.src for each in self.operations.flows() if len(each.routes) > 1}
        assert bool(split) == any(flow.get("split") for flow in self.flows)
        self.kill()
        flows = list(map(self.observe, self.flows))
        assert all(flows), flows
        pairs = sorted({(flow["src"], flow["dst"], flow.get("vlan", 0)) for flow in flows})
        entries = [(dpid, each) for dpid in self.switches for each in self.switches[dpid].entries.values()]
        return {
            "format": FORMAT,
            "release": __version__,
            "trunks": self.trunks,
            "hosts": [[number, *host.at, self.vlans[number]] for number, host in self.hosts.items()],
            "instances": list(map(self.describe, self.boxes.values())),
            "config": self.config,
            "state": json.loads((self.state_dir / "state.json").read_text()),
            "rules": sorted(
                [dpid, each.priority, spell(each.match), spell(each.actions), f"{each.cookie:x}"]
                for dpid, each in entries
                if isinstance(each, Rule)
            ),
            "groups": sorted(
                [dpid, each.id, each.type, [[spell(b.actions), b.weight, b.watch_port] for b in each.buckets]]
                for dpid, each in entries
                if isinstance(each, Group)
            ),
            "flows": flows,
            "questions": [
                [a, b, vlan] for a, b, vlan in pairs if self.is_answered(self.hosts[a], self.hosts[b], vlan)
            ],
        }


def spell(items):
    return " ".join(
        f"{name}=" + "/".join(f"{number:x}" for number in numbers if number != EXACT)
        for name, *numbers in items
    )


def dumps(recording):
    """A line for each item of a list, so that a person can read it."""

    def compact(value):
        return json.dumps(value, separators=(",", ":"))

    def lines(value):
        listed = value and isinstance(value, list)
        return "[\n" + ",\n".join(map(compact, value)) + "\n]" if listed else compact(value)

    return "{\n" + ",\n".join(f'"{key}":{lines(value)}' for key, value in recording.items()) + "\n}\n"


# The networks.


def mixed(state_dir, labels):
    net = Recorder(TRIANGLE, [1, 3, 1], state_dir)
    net.config["labels"] = {"kind": labels}
    net.config["functions"] = {"ids": {"run": {"kind": "counter"}}, "mirror": {"tap": True}}
    net.config["sites"] = [{"switch": 3}]
    net.one_port.add("proxy-a")
    net.vlans[2] = net.vlans[3] = (0, 7)
    net.appliance("fw-a", "fw", 2)
    net.appliance("mirror-a", "mirror", 2)
    net.appliance("proxy-a", "proxy", 1)
    return net


def vlan(state_dir):
    net = mixed(state_dir, "vlan")
    web = {"src": "10.0.0.1", "proto": "udp", "dst_port": 80}
    net.policy("web", ["fw", "mirror", "ids"], web, symmetric=True)
    net.policy("mail", ["proxy", "fw"], {"src": "10.0.0.3", "proto": "tcp", "dst_port": "24-25"})
    net.policy("six", ["ids"], {"dst": "fd00::2"}, symmetric=True)
    net.flow(1, 2, 80, answered=True)
    net.flow(1, 2, 80, fragment="later", answered=True)
    net.flow(3, 2, 25, proto=TCP, answered=True)
    net.flow(3, 2, 24, proto=TCP, vlan=7, answered=True)
    net.flow(1, 2, 443, version=6, answered=True)
    net.flow(1, 3, 7, answered=True)
    net.begin()
    return net


def mpls(state_dir):
    net = mixed(state_dir, "mpls")
    net.policy("six", ["fw", "ids"], {"src": "fd00::1", "proto": "udp", "dst_port": 53}, symmetric=True)
    net.policy("guests", ["proxy", "mirror"], {"src": "10.0.0.3", "ingress": {"switch": 1}})
    net.flow(1, 2, 53, version=6, answered=True)
    net.flow(1, 2, 53, version=6, fragment="first")
    net.flow(1, 2, 53, version=6, fragment="later")
    net.flow(3, 2, 80, vlan=7, answered=True)
    net.flow(1, 2, 7)
    net.begin()
    return net


def nat(state_dir):
    """A managed NAT whose two policies part behind it, and an appliance that rewrites."""
    net = Recorder([(1, 2), (2, 3)], [1, 1, 3, 2], state_dir)
    net.config["functions"]["nat"] = {"run": {"kind": "nat", "addresses": ["10.0.9.1", "10.0.9.2"]}}
    net.config["sites"] = [{"switch": 2}]
    net.appliance("fw-a", "fw", 1)
    net.appliance("audit-a", "audit", 3)
    net.appliance("cgn-a", "cgn", 2, stateful=True)
    net.config["appliances"][-1]["rewrites"] = {"src": "10.0.8.1"}
    net.rewrites["cgn-a"] = (IPv4Address("10.0.8.1"),)
    for name, client, chain in (
        ("guests", 1, ["fw", "nat", "audit"]),
        ("staff", 2, ["nat"]),
        ("lab", 4, ["cgn"]),
    ):
        net.policy(name, chain, {"src": f"10.0.0.{client}", "dst": "10.0.0.3"}, symmetric=True)
        net.flow(client, 3, 80, answered=True)
    net.begin()
    return net


def operated(state_dir):
    """A policy and a drain from the API. The drained instance is stateful, so it still has a flow."""
    net = Recorder([(1, 2)], [1, 2, 1, 1], state_dir)
    net.appliance("fw-a", "fw", 1, stateful=True)
    net.appliance("fw-b", "fw", 2, at={"2": {"cost": 5}})
    net.appliance("ids-a", "ids", 2)
    net.policy("web", ["fw"], {"proto": "udp", "dst_port": 80}, symmetric=True)
    net.flow(1, 2, 80, answered=True)
    net.begin()
    net.operations.drain("fw-a")
    net.operations.put_policy(Policy(name="look", match={"src": "10.0.0.4"}, chain=["ids"]))
    net.flow(3, 2, 80, answered=True)
    net.flow(4, 2, 80)
    net.talk(15)
    return net


def split(state_dir):
    net = Recorder([(1, 2), (2, 3)], [1, 3, 1], state_dir)
    net.config["functions"]["fw"] = {"run": {"kind": "counter"}, "capacity_mbps": 10}
    net.config["sites"] = [{"switch": 2}]
    net.appliance("ids-a", "ids", 3)
    net.policy("web", ["fw", "ids"], {"proto": "udp", "dst_port": "80-83"}, symmetric=True)
    for port in range(80, 84):
        net.flow(1, 2, port, mbps=3.5, answered=True, split=True)
    net.flow(3, 2, 80, answered=True)
    net.begin()
    return net


if __name__ == "__main__":
    for build in (vlan, mpls, nat, operated, split):
        with tempfile.TemporaryDirectory() as folder:
            text = dumps(build(Path(folder)).recording())
        Path(__file__).with_name(f"{__version__}-{build.__name__}.json").write_text(text)
