"""Appliances that stamp packets, and UDP streams whose datagrams come back with the stamps they collected.

A passport is MAGIC and twelve empty slots, anywhere in a frame. A stamp is a number and its complement,
which add nothing to an Internet checksum. So stamping needs no knowledge of the headers, and works
through NATs, VLAN tags and IPv6. A datagram has a passport at each end, for its first and last fragment.
"""

import selectors
import socket
import struct
import threading
import time
from collections import Counter, namedtuple
from contextlib import suppress

from ryu_vnf_app.vnf.processes import run

MAGIC = b"<stamps>"
SLOTS = 12
PASSPORT = MAGIC + bytes(4 * SLOTS)
SERVER = 1  # the stamp of the far end
ETH_P_ALL, SOL_PACKET, PACKET_AUXDATA, PACKET_IGNORE_OUTGOING, SO_RCVBUFFORCE = 3, 263, 8, 23, 33

Header = namedtuple("Header", "src dst proto src_port dst_port")


def _passports(data):
    at = data.find(MAGIC)
    while 0 <= at <= len(data) - len(PASSPORT):
        yield at + len(MAGIC)
        at = data.find(MAGIC, at + len(PASSPORT))


def _stamps(data, at):
    return tuple(number for number in struct.unpack_from(f"!{2 * SLOTS}H", data, at)[::2] if number)


def stamped(data, number):
    data = bytearray(data)
    for at in list(_passports(data)):
        if (used := len(_stamps(data, at))) < SLOTS:
            struct.pack_into("!HH", data, at + 4 * used, number, number ^ 0xFFFF)
    return data


def header_of(frame):
    """The addresses and ports of an untagged IP frame; None for any other."""
    kind, packet = bytes(frame[12:14]), bytes(frame[14:])
    if kind == b"\x08\x00":
        family, ends, proto = socket.AF_INET, (packet[12:16], packet[16:20]), packet[9]
        rest = b"" if int.from_bytes(packet[6:8], "big") & 0x1FFF else packet[(packet[0] & 15) * 4 :]
    elif kind == b"\x86\xdd":
        family, ends, proto, rest = socket.AF_INET6, (packet[8:24], packet[24:40]), packet[6], packet[40:]
    else:
        return None
    ports = struct.unpack_from("!HH", rest) if proto in (6, 17) and len(rest) >= 4 else (None, None)
    return Header(*(socket.inet_ntop(family, end) for end in ends), proto, *ports)


def open_wire(interface):
    """A socket for the frames that arrive at an interface; read it with `receive_frame`."""
    wire = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
    wire.setsockopt(SOL_PACKET, PACKET_AUXDATA, 1)
    wire.setsockopt(SOL_PACKET, PACKET_IGNORE_OUTGOING, 1)
    wire.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 1 << 22)
    wire.bind((interface, ETH_P_ALL))
    return wire


def receive_frame(wire):
    """The kernel takes a VLAN tag out of a frame that arrives; this puts it back."""
    frame, notes, _, _ = wire.recvmsg(1 << 16, 64)
    status, tag, kind = struct.unpack("I12xHH", notes[0][2])
    return frame[:12] + struct.pack("!HH", kind, tag) + frame[12:] if status & 0x10 else frame


def untagged(frame):
    return frame[:12] + frame[16:] if frame[12:14] == b"\x81\x00" else frame


class Pump(threading.Thread):
    """One thread that serves all sockets and sends all streams."""

    def __init__(self):
        super().__init__(daemon=True)
        self.selector = selectors.DefaultSelector()
        self.streams = []
        self.stamp_names = {SERVER: "|"}

    def on_readable(self, sock, handler):
        sock.setblocking(False)
        self.selector.register(sock, selectors.EVENT_READ, handler)

    def new_stamp(self, name):
        self.stamp_names[len(self.stamp_names) + 1] = name
        return len(self.stamp_names)

    def paths_in(self, data):
        return {tuple(self.stamp_names[n] for n in _stamps(data, at)) for at in _passports(data)}

    def run(self):
        while True:
            now = time.monotonic()
            due = min((stream.send_if_due(now) for stream in list(self.streams)), default=now + 1)
            for key, _ in self.selector.select(min(max(due - time.monotonic(), 0), 0.02)):
                with suppress(OSError):  # a port that is down, or an ICMP error
                    key.data()


class Capture:
    """Every frame that arrives at a wire, in `frames`."""

    def __init__(self, pump, wire):
        self.frames = []
        pump.on_readable(wire, lambda: self.frames.append(receive_frame(wire)))

    def headers(self):
        return [header for frame in list(self.frames) if (header := header_of(untagged(frame)))]


class Appliance:
    """A bump in the wire. Its stamp is `ID>` from the first port and `ID<` from the second.

    With one port it sends frames back where they came from, and stamps `ID>`. A tap sends nothing.
    `seen[side]` counts the IP headers that came in at each port. While `hung` is set, it swallows all.
    """

    def __init__(self, pump, id, function, interfaces, tap=False):
        self.id, self.function, self.interfaces = id, function, interfaces
        self.hung = False
        self.seen = [Counter() for _ in interfaces]
        wires = [open_wire(interface) for interface in interfaces]
        for side, wire in enumerate(wires):
            stamp, exit = pump.new_stamp(id + "><"[side]), None if tap else wires[::-1][side]
            pump.on_readable(wire, lambda args=(side, wire, exit, stamp): self._pass(*args))

    def _pass(self, side, wire, exit, stamp):
        frame = receive_frame(wire)
        if self.hung:
            return
        if header := header_of(untagged(frame)):
            self.seen[side][header] += 1
        if exit is not None:
            exit.send(stamped(frame, stamp))

    def headers(self, side=0):
        return set(dict(self.seen[side]))

    def set_ports(self, state):
        """`up` or `down`, as when its cables are pulled."""
        run(["ip", "-batch", "-"], "".join(f"link set {name} {state}\n" for name in self.interfaces))


class Stream:
    """Numbered UDP datagrams that a server echoes. Change `per_second` (0 pauses) and `size` at any time.

    A path is a tuple of stamps, with `|` for the server: `("fw-a>", "|", "fw-a<")`. `arrived` counts the
    paths at the server, `answered` maps each number that came back to its path, and `senders` holds the
    source addresses that the server saw.
    """

    def __init__(self, pump, client, server, target, per_second, size):
        self.per_second, self.size = per_second, size
        self.sent = self.duplicates = 0
        self.arrived, self.returned, self.answered, self.senders = Counter(), Counter(), {}, set()
        self.latest = None  # the path of the last answer
        self._pump, self._client, self._server, self._target, self._due = pump, client, server, target, 0
        for sock, handler in ((server, self._echo), (client, self._note_answer)):
            sock.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 1 << 22)
            pump.on_readable(sock, handler)
        pump.streams.append(self)

    def send_if_due(self, now):
        """Returns when the next one is due."""
        rate = self.per_second
        if not rate:
            return now + 1
        if self._due <= now:
            self._due = max(self._due, now - 0.05) + 1 / rate
            middle = self.sent.to_bytes(4, "big").ljust(self.size - 2 * len(PASSPORT), b".")
            self.sent += 1
            with suppress(OSError):  # it counts as lost
                self._client.sendto(PASSPORT + middle + PASSPORT, self._target)
        return self._due

    def _echo(self):
        data, sender = self._server.recvfrom(1 << 16)
        self.arrived.update(self._pump.paths_in(data))
        self.senders.add(sender[0])
        self._server.sendto(stamped(data, SERVER), sender)

    def _note_answer(self):
        data = self._client.recv(1 << 16)
        number, paths = int.from_bytes(data[len(PASSPORT) :][:4], "big"), self._pump.paths_in(data)
        self.returned.update(paths)
        self.duplicates += number in self.answered
        self.answered[number] = self.latest = min(paths)

    def instances(self):
        """The ids of the appliances that the last answered request crossed."""
        path = self.latest or ("|",)
        return [stamp[:-1] for stamp in path[: path.index("|")]]

    def lost(self, first, last):
        return [number for number in range(first, last) if number not in self.answered]
