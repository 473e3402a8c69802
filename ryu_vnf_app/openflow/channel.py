"""Joins the manager's connections to the controller, and runs the controller's loop on the hub."""

from __future__ import annotations

import logging
import struct
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, Callable, NoReturn, TypeVar, Union

import eventlet.queue

from ryu_vnf_app.controller.loop import Controller
from ryu_vnf_app.model.wiring import Abilities, switch_id
from ryu_vnf_app.network.switches import PortDescription
from ryu_vnf_app.openflow.collector import defer_collections, spare_the_new
from ryu_vnf_app.openflow.connection import Connection
from ryu_vnf_app.openflow.framework import hub
from ryu_vnf_app.openflow.neighbours import show_to_topology
from ryu_vnf_app.openflow.session import BARRIER_REPLY, HEADER, Demoted, Session
from ryu_vnf_app.steering.entries import CONTROLLER, Actions
from ryu_vnf_app.steering.installed import Write

log = logging.getLogger("ryu_vnf_app")
T = TypeVar("T")
_TURN_S, _MOST_READS = 0.01, 32
_MOST_UNSENT = 50_000


class Channel:
    """The controller's `Wire`."""

    controller: Controller

    def __init__(self, stop: Callable[[], NoReturn], leads: Callable[[], bool] | None = None) -> None:
        """`stop` ends the process. In a cluster, the channel ends for good when `leads` turns false."""
        self._stop, self._leads = stop, leads
        self._connections: dict[int, Connection] = {}  # of the switches that the controller has been told of
        self._readable: dict[Connection, None] = {}
        self._unsent: set[Connection] = set()
        self._wake = eventlet.queue.LightQueue(1)
        self._has_news = False  # something has happened that `advance` should follow at once

    @property
    def ended(self) -> bool:
        return self._leads is not None and not self._leads()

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

    def wrap(self, socket: Any) -> Connection:
        """What the manager gets in place of a switch's socket."""
        return Connection(socket, self.on_readable)

    def on_readable(self, connection: Connection) -> None:
        if not self._readable:
            self._rouse()
        self._readable[connection] = None

    def connected(self, datapath: Any) -> None:
        connection, dpid = datapath.socket, datapath.id
        with self.controlling():
            refused = self.controller.refusal(dpid) is not None
        if refused:
            connection.hang_up()
            return
        session = connection.session = Session(dpid, self.controller, partial(show_to_topology, datapath))
        connection.may_send = self._leads

        def later(call: Callable[[], None]) -> None:
            def done(_: object) -> None:
                if connection.session is not None:
                    call()

            self.background(partial(hub.sleep, self.controller.world.config.timers.answer_s), done)

        def introduce(abilities: Abilities, ports: list[PortDescription], undescribed: list[str]) -> None:
            if self.controller.refusal(dpid) is not None:  # its twin was quicker
                connection.hang_up()
            else:
                self._connections[dpid], session.announced = connection, True
                self.controller.on_switch(dpid, abilities, ports)
                if undescribed:
                    message = f"switch {switch_id(dpid)} does not answer about its {' or '.join(undescribed)}"
                    self.controller.world.journal.note("switch", f"{message}; see `switches`", "warning")

        session.greet(introduce, later)
        self._unsent.add(connection)
        self._flush()

    def disconnected(self, datapath: Any) -> None:
        connection = datapath.socket
        connection.end_session()
        if self._connections.get(datapath.id) is connection:
            del self._connections[datapath.id]
            with self.controlling():
                self.controller.on_disconnect(datapath.id)
            self.wake()

    def read_all(self) -> None:
        """Hands the controller what the switches have sent by now."""
        with self.controlling():
            pause_at = time.monotonic() + _TURN_S
            for connection in list(self._readable):
                # Probes wait behind the listing of a large table, and count as lost if they are late.
                for _ in range(_MOST_READS):
                    if time.monotonic() > pause_at:
                        self._flush()
                        hub.sleep(0)  # the manager answers echoes
                        pause_at = time.monotonic() + _TURN_S
                    self._read(connection)
                    if not connection.has_more:
                        break
                del self._readable[connection]
            self._flush()

    def _read(self, connection: Connection) -> None:
        if self.ended:  # the connection is no longer ours
            return
        self.controller.set_time(time.monotonic())
        if others := [each[2] for each in connection.read() if not self._receive(connection, *each)]:
            connection.pass_to_manager(b"".join(others))

    def _receive(self, connection: Connection, kind: int, xid: int, message: bytes) -> bool:
        """Returns whether the manager need not see the message."""
        session = connection.session
        if session is None:
            return False
        try:
            ours = session.receive(kind, xid, message[HEADER.size :])
        except Demoted:
            name = self.controller.world.switch_name(session.dpid)
            log.warning("switch %r has another master, and is disconnected", name)
            connection.hang_up()
            return True
        except (struct.error, ValueError, IndexError):
            log.exception("a switch is disconnected over a message of type %d", kind)
            connection.hang_up()
            return True
        while session.calls:
            session.calls.pop(0)()
        if session.outbox:
            self._unsent.add(connection)
        self._has_news |= kind == BARRIER_REPLY
        return ours

    def _session(self, dpid: int) -> Session | None:
        connection = self._connections.get(dpid)
        if connection is None or self.ended:
            return None
        self._unsent.add(connection)
        return connection.session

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

    def emit_at_once(self, dpid: int, data: bytes, ports: tuple[int, ...]) -> None:
        if (session := self._session(dpid)) and len(session.outbox) < _MOST_UNSENT:
            session.emit_at_once(data, ports)

    def apply(self, dpid: int, data: bytes, actions: Actions, in_port: int) -> None:
        if (session := self._session(dpid)) and len(session.outbox) < _MOST_UNSENT:
            session.apply(data, actions, in_port)

    def close(self, dpid: int) -> None:
        if dpid in self._connections and not self.ended:
            self._connections[dpid].hang_up()

    def background(self, work: Callable[[], T], done: Callable[[Union[T, Exception]], None]) -> None:
        def run() -> None:
            result: T | Exception
            try:
                result = work()
            except Exception as error:
                result = error
            if not self.ended:
                with self.controlling():
                    done(result)
                self.wake()

        hub.spawn(run)

    def wake(self) -> None:
        """Has the controller advance at once."""
        self._has_news = True
        self._rouse()

    def _rouse(self) -> None:
        if not self._wake.qsize():
            self._wake.put_nowait(None)

    def _flush(self) -> None:
        """A switch that does not take all is tried again in the next turn."""
        self._unsent = {connection for connection in self._unsent if not connection.flush()}

    def run(self) -> None:
        controller, tick_at = self.controller, 0.0
        while not self.ended:
            self.read_all()
            if self._has_news or time.monotonic() >= tick_at or controller.busy:
                is_taking_over = controller.is_taking_over
                defer_collections(is_taking_over or controller.repairing)
                with self.controlling():
                    self._has_news = False
                    controller.advance()
                    self._flush()
                tick_at = controller.tick_at
                if is_taking_over:
                    spare_the_new()
                defer_collections(controller.repairing)
            if self._has_news or self._readable or controller.busy:
                hub.sleep(0)
            else:
                with suppress(eventlet.queue.Empty):
                    self._wake.get(timeout=max(0.0, tick_at - time.monotonic()))
