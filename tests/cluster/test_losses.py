"""Two controllers through random changes, reloads and takeovers, while etcd is restored and wiped.

Whoever steers must have just the policies that were acknowledged last. The controllers are their `Peer`,
`Election` and `Spell`, taken one step at a time, and the switch is the generation that it has seen.
"""

import json
import os
import random
import time
from collections import Counter
from contextlib import suppress
from copy import deepcopy
from itertools import count
from pathlib import Path

import pytest

from ryu_vnf_app.cluster import history
from ryu_vnf_app.cluster.election import Election
from ryu_vnf_app.cluster.eligibility import mark_of
from ryu_vnf_app.cluster.etcd import EtcdError, Stored
from ryu_vnf_app.cluster.local_copy import LocalCopy
from ryu_vnf_app.cluster.peer import Peer
from ryu_vnf_app.cluster.spell import Spell
from ryu_vnf_app.controller.journal import Journal
from ryu_vnf_app.controller.outside import in_place
from ryu_vnf_app.controller.store import read_state
from ryu_vnf_app.model.config import Config, Policy
from ryu_vnf_app.model.errors import RunError
from tests.cluster.servers import QUICK_ELECTIONS, EtcdServers

SEEDS = range(*map(int, os.environ.get("CLUSTER_SEEDS", "0 30").split()))
RELEASED = json.loads(Path(__file__).with_name("released-10c2b77.json").read_text())


class ModelEtcd:
    """Both the server and its client. The same steps also run on a real one."""

    def __init__(self):
        self._leases = count(1)
        self.wipe()

    def client(self):
        return self

    def wipe(self):
        self.keys, self.alive, self.revision = {}, set(), 1

    def back_up(self):
        self._backup = deepcopy((self.keys, self.alive, self.revision))

    def restore(self):
        self.keys, self.alive, self.revision = deepcopy(self._backup)

    def get(self, key):
        return self.keys.get(key)

    def get_many(self, *keys):
        return list(map(self.get, keys))

    def get_all(self, folder):
        return {key: each for key, each in sorted(self.keys.items()) if key.startswith(f"{folder}/")}

    def change(self, unchanged, put, delete=(), leases=None):
        if any(getattr(self.get(key), "revision", 0) != revision for key, revision in unchanged.items()):
            return 0
        self.revision += 1
        self.keys = {key: each for key, each in self.keys.items() if key not in delete}
        self.keys.update({key: Stored(put[key], self.revision, (leases or {}).get(key, 0)) for key in put})
        return self.revision

    def grant(self, seconds):
        self.alive.add(lease := next(self._leases))
        return lease, seconds

    def renew(self, lease):
        return lease in self.alive

    def seconds_left(self, lease):
        return 60 if lease in self.alive else -1

    def revoke(self, lease):
        self.alive.discard(lease)
        self.keys = {key: each for key, each in self.keys.items() if each.lease != lease}


def config_of(edition, **cluster):
    return Config(
        cluster={"etcd": ["http://127.0.0.1:2179"], "name": "lab", **cluster},
        functions={"fw": {}},
        policies=[{"name": f"edition-{edition}", "match": {}, "chain": []}],
    )


class Controller:
    def __init__(self, cluster, folder):
        self.cluster, self.folder, self.peer, self.spell = cluster, folder, None, None
        self.file = 0, time.time()  # its edition, and when it was written

    def start(self, **settings):
        self.etcd, config = self.cluster.etcd.client(), config_of(self.file[0], **settings)
        copy, self.election = LocalCopy(self.folder, "lab", in_place), Election(self.etcd, 60, None)
        self.peer = Peer(self.etcd, copy, config, self.file[1], lambda _: None, lambda: in_place)
        return self

    def stop(self):
        self.step_down()
        self.peer.copy.store.close()
        self.peer = None

    def step_down(self):
        self.election.resign()
        self.spell = None

    @property
    def objection(self):
        return self.peer.objection(self.cluster.seen)

    def keep_up(self):
        self.peer.keep_up(self.spell)
        if self.spell and not self.spell.tenure.holds():
            self.step_down()

    def campaign(self):
        self.election.stands = self.spell is None and not self.objection
        self.election.step()
        if self.spell and not self.spell.tenure.holds():
            self.step_down()
        elif self.election.tenure and not self.spell:
            self._take_over(self.election.tenure)

    def _take_over(self, tenure):
        store = self.peer.take_over(tenure, lambda generation: self.spell and self.cluster.tell(generation))
        spell = store and Spell(tenure, store, Journal())
        if spell and all(spell.admits(*each) for each in self.cluster.seen.items()):
            if store.history.latest >= max(self.cluster.seen.values(), default=0):  # or it is refused
                self.spell = spell
                self.cluster.tell(store.history.latest)
                store.update(switches=[1])
                return
        elif spell and spell.to_outbid:
            self.peer.outbid(store, spell.to_outbid)
        self.step_down()

    def reload(self, edition):
        self.file = edition, time.time()
        self.peer.configure(config_of(edition), self.file[1])
        if self.spell:
            self.spell.store.note_file(self.peer.file)

    @property
    def names(self):
        return [policy.name for policy in self.spell.store.state.policies]

    def put(self, name, port=80):
        policies = {policy.name: policy for policy in self.spell.store.state.policies}
        policies[name] = Policy(name=name, match={"proto": "tcp", "dst_port": port}, chain=["fw"])
        self.spell.store.update(policies=list(policies.values()))

    def remove(self, name):
        self.spell.store.update(
            policies=[each for each in self.spell.store.state.policies if each.name != name]
        )


class Cluster:
    def __init__(self, etcd, folder):
        self.etcd, self.seen = etcd, {}
        self.controllers = [Controller(self, folder / name) for name in "ab"]

    def tell(self, generation):
        self.seen[1] = max(generation, self.seen.get(1, 0))

    @property
    def running(self):
        return [each for each in self.controllers if each.peer]

    @property
    def leader(self):
        return next((each for each in self.running if each.spell), None)

    def lose(self, how):
        """A leader may not notice if its lease comes back. Any other lease ends before anybody leads."""
        how()
        if (key := self.etcd.client().get("leader")) and not any(
            each.spell and each.election._lease == key.lease for each in self.running
        ):
            self.etcd.client().revoke(key.lease)
        if self.leader:
            self.leader.campaign()

    def settle(self):
        for _ in range(4):
            for step in (Controller.keep_up, Controller.campaign):
                for controller in self.running:
                    step(controller)
        return self.leader


def answered_part(state):
    return [each for each in state.policies if each.name != "unanswered"], state.drained


class Havoc(Cluster):
    def __init__(self, seed, etcd, folder):
        super().__init__(etcd, folder)
        self.rng, self.editions, self.happened = random.Random(seed), count(1), Counter()
        self.acknowledged, self.edition = ([], []), 0  # the API's policies and drains, and the file
        for controller in self.controllers:
            controller.start()
        self.settle()
        etcd.back_up()

    def change(self, leader):
        store, name = leader.spell.store, self.rng.choice("pqrs")
        drained = sorted({name}.symmetric_difference(store.state.drained))
        self.rng.choice(
            [
                lambda: leader.put(name, self.rng.randrange(3)),
                lambda: leader.put(name),
                lambda: leader.remove(name),
                lambda: store.update(drained=drained),
            ]
        )()
        self.acknowledged = answered_part(store.state)

    def change_without_an_answer(self, leader):
        """It is reported as failed, and may or may not come to light."""
        change = leader.etcd.change

        def lose_the_answer(*arguments):
            change(*arguments)
            raise EtcdError("no answer in time")

        leader.etcd.change = lose_the_answer
        with suppress(RunError):
            leader.put("unanswered", self.rng.randrange(1000))
        del leader.etcd.change

    def step(self):
        rng, leader, one = self.rng, self.leader, self.rng.choice(self.controllers)
        steps = {"back up": (2, self.etcd.back_up)}
        steps["restore"] = 2, lambda: self.lose(self.etcd.restore)
        steps["wipe"] = 1, lambda: self.lose(self.etcd.wipe)
        if one.peer is None:
            steps["start"] = 6, one.start
        else:
            steps.update(
                {"stop": (3, one.stop), "keep up": (10, one.keep_up), "campaign": (16, one.campaign)}
            )
            steps["reload"] = 2, lambda: one.reload(next(self.editions))
        if leader is not None:
            steps.update({"change": (12, lambda: self.change(leader)), "step down": (2, leader.step_down)})
            steps["no answer"] = 1, lambda: self.change_without_an_answer(leader)
        (name,) = rng.choices(list(steps), [weight for weight, _ in steps.values()])
        steps[name][1]()
        self.happened[name] += 1
        self.happened["held back"] += any(each.objection for each in self.running) and not self.leader
        self.check()

    def check(self):
        assert sum(bool(each.spell) for each in self.running) <= 1
        if (leader := self.leader) is not None:
            assert answered_part(leader.spell.store.state) == self.acknowledged
            assert leader.file[0] >= self.edition
            self.edition = leader.file[0]

    def run(self, steps):
        for _ in range(steps):
            self.step()
        for controller in self.controllers:
            if controller.peer is None:
                controller.start()
        assert self.settle()
        self.check()
        assert not self.etcd.client().get_all("copies")
        return self.happened


@pytest.fixture(autouse=True)
def quick_disk(monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    """Steps follow each other within a millisecond here, where seconds pass between real ones."""
    readings = count(18 * 10**17, 2 * 10**9)
    monkeypatch.setattr(time, "time_ns", lambda: next(readings))
    monkeypatch.setattr(time, "time", lambda: next(readings) / 1e9)


@pytest.mark.parametrize("seed", SEEDS)
def test_no_leader_has_older_policies_than_were_acknowledged(seed, tmp_path, monkeypatch):
    if seed % 3 == 0:
        monkeypatch.setattr(history, "_MOST_GENERATIONS", 40)
    happened = Havoc(seed, ModelEtcd(), tmp_path).run(300)
    assert happened["change"] and happened["restore"] + happened["wipe"]


def test_nor_on_a_real_etcd(lab, tmp_path):
    happened = Havoc(1, EtcdServers(1, QUICK_ELECTIONS), tmp_path).run(150)
    assert all(happened[name] for name in ("change", "restore", "wipe", "held back")), happened


@pytest.fixture
def pair(tmp_path):
    cluster = Cluster(ModelEtcd(), tmp_path)
    first, second = (each.start() for each in cluster.controllers)
    assert cluster.settle() is first
    return cluster, first, second


def test_an_old_copy_waits_for_the_newer_one_or_for_the_operator(pair):
    cluster, first, second = pair
    first.put("exemption")
    cluster.settle()
    second.stop()
    first.remove("exemption")
    first.stop()
    cluster.etcd.wipe()
    second.start()
    assert cluster.settle() is None and f"accept_generation: {cluster.seen[1]}`" in second.objection
    second.stop()
    second.start(accept_generation=cluster.seen[1])
    assert cluster.settle().names == ["exemption"]
    first.start()
    assert cluster.settle().names == []


def test_changes_that_were_made_apart_are_all_kept(pair):
    cluster, first, second = pair
    for name in ("removed", "changed", "disputed"):
        first.put(name)
    cluster.settle()
    second.stop()
    first.remove("removed"), first.put("first's"), first.put("disputed", 1)
    first.stop()
    cluster.etcd.wipe(), cluster.seen.clear()  # the switch has restarted too
    second.start()
    cluster.settle()
    second.put("changed", 2), second.put("second's"), second.put("disputed", 2)
    first.start()
    policies = cluster.settle().spell.store.state.policies
    assert [(each.name, each.match.dst_port[0][0]) for each in policies] == [
        ("changed", 2),
        ("disputed", 2),
        ("first's", 80),
        ("second's", 80),
    ]


def test_a_generation_from_a_fast_clock_is_outbid(pair):
    cluster, first, _ = pair
    first.put("kept")
    cluster.seen[1] = ahead = cluster.seen[1] + 10**10
    cluster.lose(cluster.etcd.wipe)
    leader = cluster.settle()
    assert leader.spell.tenure.generation > ahead and leader.names == ["kept"]
    cluster.lose(cluster.etcd.wipe)
    assert cluster.settle().spell.tenure.generation > ahead


def test_a_damaged_state_is_replaced_by_a_copy(pair):
    cluster, first, _ = pair
    first.put("kept")
    cluster.etcd.change({}, {"state": b"{"})
    leader = cluster.settle()
    assert leader.names == ["kept"] and "copy has taken its place" in leader.spell.store.damage


def test_a_standby_with_an_older_file_leads_only_once_it_is_reloaded(pair):
    cluster, first, second = pair
    first.reload(1)
    first.stop()
    assert cluster.settle() is None and "its file has older policies" in second.objection
    second.reload(0)
    assert cluster.settle() is second


def test_the_mark_of_a_file_is_the_same_in_every_release():
    policy = {
        "name": "web",
        "match": {"src": "10.0.0.0/8", "proto": "tcp", "dst_port": [80, 443]},
        "chain": [],
    }
    assert mark_of(Config(policies=[policy]), 0).digest == "4ab9905b47a81ce7"


def test_what_10c2b77_stored_opens_whole_and_its_leader_may_go_on_writing(tmp_path):
    cluster, released = Cluster(ModelEtcd(), tmp_path), read_state(RELEASED["etcd"]["state"].encode(), "")
    cluster.etcd.change({}, {key: text.encode() for key, text in RELEASED["etcd"].items()})
    cluster.etcd.back_up()
    cluster.seen[1], (first, second) = int(RELEASED["etcd"]["generation"]), cluster.controllers
    for controller in (first, second):
        controller.folder.mkdir()
        for name, text in RELEASED["state_dir"].items():
            (controller.folder / name).write_text(text)
    first.start().keep_up()
    assert first.peer.newest.state == released and len(released.policies) == 2
    remaining = released.model_copy(update={"policies": released.policies[1:]})
    cluster.etcd.change({}, {"state": remaining.model_dump_json().encode()})
    assert cluster.settle().spell.store.state == remaining
    first.put("later")
    cluster.lose(cluster.etcd.restore)
    second.start()
    assert cluster.settle().names == ["web", "later"]
    written = json.loads(cluster.etcd.get("state").value)
    assert written.keys() == json.loads(RELEASED["etcd"]["state"]).keys()
