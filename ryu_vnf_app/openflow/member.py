"""A controller of a cluster. It stands by until etcd makes it the leader, and then starts as after a restart.

When its tenure ends, for whatever reason, it drops all that it knew and stands by again.
"""

from __future__ import annotations

import logging
import socket
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import eventlet.semaphore

from ryu_vnf_app.cluster.election import Election, Tenure, clock
from ryu_vnf_app.cluster.etcd import Etcd, EtcdError
from ryu_vnf_app.cluster.operations import MemberOperations
from ryu_vnf_app.cluster.state import LocalCopy, SharedStore
from ryu_vnf_app.cluster.upkeep import Upkeep
from ryu_vnf_app.controller.admin.operations import note_refused_reload, note_reload, with_policies
from ryu_vnf_app.controller.journal import Journal
from ryu_vnf_app.controller.planning.optimising import Planner
from ryu_vnf_app.model.config import Cluster, Config
from ryu_vnf_app.model.errors import InputError, RunError
from ryu_vnf_app.openflow.assembly import MANAGER, assemble, stop
from ryu_vnf_app.openflow.blocking import in_a_thread
from ryu_vnf_app.openflow.collector import collect_everything
from ryu_vnf_app.openflow.framework import hub
from ryu_vnf_app.openflow.roles import Roles
from ryu_vnf_app.vnf.fence import Mandate

log = logging.getLogger("ryu_vnf_app")
T = TypeVar("T")
_WATCH_S, _UPKEEP_S = 0.02, 1
_ABSTAIN_S = 5  # after it could not start as the leader, so that another can


def _api_url(config: Config, cluster: Cluster) -> str | None:
    if cluster.url is not None or not config.api.enabled:
        return cluster.url
    listen = config.api.listen
    host = socket.gethostname() if listen.is_unspecified else f"[{listen}]" if listen.version == 6 else listen
    return f"http://{host}:{config.api.port}"


class _InTurn:
    """Runs the calls of green threads one after another."""

    def __init__(self) -> None:
        self._turn = eventlet.semaphore.Semaphore()

    def __call__(self, work: Callable[[], T]) -> T:
        with self._turn:
            return work()


class Member:
    def __init__(self, config: Config, read_config: Callable[[], Config], planner: Planner) -> None:
        assert config.cluster is not None
        cluster, planning = config.cluster, _InTurn()  # a former tenure's job may still be running
        self._first = self._config = self._last_read = config
        self._read_config, self._lease_s = read_config, cluster.lease_s
        self._planner: Planner = lambda job: planning(partial(planner, job))
        self._etcd, self._journal = Etcd(cluster, cluster.lease_s / 2), Journal()
        self._copy, self._copying = LocalCopy(config.state_dir, in_a_thread), _InTurn()
        self._upkeep = Upkeep(self._etcd, self._copy, config)
        self._election = Election(
            Etcd(cluster, cluster.lease_s / 4), cluster.lease_s, _api_url(config, cluster)
        )
        self._tenure: Tenure | None = None  # while a controller runs under it
        self._answered_at, self._resigned = clock(), False
        self.roles = Roles()
        self.operations = MemberOperations(self._election, self._journal, MANAGER, self._reload)
        if self._copy.store.damage is not None:
            self._journal.alarm("store", "damaged", self._copy.store.damage, clock() + 3600)

    def run(self) -> None:
        self._note(
            f"this controller is a standby of cluster {self._first.cluster and self._first.cluster.name}"
        )
        hub.spawn(self._forever, self._campaign)
        hub.spawn(self._forever, self._keep_up)
        self._forever(self._follow)

    def resign(self) -> None:
        """So that a standby need not wait for the lease."""
        self._election.stands, self._resigned = False, True
        self._election.resign()

    @staticmethod
    def _forever(turn: Callable[[], float]) -> None:
        """`turn` returns the pause before the next."""
        try:
            while True:
                hub.sleep(turn())
        except Exception:
            log.exception("the cluster has failed")
            stop(1, "stopped after an internal error")

    def _note(self, message: str) -> None:
        self._journal.note("cluster", message)

    def _campaign(self) -> float:
        try:
            self._election.step()
        except RunError as error:
            if clock() > self._answered_at + self._lease_s:
                self._election.leader = None
                consequence = "This controller cannot lead. Established flows go on; new ones need a leader"
                self._journal.set_alarms("etcd", {"etcd": f"{error}. {consequence}"})
        else:
            self._answered_at = clock()
            self._journal.set_alarms("etcd", {})
        return self._election.pause_s

    def _keep_up(self) -> float:
        def work() -> dict[str, str]:
            self._copy.offer(self._etcd, self._note)
            return self._upkeep.run(self._tenure)

        try:
            self._journal.set_alarms("cluster", self._copying(work))
        except EtcdError:
            pass  # the election says so
        except RunError as error:
            self._journal.set_alarms("cluster", {"state": str(error)})
        self._journal.expire(clock())
        return _UPKEEP_S

    def _follow(self) -> float:
        tenure, leader = self._election.tenure, self._election.leader
        if tenure is None or not tenure.holds():
            if leader is not None:
                self.roles.stand_by(leader.generation)
            return _WATCH_S
        self._election.stands = False
        try:
            self._lead(tenure)
        except (InputError, RunError) as error:
            tenure.end()
            self._journal.alarm(
                "takeover", "failed", f"this controller could not take over: {error}", clock() + 30
            )
            hub.sleep(_WATCH_S if isinstance(error, EtcdError) else _ABSTAIN_S)
        else:
            collect_everything()
        self._election.stands = not self._resigned
        return 0

    def _lead(self, tenure: Tenure) -> None:
        """Returns when the tenure is over."""
        self._copying(partial(self._copy.offer, self._etcd, self._note))
        store = SharedStore(self._etcd, tenure, self._config, _InTurn())
        mandate = Mandate(tenure.generation, tenure.holds)
        channel, operations = assemble(self._config, self._read, store, self._planner, mandate)
        journal = channel.controller.world.journal
        journal.events, journal.counters = (
            self._journal.events,
            self._journal.counters,
        )  # they outlast tenures
        journal.counters["takeovers"] += 1
        self._note(f"this controller is the leader, with generation {tenure.generation}")
        for name in store.offers.overruled:
            journal.note("cluster", f"a state_dir had another policy {name}; the cluster's holds", "warning")
        self._tenure, self.operations.leading = tenure, operations
        self.roles.lead(channel, tenure.generation)
        running = hub.spawn(channel.run)
        while tenure.holds():
            self._journal.set_alarms("role", self.roles.refusals)
            hub.sleep(_WATCH_S)
        self._tenure = self.operations.leading = None
        self.roles.stand_by(tenure.generation)
        self._journal.set_alarms("role", {})
        self._journal.note("cluster", "this controller no longer leads, and is a standby", "warning")
        running.wait()

    def _read(self) -> Config:
        self._last_read = self._read_config()
        return self._last_read

    def _reload(self) -> None:
        if self.operations.leading is not None:
            self.operations.leading.reload()
            self._journal.set_alarms("reload", {})
        else:
            self._reload_as_standby()
        self._config = self._last_read.model_copy(update={"state_dir": self._first.state_dir})
        self._upkeep = Upkeep(self._etcd, self._copy, self._config)

    def _reload_as_standby(self) -> None:
        try:
            config = in_a_thread(self._read)
            with_policies(config, self._copy.store.state.policies)
        except InputError as error:
            note_refused_reload(self._journal, error)
            raise
        note_reload(self._journal, config, self._first)
