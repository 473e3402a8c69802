"""A Mininet host, as tests use it."""

import os
import re
import socket
import subprocess
import threading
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
        """How many answers came."""
        output = self.popen(
            "ping", "-n", "-c", count, "-i", 0.02, "-W", wait_s, "-s", size, address
        ).communicate()[0]
        found = re.search(r"(\d+) received", output)
        return int(found[1]) if found else 0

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
