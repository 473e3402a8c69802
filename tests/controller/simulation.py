"""The real controller on modelled switches, with a clock and a schedule that a seed decides.

Changes take effect one at a time, in any order that barriers allow, and packets linger on the way. Every
packet that reaches a host is judged by `Oracle`.
"""

import random
from collections import deque
from contextlib import suppress
from ipaddress import IPv4Address
from itertools import count

from ryu_vnf_app.controller.admin.operations import LiveOperations
from ryu_vnf_app.controller.admin.reloading import with_policies
from ryu_vnf_app.controller.loop import TICK_S, Controller
from ryu_vnf_app.controller.outside import Refusal
from ryu_vnf_app.controller.pace import Pace
from ryu_vnf_app.controller.planning.jobs import run_job
from ryu_vnf_app.controller.store import Store
from ryu_vnf_app.model.config import Config
from ryu_vnf_app.model.wiring import ETH_PROBE, Endpoint
from ryu_vnf_app.network import frames
from ryu_vnf_app.network.hosts import HostKey
from ryu_vnf_app.network.switches import PortDescription
from ryu_vnf_app.steering.entries import CONTROLLER, COUNTED, LOCAL, TABLE, Group, Rule
from ryu_vnf_app.vnf.driver import DriverError
from tests.controller.boxes import Box, Driver, Router
from tests.controller.connections import Ledger
from tests.controller.oracle import Oracle, duty
from tests.controller.packets import Packet
from tests.controller.switch import Switch
from tests.controller.traffic import Datagram, Host, serial_in

LONGEST_JOURNEY_S = 0.4  # under the controller's `in_flight_s`
LAG_TICKS = 4  # of a switch's cache: the rest of that time
NO_COOKIE = 2**64 - 1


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
        self.silent, self.broken_sites, self.unreachable_sites = set(), set(), set()
        self.starts = []  # every one that a driver was asked for
        self.hands_over, self.driver_faults = (
            False,
            0,
        )  # whether drivers can move state, and how often they fail
        self.is_broken, self.ledger = lambda spec: False, Ledger(self, duty)
        self.queues = {}  # by the end of a link, the seconds that packets wait there
        self.goals = None  # a judge of each write
        self.chores_stall = False  # as on a slow site
        self.config = {"functions": {}, "appliances": [], "sites": [], "policies": []}
        self.oracle, self.packets, self.chores = Oracle(), [], deque()
        self.streams = []  # sender, receiver, port and Mbit/s; each sends a packet at every tick
        self.lingering, self.on_change, self.changes = 0.0, lambda: None, 0
        self.datagrams, self.handed_over = {}, {}  # by serial number
        self.ways = {}  # by datagram: the instances that it crossed when it last arrived
        self.aliases = {}  # by request: whom its receiver last took for the sender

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

    def add_box(self, name, function, dpid, tap=False, one_port=False):
        ends = [self.new_port(dpid) for _ in range(1 if tap or one_port else 2)]
        box = self.boxes[name] = Box(name, function, ends, tap=tap)
        self.behind.update(dict.fromkeys(box.ends, box))
        return box

    def appliance(self, name, function, dpid, one_port=False, rewrites=None, **function_settings):
        settings = self.config["functions"].setdefault(function, {})
        settings.update(function_settings)
        box = self.add_box(name, function, dpid, settings.get("tap", False), one_port)
        ports = [end.port for end in box.ends]
        self.config["appliances"].append({"id": name, "function": function, "switch": dpid, "ports": ports})
        if rewrites is not None:
            self.config["appliances"][-1]["rewrites"] = {"src": rewrites}
            box.addresses = (IPv4Address(rewrites),)
        return box

    def make_routed(self, name, check="arp"):
        """Turns an appliance into a router, before the controller starts."""
        wire = self.boxes[name]
        macs = [0x02BB << 32 | end.dpid << 16 | end.port for end in wire.ends]
        box = self.boxes[name] = Router(name, wire.function, wire.ends, net=self, macs=macs)
        self.behind.update(dict.fromkeys(box.ends, box))
        addresses = [str(box.address(leg)) for leg in range(len(macs))]
        entry = next(each for each in self.config["appliances"] if each["id"] == name)
        entry["routed"] = {"address": addresses, "check": check}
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
        self.operations.what_if_planner = run_job
        self.note_config()

    def note_config(self):
        config = self.controller.world.config
        if not self.oracle.configs or self.oracle.configs[-1][0] is not config:
            self.oracle.configs.append([config, float("inf")])
            self.ledger.follow_policies()

    def reload(self):
        self.operations.reload()
        self.note_config()

    def kill(self):
        self.controller = None
        self.store.close()
        for work, _ in self.chores if self.hands_over else ():  # a driver may finish what it was asked
            if (
                getattr(work, "__name__", "") != "_save"
                and "Store" not in str(work)
                and self.rng.random() < 0.5
            ):
                with suppress(DriverError, TimeoutError):
                    work()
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
            self.tell(switch, "on_counters", dpid, switch.readings(counted), True)

        self.order(dpid, answer)

    def read_all_counters(self, dpid):
        def answer(switch):
            rules = switch.readings(key for key, each in switch.entries.items() if isinstance(each, Rule))
            self.tell(switch, "on_all_counters", dpid, rules, switch.port_readings())

        self.order(dpid, answer)

    def read_port_counters(self, dpid):
        self.order(dpid, lambda switch: self.tell(switch, "on_port_counters", dpid, switch.port_readings()))

    def write(self, dpid, write):
        refusals = []

        def change(switch, key, entry):
            groups = [value for name, value in getattr(entry, "actions", ()) if name == "group"]
            verdict = None if entry is None else switch.refuses(entry)
            if verdict is not None or any((-1, group) not in switch.entries for group in groups):
                refusals.append(Refusal(entry, bool(verdict), "the test says no"))
            else:
                former = switch.entries.get(key)
                switch.change(key, entry)
                if self.goals is not None and (former or entry):
                    self.goals.judge(switch, former, entry)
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

    def emit_at_once(self, dpid, data, ports):
        self.emit(dpid, data, ports if self.switches[dpid].has_many_outputs else ports[:1])

    def apply(self, dpid, data, actions, in_port=CONTROLLER):
        packet = self.make_packet(Endpoint(dpid, in_port), data, len(data))
        if packet.datagram is not None:
            if packet.datagram.vlan_vid and not packet.headers["vlan_vid"]:  # a NAT or a router took it off
                packet.load(frames.retagged(data, packet.datagram.vlan_vid))
                packet.headers = {**packet.headers, "vlan_vid": 0}
            self.resume(packet, actions)

        def send(switch):
            packet.entered_at = self.now
            self.act(switch, packet, actions, NO_COOKIE)

        self.order(dpid, send)

    def resume(self, packet, actions):
        """A datagram that the controller sends has the past of the one that it was handed."""
        dpid, before = packet.at.dpid, self.handed_over.get(packet.serial, packet)
        packet.crossed, packet.alias, packet.mixed = before.crossed, before.alias, before.mixed
        receiver = HostKey(packet.headers["vlan_vid"], packet.headers["eth_dst"])
        packet.flooded = receiver not in self.controller.world.hosts.by_key
        packet.released_without_table = packet.at.port != CONTROLLER and ("output", TABLE) not in actions
        box = self.behind.get(Endpoint(dpid, actions[0][1])) if len(actions) == 1 else None
        if box is not None and box.tap:  # the packet itself follows in another packet-out
            before.crossed += ((box, None),)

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

    def make_packet(self, at, data, weight):
        packet, serial = Packet(at, data, self.now, weight), serial_in(data)
        if serial in self.datagrams:
            packet.serial, (packet.datagram, packet.sent_as) = serial, self.datagrams[serial]
        return packet

    def inject(self, at, data, weight=100):
        if self.switches[at.dpid].ports.get(at.port):
            self.arrive(self.make_packet(at, data, weight))

    def frame(self, datagram):
        serial = len(self.datagrams)
        data = datagram.frame(serial)
        self.datagrams[serial] = datagram, data
        return data

    def datagram(self, sender, receiver, port, src_port=50000, vlan_vid=0):
        return self.frame(Datagram(sender, receiver, port, src_port, vlan_vid=vlan_vid))

    def post(self, datagram, weight=100):
        self.inject(datagram.sender.at, self.frame(datagram), weight)

    def send(self, sender, receiver, port, src_port=50000, weight=100):
        self.post(Datagram(sender, receiver, port, src_port), weight)

    def arrive(self, packet, hops=0, from_controller=False):
        assert hops < 200, "a packet loops"
        tables = switch = self.switches[packet.at.dpid]
        if not from_controller:
            switch.received[packet.at.port] += packet.weight
        if switch.cache is not None and not from_controller and self.rng.random() < 0.5:
            tables = switch.cache
        rules = tables.best_rules(packet.headers, packet.at.port)
        if rules:
            rule = self.rng.choice(rules) if len(rules) > 1 else rules[0]
            switch.count(rule.key, packet)
            packet.trail = (*packet.trail, (self.now, switch.dpid, rule))
            self.act(switch, packet, rule.actions, rule.cookie, hops, tables)

    def act(self, switch, packet, actions, cookie, hops=0, tables=None):
        outputs = [
            (Endpoint(switch.dpid, port), sent) for port, sent in (tables or switch).run(actions, packet)
        ]
        # A tap cannot stop a packet, so it has had its due even if it is down.
        taps = [box for out, _ in outputs if (box := self.behind.get(out)) and box.tap]
        for out, sent in outputs:
            copy = packet.copy(sent)
            if taps:
                copy.crossed += tuple((box, None) for box in taps)
            if out.port == CONTROLLER:
                self.handed_over[copy.serial] = copy
                self.tell(switch, "on_packet", packet.at, copy.render(), cookie)
            elif out.port != TABLE:
                self.leave(copy, out, hops)
            elif switch.has_table_port:
                self.arrive(copy, hops + 1, from_controller=True)

    def leave(self, packet, out, hops=0):
        switch, box = self.switches[out.dpid], self.behind.get(out)
        if not switch.ports.get(out.port):
            return
        switch.count(out.port, packet)
        if out in self.silent:
            return
        if box is not None:
            self.oracle.judge_at_instance(packet, box)
            if (
                box.hung
                or box.tap
                or not self.keeps_its_state(box, packet, out)
                or not box.carry(packet, out)
            ):
                return
        elif out in self.peers:
            packet.at = self.peers[out]
            if out in self.queues:
                packet.due = self.now + self.queues[out]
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

    def keeps_its_state(self, box, packet, entrance):
        function = self.oracle.configs[-1][0].functions.get(box.function) if self.oracle.configs else None
        if function is None or not function.keeps_state:
            return True
        return self.ledger.cross(box, packet, None if len(box.ends) == 1 else entrance != box.ends[0])

    def deliver(self, packet, host):
        if self.oracle.judge(packet, host):
            self.aliases[packet.datagram] = packet.alias
            self.ways[packet.datagram] = [box.id for box, _ in packet.crossed]
            host.received.append(self.ways[packet.datagram])
            del host.received[:-50]
        elif (answer := host.answer(packet)) is not None:
            self.inject(host.at, answer)

    def deliveries(self, datagram):
        """For each host that a datagram reaches at once, the instances that it crosses."""
        for host in self.hosts.values():
            host.received = []
        lingering, self.lingering = self.lingering, 0
        self.post(datagram)
        self.lingering = lingering
        return {host.number: host.received[0] for host in self.hosts.values() if host.received}

    def reach(self, sender, receiver, port, src_port=50000, **details):
        """The instances that a packet crosses right now, or None if it does not arrive at once."""
        return self.deliveries(Datagram(sender, receiver, port, src_port, **details)).get(
            receiver.attached.number
        )

    # Time.

    def connect(self, switch):
        if self.controller.refusal(switch.dpid) is None:
            switch.connected = True
            ports = [
                *map(switch.describe, switch.ports),
                PortDescription(LOCAL, switch.names.get(LOCAL, f"s{switch.dpid}"), 0, False, None),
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
                self.advance()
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
                self.advance()
        return False

    def advance(self):
        self.controller.advance()
        if self.ledger.judging:
            self.ledger.excuse()

    def tick(self, most=20_000):
        self.now += TICK_S * 1.001
        for switch in self.switches.values():
            switch.tick()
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
        for _ in range(0 if self.chores_stall else len(self.chores)):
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
            lag_s = LAG_TICKS * TICK_S * any(switch.cache for switch in self.switches.values())
            for entry in self.oracle.configs[:-1]:
                entry[1] = min(entry[1], self.now + lag_s)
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
