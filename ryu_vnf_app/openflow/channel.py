"""Joins the manager's connections to the controller, and runs the controller's loop on the hub."""

from __future__ import annotations

import logging
import socket
import struct
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, Callable, TypeVar, Union

import eventlet.queue

from ryu_vnf_app.controller.core import TICK_S, Controller
from ryu_vnf_app.model.wiring import Abilities, switch_id
from ryu_vnf_app.network.switches import PortDescription
from ryu_vnf_app.openflow.framework import hub, parser
from ryu_vnf_app.openflow.session import ECHO_REPLY, HEADER, Session
from ryu_vnf_app.steering.rules import CONTROLLER
from ryu_vnf_app.steering.updates import Write

log = logging.getLogger("ryu_vnf_app")
T = TypeVar("T")
_TURN_S = 0.003  # that one switch's messages may have before the others get theirs
_QUEUED_SENDS = 8  # the manager's queue blocks at 16
_MOST_UNSENT = 50_000


class Channel:
    """The controller's `Wire`.

    Messages for this application are taken before the manager parses them, and handled there and then.
    That spares the parsing, and the 128-event queue whose filling would block the answers to echoes.
    """

    controller: Controller

    def __init__(self) -> None:
        self._sessions: dict[Any, Session] = {}  # by the manager's datapath
        self._datapaths: dict[int, Any] = {}
        self._unsent: set[Any] = set()
        self._wake = eventlet.queue.LightQueue(1)
        self._turn_began = 0.0
        self._parse, parser.msg = parser.msg, self._intercept

    def connected(self, datapath: Any) -> None:
        self.controller.set_time(time.monotonic())
        if self.controller.refusal(datapath.id) is not None:
            self._hang_up(datapath)
            return
        session = self._sessions[datapath] = Session(datapath.id, self.controller)

        def introduce(abilities: Abilities, ports: list[PortDescription]) -> None:
            if self.controller.refusal(session.dpid) is not None:  # its twin was quicker
                self._hang_up(datapath)
            else:
                self._datapaths[session.dpid], session.announced = datapath, True
                self.controller.on_switch(session.dpid, abilities, ports)

        session.greet(introduce)
        self._unsent.add(datapath)
        self.wake()

    def disconnected(self, datapath: Any) -> None:
        session = self._sessions.pop(datapath, None)
        if session is not None and session.announced:
            del self._datapaths[session.dpid]
            self.controller.set_time(time.monotonic())
            self.controller.on_disconnect(session.dpid)
            self.wake()

    def _hang_up(self, datapath: Any) -> None:
        """The manager's receive loop then ends, and reports the connection dead."""
        with suppress(OSError, ValueError):
            socket.socket(fileno=socket.dup(datapath.socket.fileno())).shutdown(socket.SHUT_RDWR)

    def _intercept(
        self, datapath: Any, version: int, kind: int, length: int, xid: int, data: bytearray
    ) -> Any:
        session = self._sessions.get(datapath)
        if session is not None:
            now = time.monotonic()
            if now - self._turn_began > _TURN_S and self._wake.qsize():
                hub.sleep(0)
                now = self._turn_began = time.monotonic()
            self.controller.set_time(now)
            try:
                taken = datapath in self._sessions and session.receive(kind, xid, bytes(data[HEADER.size :]))
            except (struct.error, ValueError, IndexError) as error:
                log.warning(
                    "switch %s is disconnected: message type %d: %s", switch_id(session.dpid), kind, error
                )
                log.debug("while reading it", exc_info=True)
                self._hang_up(datapath)
                return None
            if session.outbox:
                self._unsent.add(datapath)
            if kind != ECHO_REPLY:
                self.wake()
            if taken:
                return None
        return self._parse(datapath, version, kind, length, xid, data)

    def _session(self, dpid: int) -> Session | None:
        datapath = self._datapaths.get(dpid)
        if datapath is None:
            return None
        self._unsent.add(datapath)
        return self._sessions[datapath]

    def read(self, dpid: int, table: int) -> None:
        if session := self._session(dpid):
            session.read(table)

    def read_counters(self, dpid: int) -> None:
        if session := self._session(dpid):
            session.read_counters()

    def write(self, dpid: int, write: Write) -> None:
        if session := self._session(dpid):
            session.write(write)

    def echo(self, dpid: int, now: float) -> None:
        if session := self._session(dpid):
            session.echo(now)

    def emit(self, dpid: int, data: bytes, ports: Sequence[int], in_port: int = CONTROLLER) -> None:
        if (session := self._session(dpid)) and len(session.outbox) < _MOST_UNSENT:
            session.emit(data, ports, in_port)

    def close(self, dpid: int) -> None:
        if dpid in self._datapaths:
            self._hang_up(self._datapaths[dpid])

    def background(self, work: Callable[[], T], done: Callable[[Union[T, Exception]], None]) -> None:
        def run() -> None:
            result: T | Exception
            try:
                result = work()
            except Exception as error:
                result = error
            self.controller.set_time(time.monotonic())
            done(result)
            self.wake()

        hub.spawn(run)

    def wake(self) -> None:
        if not self._wake.qsize():
            self._wake.put_nowait(None)

    def _flush(self) -> None:
        for datapath in list(self._unsent):
            session, queue = self._sessions.get(datapath), datapath.send_q
            if session is not None and queue is not None and session.outbox:
                if queue.qsize() >= _QUEUED_SENDS:
                    continue
                data, session.outbox = b"".join(session.outbox), []
                datapath.send(data)
            self._unsent.discard(datapath)

    def run(self) -> None:
        while True:
            self._flush()
            self.controller.set_time(time.monotonic())
            self.controller.advance()
            self._flush()
            self._turn_began = time.monotonic()
            if self.controller.busy:
                hub.sleep(0)
                self.wake()
            with suppress(eventlet.queue.Empty):
                self._wake.get(timeout=TICK_S)
