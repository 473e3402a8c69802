"""`vnfctl counters`: what an instance's function has counted, with each rule of a firewall."""

from __future__ import annotations

import argparse

from ryu_vnf_app.cli.client import Controller, add_instance_arguments, print_json, segment
from ryu_vnf_app.cli.tables import print_blocks, table

_UNITS = ("packets", "bytes")


def configure(parser: argparse.ArgumentParser) -> None:
    add_instance_arguments(parser)


def run(args: argparse.Namespace) -> int:
    counters = Controller(args).get(f"instances/{segment(args.instance)}/counters")
    if args.json:
        print_json(counters)
        return 0
    rows: dict[str, dict[str, str]] = {}
    for key, value in counters.items():
        name, _, unit = key.rpartition("_")
        name, unit = (name.replace("_", " "), unit) if name and unit in _UNITS else (key, "value")
        rows.setdefault(name, {})[unit] = f"{value:,.0f}" if value == int(value) else str(value)
    cells = [(name, *map(row.get, (*_UNITS, "value"))) for name, row in rows.items()]
    print_blocks(table(["Counter", "Packets", "Bytes", "Value"], cells) or ["It has no counters."])
    return 0
