"""Groups, a denial, the VLANs of a port and contested fragments, on Open vSwitch."""

from mininet_topos.graphs import Shape
from tests.live import faults
from tests.live.harness import wait_for


def test_a_campus_delivers_just_what_its_policies_and_its_ports_allow(lab):
    lab.build(Shape(2, [(1, 2)], [1, 2, 1, 2]))
    staff, server, student, other_server = lab.hosts.values()
    lab.appliance("fw-a", "fw", 2)
    lab.config["groups"] = {"staff": [staff.ip, staff.ip6], "servers": [server.ip, server.ip6]}
    lab.config["switches"] = [{"switch": 1, "ports": [{"port": student.port_name, "vlans": [0, "32-47"]}]}]
    lab.policy("staff", ["fw"], True, src="staff", dst="servers", proto=["tcp", "udp"], dst_port=[80, 81])
    lab.policy("other", ["fw"], True, dst=other_server.ip, proto="udp", dst_port=80)
    lab.policy("guests", [], vlan="30-40")
    lab.policy("rest", [], dst="servers")["action"] = "drop"
    allowed = [
        lab.stream(staff, server, 80),
        lab.stream(staff, server, 81, ipv6=True),
        lab.stream(student, other_server, 80, size=4000),
    ]
    denied = [lab.stream(student, server, 81), lab.stream(staff, server, 82, ipv6=True)]
    lab.start_controller()
    lab.wait_for_answers(*allowed)
    wait_for(lambda: lab.api("/v1/policies/rest")["denied_packets"] > 50, "denied packets to be counted")
    assert lab.api("/v1/alarms") == []

    at_server, at_student, wires = server.capture(), student.capture(), (server.wire(), student.wire())

    def arrives(vlan):
        wires[0].send(faults.announcement(server.mac, server.ip, vlan))
        wires[1].send(faults.udp_frame(student, server, 9, b"vlan %d" % vlan, vlan))
        return any(b"vlan %d" % vlan in frame for frame in list(at_server.frames))

    def alarms():
        arrives(30), arrives(41)
        return [each["message"] for each in lab.api("/v1/alarms") if each["kind"] == "vlan"]

    assert "frames of VLAN 30" in wait_for(alarms, "an alarm")[0]
    wait_for(lambda: arrives(33), "a frame of a VLAN that is allowed")
    assert not arrives(30) and not arrives(41)
    heard = {int.from_bytes(each[14:16], "big") for each in at_student.frames if each[12:14] == b"\x81\0"}
    assert heard == {33, 41}
    assert not any(stream.arrived for stream in denied)
    for stream in allowed:
        lab.expect_chain(stream, ["fw"], symmetric=True)
    report = lab.api("/v1/verify", "POST")
    assert report["rules"] and not report["violations"], report
    assert not lab.api("/v1/status")["counters"].get("rules_found_changed")
