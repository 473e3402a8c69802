"""`vnfctl connections`: those that a stateful instance tracks, and what a NAT translates them to."""

from __future__ import annotations

import argparse

from ryu_vnf_app.cli.client import Controller, add_instance_arguments, print_json, segment
from ryu_vnf_app.cli.tables import print_blocks, table


def configure(parser: argparse.ArgumentParser) -> None:
    add_instance_arguments(parser)


def run(args: argparse.Namespace) -> int:
    found = Controller(args).get(f"instances/{segment(args.instance)}/connections")
    if args.json:
        print_json(found)
        return 0
    keys = ("client", "translated_to", "server", "proto", "port", "number")
    header = ["Client", "Translated to", "Server", "Protocol", "Port", "Connections"]
    print_blocks(table(header, ([each[key] for key in keys] for each in found)) or ["No connections."])
    return 0
