"""A controller of a cluster. It stands by until etcd makes it the leader, and then starts as after a restart.

When its tenure ends, for whatever reason, it drops all that it knew and stands by again.
"""

from __future__ import annotations

import logging
import math
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TypeVar

import eventlet.semaphore

from ryu_vnf_app.cluster.election import Election, Tenure, clock
from ryu_vnf_app.cluster.eligibility import mark_of
from ryu_vnf_app.cluster.etcd import Etcd, EtcdError
from ryu_vnf_app.cluster.local_copy import LocalCopy
from ryu_vnf_app.cluster.operations import MemberOperations
from ryu_vnf_app.cluster.peer import Peer
from ryu_vnf_app.cluster.spell import Spell
from ryu_vnf_app.controller.admin.reloading import note_refused_reload, note_reload, with_policies
from ryu_vnf_app.controller.journal import Journal
from ryu_vnf_app.controller.planning.optimising import Planner
from ryu_vnf_app.model.config import Cluster, Config
from ryu_vnf_app.model.config.differences import differences
from ryu_vnf_app.model.errors import InputError, RunError
from ryu_vnf_app.openflow.assembly import MANAGER, assemble, keep_events, stop
from ryu_vnf_app.openflow.blocking import in_a_thread
from ryu_vnf_app.openflow.collector import collect_everything
from ryu_vnf_app.openflow.framework import hub
from ryu_vnf_app.openflow.roles import Roles
from ryu_vnf_app.vnf.fence import Mandate

log = logging.getLogger("ryu_vnf_app")
T = TypeVar("T")
_WATCH_S, _UPKEEP_S = 0.02, 1
_ABSTAIN_S = 5  # after it could not start as the leader, so that another can
_FULL = (
    "etcd is full, so nothing can be changed, and no controller could take over. Compact and defragment it, "
    "and then run `etcdctl alarm disarm`"
)
_LENGTHENED = (
    "etcd has lengthened the leader's lease to {} s, so a takeover can take that long. Lower etcd's "
    "`--election-timeout`, or raise `cluster.lease_s`"
)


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
    """`written_at` says when the file that `read_config` reads was last written."""

    def __init__(
        self,
        config: Config,
        read_config: Callable[[], Config],
        written_at: Callable[[], float],
        planner: Planner,
    ) -> None:
        assert config.cluster is not None
        cluster, planning = config.cluster, _InTurn()  # a former tenure's job may still be running
        self._first = self._last_read = config
        self._read_config, self._written_at, self._lease_s = read_config, written_at, cluster.lease_s
        self._planner: Planner = lambda job: planning(partial(planner, job))
        self._etcd, self._journal = Etcd(cluster, cluster.lease_s / 2), Journal()
        copy = LocalCopy(config.state_dir, cluster.name, in_a_thread)
        keep_events(self._journal, config.state_dir)
        self._peer = Peer(self._etcd, copy, config, written_at(), self._note, _InTurn)
        self._configuring = _InTurn()  # a reload comes wholly before a takeover, or after it
        self._election = Election(
            Etcd(cluster, cluster.lease_s / 4), cluster.lease_s, _api_url(config, cluster)
        )
        self._election.stands = False  # until it has seen the state
        self._spell: Spell | None = None  # while a controller runs
        self._tried: tuple[float, str] | None = None  # the file of that time, for that digest
        self._answered_at, self._abstains_until = clock(), 0.0
        self.roles = Roles()
        self.operations = MemberOperations(self._election, self._journal, MANAGER, self._reload)
        if copy.store.damage is not None:
            self._journal.alarm("store", "damaged", copy.store.damage, clock() + 3600)

    def run(self) -> None:
        self._note(
            f"this controller is a standby of cluster {self._first.cluster and self._first.cluster.name}"
        )
        hub.spawn(self._forever, self._campaign)
        hub.spawn(self._forever, self._keep_up)
        self._forever(self._follow)

    def resign(self) -> None:
        """So that a standby need not wait for the lease."""
        self._election.stands, self._abstains_until = False, math.inf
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
        alarms = {}
        try:
            if self._etcd.is_full():
                alarms["full"] = _FULL
            if self._election.lengthened_s is not None:
                alarms["lease"] = _LENGTHENED.format(self._election.lengthened_s)
            spell = self._spell
            alarms.update(self._peer.keep_up(spell))
            if spell is not None:
                self._configuring(partial(self._note_file, spell))
            elif self._peer.has_an_older_file:
                self._take_newer_file()
        except EtcdError:  # the election says so
            alarms = {**{e.subject: e.message for e in self._journal.alarms if e.kind == "cluster"}, **alarms}
        except RunError as error:
            alarms["state"] = str(error)
        self._journal.set_alarms("cluster", alarms)
        self._decide_whether_to_stand()
        self._journal.expire(clock())
        return _UPKEEP_S

    def _decide_whether_to_stand(self) -> None:
        election = self._election
        objection = None if self._spell else self._peer.objection(self.roles.generations)
        election.stands = not (objection or self._spell) and clock() >= self._abstains_until
        self.roles.ask_again(also_slaves=objection is not None)
        # Under a leader, the switches hear of each generation a moment before a standby does.
        lasting = objection is not None and (election.leader is None or self._peer.has_an_older_file)
        message = {"policies": f"this controller does not take over: {objection}"}
        self._journal.set_alarms("outdated", message if lasting else {})

    def _follow(self) -> float:
        tenure, leader = self._election.tenure, self._election.leader
        if tenure is None or not tenure.holds():
            if leader is not None:
                self.roles.stand_by(leader.generation)
            return _WATCH_S
        self._election.stands = False
        try:
            if (spell := self._configuring(partial(self._take_over, tenure))) is not None:
                self._lead(spell)
                collect_everything()
        except (InputError, RunError) as error:
            self._journal.alarm(
                "takeover", "failed", f"this controller could not take over: {error}", clock() + 30
            )
            if not isinstance(error, EtcdError):
                self._abstains_until = max(self._abstains_until, clock() + _ABSTAIN_S)
        tenure.end()
        self._decide_whether_to_stand()
        return _WATCH_S

    def _take_over(self, tenure: Tenure) -> Spell | None:
        store = self._peer.take_over(tenure, self.roles.advance) if tenure.holds() else None
        if store is None:
            return None
        mandate = Mandate(tenure.generation, tenure.holds)
        channel, operations = assemble(self._peer.config, self._read, store, self._planner, mandate)
        journal = channel.controller.world.journal
        journal.go_on_from((), self._journal.add)  # events and counters outlast tenures
        journal.counters = self._journal.counters
        journal.counters["takeovers"] += 1
        self._note(f"this controller is the leader, with generation {tenure.generation}")
        self._spell, self.operations.leading = Spell(tenure, store, self._journal), operations
        self.roles.lead(channel, store.history.latest, self._spell.admits)
        self._running = hub.spawn(channel.run)
        return self._spell

    def _lead(self, spell: Spell) -> None:
        """Returns when the tenure is over."""
        try:
            while spell.tenure.holds() and spell.to_outbid is None:
                self._journal.set_alarms("role", self.roles.refusals)
                hub.sleep(_WATCH_S)
            if spell.to_outbid is not None:
                self._peer.outbid(spell.store, spell.to_outbid)
        finally:
            spell.tenure.end()
            self._spell = self.operations.leading = None
            self.roles.stand_by(None)
            self._journal.set_alarms("role", {})
            self._journal.note("cluster", "this controller no longer leads, and is a standby", "warning")
            self._running.wait()

    def _read(self) -> Config:
        self._last_read = self._read_config()
        return self._last_read

    def _note_file(self, spell: Spell) -> None:
        spell.store.note_file(self._peer.file)

    def _take_newer_file(self) -> None:
        """For when the files of all controllers have been changed, and only the leader was reloaded."""
        written_at, newest = self._written_at(), self._peer.newest.history.file
        if newest is not None and self._tried != (written_at, newest.digest):
            self._tried = written_at, newest.digest
            with suppress(InputError):
                if in_a_thread(lambda: mark_of(self._read_config(), 0)).digest == newest.digest:
                    self._reload()

    def _reload(self) -> None:
        self._configuring(self._reload_in_turn)

    def _reload_in_turn(self) -> None:
        spell, leading = self._spell, self.operations.leading
        if leading is not None:
            leading.reload()
            self._journal.set_alarms("reload", {})
        else:
            self._reload_as_standby()
        config = self._last_read.model_copy(update={"state_dir": self._first.state_dir})
        self._peer.configure(config, time.time())
        if spell is not None:
            try:
                self._note_file(spell)
            except RunError as error:
                message = (
                    f"this controller has reloaded its file, but the cluster does not know that yet: {error}"
                )
                self._journal.alarm("reload", "cluster", message, clock() + 30)
                raise RunError(message) from None

    def _reload_as_standby(self) -> None:
        try:
            config = in_a_thread(self._read)
            with_policies(config, self._peer.newest.state.policies)
        except InputError as error:
            note_refused_reload(self._journal, error)
            raise
        former = self._peer.config.model_copy(update={"state_dir": config.state_dir})
        note_reload(self._journal, config, self._first, in_a_thread(partial(differences, former, config)))
