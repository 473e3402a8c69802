"""Takes the controller's place for a while, to learn which OpenFlow versions the switches offer."""

from __future__ import annotations

import socket
import struct
import time
from collections.abc import Iterator
from contextlib import suppress

from ryu_vnf_app.cli.doctor.finding import Finding, fault, fine
from ryu_vnf_app.model.config import OpenFlow

_WANTED = 4  # OpenFlow 1.3 on the wire
_TLS_HANDSHAKE = 0x16


def listen(settings: OpenFlow, seconds: float) -> Iterator[Finding]:
    address, port = str(settings.listen or "0.0.0.0"), settings.port or 6653
    try:
        listener = socket.create_server(
            (address, port), family=socket.AF_INET6 if ":" in address else socket.AF_INET
        )
    except OSError as error:
        yield fault(
            "openflow", f"cannot listen on {address}:{port}: {error.strerror}", "stop the controller first"
        )
        return
    findings: dict[Finding, None] = {}
    deadline = time.monotonic() + seconds
    with listener:
        while (left := deadline - time.monotonic()) > 0:
            listener.settimeout(left)
            with suppress(OSError):
                connection, (caller, *_) = listener.accept()
                with connection:
                    connection.settimeout(1)
                    findings[_judge(caller, connection.recv(1024), settings.tls is not None)] = None
    yield from findings or [fault("openflow", f"no switch called port {port} in {seconds:g} s")]


def _judge(caller: str, hello: bytes, tls: bool) -> Finding:
    if hello[:1] == bytes([_TLS_HANDSHAKE]):
        if tls:
            return fine("openflow", f"a switch at {caller} calls with TLS, which hides its version")
        return fault("openflow", f"a switch at {caller} calls with TLS, but `openflow.tls` is not set")
    if len(hello) < 8 or hello[1] != 0 or not 1 <= hello[0] <= 6:
        return fault("openflow", f"something at {caller} calls, but does not speak OpenFlow")
    if tls:
        return fault("openflow", f"a switch at {caller} calls without TLS, which `openflow.tls` demands")
    # Without a bitmap of versions, a switch names only its highest.
    versions = list(range(1, hello[0] + 1))
    if len(hello) >= 16 and hello[8:10] == b"\0\1":
        versions = [
            version for version in range(1, 7) if struct.unpack_from("!I", hello, 12)[0] >> version & 1
        ]
    if _WANTED in versions:
        return fine("openflow", f"a switch at {caller} offers OpenFlow 1.3")
    offered = ", ".join(f"1.{version - 1}" for version in versions)
    return fault(
        "openflow", f"a switch at {caller} offers only OpenFlow {offered}", "turn on OpenFlow 1.3 there"
    )
