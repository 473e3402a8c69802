"""Each field of a match reaches everything that reads matches."""

import argparse

import pytest

from ryu_vnf_app.cli import policy as policy_command
from ryu_vnf_app.model.config.match_fields import MATCH_FIELDS
from ryu_vnf_app.model.config.policies import PolicyMatch
from ryu_vnf_app.model.config.programs import FirewallRule
from ryu_vnf_app.model.config.regions import Region, regions_of
from ryu_vnf_app.steering.terms import header_matches
from ryu_vnf_app.vnf import rules, tracking

VALUES = {
    "prefix": ["10.0.0.0/8", "11.0.0.0/8"],
    "protocol": ["tcp", "udp"],
    "ports": ["80", "81-90"],
    "vlans": ["0", "7"],
}


def test_the_table_has_every_field():
    names = {each.name for each in MATCH_FIELDS}
    assert names == PolicyMatch.model_fields.keys() - {"ingress"} == set(Region._fields) - {"version"}


@pytest.mark.parametrize("field", MATCH_FIELDS, ids=lambda field: field.name)
def test_another_value_changes_what_each_reader_makes_of_a_match(field):
    written = [{"proto": "tcp", field.name: each} for each in VALUES[field.kind]]
    one, other = (PolicyMatch(**each) for each in written)
    for reader in (regions_of, header_matches):
        assert list(reader(one)) != list(reader(other)), reader
    for reader in (rules._matches, tracking._plain) if field.name in FirewallRule.model_fields else ():
        first, second = (list(reader(FirewallRule(action="accept", **each))) for each in written)
        assert first != second, reader
    assert not field.overlaps(one, other) and field.covers(one, one) and not field.covers(one, other)
    parser = argparse.ArgumentParser()
    policy_command.configure(parser)
    arguments = parser.parse_args(["add", "p", "--" + field.name.replace("_", "-"), VALUES[field.kind][0]])
    assert policy_command._changes(arguments)[0].keys() == {field.name}
