"""The API on eventlet's web server."""

from __future__ import annotations

import errno
import logging
import socket

import eventlet
from eventlet import wsgi

from ryu_vnf_app.api.application import create_app
from ryu_vnf_app.api.clients import Clients
from ryu_vnf_app.model.config import Api
from ryu_vnf_app.model.errors import RunError
from ryu_vnf_app.model.status import Operations

_MAX_CLIENTS = 128
_SILENCE_S = 30
_ADVICE = {
    errno.EADDRINUSE: "the port is taken, perhaps by another controller; stop that, or set `api.port`",
    errno.EADDRNOTAVAIL: "this machine has no such address; set `api.listen`",
    errno.EACCES: "a port below 1024 needs root; set `api.port`",
}

log = logging.getLogger(__name__)


class _DebugLog:
    """eventlet reports every start and every dropped connection, which nobody needs to read."""

    def write(self, text: str) -> None:
        log.debug("%r", text.strip())


class ApiServer:
    """Binds at once, so that a taken port stops start-up."""

    def __init__(self, operations: Operations, settings: Api) -> None:
        self._app = create_app(operations, settings.token, eventlet.sleep, settings.read_token)
        self._clients = Clients(self._app, _MAX_CLIENTS)
        address, ipv6 = str(settings.listen), settings.listen.version == 6
        host = f"[{address}]" if ipv6 else address
        try:
            # With SO_REUSEPORT, eventlet's default, two controllers would share the port unnoticed.
            self._socket = eventlet.listen(
                (address, settings.port),
                socket.AF_INET6 if ipv6 else socket.AF_INET,
                backlog=4 * _MAX_CLIENTS,
                reuse_port=False,
            )
        except OSError as error:
            advice = _ADVICE.get(error.errno or 0, error.strerror)
            raise RunError(f"the API cannot listen on {host}:{settings.port}: {advice}") from None
        self.url = f"http://{host}:{self._socket.getsockname()[1]}"

    def serve(self) -> None:
        """Blocks its green thread until that is killed, and then closes the socket."""
        wsgi.server(
            self._socket,
            self._app,
            log=_DebugLog(),
            log_output=False,
            debug=False,
            protocol=self._clients.protocol,
            max_size=2 * _MAX_CLIENTS,  # with those that have been turned out, and have yet to notice
            keepalive=False,
            socket_timeout=_SILENCE_S,
        )
