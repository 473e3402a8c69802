"""Each kind of drop raises an alarm that names its cause and a remedy, and what was learned gives way."""

import pytest

from ryu_vnf_app.controller.traffic.telemetry import losses
from ryu_vnf_app.model.wiring import ETH_ARP, ETH_MPLS
from ryu_vnf_app.network import frames
from ryu_vnf_app.network.switches import PortDescription
from ryu_vnf_app.steering.entries import LOCAL, Rule, exact
from ryu_vnf_app.steering.oxm import rule_key
from tests.controller.simulation import Network
from tests.controller.traffic import Datagram

LINE = [(1, 2), (2, 3)]


@pytest.fixture
def net(tmp_path):
    net = Network(0, LINE, [1, 3, 2], tmp_path)
    net.appliance("fw", "fw", 2)
    net.policy("web", ["fw"], {"proto": "udp", "dst_port": 80})
    return net


def start(net):
    net.streams = [(net.hosts[1], net.hosts[2], 80, 1)]
    net.start()
    net.settle()
    assert not net.operations.alarms()
    return net.hosts[1], net.hosts[2]


def hand_over(net, at, data):
    net.controller.on_packet(at, data, 0)


def alarm_after(net, kind, send):
    """The alarm's message, once frames have been coming for long enough."""

    def raised():
        send()
        return net.alarms(kind)

    net.until(raised)
    return " ".join(net.alarms(kind))


def with_ends(data, dst=None, src=None):
    headers = frames.parse(data).headers
    return frames.readdressed(
        data, headers["eth_dst"] if dst is None else dst, headers["eth_src"] if src is None else src
    )


CASES = {
    "label": (
        "labelled",
        lambda data: data[:12] + b"\x81\x00\x07\xd0" + data[12:],
        ["VLAN id 2000", "s1:2", "`labels.range`"],
    ),
    "two tags": (
        "labelled",
        lambda data: data[:12] + b"\x88\xa8\x00\x07" + data[12:],
        ["0x88a8", "s1:2", "Take the others off"],
    ),
    "mpls": (
        "labelled",
        lambda data: data[:12] + ETH_MPLS.to_bytes(2, "big") + data[14:],
        ["0x8847", "s1:2"],
    ),
    "cut short": ("malformed", lambda data: data[:30], ["cut short", "s1:2", "Check the sender"]),
    "group source": ("malformed", lambda data: with_ends(data, src=1 << 40), ["01:00:00:00:00:00", "s1:2"]),
    "multicast": (
        "multicast",
        lambda data: with_ends(data, frames.BROADCAST),
        ["web", "s1:2", "`chain: []`"],
    ),
    "lacp": (
        "lacp",
        lambda data: frames.ethernet(0x0180C2000002, 1, 0, 0x8809, b"\1"),
        ["s1:2", "active-backup"],
    ),
    "nobody there": (
        "undelivered",
        lambda data: with_ends(data, 99)[:33] + b"\x63" + data[34:],
        ["s1:2", "10.0.0.99", "up and cabled"],
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_a_hosts_frames_that_are_dropped(net, case):
    (client, server), (kind, change, words) = start(net), CASES[case]
    message = alarm_after(
        net, kind, lambda: hand_over(net, client.at, change(net.datagram(client, server, 80)))
    )
    assert [word for word in words if word not in message] == []
    net.until(lambda: not net.operations.alarms(), 40)


def test_packets_that_a_nat_cannot_take(net):
    net.config["functions"]["nat"] = {"run": {"kind": "nat", "addresses": ["10.0.0.250"]}}
    net.config["sites"] = [{"switch": 2}]
    net.policy("out", ["nat"], {"proto": "udp", "dst_port": 53}, symmetric=True)
    client, server = start(net)
    other_version = net.frame(Datagram(client, server, 53, version=6))
    assert "out from s1:2 are dropped: they are IPv6" in alarm_after(
        net, "untranslatable", lambda: hand_over(net, client.at, other_version)
    )
    net.until(lambda: not net.alarms("untranslatable"), 40)
    unasked = with_ends(net.datagram(server, client, 9), 0x0276_0A0000FA)
    assert "no flow went there" in alarm_after(
        net, "untranslatable", lambda: hand_over(net, server.at, unasked)
    )


def test_a_function_that_changes_addresses_and_a_host_on_a_trunk(net):
    client, server = start(net)
    changed = with_ends(net.datagram(client, server, 80), src=77)
    message = alarm_after(net, "stray", lambda: hand_over(net, net.boxes["fw"].ends[1], changed))
    assert "instance fw at s2:5" in message and "keep the MAC addresses" in message
    message = alarm_after(net, "host-on-link", lambda: hand_over(net, net.trunks[0][0], changed))
    assert "00:00:00:00:00:4d at s1:1" in message and "Cable the switches directly" in message


def test_an_unmanaged_port_and_hosts_that_no_link_joins(net):
    net.config["switches"] = [{"switch": 2, "ports": [{"port": net.hosts[3].at.port, "role": "unmanaged"}]}]
    client, server = start(net)
    message = alarm_after(net, "unmanaged", lambda: net.send(net.hosts[3], server, 7))
    assert "s2:3" in message and "Change its role" in message
    net.streams = [(client, server, 7, 1)]
    net.settle()
    net.set_trunk(1, False)
    net.until(lambda: "traffic from s1 to s3 is dropped: no working link" in " ".join(net.alarms("dropped")))


@pytest.mark.parametrize("on_failure", ["drop", "bypass"])
def test_a_dropped_flow_keeps_its_alarm_while_the_instance_that_it_is_planned_on_starts(net, on_failure):
    net.config["functions"]["ids"] = {"run": {"kind": "counter"}, "resources": {"cpu": 2}}
    net.config["sites"] = [{"switch": 2, "resources": {"cpu": 1}}]
    net.config["policies"][0].update(chain=["ids"], on_failure=on_failure)
    net.streams = [(net.hosts[1], net.hosts[2], 80, 1)]
    net.start()
    net.until(lambda: "a site with room" in " ".join(net.alarms("dropped")))
    net.config["sites"][0]["resources"]["cpu"], net.chores_stall = 2, True
    net.reload()
    starting = ["traffic of policy web is dropped: instance ids-s2-1 is starting"]
    net.until(lambda: net.alarms("dropped") == starting)
    assert net.reach(*net.streams[0][:3]) is None
    net.chores_stall = False
    net.until(lambda: not net.alarms("dropped"))
    assert net.reach(*net.streams[0][:3]) == ["ids-s2-1"]


def test_a_firewall_that_would_drop_the_answers_of_a_two_way_flow(net):
    rules = [{"action": "accept", "proto": "udp", "dst_port": 53}]
    net.config["functions"]["fw"]["run"] = {"kind": "firewall", "default": "drop", "rules": rules}
    net.policy("lan", ["fw"], {"src": "10.0.0.0/24"}, symmetric=True)
    client, server = start(net)
    assert "`stateful-firewall`" in alarm_after(net, "two-way", lambda: net.send(client, server, 53))
    rules.append({"action": "accept", "proto": "udp", "src_port": 53})
    net.reload()
    net.until(lambda: not net.alarms("two-way"))


def test_ports_that_were_wired_together_take_hosts_again_when_the_cable_is_gone(net):
    client, server = start(net)
    spare = net.add_box("unnamed", "fw", 1)
    net.until(lambda: net.alarms("cabling"))
    assert "ports s1:3 and s1:4 are wired together" in net.alarms("cabling")[0]
    for end in spare.ends:
        del net.behind[end]
    server.at = spare.ends[0]
    net.streams = [(server, client, 80, 1)]
    assert net.until(lambda: net.reach(server, client, 80) and not net.alarms("cabling")) < 4


def test_a_trunk_that_now_leads_to_a_host_takes_it_without_a_port_event(net):
    client, _ = start(net)
    net.streams, host, (near, far) = [], net.hosts[3], net.trunks[1]
    del net.peers[near], net.peers[far]
    host.at = near
    assert net.until(lambda: net.reach(host, client, 80)) < 3


def place_of(net, host):
    return next(
        each.port for each in net.operations.hosts() if int(each.mac.replace(":", ""), 16) == host.mac
    )


@pytest.mark.parametrize("straggler", ["packet", "answer to the announcement"])
def test_a_late_frame_from_its_former_port_does_not_take_a_host_back(net, straggler):
    client, server = start(net)
    former, server.at, address = server.at, net.new_port(3), int(server.ip)
    net.run(1)
    hand_over(net, server.at, frames.arp(1, server.mac, address, frames.BROADCAST, address))
    late = frames.arp(2, server.mac, address, server.mac, address)
    hand_over(net, former, net.datagram(server, client, 7) if straggler == "packet" else late)
    for _ in range(60):
        assert place_of(net, server) == server.at.port
        net.tick()
    assert net.reach(client, server, 80) == ["fw"]


def test_a_host_that_does_go_straight_back_is_found_by_asking_and_flapping_is_reported(net):
    client, server = start(net)
    ports = [server.at, net.new_port(3)]
    net.run(1)
    for turn in range(1, 5):
        server.at = ports[turn % 2]
        net.send(server, client, 7)
        assert net.until(lambda: place_of(net, server) == server.at.port) < 0.4
    assert "00:00:00:00:00:02 keeps moving between s3:2 and s3:3" in net.alarms("mac-flapping")[0]


def test_one_port_at_both_ends_of_a_connection_shares_a_stateful_instance(net):
    for name in "ab":
        net.appliance(name, "state", 2, stateful=True, max_flows=1)
    net.policy("time", ["state"], {"proto": "udp", "dst_port": 123}, symmetric=True)
    one, other = start(net)
    there, back = (
        net.until(lambda ends=ends: net.reach(*ends, 123, 123)) and net.reach(*ends, 123, 123)
        for ends in ((one, other), (other, one))
    )
    assert there == back and len(there) == 1


@pytest.mark.parametrize("rules_in_a_step", [1, 200])
def test_an_instance_that_answers_no_probes_and_swallows_everything(net, monkeypatch, rules_in_a_step):
    """A rule at a time, a small table takes several ticks, as a large one does."""
    monkeypatch.setattr(losses, "_RULES_IN_A_STEP", rules_in_a_step)
    net.config["functions"]["fw"]["probe"] = False
    start(net)
    net.run(10)
    assert not net.operations.alarms()
    net.boxes["fw"].hung = True
    assert net.until(lambda: net.alarms("loss")) < 6
    assert "instance fw at s2:4 and s2:5, and none comes out" in net.alarms("loss")[0]
    assert "none comes out" in net.operations.flows()[0].reason


def test_a_listed_rule_that_takes_arp_is_not_taken_for_in_band_control(net):
    start(net)
    net.controller.on_port(1, PortDescription(LOCAL, "s1", 0xAB, False, None), True)
    rule = Rule(rule_key(40000, exact(eth_type=ETH_ARP)), (), 0)
    net.switches[1].change(rule.key, rule)
    del net.switches[1].entries[rule.key]  # it works, but is in no listing
    net.until(lambda: net.alarms("in-band"))
    assert [each.rule for each in net.operations.verify().violations] == ["hidden"]
    net.switches[1].change(rule.key, rule)
    net.until(lambda: not net.alarms("in-band"))
    assert not net.operations.verify().violations


def test_counters_that_are_refreshed_every_ten_seconds_show_no_loss(net):
    """The far switch of each link is the slow one, so what is sent always shows before what arrives."""
    net.config["switches"] = [{"switch": 2, "counter_refresh_s": 10}]
    switch, shown = net.switches[2], {}

    def stale(keys, fresh=switch.readings):
        return [shown.setdefault((int(net.now / 10), each[0]), each) for each in fresh(keys)]

    switch.readings = stale
    start(net)
    for _ in range(45):
        net.run(1)
        assert not net.alarms("loss")


def test_a_switch_that_hands_nothing_to_the_controller(net):
    start(net)
    tell = net.tell
    net.tell = lambda switch, event, *rest: (
        (switch.dpid, event) == (3, "on_packet") or tell(switch, event, *rest)
    )
    net.until(lambda: net.alarms("switch-setting"))
    assert [message[:26] for message in net.alarms("switch-setting")] == ["switch s3 hands no packet "]
    net.tell = tell
    net.until(lambda: not net.alarms("switch-setting"))


@pytest.mark.parametrize("other_server", ["10.0.0.2", "10.0.0.9"])
def test_fragments_that_only_ports_could_tell_apart_behind_a_nat_are_dropped_with_an_alarm(net, other_server):
    net.appliance("ids", "ids", 2)
    net.appliance("nat", "nat", 1, rewrites="10.0.9.1")
    net.config["policies"] = []
    for name, client, server, port in (("fw", 1, "10.0.0.2", 80), ("ids", 3, other_server, 85)):
        match = {"src": f"10.0.0.{client}", "dst": server, "proto": "udp", "dst_port": port}
        net.policy(name, ["nat", name], match, symmetric=True)
    client, server = start(net)
    if other_server == "10.0.0.9":
        assert net.reach(client, server, 80, fragment="first") == ["nat", "fw"]
    else:
        crossed = []
        alarm_after(
            net, "untranslatable", lambda: crossed.append(net.reach(client, server, 80, fragment="first"))
        )
        assert set(crossed) == {None} and net.reach(client, server, 80) == ["nat", "fw"]


def test_a_switch_that_is_cut_off_asks_for_a_link_and_not_for_instances(net):
    start(net)
    net.set_trunk(0, False)
    net.until(lambda: "Repair the switches and links" in " ".join(net.alarms("dropped")))
    assert "instance" not in " ".join(net.alarms("dropped"))


def test_a_flow_says_which_function_it_bypasses(net):
    net.config["policies"][0]["on_failure"] = "bypass"
    start(net)
    net.set_port(net.boxes["fw"].ends[0], False)
    net.until(lambda: net.alarms("bypass"))
    (flow,) = net.operations.flows()
    assert (flow.skipped, flow.reason) == (["fw"], "it skips fw, which cannot be reached")


def test_a_flow_is_blocked_only_while_none_of_its_requests_comes_out(net):
    net.appliance("ids", "ids", 1)
    net.config["policies"][0]["chain"] = ["ids", "fw"]
    client, server = start(net)
    box, seen = net.boxes["fw"], set()

    def blocker():
        return net.operations.flows()[0].blocked_by

    net.streams = []
    for gap_s in (0.3, 1, 2.2, 4, 7):  # sparse traffic that passes is never taken for blocked
        net.send(client, server, 80)
        end = net.now + gap_s
        net.until(lambda end=end: seen.add(blocker()) or net.now > end)
    assert seen == {None}
    net.streams = [(client, server, 80, 1)]
    box.carry = lambda packet, entrance: packet.datagram is None and type(box).carry(box, packet, entrance)
    net.until(lambda: blocker() == "fw")
    del box.carry
    net.until(lambda: blocker() is None, 3)
