"""Behind a NAT, only a flow's addresses say which host gets a packet. A restart must adopt true ones."""

import pytest

from ryu_vnf_app.network import frames
from tests.controller.simulation import Network
from tests.controller.traffic import BROADCAST, Datagram


def star(tmp_path):
    net = Network(0, [(1, 2)], [1, 2, 2, 1], tmp_path)
    net.appliance("fw", "fw", 1)
    net.config["sites"] = [{"switch": 1}]
    net.config["functions"]["nat"] = {"run": {"kind": "nat", "addresses": ["10.0.9.1"]}}
    return net


def ends_of_flows(net):
    """The host numbers that each client's flow has by its MAC addresses, and by its IP addresses."""
    keys = [flow.key for flow in net.controller.world.flows.by_id.values() if flow.kind != "from-nat"]
    return {(key.src.mac, key.dst.mac): tuple(int(each) & 255 for each in key.addresses) for key in keys}


@pytest.mark.parametrize(
    "match", [{"src": "10.0.0.0/24", "dst": "10.0.0.2/31"}, {"src": "10.0.0.4", "dst": "10.0.0.2"}]
)
def test_the_addresses_in_a_policy_that_gains_a_nat_are_not_taken_for_a_flows(tmp_path, match):
    net = star(tmp_path)
    net.policy("out", ["fw"], {}, symmetric=False)
    net.start()
    net.until(lambda: net.reach(net.hosts[1], net.hosts[3], 80) == ["fw"])
    net.config["policies"][0]["match"] = match
    net.reload()
    net.settle()
    net.kill()
    net.config["policies"][0].update(chain=["fw", "nat"], symmetric=True)
    net.start()
    net.settle()
    assert ends_of_flows(net) == {}
    request = Datagram(net.hosts[4], net.hosts[2], 80)
    net.until(lambda: net.deliveries(request) == {2: ["fw", "nat-s1-1"]})
    assert ends_of_flows(net) == {(4, 2): (4, 2)}


@pytest.mark.parametrize("crossed", [["fw", "nat-s1-1"], ["fw"]])
def test_a_flow_is_adopted_whether_it_crosses_its_nat_or_bypasses_it(tmp_path, crossed):
    net = star(tmp_path)
    net.policy("out", ["fw", "nat"], {"src": "10.0.0.1"}, symmetric=True, on_failure="bypass")
    client, server = net.hosts[1], net.hosts[2]
    net.start()
    net.settle()
    if crossed == ["fw"]:
        net.broken_sites.add(1)
        for asker, asked in ((client, server), (server, client)):
            net.inject(asker.at, frames.arp(1, asker.mac, int(asker.ip), BROADCAST.mac, int(asked.ip), 0))
    net.until(lambda: net.reach(client, server, 80) == crossed)
    net.settle()
    net.kill()
    net.start()
    net.settle()
    assert ends_of_flows(net) == {(1, 2): (1, 2)}
