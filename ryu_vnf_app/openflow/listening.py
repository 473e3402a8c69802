"""The sockets that switches connect to.

The managers' own share their port with any other controller without a word, and Ryu's loses its
certificate after the first TLS connection. These take their place, and keep the managers' flags.
"""

from __future__ import annotations

import logging
import socket
from typing import Any, Callable

import eventlet
from eventlet.green import ssl

from ryu_vnf_app.model.config import OpenFlow
from ryu_vnf_app.model.errors import InputError, RunError
from ryu_vnf_app.openflow.framework import flags, hub, listener

log = logging.getLogger("ryu_vnf_app")
_PORT, _OLD_PORT = 6653, 6633
_BACKLOG = 1024  # all switches come at once after a restart
_HANDSHAKE_S = 10
_ACCEPT_GAP_S = 0.004  # hundreds of handshakes in one turn of the hub would hold up everything else


def _tls_context(settings: OpenFlow) -> Any:
    files: tuple[Any, ...] = flags.ctl_cert, flags.ctl_privkey, flags.ca_certs
    if not all(files[:2]):
        if settings.tls is None:
            return None
        files = settings.tls.certificate, settings.tls.key, settings.tls.ca
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    try:
        context.load_cert_chain(*files[:2])
        if files[2]:
            context.load_verify_locations(files[2])
            context.verify_mode = ssl.CERT_REQUIRED
        if getattr(flags, "ciphers", None):
            context.set_ciphers(flags.ciphers)
    except OSError as error:
        raise InputError(
            f"TLS cannot be set up from {', '.join(map(str, filter(None, files)))}: {error}"
        ) from None
    return context


def _bind(host: str, port: int) -> Any:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return eventlet.listen((host, port), family, backlog=_BACKLOG, reuse_port=False)
    except OSError as error:
        raise RunError(f"cannot listen for switches on {host} port {port}: {error.strerror}") from None


def _serve(server: Any, context: Any) -> None:
    def greet(connection: Any, address: Any) -> None:
        if context is not None:
            try:
                connection.settimeout(_HANDSHAKE_S)
                connection = context.wrap_socket(connection, server_side=True)
                connection.do_handshake()
            except OSError as error:
                log.warning("a TLS connection from %s was refused: %s", address[0], error)
                connection.close()
                return
        listener.datapath_connection_factory(connection, address)

    while True:
        try:
            hub.spawn(greet, *server.accept())
            hub.sleep(_ACCEPT_GAP_S)
        except OSError as error:  # out of descriptors, or the peer has already gone
            log.warning("a connection could not be accepted: %s", error)
            hub.sleep(0.1)


def listen(settings: OpenFlow, wrap: Callable[[Any], Any]) -> tuple[str, list[Callable[[], None]]]:
    """Binds at once. Returns where, and the loops that accept connections.

    Every connection goes through `wrap`, also those that the manager itself opens.
    """
    serve = listener.datapath_connection_factory
    listener.datapath_connection_factory = lambda connection, address: serve(wrap(connection), address)
    context = _tls_context(settings)
    host = flags.ofp_listen_host
    if host == listener.DEFAULT_OFP_HOST and settings.listen is not None:
        host = str(settings.listen)
    port = (flags.ofp_tcp_listen_port if context is None else flags.ofp_ssl_listen_port) or settings.port
    servers = [_bind(host, each) for each in ([port] if port else [_PORT, _OLD_PORT])]
    listener.OpenFlowController.server_loop = lambda *_: None
    where = f"{'tcp' if context is None else 'ssl'}:{host}:{port or _PORT}"
    return where, [lambda server=server: _serve(server, context) for server in servers]  # type: ignore[misc]
