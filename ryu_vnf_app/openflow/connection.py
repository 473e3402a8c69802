"""A switch's socket, shared with the manager.

The application reads and writes it without ever waiting. The manager takes this object for the socket, and
gets only the messages that were not for the application alone. That spares its parsing, a green thread's turn
for each read and write, and its queue of 128 events, which blocks the answers to echoes when it is full.
"""

from __future__ import annotations

import ssl
from typing import Any, Callable

import eventlet
import eventlet.hubs
import eventlet.queue

from ryu_vnf_app.openflow.session import HEADER, Session

Message = tuple[int, int, bytes]  # its type, its xid, and all of its bytes
_CHUNK, _TLS_RECORD = 1 << 16, 1 << 14  # under TLS, a read gives one record at most
_MOST_FOR_THE_MANAGER = 64  # chunks, before the socket is left unread
_RETRY_S = 0.01
_NOT_NOW = (BlockingIOError, InterruptedError, ssl.SSLWantReadError, ssl.SSLWantWriteError)


def _ignore(*_: object) -> None:
    pass


class Connection:
    """`readable` is called from the hub for as long as there is something to read. It must not block."""

    def __init__(self, socket: Any, readable: Callable[[Connection], None]) -> None:
        socket.setblocking(False)
        self._socket, self._readable = socket, readable
        self._unread, self._unsent = b"", bytearray()
        self._for_manager = eventlet.queue.LightQueue()
        self._listener: Any = None
        self._open = True
        self.has_more = False  # it is worth reading again at once
        self.session: Session | None = None
        self.may_send: Callable[[], bool] | None = None  # whether the session may, if that can change
        self._watch()

    def _watch(self) -> None:
        if self._open and self._listener is None:
            hub = eventlet.hubs.get_hub()
            self._listener = hub.add(hub.READ, self._socket.fileno(), self._on_event, _ignore, _ignore)

    def _on_event(self, _descriptor: int) -> None:
        self._readable(self)

    def _stop_watching(self) -> None:
        if self._listener is not None:
            eventlet.hubs.get_hub().remove(self._listener)
            self._listener = None

    def read(self) -> list[Message]:
        """The whole messages that have come."""
        self.has_more = False
        try:
            data = self._socket.recv(_CHUNK) if self._open else b""
        except _NOT_NOW:
            return []
        except OSError:
            data = b""
        if not data:
            self.hang_up()
            return []
        self.has_more = len(data) >= _TLS_RECORD and self._listener is not None
        data, at, messages = self._unread + data, 0, []
        while len(data) - at >= HEADER.size:
            _, kind, length, xid = HEADER.unpack_from(data, at)
            if length < HEADER.size:
                self.hang_up()
                return []
            if len(data) - at < length:
                break
            messages.append((kind, xid, data[at : at + length]))
            at += length
        self._unread = data[at:]
        return messages

    def pass_to_manager(self, data: bytes) -> None:
        self._for_manager.put_nowait(data)
        if self._for_manager.qsize() >= _MOST_FOR_THE_MANAGER:
            self._stop_watching()

    def flush(self) -> bool:
        """Sends what the socket takes now. Returns whether that was all, the session's outbox included."""
        if self.may_send is not None and not self.may_send():
            self.abandon_session()
        session = self.session
        while self._open:
            if not self._unsent:  # or else the outbox is left to fill, which stops further packet-outs
                if session is None or not session.outbox:
                    break
                self._unsent += b"".join(session.outbox)
                session.outbox.clear()
            try:
                del self._unsent[: self._socket.send(self._unsent)]
            except _NOT_NOW:
                return False
            except OSError:
                self.hang_up()
        return True

    def send_soon(self, data: bytes) -> None:
        """Like `sendall`, but it never waits."""
        self.flush()
        self._unsent += data
        if not self.flush():
            eventlet.spawn(self.sendall, b"")

    def end_session(self) -> None:
        if self.session is not None:
            self.session.end()
            self.session = None

    def abandon_session(self) -> None:
        """No more of it reaches the switch. If a part of it is under way, the connection must end too."""
        if self.session is not None and self._unsent:
            self.hang_up()
        self.end_session()
        self.may_send = None

    def hang_up(self) -> None:
        """The manager's receive loop then ends, closes the socket, and reports the connection dead."""
        if self._open:
            self._open = False
            self.end_session()
            self._stop_watching()
            self._for_manager.put_nowait(b"")

    # As the manager's socket.

    def __getattr__(self, name: str) -> Any:
        return getattr(self._socket, name)

    def settimeout(self, _seconds: float) -> None:
        """The controller times the switch out itself."""

    def recv(self, _size: int) -> bytes:
        data: bytes = self._for_manager.get()
        self._watch()
        return data

    def sendall(self, data: bytes) -> None:
        self.flush()  # or else these bytes would be taken for a part of an abandoned session
        self._unsent += data
        while not self.flush():
            eventlet.sleep(_RETRY_S)

    def close(self) -> None:
        self.hang_up()
        self._socket.close()
