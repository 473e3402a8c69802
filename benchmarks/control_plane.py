"""The real controller under steady load from emulated switches on loopback.

    python -m benchmarks.control_plane [--switches 250] [--flows 10000] [--manager ryu]

Each switch has a host. Flows open between random hosts, cross a chain of two or three appliances, and
their replies retrace it, with 0.2 Mbit/s each way. The benchmark then waits for the plan to come to rest.
"""

from __future__ import annotations

import argparse
import asyncio
import random
import statistics
import time

from benchmarks.black_box import BlackBox, options, our_controller, run
from benchmarks.fake_network import Network, backbone
from benchmarks.fake_streams import Streams
from benchmarks.fake_switches import Fabric


async def ping(fabric: Fabric, seed: int) -> None:
    rng, switches = random.Random(seed), list(fabric.switches.values())
    while True:
        rng.choice(switches).ping()
        await asyncio.sleep(0.01)


def report_stalls(fabric: Fabric, phase: str) -> None:
    waits, fabric.echo_ms = sorted(fabric.echo_ms), []
    middle, most = statistics.median(waits), waits[int(0.99 * len(waits))]
    print(f"  echo wait {phase}: median {middle:.1f} ms, 99% {most:.0f} ms, longest {waits[-1]:.0f} ms")


async def open_flows(controller: BlackBox, streams: Streams, count: int, per_second: int) -> None:
    hosts = controller.network.hosts
    flows, began = hosts.draw_flows(count), time.monotonic()
    for number, flow in enumerate(flows):
        await asyncio.sleep(max(0, began + number / per_second - time.monotonic()))
        hosts.open(flow)
        streams.add(flow)
    await controller.until(lambda status: status["flows"] >= count and status["settled"], "the flows")
    waits = sorted(hosts.waits_ms.values())
    print(
        f"{count} flows, {per_second} a second: {len(waits)} first packets arrived "
        f"after {statistics.median(waits):.0f} ms (median; 99% {waits[int(0.99 * len(waits))]:.0f} ms)"
    )


async def two_plans(controller: BlackBox) -> None:
    goal = (await controller.get("status"))["counters"].get("plans", 0) + 2
    await controller.until(lambda status: status["counters"].get("plans", 0) >= goal, "a plan")


async def come_to_rest(controller: BlackBox) -> None:
    """Until two runs of the planner in a row have passed without a change to any switch."""
    fabric, began = controller.network.fabric, time.monotonic()
    while time.monotonic() - began < 400:
        changes, since = fabric.changes, time.monotonic()
        await two_plans(controller)
        status = await controller.get("status")
        if changes == fabric.changes and status["settled"]:
            print(
                f"at rest after {since - began:.0f} s, with {status['rules']} rules: "
                f"no rule was sent in {time.monotonic() - since:.0f} s and two runs of the planner"
            )
            return
    print("the plan did not come to rest")


async def measure(args: argparse.Namespace) -> None:
    network = Network(backbone(args.switches, args.seed), args.seed)
    fabric, streams = network.fabric, Streams(network.fabric, network.hosts)
    async with our_controller(network, args.manager) as controller:
        chores = asyncio.create_task(ping(fabric, args.seed)), asyncio.create_task(streams.run())
        await controller.learn_links()
        took = time.monotonic() - controller.connected_at
        print(f"{args.switches} switches, {len(network.links)} links learned in {took:.1f} s")
        await controller.learn_hosts()
        report_stalls(fabric, "while learning")
        await open_flows(controller, streams, args.flows, args.per_second)
        report_stalls(fabric, "while flows open")
        await come_to_rest(controller)
        report_stalls(fabric, "while planning")
        for chore in chores:
            if not chore.cancel():
                chore.result()  # raises what has ended it
        controller.report_memory()
        await controller.report_troubles()


if __name__ == "__main__":
    parser = options(__doc__)
    parser.add_argument("--per-second", type=int, default=100, help="new flows")
    run(measure(parser.parse_args()))
