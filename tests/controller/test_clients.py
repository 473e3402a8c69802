"""Many clients behind one router, through a stateful function."""

import random
from collections import defaultdict
from ipaddress import IPv4Address, IPv6Address, ip_network

import pytest

from ryu_vnf_app.controller.traffic.client_prefixes import ClientPrefixes
from ryu_vnf_app.model.status import TraceQuery
from ryu_vnf_app.network import frames
from tests.controller.simulation import Network
from tests.controller.traffic import Client, Datagram

WEB = {"proto": "udp", "dst_port": [80, 123]}


class Office:
    """Host 1 is the router. `seen` has the instances that each client's packets have crossed, either way."""

    def __init__(self, tmp_path, match=WEB, routed=False, **policy):
        self.net = net = Network(0, [(1, 2), (2, 3)], [1, 3, 3], tmp_path)
        self.router, self.server, self.other_server = net.hosts.values()
        net.config["optimizer"] = {"period_s": 1}
        net.config["timers"] = {"flow_idle_s": 3, "instance_idle_s": 1}
        net.config["functions"]["fw"] = {"stateful": True, "capacity_mbps": 10, "connection_idle_s": 1}
        for number in range(3 if routed else 0):
            net.appliance(f"fw{number}", "fw", 2)
            net.make_routed(f"fw{number}")
        if not routed:
            net.config["functions"]["fw"]["run"] = {"kind": "counter"}
            net.config["sites"] = [{"switch": 2}]
        net.policy("web", ["fw"], match, symmetric=True, **policy)
        self.seen, judge = defaultdict(set), net.oracle.judge

        def watch(packet, host):
            for end in packet.datagram[:2] if packet.datagram else ():
                if isinstance(end, Client):
                    self.seen[end.number].update(box.id for box, _ in packet.crossed)
            return judge(packet, host)

        net.oracle.judge = watch

    def start(self):
        self.net.start()
        self.net.until(lambda: self.net.controller.settled)
        for host in self.net.hosts.values():
            self.net.inject(host.at, frames.arp(1, host.mac, int(host.ip), frames.BROADCAST, int(host.ip)))
        self.net.run(0.5)
        return self.net

    def join(self, number, mbps, server=None):
        stream = Client(number, self.router), server or self.server, 80, mbps
        self.net.streams.append(stream)
        self.net.until(lambda: self.net.reach(*stream[:3]))
        self.net.until(lambda: self.net.reach(stream[1], stream[0], 50000, 80))
        return stream[0]

    def busy(self):
        return [each for each in self.net.operations.instances() if each.flows]

    def check_nobody_moved(self):
        assert self.seen and all(len(instances) == 1 for instances in self.seen.values()), self.seen


@pytest.mark.parametrize(
    ("match", "routed"), [(WEB, False), ({}, False), ({"dst": "10.0.0.2"}, False), (WEB, True)], ids=str
)
def test_instances_come_and_go_with_the_clients_and_none_moves(tmp_path, match, routed):
    office = Office(tmp_path, match, routed)
    net = office.start()
    net.streams = [(office.router, office.server, 80, 0.01)]  # the router itself speaks first
    for number in range(10, 18):
        office.join(number, 2.5)
        net.run(4)
    assert len(office.busy()) == 3 and not net.alarms("overload")
    net.kill()
    net.start()
    net.settle()
    # Clients keep coming and going, but there are never more than two.
    net.streams = net.streams[-1:]
    net.run(6)
    for number in range(20, 24):
        office.join(number, 2.5)
        net.run(2)
        net.streams = net.streams[-1:]
        net.run(2)
    net.until(lambda: len(office.busy()) == 1 and len(net.managed) == 1 - routed)
    office.check_nobody_moved()


def test_new_clients_go_to_the_fuller_instance_so_that_the_other_empties(tmp_path):
    office = Office(tmp_path, initial_mbps=1.1)
    net = office.start()
    for number in range(10, 22):
        office.join(number, 1)
    assert len(office.busy()) == 2
    net.streams = net.streams[-5:]
    for number in range(30, 45):  # each takes the place of the one that has been there longest
        del net.streams[0]
        net.run(2)
        office.join(number, 1)
    net.until(lambda: len(net.managed) == 1)
    office.check_nobody_moved()


@pytest.mark.parametrize(("initial_mbps", "flows", "instances"), [(2, 30, 6), (9, 30, 8), (25, 1, 3)])
def test_a_crowd_of_new_clients_starts_few_instances(tmp_path, initial_mbps, flows, instances):
    office = Office(tmp_path, initial_mbps=initial_mbps)
    net = office.start()
    net.streams = [(Client(number, office.router), office.server, 80, 0.01) for number in range(10, 40)]
    net.until(lambda: all(net.reach(*stream[:3]) for stream in net.streams))
    assert (len(net.operations.flows()), len(net.starts)) == (flows, instances)


def test_a_client_has_one_nat_for_all_its_servers(tmp_path):
    office = Office(tmp_path, initial_mbps=4)
    office.net.config["functions"]["fw"]["run"] = {
        "kind": "nat",
        "addresses": ["10.0.9.1", "10.0.9.2", "10.0.9.3"],
    }
    net, clients = office.start(), [Client(number, office.router) for number in (10, 11, 12)]
    for server in (office.server, office.other_server):
        for client in clients:
            net.streams.append((client, server, 80, 3))
            net.until(lambda: net.reach(*net.streams[-1][:3]))
    office.check_nobody_moved()
    assert len(office.busy()) > 1


@pytest.mark.parametrize("routed", [False, True])
def test_a_clients_flows_share_an_instance_also_after_it_fails(tmp_path, routed):
    office = Office(tmp_path, routed=routed, initial_mbps=4)
    net = office.start()
    for server in (office.server, office.other_server):
        for number in (10, 11, 12):
            office.join(number, 3, server)
    office.check_nobody_moved()
    (name,) = office.seen[10]
    net.set_port(net.boxes[name].ends[0], False)
    net.run(1)
    office.seen.clear()
    net.settle()
    office.check_nobody_moved()


def test_beyond_the_limit_clients_share_flows_and_none_is_dropped(tmp_path):
    office = Office(tmp_path)
    office.net.config["limits"] = {"clients": 2}
    net = office.start()
    for number in range(16, 80):
        office.join(number, 0.01)
    sources = sorted(flow.src for flow in net.operations.flows())
    assert sources == [f"10.0.0.{end}" for end in ["16", "17", "18/31", "20/30", "24/29", "32/27", "64/26"]]
    net.settle()
    rules = net.rules()
    net.kill()
    net.start()
    net.settle()
    assert net.rules() == rules and sorted(flow.src for flow in net.operations.flows()) == sources
    trace = net.operations.trace(TraceQuery(src="10.0.0.21", dst="10.0.0.2", proto="udp", port=80))
    assert set(trace.instances) == office.seen[21] and net.operations.verify().violations == []


def test_an_undivided_flow_keeps_its_clients_until_it_ends(tmp_path):
    office = Office(tmp_path, split=False)
    net = office.start()
    office.join(10, 1)
    net.kill()
    net.config["policies"][0]["split"] = True
    net.start()
    office.join(11, 1)
    net.settle()
    assert [flow.src for flow in net.operations.flows()] == ["10.0.0.1"]
    net.streams = []
    net.until(lambda: not net.operations.flows())
    office.join(12, 1)
    assert [flow.src for flow in net.operations.flows()] == ["10.0.0.12"]


def test_a_server_that_is_a_client_too_does_not_hide_the_routers_clients(tmp_path):
    office = Office(tmp_path, initial_mbps=6)
    net = office.start()
    net.streams = [(office.server, Client(9, office.router), 80, 1)]
    net.settle()
    for number in (10, 11):
        office.join(number, 5)
    assert office.seen[10] != office.seen[11]


@pytest.mark.parametrize("from_behind", [False, True])
def test_a_connection_with_the_port_at_both_ends_has_one_instance(tmp_path, from_behind):
    office = Office(tmp_path, initial_mbps=6)
    net = office.start()
    ends = Client(10, office.router), office.server
    request = Datagram(*ends[:: 1 if from_behind else -1], 123, 123)
    for datagram in (request, request.answer()):
        net.until(lambda datagram=datagram: net.deliveries(datagram))
    office.check_nobody_moved()


def test_an_address_that_is_only_a_server_keeps_its_instance_over_a_restart(tmp_path):
    office = Office(tmp_path, {"src": "10.0.0.0/28", **WEB}, initial_mbps=6)
    net = office.start()
    client, outsider = office.join(10, 5), Client(200, office.router)
    net.streams += [(office.server, client, 123, 0.1)]
    net.until(lambda: net.reach(office.server, client, 123, 123))
    net.streams += [(office.server, outsider, 80, 5)]
    net.settle()
    rules = net.rules()
    net.kill()
    net.start()
    net.settle()
    assert sorted(flow.src for flow in net.operations.flows()) == ["10.0.0.10", "10.0.0.200"]
    assert net.rules() == rules


@pytest.mark.parametrize("kind", [IPv4Address, IPv6Address])
def test_the_widest_free_prefix_is_free_and_its_parent_is_not(kind):
    rng, prefixes, taken = random.Random(1), ClientPrefixes(), []
    for _ in range(400):
        address = kind(rng.getrandbits(rng.choice([6, 12, 32])))
        covering = [each for each in taken if address in each]
        assert prefixes.covering(address) == (covering[0] if covering else None)
        if covering and rng.random() < 0.3:
            prefixes.remove(covering[0])
            taken.remove(covering[0])
        elif not covering:
            widest = prefixes.widest_free(address)
            assert (
                address in widest and not any(map(widest.overlaps, taken)) and not prefixes.overlaps(widest)
            )
            assert (
                any(map(widest.supernet().overlaps, taken))
                == prefixes.overlaps(widest.supernet())
                == bool(taken)
            )
            taken.append(
                rng.choice([widest, ip_network(address), ip_network(address)])
                if taken
                else ip_network(address)
            )
            prefixes.add(taken[-1], taken[-1])
