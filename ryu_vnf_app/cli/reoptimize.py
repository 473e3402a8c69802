"""`vnfctl reoptimize`: plan again now."""

from __future__ import annotations

import argparse

from ryu_vnf_app.cli.client import Controller, add_client_arguments, confirm

configure = add_client_arguments


def run(args: argparse.Namespace) -> int:
    Controller(args).send("POST", "reoptimize")
    confirm(args, "The controller is planning again. `vnfctl plan` shows the result.")
    return 0
