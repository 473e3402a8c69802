"""Ryu's own applications in the same manager as ours."""

import json
import re
from contextlib import closing
from http.client import HTTPConnection

import pytest

from tests.live import faults
from tests.live.harness import wait_for

pytest.importorskip("ryu")


def listed(what):
    with closing(HTTPConnection("127.0.0.1", 8080, timeout=10)) as connection:
        connection.request("GET", f"/v1.0/topology/{what}")
        return json.load(connection.getresponse())


def place(port):
    return int(port["dpid"], 16), int(port["port_no"], 16)


def test_the_topology_viewer_lists_all_switches_links_and_hosts(lab):
    lab.build("ring,3")
    lab.appliance("fw-a", "fw", 2)
    lab.policy("web", ["fw"], symmetric=True, proto="udp", dst_port=80)
    # The viewer brings rest_topology along, and draws what that lists.
    viewer = ["--observe-links", "--wsapi-host", "127.0.0.1", "ryu.app.gui_topology.gui_topology"]
    lab.start_controller("ryu", flags=viewer)
    trunks = {
        tuple(tuple(map(int, re.findall(r"\d+", name))) for name in faults.trunk_ends(lab, index)[::way])
        for index in range(3)
        for way in (1, -1)
    }

    def links():
        return {(place(link["src"]), place(link["dst"])) for link in listed("links")}

    def hosts():
        return sorted((host["mac"], place(host["port"]), host["ipv4"]) for host in listed("hosts"))

    streams = [lab.stream(lab.hosts[a], lab.hosts[b], 80) for a, b in ((1, 3), (2, 1))]
    lab.wait_for_answers(*streams)
    wait_for(lambda: links() >= trunks, "Ryu to find the links")
    wait_for(lambda: sum(bool(addresses) for *_, addresses in hosts()) >= 3, "Ryu to find the hosts")
    lab.wait_for_answers(*streams, count=60)  # our probes and Ryu's cross the instance meanwhile
    assert sorted(int(switch["dpid"], 16) for switch in listed("switches")) == [1, 2, 3]
    assert links() == trunks
    assert hosts() == [(host.mac, (n, 1), [host.ip]) for n, host in lab.hosts.items()]
    for stream in streams:
        lab.expect_chain(stream, ["fw"], symmetric=True)
    assert len(lab.api("/v1/hosts")) == 3
    faults.expect_verified(lab)


def test_the_monitor_runs_and_its_learning_switch_takes_no_packet_past_its_chain(lab):
    lab.build("ring,3")  # on which a learning switch that floods makes a storm
    lab.appliance("fw-a", "fw", 2)
    lab.policy("web", ["fw"], symmetric=True, proto="udp", dst_port=80)
    client, server = lab.hosts[1], lab.hosts[3]
    chained, plain = lab.stream(client, server, 80), lab.stream(client, server, 81)
    lab.start_controller("ryu", flags=["ryu.app.simple_monitor_13"])
    lab.wait_for_answers(chained, plain)

    def reports():
        """The switches for which it has printed the ports' counters, which it asks for after the rules'."""
        return {int(dpid, 16) for dpid in re.findall(r"\b(0{15}\d) +\w+(?: +\d+){6}$", lab.log(), re.M)}

    with lab.no_loss(chained, plain):
        wait_for(lambda: reports() == {1, 2, 3}, "the monitor's report")
    assert "eth-dst" in lab.log() and "Traceback" not in lab.log()
    lab.expect_chain(chained, ["fw"], symmetric=True)
    lab.expect_chain(plain, [])
    faults.expect_verified(lab)
