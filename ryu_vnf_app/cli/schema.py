"""`vnfctl schema`: print the JSON Schema of a file format."""

from __future__ import annotations

import argparse
import json

from ryu_vnf_app.formats.schemas import FORMATS, json_schema


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("format", choices=FORMATS)


def run(args: argparse.Namespace) -> int:
    print(json.dumps(json_schema(args.format), indent=2))
    return 0
