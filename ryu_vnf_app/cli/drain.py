"""`vnfctl drain`: move the flows and clients off an instance, or off all those of a site."""

from __future__ import annotations

import argparse
import time

from ryu_vnf_app.cli.client import Controller, add_client_arguments, confirm, segment
from ryu_vnf_app.cli.values import amount
from ryu_vnf_app.model.errors import RunError

_POLL_S = 0.2


def configure(parser: argparse.ArgumentParser) -> None:
    what = parser.add_mutually_exclusive_group(required=True)
    what.add_argument("instance", nargs="?", metavar="INSTANCE", help="as `vnfctl status` lists it")
    what.add_argument("--site", metavar="SWITCH", help="all instances of the site there, and start no more")
    either = parser.add_mutually_exclusive_group()
    either.add_argument("--undo", action="store_true", help="let it take flows again")
    either.add_argument(
        "--wait", type=amount, metavar="S", help="wait until it has no flows or clients; fail after S seconds"
    )
    add_client_arguments(parser)


def _wait_until_empty(controller: Controller, name: str, switch: str | None, seconds: float) -> None:
    """With the id of a site's `switch`, until no instance runs there."""
    deadline = time.monotonic() + seconds
    while True:
        instances = controller.get("instances")
        own = [
            e for e in instances if (e["managed"] and e["switch"] == switch if switch else e["id"] == name)
        ]
        left = {kind: sum(each.get(kind, 0) for each in own) for kind in ("flows", "clients")}
        left["instances"] = len(own) if switch else 0
        if not any(left.values()) and controller.get("status")["settled"]:
            return
        if time.monotonic() >= deadline:
            rest = ", ".join(f"its {kind}: {number}" for kind, number in left.items() if number)
            rest = rest or "the switches are still being updated"
            raise RunError(f"{name!r} is still draining after {seconds:g} s ({rest})")
        time.sleep(_POLL_S)


def run(args: argparse.Namespace) -> int:
    controller, method = Controller(args), "DELETE" if args.undo else "POST"
    if args.site is None:
        name, switch = args.instance, None
        controller.send(method, f"instances/{segment(name)}/drain")
    else:
        name, switch = (
            f"site {args.site}",
            controller.send(method, f"sites/{segment(args.site)}/drain")["switch"],
        )
    if args.wait is not None:
        _wait_until_empty(controller, name, switch, args.wait)
    outcome = "may take flows again" if args.undo else "is draining" if args.wait is None else "has no flows"
    confirm(args, f"{name} {outcome}.")
    return 0
