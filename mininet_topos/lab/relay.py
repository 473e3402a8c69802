"""Lets a browser and vnfctl reach the API inside the lab.

A socket stays in the network namespace that it was made in. So one is opened before the lab is entered,
and its connections are joined to new ones made inside.
"""

from __future__ import annotations

import socket
import threading
from contextlib import suppress


def listen_outside(port: int) -> socket.socket:
    """On loopback only, at `port` if that is free."""
    try:
        return socket.create_server(("127.0.0.1", port))
    except OSError:
        return socket.create_server(("127.0.0.1", 0))


def url_of(listener: socket.socket) -> str:
    return f"http://127.0.0.1:{listener.getsockname()[1]}"


def relay(listener: socket.socket, target: tuple[str, int]) -> None:
    def accept() -> None:
        while True:
            with suppress(ConnectionError):
                threading.Thread(target=_join, args=(listener.accept()[0], target), daemon=True).start()

    threading.Thread(target=accept, daemon=True).start()


def _join(client: socket.socket, target: tuple[str, int]) -> None:
    with client, suppress(OSError), socket.create_connection(target) as server:
        answers = threading.Thread(target=_copy, args=(server, client), daemon=True)
        answers.start()
        _copy(client, server)
        answers.join()


def _copy(source: socket.socket, sink: socket.socket) -> None:
    with suppress(OSError):
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        while data := source.recv(1 << 16):
            sink.sendall(data)
    with suppress(OSError):
        sink.shutdown(socket.SHUT_WR)
