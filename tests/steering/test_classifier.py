import random
from ipaddress import IPv4Address
from itertools import product

import pytest

from ryu_vnf_app.model.config import Config, PolicyMatch
from ryu_vnf_app.model.wiring import Endpoint
from ryu_vnf_app.steering.classifier import Classifier
from ryu_vnf_app.steering.entries import matches
from ryu_vnf_app.steering.terms import header_matches, without_port_masks

FUNCTIONS = {name: {} for name in "abc"}


def classifier(*policies, former=None):
    listed = [
        {"name": f"p{n}", "match": m, "chain": list(chain), "symmetric": s}
        for n, (m, chain, s) in enumerate(policies)
    ]
    return Classifier(Config(functions=FUNCTIONS, policies=listed), former and former.levels)


def udp(src, dst, src_port, dst_port):
    return {
        "eth_type": 0x800,
        "ip_proto": 17,
        "ipv4_src": src,
        "ipv4_dst": dst,
        "udp_src": src_port,
        "udp_dst": dst_port,
    }


def winner(classified, headers):
    """As a switch decides: by priority alone."""
    taking = [term for term in classified.terms if matches(term.match, headers)]
    top = [term for term in taking if term.level == max(each.level for each in taking)]
    assert len({term.policy and term.policy.name for term in top}) <= 1
    assert len({term.reply for term in top}) <= 1
    judged = classified.classify(headers, Endpoint(1, 1), None, None)
    if not (top and top[0].contested):
        assert judged == (top[0] if top else None)
    else:  # its punt rule hands it to the controller
        assert (judged.match, judged.level) == (top[0].match, top[0].level)
    return judged


def random_policy(rng):
    match = {
        end: rng.choice(["0.0.0.0/31", "0.0.0.2/31", "0.0.0.1"])
        for end in ("src", "dst")
        if rng.random() < 0.5
    }
    if rng.random() < 0.7:
        match.update({"proto": "udp", rng.choice(["src_port", "dst_port"]): rng.choice([1, 2, "1-2", "2-3"])})
    return match, rng.sample("abc", rng.randint(0, 3)), rng.random() < 0.3


def owed(policies, src, dst, src_port, dst_port):
    """The first policy that takes a packet, and in which directions, by the plain meaning of the words."""
    for number, (match, _, symmetric) in enumerate(policies):
        parsed, ways = PolicyMatch(**match), []
        for reply in (False, True)[: 1 + symmetric]:
            hosts, ports = (src, dst)[:: -1 if reply else 1], (src_port, dst_port)[:: -1 if reply else 1]
            nets = zip((parsed.src, parsed.dst), hosts)
            ranges = zip((parsed.src_port, parsed.dst_port), ports)
            inside = all(net is None or IPv4Address(host) in net for net, host in nets)
            if inside and all(each is None or each[0][0] <= port <= each[0][1] for each, port in ranges):
                ways.append(reply)
        if ways:
            return number, ways
    return None, []


@pytest.mark.parametrize("seed", range(60))
def test_the_first_match_wins_and_a_fragment_crosses_every_chain_that_it_may_owe(seed):
    rng = random.Random(seed)
    policies = [random_policy(rng) for _ in range(rng.randint(1, 5))]
    classified = classifier(*policies, former=classifier(*(random_policy(rng) for _ in range(seed % 4))))
    for src, dst in [(a, b) for a in range(4) for b in range(4)]:
        fragment = winner(classified, udp(src, dst, 0, 0))
        for ports in [(a, b) for a in range(1, 5) for b in range(1, 5)]:
            (number, ways), term = owed(policies, src, dst, *ports), winner(classified, udp(src, dst, *ports))
            assert (term and term.policy.name) == (None if number is None else f"p{number}")
            assert term is None or term.reply == ways[0]  # what matches as written is a request
            if number is not None and policies[number][1] and (fragment is None or fragment.policy):
                ahead = iter(fragment.policy.chain)
                assert fragment.reply in ways and all(name in ahead for name in policies[number][1])


def test_a_flows_rule_for_a_contested_fragment_takes_only_those_that_are_judged_alike():
    pairs, wide = list(product(range(5), repeat=2)), 0
    for seed in range(150):
        rng = random.Random(seed)
        classified = classifier(*(random_policy(rng) for _ in range(rng.randint(2, 6))))
        judged = {pair: winner(classified, udp(*pair, 0, 0)) for pair in pairs}
        for pair, term in ((pair, term) for pair, term in judged.items() if term and term.contested):
            region = classified.alike_round(udp(*pair, 0, 0), term)
            taken = [each for each in pairs if matches(region, udp(*each, 0, 0))]
            assert pair in taken and all(judged[e] == term or judged[e].level > term.level for e in taken), (
                seed
            )
            wide += len(taken) > 1
    assert wide > 100


def test_terms_grow_in_step_with_policies_that_all_overlap():
    def terms(count):
        servers = (str(IPv4Address("10.2.0.1") + n) for n in range(count))
        return classifier(*(({"dst": each, "proto": "tcp", "dst_port": 443}, "a", True) for each in servers))

    few, many = terms(10), terms(1000)
    assert len(many.terms) == 100 * len(few.terms) == 4000 and many.has_free_levels
    client, first, last = (int(IPv4Address(each)) for each in ("10.9.0.1", "10.2.0.1", "10.2.3.232"))

    def owner(src, dst):
        term = winner(many, {"eth_type": 0x800, "ip_proto": 6, "ipv4_src": src, "ipv4_dst": dst})
        return term.policy and (term.policy.name, term.reply)

    assert [owner(client, last), owner(first, client), owner(first, last)] == [
        ("p999", False),
        ("p0", True),
        None,
    ]


@pytest.mark.parametrize(
    ("first", "second", "taken_by"),
    [("a", "a", "p0"), ("ab", "b", "p0"), ("b", "ab", "p1"), ("", "a", "p1"), ("ab", "ba", None)],
)
def test_a_disputed_fragment_takes_the_chain_that_holds_the_other(first, second, taken_by):
    classified = classifier(
        ({"proto": "udp", "dst_port": 53}, first, False), ({"proto": "udp", "dst_port": 69}, second, False)
    )
    policy = winner(classified, udp(1, 2, 0, 0)).policy
    assert (policy and policy.name) == taken_by


def test_a_later_ipv6_fragment_follows_a_policy_that_names_a_protocol():
    classified = classifier(({"proto": "tcp"}, "a", False))
    assert winner(classified, {"eth_type": 0x86DD, "ip_proto": 44}).policy.name == "p0"
    assert winner(classified, {"eth_type": 0x86DD, "ip_proto": 17}) is None


def test_new_policies_leave_the_priorities_of_the_others_alone():
    policies = [({"proto": "udp", "dst_port": 80}, "a", True)]
    before = classifier(*policies)
    for added in (({"proto": "udp", "dst_port": 53}, "b", True), ({}, "c", False)):
        policies.append(added)
        after = classifier(*policies, former=before)
        assert all(term in after.terms for term in before.terms if not term.fragment)
        assert classifier(*policies, former=after).terms == after.terms
        before = after


@pytest.mark.parametrize("ports", ["0-0", "1-65535", "1000-1999", "8000-8099", "1023-1025"])
def test_a_range_matches_just_its_ports(ports):
    low, high = map(int, ports.split("-"))
    found = list(header_matches(PolicyMatch(src="0.0.0.0/0", proto="udp", dst_port=ports)))
    for port in {0, 1, low - 1, low, low + 1, (low + high) // 2, high - 1, high, high + 1, 65535} - {
        -1,
        65536,
    }:
        assert sum(matches(match, udp(0, 0, 0, port)) for match in found) == (low <= port <= high)
    if high - low < 4096:
        assert sum(len(without_port_masks(match)) for match in found) == high - low + 1
