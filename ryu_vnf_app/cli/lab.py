"""vnfctl lab"""

from __future__ import annotations

import argparse
import os
import signal
import sys
from pathlib import Path

from mininet_topos.graphs import find_shape
from mininet_topos.lab.controller import LOG
from mininet_topos.lab.session import Session, run_session


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", type=Path, help="the controller's configuration")
    parser.add_argument(
        "--topology",
        metavar="NAME_OR_FILE",
        default="ring,4",
        help="linear,N[,HOSTS], ring,N[,HOSTS], tree,DEPTH,FANOUT, fat-tree,K, a backbone such as geant, "
        "or a graph file (default: ring,4)",
    )
    parser.add_argument("--manager", choices=("ryu", "osken"), help="default: Ryu if it is installed")
    parser.add_argument("--userspace", action="store_true", help="never use the kernel's datapath")


def run(args: argparse.Namespace) -> int:
    shape = find_shape(args.topology)
    if sys.stdin.isatty():
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # the terminal also tells the prompt, which decides
    return run_session(args.file, shape, _prompt, args.manager, False if args.userspace else None)


def _prompt(session: Session) -> int:
    from mininet.cli import CLI
    from mininet.log import setLogLevel

    shape = session.network.shape
    if not session.wait_until_ready():
        print("The controller has not learned the whole network yet; see its log.", file=sys.stderr)
    print(f"Switches s1 to s{shape.switches}, hosts h1 to h{len(shape.hosts)}; hN is 10.0.0.N and fd00::N.")
    if session.config.appliances:
        print("Stand-ins are wired for the file's appliances; `sh ip netns` lists them.")
    if session.url is not None:
        print(f"Dashboard and API: {session.url}/")
        print(f"Try `h1 ping -c 3 h{len(shape.hosts)}`, then `sh vnfctl flows`.")
        print(f"From another terminal: vnfctl status --url {session.url}")
    print(f"The controller's log: `sh tail {LOG}`. `exit` or Ctrl-D removes everything.", flush=True)
    setLogLevel("output")
    if sys.stdin.isatty():
        CLI(session.network.net)
    else:
        # Mininet would pass the following lines to each command as its keyboard input.
        with os.fdopen(os.pipe()[0]) as no_keys:
            prompt = CLI(session.network.net, stdin=no_keys, script=os.devnull)
            for line in sys.stdin:
                if prompt.onecmd(prompt.precmd(line)):
                    break
    session.controller.require_running()
    return 0
