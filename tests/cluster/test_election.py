"""The election and the shared state on a real etcd, one step at a time."""

import shutil
from pathlib import Path

import pytest

from ryu_vnf_app.cluster.contents import Merger, read_contents
from ryu_vnf_app.cluster.election import Election
from ryu_vnf_app.cluster.etcd import EtcdError
from ryu_vnf_app.cluster.local_copy import LocalCopy
from ryu_vnf_app.cluster.state import SharedStore
from ryu_vnf_app.controller.outside import in_place
from ryu_vnf_app.controller.store import State, read_state
from ryu_vnf_app.model.config import Config, Policy
from ryu_vnf_app.model.errors import RunError
from tests.cluster.servers import EtcdServers
from tests.live.harness import wait_for

RELEASED = Path(__file__).parents[1] / "controller/state-v1.json"


def elected(etcd, lease_s=60):
    election = Election(etcd.client(), lease_s, None)
    election.step()
    assert election.tenure.holds()
    return election


def store_of(client, tenure, config=None):
    merger = Merger(client, read_contents(client), config or Config())
    return SharedStore(client, tenure, merger, in_place, print, print)


def stored_state(client):
    return read_contents(client).version.state


def test_a_renewal_just_before_the_key_is_taken_is_waited_out(lab):
    etcd = EtcdServers()
    former, client = elected(etcd, lease_s=1.5), etcd.client()
    later, change, renewed = Election(client, 60, None), client.change, []

    def change_after_a_renewal(*arguments, **options):
        renewed.append(etcd.client().renew(former._lease))
        return change(*arguments, **options)

    client.change = change_after_a_renewal
    wait_for(lambda: later.step() or renewed, "the key to be taken")
    assert not former.tenure.holds()
    assert later.tenure is None or renewed == [False]  # etcd may have been quicker
    generation = former.tenure.generation
    former.step()
    assert former.tenure is None
    later.step()
    assert later.tenure.holds() and later.tenure.generation > generation


def test_a_key_that_is_deleted_by_hand_makes_no_second_leader(lab):
    etcd = EtcdServers()
    former, later = elected(etcd), Election(etcd.client(), 60, None)
    store, tenure = store_of(etcd.client(), former.tenure), former.tenure
    later.step()
    etcd.client().change({}, {}, ["leader"])
    later.step()
    assert tenure.holds() and later.tenure is None
    with pytest.raises(RunError, match="no longer leads"):
        store.update(drained=["fw-a"])
    assert stored_state(etcd.client()).drained == []
    former.step()
    later.step()
    assert not tenure.holds() and later.tenure.holds()


def test_a_released_state_dir_is_taken_over_whole_and_once_and_outlives_etcd(lab, tmp_path):
    etcd, notes, refusals = EtcdServers(), [], []
    shutil.copy(RELEASED, tmp_path / "state.json")
    released = read_state(RELEASED.read_bytes(), "")
    config = Config(functions={name: {} for policy in released.policies for name in policy.chain})

    def take_over(config=config):
        election, client, copy = elected(etcd), etcd.client(), LocalCopy(tmp_path, "lab", in_place)
        merger = Merger(client, copy.exchange(client, notes.append), config)
        refusals[:] = merger.refused.values()
        return election, copy, SharedStore(client, election.tenure, merger, in_place, print, copy.keep)

    def leave(election, copy):
        election.resign()
        copy.store.close()

    election, copy, store = take_over(Config())
    assert not store.state.policies and "unknown function" in str(refusals)
    leave(election, copy)
    election, copy, store = take_over()
    assert store.state == stored_state(etcd.client()) == released and released.policies
    store.update(policies=[])
    leave(election, copy)
    election, copy, store = take_over()
    assert not store.state.policies and len(notes) == 1
    store.update(policies=[Policy(name="later", match={}, chain=[])])
    generation = election.tenure.generation
    leave(election, copy)

    etcd.wipe()
    election, copy, heir = take_over()
    assert heir.state == store.state and election.tenure.generation > generation


def test_a_write_that_was_reported_as_failed_is_undone(lab):
    etcd = EtcdServers()
    client = etcd.client()
    store, change = store_of(client, elected(etcd).tenure), client.change

    def lose_the_answer(*arguments):
        change(*arguments)
        raise EtcdError("no answer in time")

    client.change = lose_the_answer
    with pytest.raises(RunError):
        store.update(drained=["fw-a"])
    client.change = change
    store.update(drained=[])
    assert stored_state(client).drained == []


def test_a_damaged_state_is_set_aside_and_a_newer_one_is_left_alone(lab):
    etcd = EtcdServers()
    client, tenure = etcd.client(), elected(etcd).tenure
    client.change({}, {"state": b'{"version": 3}'})
    with pytest.raises(RunError, match="from a newer release"):
        store_of(client, tenure)
    client.change({}, {"state": b'{"polic'})
    damage = store_of(client, tenure).damage
    assert client.get(damage.split("set aside as ")[1].split(". ")[0]).value == b'{"polic'


def test_the_ceiling_of_policies_is_told_and_a_full_state_of_the_last_release_can_shrink(lab):
    etcd = EtcdServers()
    client, policy = etcd.client(), Policy(name="p", match={"proto": "tcp", "dst_port": 80}, chain=[])
    policies = [policy.model_copy(update={"name": f"policy-{n}"}) for n in range(12_000)]
    client.change({}, {"state": State(policies=policies[:6100]).model_dump_json().encode()})
    store = store_of(client, elected(etcd).tenure)
    store.update(policies=policies[:6101])
    with pytest.raises(RunError, match="the API's 6,101 policies fill that"):
        store.update(policies=policies)
    store.update(policies=policies[1:6101])
    assert stored_state(client).policies == policies[1:6101]
