"""`vnfctl reload`: read the configuration file again."""

from __future__ import annotations

import argparse

from ryu_vnf_app.cli.client import Controller, add_client_arguments, confirm

configure = add_client_arguments


def run(args: argparse.Namespace) -> int:
    Controller(args).send("POST", "reload")
    confirm(args, "The configuration is reloaded.")
    return 0
