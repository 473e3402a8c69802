"""Whether new flows elsewhere wait for an emulated switch that stops answering in the middle of an update.

    python -m benchmarks.stalled_switch [--switches 250] [--flows 10000] [--manager ryu]

The switch has one link and no appliance, so only its own host needs it. It stops reading at the first rule
of a new flow to that host, and keeps its connection. Flows between other hosts then open, 20 a second.
"""

from __future__ import annotations

import argparse
import asyncio
import sys

from benchmarks.black_box import NO_EXPIRY, options, our_controller, run
from benchmarks.fake_hosts import Flow
from benchmarks.fake_network import Network, backbone

_GAP_S = 0.05
_LOST_AFTER_S = 10  # longer than the controller holds a packet, or waits for a switch


async def measure(args: argparse.Namespace) -> None:
    network = Network(backbone(args.switches, args.seed), args.seed)
    hosts, graph = network.hosts, network.graph
    leaves = [dpid for dpid in sorted(graph) if len(graph[dpid]) == 1 and dpid not in network.sites]
    if not leaves:
        sys.exit("no switch has one link and no appliance: use another seed")
    switch, others = network.fabric.switches[leaves[0]], sorted(set(graph) - {leaves[0]})
    standing, new = hosts.draw_flows(args.flows, others), hosts.draw_flows(args.new_flows, others)
    async with our_controller(network, args.manager, timers=NO_EXPIRY) as controller:
        await controller.learn_links()
        await controller.learn_hosts()
        await hosts.open_all(standing, at_once=200)
        await network.rest()
        switch.stalls_at_next_rule = True
        hosts.open(Flow(others[0], leaves[0], 443))
        for flow in new:
            await asyncio.sleep(_GAP_S)
            hosts.open(flow)
        await asyncio.sleep(_LOST_AFTER_S)
        if not switch.stalled:
            sys.exit(f"s{leaves[0]} was sent no rule")
        waits = [hosts.waits_ms[flow] for flow in new if flow in hosts.waits_ms]
        longest = f"the longest wait of the others was {max(waits):.0f} ms" if waits else "none arrived"
        print(
            f"s{leaves[0]} stalled beside {len(standing)} flows: "
            f"{len(new) - len(waits)} of {len(new)} first packets elsewhere were lost; {longest}"
        )
        await controller.report_troubles()


if __name__ == "__main__":
    parser = options(__doc__)
    parser.add_argument("--new-flows", type=int, default=20, help="that open during the stall")
    run(measure(parser.parse_args()))
