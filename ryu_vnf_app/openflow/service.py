"""Puts the running process together: configuration, controller or member of a cluster, API and signals."""

from __future__ import annotations

import logging
import os
import signal
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Callable, cast

from ryu_vnf_app.api.server import ApiServer
from ryu_vnf_app.controller.planning.worker import PlannerProcess
from ryu_vnf_app.controller.store import Store
from ryu_vnf_app.formats import load_config
from ryu_vnf_app.model.config import Config, Ssh
from ryu_vnf_app.model.errors import InputError, RunError
from ryu_vnf_app.model.status import Operations
from ryu_vnf_app.openflow import listening
from ryu_vnf_app.openflow.assembly import assemble, keep_events, stop
from ryu_vnf_app.openflow.blocking import in_a_thread, share_no_green_lock
from ryu_vnf_app.openflow.channel import Channel
from ryu_vnf_app.openflow.collector import keep_pauses_short
from ryu_vnf_app.openflow.framework import hub
from ryu_vnf_app.openflow.systemd import announce_readiness

if TYPE_CHECKING:
    from ryu_vnf_app.openflow.member import Member
    from ryu_vnf_app.openflow.roles import Roles

log = logging.getLogger("ryu_vnf_app")


def _read_config() -> Config:
    name = os.environ.get("VNF_CONFIG")
    if not name:
        raise InputError("set VNF_CONFIG to the configuration file, or use `vnfctl run FILE`")
    config, state_dir = load_config(Path(name)), os.environ.get("VNF_STATE_DIR")
    if os.environ.get("VNF_ALONE"):  # as in the emulated lab
        sites = [site.model_copy(update={"host": None, "ssh": Ssh()}) for site in config.sites]
        config = config.model_copy(update={"cluster": None, "sites": sites})
    return config.model_copy(update={"state_dir": Path(state_dir)}) if state_dir else config


def _written_at() -> float:
    """Of the file. Unlike its time of modification, this is also set by a copy or a move."""
    with suppress(OSError):
        return os.stat(os.environ["VNF_CONFIG"]).st_ctime
    return 0


class Service:
    switches: Channel | Roles  # to be told of each connection
    _operations: Operations
    _run: Callable[[], None]

    def __init__(self) -> None:
        self._planner, self._signals = PlannerProcess(), set[int]()
        self._member: Member | None = None
        self._catch(signal.SIGHUP)  # first, since the file may change as soon as it has been read
        try:
            self._assemble(_read_config())
        except (InputError, RunError) as error:
            stop(2 if isinstance(error, InputError) else 1, str(error))
        if self._member is not None:
            self._catch(signal.SIGTERM)
        announce_readiness()

    def _catch(self, number: int) -> None:
        signal.signal(number, lambda number, _: self._signals.add(number))

    def _assemble(self, config: Config) -> None:
        if config.cluster is None:
            store = Store(config.state_dir, in_a_thread)
            channel, self._operations = assemble(config, _read_config, store, self._planner)
            keep_events(channel.controller.world.journal, config.state_dir)
            self.switches, self._run = channel, channel.run
        else:
            from ryu_vnf_app.openflow.member import Member  # it needs the optional etcd client

            member = self._member = Member(config, _read_config, _written_at, self._planner)
            self.switches, self._run = member.roles, member.run
            self._operations = cast(Operations, member.operations)
        where, self._loops = listening.listen(config.openflow, self.switches.wrap)
        log.info("listening for switches on %s", where)
        if config.api.enabled:
            api = ApiServer(self._operations, config.api)
            self._loops.append(api.serve)
            log.info("dashboard and API at %s", api.url)

    def _watch_signals(self) -> None:
        while signal.SIGTERM not in self._signals:
            hub.sleep(0.05)
            if signal.SIGHUP in self._signals:
                self._signals.discard(signal.SIGHUP)
                try:
                    self._operations.reload()
                except (InputError, RunError):
                    pass  # it has raised an alarm
                except Exception:  # before it changed anything, or the process would have ended
                    log.exception("the configuration was not reloaded")
        self.close()
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.raise_signal(signal.SIGTERM)

    def run(self) -> None:
        share_no_green_lock()
        for loop in (*self._loops, self._watch_signals):
            hub.spawn(loop)
        self._planner.start()
        keep_pauses_short()
        self._run()

    def close(self) -> None:
        if self._member is not None:
            self._member.resign()
        self._planner.stop()
