"""The habits of hardware switches, as their manuals give them, imposed on Open vSwitch by proxy.py."""

import re
import time

import pytest

from mininet_topos.shapes import Shape
from tests.live import faults
from tests.live.harness import wait_for
from tests.live.proxy import (
    ALL_ONES,
    FirstOutputOnly,
    NoByteCounters,
    NoIcmpv6Type,
    NoTablePort,
    Proxy,
    SlowCounters,
    TaggedPacketIns,
)

PORT_VLAN = 42
REFRESH_S = 4
UDP_HEADERS = 14 + 20 + 8


def start(lab, *habits):
    """The chain begins with a tap on the client's switch, so that a first packet has two ways to go."""
    lab.build(Shape(3, [(1, 2), (2, 3), (3, 1)], [1, 1, 1, 3, 3]))
    faults.hush(lab)
    lab.appliance("ids-a", "ids", 1, ports=1, tap=True)
    lab.appliance("fw-a", "fw", 2)
    lab.appliance("fw-b", "fw", 2)  # a flow has somewhere to move to
    lab.policy("web", ["ids", "fw"], symmetric=True, proto="udp", dst_port=80)
    return Proxy(lab, *habits)


def expect_every_packet_through_the_chain(lab, ipv6=False):
    """Those of a new flow, from its first."""
    stream = lab.stream(lab.hosts[1], lab.hosts[5], 80, per_second=0, ipv6=ipv6)
    with lab.no_loss(stream):
        stream.per_second = 50
        lab.wait_for_answers(stream, count=10)
    stream.per_second = 0

    def copies():
        seen = dict(lab.appliances["ids-a"].seen[0])
        return sum(count for header, count in seen.items() if (":" in header.src) == ipv6)

    wait_for(lambda: copies() == 2 * stream.sent, "one copy of each request and each reply at the tap", 5)
    lab.expect_chain(stream, ["fw"], symmetric=True)


def expect_broadcasts_to_reach_every_host(lab):
    sender, *others = lab.hosts.values()
    captures = [host.capture() for host in others]
    packet = faults.udp_packet(sender.ip, "10.255.255.255", 67, b"to all".ljust(40))
    sent = [
        faults.announcement(sender.mac, sender.ip),
        faults.ethernet("ff:ff:ff:ff:ff:ff", sender.mac, 0x0800, packet),
    ]
    for frame in sent:
        sender.wire().send(frame)

    def copies():
        return [sum(got.startswith(frame) for got in list(at.frames)) for at in captures for frame in sent]

    wait_for(lambda: all(copies()), "both broadcasts at every other host", 5)
    assert [lab.hosts[2].ping(lab.hosts[n].ip, wait_s=5) for n in (3, 4)] == [1, 1]
    assert set(copies()) == {1}


def expect_setting_alarm(lab, *patterns):
    def named():
        return [
            text
            for text in faults.alarms(lab, "switch-setting")
            if all(re.search(pattern, text) for pattern in patterns)
        ]

    wait_for(named, f"an alarm `switch-setting` with {patterns}")


def expect_tagging_alarm(lab):
    expect_setting_alarm(lab, rf"\b{PORT_VLAN}\b", "packet-in vlan-tagging input-form")


def expect_all_switches_in_use(lab, proxy):
    faults.wait_until_settled(lab)
    faults.expect_verified(lab)
    assert sorted(link.dpid for link in proxy.links) == [1, 2, 3], "a switch had to reconnect"
    assert [link["up"] for link in lab.api("/v1/topology")["links"]] == [True] * 3
    assert "is left out" not in lab.log()  # its alarm lasts only seconds


def expect_steady_rate(lab, watch_s):
    """Once the shown rate of a stream is right it stays so, and the flow stays where it is throughout."""
    stream = lab.stream(lab.hosts[2], lab.hosts[4], 80, per_second=200, size=700)
    lab.wait_for_answers(stream)
    began, sent_before, places = time.monotonic(), stream.sent, set()
    opened = faults.counter(lab, "flows_opened")

    def shown_share():
        flows = [flow for flow in lab.api("/v1/flows") if flow["policy"] and lab.hosts[2].ip in flow["src"]]
        assert len(flows) == 1, "the flow has expired"
        places.add((flows[0]["id"], *stream.instances()))
        assert len(places) == 1, f"the flow has moved: {places}"
        assert not faults.alarms(lab, "loss")
        # What was really sent, since a busy machine may fall behind.
        per_second = max(1, stream.sent - sent_before) / (time.monotonic() - began)
        true_mbps = per_second * (stream.size + UDP_HEADERS) * 8e-6
        return [flows[0][way] / true_mbps for way in ("rate_mbps", "reply_mbps")]

    with lab.no_loss(stream):
        # Open vSwitch's counters move twice a second, which swings an average of one second by a quarter.
        wait_for(lambda: stream.sent - sent_before >= 3 * stream.per_second, "an average of three seconds")
        wait_for(lambda: all(0.9 < share < 1.1 for share in shown_share()), "the right rate")
        end, shares = time.monotonic() + watch_s, []
        while time.monotonic() < end:
            shares += shown_share()
            time.sleep(0.1)
    assert min(shares) > 0.75 and max(shares) < 1.25, [round(share, 2) for share in shares]
    assert faults.counter(lab, "flows_opened") == opened
    lab.expect_chain(stream, ["fw"], symmetric=True)


def test_tagged_packet_ins_work_and_the_setting_is_named(lab):
    start(lab, TaggedPacketIns(PORT_VLAN))
    expect_every_packet_through_the_chain(lab)
    expect_broadcasts_to_reach_every_host(lab)
    expect_tagging_alarm(lab)
    assert {host["vlan"] for host in lab.api("/v1/hosts")} == {None}


@pytest.mark.parametrize("how", ["refused", "ignored"])
def test_first_packets_cross_the_chain_without_the_table_port(lab, how):
    proxy = start(lab, NoTablePort(says_so=how == "refused"))
    expect_every_packet_through_the_chain(lab)
    expect_all_switches_in_use(lab, proxy)


def test_broadcasts_reach_every_host_when_a_packet_out_has_one_output(lab):
    start(lab, FirstOutputOnly())
    expect_broadcasts_to_reach_every_host(lab)
    expect_every_packet_through_the_chain(lab)


@pytest.mark.parametrize("features", ["listed", "unlisted"])
def test_a_switch_that_cannot_match_icmpv6_type_carries_both_ip_versions(lab, features):
    proxy = start(lab, NoIcmpv6Type(listed=features == "listed"))
    expect_every_packet_through_the_chain(lab)
    expect_every_packet_through_the_chain(lab, ipv6=True)
    expect_all_switches_in_use(lab, proxy)
    assert bool(faults.counter(lab, "rules_refused")) == (features == "listed")


@pytest.mark.parametrize("period", ["learned", "declared"])
def test_slow_counters_give_a_steady_rate_and_expire_nothing(lab, period):
    lab.config["timers"] = {"stats_s": 0.25, "flow_idle_s": REFRESH_S - 1}
    if period == "declared":
        lab.config["switches"] = [{"switch": n, "counter_refresh_s": REFRESH_S} for n in (1, 2, 3)]
    start(lab, SlowCounters(REFRESH_S))
    expect_steady_rate(lab, watch_s=REFRESH_S + 1)


@pytest.mark.parametrize("value", [ALL_ONES, 0], ids=["all-ones", "zero"])
def test_rates_come_from_packets_where_rules_count_no_bytes(lab, value):
    lab.config["timers"] = {"stats_s": 0.25, "flow_idle_s": 2}
    start(lab, NoByteCounters(value))
    expect_steady_rate(lab, watch_s=2)
    expect_setting_alarm(lab, "byte", "estimate")


def test_all_habits_at_once(lab):
    lab.config["timers"] = {"stats_s": 0.25}
    habits = [TaggedPacketIns(PORT_VLAN), NoTablePort(says_so=False), FirstOutputOnly()]
    habits += [NoIcmpv6Type(listed=True), SlowCounters(REFRESH_S), NoByteCounters(ALL_ONES)]
    proxy = start(lab, *habits)
    expect_every_packet_through_the_chain(lab)
    expect_every_packet_through_the_chain(lab, ipv6=True)
    expect_broadcasts_to_reach_every_host(lab)
    expect_steady_rate(lab, watch_s=REFRESH_S)
    expect_tagging_alarm(lab)
    expect_setting_alarm(lab, "byte", "estimate")
    expect_all_switches_in_use(lab, proxy)
