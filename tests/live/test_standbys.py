"""Real switches fail over to an instance's standby, which has its connections."""

import pytest

from ryu_vnf_app.vnf.processes import run
from tests.live import faults
from tests.live.connections import Connection, events, expect_alive, firewall, holders, instances, nat
from tests.live.harness import wait_for


@pytest.mark.parametrize("labels", ["vlan", "mpls"])
def test_an_appliance_fails_over_while_the_controller_is_dead(lab, labels):
    lab.build("ring,4")
    firewalls = {name: lab.appliance(name, "fw", switch) for name, switch in (("fw-a", 2), ("fw-b", 4))}
    lab.policy("web", ["fw"], symmetric=True, proto="udp", dst_port=80)
    lab.config["labels"] = {"kind": labels}
    stream = lab.stream(lab.hosts[1], lab.hosts[3], 80, size=1472)
    lab.start_controller()
    lab.wait_for_answers(stream)
    faults.wait_until_settled(lab)
    lab.kill_controller()
    firewalls.pop(stream.instances()[0]).set_ports("down")
    faults.wait_for_instances(stream, *firewalls)
    lab.wait_for_answers(stream, count=10)
    lab.expect_chain(stream, ["fw"], symmetric=True)


def test_connections_go_on_through_the_standby_although_nothing_is_left_of_their_instance(lab):
    lab.build("linear,2,2")
    staff, guest, server = (lab.hosts[number] for number in (1, 2, 4))
    lab.config["functions"] = {
        "fw": {"standby": True, "run": firewall(22)},
        "nat": {"standby": True, "run": nat(1)},
    }
    lab.config["sites"] = [{"switch": 1}, {"switch": 2}]
    lab.policy("staff", ["fw"], symmetric=True, src=staff.ip, proto="tcp")
    lab.policy("guests", ["nat"], symmetric=True, src=guest.ip, proto="tcp")
    lab.start_controller()
    connections = [Connection(staff, server), Connection(guest, server)]

    def namespace(name):
        return next(each for each in faults.namespaces() if each.endswith(name))

    def is_copied(name):
        standby = instances(lab, name.partition("-")[0])[name]["standby"]
        table = standby and run(["ip", "netns", "exec", namespace(standby), "conntrack", "-L"])
        return table and "ESTABLISHED" in table

    active = [*holders(lab, "fw"), *holders(lab, "nat")]
    wait_for(lambda: all(map(is_copied, active)), "the copies")
    faults.wait_until_settled(lab)
    for name in active:
        run(["ip", "-n", namespace(name), "link", "delete", "in0"])
        run(["ip", "netns", "delete", namespace(name)])
    expect_alive(*connections)
    wait_for(lambda: len(events(lab, "handover")) == 2, "both takeovers")
    expect_alive(*connections, first="client")
    assert events(lab, "cut") == []
