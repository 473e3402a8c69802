"""Functions that are Linux routers. Each lowers the TTL, so a host can count those that a packet crossed."""

import json
import re
import socket
from ipaddress import ip_address

import pytest

from mininet_topos.lab.network import TRUNK_MTU
from mininet_topos.lab.routers import create_router
from mininet_topos.shapes import Shape
from ryu_vnf_app.vnf.namespace import Namespace
from ryu_vnf_app.vnf.processes import run
from tests.live import faults
from tests.live.harness import wait_for
from tests.live.hosts import exchange
from tests.live.packets import MAGIC, PASSPORT, untagged

FILTER = """
table inet filter {
  chain forward {
    type filter hook forward priority 0
    ct state invalid drop
    tcp flags != syn ct state new drop
    tcp dport 23 reject with icmpx admin-prohibited
  }
}
"""


def router(lab, name, function, switch, *addresses, check="arp"):
    ports = [(f"{name}-{leg}", lab.network.free_port(switch)) for leg in range(len(addresses))]
    box, routed = Namespace(name, tuple(port for port, _ in ports)), {"address": addresses, "check": check}
    create_router(box, list(map(ip_address, addresses)), TRUNK_MTU)
    # A neighbour that does not answer is forgotten within a second, in place of half a minute.
    timers = ("base_reachable_time_ms=200", "delay_first_probe_time=0", "retrans_time_ms=200")
    inside(
        box, "sysctl", "-w", *(f"net.ipv4.neigh.{leg}.{each}" for leg in box.interfaces for each in timers)
    )
    run(box.entering("nft", "-f", "-"), FILTER)
    lab.network.attach(switch, ports)
    lab.config["functions"].setdefault(function, {"stateful": True})
    entry = {"id": name, "function": function, "switch": switch, "ports": list(box.ports), "routed": routed}
    lab.config["appliances"].append(entry)
    return box


def inside(box, *argv):
    return run(box.entering(*argv))


def seen_by(capture):
    """The source MAC address and the TTL of the datagrams that have arrived."""
    frames = [untagged(frame) for frame in list(capture.frames) if MAGIC in frame]
    return {(frame[6:12].hex(":"), frame[22 if frame[12:14] == b"\x08\x00" else 21]) for frame in frames}


def steering_rules():
    """Classifier and reclassifier rules, and the answers for next hops."""
    rules = ((switch, rule) for switch in (1, 2, 3) for rule in faults.rules(switch))
    return {each for each in rules if re.search("cookie=0x7e6f.[34]|priority=26004", each[1])}


def used(lab, function):
    (name,) = (
        each["id"] for each in lab.api("/v1/instances") if each["function"] == function and each["flows"]
    )
    return name


def test_routers_stand_anywhere_in_a_chain_and_go_on_without_the_controller(lab):
    lab.build("linear,3")
    client, _, server = lab.hosts.values()
    edge = router(lab, "edge", "edge", 1, "192.0.2.2", "2001:db8::2", check="ping")
    lab.appliance("ids-a", "ids", 3)
    core = router(lab, "core", "core", 2, "2001:db8:1::2")
    last = router(lab, "last", "last", 2, "192.0.2.10")
    lab.policy("all", ["edge", "ids", "core", "last"], symmetric=True, src=client.ip, dst=server.ip)
    lab.policy("all6", ["last", "core", "ids", "edge"], symmetric=True, src=client.ip6, dst=server.ip6)
    lab.config["policies"].insert(0, {"name": "errors", "match": {"src": "192.0.2.0/24"}, "chain": []})
    lab.config["policies"].insert(0, {"name": "errors6", "match": {"src": "2001:db8::/32"}, "chain": []})
    at_client, at_server = client.capture(), server.capture()
    for ipv6 in (False, True):
        server.serve_tcp(80 + ipv6, ipv6)
    lab.start_controller()
    streams = [
        lab.stream(client, server, 7, size=size, ipv6=ipv6) for size, ipv6 in ((2000, False), (200, True))
    ]
    lab.wait_for_answers(*streams)
    connections = [client.connect(server.ip, 80), client.connect(server.ip6, 81)]
    for address in (server.ip, server.ip6):  # the router's own error gets back
        with pytest.raises(OSError, match=r"No route to host|Permission denied"):
            client.connect(address, 23)
    assert "1 received" in inside(last, "ping", "-c", "1", "-w", "10", "169.254.0.1")

    trace = lab.vnfctl("trace", client.ip, server.ip, "--json").stdout
    assert json.loads(trace)["instances"] == ["edge", "ids-a", "core", "last"]
    for box in (edge, core, last):  # no switch can answer for an IPv6 next hop
        for leg in box.interfaces:
            inside(box, "ip", "neighbour", "replace", "fe80::1", "lladdr", "02:76:00:00:00:00", "dev", leg)
    faults.wait_until_settled(lab)
    with lab.no_loss(*streams):
        lab.kill_controller()
        left = steering_rules()
        lab.wait_for_answers(streams[0], count=75)  # every router asks for its next hop several times
        lab.start_controller()
    for connection in connections:
        exchange(connection)
    for stream in streams:
        lab.expect_chain(stream, ["ids"], symmetric=True)
    assert (seen_by(at_server), seen_by(at_client)) == ({(client.mac, 61)}, {(server.mac, 61)})
    assert left and left - steering_rules() == set()
    faults.expect_verified(lab)


@pytest.mark.parametrize(("check", "labels"), [("arp", "vlan"), ("ping", "mpls")])
def test_flows_leave_a_router_that_stops_answering_and_never_go_round_it(lab, check, labels):
    lab.build(Shape(2, [(1, 2)], [1, 2]))
    client, server = lab.hosts.values()
    lab.config["labels"] = {"kind": labels}
    boxes = {
        "fw-a": router(lab, "fw-a", "fw", 1, "192.0.2.2", "192.0.2.6", check=check),
        "fw-b": router(lab, "fw-b", "fw", 2, "192.0.2.10", check=check),
    }
    lab.policy("all", ["fw"], symmetric=True, dst=server.ip)
    at_server, stream = server.capture(), lab.stream(client, server, 7)
    lab.start_controller()
    lab.wait_for_answers(stream)

    def stop_answering(name):
        stream.per_second = 0  # one that is seen to forward would stay in use
        for leg in boxes[name].interfaces[-1:]:
            setting = f"conf.{leg}.arp_ignore=8" if check == "arp" else "icmp_echo_ignore_all=1"
            inside(boxes[name], "sysctl", "-w", f"net.ipv4.{setting}")
        wait_for(lambda: any(name in str(each) for each in faults.alarms(lab, "instance-down")), "its alarm")
        faults.wait_until_settled(lab)
        stream.per_second = 50

    first = used(lab, "fw")
    stop_answering(first)
    second = used(lab, "fw")
    lab.wait_for_answers(stream)
    assert second != first

    # A host's VLAN tag is taken off for the router, and put back behind it. The two addresses are others.
    wire, packet = client.wire(), faults.udp_packet("10.0.7.1", server.ip, 9, b"tagged" + PASSPORT)
    server.wire().send(faults.announcement(server.mac, server.ip, vlan=7))

    def tagged():
        wire.send(faults.ethernet(server.mac, client.mac, 0x0800, packet, vlan=7))
        return [frame for frame in list(at_server.frames) if b"tagged" in frame]

    assert {frame[12:16] for frame in wait_for(tagged, "a tagged packet")} == {b"\x81\x00\x00\x07"}
    stop_answering(second)
    faults.wait_for_alarm(lab, "dropped")
    faults.expect_silence(stream)
    assert seen_by(at_server) == {(client.mac, 63)}


def test_a_router_that_filters_by_reverse_path_is_found(lab):
    lab.build(Shape(1, [], [1, 1]))
    client, server = lab.hosts.values()
    box = router(lab, "fw-a", "fw", 1, "192.0.2.2", "192.0.2.6")
    # Ordinary routes, as an appliance has them: its clients are inside, and all else is outside.
    steps = ["rule flush", "rule add priority 32766 table main", "route del default"]
    for leg, address in zip(box.interfaces, ("192.0.2.2", "192.0.2.6")):
        steps += [f"address flush dev {leg} scope global", f"address add {address}/30 dev {leg}"]
    steps += [f"route add {client.ip} via 192.0.2.1", "route add default via 192.0.2.5"]
    run(box.entering("ip", "-batch", "-"), "\n".join(steps))
    inside(box, "sysctl", "-w", "net.ipv4.conf.all.rp_filter=1")
    lab.config["appliances"][0]["routed"]["address"] = "192.0.2.2"  # Linux answers for it at both legs
    lab.policy("out", ["fw"], symmetric=True, src=client.ip, dst=server.ip)
    server.serve_tcp(80)
    lab.start_controller()
    exchange(client.connect(server.ip, 80), 100_000)
    with client.socket() as short_lived:
        short_lived.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, 1)
        at_client = client.capture()
        short_lived.sendto(b"", (server.ip, 9))
        wait_for(lambda: ("192.0.2.2", client.ip, 1, None, None) in at_client.headers(), "time exceeded")
