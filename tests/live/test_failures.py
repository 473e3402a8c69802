"""Links, switches, instances and the planner fail, and no packet skips its chain."""

import os
import signal

import pytest

from mininet_topos.shapes import Shape, ring
from ryu_vnf_app.vnf.processes import run
from tests.live import faults
from tests.live.harness import wait_for
from tests.live.hosts import exchange
from tests.live.packets import Capture, open_wire
from tests.vnf.bench import RELAY

CHAIN = ["fw", "ids"]


def ring_with_a_chain(lab):
    """h1 reaches h3 over trunks 0 and 1, where the appliances are. The way round is longer."""
    lab.build("ring,5")
    lab.appliance("fw-a", "fw", 2)
    lab.appliance("ids-a", "ids", 3)
    lab.policy("web", CHAIN, symmetric=True, proto="udp", dst_port=80)
    return lab.stream(lab.hosts[1], lab.hosts[3], 80, size=1472), lab.stream(lab.hosts[1], lab.hosts[3], 81)


def walks(lab, policy):
    flows = [flow for flow in lab.api("/v1/flows") if flow["policy"] == policy]
    return [[int(switch, 16) for switch in route["walk"]] for flow in flows for route in flow["routes"]]


def wait_for_walk(lab, policy, walk):
    wait_for(lambda: walks(lab, policy) == [walk], f"the walk {walk}")
    faults.wait_until_settled(lab)


@pytest.mark.parametrize("labels", ["vlan", "mpls"])
def test_a_cut_link_is_routed_round_even_while_the_controller_is_dead(lab, labels):
    steered, plain = ring_with_a_chain(lab)
    lab.config["labels"] = {"kind": labels}
    lab.start_controller()
    lab.wait_for_answers(steered, plain)

    lab.set_trunk(0, "down")
    lab.wait_for_answers(steered, plain)
    wait_for_walk(lab, "web", [1, 5, 4, 3, 2, 3])
    assert "s1:2-s2:2" in faults.wait_for_alarm(lab, "link-down")
    with lab.no_loss(steered, plain):
        lab.set_trunk(0, "up")
        wait_for_walk(lab, "web", [1, 2, 3])

    lab.kill_controller()
    for trunk in (0, 1):
        lab.set_trunk(trunk, "down")
        lab.wait_for_answers(steered, plain, count=10)
        lab.set_trunk(trunk, "up")
        lab.wait_for_answers(steered, plain, count=10)
    lab.expect_chain(steered, CHAIN, symmetric=True)
    lab.expect_chain(plain, [])


def test_without_groups_the_controller_repairs_cut_silent_and_flapping_links(lab):
    steered, plain = ring_with_a_chain(lab)
    lab.config["switches"] = [{"switch": n, "groups": False} for n in range(1, 6)]
    lab.start_controller()
    lab.wait_for_answers(steered, plain)
    assert not any("group_id" in faults.ofctl("dump-groups", n) for n in range(1, 6))

    faults.set_silent(lab, 1, True)
    lab.wait_for_answers(steered, plain)
    assert "s2:3-s3:2" in faults.wait_for_alarm(lab, "link-down")
    faults.set_silent(lab, 1, False)
    wait_for_walk(lab, "web", [1, 2, 3])

    def links_up():
        return sum(link["up"] for link in lab.api("/v1/topology")["links"])

    for _ in range(4):
        lab.set_trunk(0, "down")
        wait_for(lambda: links_up() == 4, "the cut to be noticed")
        lab.wait_for_answers(steered, plain)
        lab.set_trunk(0, "up")
        wait_for(lambda: links_up() == 5, "the link to return")
    assert "s1:2-s2:2" in faults.wait_for_alarm(lab, "link-flapping")
    wait_for_walk(lab, "web", [1, 5, 4, 3, 2, 3])
    with lab.no_loss(steered, plain):  # the link is avoided now, so its next failure costs nothing
        lab.set_trunk(0, "down")
    lab.expect_chain(steered, CHAIN, symmetric=True)


def test_a_lost_switch_and_a_partition_are_handled_on_each_side(lab):
    lab.build(Shape(6, ring(6).links, [1, 3, 4, 6]))
    lab.appliance("fw-2", "fw", 2)
    lab.appliance("fw-5", "fw", 5)
    lab.policy("all", ["fw"], symmetric=True, proto="udp", dst_port=80)
    at = dict(zip((1, 3, 4, 6), lab.hosts.values()))
    lab.start_controller()
    north = lab.stream(at[1], at[3], 80)
    faults.wait_for_instances(north, "fw-2")
    south, across = lab.stream(at[4], at[6], 80), lab.stream(at[3], at[4], 80)
    lab.wait_for_answers(south, across)

    faults.power_off(lab, 2)
    faults.wait_for_instances(north, "fw-5")
    lab.wait_for_answers(north, south, across)
    assert "s2" in faults.wait_for_alarm(lab, "switch-down")

    for trunk in (2, 5):  # switches 1 to 3 lose the others, and each side has a firewall
        lab.set_trunk(trunk, "down")
    faults.power_on(lab, 2)
    faults.wait_for_instances(north, "fw-2")
    lab.wait_for_answers(north, south)
    faults.expect_silence(across)

    lab.set_trunk(2, "up")
    lab.wait_for_answers(north, south, across)
    for stream in (north, south, across):
        lab.expect_chain(stream, ["fw"], symmetric=True)
    faults.expect_verified(lab)


def test_flows_leave_failed_instances_and_then_drop_or_bypass(lab):
    """Throughout, ids-a passes no probe, and must not be taken for dead."""
    lab.build("ring,4")
    client, server = lab.hosts[1], lab.hosts[3]
    firewalls = {name: lab.appliance(name, "fw", switch) for name, switch in (("fw-a", 2), ("fw-b", 4))}
    for interface in lab.appliance("ids-a", "ids", 3).interfaces:
        faults.pass_only_ip(interface)
    behind_ids = Capture(lab.pump, open_wire("s3-eth106"))
    lab.policy("strict", CHAIN, symmetric=True, proto="udp", dst_port=80)
    lab.policy("lenient", CHAIN, symmetric=True, on_failure="bypass", proto="udp", dst_port=81)
    strict, lenient = lab.stream(client, server, 80), lab.stream(client, server, 81)
    lab.start_controller()
    lab.wait_for_answers(strict, lenient)
    first = firewalls.pop(strict.instances()[0])
    (second,) = firewalls.values()

    def both_cross(*ids):
        for stream in (strict, lenient):
            faults.wait_for_instances(stream, *ids)

    first.set_ports("down")
    both_cross(second.id, "ids-a")
    assert first.id in faults.wait_for_alarm(lab, "instance-down")
    first.set_ports("up")
    wait_for(lambda: not faults.alarms(lab, "instance-down"), "the firewall to return")
    second.hung = True
    both_cross(first.id, "ids-a")
    lab.expect_chain(lenient, CHAIN, symmetric=True)

    first.set_ports("down")
    faults.wait_for_instances(lenient, "ids-a")
    faults.expect_silence(strict)
    assert "lenient skips fw" in faults.wait_for_alarm(lab, "bypass")
    assert "strict" in faults.wait_for_alarm(lab, "dropped")

    second.hung = False
    both_cross(second.id, "ids-a")
    wait_for(lambda: not faults.alarms(lab, "bypass") + faults.alarms(lab, "dropped"), "the alarms to clear")
    lab.expect_chain(strict, CHAIN, symmetric=True)
    assert all(path[-1] == "ids-a>" for path in dict(lenient.arrived))
    assert behind_ids.headers() and not faults.probes_in(behind_ids)


def test_managed_instances_and_the_planner_are_replaced_when_they_hang_or_die(lab):
    """The instances fail while the planner is stuck, which must hold nothing up."""
    lab.build(Shape(2, [(1, 2)], [1, 2, 1]))
    client, server = lab.hosts[1], lab.hosts[2]
    lab.config["functions"]["relay"] = {"run": {"kind": "command", "argv": RELAY}}
    lab.config["sites"] = [{"switch": 2}]
    lab.appliance("fw-a", "fw", 1)
    lab.policy("all", ["fw", "relay"], symmetric=True, dst=server.ip)
    stream = lab.stream(client, server, 80)
    server.serve_tcp(80)
    lab.start_controller()
    lab.wait_for_answers(stream)
    connection = client.connect(server.ip, 80)

    def programs():
        return [
            int(pid) for name in faults.namespaces() for pid in run(["ip", "netns", "pids", name]).split()
        ]

    def pull_its_cable():
        port = next(name for name in faults.vsctl("list-ports", "s2").split() if name.startswith("vnf"))
        run(["ip", "link", "set", port, "down"])

    def wait_for_end(pid):
        wait_for(lambda: not os.path.exists(f"/proc/{pid}"), f"the end of process {pid}")

    faults.wait_for_more(lab, "plans")
    (planner,) = faults.planners(lab)
    os.kill(planner, signal.SIGSTOP)
    newcomer = lab.stream(lab.hosts[3], server, 81)
    lab.wait_for_answers(newcomer)
    assert faults.planners(lab) == [planner]

    for fault in (lambda: os.kill(programs()[0], signal.SIGSTOP), pull_its_cable):
        lab.wait_for_answers(stream, count=40)  # and so have probes
        (program,) = programs()
        fault()
        wait_for_end(program)
        lab.wait_for_answers(stream)
        exchange(connection, 10)

    with lab.no_loss(stream):
        wait_for_end(planner)
        assert "gave no answer" in faults.wait_for_alarm(lab, "planner")
        (planner,) = wait_for(lambda: faults.planners(lab), "a new planner")
        os.kill(planner, signal.SIGKILL)
        wait_for_end(planner)
        faults.wait_for_more(lab, "plans")
    assert len(faults.namespaces()) == len(faults.planners(lab)) == 1
    for each in (stream, newcomer):
        lab.expect_chain(each, ["fw"], symmetric=True)
