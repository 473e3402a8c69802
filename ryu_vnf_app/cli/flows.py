"""`vnfctl flows`: the flows and the instances that they cross."""

from __future__ import annotations

import argparse
from typing import Any

from ryu_vnf_app.cli.client import Controller, add_client_arguments, print_json
from ryu_vnf_app.cli.tables import print_blocks, printable, table
from ryu_vnf_app.model.errors import InputError

_MOST_NAMED = 20


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--policy", metavar="NAME", help="only the flows of this policy")
    parser.add_argument("--instance", metavar="ID", help="only the flows that cross this instance")
    add_client_arguments(parser)


def _require(kind: str, name: str, known: list[str]) -> None:
    if name not in known:
        names = ", ".join(map(printable, known[:_MOST_NAMED])) + (", ..." if known[_MOST_NAMED:] else "")
        raise InputError(f"there is no {kind} {name!r} (known: {names or 'none'})")


def _end(flow: dict[str, Any], end: str) -> str:
    router = flow.get(f"{end}_router")
    return f"{flow[end]} via {router}" if router else str(flow[end])


def run(args: argparse.Namespace) -> int:
    controller = Controller(args)
    flows = controller.get("flows", policy=args.policy, instance=args.instance)
    if not flows and args.policy is not None:
        _require("policy", args.policy, [each["policy"]["name"] for each in controller.get("policies")])
    if not flows and args.instance is not None:
        _require("instance", args.instance, [each["id"] for each in controller.get("instances")])
    if args.json:
        print_json(flows)
        return 0
    rows = [
        (
            *(flow["policy"], _end(flow, "src"), _end(flow, "dst")),
            *(flow[key] for key in ("rate_mbps", "reply_mbps", "state")),
            "; ".join(map(controller.walk, flow["routes"])),
            flow["reason"],
        )
        for flow in sorted(
            flows, key=lambda flow: (flow["state"] != "dropped", -flow["rate_mbps"] - flow["reply_mbps"])
        )
    ]
    header = ["Policy", "Source", "Destination", "Mbit/s", "Replies", "State", "Route", "Reason"]
    print_blocks(table(header, rows) or ["No flows."])
    return 0
