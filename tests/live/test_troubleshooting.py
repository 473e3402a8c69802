"""Finding out why a connection fails: rule counters, connections, captures and the MTU."""

import subprocess
import sys

from ryu_vnf_app.vnf.processes import run
from tests.live import faults
from tests.live.harness import wait_for

RULES = [{"action": "drop", "proto": "udp", "dst_port": 23}, {"action": "accept", "proto": "udp"}]


def vnfctl(*words):
    done = subprocess.run(
        [sys.executable, "-m", "ryu_vnf_app.cli", *words], capture_output=True, text=True, timeout=60
    )
    assert done.returncode == 0, done.stderr
    return [" ".join(line.split()) for line in done.stdout.splitlines()]


def test_an_operator_sees_which_rule_drops_a_flow_and_what_the_others_become(lab):
    lab.build("linear,2,2")
    client, other, server = lab.hosts[1], lab.hosts[2], lab.hosts[4]
    lab.config["functions"] = {
        "fw": {"run": {"kind": "stateful-firewall", "rules": RULES, "default": "drop"}},
        "nat": {"run": {"kind": "nat", "addresses": ["10.0.9.1"]}},
    }
    lab.config["sites"] = [{"switch": 1}]
    lab.policy("out", ["fw", "nat"], symmetric=True, dst=server.ip)
    passing, _ = lab.stream(client, server, 80, per_second=20), lab.stream(other, server, 23, per_second=20)
    lab.start_controller()
    lab.wait_for_answers(passing)

    def blocked():
        return {each["src"]: each["blocked_by"] for each in lab.api("/v1/flows") if each["blocked_by"]}

    assert wait_for(blocked, "the blocked flow to show") == {other.ip: "fw-s1-1"}
    counted = {row.rsplit(" ", 2)[0]: row.split()[-2] for row in vnfctl("counters", "fw-s1-1")}
    assert int(counted["rule 1"]) > 20 and int(counted["rule 2"]) > 0 and counted["default"] == "0"
    assert f"{client.ip} 10.0.9.1 {server.ip} udp 80 1" in vnfctl("connections", "nat-s1-1")
    for place, source in (
        (["fw-s1-1"], other.ip),
        (["nat-s1-1", "--side", "servers"], "10.0.9.1"),
        (["s2:2"], server.ip),
    ):
        assert f"IP {source}." in vnfctl("capture", *place, "--", "-c", "1", "udp", "and", "src", source)[0]


def test_the_alarm_of_a_tunnel_gives_an_mtu_that_works_and_clears_it(lab):
    lab.build("linear,2")
    lab.appliance("fw-a", "fw", 2)
    lab.policy("all", ["fw"], symmetric=True, dst=lab.hosts[2].ip)
    run(["ip", "-batch", "-"], "".join(f"link set {end} mtu 1450\n" for end in faults.trunk_ends(lab, 0)))
    lab.config["labels"] = {"kind": "mpls"}
    lab.start_controller()
    assert "give the hosts an MTU of 1438, and set `limits.host_mtu`" in faults.wait_for_alarm(lab, "mtu")
    lab.config["limits"] = {"host_mtu": 1438}
    lab.reload()
    wait_for(lambda: not faults.alarms(lab, "mtu"), "the alarm to clear")
    lab.wait_for_answers(lab.stream(lab.hosts[1], lab.hosts[2], 80, size=1438 - 28))
