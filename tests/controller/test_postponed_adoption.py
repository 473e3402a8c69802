"""After a restart, new flows start before the stateless flows of the earlier controller are adopted."""

from itertools import combinations, repeat

import pytest

from ryu_vnf_app.controller.planning.stage import Planning
from ryu_vnf_app.controller.sync import recovery
from tests.controller.simulation import Network


@pytest.fixture
def net(tmp_path, monkeypatch):
    """Its controller is dead, and the next will adopt nothing in idle moments."""
    net = Network(0, [(1, 2), (2, 3)], [1, 1, 1, 3, 3, 3], tmp_path)
    for name, dpid in (("fw-a", 1), ("fw-b", 3)):
        net.appliance(name, "fw", dpid)
    net.appliance("gate-a", "gate", 2, stateful=True)
    net.policy("web", ["fw"], {"proto": "udp", "dst_port": 80}, symmetric=True)
    net.policy("mail", ["gate"], {"proto": "udp", "dst_port": 25}, symmetric=True)
    net.streams = [(net.hosts[a], net.hosts[b], 80, 1) for a, b in combinations(range(1, 6), 2)]
    net.streams.append((net.hosts[1], net.hosts[4], 25, 1))
    net.start()
    net.settle()
    net.kill()
    monkeypatch.setattr(recovery, "_PAIRS_AT_ONCE", 0)
    return net


def restart(net):
    net.start()
    net.until(lambda: net.controller.world.ready)


def flows(net):
    return {(f.key.policy, f.key.src.mac, f.key.dst.mac) for f in net.controller.world.flows.by_id.values()}


def test_old_flows_keep_their_instances_while_they_wait_and_when_they_are_adopted(net, monkeypatch):
    def ways():
        return [net.reach(*stream[:3]) for stream in net.streams]

    before = ways()
    net.on_change = lambda: ways() == before or pytest.fail("a flow has lost its way")
    restart(net)
    assert flows(net) == {("mail", 1, 4), ("web", 1, 4)}
    net.until(lambda: net.reach(net.hosts[6], net.hosts[1], 80))
    net.until(lambda: net.reach(net.hosts[3], net.hosts[2], 7) is not None)
    net.run(3)
    assert ("web", 2, 3) in flows(net) and ("web", 1, 2) not in flows(net) and not net.controller.settled
    monkeypatch.undo()
    net.settle()
    assert len(flows(net)) == len(net.streams) + 2
    assert any(each.message.startswith("adopted 11 flows") for each in net.operations.events())


def test_a_new_flow_does_not_wait_until_the_stateful_ones_are_booked(net, monkeypatch):
    monkeypatch.setattr(Planning, "_build", lambda *_: repeat(None))
    restart(net)
    net.until(lambda: net.reach(net.hosts[1], net.hosts[6], 25) == ["gate-a"], 3)
    assert net.controller.planning.repairing


def restart_with_a_slow_plan(tmp_path, monkeypatch, **functions):
    """Returns the network, the instance of its one flow, and a function that lets the plan be built."""
    net = Network(0, [(1, 2)], [1, 1, 2, 2, 1], tmp_path)
    net.config["functions"] = {name: {"run": {"kind": "counter"}, **each} for name, each in functions.items()}
    net.config["sites"] = [{"switch": dpid, "resources": {"cpu": 1}} for dpid in (1, 2)]
    for port, name in enumerate(functions, 80):
        net.policy(name, [name], {"proto": "udp", "dst_port": port})
    net.streams = [(net.hosts[1], net.hosts[2], 80, 1)]
    net.start()
    net.settle()
    (old,) = net.reach(*net.streams[0][:3])
    net.kill()
    build, may_end = Planning._build, []

    def slow_build(*arguments):
        while not may_end:
            yield
        yield from build(*arguments)

    monkeypatch.setattr(recovery, "_PAIRS_AT_ONCE", 0)
    monkeypatch.setattr(Planning, "_build", slow_build)
    restart(net)
    return net, old, lambda: may_end.append(True)


def way_of_a_new_stream(net, sender, receiver, port):
    net.streams.append((net.hosts[sender], net.hosts[receiver], port, 1))
    net.run(1)
    return net.reach(*net.streams[-1][:3])


def test_a_new_flow_waits_until_the_old_ones_count_against_max_flows(tmp_path, monkeypatch):
    net, old, finish = restart_with_a_slow_plan(tmp_path, monkeypatch, fw={"max_flows": 1})
    assert way_of_a_new_stream(net, 2, 1, 80) is None and ("fw", 2, 1) in flows(net)
    finish()
    net.until(lambda: net.reach(*net.streams[1][:3]))
    assert net.reach(*net.streams[1][:3]) != [old]


@pytest.mark.parametrize("is_built", [False, True])
def test_a_new_flow_keeps_to_max_instances_without_waiting(tmp_path, monkeypatch, is_built):
    net, old, finish = restart_with_a_slow_plan(tmp_path, monkeypatch, fw={"max_instances": 1})
    if is_built:
        finish()
    assert way_of_a_new_stream(net, 3, 4, 80) == [old] and ("fw", 1, 2) not in flows(net)


@pytest.mark.parametrize("is_built", [False, True])
@pytest.mark.parametrize("max_flows", [None, 1])
def test_a_new_flow_leaves_an_old_instance_its_resources(tmp_path, monkeypatch, max_flows, is_built):
    terms = {"resources": {"cpu": 1}}
    functions = {"fw": {"max_flows": max_flows, **terms}, "ids": terms}
    net, old, finish = restart_with_a_slow_plan(tmp_path, monkeypatch, **functions)
    if is_built:
        finish()
    (new,) = way_of_a_new_stream(net, 5, 1, 81)
    assert net.managed[new].dpid != net.managed[old].dpid


def test_an_old_instance_stops_when_its_adopted_flows_end(tmp_path, monkeypatch):
    net, _, finish = restart_with_a_slow_plan(tmp_path, monkeypatch, fw={"max_instances": 1})
    finish()
    monkeypatch.undo()
    net.streams = []
    net.until(lambda: not (net.managed or net.controller.planning.running.fitter.routes), 120)


def test_a_chain_that_changes_meanwhile_takes_hold_of_them(net, monkeypatch):
    restart(net)
    net.config["policies"][0]["chain"] = ["gate", "fw"]
    net.reload()
    net.run(2)
    monkeypatch.undo()
    net.settle()
    assert all(net.reach(*stream[:3])[0] == "gate-a" for stream in net.streams)


def test_none_waits_if_a_switch_has_lost_its_table(net):
    for key in list(net.switches[2].entries):
        net.switches[2].change(key, None)
    restart(net)
    net.settle()
    assert len(flows(net)) == len(net.streams)
