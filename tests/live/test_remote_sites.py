"""A site on another machine, reached by SSH."""

import json

import pytest

from ryu_vnf_app.cli.doctor import sites
from ryu_vnf_app.model.config import Config, Site
from ryu_vnf_app.vnf import make_driver
from ryu_vnf_app.vnf.driver import DriverError, Unreachable
from ryu_vnf_app.vnf.fence import Mandate
from tests.live.harness import wait_for
from tests.live.machine import ADDRESS, Machine, make_key
from tests.vnf.bench import leftovers, spec

FIREWALL = {"kind": "firewall", "rules": [{"action": "drop", "proto": "udp", "dst_port": [23, "30-39"]}]}


def test_a_remote_instance_filters_and_outlives_both_the_controller_and_ssh(lab, tmp_path):
    lab.build("linear,1,3")
    machine = Machine(lab, 2, tmp_path)
    lab.config["functions"]["fw"] = {"run": FIREWALL, "max_flows": 1, "at": {"s1": {"cost": 50}}}
    lab.config["sites"] = [machine.site, {"switch": 1}]
    lab.config["timers"] = {"stats_s": 0.5, "instance_idle_s": 0.5}
    lab.policy("all", ["fw"], symmetric=True, dst=lab.hosts[3].ip, proto="udp")
    lab.start_controller(wait=False)
    lab.wait_until_ready(switches=2, links=1)
    # A switch that connects late has its site listed only after the controller is ready.
    wait_for(lambda: len(lab.api("/v1/problem")["functions"]["fw"]["sites"]) == 2, "both sites to be listed")
    passed, blocked = (lab.stream(lab.hosts[1], lab.hosts[3], port) for port in (7, 33))
    lab.wait_for_answers(passed)
    assert machine.instances() == ["vnf-2-fw-s2-1"] and not leftovers()
    counted = lab.api("/v1/instances/fw-s2-1/counters")
    assert counted["passed_packets"] >= 6 and counted["dropped_packets"] > 0

    with lab.no_loss(passed):
        lab.kill_controller()
        lab.start_controller(wait=False)
        lab.wait_until_ready(switches=2, links=1)
        machine.stop_sshd()
        wait_for(
            lambda: f"{ADDRESS} cannot be reached by SSH" in json.dumps(lab.api("/v1/alarms")), "an alarm"
        )
        later = lab.stream(lab.hosts[2], lab.hosts[3], 8)
        lab.wait_for_answers(later)
        assert machine.instances() == ["vnf-2-fw-s2-1"] and "vnf-1-fw-s1-1" in leftovers()
    assert blocked.sent and not blocked.arrived

    machine.start_sshd()
    passed.per_second = later.per_second = blocked.per_second = 0
    lab.config["policies"] = []
    lab.reload()
    wait_for(lambda: not machine.instances() and not leftovers(), "both instances to be stopped")


def test_a_host_is_checked_and_checks_its_callers(lab, tmp_path):
    lab.build("linear,1")
    machine = Machine(lab, 1, tmp_path)
    site = Site(**machine.site)
    former, later = (make_driver(site, 1, None, Mandate(generation)) for generation in (7, 8))
    odd = "a 'b' $(c); d"
    started = former.start(spec({"kind": "counter"}, odd))
    assert later.running() == [started] and started.id == odd
    with pytest.raises(DriverError, match="a later leader"):
        former.stop(odd)

    functions = {"ids": {"run": {"kind": "command", "argv": ["/no/ids"]}}}
    config = Config(functions=functions, sites=[{**machine.site, "switch": 9}])
    assert [
        each.message.removeprefix(f"on root@{ADDRESS}, ") for each in sites.examine_remote(config, None)
    ] == [
        "function 'ids' runs /no/ids, which is missing or not executable",
        "this machine's Open vSwitch has no bridge with datapath id 0000000000000009",
    ]

    for known in ("", f"{ADDRESS} {make_key(tmp_path / 'another')}"):
        site.ssh.known_hosts.write_text(known)
        with pytest.raises(Unreachable, match="Host key verification failed"):
            later.stop(odd)
        assert site.ssh.known_hosts.read_text() == known
    assert len(machine.instances()) == 1
