"""Runs a controller in a process of its own, with the emulated switches connected to it."""

from __future__ import annotations

import argparse
import asyncio
import gc
import json
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import AsyncIterator, Awaitable, Coroutine
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Any, Callable

from benchmarks.fake_network import Network

_PATIENCE_S = 300
# For the benchmarks whose flows send a first packet only.
NO_EXPIRY = {"flow_idle_s": 3600}


def _free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


def _peak_mib(pid: int) -> float:
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 1024


class BlackBox:
    file: Path  # our controller's configuration

    def __init__(self, network: Network) -> None:
        self.network, self.port, self.api_port = network, _free_port(), _free_port()
        self.connected_at = 0.0

    @asynccontextmanager
    async def running(self, command: list[str]) -> AsyncIterator[None]:
        with tempfile.NamedTemporaryFile("w") as log:
            self._log, self._process = Path(log.name), subprocess.Popen(command, stdout=log, stderr=log)
            try:
                await self._retry(self._listens, "the controller")
                self.connected_at = time.monotonic()
                await self.network.connect(self.port)
                yield
                self._require_alive()
                if self.network.hosts.off_chain:
                    sys.exit(f"{self.network.hosts.off_chain} packets arrived without crossing their chain")
            finally:
                for switch in self.network.fabric.switches.values():
                    switch.hang_up()
                self._process.kill()
                self._process.wait()

    def _require_alive(self) -> None:
        if self._process.poll() is not None:
            sys.exit(f"the controller has exited:\n{self._log.read_text()[-2000:]}")

    async def _listens(self) -> bool:
        socket.create_connection(("127.0.0.1", self.port)).close()
        return True

    async def _retry(self, holds: Callable[[], Awaitable[bool]], what: str) -> None:
        deadline = time.monotonic() + _PATIENCE_S
        while time.monotonic() < deadline:
            try:
                if await holds():
                    return
            except OSError:
                self._require_alive()
            await asyncio.sleep(0.2)
        sys.exit(f"gave up waiting for {what}:\n{self._log.read_text()[-2000:]}")

    async def get(self, name: str, body: bytes | None = None) -> Any:
        def fetch() -> Any:
            opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            with opener.open(f"http://127.0.0.1:{self.api_port}/v1/{name}", body, _PATIENCE_S) as answer:
                return json.load(answer) if answer.status != 204 else None

        return await asyncio.to_thread(fetch)

    async def post(self, name: str) -> Any:
        return await self.get(name, b"")

    async def reload(self, **sections: object) -> None:
        self.file.write_text(json.dumps({**json.loads(self.file.read_text()), **sections}))
        await self.post("reload")

    async def until(self, condition: Callable[[dict[str, Any]], bool], what: str) -> None:
        """`condition` gets the controller's status."""

        async def holds() -> bool:
            return condition(await self.get("status"))

        await self._retry(holds, what)

    async def learn_links(self) -> None:
        links = len(self.network.links)
        await self.until(lambda status: status["ready"] and status["links"] == links, "the links")

    async def learn_hosts(self) -> None:
        hosts = self.network.hosts
        await hosts.announce()
        await self.until(lambda status: status["hosts"] == len(hosts.ports), "the hosts")

    def report_memory(self) -> None:
        pid = self._process.pid
        children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
        planner = sum(_peak_mib(int(child)) for child in children)
        print(f"peak memory: controller {_peak_mib(pid):.0f} MiB, planner {planner:.0f} MiB")

    async def report_troubles(self) -> None:
        """Any of these that the benchmark did not cause puts its figures in doubt."""
        failures = (await self.get("status"))["counters"].get("link_failures", 0)
        alarms = sorted({alarm["kind"] for alarm in await self.get("alarms")})
        print(
            f"switches dropped: {self.network.fabric.dropped}; links taken for failed: {failures:g}; "
            f"alarms: {', '.join(alarms) or 'none'}"
        )


@asynccontextmanager
async def our_controller(network: Network, manager: str, **sections: object) -> AsyncIterator[BlackBox]:
    box = BlackBox(network)
    ports = {"openflow": {"listen": "127.0.0.1", "port": box.port}, "api": {"port": box.api_port}}
    with tempfile.TemporaryDirectory() as folder:
        file = box.file = Path(folder, "config.json")
        file.write_text(json.dumps({**network.config(), **ports, **sections}))
        command = [sys.executable, "-m", "ryu_vnf_app.cli", "run", str(file), "--manager", manager]
        async with box.running(command):
            yield box


@asynccontextmanager
async def simple_switch(network: Network) -> AsyncIterator[None]:
    """Always under Ryu: os-ken does not ship it."""
    box = BlackBox(network)
    command = [str(Path(sys.executable).with_name("ryu-manager")), "ryu.app.simple_switch_13"]
    command += ["--ofp-listen-host", "127.0.0.1", "--ofp-tcp-listen-port", str(box.port)]
    async with box.running([*command, "--default-log-level", "30"]):  # it would log each packet
        yield


def options(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--switches", type=int, default=250)
    parser.add_argument("--flows", type=int, default=10_000)
    parser.add_argument("--manager", choices=["ryu", "osken"], default="ryu")
    parser.add_argument("--seed", type=int, default=1)
    return parser


def run(benchmark: Coroutine[None, None, None]) -> None:
    gc.disable()  # with this many rules, its pauses would pass for the controller's
    asyncio.run(benchmark)
