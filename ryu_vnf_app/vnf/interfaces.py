"""Asks the kernel about this machine's network interfaces."""

from __future__ import annotations

import fcntl
import socket
import struct
from contextlib import suppress

_SIOCGIFFLAGS, _SIOCGIFMTU, _IFF_RUNNING = 0x8913, 0x8921, 0x40


def has_carrier(interface: str) -> bool:
    return bool(_ask_about(interface, _SIOCGIFFLAGS, "H") & _IFF_RUNNING)


def mtu_of(interface: str) -> int:
    return _ask_about(interface, _SIOCGIFMTU, "i")


def _ask_about(interface: str, request: int, form: str) -> int:
    """0 if there is no such interface."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as handle, suppress(OSError):
        answer = fcntl.ioctl(handle.fileno(), request, struct.pack("16s24x", interface.encode()))
        return int(struct.unpack_from(f"16x{form}", answer)[0])
    return 0
