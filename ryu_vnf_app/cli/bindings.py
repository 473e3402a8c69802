"""`vnfctl bindings`: which stateful instance holds each client's connections."""

from __future__ import annotations

import argparse

from ryu_vnf_app.cli.client import Controller, add_client_arguments, print_json
from ryu_vnf_app.cli.tables import print_blocks, table


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--instance", metavar="ID", help="only the clients of this instance")
    add_client_arguments(parser)


def run(args: argparse.Namespace) -> int:
    bindings = Controller(args).get("bindings", instance=args.instance)
    if args.json:
        print_json(bindings)
        return 0
    rows = [
        (
            *(each["client"], each["function"], ", ".join(each["instances"]), ", ".join(each["addresses"])),
            *(each["connections"], each["flows"], each["moving_to"]),
        )
        for each in bindings
    ]
    header = ["Client", "Function", "Instance", "Translated to", "Connections", "Flows", "Moving to"]
    print_blocks(table(header, rows) or ["No bindings."])
    return 0
