"""The fault test delivers packets of every kind, and fails when the network mistreats just those."""

import pytest

from tests.controller.havoc import Havoc
from tests.controller.oracle import Violation, kinds
from tests.controller.traffic import Everyone

pytestmark = pytest.mark.usefixtures("repeatable_sets")

KINDS = [
    *("IPv4", "IPv6", "IPv4 fragment", "IPv6 fragment", "TCP", "tagged", "reply", "tapped", "one port"),
    *("translated", "reply through a NAT", "ICMP error relayed", "split by ports", "split by a group"),
    *("released without TABLE", "routed", "behind a router"),
]
SEEDS = (72119, 72109, 72100, 72108, 72141, 72104, 72023)
EARLY = {  # a seed that soon has a kind of packet which the first does not
    "ICMP error relayed": 72141,
    **dict.fromkeys(["routed", "TCP"], 72100),
    "one port": 72108,
    **dict.fromkeys(["split by ports", "split by a group"], 72109),
    **dict.fromkeys(["behind a router", "IPv4 fragment", "tapped"], 72104),
}


def must_fail(tmp_path, complaint, spoil, kind=None):
    """`spoil` stands between the switches and the hosts. Not every seed has every kind of packet."""
    with pytest.raises(Violation, match=complaint):
        for seed in dict.fromkeys([EARLY.get(kind, SEEDS[0]), *SEEDS]):
            (tmp_path / str(seed)).mkdir()
            havoc = Havoc(seed, tmp_path / str(seed))
            net = havoc.net
            net.deliver = lambda packet, host, net=net, deliver=net.deliver: [
                deliver(*each) for each in spoil(net, packet, host)
            ]
            for _ in range(100):
                havoc.step()


def is_of(kind, packet):
    return packet.datagram is not None and packet.crossed and kind in kinds(packet)


def is_multicast(packet):
    return packet.datagram is not None and isinstance(packet.datagram.receiver, Everyone)


@pytest.mark.parametrize("kind", KINDS)
def test_a_skipped_instance_is_noticed(tmp_path, kind):
    def spoil(net, packet, host):
        if is_of(kind, packet):
            skipped = next(each for each in packet.crossed if each[0].tap or kind != "tapped")
            packet.crossed = tuple(each for each in packet.crossed if each != skipped)
        yield packet, host

    must_fail(tmp_path, "did not cross its chain", spoil, kind)


@pytest.mark.parametrize(
    "change",
    [lambda crossed: crossed[::-1], lambda crossed: tuple((box, not way) for box, way in crossed)],
    ids=["order", "direction"],
)
def test_a_chain_that_is_crossed_the_wrong_way_is_noticed(tmp_path, change):
    def spoil(net, packet, host):
        packet.crossed = change(packet.crossed)
        yield packet, host

    must_fail(tmp_path, "did not cross its chain", spoil)


@pytest.mark.parametrize("chained", [False, True])
def test_a_wrong_host_is_noticed(tmp_path, chained):
    def spoil(net, packet, host):
        astray = packet.datagram and packet.trail and not is_multicast(packet)
        yield packet, net.hosts[host.number % 4 + 1] if astray and chained == bool(packet.crossed) else host

    must_fail(tmp_path, "reached the wrong host", spoil)


@pytest.mark.parametrize(
    ("kind", "change", "complaint"),
    [
        ("IPv4", {"vlan_vid": 0x1400}, "has a label on"),
        ("IPv4", {"eth_type": 0x8847, "mpls_label": 20}, "has a label on"),
        ("IPv4", {"eth_type": 0x0806}, "the wrong type"),
        ("tagged", {"vlan_vid": 0}, "has a label on"),
        ("IPv6", {"ipv6_dst": 1}, "is damaged"),
        ("translated", {"eth_src": 1}, "is damaged"),
        ("reply through a NAT", {"ipv4_dst": 1}, "is damaged"),
    ],
)
def test_changed_headers_are_noticed(tmp_path, kind, change, complaint):
    def spoil(net, packet, host):
        yield packet.copy({**packet.headers, **change}) if is_of(kind, packet) else packet, host

    must_fail(tmp_path, complaint, spoil, kind)


@pytest.mark.parametrize("by_switches", [False, True])
def test_multicast_that_comes_twice_is_noticed(tmp_path, by_switches):
    def spoil(net, packet, host):
        return [(packet, host)] * (2 if is_multicast(packet) and by_switches == bool(packet.trail) else 1)

    must_fail(tmp_path, "came twice", spoil)


def test_multicast_of_a_chain_is_noticed(tmp_path):
    def spoil(net, packet, host):
        for dropped in list(net.handed_over.values())[-1:]:
            reached = net.oracle.reached[dropped.serial]
            is_deliverable = is_multicast(dropped) and not dropped.labelled
            if is_deliverable and not reached and host is not dropped.datagram.sender:
                net.oracle.judge(dropped, host)
                reached.clear()
        yield packet, host

    must_fail(tmp_path, "is multicast of a chain", spoil)
