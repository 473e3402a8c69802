"""Open vSwitch held to the limits of lesser switches, and the set-ups that labs have."""

import re

import pytest

from mininet_topos.shapes import Shape, linear
from ryu_vnf_app.vnf.processes import run
from tests.live import faults
from tests.live.harness import wait_for
from tests.live.packets import PASSPORT


def limit_table(switch, table, most):
    create = ["--id=@t", "create", "Flow_Table", f"flow_limit={most}", "overflow_policy=refuse"]
    faults.vsctl("--", *create, "--", "set", "Bridge", f"s{switch}", f"flow_tables:{table}=@t")


def test_a_mixed_network_of_limited_switches_steers_and_repairs(lab):
    lab.build("ring,4")
    client, server = lab.hosts[1], lab.hosts[3]
    lab.appliance("fw-a", "fw", 2)
    lab.appliance("ids-a", "ids", 3, ports=1)
    lab.config["labels"] = {"kind": "vlan", "range": [300, 339]}
    lab.config["switches"] = [
        {"switch": 1, "table": 100, "port_masks": False},
        {"switch": 2, "groups": False, "meters": False},
        {"switch": 3, "port_masks": False, "groups": False},
    ]
    faults.ofctl("add-flow", 1, "table=0,priority=0,actions=goto_table:100")  # as hardware does by itself
    limit_table(4, 0, 5000)  # which it reports when it is asked
    lab.policy("range", ["fw", "ids"], symmetric=True, proto="udp", dst_port="8000-8009")
    inside = [lab.stream(client, server, port, per_second=20) for port in (8000, 8007, 8009)]
    outside = [lab.stream(client, server, port, per_second=20) for port in (7999, 8010)]
    lab.start_controller()
    lab.wait_for_answers(*inside, *outside)
    assert [switch["max_rules"] for switch in lab.api("/v1/topology")["switches"]] == [None, None, None, 5000]
    faults.expect_verified(lab)
    for trunk in (0, 1):
        lab.set_trunk(trunk, "down")
        lab.wait_for_answers(*inside, *outside)
        lab.set_trunk(trunk, "up")
        wait_for(lambda: all(link["up"] for link in lab.api("/v1/topology")["links"]), "the link")
        faults.wait_until_settled(lab)
    for stream in inside:
        lab.expect_chain(stream, ["fw", "ids"], symmetric=True)
    for stream in outside:
        lab.expect_chain(stream, [])

    tables = {n: "\n".join(faults.rules(n)) for n in (1, 2, 3, 4)}
    assert faults.rules(1) - faults.rules(1, "table=100") == {"priority=0 actions=goto_table:100"}
    assert not any(word in tables[n] for n in (2, 3, 4) for word in ("table", "resubmit"))
    assert not any("group" in tables[n] for n in (2, 3)) and "group" in tables[1]
    assert not any(re.search(r"tp_(src|dst)=\w+/", tables[n]) for n in (1, 3))
    labels = {int(label) for label in re.findall(r"dl_vlan=(\d+)", "".join(tables.values()))}
    assert labels and labels <= set(range(300, 340))


@pytest.mark.parametrize("how", ["declared", "unannounced"])
def test_flows_that_a_small_table_cannot_take_go_another_way(lab, how):
    """Switch 2 is on the shortest way, and has room for only a few flows through its firewall."""
    most = 30
    lab.build(Shape(4, [(1, 2), (2, 3), (1, 4), (4, 3)], [1] * 4 + [3] * 3))
    lab.appliance("fw-small", "fw", 2)
    lab.policy("web", ["fw"], symmetric=True, proto="udp", dst_port="80-83")
    if how == "declared":
        lab.config["switches"] = [{"switch": 2, "max_rules": most}]
        limit_table(2, 0, most)
    lab.start_controller()
    if how == "unannounced":
        limit_table(2, 0, most)
    first = lab.stream(lab.hosts[1], lab.hosts[5], 80)
    lab.wait_for_answers(first)

    with lab.no_loss(first):
        pairs = [(client, server) for client in (2, 3, 4) for server in (5, 6, 7)]
        later = [lab.stream(lab.hosts[a], lab.hosts[b], 79 + a, per_second=20) for a, b in pairs]
        if how == "unannounced":
            assert re.search(r"s2 refused .*priority=.*full", faults.wait_for_alarm(lab, "refused"), re.I)
        wait_for(lambda: any(flow["reason"] for flow in lab.api("/v1/flows")), "a flow that finds no room")
        assert not all(stream.arrived for stream in later)
    lab.appliance("fw-large", "fw", 4)
    faults.reload(lab)
    lab.wait_for_answers(first, *later)
    for stream in (first, *later):
        lab.expect_chain(stream, ["fw"], symmetric=True)
    assert how == "unannounced" or not faults.counter(lab, "rules_refused")


def test_mpls_warns_of_a_trunk_too_small_for_a_labelled_packet(lab):
    lab.build("linear,3")
    client, server = lab.hosts[1], lab.hosts[3]
    lab.appliance("fw-a", "fw", 2)
    lab.config["labels"] = {"kind": "mpls", "range": [70000, 70999]}
    lab.policy("web", ["fw"], symmetric=True, proto="udp", dst_port=80)

    def set_mtu(mtu):
        run(
            ["ip", "-batch", "-"], "".join(f"link set {end} mtu {mtu}\n" for end in faults.trunk_ends(lab, 1))
        )

    set_mtu(1500)
    small, full = lab.stream(client, server, 80), lab.stream(client, server, 80, size=1452, ipv6=True)
    lab.start_controller()
    lab.wait_for_answers(small)
    warning = faults.wait_for_alarm(lab, "mtu")
    assert "s2:3-s3:2" in warning and "s1" not in warning
    set_mtu(1508)
    lab.wait_for_answers(full)
    wait_for(lambda: not faults.alarms(lab, "mtu"), "the alarm to clear")
    assert any("mpls_label=70" in rule for rule in faults.rules(2))
    for stream in (small, full):
        lab.expect_chain(stream, ["fw"], symmetric=True)


@pytest.mark.parametrize("labels", ["vlan", "mpls"])
def test_hosts_keep_their_own_vlan_tags_and_cross_the_chain(lab, labels):
    lab.build("ring,4")
    client, server = lab.hosts[1], lab.hosts[3]
    lab.appliance("fw-a", "fw", 2)
    lab.config["labels"] = {"kind": labels}
    lab.policy("web", ["fw"], symmetric=True, proto="udp", dst_port=80)
    at_server, wire = server.capture(), client.wire()
    lab.start_controller()

    def arrivals(vlan, port, payload):
        sent = faults.udp_frame(client, server, port, payload, vlan)
        wire.send(sent)
        return [frame for frame in list(at_server.frames) if frame[:46] == sent[:46]]  # up to the payload

    def all_arrive(size):
        for vlan in (10, 20):
            server.wire().send(faults.announcement(server.mac, server.ip, vlan))
            for port, path in ((80, ("fw-a>",)), (81, ())):
                case = vlan, port, PASSPORT.ljust(size, b".")
                frames = wait_for(lambda case=case: arrivals(*case), f"port {port} in VLAN {vlan}")
                assert all(lab.pump.paths_in(frame) == {path} for frame in frames)

    all_arrive(1400)
    faults.wait_until_settled(lab)
    lab.kill_controller()
    lab.set_trunk(0, "down")
    all_arrive(1300)


def test_unmanaged_ports_and_switches_are_left_alone_and_all_go_by_their_printed_names(lab):
    lab.build(Shape(3, linear(3).links, [1, 1, 1, 2, 3]))
    client, private, neighbour, server, beyond = lab.hosts.values()
    faults.vsctl("set", "Bridge", "s2", "other-config:datapath-id=0000000000000010")
    theirs = {"priority=40000,in_port=2 actions=output:3", "priority=40000,in_port=3 actions=output:2"}
    for rule in theirs:
        faults.ofctl("add-flow", 1, rule)
    faults.ofctl("add-flow", 3, "priority=5 actions=NORMAL")
    lab.appliance("fw-a", "fw", 2)
    lab.appliance("ids-a", "ids", 1)
    lab.config["appliances"][0].update(switch="0000000000000010", ports=["101(s2-eth101)", "s2-eth102"])
    lab.config["appliances"][1].update(switch="s1")
    ports = [{"port": "s1-eth2", "role": "unmanaged"}, {"port": 3, "role": "unmanaged"}]
    lab.config["switches"] = [{"switch": "dpid:0000000000000001", "ports": ports}]
    lab.config["switches"].append({"switch": "s3", "managed": False})
    lab.policy(
        "web", ["fw", "ids"], True, proto="udp", dst_port=80, ingress={"switch": "s1", "port": "s1-eth1"}
    )
    lab.policy("rest", ["fw"], True, proto="udp", dst_port=81)
    overheard = private.capture()
    steered, untouched = lab.stream(client, server, 80), lab.stream(private, neighbour, 81)
    far = lab.stream(beyond, client, 81)
    lab.start_controller(wait=False)
    lab.wait_for_answers(steered, untouched, far)
    lab.expect_chain(steered, ["fw", "ids"], symmetric=True)
    lab.expect_chain(far, ["fw"], symmetric=True)
    lab.expect_chain(untouched, [])
    assert {frame[6:12] for frame in list(overheard.frames)} == {faults.mac_bytes(neighbour.mac)}
    assert not {private.mac, neighbour.mac} & {host["mac"] for host in lab.api("/v1/hosts")}
    assert theirs <= faults.rules(1) and faults.rules(3) == {"priority=5 actions=NORMAL"}


def test_policies_on_outside_addresses_work_through_an_uplink(lab):
    lab.build("linear,3")
    client, inside, router = lab.hosts.values()
    outside = ["198.51.100.7", "198.51.100.8", "203.0.113.9"]  # on the router's loopback interface
    for address in outside:
        router.run("ip", "address", "add", f"{address}/32", "dev", "lo")
    client.run("ip", "route", "add", "default", "via", router.ip)
    lab.appliance("fw-a", "fw", 2)
    lab.appliance("ids-a", "ids", 1)
    lab.config["functions"]["nat"] = {"run": {"kind": "nat", "addresses": ["10.0.9.1"]}}
    lab.config["sites"] = [{"switch": 3}]
    lab.config["switches"] = [{"switch": 3, "ports": [{"port": 1, "role": "uplink"}]}]
    lab.policy("inside", [], src="10.0.0.0/8", dst="10.0.0.0/8")
    lab.policy("partner", ["ids"], symmetric=True, dst="203.0.113.0/24")
    lab.policy("outbound", ["fw", "nat"], symmetric=True, src="10.0.0.0/8")
    chains = {lab.stream(client, inside, 80): []}
    for address, chain in zip(outside, (["fw"], ["fw"], ["ids"])):
        chains[lab.stream(client, router, 80, address=address)] = chain
    lab.start_controller()
    lab.wait_for_answers(*chains)
    for stream, chain in chains.items():
        lab.expect_chain(stream, chain, symmetric=True)
        assert stream.senders == {"10.0.9.1" if chain == ["fw"] else client.ip}
    faults.expect_verified(lab)
