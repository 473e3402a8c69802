"""A failure is repaired in the fabric's shared parts, before any flow is fitted or rendered."""

from itertools import permutations

import pytest

from ryu_vnf_app.controller.planning.jobs import Answer
from ryu_vnf_app.controller.planning.running_plan import RunningPlan
from ryu_vnf_app.controller.provisioning.stage import Provisioning
from ryu_vnf_app.model.wiring import VLAN_PRESENT
from ryu_vnf_app.steering.entries import IN_PORT, Group, Kind, Rule
from ryu_vnf_app.steering.oxm import rule_key
from ryu_vnf_app.steering.parts import is_next_hop
from tests.controller.goals import Goals
from tests.controller.oracle import Violation
from tests.controller.simulation import Network
from tests.controller.traffic import Datagram

# The way from s1 to s5 is over s2, s3 and s4. The way round any of those is longer.
LADDER = [(1, 2), (2, 3), (3, 4), (4, 5), (1, 6), (6, 7), (7, 8), (8, 9), (9, 5), (3, 7)]
TAGS = (0, VLAN_PRESENT | 7)
WEB = {"proto": "udp", "dst_port": 80}


def network(tmp_path, labels="vlan", hosts=(1, 1, 5, 5), links=LADDER):
    net = Network(0, links, list(hosts), tmp_path)
    net.config["labels"] = {"kind": labels}
    net.config["timers"] = {"flow_idle_s": 1000}
    net.planner, net.goals = lambda job: Answer("idle", 0, None, 0, []), Goals(net)
    for host in net.hosts.values():
        host.vlans = TAGS
    return net


def start(net, chain, tags=TAGS):
    net.policy("web", chain, WEB, symmetric=True)
    net.start()
    pairs = [(a, b) for a, b in permutations(net.hosts.values(), 2) if a.at.dpid < b.at.dpid]
    requests = [Datagram(*pair, 80, vlan_vid=tag) for pair in pairs for tag in tags]
    net.talks = [each for request in requests for each in (request, request.answer())]
    net.until(lambda: None not in ways(net) and net.controller.settled)
    net.settle()


def ways(net):
    return [net.deliveries(talk).get(talk.receiver.number) for talk in net.talks]


def instances(net):
    return {name for way in ways(net) for name in way or ["lost"]}


@pytest.fixture
def repair(monkeypatch):
    """Fails unless all packets arrive again before a flow is fitted, rendered or written."""

    def run(net):
        def flow_rules():
            entries = ((s.dpid, each) for s in net.switches.values() for each in s.entries.values())
            kinds = (Kind.CLASSIFIER, Kind.RECLASSIFIER)
            return {each for each in entries if isinstance(each[1], Rule) and each[1].kind in kinds}

        before, checked = flow_rules(), []

        def check_first(owner, method):
            original = getattr(owner, method)

            def checking(*arguments):
                if not checked:
                    checked.append(ways(net))
                    assert None not in checked[0] and flow_rules() == before
                return original(*arguments)

            patch.setattr(owner, method, checking)

        with monkeypatch.context() as patch:
            check_first(RunningPlan, "admit")
            check_first(Provisioning, "_steer")
            net.until(lambda: checked)
        net.on_change = lambda: None not in ways(net) or pytest.fail("the refit loses packets")
        net.settle()
        net.on_change = lambda: None

    return run


def switch_off(net, dpid):
    net.switches[dpid].reachable = False
    net.close(dpid)
    for index, ends in enumerate(net.trunks):
        if dpid in (ends[0].dpid, ends[1].dpid):
            net.set_trunk(index, False)


@pytest.mark.parametrize("labels", ["vlan", "mpls"])
@pytest.mark.parametrize("link", range(4))
def test_a_silent_link_is_left_by_its_groups(tmp_path, repair, labels, link):
    net = network(tmp_path, labels)
    net.appliance("fw", "fw", 3)
    start(net, ["fw"])
    net.silent.update(net.trunks[link])
    assert None in ways(net)
    repair(net)


@pytest.mark.parametrize("labels", ["vlan", "mpls"])
@pytest.mark.parametrize("dead", [2, 3, 4])
def test_a_dead_switch_is_bypassed_by_labels_and_next_hops(tmp_path, repair, labels, dead):
    net = network(tmp_path, labels)
    net.appliance("fw", "fw", 1)
    net.appliance("tap", "tap", 5, tap=True)
    start(net, ["fw", "tap"])
    switch_off(net, dead)
    assert None in ways(net)
    repair(net)
    assert net.goals.new_ways


def test_a_bypass_does_not_pass_a_tap_by(tmp_path):
    net = network(tmp_path)
    net.appliance("tap", "tap", 3, tap=True)
    start(net, ["tap"])
    switch_off(net, 3)
    net.on_change = lambda: instances(net) == {"lost"} or pytest.fail("a packet has arrived")
    net.until(lambda: net.alarms("dropped"))


@pytest.mark.parametrize("labels", ["vlan", "mpls"])
@pytest.mark.parametrize("places", [(3, 7), (1, 7), (3, 3), (5, 1)], ids=str)
def test_an_instance_s_ports_fail_over_without_the_controller(tmp_path, labels, places):
    net = network(tmp_path, labels)
    for number, dpid in enumerate(places):
        net.appliance(f"fw{number}", "fw", dpid)
    net.appliance("ids", "ids", 4)
    net.appliance("tap", "tap", 4, tap=True)
    net.config["appliances"][1]["drain"] = True
    start(net, ["fw", "tap", "ids"])
    net.config["appliances"][1]["drain"] = False
    net.reload()
    net.settle()
    assert instances(net) == {"fw0", "tap", "ids"}
    assert {each.id: each.standby for each in net.operations.instances()}.items() >= {
        "fw0": "fw1",
        "ids": None,
    }.items()
    net.kill()
    for end in net.boxes["fw0"].ends:
        net.set_port(end, False)
    assert instances(net) == {"fw1", "tap", "ids"}


@pytest.mark.parametrize("fault", ["hangs", "one port", "its switch"])
@pytest.mark.parametrize("routed", [False, True])
def test_an_instance_that_fails_otherwise_is_left_by_its_groups(tmp_path, repair, fault, routed):
    net = network(tmp_path)
    for name, dpid in (("fw0", 3), ("ids0", 3), ("fw1", 8), ("ids1", 8)):
        net.appliance(name, name[:-1], dpid)
    for name in ("fw0", "fw1") if routed else ():
        net.make_routed(name)
    start(net, ["fw", "ids"], tags=[0] if routed else TAGS)  # two addresses cross a router in one VLAN
    assert instances(net) == {"fw0", "ids0"}
    if fault == "hangs":
        net.boxes["fw0"].hung = True
    elif fault == "one port":
        net.set_port(net.boxes["fw0"].ends[1], False)
    else:
        switch_off(net, 3)
    assert None in ways(net)
    repair(net)
    assert "fw0" not in instances(net)


def test_a_function_that_is_twice_in_a_chain_does_not_fail_over_to_its_other_place(tmp_path):
    net = network(tmp_path)
    for name, dpid in (("fw0", 2), ("ids", 3), ("fw1", 4)):
        net.appliance(name, name.rstrip("01"), dpid)
    start(net, ["fw", "ids", "fw"])
    net.kill()
    for end in net.boxes["fw0"].ends:
        net.set_port(end, False)
    assert instances(net) == {"lost"}


def test_a_stateful_function_has_no_standby_unless_it_asks(tmp_path):
    net = network(tmp_path)
    for name, dpid in (("fw0", 3), ("fw1", 7)):
        net.appliance(name, "fw", dpid, stateful=True)
    start(net, ["fw"])
    assert [each.standby for each in net.operations.instances()] == [None, None]
    net.config["functions"]["fw"]["standby"] = True
    net.reload()
    net.settle()
    assert [each.standby for each in net.operations.instances()] == ["fw1", "fw0"]


def test_standing_by_does_not_keep_an_idle_instance_running(tmp_path):
    net = network(tmp_path)
    net.config["functions"]["fw"] = {"run": {"kind": "counter"}, "min_instances": 2}
    net.config["sites"] = [{"switch": 3}, {"switch": 7}]
    start(net, ["fw"])
    net.until(lambda: len(net.managed) == 2 and all(each.standby for each in net.operations.instances()))
    net.config["functions"]["fw"]["min_instances"] = 0
    net.on_change = lambda: None not in ways(net) or pytest.fail("packets are lost")
    net.reload()
    net.until(lambda: len(net.managed) == 1 and net.controller.settled)
    assert [each.standby for each in net.operations.instances()] == [None]


def test_a_restart_keeps_next_hops_and_backup_rules_as_they_are(tmp_path):
    net = network(tmp_path)
    for name, dpid in (("fw0", 3), ("fw1", 7)):
        net.appliance(name, "fw", dpid)
    start(net, ["fw"])
    changes = net.changes
    net.kill()
    net.start()
    net.settle()
    assert net.changes == changes


def test_a_switch_that_refuses_next_hops_keeps_its_detours(tmp_path):
    net = network(tmp_path)
    net.appliance("fw", "fw", 3)
    net.switches[1].refuses = lambda entry: (
        False if isinstance(entry, Group) and is_next_hop(entry.id) else None
    )
    start(net, ["fw"])
    net.kill()
    net.set_trunk(0, False)
    assert instances(net) == {"fw"}


def test_the_judge_of_goals_notices_another_goal_and_a_loop(tmp_path):
    net = network(tmp_path)
    start(net, [])
    switch = net.switches[5]
    port, other = net.hosts[3].at.port, net.hosts[4].at.port
    rule = next(each for each in switch.table.rules if each.actions == (("pop_vlan", 0), ("output", port)))
    with pytest.raises(Violation, match="leads to"):
        net.goals.judge(switch, rule, rule._replace(actions=(*rule.actions[:-1], ("output", other))))
    back = (("output", IN_PORT),)
    there = net.peers[
        next(end for end in net.peers if ("in_port", end.port, -1) in rule.match and end.dpid == 5)
    ]
    match = tuple(
        (name, there.port if name == "in_port" else value, mask) for name, value, mask in rule.match
    )
    echo = Rule(rule_key(rule.priority, match), back, rule.cookie)
    net.switches[there.dpid].change(echo.key, echo)
    switch.change(rule.key, rule._replace(actions=back))
    with pytest.raises(Violation, match="can loop"):
        net.goals.judge(switch, None, rule._replace(actions=back))


def test_switches_without_groups_get_no_backup_rules(tmp_path):
    net = network(tmp_path)
    for name, dpid in (("fw0", 3), ("fw1", 7)):
        net.appliance(name, "fw", dpid)
    net.config["switches"] = [{"switch": dpid, "groups": False} for dpid in net.switches]
    start(net, ["fw"])
    assert instances(net) == {"fw0"} and {rule.kind for rule in net.switches[7].table.rules} == {Kind.PUNT}
    net.set_port(net.boxes["fw0"].ends[0], False)
    net.until(lambda: instances(net) == {"fw1"})
