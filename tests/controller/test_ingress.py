"""The punt rules of a policy with `ingress` name the hosts there. Plain rules must not take their packets."""

import pytest

from ryu_vnf_app.steering.entries import LOCAL
from tests.controller.simulation import Network
from tests.controller.traffic import Datagram


def with_a_policy_at(tmp_path, ingress):
    net = Network(0, [(1, 2), (1, 3)], [1, 1], tmp_path)
    net.appliance("fw", "fw", 2)
    net.policy("web", ["fw"], {"ingress": ingress, "proto": "udp", "dst_port": 80}, symmetric=True)
    return net


def test_a_host_whose_packet_waited_for_the_start_gets_its_punt_rules_before_a_plain_one(tmp_path):
    net = with_a_policy_at(tmp_path, {"switch": 1, "port": 3})
    one, other = net.hosts.values()
    net.start()
    net.settle()
    net.kill()
    net.switches[3].reachable = False  # the next start waits for it
    net.start()
    world, request = net.controller.world, Datagram(one, other, 80)
    net.until(lambda: (port := world.topology.port(one.at)) and port.role == "edge")
    net.send(one, other, 7)
    net.until(lambda: world.ready)
    assert not world.hosts.by_key
    net.on_change = lambda: net.post(request)  # the oracle judges each that arrives
    net.send(other, one, 7)  # this news has the waiting packet tried again, ahead of the next tick
    net.exchange(20_000)
    net.until(lambda: net.deliveries(request) == {2: ["fw"]} and net.reach(one, other, 7) == [])


@pytest.mark.parametrize("renamed", ["switch", "port"])
def test_a_policy_takes_the_hosts_of_a_place_that_comes_back_under_the_name_it_gives(tmp_path, renamed):
    ingress = {"switch": "guests"} if renamed == "switch" else {"switch": 1, "port": "guests"}
    net = with_a_policy_at(tmp_path, ingress)
    one, other = net.hosts.values()
    net.streams = [(one, other, 7, 1), (other, one, 7, 1)]
    net.start()
    net.settle()
    assert net.reach(one, other, 80) == []
    net.close(1)
    net.switches[1].names[LOCAL if renamed == "switch" else one.at.port] = "guests"
    net.oracle.judge = lambda packet, host: packet.datagram is not None  # it knows places only by number
    net.tick()
    net.settle()
    net.until(lambda: net.reach(one, other, 80) is not None)
    assert net.reach(one, other, 80) == ["fw"]
