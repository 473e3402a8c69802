"""The fence round a change of policies holds just the flows that the change touches, and needs each step."""

import pytest

from ryu_vnf_app.controller.provisioning.stage import Provisioning
from ryu_vnf_app.network import frames
from tests.controller.fence_steps import STEPS, switch_off
from tests.controller.oracle import Violation
from tests.controller.simulation import LAG_TICKS, Network
from tests.controller.test_policy_changes import add_on_top, line, post_slowly
from tests.controller.traffic import Datagram


def port(number):
    return {"src": "10.0.0.1", "proto": "udp", "dst_port": number}


@pytest.fixture
def rendered(monkeypatch):
    policies, steer = [], Provisioning._steer
    monkeypatch.setattr(
        Provisioning, "_steer", lambda s, flow: (policies.append(flow.key.policy), steer(s, flow))
    )
    return policies


def with_three_policies(tmp_path):
    net = line(tmp_path)
    net.config["functions"]["nat"] = {"run": {"kind": "nat", "addresses": ["10.0.9.1"]}}
    net.config["sites"] = [{"switch": 3}]
    net.policy("out", ["nat"], {"src": "10.0.0.2", "proto": "udp", "dst_port": 53}, symmetric=True)
    net.policy("web", ["fw", "ids"], {**port(80), "dst": "10.0.0.2"})
    net.policy("rest", ["ids"], {"src": "10.0.0.1", "dst_port": "1-1000", "proto": "udp"})
    return net


@pytest.mark.parametrize("changed", ["web", "rest"])
def test_flows_that_a_change_does_not_touch_are_neither_held_nor_rendered(tmp_path, rendered, changed):
    net = with_three_policies(tmp_path)
    one, other = net.hosts.values()
    streams = {"web": (one, other, 80, 1), "rest": (one, other, 7, 1), None: (one, other, 2000, 1)}
    net.streams = list(streams.values())
    net.start()
    net.settle()
    del streams[changed]
    rendered.clear()
    net.on_change = lambda: (
        all(net.reach(*each[:3]) is not None for each in streams.values()) or pytest.fail("held")
    )
    next(each for each in net.config["policies"] if each["name"] == changed)["chain"] = ["dpi", "fw"]
    net.reload()
    net.run(0.1)
    assert net.controller.world.fence.is_up
    net.settle()
    assert set(rendered) == {changed}


def test_a_new_policy_for_packets_that_had_no_chain_does_not_wait(tmp_path):
    net = line(tmp_path)
    net.streams = [(*net.hosts.values(), 80, 1)]
    net.start()
    net.settle()
    add_on_top(net, ["fw"], port(80))
    assert net.until(lambda: net.reach(*net.hosts.values(), 80) == ["fw"]) < 0.1


def test_changes_in_a_row_do_not_keep_the_first_one_s_flows_waiting(tmp_path):
    net = with_three_policies(tmp_path)
    net.streams = [(*net.hosts.values(), 80, 1)]
    net.start()
    net.settle()
    net.config["policies"][1]["chain"] = ["dpi"]
    for number in range(10):
        net.policy(f"other{number}", ["fw"], {"src": f"10.7.{number}.0/24", "proto": "tcp"})
        net.reload()
        net.run(0.25)
    assert net.controller.world.fence.is_up and net.reach(*net.hosts.values(), 80) == ["dpi"]


def with_guests(tmp_path):
    net = Network(0, [(1, 2), (2, 3)], [1, 3, 1], tmp_path)
    for name in ("fw", "ids"):
        net.appliance(name, name, 2)
    guest = net.hosts[3].at
    net.policy("guests", ["ids", "fw"], {"ingress": {"switch": 1, "port": guest.port}})
    return net, guest


def test_hosts_that_join_an_ingress_port_raise_no_fence(tmp_path):
    net, guest = with_guests(tmp_path)
    net.start()
    net.settle()
    net.until(lambda: not net.controller.world.fence.is_up)
    for number in range(100, 110):
        net.inject(guest, frames.arp(1, number, 0x0A070000 + number, frames.BROADCAST, 0x0A070000 + number))
        net.run(0.1)
        assert not net.controller.world.fence.is_up
    assert len(net.operations.hosts()) == 10


@pytest.mark.parametrize("changed", [False, True])
def test_a_restart_raises_the_fence_only_over_what_has_changed(tmp_path, changed):
    net = with_three_policies(tmp_path)
    one, other = net.hosts.values()
    net.streams = [(one, other, 80, 1)]
    net.start()
    net.settle()
    net.kill()
    net.config["policies"][1]["chain"] = ["ids", "fw"] if changed else ["fw", "ids"]
    net.start()
    net.until(lambda: net.controller.world.ready)
    assert net.until(lambda: net.reach(one, other, 7) == ["ids"]) < 0.1
    waited = net.until(lambda: net.reach(one, other, 80) == net.config["policies"][1]["chain"])
    assert (waited > 0.5) == changed


def a_new_policy_behind_a_slow_edge(net):
    """The old policy's packet must not meet the new one's rule behind `fw`."""
    net.policy("old", ["fw", "ids"], {"src": "10.0.0.1"})
    request = Datagram(*net.hosts.values(), 80)
    net.streams = [(*net.hosts.values(), 7, 1)]
    net.start()
    net.settle()
    net.switches[1].frozen = True
    add_on_top(net, ["dpi", "fw"], port(80))
    net.controller.on_packet(net.hosts[1].at, net.frame(request), 0)
    net.run(1.2)
    post_slowly(net, request)
    net.switches[1].frozen = False
    net.run(2)
    return request, ["dpi", "fw"]


def a_removed_policy_whose_rules_are_slow_to_go(net):
    """The other policy's packet must not meet the removed one's rule behind `fw`."""
    net.policy("old", ["dpi", "fw"], port(80))
    net.policy("rest", ["fw", "ids"], {"src": "10.0.0.1"})
    net.streams = [(*net.hosts.values(), number, 1) for number in (7, 80)]
    net.start()
    net.settle()
    net.switches[2].lag(LAG_TICKS)
    del net.config["policies"][0]
    net.reload()
    net.run(0.2)
    net.switches[2].frozen = True
    net.run(0.42)
    net.streams += net.streams[1:] * 5  # each meets the cache or the rules, by chance
    net.switches[2].frozen = False
    net.run(2)
    net.switches[2].cache = None
    return Datagram(*net.hosts.values(), 80), ["fw", "ids"]


SCENES = [a_new_policy_behind_a_slow_edge, a_removed_policy_whose_rules_are_slow_to_go]


@pytest.mark.parametrize("scene", SCENES)
def test_no_packet_meets_the_rules_of_two_policies(tmp_path, scene):
    net = line(tmp_path)
    request, chain = scene(net)
    assert net.deliveries(request) == {2: chain}


@pytest.mark.parametrize("step", STEPS)
def test_without_any_one_step_a_packet_skips_its_chain(tmp_path, monkeypatch, step):
    switch_off(step, monkeypatch)
    with pytest.raises(Violation, match="did not cross its chain"):
        for number, scene in enumerate(SCENES):
            scene(line(tmp_path / str(number)))
