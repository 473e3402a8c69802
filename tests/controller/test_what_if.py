"""`what-if` foretells what the controller then does."""

import pytest

from ryu_vnf_app.model.status import WhatIfQuery
from tests.controller.simulation import Network


def line(tmp_path, cpus, **policy):
    """One flow of 4 Mbit/s, through instances that take 10 each."""
    net = Network(0, [(1, 2), (2, 3)], [1, 3], tmp_path)
    net.config["optimizer"] = {"period_s": 1}
    net.config["functions"]["fw"] = {"run": {"kind": "counter"}, "capacity_mbps": 10, "resources": {"cpu": 1}}
    net.config["sites"] = [{"switch": 2, "resources": {"cpu": cpus}}]
    net.policy("web", ["fw"], {"proto": "udp", "dst_port": 80}, **policy)
    net.streams = [(net.hosts[1], net.hosts[2], 80, 4)]
    net.start()
    net.until(lambda: any(flow.rate_mbps > 3.9 for flow in net.operations.flows()))
    net.settle()
    return net, net.operations.flows()[0].id


def test_a_flow_that_outgrows_an_instance_is_split_as_foretold(tmp_path):
    net, flow = line(tmp_path, cpus=4)
    rules, counters = net.rules(), net.operations.summary().counters
    told = net.operations.what_if(WhatIfQuery(scale=4))
    assert (told.started, told.moved, told.newly_rejected, told.degraded) == (["fw-s2-2"], [flow], [], {})
    assert (net.rules(), net.operations.summary().counters, list(net.managed)) == (
        rules,
        counters,
        ["fw-s2-1"],
    )
    net.streams = [(*net.streams[0][:3], 16)]
    net.until(lambda: len(net.operations.plan().routes) == len(told.plan.routes) == 2)
    assert net.operations.plan().instances == told.plan.instances


@pytest.mark.parametrize(
    ("cpus", "split", "why", "alarm"),
    [
        (4, False, "Mbit/s, and cannot be spread over more than 10", "overload"),
        (1, True, "it is steered beyond a limit: ", "over-limit"),
    ],
)
def test_a_flow_without_room_is_degraded_and_not_rejected(tmp_path, cpus, split, why, alarm):
    net, flow = line(tmp_path, cpus, split=split)
    told = net.operations.what_if(WhatIfQuery(scale=4))
    assert (told.started, told.newly_rejected, told.plan.rejected) == ([], [], [])
    assert why in told.degraded[flow]
    net.streams = [(*net.streams[0][:3], 16)]
    net.until(lambda: net.alarms(alarm))
    assert net.reach(*net.streams[0][:3]) == ["fw-s2-1"]


def test_a_failed_site_is_bypassed_if_the_policy_says_so_and_a_cut_is_an_outage(tmp_path):
    net, flow = line(tmp_path, cpus=1, on_failure="bypass")
    told = net.operations.what_if(WhatIfQuery(fail_sites=["s2"]))
    assert (told.stopped, told.newly_rejected, told.degraded) == (["fw-s2-1"], [], {flow: "it skips fw"})
    told = net.operations.what_if(WhatIfQuery(fail_links=[("s3", "s2")]))
    assert (told.newly_rejected, told.plan.rejected[0].reason) == ([flow], "no path leads from s1 to s3")
    assert net.reach(*net.streams[0][:3]) == ["fw-s2-1"]


def test_the_cost_now_has_the_flows_that_came_since_the_planner_ran(tmp_path):
    net = Network(0, [(1, 2), (2, 3)], [1, 3], tmp_path)
    net.config["optimizer"] = {"period_s": 1000}
    net.config["functions"]["fw"] = {"run": {"kind": "counter"}}
    net.config["sites"] = [{"switch": 2}]
    net.policy("web", ["fw"], {"proto": "udp", "dst_port": 80})
    net.start()
    net.settle()
    net.until(lambda: net.reach(net.hosts[1], net.hosts[2], 80) == ["fw-s2-1"])
    told = net.operations.what_if(WhatIfQuery())
    assert told.cost_now == told.plan.cost > 100
