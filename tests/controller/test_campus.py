"""Groups, denials, VLANs, floods and many policies, on modelled switches."""

import json

import pytest

from ryu_vnf_app.model.config import Policy
from ryu_vnf_app.model.errors import InputError
from ryu_vnf_app.model.status import TraceQuery
from ryu_vnf_app.model.wiring import ETH_IPV6, ICMPV6, VLAN_PRESENT
from ryu_vnf_app.network import frames
from ryu_vnf_app.steering.entries import Kind, Rule
from tests.controller.simulation import Network
from tests.controller.traffic import MULTICAST, TCP, Datagram, _ipv6

GUESTS = VLAN_PRESENT | 30


def campus(tmp_path, **abilities):
    """Hosts 1 and 2 are at one switch, and 3 and 4 at the other."""
    net = Network(0, [(1, 2)], [1, 1, 2, 2], tmp_path)
    for switch in net.switches.values():
        switch.abilities = switch.abilities._replace(**abilities)
    for host in net.hosts.values():
        host.vlans = 0, GUESTS
    net.appliance("fw-a", "fw", 2)
    net.config["groups"] = {"staff": ["10.0.0.1", "fd00::1"], "servers": ["10.0.0.3", "fd00::3"]}
    net.policy("staff", ["fw"], {"src": "staff", "dst": "servers", "proto": ["tcp", "udp"]}, symmetric=True)
    net.policy("guests", [], {"vlan": 30})
    net.policy("rest", [], action="drop")
    return net


def started(net):
    net.start()
    net.settle()
    return net


def way(net, sender, receiver, **details):
    """The instances that such packets cross once they have had time to get their rules."""
    ends = net.hosts[sender], net.hosts[receiver]
    for _ in range(3):
        net.reach(*ends, 80, **details)
        net.run(0.3)
    return net.reach(*ends, 80, **details)


def denied(net):
    return {each.policy.name: each.denied_packets for each in net.operations.policies()}


def hears(net, sender, frame):
    heard, deliver = set(), net.deliver
    net.deliver = lambda packet, host: packet.data == frame and heard.add(host.number)
    net.inject(net.hosts[sender].at, frame)
    net.run(0.1)
    net.deliver = deliver
    return heard


def question(host, vlan_vid=0, asked=99):
    return frames.arp(1, host.mac, int(host.ip), frames.BROADCAST, 10 << 24 | asked, vlan_vid)


def test_just_what_the_policies_allow_gets_through(tmp_path):
    net = started(campus(tmp_path))
    for details in ({}, {"version": 6}, {"proto": TCP}):
        assert way(net, 1, 3, **details) == ["fw-a"]
        assert way(net, 2, 3, **details) is way(net, 1, 4, **details) is None
    assert way(net, 2, 4, vlan_vid=GUESTS) == []
    assert not net.operations.verify().violations and not net.operations.alarms()
    traces = [TraceQuery(src="10.0.0.2", dst="10.0.0.4", proto="udp", port=80, vlan=n) for n in (0, 30)]
    found = map(net.operations.trace, traces)
    assert [(each.policy, each.outcome) for each in found] == [("rest", "dropped"), ("guests", "delivered")]


def test_denied_packets_end_at_their_first_switch_and_are_counted_without_an_alarm(tmp_path):
    net = started(campus(tmp_path))
    hears(net, 3, question(net.hosts[3]))
    way(net, 2, 3)
    net.run(3)
    before = denied(net)["rest"]
    assert before == 4
    crossed, arrive = [], net.arrive
    net.arrive = lambda packet, *rest, **more: (crossed.append(packet), arrive(packet, *rest, **more))
    for _ in range(50):
        net.send(net.hosts[2], net.hosts[3], 80)
    assert len(crossed) == 50 and not any(s.events for s in net.switches.values())
    assert net.deliveries(Datagram(net.hosts[2], MULTICAST, 80)) == {}
    net.run(3)
    assert denied(net) == {"staff": None, "guests": None, "rest": before + 51}
    assert {each.state for each in net.operations.flows()} == {"denied"} and not net.operations.alarms()


def test_verify_names_a_rule_that_lets_denied_packets_through(tmp_path):
    net = started(campus(tmp_path))
    hears(net, 2, question(net.hosts[2]))
    assert way(net, 1, 2) is None
    switch = net.switches[1]
    (rule,) = (e for e in switch.entries.values() if isinstance(e, Rule) and e.kind == Kind.CLASSIFIER)
    switch.change(rule.key, rule._replace(actions=(("output", net.hosts[2].at.port),)))
    assert {each.policy for each in net.operations.verify().violations} == {"rest"}


def test_a_changed_group_takes_hold_of_running_flows_and_of_the_apis_policies(tmp_path):
    net = campus(tmp_path)
    net.config["groups"]["banned"] = ["10.0.0.2"]
    started(net).operations.put_policy(Policy(name="ban", match={"src": "banned"}, action="drop"))
    assert way(net, 1, 3) == ["fw-a"]
    net.config["groups"]["banned"] = ["10.0.0.1"]
    net.reload()
    net.settle()
    assert way(net, 1, 3) is None and way(net, 1, 3, version=6) == ["fw-a"]
    del net.config["groups"]["banned"]
    with pytest.raises(InputError, match="banned"):
        net.reload()


def test_the_state_has_version_2_only_while_an_earlier_release_could_not_read_it(tmp_path):
    net = started(campus(tmp_path))
    net.operations.put_policy(Policy(name="old", match={"src": "10.0.0.9"}, chain=[]))
    assert json.loads((tmp_path / "state.json").read_text())["version"] == 1
    net.operations.put_policy(Policy(name="new", match={"src": "staff", "vlan": 0}, action="drop"))
    assert json.loads((tmp_path / "state.json").read_text())["version"] == 2
    net.kill()
    assert way(started(net), 1, 3) is None and denied(net)["new"]


@pytest.mark.parametrize("port_masks", [True, False])
def test_a_port_neither_hears_nor_sends_into_a_vlan_that_it_may_not_use(tmp_path, port_masks):
    net = campus(tmp_path, port_masks=port_masks)
    net.config["switches"] = [{"switch": 2, "ports": [{"port": net.hosts[4].at.port, "vlans": [0]}]}]
    started(net)
    assert hears(net, 1, question(net.hosts[1], GUESTS)) == {2, 3}
    assert hears(net, 1, question(net.hosts[1])) == {2, 3, 4}
    assert way(net, 3, 2, vlan_vid=GUESTS) == [] and not net.operations.alarms()
    net.settle()
    for asked in (2, 3, 99):  # the switch relays questions for known hosts by itself
        assert hears(net, 4, question(net.hosts[4], GUESTS, asked)) == set()
    assert way(net, 4, 2, vlan_vid=GUESTS) is None
    assert "frames of VLAN 30 from s2:3 are dropped" in net.alarms("vlan")[0]


def test_a_misspelt_port_raises_an_alarm_until_it_is_corrected(tmp_path):
    net = campus(tmp_path)
    port, ingress = {"port": "s2-ht3", "vlans": [0]}, {"switch": 2, "port": "s2-ht3"}
    net.config["switches"] = [{"switch": 2, "ports": [port]}]
    net.policy("guest", [], {"ingress": ingress, "proto": "udp", "dst_port": 9})
    started(net).until(lambda: net.alarms("unknown-port"))
    assert net.alarms("unknown-port") == ["a port's `vlans` limit nothing: no port of s2 is called 's2-ht3'"]
    assert net.alarms("ingress") == ["policy guest matches nothing: no port of s2 is called 's2-ht3'"]
    port["port"] = ingress["port"] = net.hosts[4].at.port
    net.reload()
    net.until(lambda: not net.operations.alarms())


@pytest.mark.parametrize("kind", [133, 134])
def test_router_discovery_belongs_to_no_policy(tmp_path, kind):
    net = started(campus(tmp_path))
    host, everyone = net.hosts[1], type(net.hosts[1].ip6)("ff02::1")
    message = _ipv6(host.ip6, everyone, ICMPV6, bytes([kind]) + bytes(15))
    assert hears(net, 1, frames.ethernet(0x333300000001, host.mac, 0, ETH_IPV6, message)) == {2, 3, 4}
    assert not denied(net)["rest"] and not net.operations.alarms()


@pytest.mark.parametrize(("has_many_outputs", "messages"), [(True, 2), (False, 41)])  # with the bridges' own
def test_a_flood_takes_one_message_for_each_switch_that_can_do_that(has_many_outputs, messages):
    net = Network(0, [(1, 2)], [1, 2] * 20)
    for switch in net.switches.values():
        switch.has_many_outputs = has_many_outputs
    started(net).run(6)
    sent, apply, frame = [], net.apply, question(net.hosts[1])
    net.apply = lambda dpid, data, *rest: (sent.append(data), apply(dpid, data, *rest))
    assert hears(net, 1, frame) == set(range(2, 41)) and sent.count(frame) == messages


def test_one_port_cannot_spend_more_than_its_budget_on_floods():
    net = Network(0, [(1, 2)], [1, 2] * 40)
    net.config["limits"] = {"packets_per_port": 20}
    for switch in net.switches.values():
        switch.has_many_outputs = False
    started(net)
    heard = [bool(hears(net, 1, question(net.hosts[1], asked=200 + n))) for n in range(20)]
    assert heard[0] and 5 <= sum(heard) <= 16
    assert "broadcasts from s1:2 are dropped" in net.alarms("flood")[0]
    assert hears(net, 2, question(net.hosts[2]))


def test_rules_and_the_work_of_verify_grow_in_step_with_the_policies():
    def cost(count):
        net = Network(0, [(1, 2)], [1, 2])
        net.appliance("fw-a", "fw", 2)
        for number in range(count):
            match = {"dst": f"10.2.0.{number}", "proto": "tcp", "dst_port": 443}
            net.policy(f"p{number}", ["fw"], match, symmetric=True)
        report = started(net).operations.verify()
        assert not report.violations
        return report.rules, report.packets

    assert all(many <= 10 * few for few, many in zip(cost(8), cost(80)))


def test_a_fragment_that_two_servers_policies_could_take_is_judged_for_its_two_addresses():
    net = Network(0, [(1, 2)], [1, 1, 2, 2])
    net.appliance("fw-a", "fw", 2)
    for server in (3, 4):
        match = {"dst": f"10.0.0.{server}", "proto": "udp", "dst_port": 80}
        net.policy(f"to{server}", ["fw"], match, symmetric=True)
    started(net)
    assert way(net, 1, 3, fragment="later") == ["fw-a"] and not net.operations.alarms()
    for client in (1, 2):  # the addresses that fare like a reply's may include the server's own
        request = Datagram(net.hosts[client], net.hosts[3], 80)
        net.until(lambda request=request: net.deliveries(request))
        net.until(lambda request=request: net.deliveries(request.answer()._replace(fragment="later")))
    assert way(net, 4, 3) == ["fw-a"]
    assert way(net, 4, 3, fragment="later") is None and net.alarms("fragments")  # a request, or a reply?
