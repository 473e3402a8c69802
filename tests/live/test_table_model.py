"""The model of a table against Open vSwitch's `ofproto/trace`, packet by packet.

`verify`, `trace` and the simulation all rest on that model, so none of them can find an error in it. The
rules are those of the whole controller on random networks. `MODEL_SEEDS="0 100"` runs more of them.
"""

import json
import os
import random
import re
import socket
import struct
from collections import Counter
from ipaddress import IPv4Address, IPv6Address
from itertools import permutations
from typing import NamedTuple

import networkx as nx

from mininet_topos.lab.isolation import LAB_DIR
from ryu_vnf_app.model.wiring import ETH_ARP, ETH_IPV4, ETH_IPV6, ETH_MPLS, ETH_VLAN, VLAN_PRESENT, Endpoint
from ryu_vnf_app.network import frames
from ryu_vnf_app.openflow import codec
from ryu_vnf_app.steering.entries import (
    CONTROLLER,
    IN_PORT,
    LOCAL,
    Bucket,
    Group,
    Kind,
    Meter,
    Rule,
    exact,
    matches,
    values,
)
from ryu_vnf_app.steering.oxm import FIELDS, rule_key
from ryu_vnf_app.steering.parts import is_next_hop
from ryu_vnf_app.steering.tables import Table
from ryu_vnf_app.vnf.processes import run
from tests.controller.simulation import Network
from tests.live import faults
from tests.live.harness import wait_for
from tests.live.proxy import ERROR, FLOW_MOD, MULTIPART_REPLY, MULTIPART_REQUEST, message, messages

SEEDS = range(*map(int, os.environ.get("MODEL_SEEDS", "0 4").split()))
HELLO, GROUP_MOD, BARRIER, BARRIER_REPLY, METER_MOD = 0, 15, 20, 21, 29
PORT_DESCRIPTIONS, LIVE = 13, 4
TRANSPORTS = {6: "tcp", 17: "udp", 132: "sctp"}
FIRST, LATER = 1, 2  # fragments
GROUP_MAC = 0x01005E010203
# The datapath's name for each, where it lies and its size.
ARP_FIELDS = {
    "arp_op": ("op", 6, 2),
    "arp_sha": ("sha", 8, 6),
    "arp_spa": ("sip", 14, 4),
    "arp_tha": ("tha", 18, 6),
    "arp_tpa": ("tip", 24, 4),
}


def number(text):
    if ":" in text:
        return int(text.replace(":", ""), 16)
    return int(IPv4Address(text) if "." in text else text)


def pack(*fields):
    return b"".join(value.to_bytes(size, "big") for value, size in fields)


def build_frame(headers, fragment=0):
    """A frame with these fields. Those that its type does not have are left out."""
    get, kind, proto = Counter(headers).__getitem__, headers["eth_type"], headers.get("ip_proto", 0)
    if proto in TRANSPORTS:
        ports = pack(*((get(f"{TRANSPORTS[proto]}_{end}"), 2) for end in ("src", "dst")))
        body = ports + pack((24, 2), (0, 6), (5 << 4, 1), (0, 11))  # UDP's length, and TCP's
    else:
        body = pack((get("icmpv6_type"), 1), (0, 7), (get("ipv6_nd_target"), 16))
    if kind == ETH_IPV4:
        head = struct.pack("!BxHHHBB2x", 0x45, 20 + len(body), 1, (0, 0x2000, 3)[fragment], 64, proto)
        head += pack((get("ipv4_src"), 4), (get("ipv4_dst"), 4))
        body = head[:10] + pack((-int.from_bytes(head, "big") % 0xFFFF, 2)) + head[12:] + body
    elif kind == ETH_IPV6:
        if proto == 44:  # all that a switch sees of a later fragment
            proto, fragment = 17, LATER
        if fragment:
            proto, body = 44, struct.pack("!BxHI", proto, (0, 1, 3 << 3)[fragment], 1) + body
        ends = pack((get("ipv6_src"), 16), (get("ipv6_dst"), 16))
        body = struct.pack("!IHBB", 6 << 28, len(body), proto, 255) + ends + body
    elif kind == ETH_ARP:
        body = struct.pack("!HHBBH", 1, ETH_IPV4, 6, 4, get("arp_op"))
        body += pack((get("eth_src"), 6), (get("arp_spa"), 4), (0, 6), (get("arp_tpa"), 4))
    tags = (get("vlan_vid") & 0xFFF,) if get("vlan_vid") else ()
    return Frame(get("eth_dst"), get("eth_src"), tags, (), kind, body)


class Frame(NamedTuple):
    dst: int
    src: int
    tags: tuple  # VLAN ids, the outer one first
    labels: tuple
    eth_type: int
    body: bytes

    def __bytes__(self):
        tags = [(ETH_VLAN << 16 | tag, 4) for tag in self.tags]
        labels = [
            (each << 12 | (n == len(self.labels)) << 8 | 64, 4) for n, each in enumerate(self.labels, 1)
        ]
        return pack((self.dst, 6), (self.src, 6), *tags, (self.eth_type, 2), *labels) + self.body

    def after(self, action):
        """The frame after one action of the datapath, as `ofproto/trace` prints it."""
        name, given = action.partition("(")[0], dict(re.findall(r"(\w+)=([^,()]+)", action))
        if name == "push_vlan":
            return self._replace(tags=(int(given["vid"]), *self.tags))
        if name == "pop_vlan":
            return self._replace(tags=self.tags[1:])
        if name == "push_mpls":
            assert int(given["bos"]) == (not self.labels), action
            return self._replace(labels=(int(given["label"]), *self.labels), eth_type=ETH_MPLS)
        if name == "pop_mpls":
            return self._replace(labels=self.labels[1:], eth_type=int(given["eth_type"], 16))
        if action.startswith("set(mpls("):
            return self._replace(labels=(int(given["label"]), *self.labels[1:]))
        if action.startswith("set(eth("):
            return self._replace(**{end: number(mac) for end, mac in given.items()})
        if action.startswith("set(arp("):
            fields = {name: number(given[key]) for name, (key, _, _) in ARP_FIELDS.items() if key in given}
            return self._with_arp(fields)
        assert name in ("meter", "drop"), f"this test does not know the action {action}"
        return self

    def as_modelled(self, headers):
        """This frame, with what the model's `headers` say of the fields that a rule can change."""

        def stack(outer, under, bits):
            return (outer, *stack(under % (1 << bits), under >> bits, bits)) if outer else ()

        tags = stack(headers["vlan_vid"], headers.get("vlans_under", 0), 16)
        labels = stack(headers.get("mpls_label", 0), headers.get("labels_under", 0), 20)
        tags = tuple(tag ^ VLAN_PRESENT for tag in tags)
        frame = Frame(headers["eth_dst"], headers["eth_src"], tags, labels, headers["eth_type"], self.body)
        return frame._with_arp(headers)

    def _with_arp(self, fields):
        body = bytearray(self.body)
        for name in ARP_FIELDS.keys() & fields.keys():
            _, at, size = ARP_FIELDS[name]
            body[at : at + size] = pack((fields[name], size))
        return self._replace(body=bytes(body))


class OpenVSwitch:
    """A daemon with dummy ports. It is asked on its control socket, to spare a process for each packet."""

    def __init__(self):
        daemon = ["--pidfile", "--detach", "--log-file"]
        run(["ovsdb-tool", "create", f"{LAB_DIR}/conf.db"])
        run(["ovsdb-server", f"{LAB_DIR}/conf.db", f"--remote=punix:{LAB_DIR}/db.sock", *daemon])
        run(["ovs-vsctl", "--no-wait", "init"])
        run(["ovs-vswitchd", "--enable-dummy", "--disable-system", f"--unixctl={LAB_DIR}/control", *daemon])
        self._control = connect("control")
        self.ask("time/stop")  # or what a trace leaves for a second pass could expire before it
        self.bridges = {}

    def ask(self, command, *words):
        self._control.sendall(json.dumps({"id": 0, "method": command, "params": words}).encode())
        data = b""
        while not data.endswith(b"}") or data.count(b"{") > data.count(b"}"):
            part = self._control.recv(1 << 16)
            assert part, "ovs-vswitchd has ended"
            data += part
        answer = json.loads(data)
        assert not answer.get("error"), answer["error"]
        return answer["result"]

    def replace_bridges(self, ports):
        """`ports` has the port numbers of each switch."""
        if self.bridges:
            faults.vsctl(*(word for dpid in self.bridges for word in ("--", "del-br", f"s{dpid}")))
        steps = []
        for dpid, numbers in ports.items():
            steps += [f"add-br s{dpid}", f"set Bridge s{dpid} datapath_type=dummy fail_mode=secure"]
            for number in numbers:
                name = f"s{dpid}-{number}"
                steps += [
                    f"add-port s{dpid} {name}",
                    f"set Interface {name} type=dummy ofport_request={number}",
                ]
        faults.vsctl(*" -- ".join(steps).split())
        found = re.findall(r" (\d+)/(\d+): ", self.ask("dpif/show"))
        numbers = {inner: LOCAL if number == "65534" else int(number) for number, inner in found}
        self.bridges = {dpid: Bridge(self, f"s{dpid}", numbers) for dpid in ports}


def connect(name):
    connection = socket.socket(socket.AF_UNIX)
    connection.settimeout(30)
    connection.connect(str(LAB_DIR / name))
    return connection


class Bridge:
    """A real table and its model, with the same rules."""

    def __init__(self, daemon, name, port_numbers):
        self._daemon, self._name, self._port_numbers = daemon, name, port_numbers
        self._connection = connect(f"{name}.mgmt")
        self._connection.sendall(message(HELLO, 0))
        self._replies = messages(self._connection)
        self.model, self.rules, self.down = Table(), [], set()

    def _request(self, kind, body, reply):
        self._connection.sendall(message(kind, 0, body))
        for got, xid, answer in self._replies:
            assert got != ERROR, f"entry {xid} of {self._name} is refused: {answer[:4].hex()}"
            if got == reply:
                return answer
        raise AssertionError(f"{self._name} has hung up")

    def install(self, entries):
        for xid, entry in enumerate(sorted(entries, key=lambda entry: isinstance(entry, Rule))):
            self.model.put(entry)
            if isinstance(entry, Group):
                kind, body = GROUP_MOD, codec.group_mod(entry, codec.ADD)
            elif isinstance(entry, Meter):
                kind, body = METER_MOD, codec.meter_mod(entry, codec.ADD)
            else:  # rules share cookies, and a trace must say which one it met
                self.rules.append(entry)
                kind, body = FLOW_MOD, codec.flow_mod(entry._replace(cookie=len(self.rules)), 0, codec.ADD)
            self._connection.sendall(message(kind, xid, body))
        self._request(BARRIER, b"", BARRIER_REPLY)
        self.set_down(set())

    def set_down(self, ports):
        def dead():
            body = self._request(MULTIPART_REQUEST, struct.pack("!H6x", PORT_DESCRIPTIONS), MULTIPART_REPLY)
            return {port for port, state in struct.iter_unpack("!I32xI24x", body[8:]) if not state & LIVE}

        for port in ports ^ self.down:
            state = "down" if port in ports else "up"
            self._daemon.ask("netdev-dummy/set-admin-state", f"{self._name}-{port}", state)
        self.down = ports
        wait_for(lambda: dead() - {LOCAL} == ports, "the ports' new state")
        # Groups see it in the daemon's next round, and a round serves OpenFlow before the control socket.
        self._daemon.ask("version")
        self._request(BARRIER, b"", BARRIER_REPLY)

    def _trace(self, flow, frame):
        """The text of the trace, and the port and the frame of each packet that leaves."""
        trace = self._daemon.ask("ofproto/trace", self._name, flow, bytes(frame).hex())
        outputs, depth, action = [], 0, ""
        for letter in re.search(r"Datapath actions: (.*)", trace)[1] + ",":
            depth += (letter == "(") - (letter == ")")
            if letter != "," or depth:
                action += letter
                continue
            if action.isdigit() or "controller(" in action:
                outputs.append((self._port_numbers[action] if action.isdigit() else CONTROLLER, frame))
            elif action.startswith("recirc("):  # what was under a label is read in a second pass
                rest, more = self._trace(f"{flow},recirc_id={action[7:-1]}", frame)
                trace, outputs = trace + rest, outputs + more
            else:
                frame = frame.after(action)
            action = ""
        return trace, sorted(outputs)

    def compare(self, port, frame, headers, rng, seen):
        """Returns the port, the real frame and the model's headers of each packet that leaves."""
        headers = {**headers, "in_port": port}
        # With a hash given, a select group chooses at once, and does not ask the datapath for one.
        flow = f"in_port={'LOCAL' if port == LOCAL else port},dp_hash={rng.randrange(1, 1 << 16)}"
        trace, real = self._trace(flow, frame)
        case = f"{self._name}, with ports {self.down} down, and {headers}:\n{trace}"
        met = re.search(r"^ 0\. .*cookie (0x\w+)", trace, re.M)
        rule = self.rules[int(met[1], 16) - 1] if met else None
        candidates = self.model.matching(headers)
        top = max((each.priority for each in candidates), default=None)
        best = [each for each in candidates if each.priority == top] or [None]
        assert rule in best, f"the model takes {best[0]} at {case}"
        if rule is None:
            return []

        groups = [self.model.groups[value] for name, value in rule.actions if name == "group"]
        used = [int(number) for number in re.findall(r"using bucket (\d+)", trace)]
        bucket = 0
        for group in groups:
            seen[f"{group.type} group"] += 1
            seen["detour"] += group.type == "ff" and group.buckets[0].watch_port in self.down
            seen["standby"] += (
                len(group.buckets) > 1
                and len(group.buckets[0].actions) == 1
                and is_next_hop(group.id)
                and group.buckets[0].watch_port in self.down
            )
            seen["new way of a next hop"] += len(group.buckets) == 1 and is_next_hop(group.id)
            if group.type == "select" and used:  # the model counts only the live ones
                bucket = sum(each.watch_port not in self.down for each in group.buckets[: used[0]])
        modelled = self.model.apply(rule.actions, headers, self.down, bucket)
        said = sorted((out, frame.as_modelled(sent)) for out, sent in modelled)
        assert said == real, (
            f"the model sends {[(out, *each[:5]) for out, each in said]}, "
            f"and the switch {[(out, *each[:5]) for out, each in real]}, at {case}"
        )
        seen.update(["packet", *(name for name, _ in rule.actions)])
        seen["copies"] += len(real) > 1
        seen["split by ports"] += any(name == "udp_src" and mask == 0b1110 for name, _, mask in rule.match)
        seen["multicast"] += frame.dst == GROUP_MAC and len(real) > 1
        seen["two tags"] += len(frame.tags) > 1
        seen["tagged host"] += any(sent.tags == (10,) for _, sent in real) and rule.kind == Kind.LABEL
        names = [name for name, _ in rule.actions]
        seen["bypass"] += (
            rule.kind == Kind.LABEL and names[1:2] in (["push_vlan"], ["push_mpls"]) and "pop" not in names[0]
        )
        seen["two labels"] += len(frame.labels) > 1
        return [(out, frame.as_modelled(sent), sent) for out, sent in modelled]


class Plan(Network):
    """A random network on which the controller has steered traffic of every kind."""

    def __init__(self, seed):
        rng, size, loses_a_switch = random.Random(seed), 5, seed % 4 in (1, 2)
        graph = nx.connected_watts_strogatz_graph(size, rng.choice([2, 4]), 0.4, seed=seed)
        graph = nx.cycle_graph(9) if loses_a_switch else graph
        links = [(a + 1, b + 1) for a, b in [*graph.edges, next(iter(graph.edges))]]
        super().__init__(seed, links, [1, *(rng.randint(1, size) for _ in range(3)), size])
        self.config["labels"] = {"kind": "mpls" if seed % 2 else "vlan"}
        self.config["optimizer"] = {"time_limit_s": 0.05}
        if seed % 4 >= 2:
            self.config["switches"] = [{"switch": dpid, "port_masks": False} for dpid in self.switches]
        for name, function in enumerate(["fw", "fw", "dpi", "small", "small", "tiny", "tiny"]):
            capacity_mbps = 10 if function in ("small", "tiny") else 1000
            self.appliance(f"box{name}", function, rng.randint(1, size), capacity_mbps=capacity_mbps)
        self.appliance("near-tap", "near", 1, tap=True)  # where the first host's flows split
        self.appliance("far-tap", "far", rng.randint(2, size), tap=True)
        self.appliance("nat-a", "nat", rng.randint(1, size))
        self.config["appliances"][-1]["rewrites"] = {"src": "10.0.9.1"}

        def chain(least=0):
            return rng.sample(["fw", "dpi", "near", "far"], rng.randint(least, 3))

        def udp(ports):
            return {"proto": "udp", "dst_port": ports}

        self.policy("split", ["near", "small"], udp(70), initial_mbps=14)
        self.policy("hashed", ["tiny"], udp(71), initial_mbps=14)  # by a select group, without port masks
        self.policy("nat", [*chain(), "nat"], {**udp(72), "src": "10.0.0.0/24"}, symmetric=True)
        self.policy("range", chain(1), udp("80-85"), symmetric=rng.random() < 0.5)
        self.policy("six", chain(1), {"proto": "tcp", "dst": "fd00::/64"}, symmetric=rng.random() < 0.5)
        self.policy("subnet", chain(), {"proto": "tcp", "src": "10.0.0.0/30"}, symmetric=rng.random() < 0.5)
        self.start()
        self.until(lambda: self.controller.settled)
        self.run(2)
        self._talk(rng)
        if loses_a_switch:
            self._lose(3)

    def _lose(self, dead):
        """The tables stay as they are when the fabric has its new ways, before any flow has."""
        self.controller._follow_changes = lambda changes: None
        for index, ends in enumerate(self.trunks):
            if dead in (ends[0].dpid, ends[1].dpid):
                self.set_trunk(index, False)
        self.run(0.1)

    def deliver(self, packet, host):
        """What arrives is for the simulation's own tests to judge."""

    def _talk(self, rng):
        def send(sender, receiver, port, kind=ETH_IPV4, proto=17, vlan=0, fragment=0, **more):
            headers = {"eth_type": kind, "ip_proto": proto, "vlan_vid": vlan, "arp_op": 1}
            headers.update(arp_spa=int(sender.ip), arp_tpa=int(receiver.ip))
            for end, host, number in (("src", sender, 50000), ("dst", receiver, port)):
                headers.update({f"eth_{end}": host.mac, f"udp_{end}": number, f"tcp_{end}": number})
                headers[f"ipv4_{end}"] = int(host.ip)
                headers[f"ipv6_{end}"] = int(IPv6Address("fd00::")) + host.number
            self.inject(sender.at, bytes(build_frame({**headers, **more}, fragment)))

        hosts, tagged = list(self.hosts.values()), VLAN_PRESENT | 10
        for host in hosts:
            for vlan in (0, tagged):
                send(host, host, 0, ETH_ARP, vlan=vlan, eth_dst=frames.BROADCAST)
        self.run(0.3)
        send(hosts[0], hosts[-1], 70)
        send(*rng.sample(hosts, 2), 71)
        send(*rng.sample(hosts, 2), 72)
        for port, kind, proto in [
            (81, ETH_IPV4, 17),
            (84, ETH_IPV6, 17),
            (22, ETH_IPV6, 6),
            (22, ETH_IPV4, 6),
        ]:
            for vlan in (0, tagged):
                send(*rng.sample(hosts, 2), port, kind, proto, vlan)
            send(*rng.sample(hosts, 2), port, kind, proto, fragment=rng.choice([FIRST, LATER]))
        send(*rng.sample(hosts, 2), 999)
        send(*rng.sample(hosts, 2), 0, ETH_ARP)
        for vlan in (0, tagged):
            group = {"eth_dst": GROUP_MAC, "ipv4_dst": int(IPv4Address("239.1.2.3"))}
            sender = rng.choice(hosts)
            for port in (5000, 5001):  # a single packet gets no tree
                send(sender, sender, port, vlan=vlan, **group)
        self.run(0.3)
        self.until(lambda: self.controller.settled)


def packets_for(rule, ports, rng):
    """The port and the frame of a packet that the rule takes, of one bit's difference, and of a fragment."""
    sizes = {name: 8 * size for name, (_, size) in FIELDS.items()}
    headers = {name: rng.getrandbits(bits) for name, bits in sizes.items()}
    headers.update(in_port=rng.choice(ports), vlan_vid=rng.choice([0, VLAN_PRESENT | 10]), arp_op=1)
    headers.update(eth_type=rng.choice([ETH_IPV4, ETH_IPV6, ETH_ARP]), ip_proto=rng.choice([6, 17, 132]))
    headers.update({name: value | headers[name] & ~mask for name, value, mask in rule.match})
    frame = build_frame(headers)
    assert matches(rule.match, {**frames.parse(bytes(frame)).headers, "in_port": headers["in_port"]}), rule
    yield headers["in_port"], frame
    yield headers["in_port"], build_frame(headers, rng.choice([FIRST, LATER]))
    free = sorted(values(rule.match).keys() - {"in_port", "eth_type", "vlan_vid", "ip_proto", "arp_op"})
    if free:
        name = rng.choice(free)
        yield headers["in_port"], build_frame({**headers, name: headers[name] ^ 1 << rng.randrange(8)})
    yield rng.choice(ports), frame


def compare_plan(daemon, seed, seen):
    plan, rng = Plan(seed), random.Random(seed)
    daemon.replace_bridges({dpid: list(switch.ports) for dpid, switch in plan.switches.items()})
    for dpid, bridge in daemon.bridges.items():
        bridge.install(plan.switches[dpid].entries.values())

    def follow(at, frame, headers, hops=0):
        """Labelled packets come about in this way, so they have all that belongs under the label."""
        assert hops < 50, "a packet loops"
        bridge = daemon.bridges[at.dpid]
        for port, sent, sent_headers in bridge.compare(at.port, frame, headers, rng, seen):
            if port not in bridge.down and (peer := plan.peers.get(Endpoint(at.dpid, port))):
                follow(peer, sent, sent_headers, hops + 1)

    for failures in (0, 1, 1, 2, 3):
        down = [end for trunk in rng.sample(plan.trunks, failures) for end in trunk]
        down += plan.boxes["box0"].ends if failures == 2 else []
        for dpid, bridge in daemon.bridges.items():
            bridge.set_down({end.port for end in down if end.dpid == dpid})
        for dpid, bridge in daemon.bridges.items():
            ports = [port for port in plan.switches[dpid].ports if Endpoint(dpid, port) not in plan.peers]
            for rule in sorted(bridge.rules):
                if rule.kind == Kind.LABEL or (failures and rule.kind == Kind.PUNT):
                    continue
                seen["nat"] += plan.boxes["nat-a"].ends[1] == (dpid, values(rule.match).get("in_port"))
                for port, frame in packets_for(rule, ports or list(plan.switches[dpid].ports), rng):
                    follow(Endpoint(dpid, port), frame, frames.parse(bytes(frame)).headers)
                    if failures:
                        break


def test_the_model_and_open_vswitch_agree_on_the_rules_of_random_plans(lab):
    daemon, seen = OpenVSwitch(), Counter()
    for seed in SEEDS:
        try:
            compare_plan(daemon, seed, seen)
        except AssertionError as error:
            raise AssertionError(f"seed {seed}: {error}") from error
    kinds = ["push_vlan", "push_mpls", "two tags", "two labels", "tagged host", "detour", "select group"]
    kinds += ["split by ports", "copies", "multicast", "nat", "eth_src", "eth_dst"]
    kinds += ["standby", "new way of a next hop", "bypass"]
    missing = [kind for kind in kinds if not seen[kind]]
    assert len(SEEDS) < 4 or not missing, f"no packet of {seen['packet']} tried these: {missing}"


def test_a_bucket_is_an_action_set(lab):
    """Only the last action of each kind runs, and the kinds run in a fixed order."""
    one, other, tag = ("output", 2), ("output", 3), ("vlan_vid", VLAN_PRESENT | 7)
    push, pop = ("push_vlan", ETH_VLAN), ("pop_vlan", 0)
    sets = [
        (one, other),
        (one, ("output", IN_PORT)),
        (one, ("output", 1)),  # the way in, by its number, leads nowhere
        (one, ("eth_dst", 5), ("eth_dst", 6), ("eth_src", 7)),
        (one, push, tag, other),
        (one, push, push, tag),
        (one, pop, pop),
        (one, pop, push, tag),
        (one, ("push_mpls", ETH_MPLS), ("mpls_label", 99)),
        (tag,),
    ]
    buckets = sorted({order for actions in sets for order in permutations(actions)})
    entries = []
    for actions in buckets:
        for kind in ("all", "select", "indirect", "ff"):
            first = Bucket(actions, int(kind == "select"), *([2] if kind == "ff" else []))
            group = Group(len(entries) + 1, kind, (first, Bucket((other,))) if kind == "all" else (first,))
            # What a bucket changes is not seen by the next one, nor by the actions after the group.
            match = exact(eth_src=group.id << 8, vlan_vid=VLAN_PRESENT | 10)
            entries += [group, Rule(rule_key(1, match), (("group", group.id), ("output", 4)), 0)]
    daemon, rng = OpenVSwitch(), random.Random(0)
    daemon.replace_bridges({1: [1, 2, 3, 4]})
    bridge = daemon.bridges[1]
    bridge.install(entries)
    for rule in bridge.rules:
        frame = build_frame({**values(rule.match), "eth_dst": 2, "eth_type": ETH_IPV4, "ip_proto": 17})
        assert bridge.compare(1, frame, frames.parse(bytes(frame)).headers, rng, Counter())
