"""The real controller under load from simulated switches on loopback.

    python -m benchmarks.control_plane [--switches 250] [--flows 10000] [--manager ryu]

Each switch has a host. Flows open between random hosts, cross a chain of two or three appliances, and
their replies retrace it. The benchmark then waits for the plan to come to rest.
"""

from __future__ import annotations

import argparse
import asyncio
import json
import random
import socket
import statistics
import struct
import subprocess
import sys
import tempfile
import time
import urllib.request
from pathlib import Path

import networkx as nx

from benchmarks.fake_switches import Fabric, Switch
from ryu_vnf_app.model.wiring import ETH_IPV4
from ryu_vnf_app.network import frames

CHAINS = {80: ["fw", "ids"], 443: ["fw", "ids", "proxy"], 53: ["fw", "proxy"], 22: ["ids", "fw"]}
PERIOD_S = 5


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def peak_mib(pid: int) -> float:
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 1024


def backbone(size: int, seed: int) -> nx.Graph:
    """Points on a plane, joined by a spanning tree and further short links: 1.4 links for each switch."""
    rng = random.Random(seed)
    places = {dpid: complex(rng.random(), rng.random()) for dpid in range(1, size + 1)}
    pairs = sorted((abs(places[a] - places[b]), a, b) for a in places for b in places if a < b)
    graph = nx.minimum_spanning_tree(nx.Graph((a, b, {"weight": length}) for length, a, b in pairs))
    for _, a, b in pairs:
        if graph.number_of_edges() < 1.4 * size and nx.shortest_path_length(graph, a, b) > 3:
            graph.add_edge(a, b)
    return graph


class Bench:
    def __init__(self, args: argparse.Namespace) -> None:
        self.args, self.rng, self.fabric = args, random.Random(args.seed), Fabric()
        graph = backbone(args.switches, args.seed)
        self.links = graph.number_of_edges()
        switches = {dpid: Switch(dpid, self.fabric) for dpid in graph}
        for a, b in graph.edges:
            ends = switches[a].new_port(), switches[b].new_port()
            self.fabric.beyond.update([ends, ends[::-1]])
        self.hosts = {dpid: switch.new_port() for dpid, switch in switches.items()}
        appliances = []
        for dpid in self.rng.sample(sorted(graph), max(1, args.switches // 12)):
            for function in ("fw", "ids", "proxy"):
                first, second = switches[dpid].new_port(), switches[dpid].new_port()
                self.fabric.beyond[first] = second
                ports = [first.port, second.port]
                appliances.append(
                    {"id": f"{function}{dpid}", "function": function, "switch": dpid, "ports": ports}
                )
        matches = {port: {"src": "10.0.0.0/8", "proto": "udp", "dst_port": port} for port in CHAINS}
        self.config = {
            "openflow": {"listen": "127.0.0.1", "port": free_port()},
            "api": {"port": free_port()},
            "optimizer": {"period_s": PERIOD_S},
            "functions": {name: {"capacity_mbps": 900} for name in ("fw", "ids", "proxy")},
            "appliances": appliances,
            "policies": [
                {"name": f"p{port}", "match": matches[port], "chain": chain, "symmetric": True}
                for port, chain in CHAINS.items()
            ],
        }

    async def status(self) -> dict:
        def fetch() -> dict:
            opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            with opener.open(
                f"http://127.0.0.1:{self.config['api']['port']}/v1/status", timeout=30
            ) as answer:
                return json.load(answer)

        return await asyncio.to_thread(fetch)

    async def until(self, condition, what: str, seconds: float = 300) -> dict:
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            try:
                if condition(status := await self.status()):
                    return status
            except OSError:
                if self.process.poll() is not None:
                    sys.exit("the controller has exited")
            await asyncio.sleep(0.2)
        sys.exit(f"gave up waiting for {what}: {await self.status()}")

    async def ping(self) -> None:
        while True:
            self.rng.choice(list(self.fabric.switches.values())).ping()
            await asyncio.sleep(0.01)

    def report_stalls(self, phase: str) -> None:
        waits, self.fabric.echo_ms = sorted(self.fabric.echo_ms), []
        middle, most = statistics.median(waits), waits[int(0.99 * len(waits))]
        print(f"  echo wait {phase}: median {middle:.1f} ms, 99% {most:.0f} ms, longest {waits[-1]:.0f} ms")

    async def open_flows(self) -> None:
        rng, sent = random.Random(self.args.seed), {}
        for dpid, at in self.hosts.items():
            self.fabric.switches[dpid].packet_in(
                at.port, frames.arp(2, dpid, 10 << 24 | dpid, frames.CONTROLLER_MAC, 0)
            )
        await self.until(lambda status: status["hosts"] == len(self.hosts), "the hosts")
        began = time.monotonic()
        while len(sent) < self.args.flows:
            (src, dst), port = rng.sample(sorted(self.hosts), 2), rng.choice(list(CHAINS))
            ip = struct.pack("!BBHIBBHII", 0x45, 0, 28, 0, 64, 17, 0, 10 << 24 | src, 10 << 24 | dst)
            data = frames.ethernet(dst, src, 0, ETH_IPV4, ip + struct.pack("!HHHH", 50000, port, 8, 0))
            if data not in sent:
                await asyncio.sleep(max(0, began + len(sent) / self.args.per_second - time.monotonic()))
                sent[data] = time.monotonic()
                self.fabric.switches[src].packet_in(self.hosts[src].port, data)
        await self.until(lambda status: status["flows"] >= len(sent) and status["settled"], "the flows")
        waits = sorted(1000 * (at - sent[data]) for data, at in self.fabric.released.items())
        print(
            f"{len(sent)} flows, {self.args.per_second} a second: {len(waits)} first packets went on "
            f"after {statistics.median(waits):.0f} ms (median; 99% {waits[int(0.99 * len(waits))]:.0f} ms)"
        )

    async def come_to_rest(self) -> None:
        """Until two runs of the planner in a row have passed without a change to any switch."""
        began = time.monotonic()
        while time.monotonic() - began < 400:
            changes, since = self.fabric.changes, time.monotonic()
            plans = (await self.status())["counters"]["plans"] + 2
            status = await self.until(
                lambda status, goal=plans: status["counters"]["plans"] >= goal, "a plan"
            )
            if changes == self.fabric.changes and status["settled"]:
                print(
                    f"at rest after {since - began:.0f} s, with {status['rules']} rules: "
                    f"no rule was sent in {time.monotonic() - since:.0f} s and two runs of the planner"
                )
                return
        print("the plan did not come to rest")

    async def run(self, folder: Path) -> None:
        (folder / "config.json").write_text(json.dumps(self.config))
        command = [
            sys.executable,
            "-m",
            "ryu_vnf_app.cli",
            "run",
            folder / "config.json",
            "--manager",
            self.args.manager,
        ]
        with (folder / "log").open("w") as log:
            self.process = subprocess.Popen(command, stdout=log, stderr=log)
        try:
            await self.until(lambda status: True, "the controller")
            began, loop = time.monotonic(), asyncio.get_running_loop()
            for switch in self.fabric.switches.values():
                await loop.create_connection(
                    lambda each=switch: each, "127.0.0.1", self.config["openflow"]["port"]
                )
            pinging = asyncio.create_task(self.ping())
            await self.until(lambda status: status["ready"] and status["links"] == self.links, "the links")
            print(
                f"{len(self.hosts)} switches, {self.links} links learned in {time.monotonic() - began:.1f} s"
            )
            self.report_stalls("while learning")
            await self.open_flows()
            self.report_stalls("while flows open")
            await self.come_to_rest()
            self.report_stalls("while planning")
            pinging.cancel()
            failures = (await self.status())["counters"].get("link_failures", 0)
            children = Path(f"/proc/{self.process.pid}/task/{self.process.pid}/children").read_text().split()
            planner = sum(peak_mib(int(pid)) for pid in children)
            print(f"peak memory: controller {peak_mib(self.process.pid):.0f} MiB, planner {planner:.0f} MiB")
            print(f"switches dropped: {self.fabric.dropped}; links taken for failed: {failures:g}")
        finally:
            self.process.kill()
            self.process.wait()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--switches", type=int, default=250)
    parser.add_argument("--flows", type=int, default=10_000)
    parser.add_argument("--per-second", type=int, default=100, help="new flows")
    parser.add_argument("--manager", choices=["ryu", "osken"], default="ryu")
    parser.add_argument("--seed", type=int, default=1)
    with tempfile.TemporaryDirectory() as folder:
        asyncio.run(Bench(parser.parse_args()).run(Path(folder)))


if __name__ == "__main__":
    main()
