"""`vnfctl run`: becomes the manager, with the controller as its application."""

from __future__ import annotations

import argparse
import importlib.util
import os
import signal
import sys
from pathlib import Path

from ryu_vnf_app.model.errors import RunError

_PACKAGES = {"ryu": "ryu", "osken": "os_ken"}
_START = {
    # Ryu imports a name that eventlet has since dropped, and only uses it for web sockets.
    "ryu": "import eventlet.wsgi as w; w.__dict__.setdefault('ALREADY_HANDLED', object()); ",
    "osken": "",
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", type=Path, help="the configuration")
    parser.add_argument("--manager", choices=_PACKAGES, help="default: Ryu if it is installed, else os-ken")
    parser.add_argument("flags", nargs="*", metavar="-- FLAG", help="the manager's own flags")


def run(args: argparse.Namespace) -> int:
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # the manager inherits this, and reads the file afterwards
    installed = [name for name, package in _PACKAGES.items() if importlib.util.find_spec(package)]
    manager = args.manager or next(iter(installed), "osken")
    if manager not in installed:
        raise RunError(f"{_PACKAGES[manager]} is not installed; `make setup` installs both managers")
    program = f"{_START[manager]}from {_PACKAGES[manager]}.cmd.manager import main; main()"
    command = [sys.executable, "-W", "ignore", "-c", program, *args.flags, "ryu_vnf_app.app"]
    os.execve(sys.executable, command, {**os.environ, "VNF_CONFIG": str(args.file.absolute())})
