"""Thousands of random faults. The simulation judges every delivered packet, after every change to a table."""

import os

import networkx as nx
import pytest

from ryu_vnf_app.controller.flows import Call, Course, Flow
from ryu_vnf_app.controller.ground import dpid_of
from ryu_vnf_app.controller.jobs import Answer
from ryu_vnf_app.model.wiring import Endpoint
from ryu_vnf_app.steering.labels import Label
from ryu_vnf_app.steering.rules import Group, Kind, Rule
from tests.controller.simulation import Network

FUNCTIONS = ["fw", "ids", "dpi"]
PORTS = [80, 85, 443]
SEEDS = range(*map(int, os.environ.get("FAULT_SEEDS", "0 8").split()))
STEPS = 300


@pytest.fixture(autouse=True)
def repeatable_sets(monkeypatch):
    """With this and a fixed PYTHONHASHSEED, as `make test` has, a seed always gives the same run."""
    monkeypatch.setattr(Flow, "__hash__", lambda flow: hash(flow.id), raising=False)
    monkeypatch.setattr(Label, "__hash__", lambda label: label.digest, raising=False)


class Havoc:
    def __init__(self, seed, state_dir):
        graph = nx.connected_watts_strogatz_graph(6, 4 if seed % 2 else 2, 0.4, seed=seed)
        links = [(a + 1, b + 1) for a, b in [*graph.edges, next(iter(graph.edges))]]
        self.net = net = Network(seed, links, [1, 1, 3, 5], state_dir)
        self.rng = rng = net.rng
        for number, name in enumerate(FUNCTIONS * 2):
            net.appliance(
                f"{name}{number}", name, rng.randint(1, 6), capacity_mbps=100, run={"kind": "counter"}
            )
        net.config["sites"] = [{"switch": dpid} for dpid in rng.sample(range(1, 7), 2)]
        net.config["labels"] = {"kind": "mpls" if seed % 4 == 3 else "vlan"}
        net.config["timers"] = {"flow_idle_s": 4, "host_idle_s": 6, "instance_idle_s": 1, "answer_s": 2}
        net.config["optimizer"] = {"period_s": 1}
        net.config["policies"] = [self.random_policy(number) for number in range(3)]
        self.talks = [(*rng.sample(list(net.hosts.values()), 2), rng.choice(PORTS)) for _ in range(5)]
        self.talks += [(*self.talks[0][:2], port) for port in PORTS]
        net.planner, net.lingering, net.on_change = self.random_plan, 0.2, self.send_one
        net.start()

    def random_policy(self, number):
        rng, match = self.rng, {}
        if rng.random() < 0.7:
            match.update(proto="udp", dst_port=rng.choice([80, 443, "80-90", [85, 443]]))
        for end in ("src", "dst"):
            if rng.random() < 0.3:
                match[end] = rng.choice(["10.0.0.0/30", "10.0.0.2/31", "10.0.0.1", "10.0.0.4"])
        if rng.random() < 0.15:
            match["ingress"] = rng.choice([{"switch": 1}, {"switch": 1, "port": self.net.hosts[1].at.port}])
        return {
            "name": f"p{number}",
            "match": match,
            "chain": rng.choices(FUNCTIONS, k=rng.randint(0, 3)),
            "symmetric": rng.random() < 0.6,
            "on_failure": "bypass" if rng.random() < 0.15 else "drop",
        }

    def random_plan(self, job):
        """Moves flows for no reason, to instances that exist and to new ones."""
        rng, ground, moves = self.rng, job.ground, []
        if rng.random() < 0.05:
            raise TimeoutError("the planner hangs")
        graph = nx.Graph((dpid_of(link.a), dpid_of(link.b)) for link in ground.problem.links)
        for need, _ in rng.sample(job.flows, len(job.flows) // 2):
            walk, calls = [need.src], []
            try:
                for name in need.chain:
                    node = rng.choice(ground.problem.functions[name].sites)
                    wired = [each for each, place in ground.fixed.items() if place == (name, node)]
                    walk += nx.shortest_path(graph, walk[-1], dpid_of(node))[1:]
                    instance = rng.choice(wired or [f"{name}-{dpid_of(node):x}-{n}" for n in (1, 2)])
                    calls.append(Call(instance, name, len(walk) - 1))
                walk += nx.shortest_path(graph, walk[-1], need.dst)[1:]
            except (IndexError, nx.NetworkXException):
                continue
            moves.append((need.id, (Course(1, tuple(walk), tuple(calls)),)))
        return Answer("random", 0, None, 0, moves)

    def send_one(self):
        client, server, port = self.rng.choice(self.talks)
        self.net.send(*self.rng.choice([(client, server, port), (server, client, 50000, port)]))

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

    def break_site(self):
        self.net.broken_sites.add(self.rng.choice(self.net.config["sites"])["switch"])

    def disconnect(self):
        switch = self.any_switch()
        switch.reachable = self.rng.random() < 0.7
        self.net.close(switch.dpid)

    def freeze(self):
        self.any_switch().frozen = True

    def reboot(self):
        switch = self.any_switch()
        self.net.close(switch.dpid)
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
        if self.rng.random() < 0.2:
            (self.net.state_dir / "state.json").write_text("{")
        if self.rng.random() < 0.3:
            self.edit()
        if self.rng.random() < 0.4:
            self.reboot()
        self.net.run(self.rng.choice([0.05, 0.6]))
        self.net.start()

    def edit(self):
        rng, policies = self.rng, self.net.config["policies"]
        choice, policy = rng.randrange(5), rng.choice(policies)
        if choice == 0:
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
        for box in net.boxes.values():
            box.hung = False
        for switch in net.switches.values():
            switch.reachable, switch.frozen, switch.refuses = True, False, lambda entry: None
            for port in [port for port, up in switch.ports.items() if not up]:
                net.set_port(Endpoint(switch.dpid, port), True)

    def step(self):
        faults = {self.cut: 3, self.silence: 1, self.break_box: 3, self.break_site: 1, self.disconnect: 2}
        faults.update(
            {self.freeze: 0.5, self.reboot: 1, self.refuse: 2, self.crash: 1, self.reload: 6, self.mend: 9}
        )
        self.rng.choices(list(faults), list(faults.values()))[0]()
        for _ in range(self.rng.choice([1, 2, 5, 25])):
            self.send_one()
            self.send_one()
            self.net.tick(most=self.rng.choice([5, 40, 2000]))  # few: the next fault strikes in mid-update


@pytest.mark.parametrize("seed", [*SEEDS, 423])  # that one closes a dead end in the middle of adoption
def test_no_fault_breaks_the_promise_or_leaks(seed, tmp_path):
    havoc = Havoc(seed, tmp_path)
    net = havoc.net
    for _ in range(STEPS):
        havoc.step()

    havoc.mend()
    for appliance in net.config["appliances"]:
        appliance["drain"] = False
    net.planner = lambda job: Answer("idle", 0, None, 0, [])
    net.reload()
    net.until(lambda: all([net.reach(*talk) is not None for talk in havoc.talks]), 100)  # noqa: C419

    net.on_change = lambda: None
    world = net.controller.world
    net.until(lambda: not world.flows.by_id and not net.managed and net.controller.settled, 60)
    for host in net.hosts.values():
        net.set_port(host.at, False)
    net.until(lambda: len(net.controller.rules.labels) == 0 and net.controller.settled)
    for switch in net.switches.values():
        assert switch.entries == net.controller.rules.wanted.tables[switch.dpid]
        assert all(isinstance(entry, Rule) and entry.kind == Kind.GUARD for entry in switch.entries.values())
    assert [each.lanes for each in world.instances.values()] == [0] * 6
    assert not (net.controller.steerer.counted or net.controller.planning.draft.fitter.routes)
