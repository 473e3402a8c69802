"""The real controller on modelled switches, with a clock and a schedule that a seed decides.

Changes take effect one at a time, in any order that barriers allow, and packets linger on the way. Every
packet that reaches a host is judged by `Oracle`, which shares nothing with the controller's classifier.
"""

import random
import struct
from collections import Counter, deque
from dataclasses import dataclass, field, replace
from functools import cached_property
from ipaddress import IPv4Address
from itertools import count

from ryu_vnf_app.controller.core import TICK_S, Controller
from ryu_vnf_app.controller.jobs import run_job
from ryu_vnf_app.controller.operations import LiveOperations, with_policies
from ryu_vnf_app.controller.outside import Refusal
from ryu_vnf_app.controller.pace import Pace
from ryu_vnf_app.controller.store import Store
from ryu_vnf_app.model.config import Config
from ryu_vnf_app.model.wiring import ETH_ARP, ETH_IPV4, ETH_PROBE, Abilities, Endpoint
from ryu_vnf_app.network import frames
from ryu_vnf_app.network.switches import PortDescription
from ryu_vnf_app.steering.rules import CONTROLLER, COUNTED, LOCAL, TABLE, Group, Rule
from ryu_vnf_app.steering.tables import Table
from ryu_vnf_app.vnf.driver import DriverError, Running
from tests.controller.packets import Packet

LONGEST_JOURNEY_S = 0.4  # under the controller's `in_flight_s`
NO_COOKIE = 2**64 - 1


class Switch:
    def __init__(self, dpid):
        self.dpid, self.abilities = dpid, Abilities(failover=True, select=True, meters=True)
        self.ports, self.entries = {}, {}
        self.packets, self.bytes = Counter(), Counter()  # by a rule's key, and by the port that sent them
        self.has_table_port = True
        self.connected = self.frozen = False
        self.reachable = True
        self.refuses = lambda entry: None  # or whether it is for lack of room
        self.inbox, self.events = deque(), deque()
        self.table = Table()

    def change(self, key, entry):
        if entry is None:
            self.forget(key)
        if key in self.entries:
            self.table.remove(self.entries.pop(key))
        if entry is not None:
            self.entries[key] = entry
            self.table.put(entry)
        elif key[0] == -1:  # a group takes the rules that use it along
            for rule in [rule for rule in self.table.rules if ("group", key[1]) in rule.actions]:
                self.change(rule.key, None)

    def count(self, key, packet):
        self.packets[key] += 1
        self.bytes[key] += packet.weight

    def forget(self, key):
        del self.packets[key], self.bytes[key]

    def readings(self, keys):
        return [(key, self.packets[key], self.bytes[key]) for key in keys]

    def describe(self, port):
        return PortDescription(
            port, f"s{self.dpid}-eth{port}", 0xAA << 32 | self.dpid << 16 | port, self.ports[port], 1000
        )


@dataclass(eq=False)
class Host:
    number: int
    at: Endpoint
    received: list = field(default_factory=list)

    @property
    def mac(self):
        return self.number

    @cached_property
    def ip(self):
        return IPv4Address("10.0.0.0") + self.number


@dataclass
class Box:
    id: str
    function: str
    ends: list
    hung: bool = False


class Oracle:
    """The configurations that may be in force, and what each demands of a packet."""

    def __init__(self):
        self.configs = []  # each with the time after which no packet may enter under it

    def demands(self, config, sender, receiver, ports):
        for policy in config.policies:
            ways = [(sender, receiver, ports, False), (receiver, sender, ports[::-1], True)]
            found = [
                (policy, reply)
                for client, server, (src_port, dst_port), reply in ways[: 1 + policy.symmetric]
                if self.takes(policy.match, client, server, src_port, dst_port)
            ]
            if found:
                return found
        return [(None, False)]

    def takes(self, match, client, server, src_port, dst_port):
        ingress = match.ingress
        return (
            all(net is None or host.ip in net for net, host in ((match.src, client), (match.dst, server)))
            and all(
                ranges is None or any(low <= port <= high for low, high in ranges)
                for ranges, port in ((match.src_port, src_port), (match.dst_port, dst_port))
            )
            and match.proto in (None, 17)
            and (
                ingress is None
                or (ingress.switch == client.at.dpid and ingress.port in (None, client.at.port))
            )
        )

    def allows(self, packet, sender, receiver, ports):
        went = [(box.function, backwards) for box, backwards in packet.crossed]
        for config in (config for config, until in self.configs if packet.entered_at <= until):
            for policy, reply in self.demands(config, sender, receiver, ports):
                chain = [(name, reply) for name in (policy.chain if policy else [])][:: -1 if reply else 1]
                ahead = iter(chain)
                if went == chain or (
                    policy and policy.on_failure == "bypass" and all(each in ahead for each in went)
                ):
                    return True
        return False


class Driver:
    def __init__(self, net, dpid):
        self.net, self.dpid = net, dpid

    def start(self, spec):
        if self.dpid in self.net.broken_sites:
            raise DriverError("out of memory")
        box = self.net.add_box(spec.id, spec.function, self.dpid)
        ports = tuple(end.port for end in box.ends)
        self.net.managed[spec.id] = Running(
            spec.id, spec.function, self.dpid, ports, spec.revision, spec.addresses
        )
        return self.net.managed[spec.id]

    def stop(self, name):
        if self.net.managed.pop(name, None):
            for end in self.net.boxes.pop(name).ends:
                del self.net.behind[end]
                self.net.set_port(end, None)

    def running(self):
        return [each for each in self.net.managed.values() if each.dpid == self.dpid]


class Network:
    """It is also the controller's `Wire`."""

    def __init__(self, seed, links, hosts, state_dir=None):
        self.rng, self.now, self.state_dir = random.Random(seed), 1000.0, state_dir
        self.switches = {
            dpid: Switch(dpid) for dpid in sorted({*hosts, *(end for link in links for end in link)})
        }
        self.controller, self.planner, self.store = None, run_job, None
        self.trunks = [(self.new_port(a), self.new_port(b)) for a, b in links]
        self.peers = {**dict(self.trunks), **{b: a for a, b in self.trunks}}
        self.hosts = {number: Host(number, self.new_port(dpid)) for number, dpid in enumerate(hosts, 1)}
        self.boxes, self.behind, self.managed = {}, {}, {}
        self.silent, self.broken_sites = set(), set()
        self.config = {"functions": {}, "appliances": [], "sites": [], "policies": []}
        self.oracle, self.packets, self.chores = Oracle(), [], deque()
        self.streams = []  # sender, receiver, port and Mbit/s; each sends a packet at every tick
        self.lingering, self.on_change, self.changes, self.sent = 0.0, lambda: None, 0, 0

    def new_port(self, dpid):
        end = Endpoint(dpid, next(n for n in range(1, 999) if n not in self.switches[dpid].ports))
        self.set_port(end, True)
        return end

    def set_port(self, end, up):
        """None takes the port away."""
        switch = self.switches[end.dpid]
        switch.ports[end.port] = bool(up)
        self.tell(switch, "on_port", end.dpid, switch.describe(end.port), up is not None)
        if up is None:
            del switch.ports[end.port]
            switch.forget(end.port)

    def set_trunk(self, index, up):
        for end in self.trunks[index]:
            self.set_port(end, up)

    def add_box(self, name, function, dpid):
        box = self.boxes[name] = Box(name, function, [self.new_port(dpid), self.new_port(dpid)])
        self.behind.update(dict.fromkeys(box.ends, box))
        return box

    def appliance(self, name, function, dpid, **function_settings):
        box = self.add_box(name, function, dpid)
        self.config["functions"].setdefault(function, {}).update(function_settings)
        ports = [end.port for end in box.ends]
        self.config["appliances"].append({"id": name, "function": function, "switch": dpid, "ports": ports})
        return box

    def policy(self, name, chain, match=None, **settings):
        self.config["policies"].append({"name": name, "chain": chain, "match": match or {}, **settings})

    # The controller's life.

    def read_config(self):
        return Config.model_validate(self.config)

    def start(self):
        self.store, config = Store(self.state_dir), self.read_config()
        self.controller = Controller(
            with_policies(config, self.store.state.policies),
            self.now,
            self.store,
            self,
            lambda work, done: self.chores.append((work, done)),
            lambda job: self.planner(job),
            lambda site, dpid: Driver(self, dpid),
            Pace(count(0, self.rng.choice([0.0001, 0.002])).__next__),
        )
        self.operations = LiveOperations(self.controller, config, self.read_config, self.run, "simulation")
        self.operations.rehearsal_planner = run_job
        self.note_config()

    def note_config(self):
        config = self.controller.world.config
        if not self.oracle.configs or self.oracle.configs[-1][0] is not config:
            self.oracle.configs.append([config, float("inf")])

    def reload(self):
        self.operations.reload()
        self.note_config()

    def kill(self):
        self.controller = None
        self.store.close()
        self.chores.clear()
        for dpid in self.switches:
            self.close(dpid)

    # The wire.

    def tell(self, switch, event, *arguments):
        if switch.connected:
            switch.events.append((event, arguments))

    def order(self, dpid, action):
        if self.switches[dpid].connected:
            self.switches[dpid].inbox.append(action)

    def read(self, dpid, table):
        self.order(dpid, lambda switch: self.tell(switch, "on_entries", dpid, list(switch.entries.values())))

    def read_counters(self, dpid):
        def answer(switch):
            counted = [
                key
                for key, each in switch.entries.items()
                if isinstance(each, Rule) and each.cookie & COUNTED
            ]
            readings = switch.readings(counted)
            if not hasattr(self.controller, "on_all_counters"):
                readings = [(key, size) for key, _, size in readings]
            self.tell(switch, "on_counters", dpid, readings, True)

        self.order(dpid, answer)

    def read_all_counters(self, dpid):
        def answer(switch):
            rules = switch.readings(key for key, each in switch.entries.items() if isinstance(each, Rule))
            self.tell(switch, "on_all_counters", dpid, rules, switch.readings(switch.ports))

        self.order(dpid, answer)

    def read_port_counters(self, dpid):
        self.order(
            dpid, lambda switch: self.tell(switch, "on_port_counters", dpid, switch.readings(switch.ports))
        )

    def write(self, dpid, write):
        refusals = []

        def change(switch, key, entry):
            groups = [value for name, value in getattr(entry, "actions", ()) if name == "group"]
            verdict = None if entry is None else switch.refuses(entry)
            if verdict is not None or any((-1, group) not in switch.entries for group in groups):
                refusals.append(Refusal(entry, bool(verdict), "the test says no"))
            else:
                switch.change(key, entry)
                self.changes += 1
                self.on_change()

        changes = [(entry.key, None) for entry in write.remove] + [
            (e.key, e) for e in write.add + write.replace
        ]
        self.rng.shuffle(changes)
        for key, entry in sorted(changes, key=lambda each: isinstance(each[1], Rule)):
            self.order(dpid, lambda switch, key=key, entry=entry: change(switch, key, entry))
        self.order(dpid, lambda switch: self.tell(switch, "on_written", dpid, refusals))

    def echo(self, dpid, now):
        self.order(dpid, lambda switch: self.tell(switch, "on_echo", dpid, now))

    def emit(self, dpid, data, ports, in_port=CONTROLLER):
        self.apply(dpid, data, tuple(("output", port) for port in ports), in_port)

    def apply(self, dpid, data, actions, in_port=CONTROLLER):
        def send(switch):
            packet = Packet(Endpoint(dpid, in_port), frames.parse(data).headers, data, self.now, len(data))
            self.act(switch, packet, actions, NO_COOKIE)

        self.order(dpid, send)

    def close(self, dpid):
        """What the switch had already received may or may not take effect."""
        switch = self.switches[dpid]
        for action in list(switch.inbox)[: 0 if switch.frozen else self.rng.randint(0, len(switch.inbox))]:
            action(switch)
        switch.inbox.clear()
        switch.events.clear()
        if self.controller is not None:
            switch.events.append(("on_disconnect", (dpid,)))
        switch.connected = False

    # Packets.

    def inject(self, at, data, weight=100):
        if self.switches[at.dpid].ports.get(at.port):
            self.arrive(Packet(at, frames.parse(data).headers, data, self.now, weight=weight))

    def datagram(self, sender, receiver, port, src_port=50000, vlan_vid=0):
        self.sent += 1
        ip = struct.pack("!BBHIBBH4s4s", 0x45, 0, 32, 0, 64, 17, 0, sender.ip.packed, receiver.ip.packed)
        udp = struct.pack("!HHHHI", src_port, port, 12, 0, self.sent)
        return frames.ethernet(receiver.mac, sender.mac, vlan_vid, ETH_IPV4, ip + udp)

    def send(self, sender, receiver, port, src_port=50000, weight=100):
        self.inject(sender.at, self.datagram(sender, receiver, port, src_port), weight)

    def arrive(self, packet, hops=0):
        assert hops < 200, "a packet loops"
        switch, headers = self.switches[packet.at.dpid], {**packet.headers, "in_port": packet.at.port}
        rules = list(switch.table.matching(headers))
        if not rules:
            return
        top = max(rule.priority for rule in rules)
        rule = self.rng.choice([rule for rule in rules if rule.priority == top])
        switch.count(rule.key, packet)
        packet.trail = (*packet.trail, (self.now, switch.dpid, rule))
        self.act(switch, packet, rule.actions, rule.cookie, hops)

    def act(self, switch, packet, actions, cookie, hops=0):
        # A switch sends nothing back out of its port, but does so to the controller.
        headers = {**packet.headers, "in_port": 0 if packet.at.port == CONTROLLER else packet.at.port}
        down = {port for port, up in switch.ports.items() if not up}
        connection = headers.get("udp_src", 0) ^ headers.get("udp_dst", 0)
        for port, sent in switch.table.apply(actions, headers, down, connection):
            copy = replace(packet, headers=sent, due=0)
            if port == CONTROLLER:
                self.tell(switch, "on_packet", packet.at, copy.render(), cookie)
            elif port != TABLE:
                self.leave(copy, Endpoint(switch.dpid, port), hops)
            elif switch.has_table_port:
                self.arrive(copy, hops + 1)

    def leave(self, packet, out, hops=0):
        switch, box = self.switches[out.dpid], self.behind.get(out)
        if not switch.ports.get(out.port):
            return
        switch.count(out.port, packet)
        if out in self.silent or (box and box.hung):
            return
        if box is not None:
            backwards = out != box.ends[0]
            packet.at, packet.crossed = box.ends[not backwards], (*packet.crossed, (box, backwards))
        elif out in self.peers:
            packet.at = self.peers[out]
        else:
            for host in [host for host in self.hosts.values() if host.at == out]:
                self.deliver(packet, host)
            return
        if packet.headers["eth_type"] != ETH_PROBE and self.rng.random() < self.lingering:
            packet.due = self.rng.uniform(self.now, packet.entered_at + LONGEST_JOURNEY_S - TICK_S)
        if packet.due > self.now:
            self.packets.append(packet)
        elif self.switches[packet.at.dpid].ports.get(packet.at.port):
            self.arrive(packet, hops + 1)

    def deliver(self, packet, host):
        headers = packet.headers
        if headers["eth_type"] == ETH_ARP and headers["arp_op"] == 1 and headers["arp_tpa"] == int(host.ip):
            answer = frames.arp(2, host.mac, int(host.ip), headers["eth_src"], headers["arp_spa"])
            self.inject(host.at, answer)
        elif headers["eth_type"] == ETH_IPV4 and headers["eth_dst"] == host.mac and not headers["vlan_vid"]:
            sender, ports = self.hosts[headers["eth_src"]], (headers["udp_src"], headers["udp_dst"])
            went = [(box.id, backwards) for box, backwards in packet.crossed]
            assert self.oracle.allows(packet, sender, host, ports), "\n".join(
                [f"{sender.ip} to {host.ip} {ports} went {went}"]
                + [f"{when:.3f} s{dpid} {rule}" for when, dpid, rule in packet.trail]
            )
            host.received.append([name for name, _ in went])
            del host.received[:-50]

    def reach(self, sender, receiver, port, src_port=50000):
        """The instances that a packet crosses right now, or None if it does not arrive at once."""
        lingering, self.lingering, receiver.received = self.lingering, 0, []
        self.send(sender, receiver, port, src_port)
        self.lingering = lingering
        return receiver.received[0] if receiver.received else None

    # Time.

    def connect(self, switch):
        if self.controller.refusal(switch.dpid) is None:
            switch.connected = True
            ports = [
                *map(switch.describe, switch.ports),
                PortDescription(LOCAL, f"s{switch.dpid}", 0, False, None),
            ]
            self.tell(switch, "on_switch", switch.dpid, switch.abilities, ports)

    def exchange(self, most):
        """Lets up to `most` messages take effect. Returns whether all is quiet."""
        while most > 0:
            queues = [
                (s, q) for s in self.switches.values() for q in (s.inbox, s.events) if q and not s.frozen
            ]
            queues += [
                (s, s.events) for s in self.switches.values() if s.frozen and s.events and not s.connected
            ]
            if not queues:
                self.controller.advance()
                if not self.controller.busy and not any(
                    s.inbox and not s.frozen for s in self.switches.values()
                ):
                    return True
                most -= 20
            for switch, queue in self.rng.sample(queues, len(queues)):
                for _ in range(self.rng.randint(1, 6)):
                    if queue and queue is switch.inbox:
                        queue.popleft()(switch)
                    elif queue:
                        event, arguments = queue.popleft()
                        getattr(self.controller, event)(*arguments)
                    most -= 1
            if queues and self.rng.random() < 0.2:
                self.controller.advance()
        return False

    def tick(self, most=20_000):
        self.now += TICK_S * 1.001
        waiting, self.packets = self.packets, []
        for packet in waiting:
            if packet.due > self.now:
                self.packets.append(packet)
            elif self.switches[packet.at.dpid].ports.get(packet.at.port):
                self.arrive(packet)
        for sender, receiver, port, mbps in self.streams:
            self.send(sender, receiver, port, weight=int(mbps * TICK_S * 1e6 / 8))
        if self.controller is None:
            return
        self.controller.set_time(self.now)
        for switch in self.switches.values():
            if switch.reachable and not (switch.connected or switch.events or switch.frozen):
                self.connect(switch)
        for _ in range(len(self.chores)):
            work, done = self.chores.popleft()
            try:
                result = work()
            except (DriverError, TimeoutError) as error:
                result = error
            done(result)
        self.exchange(most)
        self.note_config()
        switches = self.controller.world.topology.switches
        if self.controller.settled and all(n in switches and switches[n].connected for n in self.switches):
            for entry in self.oracle.configs[:-1]:
                entry[1] = min(entry[1], self.now)
            self.oracle.configs = [each for each in self.oracle.configs if each[1] > self.now - 1]

    def run(self, seconds):
        end = self.now + seconds
        while self.now < end:
            self.tick()

    def until(self, condition, seconds=20):
        """Runs until the condition holds. Returns how long that took on the simulation's clock."""
        began = self.now
        while not condition():
            assert self.now - began < seconds, self.controller and self.controller.world.journal.alarms
            self.tick()
        return self.now - began

    def settle(self):
        def steady():
            return self.controller.settled and all(
                self.reach(*stream[:3]) is not None for stream in self.streams
            )

        self.until(steady)
        self.run(1)
        self.until(steady)

    def alarms(self, kind):
        return [alarm.message for alarm in self.operations.alarms() if alarm.kind == kind]

    def rules(self):
        return {
            (dpid, str(entry)) for dpid, switch in self.switches.items() for entry in switch.entries.values()
        }

    def groups(self, dpid):
        return [entry for entry in self.switches[dpid].entries.values() if isinstance(entry, Group)]
