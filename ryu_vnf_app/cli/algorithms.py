"""`vnfctl algorithms`: what each placement algorithm solves, promises and comes from."""

from __future__ import annotations

import argparse
import json
import shutil
import textwrap

from ryu_vnf_app.placement import algorithms

_FIELDS = ("model", "guarantee", "source")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON")


def run(args: argparse.Namespace) -> int:
    listed = {name: {field: getattr(each, field) for field in _FIELDS} for name, each in algorithms().items()}
    if args.json:
        entries = [{"name": name, **fields} for name, fields in listed.items()]
        print(json.dumps({"version": 1, "algorithms": entries}, indent=2))
        return 0
    width = max(40, shutil.get_terminal_size((160, 24)).columns)
    for name, fields in listed.items():
        print(name)
        for field, text in fields.items():
            print(
                textwrap.fill(text or "-", width, initial_indent=f"  {field:<11}", subsequent_indent=" " * 13)
            )
    return 0
