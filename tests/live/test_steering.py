"""Packets cross their chains, in order, from the very first."""

import pytest

from ryu_vnf_app.vnf.processes import run
from tests.live.harness import wait_for
from tests.live.hosts import exchange


@pytest.mark.parametrize("manager", ["ryu", "osken"])
def test_tcp_udp_and_icmp_cross_their_chains_over_ipv4_and_ipv6(lab, manager):
    lab.build("ring,5")
    client, other, server = lab.hosts[1], lab.hosts[2], lab.hosts[3]
    fw, ids = lab.appliance("fw-a", "fw", 4), lab.appliance("ids-a", "ids", 2)
    lab.appliance("dpi-a", "dpi", 4)
    lab.policy(
        "one-port", ["dpi"], symmetric=True, proto="udp", dst_port=9000, ingress={"switch": 2, "port": 1}
    )
    lab.policy("large", ["dpi", "fw"], symmetric=True, dst=lab.hosts[4].ip, proto="udp", dst_port=9020)
    lab.policy(
        "range", ["fw", "ids", "dpi"], symmetric=True, dst=server.ip, proto="udp", dst_port="9000-9003"
    )
    lab.policy(
        "range6", ["fw", "ids", "dpi"], symmetric=True, dst=server.ip6, proto="udp", dst_port="9000-9003"
    )
    lab.policy("backwards", ["ids", "fw"], src=client.ip, proto="udp", dst_port=9010)
    lab.policy("web", ["fw"], symmetric=True, proto="tcp", dst_port=80)
    lab.policy("ping", ["ids"], dst=server.ip, proto="icmp")
    lab.policy("ping6", ["ids"], dst=server.ip6, proto="icmpv6")
    whole = ["fw", "ids", "dpi"]
    expected = {
        lab.stream(other, server, 9000): (["dpi"], True),
        lab.stream(client, server, 9001, size=1472): (whole, True),
        lab.stream(client, server, 9002, size=1452, ipv6=True): (whole, True),
        lab.stream(client, server, 9004): ([], False),
        lab.stream(client, server, 9010): (["ids", "fw"], False),
        lab.stream(client, server, 9010, ipv6=True): ([], False),
        lab.stream(lab.hosts[5], lab.hosts[4], 9020, size=4000): (["dpi", "fw"], True),
    }
    lab.start_controller(manager)
    lab.wait_for_answers(*expected)

    with lab.no_loss(*expected):
        server.serve_tcp(80, ipv6=True)
        for source, address, icmp in ((client.ip, server.ip, 1), (client.ip6, server.ip6, 58)):
            connection = client.connect(address, 80)
            exchange(connection, 100_000)
            port = connection.getsockname()[1]
            assert (source, address, 6, port, 80) in fw.headers(0)
            assert (address, source, 6, 80, port) in fw.headers(1)
            wait_for(lambda address=address: client.ping(address), "a ping")
            before = ids.seen[0][source, address, icmp, None, None]
            assert client.ping(address, count=5) == 5
            assert ids.seen[0][source, address, icmp, None, None] >= before + 5
    assert not [header for header in ids.headers(0) | ids.headers(1) if header.proto == 6]
    assert not ids.headers(1) & {(server.ip, client.ip, 1, None, None)}
    for stream, (chain, symmetric) in expected.items():
        lab.expect_chain(stream, chain, symmetric)


def test_many_connections_are_one_flow_whose_rate_is_measured_and_which_expires(lab):
    lab.build("linear,3")
    client, server = lab.hosts[1], lab.hosts[3]
    lab.hosts[2].run("ip", "link", "set", "h2-eth0", "down")  # once it spoke, it would get rules for ARP
    lab.appliance("fw-a", "fw", 2)
    lab.policy("all", ["fw"], symmetric=True, dst=server.ip)
    lab.config["timers"] = {"stats_s": 0.5, "flow_idle_s": 2}
    stream = lab.stream(client, server, 7, per_second=200, size=1208)  # 2 Mbit/s of frames
    lab.start_controller()
    lab.wait_for_answers(stream)

    def flows():
        return [flow for flow in lab.api("/v1/flows") if flow["policy"] == "all"]

    def rules():
        return sum(
            run(["ovs-ofctl", "-O", "OpenFlow13", "dump-flows", f"s{n}"]).count("\n") for n in (1, 2, 3)
        )

    wait_for(lambda: [1.7 < flow["rate_mbps"] < 2.3 for flow in flows()] == [True], "a rate near 2 Mbit/s")
    before = rules()
    server.serve_tcp(80)
    for _ in range(50):
        with client.connect(server.ip, 80) as connection:
            exchange(connection, 10)
    assert len(flows()) == 1 and rules() <= before

    stream.per_second = 0
    wait_for(lambda: not flows() and rules() < before, "the flow and its rules to expire")
    stream.per_second = 50
    lab.wait_for_answers(stream)
    lab.expect_chain(stream, ["fw"], symmetric=True)
