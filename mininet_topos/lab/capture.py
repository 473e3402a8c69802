"""Captures frames as they enter the lab's switches, on all ports at once and so in their true order."""

from __future__ import annotations

import ctypes
import re
import socket
import struct
from collections.abc import Iterator

from ryu_vnf_app.vnf.processes import run

_ETH_P_ALL, _SO_ATTACH_FILTER, _SO_RCVBUFFORCE = 3, 26, 33
_SOL_PACKET, _PACKET_STATISTICS = 263, 6
_DIRECTION = 0xFFFFF004  # where classic BPF finds it


def frames_without_room() -> int:
    """Lost so far at the packet sockets that are open, by which a userspace switch reads its ports."""
    return sum(map(int, re.findall(r",d(\d+)\)", run(["ss", "--packet", "--all", "--memory"]))))


class Capture:
    """The kernel picks the frames by their size, which may be that of a label or two more."""

    def __init__(self, frame_bytes: int) -> None:
        self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(_ETH_P_ALL))
        self._keep_sizes(frame_bytes, frame_bytes + 8)
        self._socket.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 1 << 26)
        self._socket.setblocking(False)
        list(self.waiting())  # what came before the filter

    def close(self) -> None:
        self._socket.close()

    def waiting(self) -> Iterator[tuple[bytes, str]]:
        """Each frame with its interface's name, which is empty if that is gone by now."""
        while True:
            try:
                frame, address = self._socket.recvfrom(2048)
            except BlockingIOError:
                return
            yield frame, address[0]

    def overflowed(self) -> bool:
        """Whether frames were missed since the last call."""
        return bool(struct.unpack("II", self._socket.getsockopt(_SOL_PACKET, _PACKET_STATISTICS, 8))[1])

    def _keep_sizes(self, least: int, most: int) -> None:
        load, load_length, keep = 0x20, 0x80, 0x06
        jump_if_equal, jump_if_at_least, jump_if_over = 0x15, 0x35, 0x25
        steps = [
            (load, 0, 0, _DIRECTION),
            (jump_if_equal, 4, 0, socket.PACKET_OUTGOING),
            (load_length, 0, 0, 0),
            (jump_if_at_least, 0, 2, least),
            (jump_if_over, 1, 0, most),
            (keep, 0, 0, most),
            (keep, 0, 0, 0),
        ]
        program = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
        self._socket.setsockopt(
            socket.SOL_SOCKET, _SO_ATTACH_FILTER, struct.pack("HP", len(steps), ctypes.addressof(program))
        )
