"""Picks the command and turns errors into exit statuses.

A command is a module of this package with `configure(parser)` and `run(args) -> int`. Only the chosen
one is imported, so that `--help` does not wait for SciPy.
"""

from __future__ import annotations

import argparse
import importlib
import io
import os
import sys
from collections.abc import Sequence

from ryu_vnf_app import __version__

COMMANDS = {
    "run": "run the controller",
    "lab": "run the controller on an emulated network, with Mininet's prompt",
    "demo": "show placement and steering on an emulated backbone",
    "doctor": "look for the usual faults of a set-up",
    "check": "validate a configuration or a problem",
    "schema": "print the JSON Schema of a file format",
    "solve": "place functions offline",
    "replay": "run the planning loop over traffic that changes, or admit a stream of requests",
    "compare": "run algorithms over problems and seeds, side by side",
    "algorithms": "list the placement algorithms",
    "bench": "rerun the papers' experiments",
    "status": "show the running controller's state and alarms",
    "flows": "list the flows and the instances they cross",
    "bindings": "list the stateful instance that each client is tied to",
    "connections": "list a stateful instance's connections and translations",
    "counters": "show what an instance and each of its firewall rules have counted",
    "capture": "run tcpdump at an instance or a port",
    "plan": "show the running plan",
    "policy": "list, add, change or remove policies",
    "drain": "move the flows off an instance or a site",
    "reoptimize": "plan again now",
    "reload": "read the configuration file again",
    "trace": "follow a packet through the rules in the switches",
    "verify": "check the rules in the switches against every policy",
    "what-if": "plan for a failure, more load or another algorithm, touching nothing",
    "driver": "run instances on this machine, for a controller on another",
}


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name such as Zürich, under an ASCII locale
    words = list(sys.argv[1:] if argv is None else argv)
    parser = argparse.ArgumentParser(prog="vnfctl", description="Place network functions and steer flows.")
    parser.add_argument("--version", action="version", version=f"ryu-vnf-app {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary)
        if words[:1] == [name]:
            module = importlib.import_module(f"ryu_vnf_app.cli.{name.replace('-', '_')}")
            module.configure(command)
    args, rest = parser.parse_known_args(words)
    if rest[:1] == ["--"] and "flags" in args:  # older Pythons overlook them if they follow an option
        args.flags = [*args.flags, *rest[1:]]
    elif rest:
        parser.error(f"unrecognized arguments: {' '.join(rest)}")

    from ryu_vnf_app.model.errors import InputError, InvalidPlan, RunError

    try:
        return int(module.run(args))
    except (InputError, InvalidPlan, RunError) as error:
        print(f"vnfctl: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the flush at exit fails again
        return 1
    except KeyboardInterrupt:
        return 130
