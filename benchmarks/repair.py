"""How long many flows are out after a fault, on emulated switches.

    python -m benchmarks.repair [--switches 250] [--flows 10000] [--no-groups] [--manager ryu]

An instance's ports go down, a link goes silent, and a switch dies: each time the one whose share of the flows
is nearest to a fifth. The time runs until the last of those flows crosses its chain again, both ways. For the
link it starts with the first write, since probes take `timers.probe_s` times three to notice it. Machines
differ, so each outage is also given as the number of new flows that the same run opened in as much time.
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
_Parts = Mapping[str, Sequence[Port]]


def survives(
    graph: nx.Graph[int], switches: Sequence[int] = (), links: Sequence[tuple[int, int]] = ()
) -> bool:
    """Whether the rest of the network stays connected."""
    return nx.is_connected(nx.restricted_view(graph, switches, links))


async def most_like_a_fifth(hosts: Hosts, flows: Sequence[Flow], parts: _Parts) -> tuple[str, list[Flow]]:
    """One of the parts, and the flows that cross it."""
    names = {port.counter: name for name, ports in parts.items() for port in ports}
    users: dict[str, list[Flow]] = {}
    for flow in flows:
        met = hosts.follow(flow.request()).counters + hosts.follow(flow.reply()).counters
        for name in sorted({names[counter] for counter in met if counter in names}):
            users.setdefault(name, []).append(flow)
        await asyncio.sleep(0)  # the switches must go on answering
    if not users:
        sys.exit("no flow crosses anything that has a way round it: use more switches")
    name = min(users, key=lambda name: abs(len(users[name]) - len(flows) / 5))
    return name, users[name]


def writes_needed(history: Sequence[Change], hosts: Hosts, flows: Sequence[Flow]) -> int | None:
    """Winds the tables back and replays the changes. Trying flows during the repair would slow it down."""
    for change in reversed(history):
        change.make(undo=True)
    found, tried_at, broken = None, 0.0, list(flows)
    for number, change in enumerate([*history, None]):
        if found is None and (change is None or change.at - tried_at > _RESOLUTION_S):
            tried_at = change.at if change else tried_at
            while broken and hosts.works(broken[-1]):
                broken.pop()
            found = None if broken else number
        if change is not None:
            change.make()
    return found


async def fail(network: Network, kind: str, parts: _Parts, flows: list[Flow], rate: float) -> list[Flow]:
    """Returns the flows that can go on."""
    fabric, hosts = network.fabric, network.hosts
    name, hit = await most_like_a_fifth(hosts, flows, parts)
    history: list[Change] = []
    fabric.history, began = history, time.monotonic()
    for port in parts[name]:
        if kind == "link":
            port.silent = True
        elif port.up:
            fabric.cut(port)
    if kind == "switch":
        dead = parts[name][0].datapath
        fabric.switches[dead.dpid].hang_up()
        flows, hit = ([f for f in each if dead.dpid not in f[:2]] for each in (flows, hit))
    await network.rest()
    fabric.history = None
    writes, broken = writes_needed(history, hosts, hit), await hosts.broken(flows)
    if writes is None or broken:
        sys.exit(f"after {name} failed under {len(hit)} flows, {broken} do not work")
    seconds = history[writes - 1].at - (history[0].at if kind == "link" else began) if writes else 0
    print(
        f"{kind} {name}: {len(hit)} flows work again after {1000 * seconds:.0f} ms and {writes} writes, "
        f"as long as {seconds * rate:.0f} new flows take; {len(history)} writes in all"
    )
    await network.rest()  # the replay has kept the controller waiting
    return flows


async def measure(args: argparse.Namespace) -> None:
    network = Network(backbone(args.switches, args.seed), args.seed, groups=not args.no_groups)
    flows, graph = network.hosts.draw_flows(args.flows), network.graph
    async with our_controller(network, args.manager, timers=NO_EXPIRY) as controller:
        await controller.learn_links()
        await controller.learn_hosts()
        rate = await network.hosts.open_all(flows, at_once=200)
        links = {
            f"s{a}-s{b}": ends for (a, b), ends in network.links.items() if survives(graph, links=[(a, b)])
        }
        await network.rest()
        flows = await fail(network, "instance", network.appliances, flows, rate)
        flows = await fail(network, "link", links, flows, rate)
        graph.remove_edges_from(pair for pair, ends in network.links.items() if ends[0].silent)
        trunks = [end for ends in network.links.values() for end in ends]
        spare = (dpid for dpid in graph if dpid not in network.sites and survives(graph, switches=[dpid]))
        switches = {f"s{dpid}": [end for end in trunks if end.datapath.dpid == dpid] for dpid in spare}
        await fail(network, "switch", switches, flows, rate)
        await controller.report_troubles()


if __name__ == "__main__":
    parser = options(__doc__)
    parser.add_argument("--no-groups", action="store_true", help="switches without failover groups")
    run(measure(parser.parse_args()))
