"""`vnfctl capture`: runs tcpdump at the switch port of an instance, or at any other. No rule is changed."""

from __future__ import annotations

import argparse
import os
import shlex
import sys
from typing import Any

from ryu_vnf_app.cli.client import Controller, add_client_arguments
from ryu_vnf_app.cli.tables import printable
from ryu_vnf_app.model.errors import InputError, RunError
from ryu_vnf_app.vnf.driver import DriverError
from ryu_vnf_app.vnf.processes import locate
from ryu_vnf_app.vnf.processes import run as output_of


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("place", metavar="INSTANCE|SWITCH:PORT", help="a port by its number or its name")
    parser.add_argument(
        "--side",
        choices=("clients", "servers"),
        help="of an instance: where requests go in, or where they come out (default: clients)",
    )
    parser.add_argument("--ssh", metavar="[USER@]HOST", help="the switch's machine, if that is another")
    parser.add_argument("flags", nargs="*", metavar="-- FLAG", help="tcpdump's own flags and filter")
    add_client_arguments(parser)


def _find(controller: Controller, place: str, side: str | None) -> tuple[dict[str, Any], dict[str, Any]]:
    """The switch and its port."""
    instance = next((each for each in controller.get("instances") if each["id"] == place), None)
    if instance is not None and not instance["ports"]:
        raise InputError(f"instance {place!r} has no ports yet")
    if instance is not None:
        wanted, port = instance["switch"], str(instance["ports"][-1 if side == "servers" else 0])
    elif ":" not in place:
        raise InputError(f"there is no instance {place!r}; a port is written as SWITCH:PORT")
    elif side is not None:
        raise InputError("--side is for an instance; a port has only one")
    else:
        wanted, _, port = place.rpartition(":")
    for switch in controller.get("topology")["switches"]:
        if wanted in (
            switch["id"],
            switch["name"],
            controller.switch(switch["id"]),
            str(int(switch["id"], 16)),
        ):
            for each in switch["ports"]:
                if port in (str(each["number"]), each["name"]):
                    return switch, each
            raise InputError(f"switch {wanted!r} has no port {port!r}")
    raise InputError(f"there is no switch {wanted!r}; `vnfctl status --switches` lists them")


def _is_local(switch_id: str) -> bool:
    """Another machine may well have an interface of the same name."""
    try:
        query = ["ovs-vsctl", "--bare", "--columns=name", "find", "Bridge", f'datapath_id="{switch_id}"']
        return bool(output_of(query).strip())
    except DriverError:
        return False


def run(args: argparse.Namespace) -> int:
    controller = Controller(args)
    switch, port = _find(controller, args.place, args.side)
    where = printable(f"{port['name']}, port {port['number']} of {controller.switch(switch['id'])}")
    if args.json:
        raise InputError("a capture has no JSON; write a file with `-- -w FILE`")
    command = ["tcpdump", "-n", "-l", "-U", f"--interface={port['name']}", *args.flags]
    if args.ssh is not None:
        command = ["ssh", "--", args.ssh, shlex.join(command)]
    elif os.geteuid() != 0:
        raise RunError("a capture needs root: run this with sudo")
    elif not _is_local(switch["id"]):
        raise RunError(
            f"{where}, is not on this machine. Name the switch's machine with --ssh. "
            "For a hardware switch, mirror that port with its own commands"
        )
    if (program := locate(command[0])) is None:
        raise RunError(f"{command[0]} is not installed")
    print(f"vnfctl: capturing at {where}", file=sys.stderr, flush=True)
    os.execv(program, command)
