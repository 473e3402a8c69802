"""Random plans on random graphs: the chain promise after every single change of an update.

A packet may rest anywhere while the tables change, so the test keeps every state that any packet can be in.
Until time passes, a switch's cache may also go on with a rule that is gone, or ignore one that is back.
"""

import random
from collections import defaultdict
from itertools import product

import networkx as nx
import pytest

from ryu_vnf_app.model.config import Config, Labels
from ryu_vnf_app.model.wiring import ETH_IPV4, Abilities, Endpoint
from ryu_vnf_app.steering.classes import CLASSES, Split
from ryu_vnf_app.steering.classifier import Classifier
from ryu_vnf_app.steering.dataplane import Dataplane, MustWait, switches_of
from ryu_vnf_app.steering.entries import CONTROLLER, Kind, Rule, matches
from ryu_vnf_app.steering.grace import Grace
from ryu_vnf_app.steering.punt_rules import PuntPorts, policy_punt_rules, policy_punts, punt_entries
from ryu_vnf_app.steering.rendered_paths import Direction, Path, Visit, render
from ryu_vnf_app.steering.tables import Table

FUNCTIONS = ["a", "b", "c", "tap"]
FLOWS = [(0, 1, 80), (0, 1, 81), (0, 1, None), (1, 2, 80), (2, 0, None)]  # client, server, port or any other
IN_FLIGHT_S, CACHED_S = 1, 10


def highest(rules):
    top = max((rule.priority for rule in rules), default=0)
    return [rule for rule in rules if rule.priority == top]


class Bench:
    def __init__(self, seed):
        self.rng = rng = random.Random(seed)
        self.graph = nx.connected_watts_strogatz_graph(rng.randint(4, 7), 2 + seed % 3, 0.5, seed=seed)
        self.last_port = dict.fromkeys(self.graph, 0)
        self.trunks = {}
        for a, b in self.graph.edges:
            self.trunks[a, b] = self.port(a), self.port(b)
            self.trunks[b, a] = self.trunks[a, b][::-1]
        self.peers = dict(self.trunks.values())
        self.hosts = [self.port(rng.choice(list(self.graph))) for _ in range(3)]
        self.instances, self.behind = {name: [] for name in FUNCTIONS}, {}
        for name in FUNCTIONS * 3:
            switch = rng.choice(list(self.graph))
            ends = [self.port(switch) for _ in range(1 if name == "tap" else rng.choice([1, 2, 2]))]
            self.instances[name].append(ends)
            self.behind.update({ends[-1]: (name, ends[0]), ends[0]: (name, ends[-1])})
        self.vlan_vid = rng.choice([0, 0x1000 | 7])
        self.grace = Grace(IN_FLIGHT_S)
        self.dataplane = Dataplane(Labels(kind=rng.choice(["vlan", "mpls"])), self.grace)
        self.equip({n: Abilities(failover=rng.random() < 0.7, select=True) for n in self.graph})
        self.dataplane.updates.start_removing()
        self.unanswered, self.hung, self.installed = {}, set(), set()
        self.entries = {switch: {} for switch in self.graph}
        self.tables = {switch: Table([]) for switch in self.graph}
        for switch in self.graph:
            list(self.dataplane.updates.installed.observe(switch, [], []))
        self.now, self.resting, self.lossless, self.deliveries = 0, set(), False, 0
        self.removed_at, self.gone, self.back = {}, defaultdict(list), set()
        self.shares = [[1], [1], [0.3, 0.7]]
        self.chains = {flow: [self.random_chain()] for flow in FLOWS}  # each chain that a packet may have
        policies = [
            {"name": str(flow), "chain": ["a"], "symmetric": True, "match": self.match(*flow)}
            for flow in FLOWS
        ]
        appliance = {"id": "a", "function": "a", "switch": 1, "ports": [1]}
        config = Config(functions={"a": {}}, appliances=[appliance], policies=policies)
        self.classifier = Classifier(config)
        policy_matches = policy_punts(dict(enumerate(self.classifier.terms)), list)
        for switch in self.graph:
            self.dataplane.set_punt_rules(
                switch, punt_entries(Abilities(), policy_punt_rules(policy_matches, True), PuntPorts(), 1)
            )

    def equip(self, abilities):
        self.dataplane.restyle(self.dataplane.labels.settings, abilities, self.peers)
        self.dataplane.fabric.renew()

    def port(self, switch):
        self.last_port[switch] += 1
        return Endpoint(switch, self.last_port[switch])

    def match(self, client, server, port):
        return {
            "src": f"10.0.0.{client + 1}",
            "dst": f"10.0.0.{server + 1}",
            "proto": "udp",
            "dst_port": port,
        }

    def random_chain(self):
        return tuple(self.rng.sample(FUNCTIONS, self.rng.randint(0, 4)))

    def random_path(self, flow, share):
        """Its walk wanders, and may cross a switch or a link twice."""
        rng, src, dst = self.rng, self.hosts[flow[0]], self.hosts[flow[1]]
        walk, visits = [src.dpid], []

        def go(switch):
            for target in (rng.choice([switch, rng.choice(list(self.graph))]), switch):
                walk.extend(nx.shortest_path(self.graph, walk[-1], target)[1:])

        for position, name in enumerate(self.chains[flow][-1]):
            ends = rng.choice(self.instances[name])
            go(ends[0].dpid)
            visits.append(Visit(len(walk) - 1, position, tuple(end.port for end in ends), name == "tap"))
        go(dst.dpid)
        return Path(share, src, dst, tuple(self.trunks[pair] for pair in zip(walk, walk[1:])), tuple(visits))

    def random_rendered_path(self, flow):
        terms = [term for term in self.classifier.terms_of(str(flow), ETH_IPV4) if not term.fragment]
        macs, chain = (flow[0] + 2, flow[1] + 2), self.chains[flow][-1]
        directions = [
            Direction(
                t.reply, ((t.flow_priority, t.match),), *macs[:: -1 if t.reply else 1], str(flow), chain
            )
            for t in terms
        ]
        paths = [self.random_path(flow, share) for share in self.rng.choice(self.shares)]
        by_hash = len(paths) == 1 or ("tap" not in chain and self.rng.random() < 0.3)
        split = None if by_hash else Split(tuple(self.rng.choices((0, 1), k=CLASSES)), (17,))
        return render(directions, paths, self.vlan_vid, ETH_IPV4, split)

    def fresh_packets(self):
        for flow in FLOWS:
            for reply, bucket in product((False, True), (0, 1)):
                ends = [(flow[0], 5008 + 2 * bucket), (flow[1], flow[2] or 9)]  # two classes, and two hashes
                (src, src_port), (dst, dst_port) = ends[:: -1 if reply else 1]
                headers = {"eth_src": src + 2, "eth_dst": dst + 2, "eth_type": ETH_IPV4, "ip_proto": 17}
                headers.update(ipv4_src=0x0A000001 + src, ipv4_dst=0x0A000001 + dst, vlan_vid=self.vlan_vid)
                headers.update(udp_src=src_port, udp_dst=dst_port)
                yield flow, reply, bucket, self.hosts[src], frozenset(headers.items()), ()

    def move(self, packet, down):
        _, _, bucket, at, fields, _ = packet
        headers, table = {**dict(fields), "in_port": at.port}, self.tables[at.dpid]
        found = table.matching(headers)
        rules, top = highest(found), max((rule.priority for rule in found), default=0)
        below = highest([rule for rule in found if (at.dpid, rule.key) not in self.back])
        assert not self.lossless or (below and below[0].kind != Kind.PUNT), packet
        cached = [
            rule for rule in self.gone[at.dpid] if rule.priority >= top and matches(rule.match, headers)
        ]
        cached += [rule for rule in below if rule not in rules]
        ports_down = {end.port for end in down if end.dpid == at.dpid}
        ways = [list(table.apply(rule.actions, headers, ports_down, bucket)) for rule in cached + rules]
        outputs = [output for way in ways for output in way]
        assert not self.lossless or (outputs and outputs[-1][0] != CONTROLLER), f"lost at {at}: {packet}"
        for way in ways:  # a packet takes one of them, so each has a history of its own
            yield from self.leave(packet, way)

    def leave(self, packet, outputs):
        flow, reply, bucket, at, _, crossed = packet
        for port, sent in outputs:
            out, fields = Endpoint(at.dpid, port), frozenset(sent.items())
            if out in self.behind:
                assert (sent["eth_type"], sent["vlan_vid"]) == (ETH_IPV4, self.vlan_vid), (
                    "an instance saw a label"
                )
                name, way_out = self.behind[out]
                crossed += (name,)
                if name != "tap":
                    yield flow, reply, bucket, way_out, fields, crossed
            elif out in self.peers:
                yield flow, reply, bucket, self.peers[out], fields, crossed
            elif port != CONTROLLER:
                assert out == self.hosts[flow[not reply]]
                assert (sent["eth_type"], sent["vlan_vid"]) == (ETH_IPV4, self.vlan_vid)
                assert crossed[:: -1 if reply else 1] in self.chains[flow]
                self.deliveries += 1

    def check(self, switch=None):
        """Only packets at the switch that changed can do anything new."""
        self.resting.update(self.fresh_packets())
        moving = [packet for packet in self.resting if switch in (None, packet[3].dpid)]
        while moving:
            found = set(self.move(moving.pop(), ())) - self.resting
            self.resting |= found
            moving += found

    def roll_out(self, changes=10**9):
        """Switches take their writes one change at a time, in any order, and at any pace."""
        updates = self.dataplane.updates
        for _ in range(changes):
            self.installed.update(updates.advance())
            for switch, write in updates.take_writes(lambda _: True).items():
                queue = [(entry, entry in write.remove) for entry in write.entries]
                self.rng.shuffle(queue)
                queue.sort(key=lambda change: isinstance(change[0], Rule) and not change[1])
                self.unanswered[switch] = write, queue
            working = sorted(self.unanswered.keys() - self.hung)
            if not working:
                return
            switch = self.rng.choice([working[0], *working])
            write, queue = self.unanswered[switch]
            entry, remove = queue.pop(0)
            self.entries[switch].pop(entry.key, None)
            self.note_for_the_cache(switch, entry, remove)
            self.entries[switch].update({} if remove else {entry.key: entry})
            (self.tables[switch].remove if remove else self.tables[switch].put)(entry)
            self.check(switch)
            if not queue:
                del self.unanswered[switch]
                updates.on_answer(switch, write)

    def note_for_the_cache(self, switch, entry, remove):
        if isinstance(entry, Rule) and entry.kind in (Kind.LABEL, Kind.RECLASSIFIER):
            if remove:
                self.removed_at[switch, entry.key] = self.now
                self.gone[switch].append(entry)
            elif self.removed_at.pop((switch, entry.key), -CACHED_S) > self.now - CACHED_S:
                self.back.add((switch, entry.key))

    def let_packets_finish(self):
        self.now += IN_FLIGHT_S
        self.gone.clear()
        self.back.clear()
        self.grace.now, self.resting = self.now, set()
        self.check()
        self.roll_out()
        self.dataplane.collect()

    def move_to_a_new_plan(self):
        waiting = {flow: self.random_rendered_path(flow) for flow in FLOWS}
        for _ in range(4):  # the old rules' packets finish, and then the caches follow their removal
            for flow, rendered in list(waiting.items()):
                try:
                    self.dataplane.set_path(flow, rendered)
                    del waiting[flow]
                except MustWait:
                    assert not self.lossless
                    self.dataplane.set_path(flow, ())
            self.roll_out()
            self.let_packets_finish()
            if not waiting:
                return
        raise AssertionError("a path never stopped waiting")


@pytest.mark.parametrize("seed", range(8))
def test_a_move_keeps_the_chain_and_loses_nothing(seed):
    bench = Bench(seed)
    bench.move_to_a_new_plan()
    bench.lossless = True
    for _ in range(3):
        bench.move_to_a_new_plan()
    assert bench.deliveries > 100


@pytest.mark.parametrize("seed", range(12))
def test_moves_that_overtake_each_other_past_a_hung_switch_lose_nothing(seed):
    bench = Bench(seed)
    bench.shares = [[1]]
    bench.move_to_a_new_plan()
    bench.lossless = True
    for _ in range(6):
        bench.hung = {bench.rng.choice(list(bench.graph))}
        for flow in bench.rng.sample(FLOWS, 3):
            bench.dataplane.set_path(flow, bench.random_rendered_path(flow))
            bench.roll_out(bench.rng.choice([3, 30, 300]))
        bench.let_packets_finish()
        bench.let_packets_finish()
    bench.hung = set()
    for _ in range(3):
        bench.let_packets_finish()
    assert bench.dataplane.updates.settled and bench.entries == bench.dataplane.desired.tables


@pytest.mark.parametrize("seed", range(8))
def test_a_hung_switch_delays_only_the_paths_that_cross_it(seed):
    bench = Bench(seed)
    bench.equip(dict.fromkeys(bench.graph, Abilities(select=True)))  # a detour would be needed too
    bench.roll_out()
    paths = {flow: bench.random_rendered_path(flow) for flow in FLOWS}
    bench.hung = {min(bench.graph, key=lambda n: sum(n in switches_of(each) for each in paths.values()) or 9)}
    for flow, rendered in paths.items():
        bench.dataplane.set_path(flow, rendered)
    bench.roll_out()
    assert bench.installed == {flow for flow in FLOWS if not bench.hung & switches_of(paths[flow])}


@pytest.mark.parametrize("seed", range(8))
def test_a_change_of_chain_never_mixes_the_old_and_the_new(seed):
    bench = Bench(seed)
    bench.move_to_a_new_plan()
    for _ in range(3):
        for chains in bench.chains.values():
            chains[:] = chains[-1], bench.rng.choice([chains[-1][::-1], bench.random_chain()])
        bench.move_to_a_new_plan()
    for chains in bench.chains.values():
        del chains[0]
    bench.lossless = True
    bench.let_packets_finish()


@pytest.mark.parametrize("seed", range(4))
def test_nothing_is_left_when_the_paths_are_gone(seed):
    bench = Bench(seed)
    bench.move_to_a_new_plan()
    for flow in FLOWS:
        bench.dataplane.set_path(flow, ())
    bench.roll_out()
    for _ in range(3):
        bench.let_packets_finish()
    left = [entry for entries in bench.entries.values() for entry in entries.values()]
    assert {entry.kind for entry in left} == {Kind.PUNT}
    assert len(bench.dataplane.labels) == 0


@pytest.mark.parametrize("seed", range(4))
def test_failover_survives_one_cut_and_never_loops(seed):
    bench = Bench(seed)
    bench.equip(dict.fromkeys(bench.graph, Abilities(failover=True, select=True)))
    bench.shares = [[1]]
    bench.move_to_a_new_plan()
    bridges = {frozenset(edge) for edge in nx.bridges(bench.graph)}
    cuts = [[edge] for edge in bench.graph.edges if frozenset(edge) not in bridges]
    for cut in cuts + [bench.rng.sample(sorted(bench.trunks), 3) for _ in range(10)]:
        down = {end for edge in cut for end in bench.trunks[edge]}
        moving, before = list(bench.fresh_packets()), bench.deliveries
        sent = len(moving)
        for _ in range(300):
            moving = [
                later for packet in moving for later in bench.move(packet, down) if later[3] not in down
            ]
        assert not moving
        assert len(cut) > 1 or bench.deliveries - before == sent
