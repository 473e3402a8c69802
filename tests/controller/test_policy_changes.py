"""A policy is added or removed while a packet of another is on its way to an instance that they share.

That policy's rule behind the instance would deliver the packet, which has then crossed neither chain.
"""

import pytest

from ryu_vnf_app.steering.entries import Kind, Rule, values
from tests.controller.simulation import LONGEST_JOURNEY_S, Network
from tests.controller.traffic import Datagram


def line(tmp_path):
    net = Network(0, [(1, 2), (2, 3)], [1, 3], tmp_path)
    for name in ("fw", "ids", "dpi"):
        net.appliance(name, name, 2)
    return net


def add_on_top(net, chain, match, **settings):
    net.config["policies"].insert(0, {"name": "new", "chain": chain, "match": match, **settings})
    net.reload()


def post_slowly(net, datagram):
    """If it gets as far as a link, it stays there for as long as a packet may."""
    net.lingering = 1
    net.post(datagram)
    while net.packets and net.packets[0].at not in net.peers:  # it is in an instance
        net.arrive(net.packets.pop(0))
    net.lingering = 0
    for packet in net.packets:
        packet.due = packet.entered_at + LONGEST_JOURNEY_S - 0.05


def test_the_wait_for_packets_under_way_begins_when_a_slow_switch_has_the_new_punt_rule(tmp_path):
    net = line(tmp_path)
    net.policy("old", ["fw", "ids"], {"src": "10.0.0.1"})
    net.streams = [(net.hosts[1], net.hosts[2], 7, 1)]
    net.start()
    net.settle()
    net.switches[1].frozen = True
    add_on_top(net, ["dpi", "fw"], {"src": "10.0.0.1", "proto": "udp", "dst_port": 80})
    net.run(0.8)
    request = Datagram(net.hosts[1], net.hosts[2], 80)
    post_slowly(net, request)
    (late,) = net.packets
    net.switches[1].frozen = False
    net.until(lambda: net.deliveries(request) == {2: ["dpi", "fw"]})
    net.until(lambda: not net.packets)
    assert not net.oracle.reached[late.serial]  # the new punt rule takes it behind the firewall


def is_punt_at_a_port(entry):
    return isinstance(entry, Rule) and entry.kind == Kind.PUNT and "in_port" in values(entry.match)


def with_a_connection_through_a_nat(tmp_path):
    """Returns the network, a request that has opened a connection, and its reply."""
    net = line(tmp_path)
    net.config["functions"]["nat"] = {"run": {"kind": "nat", "addresses": ["10.0.9.1", "10.0.9.2"]}}
    net.config["sites"] = [{"switch": 3}]
    net.policy("old", ["ids", "fw", "nat"], {"src": "10.0.0.1"}, symmetric=True)
    net.streams = [(net.hosts[1], net.hosts[2], 7, 1)]
    net.start()
    net.settle()
    request = Datagram(net.hosts[1], net.hosts[2], 80)
    assert net.deliveries(request) == {2: ["ids", "fw", "nat-s3-1"]}
    return net, request, request.answer(net.aliases[request])


@pytest.mark.parametrize("obstacle", ["a back-off", "a refused punt rule"])
def test_a_path_from_a_nat_does_not_stay_without_the_punt_rule_of_a_new_ingress(tmp_path, obstacle):
    net, request, reply = with_a_connection_through_a_nat(tmp_path)
    if obstacle == "a back-off":
        (client,) = (flow for flow in net.controller.world.flows.by_id.values() if flow.onward)
        client.path.retry_at = net.now + 5
    else:
        net.switches[3].refuses = lambda entry: False if is_punt_at_a_port(entry) else None
    match = {"ingress": {"switch": 1}, "proto": "udp", "dst_port": 80}
    add_on_top(net, ["fw", "dpi", "nat"], match, symmetric=True)
    net.run(1.5)
    net.hosts[1].received = []
    post_slowly(net, reply)
    net.post(request._replace(src_port=50001))
    net.run(LONGEST_JOURNEY_S)
    # The controller gives the reply to its new policy's flow.
    assert net.hosts[1].received == [["nat-s3-1", "dpi", "fw"]]
    net.switches[3].refuses = lambda entry: None
    net.until(lambda: net.reach(net.hosts[1], net.hosts[2], 7) == ["ids", "fw", "nat-s3-1"])


@pytest.mark.parametrize("noticed", [False, True])
def test_the_rule_of_a_removed_policy_does_not_take_an_icmp_error_from_the_nat(tmp_path, noticed):
    """`noticed`: the controller has begun to change the rules when the error comes."""
    net = line(tmp_path)
    net.config["functions"]["nat"] = {"run": {"kind": "nat", "addresses": ["10.0.9.1", "10.0.9.2"]}}
    net.config["sites"] = [{"switch": 3}]
    net.policy("web", ["fw", "nat"], {"src": "10.0.0.1", "proto": "udp", "dst_port": 80}, symmetric=True)
    net.policy("rest", ["nat", "ids"], {"src": "10.0.0.1"}, symmetric=True)
    client, server = net.hosts.values()
    net.streams = [(client, server, port, 1) for port in (80, 7)]
    net.start()
    net.settle()
    request, net.streams = Datagram(client, server, 80), []
    error = request.answer(net.aliases[request])._replace(is_error=True)
    del net.config["policies"][1]
    net.reload()
    if noticed:
        net.controller.punting.refresh(set)
    net.controller.on_packet(server.at, net.frame(error), 0)
    net.run(0.2)  # the oracle judges what arrives
    assert net.controller.world.journal.counters["packets_dropped_untranslatable"] == 1
    net.settle()
    net.until(lambda: net.deliveries(request))  # the NAT now needs one address, and was replaced for that
    net.post(error)
    net.until(lambda: net.oracle.delivered["ICMP error relayed"] == 1)
