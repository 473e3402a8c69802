"""The controller is killed and started again, and switches come back changed. The difference is mended."""

import os
import re
import subprocess

import pytest

from mininet_topos.lab.controller import STATE_DIR, run_command
from ryu_vnf_app.model.config import FunctionConfig, Site
from ryu_vnf_app.vnf import make_driver
from ryu_vnf_app.vnf.driver import InstanceSpec
from tests.live import faults
from tests.live.harness import wait_for
from tests.live.hosts import exchange


def come_to_rest(lab):
    faults.wait_for_more(lab, "plans")
    faults.wait_until_settled(lab)


def test_a_restart_adopts_rules_hosts_and_a_nat_and_sends_no_rule(lab):
    lab.build("ring,4")
    faults.hush(lab)
    client, server = lab.hosts[1], lab.hosts[3]
    lab.appliance("ids-a", "ids", 4)
    lab.config["functions"]["fw"] = {"run": {"kind": "stateful-firewall"}}
    lab.config["functions"]["nat"] = {"run": {"kind": "nat", "addresses": ["10.0.9.1", "10.0.9.2"]}}
    lab.config["sites"] = [{"switch": 2}]
    lab.config["timers"] = {"stats_s": 0.25, "flow_idle_s": 300}
    lab.policy("out", ["fw", "nat", "ids"], symmetric=True, src=client.ip, dst=server.ip)
    lab.policy("watched", ["ids"], proto="udp", dst_port=81)
    translated = lab.stream(client, server, 80)
    watched, watched6 = (lab.stream(lab.hosts[2], lab.hosts[4], 81, ipv6=ipv6) for ipv6 in (False, True))
    streams = translated, watched, watched6
    server.serve_tcp(80)
    lab.start_controller()
    lab.wait_for_answers(*streams)
    connection = client.connect(server.ip, 80)
    exchange(connection)
    come_to_rest(lab)

    def state():
        flows = {flow["id"]: flow["routes"] for flow in lab.api("/v1/flows") if flow["policy"]}
        return flows, {host["mac"] for host in lab.api("/v1/hosts")}, faults.namespaces()

    def all_rules():
        return {(switch, rule) for switch in range(1, 5) for rule in faults.rules(switch)}

    before, rules = state(), all_rules()
    with lab.no_loss(*streams):
        lab.kill_controller()
        for host in (client, lab.hosts[2], lab.hosts[4]):
            host.run("ip", "neighbour", "flush", "all")
        lab.wait_for_answers(*streams)
        exchange(connection)
        lab.start_controller("osken")
        come_to_rest(lab)
    exchange(connection)
    assert state() == before
    assert all_rules() == rules
    for name in ("flows_moved", "instances_started", "rules_sent"):
        assert faults.counter(lab, name) == 0, name
    assert len(translated.senders) == 1

    lab.kill_controller()
    server.run("ip", "neighbour", "flush", "all")  # it must find the NAT's address again, too
    exchange(connection)
    lab.expect_chain(translated, ["ids"], symmetric=True)
    for stream in (watched, watched6):
        lab.expect_chain(stream, ["ids"])


def test_a_restart_removes_orphans_and_survives_a_damaged_store(lab):
    lab.build("linear,3")
    client, server = lab.hosts[1], lab.hosts[3]
    lab.appliance("fw-a", "fw", 2)
    lab.config["functions"]["count"] = {"run": {"kind": "counter"}}
    lab.config["sites"] = [{"switch": 2}]
    lab.config["timers"] = {"instance_idle_s": 1}
    lab.policy("web", ["fw", "count"], symmetric=True, proto="udp", dst_port=80)
    lab.policy("gone", ["fw"], proto="udp", dst_port=4242)
    stream, freed = lab.stream(client, server, 80), lab.stream(client, server, 4242)
    lab.start_controller()
    lab.wait_for_answers(stream, freed)
    needed = faults.namespaces()

    variables = {**os.environ, "VNF_STATE_DIR": str(STATE_DIR)}
    second = [*run_command(lab.file), "--", "--ofp-tcp-listen-port", "6700"]
    refusal = subprocess.run(second, env=variables, capture_output=True, text=True, timeout=60)
    assert refusal.returncode == 1 and "Traceback" not in refusal.stderr
    assert f"in use by another controller (process {lab.controller.process.pid})" in refusal.stderr

    with lab.no_loss(stream):
        lab.kill_controller()
        (STATE_DIR / "state.json").write_text('{"version": 1, "switches": [1, ')
        spec = InstanceSpec("orphan", "count", FunctionConfig(**lab.config["functions"]["count"]), 2, "old")
        make_driver(Site(switch=2), 2, STATE_DIR).start(spec)
        assert len(faults.namespaces()) == 2
        lab.start_controller()
        assert "set aside" in faults.wait_for_alarm(lab, "store")
        wait_for(lambda: faults.namespaces() == needed, "the orphan to be stopped")
        lab.kill_controller()
        del lab.config["policies"][1]
        lab.start_controller()
        faults.wait_for_instances(freed)
        wait_for(lambda: not any("=4242" in rule for n in (1, 2, 3) for rule in faults.rules(n)), "old rules")
    assert len(list(STATE_DIR.glob("state.json.damaged-*"))) == 1
    lab.expect_chain(stream, ["fw"], symmetric=True)


def test_a_switch_keeps_its_rules_through_a_twin_a_reconnection_edits_and_a_reboot(lab):
    lab.build("ring,4")
    faults.hush(lab)
    lab.appliance("fw-a", "fw", 2)
    lab.config["timers"] = {"audit_s": 0.5}
    lab.policy("web", ["fw"], symmetric=True, proto="udp", dst_port=80)
    stream = lab.stream(lab.hosts[1], lab.hosts[3], 80)
    foreign = "cookie=0x77, priority=40000,dl_type=0x88b6 actions=group:7"
    faults.ofctl("add-group", 2, "group_id=7,type=all")
    faults.ofctl("add-flow", 2, foreign)
    lab.start_controller()
    lab.wait_for_answers(stream)
    come_to_rest(lab)

    def connected():
        return sum(switch["connected"] for switch in lab.api("/v1/topology")["switches"])

    ages = faults.rule_ages(2)
    with lab.no_loss(stream):
        twin = ["datapath_type=netdev", "fail_mode=secure", "other-config:datapath-id=0000000000000002"]
        faults.vsctl("add-br", "s9", "--", "set", "Bridge", "s9", *twin)
        faults.connect(9)
        assert "same datapath id" in faults.wait_for_alarm(lab, "switch-refused")
        assert not faults.rules(9) and "has disconnected" not in lab.log()
        faults.vsctl("del-br", "s9")

        faults.connect(2, faults.NOWHERE)
        wait_for(lambda: connected() == 3, "the switch to leave")
        faults.connect(2)
        wait_for(lambda: connected() == 4, "the switch to return")
        faults.wait_until_settled(lab)
    later = faults.rule_ages(2)
    assert all(later.get(rule, 0) > age for rule, age in ages.items())

    wanted = {rule for rule in faults.rules(2) if "tp_dst=80" in rule or "dl_vlan" in rule}
    faults.ofctl("del-flows", 2, "udp")
    faults.ofctl("mod-flows", 2, "vlan_tci=0x1000/0x1000,actions=drop")
    stray = re.sub(r"priority=.*", "priority=9,tcp actions=drop", min(wanted))
    faults.ofctl("add-flow", 2, stray)
    wait_for(lambda: wanted <= faults.rules(2) and stray not in faults.rules(2), "the edits to be undone")
    lab.wait_for_answers(stream)
    assert foreign in faults.rules(2)

    for switch in (1, 2):
        faults.connect(switch, faults.NOWHERE)
        faults.wipe(switch)
        faults.connect(switch)
        lab.wait_for_answers(stream)
    lab.expect_chain(stream, ["fw"], symmetric=True)
    faults.expect_verified(lab)


@pytest.mark.parametrize("manager", ["ryu", "osken"])
def test_a_wrong_configuration_stops_the_start_with_file_line_and_cause(tmp_path, manager):
    file = tmp_path / "wrong.yaml"
    file.write_text("functions: {fw: {}}\npolicies:\n  - name: web\n    match: {}\n    chain: [fw, idz]\n")
    result = subprocess.run(run_command(file, manager), capture_output=True, text=True, timeout=60)
    assert result.returncode == 2
    assert f"{file}:5" in result.stderr and "unknown function 'idz'" in result.stderr
    assert "Traceback" not in result.stderr
