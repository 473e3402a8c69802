"""`vnfctl drain`: move the flows off an instance."""

from __future__ import annotations

import argparse
import time

from ryu_vnf_app.cli.client import Controller, add_client_arguments, confirm, segment
from ryu_vnf_app.cli.problem_arguments import amount
from ryu_vnf_app.model.errors import RunError

_POLL_S = 0.2


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("instance", metavar="INSTANCE", help="as `vnfctl status` lists it")
    either = parser.add_mutually_exclusive_group()
    either.add_argument("--undo", action="store_true", help="let it take flows again")
    either.add_argument(
        "--wait", type=amount, metavar="S", help="wait until it has no flows; fail after S seconds"
    )
    add_client_arguments(parser)


def _wait_until_empty(controller: Controller, instance: str, seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while True:
        flows = sum(each["flows"] for each in controller.get("instances") if each["id"] == instance)
        if not flows and controller.get("status")["settled"]:
            return
        if time.monotonic() >= deadline:
            rest = f"its flows: {flows}" if flows else "the switches are still being updated"
            raise RunError(f"{instance!r} is still draining after {seconds:g} s ({rest})")
        time.sleep(_POLL_S)


def run(args: argparse.Namespace) -> int:
    controller = Controller(args)
    controller.send("DELETE" if args.undo else "POST", f"instances/{segment(args.instance)}/drain")
    if args.wait is not None:
        _wait_until_empty(controller, args.instance, args.wait)
    outcome = "may take flows again" if args.undo else "is draining" if args.wait is None else "has no flows"
    confirm(args, f"{args.instance} {outcome}.")
    return 0
