"""The controller starts, replaces and stops instances."""

import json
import os
import signal
import sys

from ryu_vnf_app.model.config import Site
from ryu_vnf_app.vnf import make_driver
from ryu_vnf_app.vnf.driver import DriverError
from ryu_vnf_app.vnf.processes import run
from tests.live.harness import wait_for
from tests.vnf.bench import RELAY

QUICK = {"stats_s": 0.5, "instance_idle_s": 0.5}


def namespaces():
    return sorted(os.listdir("/run/netns"))


def test_netns_instances_follow_the_load_without_losing_a_packet(lab):
    lab.build("linear,2,2")
    blocking = {"kind": "firewall", "rules": [{"action": "drop", "proto": "udp", "dst_port": 23}]}
    lab.config["functions"]["fw"] = {"capacity_mbps": 3, "run": blocking}
    lab.config["sites"] = [{"switch": 1}]
    lab.config["timers"] = {**QUICK, "flow_idle_s": 2}
    lab.policy("all", ["fw"], dst="10.0.0.4/32", proto="udp")
    streams = [lab.stream(lab.hosts[n], lab.hosts[4], 100 + n, per_second=20, size=1208) for n in (1, 2)]
    blocked = lab.stream(lab.hosts[1], lab.hosts[4], 23, per_second=20)
    lab.start_controller()
    lab.wait_for_answers(*streams)
    assert len(namespaces()) == 1
    for port, outcome in ((23, "dropped"), (101, "delivered")):
        query = {"src": lab.hosts[1].ip, "dst": lab.hosts[4].ip, "proto": "udp", "port": port}
        assert lab.api("/v1/trace", "POST", query)["outcome"] == outcome
    driver = make_driver(Site(switch=1), 1, None)

    def passed(instance):
        try:
            return driver.counters(instance.id)["passed_packets"]
        except DriverError as error:  # the controller is starting or stopping it
            assert "is not running" in str(error)
            return 0

    def busy():
        return [instance for instance in driver.running() if passed(instance) > 50]

    with lab.no_loss(*streams):
        for stream in streams:
            stream.per_second = 200  # 2 Mbit/s
        wait_for(lambda: len(busy()) == 2, "a second firewall to carry traffic")
        for stream in streams:
            stream.per_second = 20
        wait_for(lambda: len(namespaces()) == 1, "one firewall to be stopped")
    assert blocked.sent and not blocked.arrived
    for stream in (*streams, blocked):
        stream.per_second = 0
    wait_for(lambda: not namespaces(), "the last firewall to be stopped")
    assert "vnf" not in run(["ovs-vsctl", "list-ports", "s1"])


def test_a_program_works_inline_survives_the_controller_and_is_replaced_when_it_dies(lab):
    lab.build("linear,3")
    client, server = lab.hosts[1], lab.hosts[3]
    lab.config["functions"]["shout"] = {"run": {"kind": "command", "argv": RELAY}}
    lab.config["sites"] = [{"switch": 2}]
    lab.policy("all", ["shout"], dst=server.ip, proto="udp")
    at_server, sender = server.capture(), client.socket()
    lab.start_controller()

    def gets_through(word):
        sender.sendto(b"ping " + word, (server.ip, 9))
        return any(b"PING " + word in frame for frame in list(at_server.frames))

    def programs():
        return [int(pid) for name in namespaces() for pid in run(["ip", "netns", "pids", name]).split()]

    wait_for(lambda: gets_through(b"first"), "a changed datagram")
    (program,) = programs()
    lab.kill_controller()
    wait_for(lambda: gets_through(b"alone"), "a datagram without the controller")
    lab.start_controller()
    wait_for(lambda: gets_through(b"again"), "a datagram under the new controller")
    assert programs() == [program]

    os.kill(program, signal.SIGKILL)
    wait_for(lambda: gets_through(b"replaced"), "a datagram through a new instance")
    wait_for(lambda: len(namespaces()) == 1, "the dead instance to be removed")
    assert not [frame for frame in list(at_server.frames) if b"ping " in frame]


# Switch 1 cannot start anything. Switch 3 starts an instance only once the file `go` exists.
MOODY_DRIVER = """
import json, os, sys, time
folder, ports, action, request = sys.argv[1], json.loads(sys.argv[2]), sys.argv[3], json.load(sys.stdin)
record = f"{folder}/{request['switch']}.json"
print(action, int(request["switch"], 16), file=open(f"{folder}/calls", "a"), flush=True)
if action == "start":
    if not ports:
        sys.exit("no memory left")
    while not os.path.exists(f"{folder}/go"):
        time.sleep(0.05)
    json.dump({**request, "ports": ports}, open(record, "w"))
listed = [json.load(open(record))] if action == "list" and os.path.exists(record) else []
print(json.dumps({"version": 1, "ports": ports, "instances": listed}))
"""


def test_a_failed_start_leads_elsewhere_and_a_slow_one_holds_nothing_up(lab, tmp_path):
    lab.build("linear,3,2")
    lab.appliance("vm", "proxy", 3)
    ports = lab.config["appliances"].pop()["ports"]  # it is the driver that will name them
    lab.appliance("fw-a", "fw", 2)
    for switch, answer in ((1, []), (3, ports)):
        command = [sys.executable, "-S", "-c", MOODY_DRIVER, str(tmp_path), json.dumps(answer)]
        lab.config["sites"].append(
            {"switch": switch, "driver": "command", "command": command, "functions": ["proxy"]}
        )
    lab.policy("proxied", ["proxy"], proto="udp", dst_port=1)
    lab.policy("other", ["fw"], proto="udp", dst_port=2)
    proxied = lab.stream(lab.hosts[1], lab.hosts[2], 1)  # both at switch 1, so that site is the best
    lab.start_controller(wait=False)

    def starts():
        calls = (tmp_path / "calls").read_text().splitlines() if (tmp_path / "calls").exists() else []
        return [call for call in calls if call.startswith("start")]

    wait_for(lambda: "start 3" in starts(), "a start at the other site")
    assert starts()[0] == "start 1"
    other = lab.stream(lab.hosts[3], lab.hosts[5], 2)
    lab.wait_for_answers(other)
    assert not proxied.arrived
    assert "no memory left" in json.dumps([lab.api("/v1/alarms"), lab.api("/v1/events")])

    (tmp_path / "go").touch()
    lab.wait_for_answers(proxied)
    lab.expect_chain(proxied, ["proxy"])
    lab.expect_chain(other, ["fw"])
