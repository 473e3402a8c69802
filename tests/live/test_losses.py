"""Packets that the network loses, although every rule is right."""

from ryu_vnf_app.vnf.processes import run
from tests.live import faults
from tests.live.harness import wait_for


def test_an_ordinary_switch_between_two_of_ours_is_named_and_so_is_what_it_loses(lab):
    lab.build("linear,2,2")
    client, server = lab.hosts[1], lab.hosts[2]
    lab.set_trunk(0, "down")
    (near, near_end), (far, far_end) = lab.cable(1), lab.cable(2)
    steps = ["link add old up type bridge", *(f"link set {end} master old" for end in (near_end, far_end))]
    run(["ip", "-batch", "-"], "\n".join(steps))
    lab.appliance("fw-a", "fw", 2)
    lab.policy("all", ["fw"], symmetric=True, src=client.ip)
    stream = lab.stream(client, server, 7)  # to the firewall and back, which that switch cannot follow
    lab.start_controller()
    assert f"s1:{near}-s2:{far} leads through an ordinary" in faults.wait_for_alarm(lab, "cabling")
    message = faults.wait_for_alarm(lab, "loss")
    assert "VLAN id 10" in message and f"s1:{near}" in message and f"s2:{far}" in message
    (flow,) = lab.api("/v1/flows?policy=all")
    assert "do not arrive" in flow["reason"]
    assert len(stream.answered) < stream.sent / 2  # a few pass, as that switch keeps learning anew


def test_frames_too_large_for_a_link_or_a_port_are_reported_where_they_are_lost(lab):
    lab.build("linear,3")
    first, second, third = lab.hosts.values()
    for host in lab.hosts.values():
        host.run("ip", "link", "set", host.interface, "mtu", 9000)
    wide = [first.port_name, third.port_name, *faults.trunk_ends(lab, 0)]
    run(["ip", "-batch", "-"], "".join(f"link set {name} mtu 9000\n" for name in wide))
    streams = [lab.stream(first, server, 7) for server in (second, third)]
    lab.start_controller()
    lab.wait_for_answers(*streams, count=200)
    assert not faults.alarms(lab, "loss")
    for stream in streams:
        stream.size = 4000

    def places():
        return {
            alarm["subject"]: alarm["message"] for alarm in lab.api("/v1/alarms") if alarm["kind"] == "loss"
        }

    wait_for(lambda: len(places()) == 2 and all("Raise" in each for each in places().values()), "two places")
    assert "do not leave by it. Raise that port's MTU" in places()["s2:1"]
    assert "do not arrive at s3:2. Raise the link's MTU" in places()["s2:3"]
