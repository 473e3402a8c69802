"""Connections move between two stateful firewalls, or two NATs."""

import socket
import struct
from ipaddress import ip_address, ip_network
from socket import SOCK_DGRAM, SOCK_STREAM

import pytest

from mininet_topos.lab.isolation import network_of
from ryu_vnf_app.model.config import Site
from ryu_vnf_app.model.config.programs import FirewallRule
from ryu_vnf_app.vnf import make_driver, tracking
from ryu_vnf_app.vnf.driver import HANDOVER, Connections, DriverError, Selection
from ryu_vnf_app.vnf.fence import Mandate
from tests.live.harness import wait_for
from tests.vnf.handover import (
    EVERYONE,
    NAT,
    PUBLIC,
    SPARE,
    Pair,
    firewall,
    inside,
    spec_of,
    table_of,
    through_vnfctl,
)
from tests.vnf.talk import (
    PATIENCE_S,
    bound,
    connected,
    expect_data,
    log_in,
    offer_active,
    offer_passive,
    tell,
)

# A transfer of FTP passes this one only as a related connection.
STRICT = firewall(
    {"action": "accept", "proto": "tcp", "dst_port": [21, "80-81"]},
    {"action": "accept", "proto": "udp", "dst_port": [7, 69]},
    *({"action": "accept", "proto": proto} for proto in ("icmp", "icmpv6", "sctp", 253)),
    default="drop",
)
BOTH = pytest.mark.parametrize("program", [STRICT, NAT], ids=["firewall", "nat"])


def from_port(host, port, listener):
    near = host.socket(SOCK_STREAM)
    near.settimeout(PATIENCE_S)
    near.bind(("", port))
    near.connect(listener.getsockname())
    far = listener.accept()[0]
    far.settimeout(PATIENCE_S)
    return near, far


def raw(host, proto, ipv6=False):
    with network_of(f"/proc/{host.node.pid}/ns/net"):
        sock = socket.socket(socket.AF_INET6 if ipv6 else socket.AF_INET, socket.SOCK_RAW, proto)
    sock.settimeout(PATIENCE_S)
    return sock


def ask(asker, answerer, address, question=b"question", answer=lambda heard: b"answer"):
    """Sends a datagram. Returns a check that its answer, sent only then, comes through."""
    asker.sendto(question, address)
    heard, sender = answerer.recvfrom(200)

    def check():
        answerer.sendto(answer(heard), sender)
        assert asker.recv(200).endswith(answer(question)[-6:])

    return check


def ask_echo(client, server, ipv6=False):
    """Every client uses the same id, so a NAT must change all but one."""
    proto, request, reply = (58, 128, 129) if ipv6 else (1, 8, 0)

    def echo(kind, rest):
        return struct.pack("!BBH", kind, 0, -(kind * 256 + int.from_bytes(rest, "big")) % 0xFFFF) + rest

    server.run("sysctl", "-w", "net.ipv4.icmp_echo_ignore_all=1", "net.ipv6.icmp.echo_ignore_all=1")
    asker, answerer = raw(client, proto, ipv6), raw(server, proto, ipv6)
    address = (server.ip6 if ipv6 else server.ip, 0)
    return ask(asker, answerer, address, echo(request, b"id\0\1hi"), lambda heard: echo(reply, heard[-6:]))


def expect_server_first(*connections):
    """The server's packet cannot be picked up as a new connection, so it shows that the entry is there."""
    for near, far in connections:
        expect_data(far, near)


def reset(sock):
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    sock.close()


def without_timeouts(lines):
    return sorted(line.split()[:2] + line.split()[3:-1] for line in lines)


@BOTH
def test_every_kind_of_connection_lives_through_a_move(lab, program):
    pair = Pair(lab, program)
    client, server = pair.client, pair.server
    web, service = bound(server, SOCK_STREAM, 80), bound(server, SOCK_DGRAM, 7)
    streams, answers, controls, offers = [], [], [], []
    for host in (client, pair.neighbour):  # from the same ports, so that a NAT changes the second's
        streams.append(from_port(host, 5000, web))
        answers.append(ask(bound(host, SOCK_DGRAM, 5000), service, service.getsockname()))
        answers.append(ask_echo(host, server))
    assert len({far.getpeername() for _, far in streams}) == 2
    sctp = f"-I -p sctp -s {client.ip} -d {server.ip} --sport 5 --dport 6 -t 200 --state ESTABLISHED"
    translated = ["--src-nat", str(PUBLIC)] if program is NAT else []  # few kernels have sockets for SCTP
    inside("one", "conntrack", *sctp.split(), "--orig-vtag", "1", "--reply-vtag", "2", *translated)
    answers.append(ask(raw(client, 253), raw(server, 253), (server.ip, 0)))
    for ipv6 in (False,) if program is NAT else (False, True):
        for offer in (offer_passive, offer_active):
            control = log_in(client, server, ipv6)
            streams.append(offer(*pair.ends, *control)())
            controls.append(control)
            offers.append(offer(*pair.ends, *control))
    if program is not NAT:
        streams.append(connected(client, bound(server, SOCK_STREAM, 81, ipv6=True)))
        answers.append(ask_echo(client, server, ipv6=True))
    reader, tftp, transfer = (
        bound(client, SOCK_DGRAM),
        bound(server, SOCK_DGRAM, 69),
        bound(server, SOCK_DGRAM),
    )
    reader.sendto(b"\0\1file\0octet\0", tftp.getsockname())
    asker = tftp.recvfrom(100)[1]

    before = pair.driver.connections("one")
    address = PUBLIC if program is NAT else None
    assert Connections(ip_address(client.ip), ip_address(server.ip), 6, 21, address, 4) in before
    assert Connections(ip_address(pair.neighbour.ip), ip_address(server.ip), 1, 0, address, 1) in before
    assert set(pair.move()) == set(before) == set(pair.driver.connections("two"))
    assert table_of("one") == [] and inside("one", "conntrack", "-L", "expect") == ""

    expect_server_first(*streams)
    for check in answers:
        check()
    transfer.sendto(b"\0\3\0\1data", asker)
    assert reader.recv(100) == b"\0\3\0\1data"
    for offer in offers:
        expect_data(*offer())
    for control, offer in zip(controls, (offer_passive, offer_active) * 2):  # the helper reads on
        assert tell(*control[::-1], b"226 done\r\n") == b"226 done\r\n"
        expect_data(*offer(*pair.ends, *control)())
    near, far = streams[0]
    for _ in range(4):  # far beyond any window that the first packets suggested
        near.sendall(bytes(60_000))
        assert far.makefile("rb").read(60_000) == bytes(60_000)
    assert (
        min(int(line.split()[2]) for line in table_of("two") if "ESTABLISHED" in line and "tcp " in line)
        > 7400
    )
    assert inside("two", "sysctl", "-n", "net.netfilter.nf_conntrack_tcp_be_liberal") == "0\n"


def test_a_copy_only_takes_a_connection_forward(lab):
    pair = Pair(lab, NAT)
    driver, web = pair.driver, bound(pair.server, SOCK_STREAM, 80)
    ends_at_source, ends_at_target, gone = (connected(pair.client, web) for _ in range(3))
    reborn = from_port(pair.client, 5000, web)
    for near, far in (gone, reborn):
        reset(near)
        with pytest.raises(ConnectionResetError):
            far.recv(1)
    pair.server.run(
        "nft", "add table ip t; add chain ip t c { type filter hook input priority 0; policy drop; }"
    )
    late = pair.client.socket(SOCK_STREAM)
    late.setblocking(False)
    late.connect_ex(web.getsockname())
    wait_for(lambda: any("SYN_SENT" in line for line in table_of("one")), "the SYN")
    stale = driver.export_state("one", EVERYONE)
    driver.import_state("two", stale, False)
    assert sorted(line.split()[3] for line in table_of("two")) == ["ESTABLISHED", "ESTABLISHED", "SYN_SENT"]

    pair.server.run("nft", "flush ruleset")
    late.settimeout(PATIENCE_S)
    late_pair = late, web.accept()[0]
    expect_data(*late_pair)
    ends_at_source[1].close()
    assert ends_at_source[0].recv(1) == b""
    ends_at_source[0].close()
    wait_for(lambda: any("TIME_WAIT" in line for line in table_of("one")), "the last ACK")
    pair.steer("two")
    reborn = from_port(pair.client, 5000, web)  # the source knows these ports as closed
    reset(ends_at_target[0])
    wait_for(lambda: any(" CLOSE " in line for line in table_of("two")), "the reset")
    assert pair.copy() == []
    merged = without_timeouts(table_of("two"))
    assert sorted(line[2] for line in merged) == ["CLOSE", "ESTABLISHED", "ESTABLISHED", "TIME_WAIT"]
    assert driver.import_state("two", stale, False) == pair.copy(final=True) == []
    assert without_timeouts(table_of("two")) == merged
    expect_server_first(late_pair, reborn)
    assert [each.number for each in driver.connections("two")] == [2]


def test_packets_wait_for_their_entry_and_the_sources_translation_wins(lab, monkeypatch):
    pair = Pair(lab, NAT)
    driver, web, service = pair.driver, bound(pair.server, SOCK_STREAM, 80), bound(pair.server, SOCK_DGRAM, 7)
    arriving = Selection(EVERYONE.clients, (ip_network(pair.neighbour.ip),))
    pair.copy(selection=arriving)
    staying, (near, far) = (from_port(host, 5000, web) for host in (pair.neighbour, pair.client))
    users, seen_as = [bound(host, SOCK_DGRAM, 5000) for host in (pair.neighbour, pair.client)], []
    for user in users:
        user.sendto(b"hello", service.getsockname())
        seen_as.append(service.recvfrom(100)[1])
    pair.steer("two")

    near.sendall(b"early")
    users[1].sendto(b"early", service.getsockname())  # it follows the TCP segment through the instance
    assert service.recvfrom(100)[1] != seen_as[1]
    assert [line.split()[0] for line in table_of("two")] == ["udp"]
    expect_data(*connected(pair.client, bound(pair.server, SOCK_STREAM, 81)))  # a new one need not wait
    assert pair.copy(selection=arriving) == []
    assert far.recv(100) == b"early"
    users[1].sendto(b"again", service.getsockname())
    assert service.recvfrom(100)[1] == seen_as[1]
    assert "arriving" in inside("two", "nft", "list", "tables")
    pair.copy(final=True, selection=arriving)
    assert "arriving" not in inside("two", "nft", "list", "tables")

    monkeypatch.setattr(tracking, "ARRIVAL_S", 1)  # and no final copy comes
    driver.import_state("two", driver.export_state("two", EVERYONE), False)
    assert tell(*staying, b"picked up") == b"picked up"


@BOTH
def test_a_stale_copy_keeps_ftps_latest_offer_and_a_move_can_be_undone(lab, program):
    pair = Pair(lab, program)
    driver, control = pair.driver, log_in(pair.client, pair.server)
    states = []
    for _ in range(2):
        offer = offer_active(*pair.ends, *control)
        states.append(driver.export_state("one", EVERYONE))
    pair.steer("two")
    for state in reversed(states):
        assert driver.import_state("two", state, False) == []
    transfer = offer()
    offer = offer_active(*pair.ends, *control)
    for state in states:
        assert driver.import_state("two", state, True) == []
    second = offer()
    assert inside("two", "conntrack", "-L", "expect") == ""

    # `one` still has the control connection, with old windows and old offsets.
    for _ in range(4):
        control[1].sendall(b"200 " + b"x" * 60_000 + b"\r\n")
        control[0].makefile("rb").read(60_006)
    pair.move("two", "one")
    expect_server_first(transfer, second)
    expect_data(*offer_active(*pair.ends, *control)())

    # A transfer outlasts its control connection.
    inside("one", "conntrack", "-D", "-p", "tcp", "--dport", "21")
    pair.move()
    expect_server_first(transfer, second)
    assert {(each.port, str(each.client)) for each in driver.connections("two")} == {(21, pair.client.ip)}
    assert not [line for line in table_of("two") if "dport=21 " in line]


def test_a_firewall_takes_only_what_its_own_rules_accept(lab):
    rules = [
        {"action": "drop", "src": "10.0.0.3", "proto": "tcp", "src_port": 5000, "dst_port": 80},
        {"action": "drop", "dst": "fd00::/64", "proto": "tcp", "dst_port": ["70-79", 81]},
        {"action": "accept", "dst": "10.0.0.0/30", "proto": "tcp", "dst_port": [80, 81]},
        {"action": "accept", "src": "fd00::1"},
    ]
    pair = Pair(lab, firewall(), firewall(*rules, default="drop"))
    client, server, driver = pair.client, pair.server, pair.driver
    web, web6 = bound(server, SOCK_STREAM, 80), bound(server, SOCK_STREAM, 80, ipv6=True)
    taken = [from_port(client, 5000, web), from_port(pair.neighbour, 5001, web), connected(client, web6)]
    control = log_in(client, server)
    refused = [from_port(pair.neighbour, 5000, web), connected(pair.neighbour, web6), control]
    refused += [
        connected(client, bound(server, SOCK_STREAM, 81, ipv6=True)),
        offer_passive(*pair.ends, *control)(),
    ]
    offer_passive(*pair.ends, *control)
    left = {(str(each.client), each.port): each.number for each in pair.copy()}
    assert left == {("10.0.0.3", 80): 1, ("fd00::3", 80): 1, ("10.0.0.1", 21): 2, ("fd00::1", 81): 1}
    assert len(table_of("two")) == len(taken) and inside("two", "conntrack", "-L", "expect") == ""
    pair.steer("two")
    expect_server_first(*taken)

    def forgotten(*clients, **narrowed):
        found = driver.forget("one", Selection(tuple(map(ip_network, clients)), **narrowed))
        return {(str(each.client), each.port): each.number for each in found}

    many = [f"10.{n >> 8}.{n & 255}.0/25" for n in range(1, 5000)]
    assert (
        forgotten(*many) == forgotten("0.0.0.0/0", rules=()) == forgotten("0.0.0.0/0", address=PUBLIC) == {}
    )
    everyone = (*many, "10.0.0.0/8", "::/0")
    assert (
        forgotten(*everyone, rules=tuple(FirewallRule(**rule) for rule in [*rules, {"action": "drop"}]))
        == left
    )
    excepted = (ip_network("10.0.0.0/31"), ip_network("fd00::/16"))
    assert forgotten(*everyone, excepted=excepted) == {("10.0.0.3", 80): 1}
    assert pair.copy(selection=Selection(tuple(map(ip_network, many)))) == []
    with pytest.raises(DriverError, match="version 'conntrack-2'"):
        driver.import_state("two", "conntrack-2 AAAA", True)
    with pytest.raises(DriverError, match="the state is damaged"):
        driver.import_state("two", driver.export_state("one", EVERYONE)[:-12], True)


def test_vnfctl_moves_connections_and_a_nat_takes_only_those_of_its_addresses(lab):
    pair = Pair(lab, NAT, {**NAT, "addresses": [PUBLIC]})
    pair.steer("one", addresses=(PUBLIC, SPARE))
    web = bound(pair.server, SOCK_STREAM, 80)
    streams = [connected(host, web) for host in (pair.client, pair.neighbour)]
    moved, stays = (
        Connections(ip_address(host.ip), ip_address(pair.server.ip), 6, 80, address)
        for host, address in ((pair.client, PUBLIC), (pair.neighbour, SPARE))
    )
    local, pair.driver = pair.driver, through_vnfctl()
    assert pair.driver.running() == list(pair.instances.values())
    assert pair.driver.actions == local.actions == pair.instances["one"].actions == HANDOVER | {"update"}
    assert pair.copy() == [stays]
    pair.steer("two")
    expect_server_first(streams[0])
    narrowed = EVERYONE._replace(address=PUBLIC, rules=(FirewallRule(action="drop", proto=6, dst_port=80),))
    assert pair.driver.forget("one", narrowed) == [moved]
    assert pair.driver.connections("one") == [stays]
    assert pair.driver.update(spec_of({**NAT, "addresses": [PUBLIC]})) == [stays]
    assert pair.driver.update(spec_of(firewall())) is None

    former, later = (make_driver(Site(switch=1), 1, None, Mandate(generation)) for generation in (7, 8))
    state = former.export_state("one", EVERYONE)
    later.running()
    for call in (
        lambda: former.import_state("two", state, False),
        lambda: former.forget("two", EVERYONE),
        lambda: former.update(spec_of({**NAT, "addresses": [SPARE]}, "two")),
    ):
        with pytest.raises(DriverError, match="a later leader"):
            call()
    assert local.connections("two") == [moved]
