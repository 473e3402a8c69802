"""Running instances change in place, also those that earlier releases started."""

import json
import socket
from dataclasses import replace
from ipaddress import IPv4Address, ip_address
from pathlib import Path

import pytest

from ryu_vnf_app.model.config import FunctionConfig
from ryu_vnf_app.vnf import namespace, readiness, tracking
from ryu_vnf_app.vnf.conntrack import table
from ryu_vnf_app.vnf.driver import HANDOVER, Connections, DriverError
from ryu_vnf_app.vnf.netns import RUN_DIR
from ryu_vnf_app.vnf.processes import run
from tests.live.harness import wait_for
from tests.vnf.bench import build, put_inline, set_rules, spec
from tests.vnf.handover import NAT, PUBLIC, SPARE, Pair, firewall, inside, spec_of, steer
from tests.vnf.talk import bound, connected, expect_data, log_in, offer_active, offer_passive

RELEASED = Path(__file__).with_name("released")  # what each release gave to nft
ALLOWED = [  # in those firewalls
    {"action": "accept", "proto": "tcp", "dst_port": [21, 80]},
    {"action": "accept", "proto": "udp", "dst_port": 7},
]
FOLDER = RUN_DIR / "0000000000000001"


def revised(program, id="one"):
    return replace(spec_of(program, id), revision="r2")


def notes_of(instance):
    """The file, and then each port's."""
    filed = json.loads((FOLDER / f"vnf-1-{instance}/note.json").read_text())
    texts = [
        run(["ovs-vsctl", "get", "Interface", port, "external_ids:vnf-instance"]) for port in filed["ports"]
    ]
    return [filed, *(json.loads(bytes.fromhex(text.strip('"\n'))) for text in texts)]


def as_released(instance, recording):
    """Leaves only what that release left: its rules, its note and the kernel's own timeouts."""
    inside(instance, "nft", "flush", "ruleset")
    inside(instance, "nft", "-f", str(RELEASED / f"{recording}.nft"))
    timeouts = (
        f"net.netfilter.nf_conntrack_tcp_timeout_{case}=300" for case in ("unacknowledged", "max_retrans")
    )
    inside(instance, "sysctl", "-e", *timeouts)
    for file in (FOLDER / f"vnf-1-{instance}").iterdir():
        if file.name != "note.json":
            file.unlink()
    expect_released_form(instance)


def expect_released_form(instance):
    """Those releases write these keys, and read no others."""
    keys = {"version", "id", "function", "revision", "addresses", "ports", "has_program"}
    assert all(note.keys() == keys and note["version"] == 1 for note in notes_of(instance))


def expect_drop(driver, sender, receiver):
    before = driver.counters("one")["dropped_packets"]
    sender.sendall(b"refused")
    wait_for(lambda: driver.counters("one")["dropped_packets"] > before, "the drop", 5)
    receiver.setblocking(False)
    with pytest.raises(BlockingIOError):
        receiver.recv(1)


def test_new_rules_end_the_connections_that_they_refuse_and_no_others(lab, monkeypatch):
    driver = build(lab)
    client, server = lab.hosts[1], lab.hosts[2]
    first, second = driver.start(spec(firewall())).ports
    # Both ends enter at the first port, where a server's packet could pass as a new connection.
    onward = [f"in_port={second},dl_dst={lab.hosts[n].mac},actions={n}" for n in (1, 2)]
    set_rules(f"in_port=1,actions={first}", f"in_port=2,actions={first}", *onward)
    web, control = connected(client, bound(server, socket.SOCK_STREAM, 80)), log_in(client, server)
    transfer = offer_passive(client, server, *control)()
    offer_passive(client, server, *control)
    stricter = revised(firewall({"action": "drop", "proto": "tcp", "dst_port": 21}))

    before = inside("one", "nft", "--stateless", "list", "ruleset"), notes_of("one"), driver.running()
    with monkeypatch.context() as patch, pytest.raises(DriverError, match="`nft` failed"):
        replacement = namespace.replacement
        patch.setattr(namespace, "replacement", lambda *given: replacement(*given) + "flush table ip absent")
        driver.update(stricter)
    for other in (spec(NAT, addresses=(PUBLIC,)), spec({"kind": "firewall"}), spec(firewall(), tap=True)):
        assert driver.update(other) is None
    assert (
        inside("one", "nft", "--stateless", "list", "ruleset"),
        notes_of("one"),
        driver.running(),
    ) == before

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # as if it was killed there

        def interrupt(_):
            raise KeyboardInterrupt

        patch.setattr(tracking.Tracker, "enforce", interrupt)
        driver.update(stricter)
    assert [instance.revision for instance in driver.running()] == [""]

    passed = driver.counters("one")["passed_packets"]
    assert driver.update(stricter) == [
        Connections(ip_address(client.ip), ip_address(server.ip), 6, 21, None, 2)
    ]
    assert driver.counters("one")["passed_packets"] >= passed > 0
    assert [note["revision"] for note in notes_of("one")] == ["r2"] * 3
    assert driver.update(stricter) == [] and [each.port for each in driver.connections("one")] == [80]
    assert inside("one", "conntrack", "-L", "expect") == ""
    expect_data(*web)
    expect_drop(driver, *control[::-1])
    expect_drop(driver, *transfer)
    assert driver.update(spec(firewall())) == []
    transfer[1].settimeout(5)
    assert transfer[1].recv(100) == b"refused"  # sent again


def test_a_nat_gains_and_loses_addresses(lab):
    driver, server = build(lab), lab.hosts[2]
    many = [IPv4Address("10.0.16.0") + n for n in range(1000)]
    instance = driver.start(spec_of(NAT))
    steer(lab, instance, (PUBLIC, SPARE))
    web = bound(server, socket.SOCK_STREAM, 80)
    kept, _ = (connected(lab.hosts[n], web) for n in (1, 3))
    (ended,) = driver.update(revised({**NAT, "addresses": [*many, PUBLIC]}))
    assert (str(ended.client), ended.address) == (lab.hosts[3].ip, SPARE)
    assert driver.running() == [replace(instance, revision="r2", addresses=(*many, PUBLIC))]
    assert [len(note["addresses"]) for note in notes_of("one")] == [1001] * 3
    expect_data(*kept[::-1])
    steer(lab, instance, (many[500], many[-1]))
    peers = [connected(lab.hosts[n], web)[1].getpeername()[0] for n in (1, 3)]
    assert peers == [str(many[500]), str(many[-1])]


@pytest.mark.parametrize(("release", "kind"), [("10c2b77", "nat"), ("a70f849", "stateful-firewall")])
def test_instances_of_an_earlier_release_hand_over_and_change(lab, release, kind):
    program = {**NAT, "addresses": [PUBLIC]} if kind == "nat" else firewall(*ALLOWED, default="drop")
    pair = Pair(lab, program)
    driver, client, server = pair.driver, pair.client, pair.server
    as_released("one", f"{release}-{kind}")
    as_released("two", f"{'a70f849' if release == '10c2b77' else '10c2b77'}-{kind}")
    assert [instance.actions for instance in driver.running()] == [HANDOVER | {"update"}] * 2
    web = connected(client, bound(server, socket.SOCK_STREAM, 80))
    pair.move()
    expect_data(*web[::-1])
    pair.move("two", "one")
    wider = (
        NAT if kind == "nat" else firewall(*ALLOWED, {"action": "accept", "proto": "icmp"}, default="drop")
    )
    assert driver.update(revised(wider)) == []
    expect_released_form("one")
    expect_data(*web[::-1])
    assert client.ping(server.ip, wait_s=5) == 1
    expect_data(*offer_active(client, server, *log_in(client, server))())
    for id in ("one", "two"):
        assert inside(id, "sysctl", "-n", "net.netfilter.nf_conntrack_tcp_timeout_unacknowledged") == "7440\n"


def test_stateless_functions_of_earlier_releases_change(lab):
    driver = build(lab)
    client, server = lab.hosts[1], lab.hosts[2]
    limiter, wall = {"kind": "limiter", "rate_mbps": 1}, {"kind": "firewall"}
    instances = {
        recording: driver.start(spec(limiter if "limiter" in recording else wall, recording))
        for recording in ("10c2b77-limiter", "10c2b77-firewall", "a70f849-firewall")
    }
    for recording in instances:
        as_released(recording, recording)
    tap = driver.start(spec(limiter, "tap", tap=True))  # which only counts
    assert [instance.actions for instance in driver.running()] == [{"update"}] * 3 + [set()]
    assert driver.update(spec(limiter, tap.id, tap=True)) is None
    with pytest.raises(DriverError, match="has no action `connections`"):
        driver.connections("10c2b77-firewall")

    server.serve_tcp(80)
    for id, instance in instances.items():
        put_inline(lab, instance)
        near = client.connect(server.ip, 80)
        assert client.ping(server.ip, wait_s=5 if "limiter" in id else 0.05) == ("limiter" in id)
        passed = driver.counters(id)["passed_packets"]
        assert driver.update(revised({**limiter, "rate_mbps": 80} if "limiter" in id else wall, id)) == []
        assert driver.counters(id)["passed_packets"] >= passed > 0
        expect_data(near, near)
        assert client.ping(server.ip, wait_s=5) == 1
    for interface in ("in0", "out0"):
        assert "rate 80Mbit" in inside("10c2b77-limiter", "tc", "class", "show", "dev", interface)
    assert inside("10c2b77-limiter", "tc", "qdisc", "show").count("limit 500000b") == 2


def test_without_the_library_no_state_is_offered_and_the_doctor_says_so(lab, monkeypatch):
    monkeypatch.setattr(table, "LIBRARY", "libabsent.so")
    tracking._library.cache_clear()
    driver = build(lab)
    assert driver.start(spec(firewall())).actions == driver.actions == set()
    assert driver.update(revised(firewall())) is None
    ((fault, remedy),) = readiness.faults({"wall": FunctionConfig(run=firewall()).run}, None)
    assert "'wall' cannot hand its connections over" in fault and remedy == "apt-get install conntrack"
