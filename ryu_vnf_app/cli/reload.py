"""`vnfctl reload`: read the configuration file again."""

from __future__ import annotations

import argparse
import time

from ryu_vnf_app.cli.client import Controller, add_client_arguments, confirm, print_json
from ryu_vnf_app.cli.preview_text import preview_text
from ryu_vnf_app.cli.values import amount
from ryu_vnf_app.model.errors import RunError

_POLL_S, _USUAL_WAIT_S = 0.2, 120


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_mutually_exclusive_group().add_argument
    add("--dry-run", action="store_true", help="show what would change, and change nothing")
    add(
        "--wait",
        nargs="?",
        const=_USUAL_WAIT_S,
        type=amount,
        metavar="S",
        help=f"wait until the change is in effect; fail if it fails, or after S seconds ({_USUAL_WAIT_S})",
    )
    add_client_arguments(parser)


def _wait_for_outcome(controller: Controller, seconds: float) -> list[str]:
    """Returns the instances that keep their former clients. Raises RunError if the change fails."""
    deadline = time.monotonic() + seconds
    while True:
        settled, instances = controller.get("status")["settled"], controller.get("instances")
        for each in (each for each in instances if each.get("change") == "failed"):
            raise RunError(f"the configuration is reloaded, but {each['id']} is not: {each['reason']}")
        pending = [each["id"] for each in instances if each.get("change") == "pending"]
        if settled and not pending:
            return [each["id"] for each in instances if each.get("change") == "draining"]
        if time.monotonic() >= deadline:
            rest = ", ".join(pending) or "the switches"
            raise RunError(f"the configuration is reloaded, but after {seconds:g} s it waits for {rest}")
        time.sleep(_POLL_S)


def run(args: argparse.Namespace) -> int:
    controller = Controller(args)
    if args.dry_run:
        preview = controller.send("POST", "reload/preview")
        if args.json:
            print_json(preview)
        else:
            print(preview_text(preview))
        return 0
    controller.send("POST", "reload")
    outcome = "The configuration is reloaded."
    if args.wait is not None:
        outcome = "The configuration is in effect."
        if draining := _wait_for_outcome(controller, args.wait):
            outcome += f" These keep their clients until they are done: {', '.join(draining)}."
    confirm(args, outcome)
    return 0
