"""Follows one real ping through the lab, by watching all switch ports at once."""

from __future__ import annotations

import ctypes
import secrets
import socket
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ryu_vnf_app.vnf import ovsdb

_PAYLOAD = 333  # an odd size, by which the kernel picks our frames out of the load
_ETH_P_ALL, _SO_ATTACH_FILTER = 3, 26


@dataclass(frozen=True)
class Arrival:
    """The request came into a switch."""

    switch: int
    port: int
    interface: str


def follow_ping(host: Any, address: str) -> list[Arrival]:
    """Where the request was seen, in order. Empty if no answer came."""
    mark = secrets.token_bytes(8)
    with socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(_ETH_P_ALL)) as ear:
        _keep_sizes(ear, _PAYLOAD + 42, _PAYLOAD + 50)
        ear.setblocking(False)
        list(_waiting(ear))  # what came before the filter
        if " 1 received" not in host.cmd(f"ping -n -c 1 -W 1 -s {_PAYLOAD} -p {mark.hex()} {address}"):
            return []
        # An echo request's header ends with the destination, and type 8 follows.
        request = socket.inet_aton(address) + b"\x08\x00"
        seen = [interface for frame, interface in _waiting(ear) if mark in frame and request in frame]
    ports = _switch_ports()
    return [Arrival(*ports[interface], interface) for interface in seen if interface in ports]


def _waiting(ear: socket.socket) -> Iterator[tuple[bytes, str]]:
    while True:
        try:
            frame, (interface, _, direction, *_) = ear.recvfrom(2048)
        except BlockingIOError:
            return
        if direction != socket.PACKET_OUTGOING:
            yield frame, interface


def _keep_sizes(ear: socket.socket, least: int, most: int) -> None:
    load_length, jump_if_at_least, jump_if_over, keep = 0x80, 0x35, 0x25, 0x06  # classic BPF
    steps = [
        (load_length, 0, 0, 0),
        (jump_if_at_least, 0, 2, least),
        (jump_if_over, 1, 0, most),
        (keep, 0, 0, most),
        (keep, 0, 0, 0),
    ]
    program = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
    ear.setsockopt(
        socket.SOL_SOCKET, _SO_ATTACH_FILTER, struct.pack("HP", len(steps), ctypes.addressof(program))
    )


def _switch_ports() -> dict[str, tuple[int, int]]:
    return {
        port.name: (int(bridge.name[1:]), port.number)
        for bridge in ovsdb.bridges()
        for port in bridge.ports
        if port.number is not None
    }
