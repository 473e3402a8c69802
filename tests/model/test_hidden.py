"""Which policies and firewall rules can never match, against trying every packet of a small world."""

import random
import re
from ipaddress import ip_address
from itertools import product

import pytest

from ryu_vnf_app.model.config import Config
from ryu_vnf_app.model.config.hidden import hidden_entries

PREFIXES = ["10.0.0.0/30", "10.0.0.0/31", "10.0.0.2/31", "10.0.0.1", "0.0.0.0/0"]
PORTS = [[1], [2], ["1-2"], [1, 3], ["2-3"]]
ADDRESSES = [ip_address(each) for each in ("10.0.0.0", "10.0.0.1", "10.0.0.2", "11.0.0.0")]
ENDS = [*product(ADDRESSES, repeat=2), (ip_address("fd00::1"),) * 2]
PACKETS = [(*ends, *rest) for ends in ENDS for rest in product((6, 17, 47), range(4), range(4))]


def random_match(rng):
    match = {end: rng.choice(PREFIXES) for end in ("src", "dst") if rng.random() < 0.6}
    if rng.random() < 0.7:
        match["proto"] = rng.choice(["tcp", "tcp", "udp"])
        match.update({end: rng.choice(PORTS) for end in ("src_port", "dst_port") if rng.random() < 0.4})
    return match


def takes(match, src, dst, proto, src_port, dst_port):
    prefixes = all(
        prefix is None or address in prefix for prefix, address in ((match.src, src), (match.dst, dst))
    )
    ports = ((match.src_port, src_port), (match.dst_port, dst_port))
    in_ranges = all(ranges is None or any(a <= port <= b for a, b in ranges) for ranges, port in ports)
    return prefixes and in_ranges and (match.proto is None or proto in match.proto)


def taken_by(policy):
    requests = {packet for packet in PACKETS if takes(policy.match, *packet)}
    replies = {(dst, src, proto, to, at) for src, dst, proto, at, to in requests if policy.symmetric}
    return requests, requests | replies


def warnings_of(policies=(), rules=()):
    functions = {"fw": {"run": {"kind": "firewall", "rules": list(rules)}}}
    return list(hidden_entries(Config.model_validate({"functions": functions, "policies": list(policies)})))


def test_a_policy_is_called_hidden_just_if_the_named_ones_take_all_its_requests():
    hidden = by_several = 0
    for seed in range(40):
        rng = random.Random(seed)
        written = [
            {"name": f"p{n}", "match": random_match(rng), "chain": [], "symmetric": rng.random() < 0.3}
            for n in range(10)
        ]
        told = {names[0]: names[1:] for each in warnings_of(written) if (names := re.findall("'(p.)'", each))}
        earlier = {}
        for policy in Config.model_validate({"policies": written}).policies:
            requests, everything = taken_by(policy)
            assert (policy.name in told) == (requests <= set().union(*earlier.values())), (seed, policy.name)
            if policy.name in told:
                assert requests <= set().union(*(earlier[name] for name in told[policy.name])), seed
                hidden, by_several = hidden + 1, by_several + (len(told[policy.name]) > 1)
            earlier[policy.name] = everything
    assert 50 < hidden < 300 and by_several > 3


def test_a_firewall_rule_is_hidden_by_two_halves_together():
    rules = [
        {"action": "drop", "src": each}
        for each in ("10.0.0.0/25", "10.0.0.128/25", "10.0.0.0/24", "10.0.0.0/23")
    ]
    assert warnings_of(rules=rules) == [
        "function 'fw': rules[2] can never match: it is hidden by rules[0] and rules[1]"
    ]


@pytest.mark.parametrize(
    ("first", "second", "is_hidden"),
    [
        (None, {"switch": 1}, True),
        ({"switch": 1}, {"switch": 1, "port": 2}, True),
        ({"switch": 1}, None, False),
        ({"switch": 1, "port": 2}, {"switch": 1}, False),
        ({"switch": 2}, {"switch": 1}, False),
    ],
)
def test_a_policy_with_an_ingress_hides_only_what_comes_in_there(first, second, is_hidden):
    policies = [
        {"name": str(n), "match": {"ingress": at}, "chain": []} for n, at in enumerate((first, second))
    ]
    assert bool(warnings_of(policies)) == is_hidden
