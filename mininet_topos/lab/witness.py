"""Follows one real ping through the lab, by watching all switch ports at once."""

from __future__ import annotations

import secrets
import socket
from contextlib import closing
from dataclasses import dataclass
from typing import Any

from mininet_topos.lab.capture import Capture
from ryu_vnf_app.vnf import ovsdb

_PAYLOAD = 333  # an odd size, by which the kernel picks our frames out of the load


@dataclass(frozen=True)
class Arrival:
    """The request came into a switch."""

    switch: int
    port: int
    interface: str


def follow_ping(host: Any, address: str) -> list[Arrival]:
    """Where the request was seen, in order. Empty if no answer came."""
    mark = secrets.token_bytes(8)
    with closing(Capture(_PAYLOAD + 42)) as capture:
        if " 1 received" not in host.cmd(f"ping -n -c 1 -W 1 -s {_PAYLOAD} -p {mark.hex()} {address}"):
            return []
        # An echo request's header ends with the destination, and type 8 follows.
        request = socket.inet_aton(address) + b"\x08\x00"
        seen = [interface for frame, interface in capture.waiting() if mark in frame and request in frame]
    ports = _switch_ports()
    return [Arrival(*ports[interface], interface) for interface in seen if interface in ports]


def _switch_ports() -> dict[str, tuple[int, int]]:
    return {
        port.name: (int(bridge.name[1:]), port.number)
        for bridge in ovsdb.bridges()
        for port in bridge.ports
        if port.number is not None
    }
