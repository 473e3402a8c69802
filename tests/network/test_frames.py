import random
from ipaddress import ip_address

import pytest
from os_ken.lib.packet import arp, ethernet, icmpv6, ipv4, ipv6, packet, tcp, udp, vlan

from ryu_vnf_app.model.wiring import Endpoint
from ryu_vnf_app.network import frames
from ryu_vnf_app.network.probes import Liveness, Prober, token_of


def build(eth_type, *layers):
    frame = packet.Packet()
    for layer in (ethernet.ethernet("00:00:00:00:00:02", "00:00:00:00:00:01", eth_type), *layers):
        frame.add_protocol(layer)
    frame.serialize()
    return bytes(frame.data)


def v6(*extensions):
    return ipv6.ipv6(
        nxt=extensions[0].TYPE if extensions else 17, src="fd00::1", dst="fd00::2", ext_hdrs=list(extensions)
    )


V4 = {"src": "10.0.0.1", "dst": "10.0.0.2"}
SAMPLES = {
    "tcp": (build(0x800, ipv4.ipv4(proto=6, **V4), tcp.tcp(1000, 80)), {"tcp_src": 1000, "tcp_dst": 80}),
    "options": (
        build(0x800, ipv4.ipv4(header_length=6, proto=17, option=b"\1\1\1\1", **V4), udp.udp(7, 53)),
        {"udp_dst": 53, "ipv4_dst": 0x0A000002},
    ),
    "tagged": (
        build(0x8100, vlan.vlan(pcp=5, vid=7), ipv4.ipv4(proto=17, **V4), udp.udp(7, 53)),
        {"vlan_vid": 0x1007, "eth_type": 0x800, "udp_dst": 53},
    ),
    "first fragment": (
        build(0x800, ipv4.ipv4(proto=17, flags=1, **V4), udp.udp(7, 53)),
        {"ip_proto": 17, "udp_dst": None},
    ),
    "extension": (build(0x86DD, v6(ipv6.hop_opts(nxt=17)), udp.udp(7, 53)), {"ip_proto": 17, "udp_dst": 53}),
    "first of v6": (
        build(0x86DD, v6(ipv6.fragment(17, 0, 1)), udp.udp(7, 53)),
        {"ip_proto": 17, "udp_dst": None},
    ),
    "later of v6": (
        build(0x86DD, v6(ipv6.fragment(17, 9, 0)), udp.udp(7, 53)),
        {"ip_proto": 44, "udp_dst": None},
    ),
    "arp": (
        build(0x806, arp.arp(src_ip="10.0.0.1", dst_ip="10.0.0.2")),
        {"arp_op": 1, "arp_tpa": 0x0A000002},
    ),
    "solicitation": (frames.question(ip_address("fd00::2"), 0), {"icmpv6_type": 135}),
}


@pytest.mark.parametrize("name", SAMPLES)
def test_headers_are_those_that_a_switch_sees(name):
    data, expected = SAMPLES[name]
    headers = frames.parse(data).headers
    assert {field: headers.get(field) for field in expected} == expected


def test_no_damaged_frame_raises():
    rng, parsed = random.Random(1), 0
    for _ in range(30_000):
        data = bytearray(rng.choice(list(SAMPLES.values()))[0])
        for _ in range(rng.randint(0, 4)):
            data[rng.randrange(len(data))] = rng.choice(
                [0, 1, 6, 17, 43, 44, 51, 58, 135, 255, rng.randrange(256)]
            )
        frame = frames.parse(bytes(data[: rng.choice([None, rng.randrange(len(data))])]))
        if frame is not None:
            parsed += 1
            addresses = frame.address("src"), frame.address("dst"), frame.claimed_address, frame.asked_address
            assert all(address is None or address.version in (4, 6) for address in addresses)
    assert 10_000 < parsed < 25_000


def test_a_solicitation_has_the_right_checksum():
    data = frames.question(ip_address("fd00::1234:5678"), 0)
    parsed = packet.Packet(data)
    body = parsed.get_protocol(icmpv6.icmpv6)
    ours, body.csum = body.csum, 0
    assert int.from_bytes(body.serialize(b"", parsed.get_protocol(ipv6.ipv6))[2:4], "big") == ours
    assert data[:6].hex(":") == "33:33:ff:34:56:78"


def test_a_probe_is_believed_once_and_while_it_is_fresh():
    prober, sender = Prober(), Endpoint(5, 2)
    token, late = (token_of(prober.make(sender, 100, form)) for form in ("circular", "plain"))
    assert Prober().redeem(token, 100.5) is None
    assert prober.redeem(bytes([token[0] ^ 1]) + token[1:], 100.5) is None
    assert prober.redeem(token, 100.5) == (sender, 100, "circular", 0)
    assert prober.redeem(token, 100.5) is None
    assert prober.redeem(late, 103) is None


@pytest.mark.parametrize(
    ("heard", "answering", "silent"), [(True, True, True), (False, True, False), (True, False, False)]
)
def test_silence_needs_an_earlier_probe_and_an_answering_switch(heard, answering, silent):
    liveness = Liveness()
    if heard:
        liveness.heard(0)
    for step in range(1, 30):
        liveness.sent(step / 10, step / 10 if answering else 0)
    assert liveness.silent(3, 0.3) == silent
