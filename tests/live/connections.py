"""TCP connections whose two ends a test holds, and the stateful functions that they cross.

Linux's connection tracking picks a lost connection up again when its client speaks. So only a word from the
server, after a silence of the client, shows that an instance has the state.
"""

import os
import socket
import threading
from ipaddress import IPv4Address

from tests.live.harness import wait_for

PATIENCE_S = 20
SHORT_TIMERS = {"stats_s": 0.25, "flow_idle_s": 1, "instance_idle_s": 0.3, "in_flight_s": 0.3}


def firewall(*ports):
    rules = [{"action": "accept", "proto": "tcp", "dst_port": port} for port in ports]
    return {"kind": "stateful-firewall", "default": "drop", "rules": rules}


def nat(addresses):
    return {"kind": "nat", "addresses": [str(IPv4Address("10.0.9.1") + n) for n in range(addresses)]}


class Connection:
    """`address` is the server's, if it is not its usual one. `seen_as` is the client's, at the server."""

    def __init__(self, client, server, port=22, address=None):
        address = address or server.ip
        with server.socket(socket.SOCK_STREAM, ":" in address) as listener:
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            listener.bind((address, port))
            listener.listen()
            listener.settimeout(PATIENCE_S)
            self.client_end = client.connect(address, port, PATIENCE_S)
            self.server_end, (self.seen_as, *_) = listener.accept()
        self.server_end.settimeout(PATIENCE_S)
        self.server_end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.name = f"{client.ip} to {address} port {port}"

    def carry(self, to_client, size=100):
        sender, receiver = (self.server_end, self.client_end)[:: 1 if to_client else -1]
        sent, received = os.urandom(size), b""
        try:
            sender.sendall(sent)
            while len(received) < size and (part := receiver.recv(size)):
                received += part
                # A delayed acknowledgement would be a word from the client in the middle of a later step.
                receiver.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
        except OSError as error:
            whom = "client" if to_client else "server"
            raise AssertionError(f"{self.name}: nothing reached the {whom}: {error}") from None
        assert received == sent, f"{self.name}: closed"


def expect_alive(*connections, first="server"):
    for to_client in (first == "server", first != "server"):
        for connection in connections:
            connection.carry(to_client)


class Download(threading.Thread):
    """Its server sends checked data at about `mbps`."""

    _PERIOD_S = 0.05

    def __init__(self, connection, mbps=0.02):
        super().__init__(daemon=True)
        self.connection, self.mbps, self.rounds, self.error = connection, mbps, 0, None
        self._finished = threading.Event()
        self.start()

    def run(self):
        try:
            while not self._finished.wait(self._PERIOD_S):
                self.connection.carry(True, round(self.mbps * 1e6 / 8 * self._PERIOD_S))
                self.rounds += 1
        except AssertionError as error:
            self.error = error

    def finish(self):
        self._finished.set()
        self.join()
        assert self.error is None, self.error


def expect_progress(*downloads):
    marks = [each.rounds + 2 for each in downloads]
    wait_for(lambda: all(d.rounds >= mark or d.error for d, mark in zip(downloads, marks)), "progress")
    assert not (errors := [each.error for each in downloads if each.error]), errors


def instances(lab, function):
    return {each["id"]: each for each in lab.api("/v1/instances") if each["function"] == function}


def holders(lab, function):
    """The instances that clients are bound to."""
    found = (each for each in lab.api("/v1/bindings") if each["function"] == function)
    return {name for each in found for name in each["instances"]}


def events(lab, kind):
    return [each["message"] for each in lab.api("/v1/events") if each["kind"] == kind]


def wait_for_silence(lab):
    """Until the rules of every steered flow have expired."""
    wait_for(lambda: not any(flow["policy"] for flow in lab.api("/v1/flows")), "the flows to expire")
    wait_for(lambda: lab.api("/v1/status")["settled"], "their rules to go")
