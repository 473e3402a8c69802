"""Our bytes, against os-ken's reading of them."""

import random
import struct

import pytest
from os_ken.ofproto import ofproto_parser, ofproto_protocol
from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser

from ryu_vnf_app.model.wiring import Abilities
from ryu_vnf_app.openflow import codec, features
from ryu_vnf_app.steering.entries import CONTROLLER, Bucket, Group, Meter, Rule
from ryu_vnf_app.steering.oxm import EXACT, FIELDS, pack_field, rule_key

DATAPATH = ofproto_protocol.ProtocolDesc(ofp.OFP_VERSION)
ACTIONS = (
    ("pop_vlan", 0),
    ("push_mpls", 0x8847),
    ("mpls_label", 77),
    ("eth_dst", 5),
    ("group", 9),
    ("output", CONTROLLER),
)


def body_of(message):
    message.serialize()
    return bytes(message.buf[8:])


def their_actions():
    return [
        parser.OFPActionPopVlan(),
        parser.OFPActionPushMpls(0x8847),
        parser.OFPActionSetField(mpls_label=77),
        parser.OFPActionSetField(eth_dst="00:00:00:00:00:05"),
        parser.OFPActionGroup(9),
        parser.OFPActionOutput(CONTROLLER, 0xFFFF),
    ]


def test_a_rule_is_encoded_as_os_ken_does():
    match = (("eth_type", 0x800, EXACT), ("in_port", 3, EXACT), ("ip_proto", 6, EXACT))
    match += (("ipv4_dst", 0x0A000000, 0xFF000000), ("tcp_dst", 8000, 0xFFC0), ("vlan_vid", 0, EXACT))
    theirs = parser.OFPFlowMod(
        DATAPATH,
        cookie=7,
        table_id=4,
        priority=12,
        out_port=ofp.OFPP_ANY,
        out_group=ofp.OFPG_ANY,
        flags=ofp.OFPFF_SEND_FLOW_REM,
        match=parser.OFPMatch(
            in_port=3, eth_type=0x800, vlan_vid=0, ip_proto=6, ipv4_dst="10.0.0.0/8", tcp_dst=(8000, 0xFFC0)
        ),
        instructions=[
            parser.OFPInstructionMeter(2),
            parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, their_actions()),
        ],
    )
    assert codec.flow_mod(Rule(rule_key(12, match), (("meter", 2), *ACTIONS), 7), 4, codec.ADD) == body_of(
        theirs
    )


def test_groups_and_meters_are_encoded_as_os_ken_does():
    group = Group(8, "ff", (Bucket(ACTIONS, 0, 3),))
    theirs = parser.OFPGroupMod(
        DATAPATH, ofp.OFPGC_MODIFY, ofp.OFPGT_FF, 8, [parser.OFPBucket(0, 3, actions=their_actions())]
    )
    assert codec.group_mod(group, codec.MODIFY) == body_of(theirs)
    assert codec.decode_buckets(codec.encode_buckets(group)) == group.buckets
    meter = parser.OFPMeterMod(DATAPATH, ofp.OFPMC_ADD, ofp.OFPMF_PKTPS, 1000, [parser.OFPMeterBandDrop(300)])
    assert codec.meter_mod(Meter(1000, 300), codec.ADD) == body_of(meter)


@pytest.mark.parametrize("seed", range(20))
def test_a_rule_is_read_back_as_it_was_written(seed):
    rng, match = random.Random(seed), []
    for name in sorted(rng.sample(sorted(FIELDS), rng.randint(0, 8))):
        bits = 8 * FIELDS[name][1]
        mask = rng.choice([EXACT, rng.getrandbits(bits) & ~1])
        match.append((name, rng.getrandbits(bits) & mask, mask))
    rule = Rule(
        rule_key(rng.getrandbits(16), tuple(match)),
        tuple(rng.sample(ACTIONS, rng.randint(0, 6))),
        rng.getrandbits(64),
    )
    assert rule.match == tuple(match)
    rng.shuffle(match)  # a switch may list the fields in any order
    tail = codec.encode_match(b"".join(map(pack_field, match))) + codec.encode_instructions(rule.actions)
    record = struct.pack("!HB9xH10xQQQ", 48 + len(tail), 3, rule.priority, rule.cookie, 1, 99) + tail
    assert list(codec.decode_rules(record * 2)) == [(3, rule)] * 2
    assert list(codec.decode_counters(record)) == [(rule.key, 1, 99)]
    (theirs,) = ofproto_parser.msg(
        DATAPATH,
        4,
        19,
        16 + len(record),
        0,
        struct.pack("!BBHIHH4x", 4, 19, 16 + len(record), 0, 1, 0) + record,
    ).body
    assert (theirs.priority, theirs.byte_count, len(theirs.match.items())) == (rule.priority, 99, len(match))


def table(number, size, instruction, fields):
    properties = [
        parser.OFPTableFeaturePropInstructions(
            ofp.OFPTFPT_INSTRUCTIONS, instruction_ids=[parser.OFPInstructionId(instruction)]
        ),
        parser.OFPTableFeaturePropOxm(ofp.OFPTFPT_MATCH, oxm_ids=[parser.OFPOxmId(name) for name in fields]),
    ]
    return bytes(parser.OFPTableFeaturesStats(number, b"t", 0, 0, 0, size, properties).serialize())


def test_the_first_table_that_can_hold_our_rules_is_chosen():
    every = list(FIELDS)
    unfit = table(0, 1, ofp.OFPIT_GOTO_TABLE, []) + table(50, 4000, ofp.OFPIT_APPLY_ACTIONS, ["eth_dst"])
    fit = table(100, 1500, ofp.OFPIT_APPLY_ACTIONS, every) + table(200, 65536, ofp.OFPIT_APPLY_ACTIONS, every)
    assert features.read_tables(unfit, Abilities()) is None
    assert features.read_tables(unfit + fit, Abilities()) == Abilities(
        table=100, max_rules=1500, port_masks=False
    )
