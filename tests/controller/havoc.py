"""A random network with random policies and traffic, and the faults that can strike it."""

import networkx as nx

from ryu_vnf_app.controller.planning.jobs import Answer
from ryu_vnf_app.controller.planning.snapshot import dpid_of
from ryu_vnf_app.controller.routes import LiveRoute, LiveStop
from ryu_vnf_app.model.wiring import VLAN_PRESENT, Endpoint
from ryu_vnf_app.network import frames
from ryu_vnf_app.steering.entries import Group
from tests.controller.goals import Goals
from tests.controller.simulation import LAG_TICKS, Network
from tests.controller.traffic import BROADCAST, MULTICAST, MULTICAST6, TCP, UDP, Client, Datagram

FUNCTIONS = ["fw", "ids", "dpi", "tap"]
PORTS = [80, 85, 443]
SOURCE_PORTS = range(50000, 50016)
_TAG = VLAN_PRESENT | 7
_GROUPS = ["staff", "guests"]
_PREFIXES = {
    4: ["10.0.0.0/30", "10.0.0.2/31", "10.0.0.1", "10.0.0.4", "10.0.0.0/28"],
    6: ["fd00::/126", "fd00::2/127"],
}


class Havoc:
    def __init__(self, seed, state_dir):
        graph = nx.connected_watts_strogatz_graph(6, 4 if seed % 2 else 2, 0.4, seed=seed)
        links = [(a + 1, b + 1) for a, b in [*graph.edges, next(iter(graph.edges))]]
        self.net = net = Network(seed, links, [1, 1, 3, 5], state_dir)
        self.rng = net.rng
        self._equip(seed)
        self.is_a_campus = seed % 23 % 2 == 0
        if self.is_a_campus:
            net.config["groups"] = {name: self._random_group() for name in _GROUPS}
        net.config["timers"] = {"flow_idle_s": 4, "host_idle_s": 6, "instance_idle_s": 1, "answer_s": 2}
        net.config["optimizer"] = {"period_s": 1}
        net.config["policies"] = [self.random_policy(number) for number in range(3)]
        self._choose_talks()
        if seed % 5 in (1, 4) or self.routers:
            self._add_clients()
        net.planner, net.lingering, net.on_change = self.random_plan, 0.2, self.send_one
        net.oracle.knows_all_traffic = net.ledger.judging = True
        net.goals = Goals(net)
        net.start()

    def _equip(self, seed):
        net, rng = self.net, self.rng
        for number, name in enumerate(FUNCTIONS * 2):
            settings = {"capacity_mbps": 100, "run": {"kind": "counter"}, "tap": name == "tap"}
            net.appliance(f"{name}{number}", name, rng.randint(1, 6), rng.random() < 0.1, **settings)
        net.config["functions"]["dpi"]["stateful"] = seed % 5 in (1, 4)
        net.config["functions"]["dpi"]["drain_timeout_s"] = 2
        routed = (
            ["fw0", "fw4", rng.choice(["ids1", "dpi2"])][: rng.randint(1, 3)] if seed % 7 in (0, 3, 6) else []
        )
        self.routers = [net.make_routed(name, rng.choice(["arp", "ping"])) for name in routed]
        net.config["limits"] = {"clients": rng.choice([2, 1000])}
        addresses = [f"10.0.9.{number}" for number in range(1, 10)]
        net.config["functions"]["nat"] = {"run": {"kind": "nat", "addresses": addresses}}
        net.config["functions"]["sfw"] = {
            "run": {"kind": "stateful-firewall"},
            "capacity_mbps": rng.choice([100, None]),
        }
        net.hands_over = seed % 13 % 4 != 3
        for name in ("sfw", "nat", "dpi") if seed % 17 % 3 == 0 else ():
            net.config["functions"][name]["standby"] = True
        if seed % 19 % 4 == 0:
            switch = self.any_switch()
            switch.abilities = switch.abilities._replace(many_groups=False)
        net.is_broken = lambda spec: (
            spec.settings.run.kind == "command" and spec.settings.run.argv == ["false"]
        )
        net.config["sites"] = [{"switch": dpid} for dpid in rng.sample(range(1, 7), 2)]
        net.config["labels"] = {"kind": "mpls" if seed % 4 == 3 else "vlan"}
        if seed % 5 == 2:  # so few that they are soon used again
            net.config["labels"]["range"] = [100, 179]
        if seed % 3 == 1:  # then only select groups can split
            switch = self.any_switch()
            switch.abilities = switch.abilities._replace(port_masks=False)
        if seed % 3 == 2:
            for dpid in rng.sample([1, 3, 5], 2):
                net.switches[dpid].has_table_port = False

    def lag(self):
        for switch in self.net.switches.values():
            switch.lag(LAG_TICKS)

    def _choose_talks(self):
        rng, hosts = self.rng, list(self.net.hosts.values())
        for host in hosts:
            host.vlans = (0, _TAG)
        self.talks = [
            Datagram(*rng.sample(hosts, 2), rng.choice(PORTS), **details)
            for details in ({}, {}, {"proto": TCP}, {"version": 6}, {"vlan_vid": _TAG})
        ]
        first = self.talks[0]
        self.talks += [first._replace(port=port) for port in PORTS]
        # The server of one connection is the client of another.
        self.talks.append(first._replace(sender=first.receiver, receiver=first.sender))
        groups = [(MULTICAST, 4), (BROADCAST, 4), (MULTICAST6, 6)]
        self.multicasts = [
            Datagram(rng.choice(hosts), group, rng.choice([80, 5004]), version=version, vlan_vid=tag)
            for (group, version), tag in zip(rng.sample(groups, 2), (0, rng.choice([0, _TAG])))
        ]

    def _add_clients(self):
        """They take the place of the first talk's client, behind it. One of them is a server too."""
        first, version = self.talks[0], self.rng.choice([4, 4, 6])
        clients = [Client(number, first.sender) for number in self.rng.sample(range(8, 15), 4)]
        self.talks += [first._replace(sender=client, version=version) for client in clients]
        self.talks.append(first._replace(sender=first.receiver, receiver=clients[0], version=version))

    def is_contested(self, datagram):
        """Whether its two addresses talk in two VLANs. Only one can cross a router or a NAT."""
        ends = {datagram.sender, datagram.receiver}
        alike = (t for t in self.talks if {t.sender, t.receiver} == ends and t.version == datagram.version)
        return len({talk.vlan_vid for talk in alike}) > 1

    def random_policy(self, number):
        rng, match = self.rng, {}
        if rng.random() < 0.7:
            match["proto"] = "udp" if rng.random() < 0.85 else "tcp"
            match["dst_port"] = rng.choice([80, 443, "80-90", [85, 443]])
        version = 6 if rng.random() < 0.15 else 4
        for end in ("src", "dst"):
            if rng.random() < 0.3:
                match[end] = rng.choice(_PREFIXES[version])
        if rng.random() < 0.15:
            match["ingress"] = rng.choice([{"switch": 1}, {"switch": 1, "port": self.net.hosts[1].at.port}])
        chain, symmetric = rng.choices(FUNCTIONS, k=rng.randint(0, 3)), rng.random() < 0.6
        if symmetric and version == 4 and rng.random() < 0.35:
            chain.insert(rng.randint(0, len(chain)), "nat")
        if symmetric and rng.random() < 0.4:
            chain.insert(rng.randint(0, len(chain)), "sfw")
        large = rng.random() < 0.25
        if not all(each.abilities.port_masks for each in self.net.switches.values()) and rng.random() < 0.3:
            chain, symmetric, large = rng.sample(["fw", "ids"], rng.randint(1, 2)), False, True  # for a group
        policy = {
            "name": f"p{number}",
            "match": match,
            "chain": chain,
            "symmetric": symmetric,
            "on_failure": "bypass" if rng.random() < 0.15 else "drop",
            "initial_mbps": 130 if large else 0,
        }
        return self._for_a_campus(policy) if self.is_a_campus else policy

    def _random_group(self):
        """It has both IP versions, so it goes with any other end."""
        return [*self.rng.sample(_PREFIXES[4][:-1], self.rng.randint(1, 2)), self.rng.choice(_PREFIXES[6])]

    def _for_a_campus(self, policy):
        rng, match = self.rng, policy["match"]
        for end in (end for end in ("src", "dst") if rng.random() < 0.3):
            if "nat" in policy["chain"] or ":" not in str(match):
                match[end] = rng.choice([*_GROUPS, [_GROUPS[0], "10.0.0.3"]])
        if "proto" in match and rng.random() < 0.3:
            match["proto"] = ["tcp", "udp"]
        if rng.random() < 0.35:
            match["vlan"] = rng.choice([0, 0, 7, 7, "6-8", [0, 7]])
        return {**policy, "chain": [], "action": "drop"} if rng.random() < 0.15 else policy

    def _edit_campus(self):
        rng, config = self.rng, self.net.config
        if rng.random() < 0.5:
            config["groups"][rng.choice(_GROUPS)] = self._random_group()
        else:
            dpid, port = rng.choice(list(self.net.hosts.values())).at
            vlans = rng.choice([0, 7, [0, 7], [0, 7], [0, 30]])
            config["switches"] = [{"switch": dpid, "ports": [{"port": port, "vlans": vlans}]}]

    def random_plan(self, job):
        """Moves flows for no reason, to instances that exist and to new ones, and splits some."""
        rng, snapshot, moves = self.rng, job.snapshot, []
        if rng.random() < 0.05:
            raise TimeoutError("the planner hangs")
        graph = nx.Graph((dpid_of(link.a), dpid_of(link.b)) for link in snapshot.problem.links)
        for demand, _ in rng.sample(job.flows, len(job.flows) // 2):
            parts = rng.choice([2, 2, 4] if demand.splittable else [1] * 9 + [2])
            try:
                routes = tuple(self._random_route(snapshot, graph, demand, 1 / parts) for _ in range(parts))
            except (IndexError, nx.NetworkXException):
                continue
            moves.append((demand.id, routes))
        return Answer("random", 0, None, 0, moves)

    def _random_route(self, snapshot, graph, demand, share):
        rng, walk, stops = self.rng, [demand.src], []
        for name in demand.chain:
            node, function = rng.choice(snapshot.problem.functions[name].sites), snapshot.real_function[name]
            wired = [each for each, place in snapshot.fixed.items() if place == (name, node)]
            walk += nx.shortest_path(graph, walk[-1], dpid_of(node))[1:]
            instance = rng.choice(wired or [f"{function}-{dpid_of(node):x}-{n}" for n in (1, 2)])
            stops.append(LiveStop(instance, function, len(walk) - 1))
        walk += nx.shortest_path(graph, walk[-1], demand.dst)[1:]
        return LiveRoute(share, tuple(walk), tuple(stops))

    def send_one(self):
        net, rng = self.net, self.rng
        luck, talk = rng.random(), rng.choice(self.talks)
        if luck < 0.08:
            net.post(rng.choice(self.multicasts))
        elif luck < 0.1:
            asker, asked = talk.sender, int(talk.receiver.ip)
            net.inject(asker.at, frames.arp(1, asker.mac, int(asker.ip), BROADCAST.mac, asked, talk.vlan_vid))
        else:
            datagram = talk._replace(src_port=rng.choice(SOURCE_PORTS))
            if rng.random() < 0.5:
                # Now and then a server sends to its client's own address, although it has seen a NAT's.
                datagram = datagram.answer(net.aliases.get(datagram) if rng.random() < 0.9 else None)
            if datagram.proto == UDP and luck < 0.25:
                datagram = datagram._replace(fragment=rng.choice(["first", "later"]))
            elif datagram.to_alias and luck < 0.4:
                datagram = datagram._replace(is_error=True)
            net.post(datagram)

    def surge(self):
        """One talk grows larger than an instance, or shrinks again."""
        talk = self.rng.choice(self.talks[:2])
        self.net.streams = [] if self.net.streams else [(talk.sender, talk.receiver, talk.port, 150)]

    def any_switch(self):
        return self.rng.choice(list(self.net.switches.values()))

    def cut(self):
        self.net.set_trunk(self.rng.randrange(len(self.net.trunks)), False)

    def silence(self):
        self.net.silent.update(self.rng.choice(self.net.trunks))

    def break_box(self):
        box = self.rng.choice(list(self.net.boxes.values()))
        box.hung = self.rng.random() < 0.3
        if not box.hung:
            self.net.set_port(self.rng.choice(box.ends), False)

    def swap_router(self):
        """For a spare, which has other MAC addresses."""
        for router in self.rng.sample(self.routers, min(1, len(self.routers))):
            router.macs = [mac ^ 1 << 31 for mac in router.macs]
            router.known.clear()

    def break_site(self):
        self.net.broken_sites.add(self.rng.choice(self.net.config["sites"])["switch"])

    def drain(self):
        operations, instances = self.net.operations, self.net.controller.world.instances
        managed = [name for name in self.net.managed if name in instances]
        for name in self.rng.sample(managed, min(1, len(managed))):
            operations.drain(name)

    def move_site(self):
        sites = self.net.config["sites"]
        if len(self.net.controller.pool.sites.configured) < len(
            sites
        ):  # a controller without a store has yet to find one
            return
        others = [dpid for dpid in self.net.switches if all(site["switch"] != dpid for site in sites)]
        self.rng.choice(sites)["switch"] = self.rng.choice(others)
        self.net.reload()

    def upgrade(self):
        """A firewall's rules, or a program that may not start."""
        functions, rng = self.net.config["functions"], self.rng
        if rng.random() < 0.5:
            functions["sfw"]["run"]["rules"] = [{"action": "accept", "proto": rng.randint(100, 200)}]
        else:
            argv = ["false"] if rng.random() < 0.3 else ["sleep", str(rng.randint(1, 99))]
            functions[rng.choice(["ids", "dpi"])]["run"] = {"kind": "command", "argv": argv}
        self.net.reload()

    def shake_drivers(self):
        self.net.driver_faults = self.rng.choice([0.3, 1])

    def fall_silent(self):
        """For longer than rules last."""
        net, streams = self.net, self.net.streams
        self.mend()
        net.on_change, net.streams = lambda: None, []
        net.run(5.5)
        net.on_change, net.streams = self.send_one, streams

    def disconnect(self):
        switch = self.any_switch()
        switch.reachable = self.rng.random() < 0.7
        self.net.close(switch.dpid)

    def switch_off(self):
        """It takes its links down, and comes back without rules."""
        switch = self.any_switch()
        switch.reachable = False
        self.reboot(switch)
        for index, ends in enumerate(self.net.trunks):
            if any(end.dpid == switch.dpid for end in ends):
                self.net.set_trunk(index, False)

    def freeze(self):
        self.any_switch().frozen = True

    def reboot(self, switch=None):
        switch = switch or self.any_switch()
        self.net.close(switch.dpid)
        self.net.ledger.rules_lost_at = self.net.now
        for key in list(switch.entries):
            switch.change(key, None)

    def refuse(self):
        rng, switch = self.rng, self.any_switch()
        room = len(switch.entries) + rng.randint(-5, 5)
        switch.refuses = rng.choice(
            [
                lambda entry: (
                    True if entry.key not in switch.entries and len(switch.entries) >= room else None
                ),
                lambda entry: False if isinstance(entry, Group) else None,
                lambda entry: False if rng.random() < 0.2 else None,
            ]
        )

    def crash(self):
        self.net.kill()
        sites = {site["switch"] for site in self.net.config["sites"]}
        # Only the store knows of a site that has left the file.
        if self.rng.random() < 0.2 and all(each.dpid in sites for each in self.net.managed.values()):
            (self.net.state_dir / "state.json").write_text("{")
        if self.rng.random() < 0.3:
            self.edit()
        if self.rng.random() < 0.4:
            self.reboot()
        self.net.run(self.rng.choice([0.05, 0.6]))
        self.net.start()

    def edit(self):
        rng, policies = self.rng, self.net.config["policies"]
        choice, policy = rng.randrange(5 + self.is_a_campus), rng.choice(policies)
        if choice == 5:
            self._edit_campus()
        elif choice == 0:
            policy["chain"] = policy["chain"][::-1]
        elif choice == 1:
            rng.shuffle(policies)
        elif choice == 2:
            appliance = rng.choice(self.net.config["appliances"])
            appliance["drain"] = not appliance.get("drain")
        else:
            policies.remove(policy)
            number = int(policy["name"][1:]) if choice == 3 else rng.randrange(10**6)
            policies.insert(rng.randint(0, len(policies)), self.random_policy(number))

    def reload(self):
        self.edit()
        self.net.reload()

    def mend(self):
        net = self.net
        net.silent.clear()
        net.broken_sites.clear()
        net.driver_faults = 0
        for box in net.boxes.values():
            box.hung = False
        for switch in net.switches.values():
            switch.reachable, switch.frozen, switch.refuses = True, False, lambda entry: None
            for port in [port for port, up in switch.ports.items() if not up]:
                net.set_port(Endpoint(switch.dpid, port), True)

    def step(self):
        faults = {self.cut: 3, self.silence: 1, self.break_box: 3, self.break_site: 1, self.disconnect: 2}
        faults |= {self.freeze: 0.5, self.reboot: 1, self.refuse: 2, self.crash: 1, self.reload: 6}
        faults |= {self.surge: 1, self.swap_router: 0.5, self.mend: 9}
        faults |= {self.drain: 1.5, self.move_site: 0.5, self.upgrade: 1, self.shake_drivers: 0.5}
        faults |= {self.fall_silent: 0.3, self.switch_off: 0.7}
        self.rng.choices(list(faults), list(faults.values()))[0]()
        self.net.ledger.excuse()
        for _ in range(self.rng.choice([1, 2, 5, 25])):
            self.send_one()
            self.send_one()
            self.net.tick(most=self.rng.choice([5, 40, 2000]))  # few: the next fault strikes in mid-update
