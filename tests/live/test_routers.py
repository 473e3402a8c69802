"""Networks with a Linux router in them."""

import pytest

from mininet_topos.shapes import Shape
from ryu_vnf_app.vnf.processes import run
from tests.live import faults
from tests.live.harness import wait_for
from tests.live.hosts import exchange
from tests.live.packets import PASSPORT


def configure(host, *steps):
    run(host.entering(["ip", "-batch", "-"]), "\n".join(steps))


def move(interface, host):
    run(["ip", "link", "set", interface, "netns", str(host.node.pid)])
    configure(host, f"link set {interface} arp on mtu 1500 up")
    host.run("ethtool", "-K", interface, "tx", "off")


def address(host, subnet, number, interface=None):
    """Puts an interface into 10.0.SUBNET.0/24 and fd0SUBNET::/64. Number 1 is the router."""
    name, ip, ip6 = interface or host.interface, f"10.0.{subnet}.{number}", f"fd0{subnet}::{number}"
    host.run("sysctl", "-w", f"net.ipv6.conf.{name}.disable_ipv6=0", "net.ipv4.conf.all.arp_ignore=1")
    steps = [f"address flush dev {name} scope global", f"address add {ip}/24 dev {name}"]
    steps.append(f"address add {ip6}/64 dev {name} nodad")
    if number != 1:
        host.ip, host.ip6 = ip, ip6
        steps += [f"route add default via 10.0.{subnet}.1", f"route add default via fd0{subnet}::1"]
    configure(host, *steps)


def build(lab, cabled):
    """Subnet 1 is at switch 1, subnet 2 at switch 2, and subnet 3 behind the router, on no switch."""
    lab.build(Shape(2, [(1, 2)] * cabled, [1, 1, 2, 2, 1]))
    router, client, server, neighbour, outsider = lab.hosts.values()
    router.run("sysctl", "-w", "net.ipv4.ip_forward=1", "net.ipv6.conf.all.forwarding=1")
    address(router, 1, 1)
    leg = lab.cable(2)[1]
    move(leg, router)
    address(router, 2, 1, leg)
    faults.vsctl("del-port", outsider.port_name)
    move(outsider.port_name, router)
    address(router, 3, 1, outsider.port_name)
    for host, subnet, number in ((client, 1, 10), (server, 2, 10), (neighbour, 2, 11), (outsider, 3, 10)):
        address(host, subnet, number)
    return router, client, server, neighbour, outsider


def test_switches_that_only_a_router_joins_share_no_broadcast_and_one_chain(lab):
    _, client, server, neighbour, _ = build(lab, cabled=False)
    lab.appliance("fw-a", "fw", 1)
    lab.policy("across", ["fw"], symmetric=True, src="10.0.1.0/24", dst="10.0.2.0/24")
    lab.policy("across6", ["fw"], symmetric=True, src="fd01::/64", dst="fd02::/64")
    overheard = neighbour.capture()
    streams = [lab.stream(client, server, 7, ipv6=ipv6) for ipv6 in (False, True)]
    called = lab.stream(neighbour, client, 7)  # the server's side speaks first
    lab.start_controller()
    lab.wait_for_answers(*streams, called)
    faults.wait_until_settled(lab)
    with lab.no_loss(*streams, called):
        lab.kill_controller()
        lab.start_controller()
    for stream in streams:
        lab.expect_chain(stream, ["fw"], symmetric=True)
    assert set(called.returned) == {("fw-a<", "|", "fw-a>")}
    assert overheard.frames and faults.mac_bytes(client.mac) not in {
        each[6:12] for each in list(overheard.frames)
    }
    faults.expect_verified(lab)


def test_a_policy_is_applied_once_and_never_waived_for_outsiders_or_impostors(lab):
    router, client, server, impostor, outsider = build(lab, cabled=True)
    lab.appliance("fw-a", "fw", 1)
    lab.policy("guarded", ["fw"], symmetric=True, dst="10.0.2.10", proto="udp")
    at_server, wire = server.capture(), impostor.wire()
    outside = lab.stream(outsider, server, 7)
    lab.start_controller()
    lab.wait_for_answers(outside)  # its classifier rule at the router takes any source
    inside = lab.stream(client, server, 8)
    lab.wait_for_answers(inside, count=10)
    for stream in (outside, inside):
        lab.expect_chain(stream, ["fw"], symmetric=True)

    def forged():
        packet = faults.udp_packet(client.ip, server.ip, 9, b"forged" + PASSPORT)
        wire.send(faults.ethernet(server.mac, impostor.mac, 0x0800, packet))
        return [frame for frame in list(at_server.frames) if b"forged" in frame]

    assert {path for frame in wait_for(forged, "a forgery") for path in lab.pump.paths_in(frame)} == {
        ("fw-a>",)
    }

    # The client's address now lives behind the router, so its packets meet no chain before that.
    run(["ip", "link", "set", client.port_name, "down"])
    wait_for(lambda: client.mac not in [host["mac"] for host in lab.api("/v1/hosts")], "the client to leave")
    faults.wait_until_settled(lab)
    outsider.run("ip", "address", "add", f"{client.ip}/32", "dev", outsider.interface)
    router.run("ip", "route", "add", client.ip, "via", outsider.ip)
    moved = outsider.socket()
    moved.bind((client.ip, 0))
    moved.sendto(b"moved" + PASSPORT, (server.ip, 9))
    (frame, *_) = wait_for(
        lambda: [each for each in list(at_server.frames) if b"moved" in each], "its packet"
    )
    assert lab.pump.paths_in(frame) == {("fw-a>",)}


def test_a_policy_for_both_subnets_is_applied_once_on_one_side(lab):
    _, client, server, _, _ = build(lab, cabled=True)
    for switch in (1, 2):
        lab.appliance(f"fw-{switch}", "fw", switch)
    lab.policy("lan", ["fw"], symmetric=True, src="10.0.0.0/16", proto="udp")
    lab.start_controller()
    wait_for(lambda: client.ping(server.ip), "a ping")
    streams = [lab.stream(server, client, 7), lab.stream(client, server, 7)]
    lab.wait_for_answers(*streams, count=10)
    assert {path for stream in streams for path in stream.returned} == {("fw-1>", "|", "fw-1>")}


@pytest.mark.parametrize("match", [{}, {"proto": "tcp", "dst_port": 80}], ids=["all", "web"])
def test_an_upload_through_a_nat_finds_the_narrow_link_beyond_the_router(lab, match):
    router, client, _, _, outsider = build(lab, cabled=True)
    configure(router, f"route add {outsider.ip} dev {outsider.port_name} mtu lock 1300")
    ids, log = lab.appliance("ids-a", "ids", 2), lab.appliance("log-a", "log", 1, tap=True, ports=1)
    lab.config["functions"]["fw"] = {"run": {"kind": "stateful-firewall"}}
    lab.config["functions"]["nat"] = {"run": {"kind": "nat", "addresses": ["10.0.1.200"]}}
    lab.config["sites"] = [{"switch": 2}]
    lab.policy("out", ["log", "fw", "nat", "ids"], symmetric=True, src=client.ip, **match)
    peers = outsider.serve_tcp(80)
    lab.start_controller()
    exchange(client.connect(outsider.ip, 80), 60_000)
    assert peers[0][0] == "10.0.1.200" and "mtu 1300" in client.run("ip", "route", "get", outsider.ip)
    assert ("10.0.1.1", "10.0.1.200", 1, None, None) in ids.headers(1)
    assert ("10.0.1.1", client.ip, 1, None, None) in log.headers(0)
