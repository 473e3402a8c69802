"""Flows use all equal-cost paths and parallel links, and leave a link that is full."""

from collections import Counter

import pytest

from ryu_vnf_app.model import validate
from tests.controller.simulation import Network

LEAF_SPINE = [(leaf, spine) for leaf in (1, 2) for spine in (3, 4, 5, 6)]
# Two pods of two edge and two aggregation switches, and four core switches.
FAT_TREE = [(e, a) for pod in ((1, 7), (2, 8)) for e in pod for a in (10 * pod[0], 10 * pod[0] + 1)]
FAT_TREE += [(10 * pod + n, 30 + 2 * n + core) for pod in (1, 2) for n in (0, 1) for core in (0, 1)]


def between_two_leaves(tmp_path, links, pairs, chained=False):
    net = Network(0, links, [1] * pairs + [2] * pairs, tmp_path)
    net.config["optimizer"] = {"period_s": 1}
    if chained:
        net.appliance("fw", "fw", 1)
        net.policy("all", ["fw"], {"proto": "udp", "dst_port": 80}, symmetric=True)
    net.streams = [(net.hosts[n], net.hosts[pairs + n], 80, 1) for n in range(1, pairs + 1)]
    return net


def trunks_of(net, sender, receiver, port, src_port=50000):
    """The ends of links that a packet leaves by."""
    found, leave = [], net.leave
    net.leave = lambda packet, out, hops=0: (found.append(out), leave(packet, out, hops))
    assert net.reach(sender, receiver, port, src_port) is not None
    net.leave = leave
    return tuple(end for end in found if end in net.peers)


def all_ways(net):
    return [trunks_of(net, *stream[:3]) for stream in net.streams]


@pytest.mark.parametrize("chained", [False, True])
@pytest.mark.parametrize(
    "links", [LEAF_SPINE, FAT_TREE, [(1, 2)] * 4], ids=["leaf-spine", "fat tree", "cables"]
)
def test_flows_take_turns_and_stay_where_they_are(tmp_path, links, chained):
    net = between_two_leaves(tmp_path, links, 8, chained)
    net.start()
    net.settle()
    ways = all_ways(net)
    assert sorted(Counter(ways).values()) == [2, 2, 2, 2]
    assert {trunks_of(net, *net.streams[0][:3], port) for port in range(50000, 50020)} == {ways[0]}
    validate(net.operations.problem(), net.operations.plan())
    net.run(3)  # the planner has its say
    changes = net.changes
    net.kill()
    net.start()
    net.run(6)
    assert (all_ways(net), net.changes) == (ways, changes)


def declare(net, mbps):
    ports = {
        dpid: [{"port": end.port, "mbps": mbps} for end in net.peers if end.dpid == dpid]
        for dpid in net.switches
    }
    net.config["switches"] = [{"switch": dpid, "ports": each} for dpid, each in ports.items()]


def set_rates(net, *rates):
    net.streams = [(*stream[:3], mbps) for stream, mbps in zip(net.streams, rates)]


def loads(net):
    found = Counter()
    for way, stream in zip(all_ways(net), net.streams):
        found.update(dict.fromkeys(way, stream[3]))
    return found


@pytest.mark.parametrize(
    ("links", "chained"),
    [
        (LEAF_SPINE[:2] + LEAF_SPINE[4:6], False),
        ([(1, 2)] * 2, False),
        ([(1, 2)] * 2, True),
        ([(1, 2), (1, 3), (3, 2)], False),
    ],
    ids=["equal cost", "cables", "cables, chained", "a longer way"],
)
def test_flows_leave_a_link_that_is_full_and_then_stay(tmp_path, links, chained):
    net = between_two_leaves(tmp_path, links, 4, chained)
    declare(net, 10)
    net.start()
    net.settle()
    ways = all_ways(net)
    heavy = [number for number, way in enumerate(ways) if way == ways[0]][:2]
    set_rates(net, *(6 if number in heavy else 0.5 for number in range(4)))
    net.until(lambda: max(loads(net).values()) <= 10)
    net.run(1.5)
    changes = net.changes
    net.run(14)
    assert net.changes == changes and not net.alarms("overload")


@pytest.mark.parametrize("links", [LEAF_SPINE, [(1, 2)] * 2], ids=["leaf-spine", "cables"])
def test_one_flow_that_fills_any_link_is_not_moved(tmp_path, links):
    net = between_two_leaves(tmp_path, links, 1)
    declare(net, 10)
    set_rates(net, 12)
    net.start()
    net.settle()
    changes = net.changes
    net.run(10)
    assert net.changes == changes and net.alarms("overload")


def test_parallel_links_count_together_in_the_plan(tmp_path):
    net = between_two_leaves(tmp_path, [(1, 2)] * 2, 4, chained=True)
    declare(net, 10)
    set_rates(net, 4, 4, 4, 4)
    net.start()
    net.run(8)
    assert [link.bandwidth_mbps for link in net.operations.problem().links] == [20]
    assert net.operations.alarms() == [] and sorted(loads(net).values()) == [8, 8]


def link_failures(net):
    return net.operations.summary().counters.get("link_failures", 0)


@pytest.mark.parametrize("ways", [1, 2])
def test_a_link_with_a_long_queue_stays_up_until_it_is_dead(tmp_path, ways):
    net = between_two_leaves(tmp_path, [(1, 2)], 1)
    net.streams.append((net.hosts[2], net.hosts[1], 80, 1))
    net.start()
    net.settle()
    for tenth in range(1, 101):  # it gets twice as much as it carries
        net.queues = dict.fromkeys(net.trunks[0][:ways], tenth / 20)
        net.run(0.1)
    net.run(8)
    assert link_failures(net) == 0
    net.silent.update(net.trunks[0])
    net.packets.clear()
    assert net.until(lambda: link_failures(net)) < 2


def test_a_link_whose_queue_drops_the_probes_stays_up(tmp_path):
    net = between_two_leaves(tmp_path, [(1, 2)], 1)
    net.start()
    net.settle()
    leave = net.leave
    net.leave = lambda packet, out, hops=0: (
        (packet.datagram or out != net.trunks[0][0]) and leave(packet, out, hops)
    )
    net.run(10)
    assert link_failures(net) == 0
    net.streams = []
    assert net.until(lambda: link_failures(net)) < 2


def test_plain_flows_leave_a_link_at_which_they_queue(tmp_path):
    net = between_two_leaves(tmp_path, [(1, 2), (1, 3), (3, 2)], 2)
    net.start()
    net.settle()
    net.queues = {net.trunks[0][0]: 0.1}
    net.until(lambda: sorted(len(flow.routes[0].walk) for flow in net.operations.flows()) == [2, 3])


def test_a_queue_that_breaks_a_delay_bound_names_the_policy(tmp_path):
    net = between_two_leaves(tmp_path, [(1, 2)], 1, chained=True)
    net.config["policies"][0]["max_delay_ms"] = 150
    net.start()
    net.settle()
    net.queues = {net.trunks[0][0]: 0.05}
    net.run(5)
    assert not net.alarms("delay")
    net.queues = {net.trunks[0][0]: 0.3}
    net.until(lambda: net.alarms("delay"))
    assert "policy all takes 3" in net.alarms("delay")[0] and " ms at s1:1. " in net.alarms("delay")[0]
    net.queues = {}
    net.until(lambda: not net.alarms("delay"))


def test_a_port_that_comes_back_as_another_interface_does_not_wait_for_its_former_link(tmp_path):
    net = between_two_leaves(tmp_path, [(1, 2)], 1)
    net.start()
    net.settle()
    for switch in net.switches.values():
        net.close(switch.dpid)
        switch.describe = lambda port, own=switch.describe: own(port)._replace(
            mac=own(port).mac + (1 << 40) * 2
        )
    (one, other), trunk = net.hosts.values(), net.trunks[0]
    net.trunks, net.peers = [(one.at, other.at)], {one.at: other.at, other.at: one.at}
    (one.at, other.at), net.streams = trunk, []
    assert net.until(lambda: net.reach(one, other, 80) is not None) < 1
