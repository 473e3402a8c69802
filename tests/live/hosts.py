"""A Mininet host, as tests use it."""

import os
import socket
import subprocess
import threading
import time
from contextlib import suppress

from mininet_topos.lab.isolation import network_of
from ryu_vnf_app.vnf.processes import run
from tests.live.packets import Capture, open_wire


class Host:
    def __init__(self, lab, node, number):
        self._lab, self.node = lab, node
        self.interface, self.mac, self.ip, self.ip6 = (
            node.intf().name,
            node.MAC(),
            node.IP(),
            f"fd00::{number}",
        )
        self.port_name = node.intf().link.intf2.name  # the cable's other end
        self._namespace = f"/proc/{node.pid}/ns/net"

    def entering(self, argv):
        return ["nsenter", f"--net={self._namespace}", "--", *map(str, argv)]

    def run(self, *argv, timeout_s=30):
        """Its output. A failure raises."""
        return run(self.entering(argv), timeout_s=timeout_s, name=argv[0])

    def popen(self, *argv):
        return subprocess.Popen(
            self.entering(argv), stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
        )

    def socket(self, kind=socket.SOCK_DGRAM, ipv6=False):
        with network_of(self._namespace):
            return socket.socket(socket.AF_INET6 if ipv6 else socket.AF_INET, kind)

    def wire(self):
        """A raw socket on its interface, to send frames of one's own making."""
        with network_of(self._namespace):
            return open_wire(self.interface)

    def capture(self):
        return Capture(self._lab.pump, self.wire())

    def ping(self, address, count=1, size=56, wait_s=1):
        """How many answers came. The ping command would give the last one only two round trips' time."""
        ipv6, mark, answered = ":" in str(address), os.urandom(2), set()
        family, protocol, request, reply = (
            (socket.AF_INET6, 58, 128, 129) if ipv6 else (socket.AF_INET, 1, 8, 0)
        )
        with network_of(self._namespace):
            sock = socket.socket(family, socket.SOCK_RAW, protocol)
            target = socket.getaddrinfo(str(address), 0, family, flags=socket.AI_NUMERICHOST)[0][4]
        with sock:
            for number in range(1, count + 1):
                body = mark + number.to_bytes(2, "big") + bytes(size)
                checksum = -(request * 256 + int.from_bytes(mark, "big") + number) % 0xFFFF
                with suppress(OSError):  # it counts as lost
                    sock.sendto(bytes([request, 0]) + checksum.to_bytes(2, "big") + body, target)
                deadline = time.monotonic() + (wait_s if number == count else 0.02)
                while len(answered) < count and (left := deadline - time.monotonic()) > 0:
                    sock.settimeout(left)
                    with suppress(OSError):
                        packet = sock.recv(1 << 16)
                        message = packet if ipv6 else packet[(packet[0] & 15) * 4 :]
                        if message[0] == reply and message[4:6] == mark and len(message) == 8 + size:
                            answered.add(message[6:8])
        return len(answered)

    def move(self, switch):
        """Plugs its cable into another switch. The host notices nothing, and says nothing."""
        run(["ovs-vsctl", "del-port", self.port_name])
        self._lab.network.attach(switch, [(self.port_name, self._lab.network.free_port(switch))])

    def serve_tcp(self, port, ipv6=False):
        """An echo server. Returns a list that grows by the address and port of each client."""
        listener, clients = self.socket(socket.SOCK_STREAM, ipv6), []
        listener.bind(("", port))
        listener.listen(1024)

        def echo(connection):
            with connection, suppress(OSError):
                while data := connection.recv(1 << 16):
                    connection.sendall(data)

        def accept():
            connection, client = listener.accept()
            clients.append(client[:2])
            threading.Thread(target=echo, args=(connection,), daemon=True).start()

        self._lab.pump.on_readable(listener, accept)
        return clients

    def connect(self, address, port, timeout_s=15):
        connection = self.socket(socket.SOCK_STREAM, ":" in address)
        connection.settimeout(timeout_s)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.connect((address, port))
        return connection


def exchange(connection, size=20_000):
    """Sends random bytes to an echo server, and requires the same ones back."""
    for start in range(0, size, 30_000):
        sent, received = os.urandom(min(30_000, size - start)), b""
        connection.sendall(sent)
        while len(received) < len(sent):
            part = connection.recv(1 << 16)
            assert part, "the connection was closed"
            received += part
        assert received == sent
