"""New chained flows a second, beside the plain ones of Ryu's `simple_switch_13`, on emulated switches.

    python -m benchmarks.flow_setup [--switches 250] [--flows 10000] [--manager ryu]

A flow counts once its first packet has arrived; then the next one opens. Both controllers know all hosts
beforehand. `simple_switch_13` cannot have loops, so it gets a tree of shortest paths of the same network.
"""

from __future__ import annotations

import argparse
import asyncio
import time

import networkx as nx

from benchmarks.black_box import NO_EXPIRY, options, our_controller, run, simple_switch
from benchmarks.fake_network import Network, backbone


async def plain_rate(graph: nx.Graph[int], args: argparse.Namespace) -> float:
    tree: nx.Graph[int] = nx.Graph(nx.bfs_edges(graph, min(nx.center(graph))))
    network, count = Network(tree, args.seed, chained=False), min(args.flows, args.plain_flows)
    async with simple_switch(network):
        await network.hosts.announce()
        await asyncio.sleep(1)
        rate = await network.hosts.open_all(network.hosts.draw_flows(count), args.at_once)
    print(f"simple_switch_13: {count} plain flows, {rate:.0f} a second; {network.hosts.resent} sent again")
    return rate


async def measure(args: argparse.Namespace) -> None:
    graph = backbone(args.switches, args.seed)
    network = Network(graph, args.seed)
    hosts, flows = network.hosts, network.hosts.draw_flows(args.flows)
    theirs = await plain_rate(graph, args)
    async with our_controller(network, args.manager, timers=NO_EXPIRY) as controller:
        await controller.learn_links()
        await controller.learn_hosts()
        await network.rest()
        cpu_s = time.process_time()
        ours = await hosts.open_all(flows, args.at_once)
        load = (time.process_time() - cpu_s) * ours / len(flows)
        print(
            f"this controller: {len(flows)} chained flows, {ours:.0f} a second, "
            f"{ours / theirs:.2f} times as many; {hosts.resent} sent again"
        )
        print(f"  the emulation took {load:.0%} of a core meanwhile; near 100%, it is the limit")
        await network.rest()
        rules = sum(len(switch.datapath.table.rules) for switch in network.fabric.switches.values())
        print(f"{rules} rules; {await hosts.broken(flows)} flows do not work both ways")
        controller.report_memory()
        await controller.report_troubles()


if __name__ == "__main__":
    parser = options(__doc__)
    parser.add_argument("--plain-flows", type=int, default=2000, help="the most for simple_switch_13")
    parser.add_argument("--at-once", type=int, default=200, help="first packets under way")
    run(measure(parser.parse_args()))
