"""`trace` finds silent hosts, and says what each function does with the packet."""

import pytest

from ryu_vnf_app.model.status import NotFound, TraceQuery
from tests.controller.simulation import Network
from tests.controller.traffic import Client

RULES = [
    {"action": "drop", "proto": "udp", "dst_port": 23},
    {"action": "accept", "src": "10.0.0.0/31", "proto": "udp", "dst_port": ["20-80"]},
]
FIRST_PACKET = "no such flow is steered now: its first packet goes to the controller, which sets it up"


def guarded(tmp_path, kind="firewall", chain=("fw",), **site):
    net = Network(0, [(1, 2)], [1, 2, 1], tmp_path)
    net.config["functions"]["fw"] = {"run": {"kind": kind, "rules": RULES, "default": "drop"}}
    net.config["sites"] = [{"switch": 2, **site}]
    net.appliance("ids-a", "ids", 2)
    net.policy("web", list(chain), {"dst": "10.0.0.2", "proto": "udp"}, symmetric=True)
    net.start()
    net.settle()
    return net


def trace(net, src, dst, port, src_port=50000):
    query = TraceQuery(src=f"10.0.0.{src}", dst=f"10.0.0.{dst}", proto="udp", port=port, src_port=src_port)
    found = net.operations.trace(query)
    return found.outcome, found.detail


def steer(net, *senders):
    net.streams = [(net.hosts[number], net.hosts[2], 80, 1) for number in senders]
    net.settle()


def test_hosts_that_have_not_spoken_are_looked_up_and_the_chain_is_judged_ahead(tmp_path):
    net = guarded(tmp_path, chain=["fw", "ids"])
    assert net.operations.hosts() == []
    assert trace(net, 1, 2, 23) == ("controller", f"{FIRST_PACKET}; then fw drops it by its rule 1")
    assert trace(net, 1, 2, 80) == ("controller", f"{FIRST_PACKET}; the verdict of ids is unknown")
    assert net.operations.flows() == [] and net.operations.alarms() == []
    with pytest.raises(NotFound, match=r"no host answers for 10\.0\.0\.9"):
        trace(net, 1, 9, 80)


@pytest.mark.parametrize(
    ("kind", "proviso"),
    [
        ("firewall", ""),
        ("stateful-firewall", " unless a function drops it; the verdict of fw-s2-1 is unknown"),
    ],
)
def test_a_built_in_firewall_judges_requests_and_replies(tmp_path, kind, proviso):
    net = guarded(tmp_path, kind)
    steer(net, 1, 3)
    by_rule, by_default = (
        ("dropped", f"dropped at s2: fw-s2-1 drops it by its {x}") for x in ("rule 1", "default")
    )
    assert trace(net, 1, 2, 80) == ("delivered", "delivered at s2:2")
    assert trace(net, 1, 2, 23) == trace(net, 2, 1, 50000, src_port=23) == by_rule
    assert trace(net, 1, 2, 81) == trace(net, 3, 2, 80) == by_default
    assert trace(net, 2, 1, 50000, src_port=80) == ("delivered", f"delivered at s1:2{proviso}")


def test_the_verdict_of_an_appliance_or_another_drivers_instance_is_unknown(tmp_path):
    net = guarded(tmp_path, chain=["fw", "ids"], driver="command", command=["driver"], functions=["fw"])
    steer(net, 1)
    found = net.operations.trace(TraceQuery(src="10.0.0.1", dst="10.0.0.2", proto="udp", port=23))
    assert found.detail.endswith("unless a function drops it; the verdict of fw-s2-1, ids-a is unknown")
    assert [(each.verdict, each.reason) for each in found.verdicts] == [
        ("unknown", "another driver runs it; a built-in one would drop it by its rule 1"),
        ("unknown", "it is an appliance"),
    ]


def test_a_packet_for_an_address_behind_a_gateway_is_followed_to_that_gateway(tmp_path):
    net = Network(0, [(1, 2)], [1, 2], tmp_path)
    net.appliance("ids-a", "ids", 2)
    net.policy("out", ["ids"], {"src": "10.0.0.1"}, symmetric=True)
    client, gateway = net.hosts.values()
    net.start()
    net.settle()
    trace(net, 1, 2, 80)  # which makes both hosts say their addresses
    net.streams = [(client, Client(9, gateway), 80, 1)]
    net.settle()
    (flow,) = net.operations.flows()
    assert (flow.src, flow.src_router, flow.dst, flow.dst_router) == (
        "10.0.0.1",
        None,
        "10.0.0.9",
        "10.0.0.2",
    )
    for server in (9, 10):
        found = net.operations.trace(TraceQuery(src="10.0.0.1", dst=f"10.0.0.{server}"))
        assert found.instances == ["ids-a"] and found.detail.endswith("to the router 10.0.0.2")
    assert net.operations.trace(TraceQuery(src="10.0.0.9", dst="10.0.0.1")).instances == ["ids-a"]
