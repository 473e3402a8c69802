"""Policies that match both ends of a connection."""

import pytest

from tests.live import faults
from tests.live.harness import wait_for
from tests.live.hosts import exchange


@pytest.mark.parametrize("kind", ["firewall", "stateful-firewall"])
def test_a_closed_port_stays_closed_whoever_spoke_first(lab, kind):
    """Each flow gets a firewall of its own, so the two directions meet in one only if they are one flow."""
    lab.build("linear,3")
    first, second = lab.hosts[1], lab.hosts[3]
    rules = [{"action": "drop", "proto": "tcp", "dst_port": 23}]
    lab.config["functions"]["fw"] = {"max_flows": 1, "run": {"kind": kind, "rules": rules}}
    lab.config["sites"] = [{"switch": 2}]
    lab.policy("lan", ["fw"], symmetric=True, src="10.0.0.0/8")
    intruders = [host.serve_tcp(23) for host in (first, second)]
    lab.start_controller()
    wait_for(lambda: first.ping(second.ip), "a ping")
    for client, server in ((second, first), (first, second)):
        server.serve_tcp(80)
        exchange(client.connect(server.ip, 80))
        with pytest.raises(TimeoutError):
            client.connect(server.ip, 23, timeout_s=1)
    assert intruders == [[], []] and len(faults.namespaces()) == 1
    faults.expect_verified(lab)


def test_both_hosts_requests_cross_the_same_instances_in_order_also_after_a_restart(lab):
    lab.build("linear,4")
    first, second = lab.hosts[1], lab.hosts[4]
    for name, switch in (("fw-a", 2), ("fw-b", 4), ("ids-a", 3), ("ids-b", 1)):
        lab.appliance(name, name[:-2], switch)
    lab.policy("lan", ["fw", "ids"], symmetric=True, src="10.0.0.0/8", proto="udp")
    streams = [lab.stream(first, second, 7)]
    faults.hush(lab)
    lab.start_controller()
    lab.wait_for_answers(*streams)
    streams.append(lab.stream(second, first, 7))
    lab.wait_for_answers(*streams)
    faults.wait_until_settled(lab)
    with lab.no_loss(*streams):
        lab.kill_controller()
        lab.start_controller()
    there = tuple(f"{name}>" for name in streams[0].instances())
    assert [stamp[:-3] for stamp in there] == ["fw", "ids"]
    assert all(stream.latest == (*there, "|", *there) for stream in streams)
    assert {stamp[-1] for stream in streams for path in stream.returned for stamp in path} == {">", "|"}
