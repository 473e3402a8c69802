"""Real controllers, on an etcd that loses its data or is in trouble. They are judged by packets."""

import json
import os
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from ryu_vnf_app.cluster.etcd import EtcdError
from ryu_vnf_app.model.errors import RunError
from tests.cluster.servers import QUICK_ELECTIONS, EtcdServers, Member, connect_switches, leader_of
from tests.live.harness import wait_for


def names(member):
    return [each["policy"]["name"] for each in member.ask("/v1/policies")]


def test_no_packet_goes_by_policies_that_a_restore_or_an_old_copy_brings_back(lab):
    lab.build("linear,1,3")
    lab.appliance("fw-a", "fw", 1)
    etcd, (client, later_client, server) = EtcdServers(1, QUICK_ELECTIONS), lab.hosts.values()
    members = [Member(lab, n, etcd.settings(), name).start() for n, name in ((1, "ryu"), (2, "osken"))]
    connect_switches(lab, *members, logged=False)
    leader = leader_of(*members)
    etcd.back_up()
    leader.ask("/v1/policies", "POST", {"name": "exempt", "match": {"src": later_client.ip}, "chain": []})
    leader.ask("/v1/policies", "POST", {"name": "guard", "match": {"dst": server.ip}, "chain": ["fw"]})
    stream = lab.stream(client, server, 7)
    lab.wait_for_answers(stream)
    with lab.no_loss(stream):
        etcd.restore()
        wait_for(lambda: b"guard" in etcd.client().get("state").value, "etcd to be given the policy again")
        leader = leader_of(*members)
    assert names(leader) == ["exempt", "guard"]

    (standby,) = set(members) - {leader}
    wait_for(
        lambda: (file := standby.state_dir / "state.json").exists() and "guard" in file.read_text(), "a copy"
    )
    standby.process.kill()
    leader.ask("/v1/policies/exempt", "DELETE")
    leader_of(leader).process.kill()
    etcd.wipe()
    connect_switches(lab, standby.start(), logged=False)
    later = lab.stream(later_client, server, 8)
    wait_for(lambda: "which etcd has lost" in standby.alarms("outdated"), "an alarm")
    assert standby.status()["role"] == "standby" and not later.arrived
    leader.start()
    wait_for(leader.status, "the former leader")
    wait_for(lambda: not standby.alarms("outdated"), "the alarm to clear")
    connect_switches(lab, *members, logged=False)
    lab.wait_for_answers(later)
    assert names(leader_of(*members)) == ["guard"]
    assert any("policy exempt was removed" in each["message"] for each in leader.ask("/v1/events"))
    for each in (stream, later):
        lab.expect_chain(each, ["fw"])


def test_a_reload_holds_through_a_takeover_and_a_fast_clock_shuts_nobody_out(lab):
    lab.build("linear,1")
    etcd = EtcdServers(1, QUICK_ELECTIONS)
    etcd.client().change({}, {"generation": b"%d" % ((time.time() + 86400) * 1000)})
    first, second = (Member(lab, number, etcd.settings()) for number in (1, 2))
    connect_switches(lab, first.start(), logged=False)
    leader_of(first).process.kill()
    etcd.wipe()
    connect_switches(lab, second.start(), logged=False)
    leader_of(second)
    wait_for(lambda: second.status()["switches"] == 1, "the switch to accept it")
    connect_switches(lab, first.start(), second, logged=False)
    wait_for(
        lambda: not etcd.client().get_all("copies") and first.status()["leader"], "the copies to be merged"
    )
    leader = leader_of(first, second)
    (standby,) = {first, second} - {leader}

    # Only the leader is reloaded, and the standby finds the same policies in its own file.
    for member in (standby, leader):
        member.write_config(policies=[{"name": "one", "match": {}, "chain": []}])
    leader.ask("/v1/reload", "POST")
    wait_for(lambda: standby.status()["counters"].get("reloads"), "the standby to follow")

    # The standby's file is a pipe, so its reload lasts until it has been elected.
    standby.write_config(policies=[{"name": "two", "match": {}, "chain": []}])
    text = standby.file.read_text()
    standby.file.unlink()
    os.mkfifo(standby.file)
    with ThreadPoolExecutor() as threads:
        reloading = threads.submit(standby.ask, "/v1/reload", "POST")
        with standby.file.open("w") as pipe:
            leader.process.terminate()
            wait_for(lambda: standby.status()["leader"] == standby.url, "the standby to be elected")
            pipe.write(text)
        reloading.result()
    assert names(leader_of(standby)) == ["two"]


def test_a_lengthened_lease_and_a_full_etcd_are_told_while_it_still_leads(lab):
    lab.build("linear,1")
    etcd = EtcdServers(
        1, ["--election-timeout=2000", "--heartbeat-interval=10", "--quota-backend-bytes=500000"]
    )
    member = Member(lab, 1, etcd.settings()).start()
    connect_switches(lab, member, logged=False)
    wait_for(
        lambda: "lengthened the leader's lease to 3 s" in leader_of(member).alarms("cluster"), "an alarm"
    )
    assert "full" not in member.alarms("cluster")
    with pytest.raises(EtcdError, match="space exceeded"):
        etcd.client().change({}, {"ballast": bytes(1_000_000)})
    wait_for(lambda: "etcd is full" in member.alarms("cluster"), "an alarm")
    with pytest.raises(RunError, match="space exceeded"):
        member.ask("/v1/policies", "POST", {"name": "refused", "match": {}, "chain": []})
    etcd.post("/maintenance/alarm", action="DEACTIVATE", alarm="NOSPACE", memberID=member_id(etcd))
    wait_for(lambda: "full" not in member.alarms("cluster"), "the alarm to clear")
    assert names(member) == [] and json.loads(etcd.client().get("state").value)["policies"] == []


def member_id(etcd):
    return etcd.post("/maintenance/status")["header"]["member_id"]
