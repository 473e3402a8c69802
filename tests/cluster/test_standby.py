"""Two controllers on a three-member etcd, under traffic."""

import json
import signal

import pytest

from ryu_vnf_app.model.errors import RunError
from ryu_vnf_app.vnf.processes import run
from tests.cluster.servers import EtcdServers, Member, connect_switches, leader_of, writers
from tests.live.connections import SHORT_TIMERS, Connection, expect_alive, firewall, nat
from tests.live.harness import wait_for
from tests.live.machine import CONTROLLER, Machine
from tests.vnf.bench import leftovers


def test_no_fault_of_a_leader_or_of_etcd_loses_a_packet_or_makes_two_writers(lab):
    lab.build("linear,2,5")
    lab.appliance("fw-a", "fw", 1)
    lab.appliance("ids-a", "ids", 2)
    blocking = {"kind": "firewall", "rules": [{"action": "drop", "proto": "udp", "dst_port": 23}]}
    lab.config["functions"]["filter"] = {"run": blocking}
    lab.config["sites"] = [{"switch": 2}]
    lab.config["timers"] = {"instance_idle_s": 0.5}
    etcd, server, clients = EtcdServers(3), lab.hosts[10], iter(lab.hosts.values())
    members = [
        Member(lab, number, etcd.settings(f"127.0.{number}.1"), manager).start()
        for number, manager in ((1, "ryu"), (2, "osken"))
    ]
    connect_switches(lab, *members)
    policy = {"name": "all", "match": {"dst": server.ip}, "chain": ["fw", "filter", "ids"], "symmetric": True}
    leader_of(*members).ask("/v1/policies", "POST", policy)
    client = next(clients)
    streams, blocked = [lab.stream(client, server, 100)], lab.stream(client, server, 23)
    lab.wait_for_answers(*streams)
    instance = sorted(leftovers())

    def roles():
        leader = leader_of(*members)
        (standby,) = set(members) - {leader}
        wait_for(lambda: standby.status().get("leader") == leader.url, "the standby to name the leader")
        return leader, standby

    def start_a_flow():
        streams.append(lab.stream(next(clients), server, 100 + len(streams), per_second=20))
        lab.wait_for_answers(streams[-1])

    with lab.no_loss(streams[0]):
        leader, standby = roles()
        with pytest.raises(RunError, match=f"503.*is a standby, and the leader is {leader.url}"):
            standby.ask("/v1/policies/all", "DELETE")
        assert f"standby; the leader is {leader.url}" in lab.vnfctl("status", "--url", standby.url).stdout
        assert "vnf_leader 0" in standby.ask("/metrics") and "vnf_leader 1" in leader.ask("/metrics")

        leader.process.send_signal(signal.SIGSTOP)
        start_a_flow()
        leader.process.send_signal(signal.SIGCONT)
        leader, standby = roles()

        leader.cut_off()
        wait_for(lambda: "no answer in time" in leader.alarms("etcd"), "an alarm")
        start_a_flow()
        assert leader.status()["role"] == "standby" and standby.status()["role"] == "leader"
        leader.join_again()
        roles()

        lost = etcd.raft_leader()
        etcd.kill(lost)
        start_a_flow()
        leader_of(*members)

        second = lost % 3 + 1
        etcd.kill(second)
        wait_for(lambda: all(member.alarms("etcd") for member in members), "an alarm on both")
        assert [member.status()["role"] for member in members] == ["standby"] * 2
        lab.wait_for_answers(*streams)
        etcd.start(lost, second)
        start_a_flow()

        leader, standby = roles()
        leader.process.kill()
        start_a_flow()
        assert leader_of(standby).ask("/v1/policies/all")["flows"] == len(streams)

    assert sorted(leftovers()) == instance and blocked.sent and not blocked.arrived
    for stream in streams:
        lab.expect_chain(stream, ["fw", "ids"], symmetric=True)
    masters, strays = writers()
    assert len(masters) >= 6 and strays == []  # five tenures, and the policy


def test_a_standby_adopts_quiet_connections_and_remote_instances_and_starts_more_there(lab, tmp_path):
    lab.build("linear,1,3")
    machine = Machine(lab, 2, tmp_path)
    blocking = {"kind": "firewall", "rules": [{"action": "drop", "proto": "udp", "dst_port": 23}]}
    lab.config["functions"]["fw"] = {"run": blocking, "max_flows": 1}
    lab.config["functions"].update(guard={"run": firewall(22)}, nat={"run": nat(2)})
    lab.config["sites"] = [
        {**machine.site, "functions": ["fw"]},
        {"switch": 1, "functions": ["guard", "nat"]},
    ]
    lab.config["timers"] = SHORT_TIMERS
    server = lab.hosts[3]
    for number, name in enumerate(("guard", "nat"), 1):
        lab.policy(name, [name], symmetric=True, src=lab.hosts[number].ip, proto="tcp")
    lab.policy("all", ["fw"], symmetric=True, dst=server.ip, proto="udp")
    etcd = EtcdServers()
    members = [Member(lab, number, etcd.settings()).start() for number in (1, 2)]
    connect_switches(lab, *members)
    machine.run("ovs-vsctl", "set-controller", "s2", *(f"tcp:{CONTROLLER}:665{n}" for n in (1, 2)))
    leader = leader_of(*members)
    (standby,) = set(members) - {leader}
    quiet = [Connection(lab.hosts[number], server) for number in (1, 2)]
    established = lab.stream(lab.hosts[1], server, 7)
    lab.wait_for_answers(established)
    wait_for(lambda: {each["policy"] for each in leader.ask("/v1/flows")} <= {"all", None}, "flows to expire")
    (first,), local = machine.instances(), sorted(leftovers())

    with lab.no_loss(established):
        leader.process.kill()
        passed, blocked = (lab.stream(lab.hosts[2], server, port) for port in (8, 23))
        lab.wait_for_answers(passed)
        leader_of(standby)

    assert len(now := machine.instances()) == 2 and first in now and sorted(leftovers()) == local
    expect_alive(*quiet)
    assert blocked.sent and not blocked.arrived


def test_a_switch_shuts_out_a_leader_that_etcd_still_takes_for_one(lab):
    """As if the first had lost track of time: two clusters, so that only the generation ids decide."""
    lab.build("linear,1,2")
    etcd = EtcdServers()
    first = Member(lab, 1, etcd.settings(lease_s=30)).start()
    connect_switches(lab, first)
    leader_of(first)
    second = Member(lab, 2, etcd.settings(name="other", lease_s=30)).start()
    connect_switches(lab, first, second)
    leader_of(second)
    wait_for(lambda: "has seen a higher generation id" in first.alarms("role"), "an alarm")
    assert lab.hosts[1].ping(lab.hosts[2].ip, wait_s=10) == 1
    assert writers() == ([1, 2], [])


def test_a_standby_brings_its_state_dir_warns_of_another_file_and_takes_over_on_sigterm(lab):
    lab.build("linear,1")
    etcd = EtcdServers()
    first, second = (Member(lab, number, etcd.settings(lease_s=60)) for number in (1, 2))
    connect_switches(lab, first.start())
    leader_of(first).ask("/v1/policies", "POST", {"name": "new", "match": {}, "chain": []})
    second.state_dir.mkdir()
    old = {"version": 1, "policies": [{"name": "old", "match": {}, "chain": []}]}
    (second.state_dir / "state.json").write_text(json.dumps(old))
    second.start(policies=[{"name": "only-here", "match": {}, "chain": []}])
    connect_switches(lab, first, second)

    def stored(member):
        file = member.state_dir / "state.json"
        return file.exists() and [policy["name"] for policy in json.loads(file.read_text())["policies"]]

    wait_for(lambda: stored(first) == stored(second) == ["new", "old"], "both to hold both policies")
    leader = leader_of(first, second)
    (standby,) = {first, second} - {leader}
    wait_for(lambda: "differs from the leader's in `policies`" in standby.alarms("cluster"), "an alarm")
    for member in (first, second):
        member.write_config(policies=[{"name": "file", "match": {}, "chain": []}])
        member.ask("/v1/reload", "POST")
    wait_for(lambda: not standby.alarms("cluster"), "the alarm to clear")
    leader.process.terminate()  # the wait below is shorter than its lease
    assert [each["policy"]["name"] for each in leader_of(standby).ask("/v1/policies")] == [
        "new",
        "old",
        "file",
    ]
    assert leader.process.wait(30) == -signal.SIGTERM


def certificate(folder, name, subject, *more):
    key, file = folder / f"{name}.key", folder / f"{name}.crt"
    words = [
        "req",
        "-x509",
        "-newkey",
        "ec",
        "-pkeyopt",
        "ec_paramgen_curve:P-256",
        "-nodes",
        "-subj",
        subject,
    ]
    run(["openssl", *words, "-keyout", str(key), "-out", str(file), *map(str, more)])
    return file, key


def test_etcd_with_tls_client_certificates_and_a_password(lab, tmp_path):
    lab.build("linear,1")
    ca, ca_key = certificate(tmp_path, "ca", "/CN=lab", "-addext", "keyUsage=keyCertSign")
    signed = ["-CA", ca, "-CAkey", ca_key, "-addext", "basicConstraints=CA:FALSE"]
    server = certificate(tmp_path, "etcd", "/O=lab", *signed, "-addext", "subjectAltName=IP:127.0.0.1")
    own, key = certificate(tmp_path, "controller", "/O=lab", *signed)
    flags = [f"--cert-file={server[0]}", f"--key-file={server[1]}", f"--trusted-ca-file={ca}"]
    etcd = EtcdServers(1, [*flags, "--client-cert-auth", "--bcrypt-cost=4"], ca=ca, certificate=own, key=key)
    keys = {"key": "L3J5dS12bmYtYXBwL2xhYi8=", "range_end": "L3J5dS12bmYtYXBwL2xhYjA="}  # /ryu-vnf-app/lab/*
    for name in ("root", "vnf"):
        etcd.post("/auth/user/add", name=name, password=f"{name} sécret")
        etcd.post("/auth/role/add", name=name)
        etcd.post("/auth/user/grant", user=name, role=name)
    etcd.post("/auth/role/grant", name="vnf", perm={"permType": "READWRITE", **keys})
    etcd.post("/auth/enable")
    (tmp_path / "right").write_text("vnf sécret\r\n")
    (tmp_path / "wrong").write_text("guess")
    login = {"user": "vnf", "password_file": tmp_path / "right"}
    for changes, cause in (
        ({}, "user name is empty"),
        ({**login, "password_file": tmp_path / "wrong"}, "invalid user ID or password"),
        ({**login, "name": "other"}, "permission denied"),
        ({**login, "ca": certificate(tmp_path, "other", "/CN=other")[0]}, "certificate verify failed"),
    ):
        with pytest.raises(RunError, match=cause):
            etcd.client(**changes).get("leader")
    client = etcd.client(**login)
    client._members[0][1].session.headers["Authorization"] = "expired.1"
    assert client.get("leader") is None

    members = [Member(lab, n, etcd.settings(**login), name).start() for n, name in ((1, "ryu"), (2, "osken"))]
    connect_switches(lab, *members)
    leader = leader_of(*members)
    leader.ask("/v1/policies", "POST", {"name": "kept", "match": {}, "chain": []})
    leader.process.kill()
    members.remove(leader)
    assert leader_of(*members).ask("/v1/policies/kept")["source"] == "api"
    assert "ok      cluster: etcd answers at https" in lab.vnfctl("doctor", members[0].file).stdout
