"""The parts of the connection table's worker that need no traffic."""

import itertools
import random
from ipaddress import ip_address, ip_network

import pytest

from ryu_vnf_app.model.config.programs import StatefulFirewall
from ryu_vnf_app.model.config.values import protocols_in
from ryu_vnf_app.vnf.conntrack import state
from ryu_vnf_app.vnf.conntrack.entries import Entry, TableError, reverse
from ryu_vnf_app.vnf.conntrack.filters import FAMILIES, Clients
from ryu_vnf_app.vnf.conntrack.firewall import read_rules
from ryu_vnf_app.vnf.processes import locate, run
from ryu_vnf_app.vnf.rules import ruleset


def request(client, server="10.0.0.2", proto=6, source_port=1, port=1):
    ends = [ip_address(end).packed.ljust(16, b"\0") for end in (client, server)]
    ports = [number.to_bytes(2, "big") for number in (source_port, port)]
    return (FAMILIES[ip_address(client).version], proto, *ends, *ports)


def test_clients_are_those_in_a_prefix_and_in_no_exception():
    draw = random.Random(1)
    for _ in range(50):
        wanted, excepted = (
            [ip_network((draw.randrange(64), draw.randint(27, 32)), strict=False) for _ in range(count)]
            for count in (8, 3)
        )
        clients = Clients.of(*([(4, int(p[0]), p.prefixlen) for p in own] for own in (wanted, excepted)))
        for address in map(ip_address, range(66)):
            expected = any(address in p for p in wanted) and not any(address in p for p in excepted)
            assert (request(address) in clients) == expected


def test_too_many_connections_for_one_copy_are_refused(monkeypatch):
    monkeypatch.setattr(state, "MOST_ENTRIES", 2)
    entry = Entry(request("10.0.0.1"), reverse(request("10.0.0.1")), 6, 100, 3, 1, True)
    full = state.State(Clients.of([], []), [entry] * 2, [], 0)
    assert state.decode(state.encode(full)).entries == full.entries
    with pytest.raises(TableError, match="at most 2 connections, and these are 3"):
        state.encode(full._replace(entries=[entry] * 3))


def matches(rule, client, server, proto, *ports):
    ends = [
        prefix is None or ip_address(end) in prefix
        for prefix, end in ((rule.src, client), (rule.dst, server))
    ]
    ranges = zip((rule.src_port, rule.dst_port), ports)
    at_ports = [not own or any(low <= port <= high for low, high in own) for own, port in ranges]
    return all(
        [
            *ends,
            *at_ports,
            rule.proto is None or proto in protocols_in(rule.proto, ip_address(client).version),
            ip_address(client).version in rule.ip_versions,
        ]
    )


def test_rules_that_are_read_back_from_the_kernel_mean_what_was_written(lab):
    """nft prints a rule in other words than it was given: it merges some conditions and leaves out others."""
    prefixes = [{}, {"src": "0.0.0.0/0"}, {"src": "10.0.0.1", "dst": "10.0.0.2"}, {"dst": "10.0.0.0/31"}]
    prefixes += [{"dst": "::/0"}, {"src": "fd00::1", "dst": "fd00::/127"}, {"src": "::/96"}]
    services = [{}, {"proto": 47}, {"proto": 2}, {"proto": "udp"}, {"proto": "sctp", "src_port": "1-9"}]
    services += [{"proto": "tcp", "src_port": 9, "dst_port": 80}, {"proto": "udp", "dst_port": [9, "70-90"]}]
    prefixes += [
        {"src": ["10.0.0.1", "10.0.0.0/31", "10.1.0.0/16", "fd00::1"], "dst": ["10.0.0.2", "fd00::/64"]}
    ]
    services += [{"proto": ["tcp", "udp"], "dst_port": 80}, {"proto": ["icmp", "icmpv6", "gre"]}]
    written = [{**ends, **service} for ends in prefixes for service in services]
    written += [{"proto": "icmp"}, {"proto": "icmpv6"}]
    hosts = [("10.0.0.1", "10.0.0.2"), ("10.0.0.2", "10.0.0.1"), ("fd00::1", "fd00::1"), ("::1", "fd00::2")]
    samples = list(itertools.product(hosts, (1, 2, 6, 17, 47, 58, 132), (9, 10), (80, 91)))
    draw = random.Random(1)
    draw.shuffle(written)
    for first in range(0, len(written), 3):
        rules = [{**rule, "action": draw.choice(["accept", "drop"])} for rule in written[first : first + 3]]
        default = "drop" if rules[0]["action"] == "accept" else "accept"
        program = StatefulFirewall(kind="stateful-firewall", rules=rules, default=default)
        run(["nft", "-f", "-"], "flush ruleset\n" + ruleset(program, {}, ()))
        found = read_rules(locate("nft"))
        for ends, *rest in samples:
            action = next((rule.action for rule in program.rules if matches(rule, *ends, *rest)), default)
            assert found.accept(request(*ends, *rest)) == (action == "accept"), (rules, ends, rest)
