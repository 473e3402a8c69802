"""What the controller does over time, on modelled switches and with the real planner."""

import gc
import weakref

import pytest

from ryu_vnf_app.controller.admin.inspection import Inspection
from ryu_vnf_app.model import InputError, validate
from ryu_vnf_app.model.config import Policy
from ryu_vnf_app.model.status import Conflict, TraceQuery, WhatIfQuery
from ryu_vnf_app.steering.entries import Kind, Rule, exact
from ryu_vnf_app.steering.oxm import rule_key
from tests.controller.simulation import Network
from tests.network.test_frames import SAMPLES

RING = [(1, 2), (2, 3), (3, 4), (4, 1)]
WEB = {"src": "10.0.0.0/24", "proto": "udp", "dst_port": 80}


def ring(tmp_path):
    net = Network(0, RING, [1, 3, 1, 3], tmp_path)
    net.config["optimizer"] = {"period_s": 1}
    net.config["timers"] = {"flow_idle_s": 5, "instance_idle_s": 1}
    return net


@pytest.fixture
def net(tmp_path):
    return ring(tmp_path)


def talk(net, *rates):
    """One stream for each rate, between different pairs of hosts."""
    pairs = [(1, 2), (3, 4), (1, 4), (3, 2)]
    net.streams = [(net.hosts[a], net.hosts[b], 80, mbps) for (a, b), mbps in zip(pairs, rates)]


def crossed(net):
    return [net.reach(*stream[:3]) for stream in net.streams]


def steering(net, *rates, **policy):
    net.policy("web", policy.pop("chain", ["fw"]), WEB, **policy)
    talk(net, *rates)
    net.start()
    net.settle()


def site(net, **function):
    net.config["functions"]["fw"] = {"run": {"kind": "counter"}, "capacity_mbps": 10, **function}
    net.config["sites"] = [{"switch": 2}]


def test_instances_follow_the_measured_load(net):
    site(net)
    steering(net, 1, 1, 1, 1)
    assert len(net.managed) == 1
    talk(net, 4, 4, 4, 4)
    net.until(lambda: len(net.managed) == 2 and not net.alarms("overload") and net.controller.settled)
    talk(net, 1, 1, 1, 1)
    net.until(lambda: len(net.managed) == 1)
    assert [flow.rate_mbps for flow in net.operations.flows()] == pytest.approx([1.5] * 4, abs=0.6)
    talk(net)
    net.until(lambda: not net.managed and not net.operations.flows())


def test_noise_on_steady_rates_moves_nothing_and_sends_no_rule(net):
    site(net)
    net.config["optimizer"]["period_s"] = 0.5
    steering(net, 4, 4, 3, 2)
    net.run(10)
    changes, plans = net.changes, net.operations.summary().counters["plans"] + 100
    while net.operations.summary().counters["plans"] < plans:
        talk(net, *(mbps * net.rng.uniform(0.9, 1.1) for mbps in (4, 4, 3, 2)))
        net.run(0.5)
    assert net.changes == changes


def test_overload_raises_an_alarm_but_drops_nothing_and_the_plan_stays_valid(net):
    net.appliance("only", "fw", 2, capacity_mbps=10)
    steering(net, 8, 8, 8)
    net.until(lambda: net.alarms("overload") and net.alarms("over-limit"))
    assert crossed(net) == [["only"]] * 3
    totals = validate(net.operations.problem(), net.operations.plan())
    assert 5 < totals.instance_mbps["only"] <= 10


def test_a_flow_larger_than_an_instance_is_split_and_joined_again(net):
    site(net)
    steering(net, 15, symmetric=True)
    client, server = net.streams[0][:2]
    net.until(lambda: len(net.operations.flows()[0].routes) == 2 and net.controller.settled)
    ways = [
        (net.reach(client, server, 80, port), net.reach(server, client, port, 80))
        for port in range(1000, 1016)
    ]
    assert len({tuple(there) for there, _ in ways}) == 2 and all(there == back for there, back in ways)
    talk(net, 2)
    net.until(lambda: len(net.managed) == 1)


def test_stateful_flows_stay_while_new_ones_go_elsewhere_and_a_drain_waits(net):
    for name in "ab":
        net.appliance(name, "fw", 2, capacity_mbps=10, stateful=True, drain_timeout_s=5)
    steering(net, 1, 1)
    (first,), _ = before = crossed(net)
    talk(net, 8, 8)
    net.run(8)
    assert crossed(net) == before == [[first]] * 2
    talk(net, 8, 8, 1)
    net.settle()
    assert crossed(net)[2] != [first]
    net.operations.drain(first)
    assert 4.5 < net.until(lambda: [first] not in crossed(net)) < 8


def test_a_failed_start_leads_to_another_site(net):
    site(net)
    net.config["sites"].append({"switch": 4})
    net.config["functions"]["fw"]["at"] = {"4": {"cost": 5}}
    net.broken_sites.add(2)
    steering(net, 1)
    assert [each.dpid for each in net.managed.values()] == [4]
    assert "out of memory" in net.alarms("start-failed")[0]


def test_one_function_twice_in_a_chain_takes_two_instances(net):
    site(net, resources={"cpu": 1})
    net.config["sites"][0]["resources"] = {"cpu": 1}
    net.appliance("wired", "fw", 2)
    net.appliance("ids", "ids", 3)
    steering(net, 1, chain=["fw", "ids", "fw"], symmetric=True)
    first, _, last = crossed(net)[0]
    assert {first, last} == {"wired", "fw-s2-1"}


@pytest.mark.parametrize("on_failure", ["drop", "bypass"])
def test_a_function_that_is_gone(net, on_failure):
    net.appliance("fw", "fw", 2)
    ids = net.appliance("ids", "ids", 4)
    steering(net, 1, chain=["fw", "ids"], on_failure=on_failure)
    ids.hung = True
    net.until(lambda: net.alarms("dropped" if on_failure == "drop" else "bypass"))
    assert crossed(net) == [None if on_failure == "drop" else ["fw"]]
    ids.hung = False
    net.until(lambda: crossed(net) == [["fw", "ids"]] and not net.operations.alarms())


def test_a_full_site_is_no_reason_to_bypass(net):
    net.appliance("fw", "fw", 2, max_flows=1)
    steering(net, 1, on_failure="bypass")
    talk(net, 1, 1)
    net.until(lambda: net.alarms("dropped"))
    assert crossed(net) == [["fw"], None]


def test_a_restart_adopts_everything_and_sends_no_rule(net):
    site(net)
    net.appliance("ids", "ids", 4)
    steering(net, 15, 1, chain=["fw", "ids"], symmetric=True)
    net.streams.append((net.hosts[1], net.hosts[2], 7, 1))
    net.run(15)
    before, rules, instances = crossed(net), net.rules(), dict(net.managed)
    for damage in (False, True):
        net.kill()
        if damage:
            (net.state_dir / "state.json").write_bytes(b"\xff{")
        net.start()
        net.settle()
        assert net.rules() ^ rules == set()
        assert (crossed(net), net.managed) == (before, instances)
        assert net.operations.summary().counters["rules_sent"] == 0
        assert bool(net.alarms("store")) == damage == bool(list(net.state_dir.glob("*.damaged-*")))


def test_a_refused_rule_keeps_the_old_plan_and_is_reported(net):
    net.appliance("a", "fw", 2)
    net.appliance("b", "fw", 4, at={"4": {"cost": 2}})
    net.switches[4].refuses = lambda entry: False if getattr(entry, "kind", 0) == Kind.RECLASSIFIER else None
    steering(net, 1)
    net.operations.drain("a")
    for _ in range(100):
        net.tick()
        assert crossed(net) == [["a"]]
    assert "switch s4 refused cookie=" in net.alarms("refused")[0]
    net.switches[4].refuses = lambda entry: None
    net.until(lambda: crossed(net) == [["b"]])


def test_running_out_of_labels_is_reported(net):
    net.config["labels"] = {"range": [10, 10]}
    net.config["limits"] = {"resolution_lanes": 0}
    net.appliance("fw", "fw", 1)
    net.policy("web", ["fw"], WEB)
    talk(net, 1, 1)
    net.start()
    net.until(lambda: net.alarms("labels"))
    assert sorted(crossed(net), key=bool) == [None, ["fw"]]


def test_a_flapping_link_is_avoided_until_it_is_the_only_way(net):
    net.appliance("fw", "fw", 1)
    net.streams = [(net.hosts[1], net.hosts[2], 7, 1)]
    net.start()
    net.settle()
    for _ in range(3):
        for up in (False, True):
            net.set_trunk(0, up)
            net.run(0.3)
    net.set_trunk(2, False)
    net.until(lambda: net.alarms("link-flapping"))
    assert crossed(net) == [[]]
    net.set_trunk(2, True)
    net.settle()
    assert [int(node, 16) for node in net.operations.flows()[0].routes[0].walk] == [1, 4, 3]


def test_policies_of_the_api_come_first_and_survive_a_restart(net):
    net.appliance("fw", "fw", 2)
    net.appliance("ids", "ids", 4)
    steering(net, 1)
    net.operations.put_policy(Policy(name="look", match={"dst": "10.0.0.2"}, chain=["ids"]))
    net.note_config()
    net.kill()
    net.start()
    net.until(lambda: crossed(net) == [["ids"]])
    with pytest.raises(Conflict):
        net.operations.remove_policy("web")
    with pytest.raises(InputError, match="unknown function 'nat'"):
        net.operations.put_policy(Policy(name="look", match={}, chain=["nat"]))
    net.operations.remove_policy("look")
    net.note_config()
    net.until(lambda: crossed(net) == [["fw"]])


def test_trace_verify_and_what_if_change_nothing(net):
    net.appliance("a", "fw", 2)
    net.appliance("b", "fw", 4, at={"4": {"cost": 2}})
    steering(net, 1, symmetric=True)
    rules = net.rules()
    trace = net.operations.trace(TraceQuery(src="10.0.0.1", dst="10.0.0.2", proto="udp", port=80))
    assert (trace.policy, trace.instances, trace.outcome) == ("web", ["a"], "delivered")
    verification = net.operations.verify()
    assert verification.packets >= 2 and not verification.violations
    what_if = net.operations.what_if(WhatIfQuery(fail_sites=["s2"]))
    assert (what_if.started, what_if.stopped, len(what_if.moved)) == (["b"], ["a"], 1)
    assert net.rules() == rules


def test_verify_names_a_foreign_rule_that_lets_some_packets_skip_the_chain(net):
    net.appliance("fw", "fw", 2)
    steering(net, 1)
    match = exact(eth_type=0x800, ip_proto=17, udp_src=666)
    shortcut = Rule(rule_key(40000, match), (("output", net.hosts[3].at.port),), 0)
    net.switches[1].change(shortcut.key, shortcut)
    (violation,) = net.operations.verify().violations
    assert (violation.policy, violation.rule) == ("web", str(shortcut))
    assert shortcut.key in net.switches[1].entries


@pytest.mark.parametrize("unit", [0.01, 1, 30])
@pytest.mark.parametrize(("stated", "instances"), [(None, 2), ({"setup": 100, "links": 1}, 1)])
def test_heavy_flows_get_an_instance_on_their_way_at_any_scale_of_rates(tmp_path, unit, stated, instances):
    """Sharing one would take a flow five hops further and back. A stated objective keeps its meaning."""
    net = Network(0, [(n, n + 1) for n in range(1, 6)], [1, 1, 6, 6], tmp_path)
    net.config["functions"]["fw"] = {"run": {"kind": "counter"}, "capacity_mbps": 25 * unit}
    net.config["sites"] = [{"switch": 1}, {"switch": 6}]
    net.config["optimizer"] = {"period_s": 1, **({"objective": stated} if stated else {})}
    net.policy("all", ["fw"], {"proto": "udp"})
    net.streams = [(net.hosts[a], net.hosts[b], 7, 11 * unit) for a, b in ((1, 2), (3, 4))]
    net.start()
    net.settle()
    net.run(10)
    assert len({tuple(net.reach(*stream[:3])) for stream in net.streams}) == instances


def test_what_is_replaced_is_freed_without_the_cycle_collector(net):
    site(net)
    steering(net, 1, 1)
    world, planning = net.controller.world, net.controller.planning
    replaced = [
        planning.running,
        planning.running.fitter,
        planning.running.fitter.routes.topology,
        planning.snapshot,
        world.topology.graph,
        *world.flows.by_id.values(),
    ]
    replaced = [weakref.ref(each) for each in replaced]
    gc.disable()
    try:
        talk(net)
        planning.recompute()
        net.set_trunk(0, False)
        net.until(lambda: not world.flows.by_id and not net.managed)
        assert [each() for each in replaced if each()] == []
    finally:
        gc.enable()


def test_a_draining_stateful_instance_keeps_its_flows_through_a_restart(net):
    for name in "ab":
        net.appliance(name, "fw", 2, stateful=True)
    steering(net, 1)
    before = crossed(net)
    net.operations.drain(before[0][0])
    net.kill()
    net.start()
    net.run(8)
    assert crossed(net) == before


def test_damaged_frames_from_a_host_harm_nobody(net):
    net.config["functions"]["nat"] = {"run": {"kind": "nat", "addresses": ["10.0.0.250"]}}
    net.config["limits"] = {"packets_per_port": 10**6, "hosts_per_port": 20, "flows_per_port": 20}
    net.appliance("fw", "fw", 2)
    net.policy("translated", ["nat"], {"proto": "tcp"}, symmetric=True)
    steering(net, 1)
    samples = [bytes.fromhex("000000000004000000000003") + data[12:] for data, _ in SAMPLES.values()]
    samples.append(bytes.fromhex("02760a0000fa") + samples[0][6:])
    net.deliver = lambda packet, host, judge=net.deliver: host.number != 2 or judge(packet, host)
    for number in range(4000):
        data = bytearray(net.rng.choice(samples))
        for _ in range(net.rng.randint(0, 3)):
            data[net.rng.randrange(len(data))] = net.rng.choice([0, 17, 58, 0x81, 135, 250, 255])
        net.controller.on_packet(net.hosts[3].at, bytes(data[: net.rng.choice([None, None, number % 70])]), 0)
        if number % 50 == 0:
            net.tick()
            assert crossed(net) == [["fw"]]
    assert net.alarms("limit") and len(net.operations.hosts()) <= 23 and len(net.operations.flows()) <= 21


def test_a_reordered_chain_on_one_switch_is_steered_in_its_new_order(net):
    net.appliance("fw", "fw", 2)
    net.appliance("ids", "ids", 2)
    steering(net, 1, chain=["fw", "ids"])
    net.config["policies"][0]["chain"] = ["ids", "fw"]
    net.reload()
    net.until(lambda: crossed(net) == [["ids", "fw"]])


@pytest.mark.parametrize("crash", [False, True])
def test_a_switch_that_lost_its_rules_gives_old_packets_no_new_meaning(net, crash):
    """The edge still sends to the first instance of the old chain, which is the last of the new one."""
    net.appliance("fw", "fw", 2)
    net.appliance("ids", "ids", 2)
    steering(net, 1, 1, chain=["fw", "ids"])
    net.on_change = lambda: crossed(net)
    net.kill() if crash else net.close(2)
    for key in list(net.switches[2].entries):
        net.switches[2].change(key, None)
    net.config["policies"][0]["chain"] = ["ids", "fw"]
    net.start() if crash else net.reload()
    net.until(lambda: crossed(net) == [["ids", "fw"]] * 2)


@pytest.mark.parametrize("crash", [False, True])
def test_a_removed_policy_keeps_its_punt_rule_in_an_edge_switch_that_reboots(net, crash):
    """Or its packets would enter under the other policy, and leave by its old classifier rule behind `fw`."""
    net.appliance("fw", "fw", 2)
    net.appliance("ids", "ids", 2)
    net.policy("narrow", ["ids", "fw"], {"proto": "udp", "dst_port": 80})
    net.policy("wide", ["fw", "ids"], {"proto": "udp"})
    net.streams = [(net.hosts[1], net.hosts[2], port, 1) for port in (80, 81)]
    net.start()
    net.settle()
    net.on_change = lambda: crossed(net)
    del net.config["policies"][0]
    net.kill() if crash else net.reload()
    net.run(0.1)
    net.close(1)
    for key in list(net.switches[1].entries):
        net.switches[1].change(key, None)
    if crash:
        net.start()
    net.until(lambda: crossed(net) == [["fw", "ids"]] * 2)


def test_a_restart_closes_rules_that_lead_into_an_unknown_trunk(net):
    net.appliance("fw", "fw", 2)
    steering(net, 1)
    net.kill()
    net.switches[2].reachable = False
    net.start()
    net.until(lambda: net.controller.world.ready)
    assert not [rule for rule in net.switches[1].table.rules if rule.kind == Kind.CLASSIFIER and rule.actions]
    assert {host.port for host in net.operations.hosts()} <= {host.at.port for host in net.hosts.values()}


def test_a_restart_adopts_a_flow_that_is_on_a_detour(net):
    net.appliance("fw", "fw", 2)
    steering(net, 1)
    net.kill()
    net.set_trunk(0, False)
    net.start()
    for _ in range(120):
        net.tick()
        assert crossed(net) == [["fw"]]


def test_verify_waits_for_the_switches_after_a_restart(net):
    net.appliance("fw", "fw", 2)
    steering(net, 1)
    net.run(2)
    net.kill()
    net.start()
    verification = net.operations.verify()
    assert verification.switches == 4 and verification.packets


def test_verify_gives_no_verdict_without_a_switch(tmp_path):
    net = ring(tmp_path)
    net.start()
    with pytest.raises(Conflict, match="nothing was verified"):
        net.operations.verify()


def test_verify_survives_an_instance_that_stops_meanwhile(net):
    site(net)
    steering(net, 1, 1)
    world, tables = net.controller.world, {dpid: switch.table for dpid, switch in net.switches.items()}
    verdicts = Inspection(world, tables, net.controller.dataplane.desired).verify()
    assert next(filter(None, verdicts)) is True
    world.instances.clear()
    assert set(verdicts) - {False} == {True}


def test_the_plan_of_the_api_is_of_one_moment_although_flows_end_while_it_is_built(net):
    site(net)
    steering(net, 1, 1)
    running, expected = net.controller.planning.running, net.operations.plan()

    def ending_flows(steps):
        for step in steps:
            for name in list(running.fitter.routes):
                running.remove(name)
            yield step

    plan = running.plan(ending_flows)
    assert len(plan.routes) == 2 and (plan.routes, plan.cost) == (expected.routes, expected.cost)
