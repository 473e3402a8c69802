"""What many policies cost: a start, a reload and `verify`, on emulated switches.

    python -m benchmarks.policies [--policies 1000] [--switches 20] [--flows 150] [--manager ryu]

Each policy is symmetric, and sends TCP to port 8443 of one server through a firewall.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from benchmarks.black_box import NO_EXPIRY, options, our_controller, run
from benchmarks.fake_network import Network, backbone


def server_policies(count: int) -> list[dict[str, Any]]:
    matches = (
        {"dst": f"10.200.{n // 250}.{n % 250}", "proto": "tcp", "dst_port": 8443} for n in range(count)
    )
    return [
        {"name": f"server{n}", "match": match, "chain": ["fw"], "symmetric": True}
        for n, match in enumerate(matches)
    ]


@contextmanager
def timed(what: str) -> Iterator[None]:
    began = time.monotonic()
    yield
    print(f"{what}: {time.monotonic() - began:.1f} s", flush=True)


async def measure(args: argparse.Namespace) -> None:
    network = Network(backbone(args.switches, args.seed), args.seed)
    hosts, policies = network.hosts, network.config()["policies"] + server_policies(args.policies)
    flows, began = hosts.draw_flows(args.flows), time.monotonic()
    async with our_controller(network, args.manager, timers=NO_EXPIRY, policies=policies) as controller:
        await controller.learn_links()
        await controller.learn_hosts()
        await hosts.open_all(flows[:1], at_once=1)
        print(f"from the start until the first flow works: {time.monotonic() - began:.1f} s")
        await hosts.open_all(flows[1:], at_once=50)
        await network.rest()
        rules = max(len(each.datapath.table.rules) for each in network.fabric.switches.values())
        print(f"at most {rules} rules in a switch")
        policies[-1], changes = server_policies(args.policies + 1)[-1], network.fabric.changes
        with timed("a reload that replaces one policy, until the switches are in sync"):
            await controller.reload(policies=policies)
            await controller.until(lambda status: status["settled"], "the reload")
        print(f"  {network.fabric.changes - changes} writes")
        with timed("verify"):
            report = await controller.post("verify")
        faults = len(report["violations"]) + len(report["unread"])
        print(f"  {report['rules']} rules; {faults} violations or switches that did not answer")
        controller.report_memory()
        await controller.report_troubles()
    print(f"{await hosts.broken(flows)} flows do not work")


if __name__ == "__main__":
    parser = options(__doc__)
    parser.add_argument("--policies", type=int, default=1000)
    parser.set_defaults(switches=20, flows=150)
    run(measure(parser.parse_args()))
