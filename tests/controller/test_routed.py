"""Appliances that are IP routers, on modelled switches."""

from ipaddress import IPv4Address

import pytest

from ryu_vnf_app.model.status import TraceQuery
from ryu_vnf_app.model.wiring import VLAN_PRESENT
from ryu_vnf_app.network import frames
from ryu_vnf_app.steering.entries import Kind, Priority, Rule
from tests.controller.simulation import Network
from tests.controller.traffic import Client, Datagram, Host

WEB = {"proto": "udp", "dst_port": 80}
TAG = VLAN_PRESENT | 7


def network(tmp_path, chain=("fw",), match=WEB, one_leg=False, check="arp", instances=1, **function):
    net = Network(0, [(1, 2), (2, 3)], [1, 3, 1], tmp_path)
    for number in range(instances):
        net.appliance(f"fw{number}", "fw", 2, one_leg, **function)
        net.make_routed(f"fw{number}", check)
    net.appliance("ids0", "ids", 2)
    net.appliance("nat0", "nat", 3, rewrites="10.0.9.1")
    net.policy("web", list(chain), match, symmetric=True)
    return net


def arrives(net, datagram):
    """The instances that it crosses, once it does arrive."""
    crossed = []
    net.until(lambda: crossed.extend(net.deliveries(datagram).values()) or crossed)
    return crossed[0]


def started(net):
    net.start()
    net.until(lambda: net.controller.settled)
    for host in net.hosts.values():
        net.inject(host.at, frames.arp(1, host.mac, int(host.ip), frames.BROADCAST, int(host.ip)))
    net.run(0.5)
    return net.hosts.values()


def state_of(net, name):
    return next((each.state, each.reason) for each in net.operations.instances() if each.id == name)


@pytest.mark.parametrize("one_leg", [False, True])
@pytest.mark.parametrize("chain", [["fw", "ids"], ["ids", "fw"], ["fw", "fw"], ["fw", "nat", "fw"]], ids=str)
def test_a_restart_moves_nothing_and_trace_and_verify_follow_the_router(tmp_path, chain, one_leg):
    net = network(tmp_path, chain, one_leg=one_leg, instances=2)
    client, server, _ = started(net)
    request = Datagram(client, server, 80)
    there = arrives(net, request)
    assert arrives(net, request.answer(net.aliases[request])) == there[::-1]
    net.settle()
    rules = net.rules()
    net.kill()
    net.start()
    net.settle()
    assert net.rules() == rules and net.operations.summary().counters["rules_sent"] == 0
    trace = net.operations.trace(TraceQuery(src=str(client.ip), dst=str(server.ip), proto="udp", port=80))
    assert (trace.outcome, trace.instances) == ("delivered", there)
    assert net.operations.verify().violations == []


def test_verify_finds_a_rule_that_addresses_the_router_wrongly(tmp_path):
    net = network(tmp_path)
    client, server, _ = started(net)
    arrives(net, Datagram(client, server, 80))
    net.settle()
    net.config["timers"] = {"audit_s": 1000}
    net.reload()
    switch = net.switches[1]
    for rule in [rule for rule in switch.table.rules if rule.kind == Kind.CLASSIFIER]:
        switch.change(rule.key, rule._replace(actions=rule.actions[1:]))
    assert "never arrives" in net.operations.verify().violations[0].message


def test_the_switch_answers_for_the_next_hop_while_the_controller_is_away(tmp_path):
    net = network(tmp_path)
    client, server, _ = started(net)
    arrives(net, Datagram(client, server, 80))
    net.settle()
    net.kill()
    for _ in range(10):
        net.run(1)
        assert net.reach(client, server, 80) == ["fw0"]


def test_a_switch_that_cannot_rewrite_arp_leaves_that_to_the_controller(tmp_path):
    net = network(tmp_path)
    net.switches[2].refuses = lambda e: (
        False if isinstance(e, Rule) and e.priority == Priority.LEG_ARP else None
    )
    client, server, _ = started(net)
    arrives(net, Datagram(client, server, 80))
    for _ in range(10):
        net.run(1)
        assert net.reach(client, server, 80) == ["fw0"]


def test_its_arp_for_a_hosts_address_is_answered_and_reaches_no_host(tmp_path):
    net = network(tmp_path)
    net.hosts[4] = Host(4, net.new_port(2))
    client, server, *_ = started(net)
    router, heard, deliver = net.boxes["fw0"], [], net.deliver
    net.deliver = lambda packet, host: (heard.append(packet.headers["eth_src"]), deliver(packet, host))
    router.next_hop, router.known = server.ip, {}
    assert arrives(net, Datagram(client, server, 80)) == ["fw0"]
    assert client.mac in heard and not set(router.macs) & set(heard)


@pytest.mark.parametrize(
    ("check", "fault", "reason"),
    [("arp", "hung", "does not answer ARP"), ("ping", "answers_ping", "does not answer ping")],
)
def test_flows_leave_a_router_that_fails_its_check(tmp_path, check, fault, reason):
    net = network(tmp_path, check=check, instances=2)
    client, server, _ = started(net)
    (name,) = arrives(net, Datagram(client, server, 80))
    box = net.boxes[name]
    setattr(box, fault, not getattr(box, fault))
    # Without traffic meanwhile: one that is seen to forward stays in use.
    took_s = net.until(lambda: state_of(net, name)[0] == "down")
    assert took_s + net.until(lambda: net.reach(client, server, 80) not in (None, [name])) < 2
    assert state_of(net, name) == ("down", f"192.0.2.2 {reason} at port {box.ends[0].port}")
    setattr(box, fault, not getattr(box, fault))
    net.until(lambda: state_of(net, name) == ("up", None))


def test_a_router_that_has_never_answered_gets_no_flow(tmp_path):
    net = network(tmp_path)
    net.config["appliances"][0]["routed"]["address"][1] = "192.0.2.77"
    client, server, _ = started(net)
    net.send(client, server, 80)
    net.until(lambda: net.alarms("dropped"))
    assert "192.0.2.77 does not answer ARP" in net.alarms("instance-down")[0]


def test_a_spare_with_other_mac_addresses_takes_over(tmp_path):
    net = network(tmp_path)
    client, server, _ = started(net)
    arrives(net, Datagram(client, server, 80))
    net.boxes["fw0"].macs = [0x02CC00000001, 0x02CC00000002]
    assert net.reach(client, server, 80) is None
    assert net.until(lambda: net.reach(client, server, 80)) < 1


def test_replies_from_a_gateways_real_mac_address_meet_the_same_stateful_instance(tmp_path):
    net = network(tmp_path, instances=2, stateful=True, capacity_mbps=10)
    net.config["policies"][0]["initial_mbps"] = 6
    client, gateway, _ = started(net)
    request = Datagram(client, Client(9, gateway, sending_mac=0x02DD00000001), 80)
    assert arrives(net, request) == arrives(net, request.answer())
    net.settle()
    rules = net.rules()
    net.kill()
    net.start()
    net.settle()
    assert len(net.operations.flows()) == 1 and net.rules() == rules


def test_two_addresses_cross_it_in_one_vlan_at_a_time(tmp_path):
    net = network(tmp_path)
    for host in net.hosts.values():
        host.vlans = (0, TAG)
    client, server, _ = started(net)
    plain, tagged = Datagram(client, server, 80), Datagram(client, server, 80, vlan_vid=TAG)
    arrives(net, plain)

    def is_refused():
        assert net.deliveries(plain) and not net.deliveries(tagged)
        return net.alarms("unroutable")

    net.until(is_refused)
    assert "already cross a routed function" in net.alarms("unroutable")[0]
    assert arrives(net, tagged) == ["fw0"]  # once the other has fallen quiet


def test_an_impostor_cannot_take_the_way_of_a_policy_for_another_port(tmp_path):
    net = network(tmp_path, ["fw", "ids"], {"proto": "udp"})
    inside = {**WEB, "ingress": {"switch": 1, "port": net.hosts[1].at.port}}
    net.config["policies"].insert(0, {"name": "trusted", "match": inside, "chain": ["fw"]})
    client, server, impostor = started(net)
    impostor.ip = client.ip
    for _ in range(100):
        net.send(client, server, 80)
        net.send(impostor, server, 80)
        net.tick()
    assert set(map(tuple, server.received)) == {("fw0",)}
    assert arrives(net, Datagram(impostor, server, 80)) == ["fw0", "ids0"]


def test_a_lost_rule_behind_the_router_does_not_hand_packets_to_a_later_policy(tmp_path):
    net = network(tmp_path, ["fw"], {"proto": "udp"})
    guarded = {**WEB, "ingress": {"switch": 1}}
    net.config["policies"].insert(0, {"name": "guarded", "match": guarded, "chain": ["fw", "ids"]})
    client, server, _ = started(net)
    assert [arrives(net, Datagram(client, server, port)) for port in (80, 81)] == [["fw0", "ids0"], ["fw0"]]
    switch, way_out = net.switches[2], ("in_port", net.boxes["fw0"].ends[1].port, -1)
    for rule in switch.table.rules:
        if rule.kind == Kind.RECLASSIFIER and {way_out, ("udp_dst", 80, -1)} <= set(rule.match):
            switch.change(rule.key, None)
    assert net.reach(client, server, 80) is None


@pytest.mark.parametrize("address", ["169.254.1.1", "10.0.9.1"])
def test_what_it_cannot_route_is_dropped_with_an_alarm(tmp_path, address):
    net = network(tmp_path)
    client, server, _ = started(net)
    client.ip = IPv4Address(address)
    net.send(client, server, 80)
    net.until(lambda: net.alarms("unroutable"))
    assert address in net.alarms("unroutable")[0] and not net.operations.flows()


def test_an_icmp_error_comes_back_through_a_nat_and_routers_on_both_sides(tmp_path):
    net = network(tmp_path, ["fw", "nat", "fw"], instances=2)
    client, server, _ = started(net)
    request = Datagram(client, server, 80)
    there = arrives(net, request)
    net.settle()
    net.post(request.answer(net.aliases[request])._replace(is_error=True))
    net.until(lambda: client.received)
    assert client.received == [there[::-1]] and net.operations.summary().counters["icmp_errors_relayed"] == 1


def test_a_server_that_calls_a_quiet_client_behind_a_router_meets_that_client_s_instance(tmp_path):
    net = network(tmp_path, instances=2, stateful=True, capacity_mbps=100)
    net.config["policies"][0]["initial_mbps"], net.config["timers"] = 60, {"flow_idle_s": 3}
    router, server, _ = started(net)
    client = Client(11, router)
    request = Datagram(client, server, 80, 80)  # so either end counts as the client
    way = arrives(net, request)
    arrives(net, request.answer())
    assert arrives(net, Datagram(server, Client(12, router), 80)) != way
    net.until(lambda: not net.operations.flows())
    assert arrives(net, request.answer()) == way
