"""The `command` driver's protocol."""

import json
import socket
import sys
from concurrent.futures import ThreadPoolExecutor
from ipaddress import IPv4Address, ip_address, ip_network
from pathlib import Path

import pytest

from ryu_vnf_app.model.config import Site
from ryu_vnf_app.vnf import make_driver
from ryu_vnf_app.vnf.driver import HANDOVER, Connections, DriverError, Running, Selection
from tests.live.harness import wait_for
from tests.vnf.bench import build, leftovers, put_inline, spec
from tests.vnf.handover import EVERYONE, Pair
from tests.vnf.talk import bound, connected, expect_data


def scripted(folder, on_start, timeout_s=20):
    """A driver whose executable notes each call in `calls`, and runs `on_start` for a start."""
    script = f'cd "$0"; echo "$1" "$(cat)" >>calls; if [ "$1" = start ]; then {on_start}; fi'
    site = Site(switch=1, driver="command", command=["sh", "-c", script, str(folder)], timeout_s=timeout_s)
    return make_driver(site, 1, None)


def calls(folder):
    lines = (folder / "calls").read_text().splitlines()
    return [(action, json.loads(request)) for action, request in (line.split(" ", 1) for line in lines)]


def test_a_start_is_asked_and_answered_in_json(tmp_path):
    driver = scripted(tmp_path, """echo '{"version": 1, "ports": [7, "tap3"], "more": 1}'; sleep 3 & :""")
    address = IPv4Address("10.0.9.1")
    started = driver.start(spec(None, "$(a) b", (address,), resources={"cpu": 2}))
    assert started == Running("$(a) b", "f", 1, (7, "tap3"), "r1", (address,))
    request = {"version": 1, "switch": "0000000000000001", "id": "$(a) b", "function": "f", "revision": "r1"}
    request.update(probe=True, run=None)
    assert calls(tmp_path) == [
        ("start", {**request, "addresses": ["10.0.9.1"], "tap": False, "resources": {"cpu": 2}})
    ]


@pytest.mark.parametrize(
    ("on_start", "reason"),
    [
        ("echo out of memory >&2; exit 3", "`sh start` failed with status 3: out of memory"),
        ("echo started", "bad answer: Invalid JSON"),
        ("""echo '{"version": 2, "ports": [1]}'""", "bad answer: version"),
        ("""echo '{"version": 1, "ports": []}'""", "bad answer: ports"),
        ("""echo '{"version": 1, "ports": [0, 1]}'""", "bad answer: ports.0"),
        ("""echo '{"version": 1, "ports": [4, 4]}'""", "named port 4 twice"),
        ("head -c 5000000 /dev/zero", "printed more than 4 MiB"),
    ],
)
def test_a_failed_start_says_why_and_is_followed_by_a_stop(tmp_path, on_start, reason):
    with pytest.raises(DriverError, match=reason):
        scripted(tmp_path, on_start).start(spec(None))
    assert [action for action, _ in calls(tmp_path)] == ["start", "stop"]


def test_a_start_that_hangs_is_ended_with_its_children(tmp_path):
    with pytest.raises(DriverError, match=r"did not finish within 0\.5 s"):
        scripted(tmp_path, "sleep 60 & echo $! >child; wait", timeout_s=0.5).start(spec(None))
    child = Path("/proc", (tmp_path / "child").read_text().strip(), "cwd")
    wait_for(lambda: not child.exists(), "its child to end", 5)


@pytest.mark.parametrize("change", ["start", "stop"])
@pytest.mark.parametrize("reading_first", [False, True])
def test_counters_that_overlap_a_start_or_stop_are_refused(tmp_path, change, reading_first):
    held = "counters" if reading_first else change
    script = f"""cd "$0"; if [ "$1" = {held} ]; then touch begun; until [ -e go ]; do sleep 0.01; done; fi
        echo '{{"version": 1, "ports": [1], "counters": {{"passed": 3}}}}'"""
    driver = make_driver(
        Site(switch=1, driver="command", command=["sh", "-c", script, str(tmp_path)]), 1, None
    )

    def read():
        with pytest.raises(DriverError, match="'one' is starting or stopping"):
            driver.counters("one")

    def alter():
        driver.start(spec(None)) if change == "start" else driver.stop("one")

    first, second = (read, alter) if reading_first else (alter, read)
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(first)
        try:
            wait_for((tmp_path / "begun").exists, "the first call")
            second()
        finally:
            (tmp_path / "go").touch()
        waiting.result()
    assert driver.counters("one") == {"passed": 3}


def test_a_missing_executable_is_named():
    with pytest.raises(DriverError, match="cannot run /no/driver: No such file"):
        make_driver(Site(switch=1, driver="command", command=["/no/driver"]), 1, None).running()


def test_the_example_runs_an_instance(lab, pytestconfig):
    command = [sys.executable, str(pytestconfig.rootpath / "configs/example-driver.py")]
    driver = build(lab, driver="command", command=command)
    started = driver.start(spec(None))
    assert driver.running() == [started]
    put_inline(lab, started)
    lab.wait_for_answers(lab.stream(lab.hosts[1], lab.hosts[2], 7, size=1472))
    assert driver.counters("one")["passed_packets"] >= 6
    driver.stop("one")
    driver.stop("one")
    assert not driver.running() and not leftovers()


def answering(folder, **answers):
    """A driver whose executable notes each call in `calls`, and has a fixed answer to each action."""
    for action, answer in answers.items():
        (folder / action).write_text(json.dumps({"version": 1, **answer}))
    script = 'cd "$0"; echo "$1" "$(cat)" >>calls; cat "$1"'
    return make_driver(Site(switch=1, driver="command", command=["sh", "-c", script, str(folder)]), 1, None)


def listed(id, **more):
    return {"id": id, "function": "f", "ports": [1, 2], **more}


@pytest.mark.parametrize("more", [{}, {"actions": "of another meaning"}])
def test_a_driver_that_announces_nothing_is_sent_no_optional_action(tmp_path, more):
    driver = answering(tmp_path, list={"instances": [listed("one", **more)], **more})
    assert driver.update(spec(None)) is None
    for call, *arguments in (
        (driver.connections,),
        (driver.export_state, EVERYONE),
        (driver.import_state, "", True),
        (driver.forget, EVERYONE),
    ):
        with pytest.raises(DriverError, match="has not announced"):
            call("one", *arguments)
    assert not driver.actions and [action for action, _ in calls(tmp_path)] == ["list"]


def test_an_instance_has_the_sites_actions_unless_it_names_its_own(tmp_path):
    instances = [listed("a"), listed("b", actions=[]), listed("c", actions=["update", "teleport"])]
    driver = answering(
        tmp_path, list={"instances": instances, "actions": sorted(HANDOVER)}, start={"ports": [1]}
    )
    assert [instance.actions for instance in driver.running()] == [HANDOVER, set(), {"update"}]
    assert driver.start(spec(None)).actions == driver.actions == HANDOVER


def test_state_is_carried_in_json_and_may_be_large(tmp_path):
    state, group = "s" * (5 << 20), {"client": "fd00::1", "server": "fd00::2"}
    driver = answering(
        tmp_path,
        list={"instances": [listed("one")], "actions": sorted(HANDOVER)},
        export={"state": state},
        forget={"connections": [group]},
        connections={"connections": [{**group, "port": -1}]},
        **{"import": {}},
    )
    selection = Selection((ip_network("fd00::/64"),), (ip_network("fd00::3"),))
    assert driver.import_state("one", driver.export_state("one", selection), False) == []
    assert driver.forget("one", selection) == [Connections(ip_address("fd00::1"), ip_address("fd00::2"))]
    common = {"version": 1, "switch": "0000000000000001", "id": "one"}
    chosen = {**common, "clients": ["fd00::/64"], "excepted": ["fd00::3/128"]}
    assert calls(tmp_path)[1:] == [
        ("export", chosen),
        ("import", {**common, "state": state, "final": False}),
        ("forget", {**chosen, "address": None, "rules": None}),
    ]
    with pytest.raises(DriverError, match="`sh connections` gave a bad answer: port"):
        driver.connections("one")


def test_the_stateful_example_hands_its_state_over(lab, pytestconfig):
    command = [sys.executable, str(pytestconfig.rootpath / "configs/example-stateful-driver.py")]
    pair = Pair(lab, None, driver="command", command=command)
    client, server = pair.ends
    near, far = connected(client, bound(server, socket.SOCK_STREAM, 80))
    pair.steer("two")
    assert server.ping(client.ip, wait_s=0.1) == 0
    assert pair.move() == [Connections(ip_address(client.ip), ip_address(server.ip))]
    expect_data(far, near)
    assert pair.driver.connections("one") == []
