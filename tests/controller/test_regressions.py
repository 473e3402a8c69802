"""Faults that the random test has found, and others of their kind, each staged step by step."""

from itertools import count

import pytest

from ryu_vnf_app.controller.planning.jobs import Answer
from ryu_vnf_app.controller.routes import LiveRoute, LiveStop
from ryu_vnf_app.model.wiring import ETH_IPV4, ETH_PROBE, VLAN_PRESENT, Abilities
from ryu_vnf_app.network import frames
from ryu_vnf_app.steering.entries import Kind, exact
from ryu_vnf_app.steering.oxm import rule_key
from tests.controller.simulation import LONGEST_JOURNEY_S, NO_COOKIE, Network
from tests.controller.traffic import ICMP, MULTICAST, Datagram, Host

LINE = [(1, 2), (2, 3)]


def kind(entry):
    return getattr(entry, "kind", None)


def wipe(net, dpid, only=lambda entry: True):
    switch = net.switches[dpid]
    for key in [key for key, entry in switch.entries.items() if only(entry)]:
        switch.change(key, None)


def network(tmp_path, links, hosts, labels="vlan", seed=0):
    net = Network(seed, links, hosts, tmp_path)
    net.config.update(labels={"kind": labels}, limits={"resolution_lanes": 0})
    return net


def connect(net, *pairs):
    net.streams = [(net.hosts[a], net.hosts[b], 7, 1) for a, b in pairs]
    net.settle()


def send_at_every_change(net, *pairs):
    net.on_change = lambda: [net.reach(net.hosts[a], net.hosts[b], 7) for a, b in pairs]


@pytest.mark.parametrize("labels", ["vlan", "mpls"])
def test_a_new_rule_waits_until_an_inherited_label_rule_is_corrected(tmp_path, labels):
    """s2 keeps its rule for host 2, which sends a label that s3 has come to use for host 3."""
    net = network(tmp_path, [*LINE, (4, 3)], [1, 3, 3, 4], labels)
    net.start()
    connect(net, (1, 2))
    net.kill()
    wipe(net, 1)
    wipe(net, 3)
    net.switches[2].reachable = False
    net.streams = []
    net.start()
    connect(net, (4, 3))

    net.kill()
    net.switches[2].reachable = True
    net.switches[2].refuses = lambda entry: False if entry.key in net.switches[2].entries else None
    net.streams += [(net.hosts[1], net.hosts[b], 7, 1) for b in (2, 3)]
    send_at_every_change(net, (1, 2))
    net.start()
    net.run(3)
    net.switches[2].refuses = lambda entry: None
    net.settle()


@pytest.mark.parametrize("labels", ["vlan", "mpls"])
def test_a_label_that_an_old_rule_still_sends_gets_no_new_meaning(tmp_path, labels):
    """s1 is out of reach, so its classifier rule stays. It leads to s3, which has lost its rules."""
    net = network(tmp_path, LINE, [1, 3, 3, 2], labels)
    net.start()
    connect(net, (1, 2))
    net.kill()
    wipe(net, 3)
    net.switches[1].reachable = False
    send_at_every_change(net, (1, 2))
    net.start()
    connect(net, (4, 3))


def test_a_detour_into_a_switch_that_lost_its_rules_gets_no_new_meaning(tmp_path):
    """The classifier rules work, so they are adopted. Only their failover groups send labels to s4."""
    net = network(tmp_path, [(1, 2), (1, 3), (1, 4), (4, 2), (4, 3)], [1, 2, 3])
    net.config["labels"]["range"] = [11, 20]
    net.start()
    connect(net, (1, 2))
    connect(net, (1, 2), (1, 3))
    net.kill()
    wipe(net, 4)
    net.config["labels"]["range"] = [10, 20]  # so that the two detours do not get their old values again

    def use_the_detour():
        ports, port = net.switches[1].ports, net.trunks[0][0].port
        ports[port] = False
        net.reach(net.hosts[1], net.hosts[2], 7)
        ports[port] = True

    net.on_change = use_the_detour
    net.start()
    net.settle()


def hold_back(net, sender, receiver):
    """Sends a packet that stays on its first trunk for as long as a packet may."""
    net.lingering = 1
    net.send(net.hosts[sender], net.hosts[receiver], 7)
    net.lingering = 0
    (packet,) = net.packets
    packet.due = net.now + 0.37


def test_a_label_whose_rule_was_lost_rests_until_its_packets_are_gone(tmp_path):
    net = network(tmp_path, [(1, 2)], [1, 2, 2])
    net.config["labels"]["range"] = [10, 10]
    net.switches[1].abilities = Abilities()  # the removal of a group would be waited for
    net.start()
    connect(net, (1, 2), (3, 1))
    net.streams = []
    hold_back(net, 1, 2)
    wipe(net, 2, lambda entry: kind(entry) == Kind.LABEL)
    net.close(2)
    net.set_port(net.hosts[2].at, False)
    net.run(0.2)
    connect(net, (1, 3))


def test_a_switch_that_returns_empty_waits_for_the_packets_of_its_old_rules(tmp_path):
    net = network(tmp_path, [(1, 2), (3, 2)], [1, 2, 2, 3])
    net.start()
    connect(net, (1, 2))
    net.kill()
    net.switches[1].reachable = False
    wipe(net, 2)
    net.start()
    connect(net, (4, 3))
    hold_back(net, 1, 2)
    wipe(net, 1)
    net.switches[1].reachable = True
    connect(net, (1, 3))


def with_a_nat(tmp_path):
    net = network(tmp_path, [(1, 2)], [1, 1, 2])
    net.config["functions"]["nat"] = {"run": {"kind": "nat", "addresses": ["10.0.9.1", "10.0.9.2"]}}
    net.config["sites"] = [{"switch": 1}]
    return net


def test_connections_through_a_nat_keep_their_chains_when_its_addresses_change_hands(tmp_path):
    """The NAT would go on giving each connection its first address, which now stands for the other chain."""
    net = with_a_nat(tmp_path)
    for number, function in ((1, "fw"), (2, "ids")):
        net.appliance(function, function, 2)
        net.policy(function, ["nat", function], {"src": f"10.0.0.{number}"}, symmetric=True)
    net.start()
    connect(net, (1, 3), (2, 3))
    send_at_every_change(net, (1, 3), (2, 3))
    net.config["policies"].reverse()
    net.reload()
    net.run(0.1)
    net.settle()
    assert [net.reach(net.hosts[number], net.hosts[3], 7)[1] for number in (1, 2)] == ["fw", "ids"]


def test_a_small_request_through_a_nat_gets_its_fragmented_answer(tmp_path):
    net = with_a_nat(tmp_path)
    net.policy("dns", ["nat"], {"src": "10.0.0.1", "proto": "udp", "dst_port": 7}, symmetric=True)
    net.start()
    connect(net, (1, 3))
    request = Datagram(net.hosts[1], net.hosts[3], 7)
    for fragment in ("first", "later"):
        answer = request.answer(net.aliases[request])._replace(fragment=fragment)
        net.until(lambda answer=answer: net.deliveries(answer) == {1: ["nat-s1-1"]}, 3)


def test_an_old_rule_into_a_nat_does_not_meet_the_new_chain_behind_it(tmp_path):
    """The classifier rule behind the NAT is closed as a dead end, so it cannot hold up its successor."""
    net = with_a_nat(tmp_path)
    net.config["functions"]["fw"] = {"run": {"kind": "counter"}}
    net.policy("out", ["nat", "fw"], {"src": "10.0.0.1"}, symmetric=True)
    net.start()
    connect(net, (1, 3))
    net.kill()
    wipe(net, 2)
    net.config["policies"][0]["chain"].reverse()
    net.streams *= 10
    net.lingering = 1  # so that packets of the old classifier rule are inside the NAT
    net.start()
    net.settle()


def test_multicast_that_returns_over_an_unknown_cable_does_not_move_its_sender(tmp_path):
    net = network(tmp_path, [(1, 2), (1, 2)], [1, 2])
    net.silent.update(net.trunks[1])
    net.start()
    connect(net, (2, 1))
    stream = Datagram(net.hosts[1], MULTICAST, 5004)
    net.until(lambda: net.deliveries(stream))
    net.silent.clear()
    for _ in range(20):
        assert net.deliveries(stream) == {2: []}
        net.tick()
        assert net.reach(net.hosts[2], net.hosts[1], 7) == []


@pytest.mark.parametrize("restart", [False, True])
def test_multicast_that_returns_by_the_tree_of_an_ended_flow_does_not_move_its_sender(tmp_path, restart):
    net = network(tmp_path, [(1, 2), (1, 2)], [1, 2])
    net.silent.update(net.trunks[1])
    net.policy("video", [], {"proto": "udp", "dst_port": 5004})
    net.start()
    connect(net, (2, 1))
    sender, stream = net.hosts[1], Datagram(net.hosts[1], MULTICAST, 5004)
    net.until(lambda: net.deliveries(stream))
    returning = net.frame(stream)
    net.config["policies"].clear()
    if restart:
        net.kill()
        net.start()
        net.until(lambda: net.controller.world.ready)
    else:
        net.reload()
    assert not net.controller.world.flows.multicast
    net.controller.on_packet(net.trunks[1][0], returning, NO_COOKIE)
    assert net.controller.world.hosts.by_key[0, sender.mac].at == sender.at


@pytest.mark.parametrize("every", [1, 30], ids=["often", "rarely"])
def test_arp_that_returns_over_an_unknown_cable_does_not_move_its_sender(tmp_path, every):
    """Often: an echo comes when an answer is awaited. Rarely: it comes when its first copy is forgotten."""
    net = network(tmp_path, [(1, 2), (1, 2)], [1, 2])
    net.silent.update(net.trunks[1])
    net.start()
    connect(net, (2, 1))
    host = net.hosts[1]
    question = frames.arp(1, host.mac, int(host.ip), frames.BROADCAST, int(host.ip) + 50)
    leave, net.lingering = net.leave, 1
    net.silent.clear()
    # The cable goes on losing probes, which stands for the seconds until the next one.
    net.leave = lambda packet, out, hops=0: (
        (out in net.trunks[1] and packet.headers["eth_type"] == ETH_PROBE) or leave(packet, out, hops)
    )
    for tick in range(600):
        if tick % every == 0:
            net.inject(host.at, question)
        net.tick()
        assert net.controller.world.hosts.by_key[0, host.mac].at == host.at


def test_multicast_is_no_reply_to_the_hosts_at_an_ingress(tmp_path):
    """The punt rules name those hosts, so the controller and the switches would disagree."""
    net = network(tmp_path, [(1, 2)], [1, 2, 2])
    net.appliance("fw", "fw", 1)
    net.policy("guests", ["fw"], {"ingress": {"switch": 1}}, symmetric=True)
    net.start()
    net.settle()
    for _ in range(5):
        net.post(Datagram(net.hosts[2], MULTICAST, 5004))
        net.tick()
    assert [len(host.received) for host in net.hosts.values()] == [5, 0, 5]


@pytest.mark.parametrize("is_older_address", [False, True])
def test_an_icmp_error_does_not_change_chains_at_the_nat(tmp_path, is_older_address):
    """Behind the NAT it retraces `web`. Before it, the classifier rule of `rest` takes all ICMP."""
    net = with_a_nat(tmp_path)
    net.appliance("fw", "fw", 2)
    net.appliance("ids", "ids", 2)
    net.policy("web", ["fw", "nat"], {"src": "10.0.0.1", "proto": "udp", "dst_port": 80}, symmetric=True)
    net.policy("rest", ["nat", "ids"], {"src": "10.0.0.1"}, symmetric=True)
    net.streams = [(net.hosts[1], net.hosts[3], port, 1) for port in (80, 7)]
    net.start()
    net.settle()
    request = Datagram(net.hosts[1], net.hosts[3], 80)
    for flow in net.controller.world.flows.by_id.values() if is_older_address else ():
        flow.clients.clear()
    net.post(request.answer(net.aliases[request])._replace(is_error=True))
    net.run(0.2)
    assert net.alarms("untranslatable")


@pytest.mark.parametrize(
    ("other", "arrives"), [(["dpi", "ids"], False), (["fw", "dpi"], True), (["ids"], True)]
)
def test_an_icmp_error_does_not_change_chains_at_an_instance(tmp_path, other, arrives):
    """Where it leaves `dpi`, a reclassifier rule of `rest` takes all ICMP between the two hosts."""
    net = with_a_nat(tmp_path)
    for name in ("fw", "dpi", "ids"):
        net.appliance(name, name, 2)
    web = {"src": "10.0.0.1", "proto": "udp", "dst_port": 80}
    net.policy("web", ["fw", "dpi", "nat"], web, symmetric=True)
    net.policy("rest", other, {"src": "10.0.0.1"}, symmetric=True)
    net.streams = [(net.hosts[1], net.hosts[3], port, 1) for port in (80, 7)]
    net.start()
    net.settle()
    request, net.streams = Datagram(net.hosts[1], net.hosts[3], 80), []
    net.run(0.2)
    net.hosts[1].received = []
    net.post(request.answer(net.aliases[request])._replace(is_error=True))
    net.run(0.2)
    assert [crossed[1:] for crossed in net.hosts[1].received] == [["dpi", "fw"]] * arrives
    assert bool(net.alarms("untranslatable")) != arrives


def test_the_controller_is_not_settled_until_arp_would_go_on_without_it(tmp_path):
    net = Network(0, LINE, [1, 3], tmp_path)
    net.start()
    net.settle()
    one, other = net.hosts.values()
    for host in (one, other):
        net.inject(host.at, frames.arp(1, host.mac, int(host.ip), frames.BROADCAST, int(host.ip), 0))
    net.until(lambda: len(net.controller.world.hosts.by_key) == 2)
    net.until(lambda: net.controller.settled)
    for dpid in (1, 3):
        assert sum(kind(entry) == Kind.RESOLVE for entry in net.switches[dpid].entries.values()) == 2


def stall_an_error_in(net, box, request, router=None):
    """Sends an ICMP error about a request, and keeps it inside an instance for as long as a packet may be."""
    carry = box.carry

    def slowly(packet, entrance):
        if packet.datagram is not None and packet.datagram.is_error:
            packet.due = net.now + LONGEST_JOURNEY_S
        return carry(packet, entrance)

    box.carry, net.streams = slowly, []
    net.post(request.answer(net.aliases[request])._replace(is_error=True, router=router))
    net.until(lambda: net.packets)


@pytest.mark.parametrize("is_left", [False, True])
def test_an_icmp_error_is_not_sent_to_a_rule_of_its_address_s_former_user(tmp_path, is_left):
    net = with_a_nat(tmp_path)
    ids = net.appliance("ids", "ids", 2)
    net.policy("web", ["nat", "ids"], {"src": "10.0.0.1", "proto": "udp", "dst_port": 80}, symmetric=True)
    net.policy("rest", ["nat"], {"src": "10.0.0.2"}, symmetric=True)
    net.streams = [(net.hosts[1], net.hosts[3], 80, 1)]
    net.start()
    net.settle()
    request, net.streams = Datagram(net.hosts[1], net.hosts[3], 80), []
    net.run(0.2)
    if is_left:
        like = next(each for each in net.switches[2].entries.values() if kind(each) == Kind.RECLASSIFIER)
        match = exact(in_port=ids.ends[0].port, eth_type=ETH_IPV4, ipv4_src=int(request.receiver.ip))
        rule = like._replace(key=rule_key(like.priority, match))
        net.controller.dataplane.updates.reclassifiers.add(2, rule)
    net.hosts[1].received = []
    net.post(request.answer(net.aliases[request])._replace(is_error=True))
    net.run(0.2)
    assert (len(net.hosts[1].received), bool(net.alarms("untranslatable"))) == (not is_left, is_left)


def test_a_new_flow_does_not_take_an_icmp_error_that_is_inside_the_nat(tmp_path):
    net = with_a_nat(tmp_path)
    net.appliance("fw", "fw", 2)
    net.appliance("ids", "ids", 2)
    net.policy("web", ["fw", "nat"], {"src": "10.0.0.1", "proto": "udp", "dst_port": 80}, symmetric=True)
    net.policy("rest", ["nat", "ids"], {"src": "10.0.0.1"}, symmetric=True)
    client, server = net.hosts[1], net.hosts[3]
    net.streams = [(client, server, 80, 1)]
    net.start()
    net.settle()
    (nat,) = net.managed
    router = net.hosts[4] = Host(4, server.at)
    stall_an_error_in(net, net.boxes[nat], Datagram(client, server, 80), router)
    net.until(lambda: net.reach(client, router, 7))
    net.run(LONGEST_JOURNEY_S)
    assert net.oracle.delivered["ICMP error relayed"] == 1


def test_a_new_policy_does_not_take_an_icmp_error_that_is_inside_an_instance(tmp_path):
    net = with_a_nat(tmp_path)
    for name in ("fw", "dpi", "ids"):
        net.appliance(name, name, 2)
    net.policy(
        "web", ["fw", "dpi", "nat"], {"src": "10.0.0.1", "proto": "udp", "dst_port": 80}, symmetric=True
    )
    client, server = net.hosts[1], net.hosts[3]
    net.streams = [(client, server, 80, 1)]
    net.start()
    net.settle()
    stall_an_error_in(net, net.boxes["dpi"], Datagram(client, server, 80))
    net.policy("rest", ["dpi", "ids"], {"src": "10.0.0.1", "proto": "icmp"}, symmetric=True)
    net.reload()
    net.until(lambda: net.reach(client, server, 7, proto=ICMP) == ["dpi", "ids"])
    net.run(LONGEST_JOURNEY_S)
    assert net.controller.world.journal.counters["packets_dropped_untranslatable"] == 1


def test_a_connection_that_a_fragment_opened_under_another_policy_is_named_as_it_is_dropped(tmp_path):
    net = with_a_nat(tmp_path)
    net.appliance("ids", "ids", 2)
    ends = {"src": "10.0.0.1", "dst": "10.0.0.3", "proto": "udp"}
    net.policy("web", ["nat", "ids"], {**ends, "dst_port": 80}, symmetric=True)
    net.policy("near", ["nat"], {**ends, "dst_port": "80-90"}, symmetric=True)
    client, server = net.hosts[1], net.hosts[3]
    net.start()
    net.until(lambda: net.reach(client, server, 85, src_port=50001, fragment="first"))
    net.until(lambda: net.reach(client, server, 85, src_port=50002))
    net.until(lambda: net.reach(client, server, 85, src_port=50001) is None and net.alarms("untranslatable"))
    assert "began with a fragment" in net.alarms("untranslatable")[0]


def test_a_link_that_was_silent_from_the_start_is_found_by_the_first_frame_that_crosses_it(tmp_path):
    net = network(tmp_path, [*LINE, (1, 3)], [1, 3])
    net.silent.update(net.trunks[-1])
    net.start()
    connect(net, (1, 2))
    topology, sender = net.controller.world.topology, net.hosts[1]
    assert [topology.port(end).role for end in net.trunks[-1]] == ["edge", "edge"]
    net.silent.clear()
    net.post(Datagram(sender, MULTICAST, 5004))
    assert net.until(lambda: net.trunks[-1][0] in topology.peers) < 0.1
    assert sorted(host.at for host in net.controller.world.hosts.by_key.values()) == [
        sender.at,
        net.hosts[2].at,
    ]


def test_fragments_are_in_dispute_only_at_the_port_where_both_policies_apply(tmp_path):
    net = network(tmp_path, LINE, [1, 1, 3])
    for name in ("fw", "ids"):
        net.appliance(name, name, 2)
    first, second, server = net.hosts.values()
    net.policy(
        "web", ["fw"], {"proto": "udp", "dst_port": 80, "ingress": {"switch": 1, "port": first.at.port}}
    )
    net.policy("rest", ["ids"], {"ingress": {"switch": 1}})
    net.start()
    net.until(lambda: net.reach(second, server, 80, fragment="first") == ["ids"])
    assert not net.alarms("fragments")
    net.until(lambda: net.reach(first, server, 80, fragment="first") is None and net.alarms("fragments"))


def test_a_disputed_fragment_from_an_ingress_port_takes_no_shorter_chain_behind_a_nat(tmp_path):
    net = with_a_nat(tmp_path)
    net.appliance("ids", "ids", 2)
    client, server, ends = net.hosts[1], net.hosts[3], {"src": "10.0.0.1", "proto": "udp"}
    net.policy("free", [], {"proto": "udp", "dst_port": 53, "ingress": {"switch": server.at.dpid}})
    net.policy("web", ["ids", "nat"], {**ends, "dst_port": 80}, symmetric=True)
    net.policy("rest", ["nat"], {**ends, "dst_port": 443}, symmetric=True)
    net.start()
    net.until(lambda: net.reach(client, server, 80) and net.reach(client, server, 443))
    request = Datagram(client, server, 80)
    answer = request.answer(net.aliases[request])
    net.until(lambda: net.deliveries(answer) == {1: ["nat-s1-1", "ids"]}, 3)
    assert net.deliveries(answer._replace(fragment="later")) == {1: ["nat-s1-1", "ids"]}


@pytest.mark.parametrize("priorities_shift", [False, True])
def test_a_path_behind_a_nat_is_empty_before_its_instances_change_places(tmp_path, priorities_shift):
    """The path up to the NAT stands, and goes on feeding the rule behind it for as long as that is there."""
    net = with_a_nat(tmp_path)
    for name in "ab":
        net.appliance(name, "dpi", 2)
    net.config["optimizer"] = {"period_s": 1}
    net.policy("out", ["nat", "dpi", "dpi"], {"src": "10.0.0.1", "proto": "udp"}, symmetric=True)
    net.policy("other", ["nat"], {"src": "10.0.0.2", "proto": "tcp"}, symmetric=True)
    net.planner = lambda job: Answer("idle", 0, None, 0, [])
    net.start()
    connect(net, (1, 3))
    if priorities_shift:
        net.config["policies"].reverse()
        net.reload()
    order = net.reach(net.hosts[1], net.hosts[3], 7)[1:][::-1]
    route = LiveRoute(1, (1, 2), tuple(LiveStop(name, "dpi", 1) for name in order))
    net.planner = lambda job: Answer(
        "swap", 0, None, 0, [(demand.id, (route,)) for demand, _ in job.flows if "dpi" in demand.chain]
    )
    net.streams *= 20
    net.lingering = 0.5
    net.run(4)
    assert net.reach(net.hosts[1], net.hosts[3], 7)[1:] == order


def test_policies_that_overlap_behind_a_nat_share_its_address_and_their_instance(tmp_path):
    net = with_a_nat(tmp_path)
    for name in ("fw", "ids"):
        net.appliance(name, name, 2)
    net.policy(
        "web", ["fw", "nat", "ids"], {"src": "10.0.0.1", "proto": "udp", "dst_port": 80}, symmetric=True
    )
    net.policy("rest", ["nat", "ids"], {"src": "10.0.0.1"}, symmetric=True)
    net.streams = [(net.hosts[1], net.hosts[3], port, 1) for port in (7, 80)]
    net.start()
    net.settle()
    assert len({alias.ip for alias in net.aliases.values()}) == 1


def test_a_connection_cannot_be_taken_up_from_a_vlan_that_has_a_longer_chain(tmp_path):
    """The NAT sees no tag, and would give the same ports the address that stands for the shorter one."""
    net = with_a_nat(tmp_path)
    net.hands_over = True
    net.appliance("ids", "ids", 2)
    net.policy("guests", ["nat", "ids"], {"src": "10.0.0.1", "vlan": 7}, symmetric=True)
    net.policy("rest", ["nat"], {"src": "10.0.0.1"}, symmetric=True)
    client, server, tag = net.hosts[1], net.hosts[3], VLAN_PRESENT | 7
    client.vlans = server.vlans = (0, tag)
    net.start()
    connect(net, (1, 3))
    net.streams = []
    net.until(lambda: net.reach(client, server, 7, vlan_vid=tag) == ["nat-s1-1", "ids"])
    assert [each for each in net.operations.events() if each.kind == "cut"]


def test_a_late_reply_of_a_policy_with_an_ingress_takes_no_other_rule_at_the_nat(tmp_path):
    """Its punt rule names the client's MAC address, which the NAT has not restored."""
    net = with_a_nat(tmp_path)
    net.appliance("fw", "fw", 2)
    net.config["timers"] = {"flow_idle_s": 2}
    match = {"ingress": {"switch": 1}, "proto": "udp", "dst_port": 80}
    net.policy("web", ["fw", "nat"], match, symmetric=True)
    net.policy("rest", ["nat"], {"src": "10.0.0.1"}, symmetric=True)
    net.streams = [(net.hosts[1], net.hosts[3], port, 1) for port in (7, 80)]
    net.start()
    net.settle()
    request = Datagram(net.hosts[1], net.hosts[3], 80)
    del net.streams[1]
    net.run(6)
    assert net.deliveries(request.answer(net.aliases[request])) == {}


def test_links_are_found_although_each_switch_refused_a_part_of_its_first_write():
    net = Network(0, [(1, 2)], [1, 2])
    for switch in net.switches.values():
        switch.refuses = lambda entry: False if "icmpv6_type" in str(entry) else None
    net.start()
    net.until(lambda: net.reach(net.hosts[1], net.hosts[2], 80) == [])


@pytest.mark.parametrize("change", ["no NAT", "another NAT", "removed"])
def test_a_reload_in_the_middle_of_adoption_is_followed(tmp_path, change):
    net = with_a_nat(tmp_path)
    net.appliance("fw", "fw", 2)
    net.config["functions"]["nat2"] = {"run": {"kind": "nat", "addresses": ["10.0.8.1"]}}
    net.policy("out", ["nat"], {"src": "10.0.0.1"}, symmetric=True)
    net.start()
    connect(net, (1, 3))
    net.kill()
    net.start()
    controller, chain = net.controller, {"no NAT": ["fw"], "another NAT": ["nat2"], "removed": []}[change]
    controller.world.pace.stopwatch = count().__next__  # one step to a slice
    advance = controller.advance

    def advance_and_reload():
        advance()
        if controller.world.phase == "adopting" and controller.world.hosts.by_key:
            controller.advance = advance
            net.config["policies"] = [{**net.config["policies"][0], "chain": chain}] if chain else []
            net.reload()

    controller.advance = advance_and_reload
    net.settle()
    assert controller.advance == advance
    assert [net.boxes[name].function for name in net.reach(net.hosts[1], net.hosts[3], 80)] == chain
    assert {flow.policy for flow in net.operations.flows()} == {"out" if chain else None}
