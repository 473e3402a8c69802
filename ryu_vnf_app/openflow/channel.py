"""Joins the manager's connections to the controller, and runs the controller's loop on the hub."""

from __future__ import annotations

import logging
import socket
import struct
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, Callable, NoReturn, TypeVar, Union

import eventlet.queue
import eventlet.semaphore
import eventlet.tpool

from ryu_vnf_app.controller.loop import TICK_S, Controller
from ryu_vnf_app.model.wiring import Abilities
from ryu_vnf_app.network.switches import PortDescription
from ryu_vnf_app.openflow.framework import hub
from ryu_vnf_app.openflow.neighbours import show_to_topology
from ryu_vnf_app.openflow.session import BARRIER_REPLY, HEADER, Session
from ryu_vnf_app.steering.installed import Write
from ryu_vnf_app.steering.rules import CONTROLLER, Actions

log = logging.getLogger("ryu_vnf_app")
T = TypeVar("T")
_CHUNK, _TURN_S = 1 << 16, 0.01
_QUEUED_SENDS = 8  # the manager's queue blocks at 16
_MOST_UNSENT = 50_000
_SWITCH_INTERVAL_S = 0.0001  # after each system call, the loop waits this long for a thread that computes


class Tap:
    """A switch's socket as the manager sees it: without the messages that were for this application alone.

    Handling those here spares the manager's parsing, and its queue of 128 events, which blocks the
    answers to echoes when it is full.
    """

    def __init__(self, connection: Any, channel: Channel) -> None:
        self._connection, self._channel = connection, channel
        self._unread, self._spent_s = b"", 0.0
        self.session: Session | None = None
        self.datapath: Any = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._connection, name)

    def settimeout(self, _seconds: float) -> None:
        """The controller times the switch out itself, which spares a timer for each read."""
        self._connection.settimeout(None)

    def recv(self, _size: int) -> bytes:
        while data := self._connection.recv(_CHUNK):
            began, data, at = time.monotonic(), self._unread + data, 0
            messages = []
            while len(data) - at >= HEADER.size:
                _, kind, length, xid = HEADER.unpack_from(data, at)
                if length < HEADER.size:
                    return b""
                if len(data) - at < length:
                    break
                messages.append((kind, xid, data[at : at + length]))
                at += length
            self._unread = data[at:]
            others = self._channel.handle(self, messages)
            self._spent_s += time.monotonic() - began
            if self._spent_s > _TURN_S:  # or a socket that is never empty would have the hub to itself
                self._spent_s = 0
                hub.sleep(0)
            if others:
                return others
        return b""

    def hang_up(self) -> None:
        """The manager's receive loop then ends, and reports the connection dead."""
        self.session = None
        with (
            suppress(OSError, ValueError),
            socket.socket(fileno=socket.dup(self._connection.fileno())) as twin,
        ):
            twin.shutdown(socket.SHUT_RDWR)


class Channel:
    """The controller's `Wire`."""

    controller: Controller

    def __init__(self, stop: Callable[[], NoReturn]) -> None:
        """`stop` ends the process."""
        self._stop, self._one_at_a_time = stop, eventlet.semaphore.Semaphore()
        self._taps: dict[int, Tap] = {}  # of the switches that the controller has been told of
        self._unsent: set[Tap] = set()
        self._wake = eventlet.queue.LightQueue(1)

    @contextmanager
    def controlling(self) -> Iterator[None]:
        """Surrounds every call that changes the controller's state.

        After an unexpected exception that state cannot be trusted, and a wrong rule could let packets past
        their chain. So the process ends: the switches go on forwarding, and a restart adopts their rules.
        """
        self.controller.set_time(time.monotonic())
        try:
            yield
        except Exception:
            log.exception("the controller has failed")
            self._stop()

    def tap(self, connection: Any) -> Tap:
        return Tap(connection, self)

    def connected(self, datapath: Any) -> None:
        tap, dpid = datapath.socket, datapath.id
        with self.controlling():
            refused = self.controller.refusal(dpid) is not None
        if refused:
            tap.hang_up()
            return

        def introduce(abilities: Abilities, ports: list[PortDescription]) -> None:
            if self.controller.refusal(dpid) is not None:  # its twin was quicker
                tap.hang_up()
            else:
                self._taps[dpid], tap.session.announced = tap, True
                self.controller.on_switch(dpid, abilities, ports)

        tap.datapath, tap.session = (
            datapath,
            Session(dpid, self.controller, partial(show_to_topology, datapath)),
        )
        tap.session.greet(introduce)
        self._unsent.add(tap)
        self._flush()

    def disconnected(self, datapath: Any) -> None:
        tap = datapath.socket
        tap.session = tap.datapath = None
        if self._taps.get(datapath.id) is tap:
            del self._taps[datapath.id]
            with self.controlling():
                self.controller.on_disconnect(datapath.id)
            self.wake()

    def handle(self, tap: Tap, messages: list[tuple[int, int, bytes]]) -> bytes:
        """Returns the messages that the manager should see."""
        with self.controlling():
            others = [each for kind, xid, each in messages if not self._receive(tap, kind, xid, each)]
            if tap.session is not None and tap.session.outbox:
                self._unsent.add(tap)
            if self._unsent:
                self._flush()
            if not self._wake.qsize() and self.controller.busy:
                self.wake()
        return b"".join(others)

    def _receive(self, tap: Tap, kind: int, xid: int, message: bytes) -> bool:
        session = tap.session
        if session is None:
            return False
        try:
            ours = session.receive(kind, xid, message[HEADER.size :])
        except (struct.error, ValueError, IndexError):
            log.exception("a switch is disconnected over a message of type %d", kind)
            tap.hang_up()
            return True
        while session.calls:
            session.calls.pop(0)()
        if kind == BARRIER_REPLY:
            self.wake()
        return ours

    def _session(self, dpid: int) -> Session | None:
        tap = self._taps.get(dpid)
        if tap is None:
            return None
        self._unsent.add(tap)
        return tap.session

    def read(self, dpid: int, table: int) -> None:
        if session := self._session(dpid):
            session.read(table)

    def read_counters(self, dpid: int) -> None:
        if session := self._session(dpid):
            session.read_counters()

    def read_port_counters(self, dpid: int) -> None:
        if session := self._session(dpid):
            session.read_port_counters()

    def read_all_counters(self, dpid: int) -> None:
        if session := self._session(dpid):
            session.read_all_counters()

    def write(self, dpid: int, write: Write) -> None:
        if session := self._session(dpid):
            session.write(write)

    def echo(self, dpid: int, now: float) -> None:
        if session := self._session(dpid):
            session.echo(now)

    def emit(self, dpid: int, data: bytes, ports: Sequence[int], in_port: int = CONTROLLER) -> None:
        if (session := self._session(dpid)) and len(session.outbox) < _MOST_UNSENT:
            session.emit(data, ports, in_port)

    def apply(self, dpid: int, data: bytes, actions: Actions, in_port: int) -> None:
        if (session := self._session(dpid)) and len(session.outbox) < _MOST_UNSENT:
            session.apply(data, actions, in_port)

    def close(self, dpid: int) -> None:
        if dpid in self._taps:
            self._taps[dpid].hang_up()

    def background(self, work: Callable[[], T], done: Callable[[Union[T, Exception]], None]) -> None:
        def run() -> None:
            result: T | Exception
            try:
                result = work()
            except Exception as error:
                result = error
            with self.controlling():
                done(result)
            self.wake()

        hub.spawn(run)

    def blocking(self, work: Callable[[], T]) -> T:
        """The controller's `Blocking`: a real thread does the work."""

        def caught() -> tuple[T] | Exception:  # or the thread pool would print it
            try:
                return (work(),)
            except Exception as error:
                return error

        with self._one_at_a_time:
            usual_s = sys.getswitchinterval()
            sys.setswitchinterval(_SWITCH_INTERVAL_S)
            try:
                result: tuple[T] | Exception = eventlet.tpool.execute(lambda: [caught()])[0]
            finally:
                sys.setswitchinterval(usual_s)
        if isinstance(result, Exception):
            raise result
        return result[0]

    def wake(self) -> None:
        if not self._wake.qsize():
            self._wake.put_nowait(None)

    def _flush(self) -> None:
        for tap in list(self._unsent):
            session = tap.session
            if session is not None and session.outbox and tap.datapath.send_q is not None:
                if tap.datapath.send_q.qsize() >= _QUEUED_SENDS:
                    continue
                data, session.outbox = b"".join(session.outbox), []
                tap.datapath.send(data)
            self._unsent.discard(tap)

    def run(self) -> None:
        while True:
            with self.controlling():
                self.controller.advance()
                self._flush()
            if self.controller.busy:
                self.wake()
                hub.sleep(0)
            with suppress(eventlet.queue.Empty):
                self._wake.get(timeout=TICK_S)
