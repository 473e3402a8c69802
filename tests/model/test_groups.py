"""Groups, lists, `vlan` and `action` in a configuration file."""

import json
from ipaddress import ip_address

import pytest

from ryu_vnf_app.cli.main import main
from ryu_vnf_app.formats import load_config
from ryu_vnf_app.model.config.differences import differences
from ryu_vnf_app.model.config.hidden import hidden_entries
from ryu_vnf_app.model.errors import InputError

HEAD = """\
version: 1
groups:
  staff: [10.1.0.0/16, "fd00:1::/64"]
  old: 10.2.0.0/16
  new: "fd00:2::/64"
"""


@pytest.fixture
def load(tmp_path):
    def load(*policies, head=HEAD):
        lines = [f"  - {{name: p{number}, {each}}}\n" for number, each in enumerate(policies)]
        (tmp_path / "c.yaml").write_text(head + "policies:\n" + "".join(lines))
        return load_config(tmp_path / "c.yaml")

    return load


def test_a_policy_keeps_its_groups_names_and_takes_their_addresses_in_both_versions(load):
    (policy,) = load("match: {src: [staff, 10.9.0.1], proto: [tcp, udp], dst_port: 53}, chain: []").policies
    inside, outside = ("10.1.2.3", "fd00:1::7", "10.9.0.1"), ("10.2.0.1", "fd00:2::7", "10.9.0.2")
    taken = [policy.match.takes_addresses(ip_address(each), None) for each in inside + outside]
    assert taken == [True] * 3 + [False] * 3
    assert policy.model_dump(mode="json")["match"]["src"] == ["staff", "10.9.0.1/32"]


def test_a_driver_gets_a_firewall_rule_with_addresses_in_place_of_names(load):
    head = HEAD + "functions: {fw: {run: {kind: firewall, rules: [{action: drop, src: staff}]}}}\n"
    run = load("match: {}, chain: [fw]", head=head).functions["fw"].run
    assert run.model_dump(mode="json")["rules"][0]["src"] == ["10.1.0.0/16", "fd00:1::/64"]


def addresses(count, net=0):
    return "[" + ", ".join(f"10.{net}.{n // 100}.{n % 100 * 2}" for n in range(count)) + "]"


@pytest.mark.parametrize(
    ("policy", "words"),
    [
        ("match: {src: staf}, chain: []", "`groups` has no such name; did you mean 'staff'"),
        ("match: {src: old, dst: new}, chain: []", "mix IPv4 and IPv6"),
        ("match: {src: []}, chain: []", "empty"),
        ("match: {proto: [tcp, icmp], dst_port: 1}, chain: []", "needs `proto` to be tcp, udp or sctp"),
        ("match: {vlan: 4095}, chain: []", "4094"),
        ("match: {vlan: 2000}, chain: []", "labels"),
        ("match: {}, action: drop, max_delay_ms: 1", "leave out `max_delay_ms`"),
        ("match: {}", "'chain' is missing"),
        (f"match: {{src: {addresses(51)}, dst: {addresses(50, 1)}}}, chain: []", "2,550 combinations"),
    ],
)
def test_a_fault_is_named_with_its_line(load, policy, words):
    with pytest.raises(InputError, match=r"c\.yaml:7\b") as caught:
        load(policy)
    assert words in str(caught.value)


def test_the_lists_of_all_policies_have_a_limit_together(load):
    head = f"groups: {{a: {addresses(50)}, b: {addresses(50, 1)}}}\n"
    load(*["match: {src: a, dst: b}, chain: []"] * 10, head=head)
    with pytest.raises(InputError, match=r"c\.yaml:13\b.*over 25,000 matches"):
        load(*["match: {src: a, dst: b}, chain: []"] * 11, head=head)


def test_a_group_cannot_hold_another(load):
    with pytest.raises(InputError, match=r"c\.yaml:6\b.*a group cannot hold another"):
        load("match: {}, chain: []", head=HEAD + "  all: [staff, old]\n")


@pytest.mark.parametrize(
    ("first", "second", "hidden"),
    [
        ("src: [staff, old]", "src: 10.2.3.0/24", True),
        ("src: 10.0.0.0/8", "src: staff", False),  # it still takes IPv6
        ("proto: [tcp, udp]", "proto: udp", True),
        ("proto: udp", "proto: [tcp, udp]", False),
        ("vlan: 10-20", "vlan: [11, 20]", True),
        ("vlan: 10-20", "vlan: [0, 20]", False),
    ],
)
def test_a_policy_is_hidden_only_if_all_of_its_lists_are(load, first, second, hidden):
    config = load(f"match: {{{first}}}, action: drop", f"match: {{{second}}}, chain: []")
    assert len(list(hidden_entries(config))) == hidden


def test_a_change_of_a_group_is_told_as_that(load):
    policy = "match: {src: staff}, chain: []"
    old, new = load(policy), load(policy, head=HEAD.replace("10.1.0.0", "10.7.0.0"))
    (told,) = differences(old, new)
    assert told.startswith("group staff was changed") and "10.7.0.0/16" in told and "10.1.0.0/16" in told


def test_check_refuses_more_overlapping_policies_than_the_switches_have_priorities(tmp_path, capsys):
    matches = ({"dst": f"10.0.{n // 250}.{n % 250}", "proto": "tcp", "dst_port": 1} for n in range(2500))
    policies = [{"name": f"p{n}", "match": m, "chain": [], "symmetric": True} for n, m in enumerate(matches)]
    (tmp_path / "c.json").write_text(json.dumps({"policies": policies}))
    assert main(["check", str(tmp_path / "c.json")]) == 2
    assert "c.json: too many policies overlap" in capsys.readouterr().err
