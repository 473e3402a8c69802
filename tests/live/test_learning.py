"""The controller finds links and hosts by itself."""

import socket
from itertools import combinations

from mininet_topos.shapes import Shape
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
