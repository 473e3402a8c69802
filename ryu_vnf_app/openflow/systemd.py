"""Tells systemd that the start is over. It holds back a `reload` until then."""

from __future__ import annotations

import os
import socket


def announce_readiness() -> None:
    """Only once, and not to children: Podman would report to systemd in the controller's name."""
    if address := os.environ.pop("NOTIFY_SOCKET", None):
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
            systemd.sendto(b"READY=1", "\0" + address[1:] if address.startswith("@") else address)
