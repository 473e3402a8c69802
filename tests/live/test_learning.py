"""The controller finds links and hosts by itself."""

import socket
from itertools import combinations

from mininet_topos.shapes import Shape
from ryu_vnf_app.vnf.processes import run
from tests.live import faults
from tests.live.harness import wait_for


def test_loops_and_parallel_links_carry_each_broadcast_once(lab):
    lab.build(Shape(4, [*combinations(range(1, 5), 2), (1, 2), (1, 2)], [1, 2, 3, 4]))
    sender, *others = lab.hosts.values()
    lab.start_controller()
    links = lab.api("/v1/topology")["links"]
    assert sorted(tuple(sorted(int(link[end], 16) for end in "ab")) for link in links) == sorted(
        lab.network.shape.links
    )
    assert all(link["delay_ms"] >= 0 and link["bandwidth_mbps"] == 10_000 for link in links)

    captures = [host.capture() for host in lab.hosts.values()]
    shouter = sender.socket()
    shouter.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)

    def heard(words):
        return [sum(words in frame for frame in list(capture.frames)) for capture in captures]

    def shout(words):
        shouter.sendto(words, ("10.255.255.255", 9))
        wait_for(lambda: all(heard(words)[1:]), "the broadcast to reach everyone")

    shout(b"before the cut")
    for host in others:
        for address in (host.ip, host.ip6):
            wait_for(lambda address=address: sender.ping(address), f"an answer from {address}")
    for index in (0, 6):  # two of the three parallel links
        lab.set_trunk(index, "down")
    wait_for(lambda: sum(link["up"] for link in lab.api("/v1/topology")["links"]) == 6, "the cuts to be seen")
    lab.wait_for_answers(lab.stream(sender, others[0], 7))
    lab.wait_until_ready(links=6)
    shout(b"after the cut")
    lab.wait_for_answers(lab.stream(sender, others[1], 7), count=25)
    assert heard(b"before the cut") == heard(b"after the cut") == [0, 1, 1, 1]
    asked = [sum(frame[12:14] == b"\x08\x06" for frame in list(capture.frames)) for capture in captures]
    assert max(asked) < 30


def test_silent_moved_and_departed_hosts(lab):
    lab.build("ring,4")
    client, server = lab.hosts[1], lab.hosts[3]
    lab.appliance("fw-a", "fw", 2)
    lab.policy("all", ["fw"], symmetric=True, dst=server.ip)
    lab.config["timers"] = {"host_idle_s": 1, "flow_idle_s": 1}
    # Neither will ask for the other, and the server says nothing at all until it is spoken to.
    for host, other in ((client, server), (server, client)):
        host.run("sysctl", "-w", "net.ipv6.conf.all.disable_ipv6=1")
        host.run("ip", "neighbour", "add", other.ip, "lladdr", other.mac, "dev", host.interface)
    lab.start_controller()

    def place(host):
        return [int(entry["switch"], 16) for entry in lab.api("/v1/hosts") if entry["mac"] == host.mac]

    assert place(server) == []
    stream = lab.stream(client, server, 7)
    lab.wait_for_answers(stream)
    assert (place(client), place(server)) == ([1], [3])

    for host, switch in ((server, 4), (client, 2)):
        host.move(switch)
        lab.wait_for_answers(stream)
        assert place(host) == [switch]
    lab.expect_chain(stream, ["fw"], symmetric=True)

    stream.per_second = 0
    server.run("ip", "address", "flush", "dev", server.interface)  # gone, but its port stays up
    wait_for(lambda: not place(server), "the server to be forgotten")
    assert place(client) == [2]  # just as quiet, but it answers when asked


def test_hosts_on_a_bridges_own_port_and_on_internal_ports_are_reached(lab):
    lab.build("linear,2,2")
    client, tenant = lab.hosts[1], lab.hosts[4]
    lab.appliance("fw-a", "fw", 1)
    lab.policy("ping", ["fw"], symmetric=True, src=client.ip, proto="icmp")
    for name in ("inner", "moved"):
        faults.vsctl("add-port", "s2", name, "--", "set", "Interface", name, "type=internal")
    faults.vsctl("del-port", tenant.port_name)
    steps = ["address add 10.0.0.250/8 dev s2", "link set s2 up", f"link set moved netns {tenant.node.pid}"]
    run(["sysctl", "-w", "net.ipv4.conf.all.arp_ignore=1", "net.ipv4.conf.all.rp_filter=0"])
    run(["ip", "-batch", "-"], "\n".join(steps))
    tenant.run("sysctl", "-w", "net.ipv6.conf.all.disable_ipv6=1")  # so it says nothing until it is asked
    steps = [
        f"address flush dev {tenant.interface}",
        "address add 10.0.0.252/8 dev moved",
        "link set moved up",
    ]
    run(tenant.entering(["ip", "-batch", "-"]), "\n".join(steps))
    lab.start_controller()
    for address in ("10.0.0.250", "10.0.0.252", "10.0.0.251"):
        if address == "10.0.0.251":
            run(
                ["ip", "-batch", "-"],
                "link set s2 down\naddress add 10.0.0.251/8 dev inner\nlink set inner up",
            )
        wait_for(lambda address=address: client.ping(address), f"an answer from {address}")
        assert (address, client.ip, 1, None, None) in lab.appliances["fw-a"].headers(1)


def test_multicast_takes_a_tree_that_needs_no_controller_and_follows_a_cut(lab):
    lab.build("ring,4")
    sender = lab.hosts[1]
    lab.appliance("fw-a", "fw", 2)
    lab.policy("guarded", ["fw"], proto="udp", dst_port=23)
    captures, wire = [host.capture() for host in lab.hosts.values()], sender.wire()
    lab.start_controller()

    def send(words, port=5000):
        packet = faults.udp_packet(sender.ip, "239.1.2.3", port, words)
        wire.send(faults.ethernet("01:00:5e:01:02:03", sender.mac, 0x0800, packet))

    def heard(words):
        return [sum(words in frame for frame in list(capture.frames)) for capture in captures]

    def expect_burst(words):
        for _ in range(100):
            send(words)
        wait_for(lambda: min(heard(words)[1:]) >= 100, "the burst to reach everyone")

    def steered():
        send(b"first")
        return [flow for flow in lab.api("/v1/flows") if flow["state"] == "steered"]

    wait_for(steered, "a tree")
    send(b"telnet", port=23)
    assert "policy guarded" in faults.wait_for_alarm(lab, "multicast")
    lab.set_trunk(0, "down")
    wait_for(lambda: sum(link["up"] for link in lab.api("/v1/topology")["links"]) == 3, "the cut to be seen")
    faults.wait_until_settled(lab)
    lab.kill_controller()
    expect_burst(b"alone")
    lab.start_controller(wait=False)
    lab.wait_until_ready(links=3)
    expect_burst(b"adopted")
    assert heard(b"alone") == heard(b"adopted") == [0, 100, 100, 100] and heard(b"telnet") == [0] * 4
    assert not faults.counter(lab, "packets_dropped_flood")


def test_the_controller_never_asks_like_a_host_that_probes_for_an_address(lab):
    """These hosts answer only addresses that they have a route to, and never ask for each other."""
    lab.build("linear,2")
    client, server = lab.hosts.values()
    lab.policy("all", [], dst=server.ip)
    lab.config["timers"] = {"host_idle_s": 0.5, "stats_s": 0.25}
    for host, other in ((client, server), (server, client)):
        host.run("sysctl", "-w", "net.ipv6.conf.all.disable_ipv6=1", "net.ipv4.conf.all.rp_filter=2")
        host.run("ip", "neighbour", "add", other.ip, "lladdr", other.mac, "dev", host.interface)
    capture = server.capture()
    lab.start_controller()
    wait_for(lambda: client.ping(server.ip), "a ping")

    def askers():
        requests = [each for each in list(capture.frames) if each[12:14] + each[20:22] == b"\x08\x06\0\1"]
        return [
            socket.inet_ntoa(each[28:32]) for each in requests if each[38:42] == socket.inet_aton(server.ip)
        ]

    wait_for(lambda: len(askers()) >= 6, "more questions than a host may leave unanswered")
    assert set(askers()) == {client.ip} and "does not answer" not in lab.log()
