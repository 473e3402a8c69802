"""`vnfctl flows`: the flows and the instances that they cross."""

from __future__ import annotations

import argparse

from ryu_vnf_app.cli.client import Controller, add_client_arguments, print_json
from ryu_vnf_app.cli.tables import print_blocks, table


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--policy", metavar="NAME", help="only the flows of this policy")
    parser.add_argument("--instance", metavar="ID", help="only the flows that cross this instance")
    add_client_arguments(parser)


def run(args: argparse.Namespace) -> int:
    controller = Controller(args)
    flows = controller.get("flows", policy=args.policy, instance=args.instance)
    if args.json:
        print_json(flows)
        return 0
    rows = [
        (
            *(flow[key] for key in ("policy", "src", "dst", "rate_mbps", "reply_mbps", "state")),
            "; ".join(map(controller.walk, flow["routes"])),
            flow["reason"],
        )
        for flow in sorted(flows, key=lambda flow: (flow["state"] != "dropped", -flow["rate_mbps"]))
    ]
    header = ["Policy", "Source", "Destination", "Mbit/s", "Replies", "State", "Route", "Reason"]
    print_blocks(table(header, rows) or ["No flows."])
    return 0
