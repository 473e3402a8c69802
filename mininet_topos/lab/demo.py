"""The demo's story. Each line reports something measured, and a promise that does not hold is an error."""

from __future__ import annotations

import json
import re
import socket
import subprocess
import time
from collections.abc import Callable
from http.client import HTTPException
from itertools import groupby
from typing import Any, TypeVar

import networkx as nx

from mininet_topos.lab.isolation import network_of
from mininet_topos.lab.network import namespace_of
from mininet_topos.lab.session import Session
from mininet_topos.lab.witness import Arrival, follow_ping
from ryu_vnf_app.model.errors import RunError
from ryu_vnf_app.vnf import make_driver
from ryu_vnf_app.vnf.driver import Running
from ryu_vnf_app.vnf.processes import run

TOPOLOGY = "internetmci"
_CLIENTS, _SERVER = (12, 13), 6  # as in configs/demo.yaml
_LOAD_MBPS = 15
_SSH = 22
_PATIENCE_S = 40

Found = TypeVar("Found")


def _say(text: str) -> None:
    print(text, flush=True)


def _doubles_back(walk: list[Arrival]) -> bool:
    switches = [switch for switch, _ in groupby(arrival.switch for arrival in walk)]
    return len(set(switches)) < len(switches)


class Demo:
    def __init__(self, session: Session) -> None:
        self._session, self._shape = session, session.network.shape
        self._chain = session.config.policies[0].chain
        self._drivers = {int(s.switch): make_driver(s, int(s.switch), None) for s in session.config.sites}
        self._server = self._host(_SERVER)
        self._loads: dict[int, subprocess.Popen[bytes]] = {}
        self._iperf_servers: list[subprocess.Popen[bytes]] = []

    def tell(self) -> None:
        try:
            self._tell()
        except Exception:
            self._show_alarms()  # the controller ends with the lab, so nobody could ask it later
            raise

    def _show_alarms(self) -> None:
        try:
            alarms = self._session.controller.ask("/v1/alarms")
        except (OSError, HTTPException, RunError) as error:
            _say(f"\nThe demo failed, and the controller does not tell its alarms: {error}")
            return
        _say(f"\nThe demo failed. The controller's alarms:{'' if alarms else ' none'}")
        for alarm in alarms:
            _say(f"   {alarm['kind']}: {alarm['message']}")

    def _tell(self) -> None:
        for number, step in enumerate((self._learn, self._steer, self._block, self._scale, self._cut), 1):
            _say(f"\n{number}. {step.__doc__}")
            step()
        _say("\nWhat each instance counted:")
        for instance in self._instances():
            counted = self._drivers[instance.dpid].counters(instance.id)
            _say(
                f"   {self._title(instance):<52}{counted['passed_packets']:>9,} packets passed,"
                f"{counted['dropped_packets']:>4,} dropped"
            )

    def start_load(self) -> None:
        self._loads = {client: self._iperf(client, 86400) for client in _CLIENTS}

    def _learn(self) -> None:
        """The controller learns the InternetMCI backbone. Nothing about it is declared."""
        began = time.monotonic()
        if not self._session.wait_until_ready():
            raise RunError("the controller did not learn the network")
        status = self._session.controller.ask("/v1/status")
        _say(
            f"   {status['switches']} switches and {status['links']} links after "
            f"{time.monotonic() - began:.1f} s, under {status['manager']}"
        )

    def _steer(self) -> None:
        """Traffic to New York must cross a firewall, a counter and a limiter, in that order."""
        began, client = time.monotonic(), _CLIENTS[0]
        walk = self._walk(client)
        _say(
            f"   The instances were started, and a ping was answered, after {time.monotonic() - began:.1f} s."
        )
        self._show(walk)
        self._show(self._walk(_CLIENTS[1]))
        _say(f"   iperf3 over TCP, offering {_LOAD_MBPS} Mbit/s: {self._received(self._iperf(client, 3))}")

    def _block(self) -> None:
        """The firewall blocks telnet, and only that."""
        for port, wanted in ((80, True), (23, False)):
            connects = self._connects(_CLIENTS[0], port)
            _say(f"   A server listens on port {port}: {'connected' if connects else 'no connection'}")
            if connects != wanted:
                raise RunError(f"port {port} should have been {'open' if wanted else 'blocked'}")

    def _scale(self) -> None:
        """The load outgrows one firewall. A client moves to another, with its connections."""
        capacity = self._session.config.functions["firewall"].capacity_mbps
        before = {instance.id for instance in self._instances()}
        sessions = [self._open_session(client) for client in _CLIENTS]
        firewalls = [self._crossed(self._walk(client))[0] for client in _CLIENTS]
        began = time.monotonic()
        self.start_load()
        _say(f"   Both clients send {_LOAD_MBPS} Mbit/s each. A firewall takes {capacity:g}.")

        def spread() -> list[list[Arrival]] | None:
            walks = [self._walk(client) for client in _CLIENTS]
            return walks if len({self._crossed(walk)[0].id for walk in walks}) > 1 else None

        def straight() -> list[list[Arrival]] | None:
            walks = spread()
            return None if walks is None or any(map(_doubles_back, walks)) else walks

        self._wait(spread, "no second firewall came into use")
        added = [self._title(instance) for instance in self._instances() if instance.id not in before]
        _say(f"   Added after {time.monotonic() - began:.1f} s: {', '.join(added)}")
        walks = self._wait(straight, "a walk still doubled back")
        for walk in walks:
            self._show(walk)
        for client, ends, former, walk in zip(_CLIENTS, sessions, firewalls, walks):
            self._resume_session(*ends)
            if (present := self._crossed(walk)[0]).id != former.id:
                _say(
                    f"   A quiet TCP session from {self._city(self._shape.hosts[client - 1])} moved from "
                    f"{former.id} to {present.id}. The server spoke first, and was answered."
                )

    def _cut(self) -> None:
        """A link in use is cut, under that load."""
        client, count, gap_ms = _CLIENTS[0], 300, 10
        graph = nx.Graph(self._shape.links)
        used = {arrival.interface for arrival in self._walk(client)}
        ends, trunk = next(
            (ends, trunk)
            for ends, trunk in zip(self._shape.links, self._session.network.trunks)
            if used & {trunk.intf1.name, trunk.intf2.name} and nx.edge_connectivity(graph, *ends) > 1
        )
        ping = self._host(client).popen(f"ping -nq -c {count} -i {gap_ms / 1000} -W 1 {self._server.IP()}")
        time.sleep(1)
        run(["ip", "link", "set", trunk.intf1.name, "down"])
        answered = re.search(rb"(\d+) received", ping.communicate()[0])
        lost = count - int(answered[1]) if answered else count
        link = " - ".join(map(self._city, ends))
        _say(f"   {link} is down. Of {count} pings, {gap_ms} ms apart, {lost} were lost.")
        self._show(self._walk(client))
        for load in self._loads.values():
            if load.poll() is not None:
                raise RunError("an iperf3 connection broke")
            load.terminate()
            load.wait()
        _say(f"   iperf3 over TCP on the new route: {self._received(self._iperf(client, 2))}")

    def _wait(self, look: Callable[[], Found | None], failure: str) -> Found:
        deadline = time.monotonic() + _PATIENCE_S
        while not (found := look()):
            self._session.controller.require_running()
            if time.monotonic() > deadline:
                raise RunError(f"{failure} within {_PATIENCE_S} s")
            time.sleep(0.2)
        return found

    def _host(self, number: int) -> Any:
        return self._session.network.net[f"h{number}"]

    def _city(self, switch: int) -> str:
        return str(self._shape.places[switch]["label"])

    def _instances(self) -> list[Running]:
        found = [instance for driver in self._drivers.values() for instance in driver.running()]
        return sorted((i for i in found if i.alive), key=lambda i: self._chain.index(i.function))

    def _title(self, instance: Running) -> str:
        return f"{instance.id} in {self._city(instance.dpid)}"

    def _left(self, walk: list[Arrival]) -> list[Running | None]:
        """For each arrival, the instance that the ping has just come out of."""
        exits = {(instance.dpid, instance.ports[-1]): instance for instance in self._instances()}
        return [exits.get((arrival.switch, arrival.port)) for arrival in walk]

    def _crossed(self, walk: list[Arrival]) -> list[Running]:
        return [instance for instance in self._left(walk) if instance is not None]

    def _walk(self, client: int) -> list[Arrival]:
        walk = self._wait(lambda: follow_ping(self._host(client), self._server.IP()), "no ping was answered")
        functions = [instance.function for instance in self._crossed(walk)]
        if functions != self._chain:
            raise RunError(f"a ping crossed {functions}, not {self._chain}")
        return walk

    def _show(self, walk: list[Arrival]) -> None:
        words = [
            f"[{instance.id}]" if instance else f"> {self._city(arrival.switch)}"
            for arrival, instance in zip(walk, self._left(walk))
        ]
        _say(f"   A ping, as captured on the wires: {' '.join(words).removeprefix('> ')}")

    def _connects(self, client: int, port: int) -> bool:
        with network_of(namespace_of(self._server)):
            listener = socket.create_server(("", port))
        with network_of(namespace_of(self._host(client))):
            caller = socket.socket()
        with listener, caller:
            caller.settimeout(2)
            return caller.connect_ex((self._server.IP(), port)) == 0

    def _open_session(self, client: int) -> tuple[socket.socket, socket.socket]:
        """The client's end and the server's."""
        with network_of(namespace_of(self._server)):
            listener = socket.create_server(("", _SSH))
        listener.settimeout(_PATIENCE_S)
        try:
            with listener, network_of(namespace_of(self._host(client))):
                return socket.create_connection((self._server.IP(), _SSH), _PATIENCE_S), listener.accept()[0]
        except OSError as error:
            raise RunError(f"a TCP session could not be opened: {error}") from None

    @staticmethod
    def _resume_session(client_end: socket.socket, server_end: socket.socket) -> None:
        """The server is first, since only a firewall that has the session's state lets it through."""
        with client_end, server_end:
            for sender, receiver in ((server_end, client_end), (client_end, server_end)):
                receiver.settimeout(_PATIENCE_S)
                try:
                    sender.send(b"?")
                    if not receiver.recv(1):
                        raise ConnectionError("it was closed")
                except OSError as error:
                    raise RunError(f"a quiet TCP session broke: {error}") from None

    def _iperf(self, client: int, seconds: int) -> subprocess.Popen[bytes]:
        port = 5201 + len(self._iperf_servers)
        server = self._server.popen(f"iperf3 --server --one-off --forceflush --interval 0 --port {port}")
        server.stdout.readline()  # its banner, once it listens
        # Small blocks, or the rate would come in bursts.
        flags = f"--port {port} --bitrate {_LOAD_MBPS}M --length 16K --time {seconds} --interval 0 --json"
        self._iperf_servers.append(server)
        started: subprocess.Popen[bytes] = self._host(client).popen(f"iperf3 -c {self._server.IP()} {flags}")
        return started

    @staticmethod
    def _received(iperf: subprocess.Popen[bytes]) -> str:
        try:
            report = json.loads(iperf.communicate(timeout=_PATIENCE_S)[0])
        except subprocess.TimeoutExpired:
            raise RunError("iperf3 did not finish") from None
        if "error" in report:
            raise RunError(f"iperf3: {report['error']}")
        return f"{report['end']['sum_received']['bits_per_second'] / 1e6:.1f} Mbit/s received"
