"""An instance that forwards is not dead, however many probes it loses, and is planned for what it manages."""

import re
from collections import deque

import pytest

from ryu_vnf_app.controller.loop import TICK_S
from ryu_vnf_app.model.wiring import ETH_PROBE
from ryu_vnf_app.network.counters import UNCOUNTED
from tests.controller.boxes import Box, Router
from tests.controller.simulation import Network
from tests.controller.switch import Switch


class Slow(Box):
    """It passes `mbps` of what comes in. While it has too much, it loses every probe and check."""

    net, mbps, credit, counted_at, full_until = None, 4, 0, 0, 0

    def carry(self, packet, entrance):
        now, bytes_per_s = self.net.now, self.mbps * 1e6 / 8
        self.credit = min(self.credit + (now - self.counted_at) * bytes_per_s, 0.1 * bytes_per_s)
        self.counted_at = now
        if packet.datagram is None:
            is_next_hops = packet.headers.get("arp_op") == 2  # without it, a router would stop forwarding
            return (is_next_hops or now > self.full_until) and super().carry(packet, entrance)
        if packet.weight > self.credit:
            self.full_until = now + 0.1
        packet.weight = int(min(packet.weight, self.credit))  # it stands for many packets
        self.credit -= packet.weight
        return packet.weight > 0 and super().carry(packet, entrance)


class SlowRouter(Slow, Router):
    pass


class Queueing(Box):
    """It loses nothing, as under senders that slow down, but probes wait in its queue."""

    wait_s = 0

    def carry(self, packet, entrance):
        if packet.headers["eth_type"] == ETH_PROBE:
            packet.due = packet.entered_at + self.wait_s
        return super().carry(packet, entrance)


class Filtering(Box):
    passes = staticmethod(lambda packet: True)

    def carry(self, packet, entrance):
        return self.passes(packet) and super().carry(packet, entrance)


def become(box, kind, **attributes):
    box.__class__ = kind
    vars(box).update(attributes)
    return box


def network(tmp_path, sites=(), kind=Slow, **function):
    """The sites' instances are all of that kind."""
    net = Network(0, [(1, 2), (2, 3)], [1, 1, 3], tmp_path)
    net.config["functions"]["dpi"] = function
    net.config["sites"] = [{"switch": dpid, "driver": "command", "command": ["x"]} for dpid in sites]
    net.config["optimizer"] = {"time_limit_s": 0.05}
    net.policy("all", ["dpi"], {"proto": "udp", "dst_port": 80}, symmetric=True)
    add_box = net.add_box
    net.add_box = lambda *place, **form: become(add_box(*place, **form), kind, net=net)
    return net


def offer(net, *rates):
    net.streams = [(net.hosts[n], net.hosts[3], 80, mbps) for n, mbps in enumerate(rates, 1)]


def start(net, *rates):
    offer(net, *rates)
    net.start()
    net.settle()
    net.run(2)
    assert not net.operations.alarms()
    return net.boxes[net.reach(*net.streams[0][:3])[0]]


def events(net, words):
    return [each.message for each in net.controller.world.journal.events if words in each.message]


def failures(net):
    return events(net, "will be replaced") + events(net, "is down:")


def reported_mbps(net):
    return [
        float(rate) for each in net.alarms("overload") for rate in re.findall(r"manages about (\S+)", each)
    ]


def capacity(net, box):
    world = net.controller.world
    return world.capacity_mbps(world.instances[box.id])


def is_down(net, box):
    instance = net.controller.world.instances.get(box.id)
    return instance is None or not instance.works


@pytest.mark.parametrize("form", ["managed", "appliance", "one port", "arp", "ping"])
@pytest.mark.parametrize("declared", [100, None])
def test_an_overloaded_instance_stays_and_is_held_to_its_rate_until_the_load_ebbs(tmp_path, form, declared):
    net = network(tmp_path, [2] * (form == "managed"), capacity_mbps=declared, stateful=True)
    if form != "managed":
        net.appliance("box", "dpi", 2, one_port=form == "one port")
    if form in ("arp", "ping"):
        become(net.make_routed("box", form), SlowRouter)
    box = start(net, 0.5, 0.5)
    offer(net, 4, 4)
    assert net.until(lambda: reported_mbps(net)) < 8
    net.run(12)
    assert reported_mbps(net) == [capacity(net, box)] == [4]
    assert not net.alarms("probes-lost")
    assert not net.controller.world.journal.counters["flows_moved"]
    offer(net, 0.5, 0.5)
    net.until(lambda: not net.alarms("overload"), 25)
    assert capacity(net, box) == declared
    assert len(events(net, "overloaded")) == 2 and not failures(net)  # raised once, and cleared


@pytest.mark.parametrize("sites", [[2], [1, 2, 3]])
def test_flows_are_spread_by_the_measured_rate_and_stay_so(tmp_path, sites):
    """Where a site that is yet untried seems better, the flows must not go to and fro."""
    net = network(tmp_path, sites, capacity_mbps=100)
    start(net, 0.5, 0.5)
    offer(net, 3, 3)
    net.run(40)
    moves = net.controller.world.journal.counters["flows_moved"]
    net.run(30)
    first, second = (net.reach(*stream[:3]) for stream in net.streams)
    assert first and second and first != second
    assert net.controller.world.journal.counters["flows_moved"] == moves
    assert set(reported_mbps(net)) == {4} and not failures(net) and not events(net, "cleared: instance")
    offer(net, 0.5, 0.5)
    net.until(lambda: not net.alarms("overload") and len(net.managed) == 1, 60)


def test_an_overloaded_appliance_does_not_lower_the_capacity_of_its_neighbour(tmp_path):
    net = network(tmp_path, capacity_mbps=100)
    boxes = [net.appliance(name, "dpi", 2) for name in "ab"]
    slow = start(net, 0.5, 0.5)
    (fast,) = set(boxes) - {slow}
    fast.mbps = 100
    offer(net, 20, 20)
    net.until(lambda: [net.reach(*stream[:3]) for stream in net.streams] == [[fast.id]] * 2, 30)
    net.run(10)
    assert (capacity(net, slow), capacity(net, fast)) == (4, 100) and not net.alarms("over-limit")


def test_an_instance_that_has_become_faster_gets_its_capacity_back(tmp_path):
    net = network(tmp_path, [2], capacity_mbps=100, stateful=True)
    box = start(net, 0.5)
    offer(net, 8)
    net.until(lambda: reported_mbps(net) == [4])
    box.mbps = 2
    net.until(lambda: reported_mbps(net) == [2])
    box.mbps = 100
    net.until(lambda: not net.alarms("overload"))
    assert capacity(net, box) == 100


@pytest.mark.parametrize("wait_s", [0.3, 4])
def test_a_standing_queue_is_an_overload_although_nothing_is_lost(tmp_path, wait_s):
    net = network(tmp_path, [2], Queueing, capacity_mbps=100)
    box = start(net, 1)
    net.streams *= 8
    box.wait_s = wait_s
    net.until(lambda: reported_mbps(net) == [8])
    assert not failures(net)


def test_an_overloaded_program_that_then_hangs_is_replaced(tmp_path):
    net = network(tmp_path, [2], capacity_mbps=100, stateful=True)
    box = start(net, 0.5)
    offer(net, 8)
    net.until(lambda: reported_mbps(net))
    box.hung = True
    assert net.until(lambda: is_down(net, box)) < 1.5
    offer(net, 0.5)
    net.until(lambda: net.reach(*net.streams[0][:3]) and not net.alarms("overload"), 3)


@pytest.mark.parametrize(
    ("habit", "most_s"), [("silent", 1.5), ("chatters", 2.3), ("repeats", 2.3), ("passes only replies", 2.3)]
)
def test_what_does_not_forward_does_not_pass_for_alive(tmp_path, habit, most_s):
    net = network(tmp_path, kind=Filtering)
    net.appliance("box", "dpi", 2)
    box, (client, _, server) = start(net, 0.1), net.hosts.values()
    request = net.datagram(client, server, 80)
    net.oracle.judge = lambda packet, host: False  # a repeated frame has crossed no chain
    box.passes = lambda packet: (
        habit == "passes only replies" and (packet.datagram is not None and packet.datagram.sender is server)
    )

    def is_noticed():
        if habit == "chatters":
            net.inject(box.ends[1], bytes.fromhex("0180c200000e 020000000099 88cc").ljust(60, b"\0"), 5000)
        for _ in range(10 * (habit == "repeats")):
            net.inject(box.ends[1], request)
        if habit == "passes only replies":
            net.send(server, client, 50000, 80, weight=5000)
        return is_down(net, box)

    assert net.until(is_noticed) < most_s


@pytest.mark.parametrize("queued", [600, 2000])
def test_what_comes_out_of_a_queue_is_not_made_up_until_the_queue_must_be_empty(tmp_path, queued):
    net = network(tmp_path, kind=Filtering)
    net.appliance("box", "dpi", 2)
    box, (client, _, server) = start(net, 0.001), net.hosts.values()
    request = net.datagram(client, server, 80)
    net.oracle.judge = lambda packet, host: False  # the frames that stand for the queue's
    box.passes = lambda packet: False
    net.send(client, server, 80, weight=queued * 100)

    def is_noticed():
        for _ in range(10):
            net.inject(box.ends[1], request, weight=100)
        return is_down(net, box)

    emptied_s = queued / 10 * TICK_S
    assert emptied_s < net.until(is_noticed, 40) < emptied_s + 4


def test_an_instance_that_loses_only_probes_stays_with_its_capacity(tmp_path):
    net = network(tmp_path, [2], Filtering, capacity_mbps=100)
    box = start(net, 5)
    box.passes = lambda packet: packet.datagram is not None
    net.run(12)
    assert box.id in net.alarms("probes-lost")[0]
    assert capacity(net, box) == 100 and not failures(net) and not net.alarms("overload")


def test_a_firewall_that_drops_by_its_rules_and_now_and_then_a_probe_is_not_overloaded(tmp_path):
    net = network(tmp_path, [2], Filtering, capacity_mbps=100)
    box, fates = start(net, 5, 5), deque([False] + [True] * 9)

    def passes(packet):
        if packet.datagram is not None:
            return packet.datagram.sender.number == 1
        fates.rotate(-1)
        return fates[-1]

    box.passes = passes
    net.run(20)
    assert not events(net, "overloaded") and not failures(net)


@pytest.mark.parametrize("stalled", ["instance", "switch"])
def test_a_short_stall_lowers_no_capacity(tmp_path, stalled):
    net = network(tmp_path, [2], capacity_mbps=100)
    box = start(net, 3)
    for _ in range(3):
        box.mbps, net.switches[2].frozen = (0.5, False) if stalled == "instance" else (4, True)
        net.run(2)
        box.mbps, net.switches[2].frozen = 4, False
        net.run(5)
    assert not events(net, "overloaded") and not failures(net)


@pytest.mark.parametrize("counters", ["missing", "uncounted", "slow"])
def test_poor_counters_do_not_delay_the_notice_of_a_hang(tmp_path, counters):
    net = network(tmp_path, [2])
    switch, kept = net.switches[2], {}
    if counters == "slow":
        net.config["switches"] = [{"switch": 2, "counter_refresh_s": 1.2}]

        def stale(key):
            period = net.now // 1.2
            if kept.get(key, (None,))[0] != period:
                kept[key] = period, Switch.readings(switch, [key])[0]
            return kept[key][1]

        switch.readings = lambda keys: list(map(stale, keys))
    else:
        ports = switch.ports if counters == "uncounted" else ()
        switch.port_readings = lambda: [(port, UNCOUNTED, UNCOUNTED, UNCOUNTED) for port in ports]
    box = start(net, 1)
    box.hung = True

    def is_noticed():
        switch.received[box.ends[1].port] += 100  # chatter
        return is_down(net, box)

    assert net.until(is_noticed) < 1.5 + TICK_S
