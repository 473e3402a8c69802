"""Keeps clients that stall from taking all of the server's places."""

from __future__ import annotations

import socket
from contextlib import suppress
from typing import Any

from eventlet import wsgi
from flask import Flask, request


class Clients:
    """When all places are taken, the oldest client that the server only waits for gives its place up."""

    def __init__(self, app: Flask, places: int) -> None:
        self._places = places
        self._connected: dict[socket.socket, None] = {}  # the oldest first
        self._being_served: set[socket.socket] = set()
        app.before_request(self._begin)
        app.teardown_request(lambda _: self._being_served.discard(_asking_client()))
        clients = self

        class Protocol(wsgi.HttpProtocol):  # type: ignore[misc]
            def handle(self) -> None:
                clients._admit(self.connection)
                try:
                    super().handle()
                finally:
                    clients._connected.pop(self.connection, None)

        self.protocol = Protocol

    def _admit(self, client: socket.socket) -> None:
        if len(self._connected) >= self._places:
            oldest = next((each for each in self._connected if each not in self._being_served), None)
            if oldest is not None:
                del self._connected[oldest]
                with suppress(OSError):
                    oldest.shutdown(socket.SHUT_RDWR)
        self._connected[client] = None

    def _begin(self) -> None:
        request.get_data()  # a client can stall in the body too
        self._being_served.add(_asking_client())


def _asking_client() -> Any:
    return request.environ["eventlet.input"].get_socket()
