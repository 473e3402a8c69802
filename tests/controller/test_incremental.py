"""Work follows the change: a failure touches only the flows that it hits, and equals a full recomputation."""

import random
from itertools import permutations

import networkx as nx
import pytest

from ryu_vnf_app.controller.planning.jobs import Answer
from ryu_vnf_app.controller.planning.running_plan import RunningPlan
from ryu_vnf_app.controller.provisioning.stage import Provisioning
from ryu_vnf_app.model import validate
from tests.controller.simulation import Network


def mesh(seed, **web):
    """Eight switches, four appliances and a site, and flows of every kind between five hosts."""
    graph = nx.connected_watts_strogatz_graph(8, 4, 0.3, seed=seed)
    links = [(a + 1, b + 1) for a, b in [*graph.edges, next(iter(graph.edges))]]
    net, rng = Network(seed, links, [1, 2, 4, 6, 8]), random.Random(seed)
    for number, function in enumerate(["fw", "ids"] * 2):
        net.appliance(f"{function}{number}", function, rng.randint(1, 8), capacity_mbps=15)
    net.config["functions"]["dpi"] = {"run": {"kind": "counter"}}
    net.config["sites"] = [{"switch": 3}, {"switch": 5}]
    net.config["timers"] = {"flow_idle_s": 1000, "stats_s": 1000, "instance_idle_s": 1000}
    net.policy("web", ["fw", "ids"], {"proto": "udp", "dst_port": 80}, symmetric=True, initial_mbps=2, **web)
    net.policy("mail", ["ids", "dpi"], {"proto": "udp", "dst_port": 25}, on_failure="bypass")
    net.policy("near", ["fw"], {"src": "10.0.0.0/30", "dst": "10.0.0.0/30"}, symmetric=True)
    net.planner = lambda job: Answer("idle", 0, None, 0, [])
    net.start()
    net.talks = [(*pair, rng.choice([80, 80, 25, 9])) for pair in permutations(net.hosts.values(), 2)]
    net.until(lambda: None not in [net.reach(*talk) for talk in net.talks] and net.controller.settled)
    net.run(0.5)
    net.until(lambda: net.controller.settled)
    return net


def come_to_rest(net):
    net.run(0.6)
    net.until(lambda: net.controller.settled and not net.controller.planning.rebuilding)


def outcome(net):
    flows = net.controller.world.flows.by_id.values()
    return {flow.id: (flow.plan.routes, flow.path.rendering) for flow in flows}, net.rules()


def watch(monkeypatch, owner, method, name_of):
    """The flows that a method is called for from now on."""
    original, names = getattr(owner, method), []

    def spy(self, subject, *arguments):
        names.append(name_of(subject))
        return original(self, subject, *arguments)

    monkeypatch.setattr(owner, method, spy)
    return names


@pytest.fixture
def work(monkeypatch):
    """Gives the flows that were booked, and those that were rendered, since it was last called."""
    booked = [watch(monkeypatch, RunningPlan, method, lambda each: each.id) for method in ("admit", "keep")]
    rendered = watch(monkeypatch, Provisioning, "_steer", lambda flow: flow.id)

    def take():
        found = {*booked[0], *booked[1]}, set(rendered)
        for names in (*booked, rendered):
            names.clear()
        return found

    return take


def users(net, end):
    def crosses(rendering):
        return any(end in link for path in rendering.paths + rendering.opposite for link in path.links)

    return {flow.id for flow in net.controller.world.flows.by_id.values() if crosses(flow.path.rendering)}


@pytest.mark.parametrize("seed", range(4))
def test_after_every_event_a_full_recomputation_changes_nothing(seed):
    net = mesh(seed, max_delay_ms=50)
    controller, rng, moved = net.controller, net.rng, 0
    for _ in range(14):
        before, up, luck = outcome(net), rng.random() < 0.4, rng.random()
        box, index = rng.choice(list(net.boxes.values())), rng.randrange(len(net.trunks))
        if luck < 0.5:
            net.set_trunk(index, up)
        elif luck < 0.8:
            net.set_port(box.ends[0], up)
        elif luck < 0.9 and box.id in controller.world.instances:
            net.operations.drain(box.id, not up)
        elif link := controller.world.topology.links.get(net.trunks[index][0]):
            link.measure, link.delay_ms = lambda _: None, 60
            net.operations.reoptimize()
        come_to_rest(net)
        incremental = outcome(net)
        moved += incremental != before
        validate(net.operations.problem(), net.operations.plan())
        controller.planning.recompute()
        controller.provisioning.review_all()
        come_to_rest(net)
        assert outcome(net) == incremental
    assert moved >= 4


@pytest.mark.parametrize("seed", range(2))
def test_a_failed_link_touches_just_the_flows_that_cross_it(seed, work):
    net = mesh(seed)
    by_use = sorted(range(len(net.trunks)), key=lambda index: len(users(net, net.trunks[index][0])))
    for index in (by_use[0], by_use[-1]):
        hit = users(net, net.trunks[index][0])
        assert len(hit) < len(net.talks) and (hit or index == by_use[0])
        work()
        net.set_trunk(index, False)
        come_to_rest(net)
        booked, rendered = work()
        assert booked <= hit and rendered == hit
        assert None not in [net.reach(*talk) for talk in net.talks]


def test_a_failed_instance_touches_just_its_flows_and_those_that_it_stood_by_for(work):
    net = mesh(0)
    flows = net.operations.flows()
    hit = {flow.id for flow in flows if "fw0" in [stop.instance for stop in flow.routes[0].stops]}
    backed = {
        flow.id for flow in net.controller.world.flows.by_id.values() if "fw0" in flow.path.rendering.standbys
    }
    assert 0 < len(hit) < len(flows) / 2
    work()
    net.set_port(net.boxes["fw0"].ends[0], False)
    come_to_rest(net)
    assert work() == (hit, hit | backed)


def test_a_drift_in_delay_books_no_flow_again_but_shows_in_the_problem(work):
    net = mesh(0)
    for link in net.controller.world.topology.all_links():
        link.measure, link.delay_ms = lambda _: None, 7
    work()
    net.operations.reoptimize()
    come_to_rest(net)
    assert work() == (set(), set())
    assert {link.delay_ms for link in net.operations.problem().links} == {7}


def test_a_change_of_rate_books_just_that_flow_again_and_shows_in_the_problem(work):
    net = mesh(0)
    flow = next(flow for flow in net.controller.world.flows.by_id.values() if flow.key.policy == "web")
    flow.load.planned_mbps = 0.5, 0.25
    work()
    net.operations.reoptimize()
    come_to_rest(net)
    assert work() == ({flow.id}, set())
    demand = net.operations.problem().demand_by_id[flow.id]
    assert (demand.rate_mbps, demand.reply_mbps) == (0.5, 0.25)


@pytest.mark.parametrize("sickness", ["hangs", "disconnects", "refuses"])
def test_a_sick_switch_delays_only_the_flows_that_need_it(sickness):
    net = Network(0, [(1, 2), (2, 3), (2, 4)], [1, 3, 4, 1])
    net.appliance("fw", "fw", 2)
    net.policy("web", ["fw"], {"proto": "udp", "dst_port": 80}, symmetric=True)
    net.start()
    one, three, four, other = net.hosts.values()
    net.until(
        lambda: (
            None not in [net.reach(one, host, 9) for host in (three, four)] and net.reach(other, one, 9) == []
        )
    )
    come_to_rest(net)
    sick = net.switches[4]
    if sickness == "hangs":
        sick.frozen = True
    elif sickness == "refuses":
        sick.refuses = lambda entry: False
    else:
        sick.reachable = False
        net.close(4)
    net.send(one, four, 80)  # its update shares the instance, and a label, with those below
    for sender, receiver in ((one, three), (other, three)):
        net.tick()
        receiver.received = []
        net.send(sender, receiver, 80)
        assert net.until(lambda receiver=receiver: receiver.received == [["fw"]]) < 0.06
    assert net.reach(four, one, 50000, src_port=80) is None
    sick.frozen, sick.reachable, sick.refuses = False, True, lambda entry: None
    net.until(lambda: net.reach(one, four, 80) == net.reach(four, one, 50000, src_port=80) == ["fw"])


@pytest.mark.parametrize(
    ("silent", "seconds", "dropped"), [({1, 2, 3}, 9, set()), ({1, 2, 3}, 17, {1, 2, 3}), ({3}, 9, {3})]
)
def test_a_silence_of_all_switches_is_blamed_on_none_and_buries_none(silent, seconds, dropped):
    net = Network(0, [(1, 2), (2, 3)], [1, 3])
    net.start()
    come_to_rest(net)
    closed, close = set(), net.close
    net.close = lambda dpid: (closed.add(dpid), close(dpid))
    net.send(*net.hosts.values(), 9)
    net.tick(most=1)  # a write is about to be sent
    for dpid in silent:
        net.switches[dpid].frozen = True
    net.run(4)
    assert len(net.switches[3].inbox) < 50  # 100 and more, at the rate at which a doubtful link is probed
    net.run(seconds - 4)
    for dpid in silent:
        net.switches[dpid].frozen = False
    net.until(lambda: net.reach(*net.hosts.values(), 9) == [])
    come_to_rest(net)
    assert closed == dropped


@pytest.mark.parametrize("dead", [set(), {6}])
def test_switches_that_come_back_one_by_one_from_a_common_silence_are_kept(dead):
    net = Network(0, [(dpid, dpid + 1) for dpid in range(1, 6)], [1, 5])
    net.start()
    come_to_rest(net)
    closed, close = set(), net.close
    net.close = lambda dpid: (closed.add(dpid), close(dpid))
    for switch in net.switches.values():
        switch.frozen = True
    net.run(6.5)
    for dpid, switch in net.switches.items():
        switch.frozen = dpid in dead
        net.run(1)
    net.run(2)
    assert closed == dead
