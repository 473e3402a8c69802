"""A controller, with its channel to the switches and the operations that the API asks of it."""

from __future__ import annotations

import os
import sys
import time
from functools import partial
from pathlib import Path
from typing import Callable, NoReturn

from ryu_vnf_app.controller.admin.operations import LiveOperations
from ryu_vnf_app.controller.admin.reloading import with_policies
from ryu_vnf_app.controller.event_file import EventFile
from ryu_vnf_app.controller.journal import Journal
from ryu_vnf_app.controller.loop import Controller
from ryu_vnf_app.controller.pace import Pace
from ryu_vnf_app.controller.planning.optimising import Planner
from ryu_vnf_app.controller.store import Store
from ryu_vnf_app.model.config import Config
from ryu_vnf_app.openflow import framework
from ryu_vnf_app.openflow.blocking import in_a_thread
from ryu_vnf_app.openflow.channel import Channel
from ryu_vnf_app.vnf import make_driver
from ryu_vnf_app.vnf.fence import Mandate

MANAGER = framework.NAME.replace("_", "-")


def keep_events(journal: Journal, state_dir: Path | None) -> None:
    if state_dir is not None:
        file = EventFile(state_dir)
        journal.go_on_from(file.read(), file.append)


def stop(status: int, message: str) -> NoReturn:
    """Leaves at once: the manager would add a traceback, or carry on without its application."""
    print(f"ryu-vnf-app: {message}", file=sys.stderr, flush=True)
    os._exit(status)


def assemble(
    config: Config,
    read_config: Callable[[], Config],
    store: Store,
    planner: Planner,
    mandate: Mandate | None = None,
) -> tuple[Channel, LiveOperations]:
    """In a cluster, it is made anew for each spell as the leader, and works only under `mandate`."""
    channel = Channel(partial(stop, 1, "stopped after an internal error"), mandate and mandate.holds)
    channel.controller = controller = Controller(
        with_policies(config, store.state.policies),
        time.monotonic(),
        store,
        channel,
        channel.background,
        planner,
        lambda site, dpid: make_driver(site, dpid, config.state_dir, mandate),
        Pace(time.perf_counter),
    )
    pause = framework.hub.sleep
    return channel, LiveOperations(
        controller, config, read_config, pause, MANAGER, in_a_thread, channel.controlling
    )
