"""Puts the running controller together: configuration, store, planner, API and signals."""

from __future__ import annotations

import logging
import os
import signal
import sys
import time
from functools import partial
from pathlib import Path
from typing import NoReturn

from ryu_vnf_app.api.server import ApiServer
from ryu_vnf_app.controller.admin.operations import LiveOperations, with_policies
from ryu_vnf_app.controller.loop import Controller
from ryu_vnf_app.controller.pace import Pace
from ryu_vnf_app.controller.planning.worker import PlannerProcess
from ryu_vnf_app.controller.store import Store
from ryu_vnf_app.formats import load_config
from ryu_vnf_app.model.config import Config
from ryu_vnf_app.model.errors import InputError, RunError
from ryu_vnf_app.openflow import framework, listening
from ryu_vnf_app.openflow.channel import Channel
from ryu_vnf_app.openflow.collector import keep_pauses_short
from ryu_vnf_app.openflow.framework import hub
from ryu_vnf_app.vnf import make_driver

log = logging.getLogger("ryu_vnf_app")


def _read_config() -> Config:
    name = os.environ.get("VNF_CONFIG")
    if not name:
        raise InputError("set VNF_CONFIG to the configuration file, or use `vnfctl run FILE`")
    config, state_dir = load_config(Path(name)), os.environ.get("VNF_STATE_DIR")
    return config.model_copy(update={"state_dir": Path(state_dir)}) if state_dir else config


def _stop(status: int, message: str) -> NoReturn:
    """Leaves at once: the manager would add a traceback, or carry on without its application."""
    print(f"ryu-vnf-app: {message}", file=sys.stderr, flush=True)
    os._exit(status)


class Service:
    def __init__(self) -> None:
        self.channel, self._planner = (
            Channel(partial(_stop, 1, "stopped after an internal error")),
            PlannerProcess(),
        )
        self._hung_up = False
        try:
            self._assemble(_read_config())
        except (InputError, RunError) as error:
            _stop(2 if isinstance(error, InputError) else 1, str(error))
        signal.signal(signal.SIGHUP, lambda *_: setattr(self, "_hung_up", True))

    def _assemble(self, config: Config) -> None:
        store = Store(config.state_dir, self.channel.blocking)
        self.channel.controller = controller = Controller(
            with_policies(config, store.state.policies),
            time.monotonic(),
            store,
            self.channel,
            self.channel.background,
            self._planner,
            lambda site, dpid: make_driver(site, dpid, config.state_dir),
            Pace(time.perf_counter),
        )
        self._operations = LiveOperations(
            controller,
            config,
            _read_config,
            hub.sleep,
            framework.NAME.replace("_", "-"),
            self.channel.blocking,
            self.channel.controlling,
        )
        where, self._loops = listening.listen(config.openflow, self.channel.wrap)
        log.info("listening for switches on %s", where)
        if config.api.enabled:
            api = ApiServer(self._operations, config.api)
            self._loops.append(api.serve)
            log.info("dashboard and API at %s", api.url)

    def _watch_for_reload(self) -> None:
        while True:
            hub.sleep(0.05)
            if self._hung_up:
                self._hung_up = False
                try:
                    self._operations.reload()
                except InputError:
                    continue  # it has raised an alarm
                except Exception:  # before it changed anything, or the process would have ended
                    log.exception("the configuration was not reloaded")
                self.channel.wake()

    def run(self) -> None:
        for loop in (*self._loops, self._watch_for_reload):
            hub.spawn(loop)
        self._planner.start()
        keep_pauses_short()
        self.channel.run()

    def close(self) -> None:
        self._planner.stop()
