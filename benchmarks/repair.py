"""How long the controller takes to repair many flows at once, on emulated switches without groups.

    python -m benchmarks.repair [--switches 250] [--flows 10000] [--manager ryu]

A link goes down, and then an instance's ports: each time the one whose share of the flows is nearest to a
tenth. The time runs until the last of those flows crosses its chain again, both ways.
"""

from __future__ import annotations

import argparse
import asyncio
import sys
import time
from collections.abc import Mapping, Sequence

import networkx as nx

from benchmarks.black_box import NO_EXPIRY, options, our_controller, run
from benchmarks.fake_forwarding import Port
from benchmarks.fake_hosts import Flow, Hosts
from benchmarks.fake_network import Network, backbone
from benchmarks.fake_tables import Change

_RESOLUTION_S = 0.001
_Parts = Mapping[str, tuple[Port, Port]]


def has_way_round(graph: nx.Graph[int], a: int, b: int) -> bool:
    others = graph.copy()
    others.remove_edge(a, b)
    return nx.has_path(others, a, b)


async def users(hosts: Hosts, flows: Sequence[Flow], parts: _Parts) -> dict[str, list[Flow]]:
    names = {port.counter: name for name, ports in parts.items() for port in ports}
    found: dict[str, list[Flow]] = {}
    for flow in flows:
        met = hosts.follow(flow.request()).counters + hosts.follow(flow.reply()).counters
        for name in sorted({names[counter] for counter in met if counter in names}):
            found.setdefault(name, []).append(flow)
        await asyncio.sleep(0)  # the switches must go on answering
    return found


def repaired_at(history: Sequence[Change], hosts: Hosts, flows: Sequence[Flow]) -> float | None:
    """Winds the tables back and replays the changes. Trying flows during the repair would slow it down."""
    for change in reversed(history):
        change.table.put(change.key, change.before)
    broken, found, tried_at = list(flows), None, 0.0
    for change, following in zip(history, [*history[1:], None]):
        change.table.put(change.key, change.after)
        if broken and (following is None or following.at - tried_at > _RESOLUTION_S):
            tried_at = change.at
            while broken and hosts.works(broken[-1]):
                broken.pop()
            found = None if broken else change.at
    return found


async def fail_one(network: Network, flows: Sequence[Flow], parts: _Parts) -> None:
    fabric, hosts = network.fabric, network.hosts
    used = await users(hosts, flows, parts)
    if not used:
        sys.exit("no flow crosses anything that has a way round it: use more switches")
    name = min(used, key=lambda name: abs(len(used[name]) - len(flows) / 10))
    history: list[Change] = []
    fabric.history, began = history, time.monotonic()
    fabric.cut(parts[name][0])
    await network.rest()
    fabric.history = None
    ended, broken = repaired_at(history, hosts, used[name]), await hosts.broken(flows)
    if ended is None or broken:
        sys.exit(f"after {name} failed under {len(used[name])} flows, {broken} do not work")
    print(f"{name}: {len(used[name])} of {len(flows)} flows repaired in {1000 * (ended - began):.0f} ms")


async def measure(args: argparse.Namespace) -> None:
    network = Network(backbone(args.switches, args.seed), args.seed, groups=False)
    flows = network.hosts.draw_flows(args.flows)
    links = {
        f"link s{a}-s{b}": ends
        for (a, b), ends in network.links.items()
        if has_way_round(network.graph, a, b)
    }
    async with our_controller(network, args.manager, timers=NO_EXPIRY) as controller:
        await controller.learn_links()
        await controller.learn_hosts()
        await network.hosts.open_all(flows, at_once=200)
        await network.rest()
        await fail_one(network, flows, links)
        await network.rest()  # the replay has kept the controller waiting
        await fail_one(
            network, flows, {f"instance {name}": ends for name, ends in network.appliances.items()}
        )
        await controller.report_troubles()


if __name__ == "__main__":
    run(measure(options(__doc__).parse_args()))
