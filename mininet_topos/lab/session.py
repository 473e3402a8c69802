"""One run of the lab: the network, the stand-ins, the controller, and then what the caller does with them."""

from __future__ import annotations

import os
import signal
import sys
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path

from mininet_topos.lab.appliances import check_fit, reserved_ports, wire_stand_ins
from mininet_topos.lab.containers import images_for, private_podman
from mininet_topos.lab.controller import Controller, api_address, run_command
from mininet_topos.lab.isolation import run_isolated
from mininet_topos.lab.network import Network
from mininet_topos.lab.relay import listen_outside, relay, url_of
from mininet_topos.lab.system import require_lab
from mininet_topos.shapes import Shape
from ryu_vnf_app.formats import load_config
from ryu_vnf_app.model.config import Config
from ryu_vnf_app.vnf.processes import run


@dataclass
class Session:
    config: Config
    network: Network
    controller: Controller
    url: str | None  # of the API, as seen from outside the lab

    def wait_until_ready(self) -> bool:
        if self.url is None:
            connected = self.network.net.waitConnected(timeout=60)
            self.controller.require_running()
            return bool(connected)
        shape, allowed = self.network.shape, self.config.openflow.allowed_switches
        if not self.config.switches and allowed is None:
            return self.controller.wait_until_ready(shape.switches, len(shape.links))
        # It may have been told to ignore some switches, and ports that links end at.
        admitted = sum(allowed is None or dpid in allowed for dpid in shape.bridges)
        unmanaged = sum(not each.managed for each in self.config.switches)
        return self.controller.wait_until_ready(max(1, admitted - unmanaged), 0)


def _openflow_address(config: Config) -> tuple[str, int]:
    listen, port = config.openflow.listen, config.openflow.port or 6653
    if listen is None or listen.is_unspecified:
        return "127.0.0.1", port
    return (str(listen) if listen.version == 4 else f"[{listen}]"), port


def run_session(
    file: Path,
    shape: Shape,
    work: Callable[[Session], int],
    manager: str | None = None,
    kernel: bool | None = None,
) -> int:
    config = load_config(file)
    check_fit(config, shape, file)
    require_lab()
    images = images_for(config, file)
    listener = listen_outside(config.api.port) if config.api.enabled else None

    def inside() -> int:
        with nullcontext() if images is None else private_podman(images):
            return emulate()

    def emulate() -> int:
        os.environ["VNF_ALONE"] = "1"  # no other machine can be reached from here
        # So that `sh vnfctl ...` works at Mininet's prompt.
        os.environ["PATH"] = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
        host, port = api_address(config.api)
        os.environ["VNF_API"] = f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
        os.environ["VNF_TOKEN"] = config.api.token or ""
        for address in (config.openflow.listen, config.api.listen):
            if address is not None and not (address.is_loopback or address.is_unspecified):
                run(["ip", "address", "replace", str(address), "dev", "lo"])  # one of the real machine's
        network = Network(shape, _openflow_address(config), reserved_ports(config, shape), kernel)
        command = run_command(file.absolute(), manager)
        controller = Controller(file.absolute(), config.api, shape, command, network.port_mbps)
        network.start()
        wire_stand_ins(config, network)
        if listener is not None:
            relay(listener, (host, port))
        return work(Session(config, network, controller, url_of(listener) if listener else None))

    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda number, _: sys.exit(128 + number))
    try:
        return run_isolated(inside)
    finally:
        if listener is not None:
            listener.close()
