"""Flows that are larger than an instance."""

import socket

from tests.live import faults
from tests.live.harness import wait_for
from tests.live.hosts import exchange


def routes(lab):
    return [route for flow in lab.api("/v1/flows") if flow["policy"] for route in flow["routes"]]


def test_a_split_keeps_its_tap_and_each_connection_on_one_stateful_firewall(lab):
    lab.build("linear,2")
    client, server = lab.hosts.values()
    tap = lab.appliance("ids-a", "ids", 1, ports=1, tap=True)
    lab.config["functions"]["fw"] = {"capacity_mbps": 4, "run": {"kind": "stateful-firewall"}}
    lab.config["sites"] = [{"switch": 2}]
    lab.policy("large", ["ids", "fw"], symmetric=True, src=client.ip, dst=server.ip)["initial_mbps"] = 7
    server.serve_tcp(80)
    lab.start_controller()
    wait_for(lambda: client.ping(server.ip), "a ping")
    assert len(routes(lab)) == 2

    def passed():
        return [lab.api(f"/v1/instances/fw-s2-{n}/counters") for n in (1, 2)]

    before, connections = passed(), []
    for port in range(20000, 20016):
        connections.append(client.socket(socket.SOCK_STREAM))
        connections[-1].settimeout(15)
        connections[-1].bind(("", port))
        connections[-1].connect((server.ip, 80))
        exchange(connections[-1], 100)
    lab.kill_controller()
    lab.start_controller()
    for connection in connections:
        exchange(connection, 100)
    for earlier, now in zip(before, passed()):
        assert now["passed_packets"] > earlier["passed_packets"] + 30 and not now["dropped_packets"]
    assert {(h.src_port, h.dst_port) for h in tap.headers() if h.proto == 6} == {
        ends for port in range(20000, 20016) for ends in ((port, 80), (80, port))
    }
    faults.expect_verified(lab)


def test_one_connection_that_overloads_an_instance_is_shown_as_it_is_and_left_alone_there(lab):
    lab.build("linear,2,2")
    client, other, server, _ = lab.hosts.values()
    lab.config["functions"]["fw"] = {"capacity_mbps": 1, "run": {"kind": "counter"}}
    lab.config["sites"] = [{"switch": 1}]
    lab.config["timers"] = {"stats_s": 0.5}
    lab.policy("all", ["fw"], symmetric=True, dst=server.ip)
    heavy = lab.stream(client, server, 7, per_second=75, size=1208)  # 1.5 Mbit/s with the echoes
    light = lab.stream(other, server, 8, per_second=10, size=1208)
    lab.start_controller()
    lab.wait_for_answers(heavy, light)

    def left_alone():
        busiest = max(lab.api("/v1/instances"), key=lambda each: each["load_mbps"])
        told = busiest["id"] in " ".join(faults.alarms(lab, "overload"))
        return told and len(routes(lab)) >= 3 and busiest["flows"] == 1 and 1.3 < busiest["load_mbps"] < 1.65

    wait_for(left_alone, "the true load, an alarm, and the light flow elsewhere")
