"""`vnfctl trace`: follow a packet through the rules in the switches."""

from __future__ import annotations

import argparse

from ryu_vnf_app.cli.client import Controller, add_client_arguments, print_json
from ryu_vnf_app.cli.tables import print_blocks, table


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("src", metavar="SRC", help="the sender's IP address")
    parser.add_argument("dst", metavar="DST", help="the receiver's")
    parser.add_argument("--proto", help="a name or a number (default: tcp with --port, else ICMP)")
    parser.add_argument("--port", type=int, metavar="N", help="the destination port")
    parser.add_argument("--src-port", type=int, metavar="N", help="(default: 49152)")
    parser.add_argument("--vlan", type=int, metavar="ID", help="0 is untagged (default: the sender's)")
    add_client_arguments(parser)


def run(args: argparse.Namespace) -> int:
    controller = Controller(args)
    query = {key: getattr(args, key) for key in ("src", "dst", "proto", "port", "src_port", "vlan")}
    trace = controller.send(
        "POST", "trace", {key: value for key, value in query.items() if value is not None}
    )
    if args.json:
        print_json(trace)
        return 0
    outcome, detail = trace["outcome"], trace["detail"]
    facts = [
        ("policy", trace["policy"] or "none matches"),
        ("chain", " > ".join(trace["chain"])),
        ("instances", " > ".join(trace["instances"])),
        ("outcome", detail if detail.startswith(outcome) else f"{outcome}: {detail}".removesuffix(": ")),
    ]
    steps = [
        (controller.switch(step["switch"]), step["in_port"], ", ".join(step["instances"]), step["rule"])
        for step in trace["steps"]
    ]
    verdicts = [
        [each[key] for key in ("function", "instance", "verdict", "reason")]
        for each in trace.get("verdicts", [])
    ]
    print_blocks(
        table([], facts),
        table(["Function", "Instance", "Verdict", "Reason"], verdicts),
        table(["Switch", "In port", "To instance", "Rule"], steps),
    )
    return 0
