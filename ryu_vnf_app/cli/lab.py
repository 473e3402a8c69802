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
from ryu_vnf_app.cli.problem_arguments import add_problem_arguments, attribute_options
from ryu_vnf_app.cli.replay_output import add_output_arguments
from ryu_vnf_app.cli.scenario_arguments import add_scenario_arguments
from ryu_vnf_app.cli.values import amount, refuse_flags

_TOPOLOGY = "ring,4"


def _add_traffic_arguments(parser: argparse.ArgumentParser, also: str = "") -> None:
    add_problem_arguments(parser, "FILE", also)
    add_scenario_arguments(parser)
    add = parser.add_argument_group("playing the traffic").add_argument
    add(
        "--duration", type=amount, metavar="S", help="of the whole trace (default: 5 s a step; less over 120)"
    )
    add(
        "--shrink",
        type=amount,
        metavar="FACTOR",
        help="divides rates and capacities (default: so that the peak is 2,000 packets a second)",
    )
    add_output_arguments(parser)


def configure(parser: argparse.ArgumentParser) -> None:
    also = "the controller's configuration. With --traffic and no --topology, the network: "
    _add_traffic_arguments(parser, also)
    parser.add_argument(
        "--topology",
        metavar="NAME_OR_FILE",
        help="linear,N[,HOSTS], ring,N[,HOSTS], tree,DEPTH,FANOUT, fat-tree,K, a backbone such as geant, "
        f"or a graph file (default: {_TOPOLOGY})",
    )
    parser.add_argument("--manager", choices=("ryu", "osken"), help="default: Ryu if it is installed")
    parser.add_argument("--userspace", action="store_true", help="never use the kernel's datapath")


def run(args: argparse.Namespace) -> int:
    if args.traffic is not None:
        from ryu_vnf_app.cli import lab_traffic  # it loads the planners

        return lab_traffic.run(args)
    refuse_flags(args, _add_traffic_arguments, "needs --traffic", but=("node_attribute", "link_attribute"))
    shape = find_shape(_TOPOLOGY if args.topology is None else args.topology, **attribute_options(args))
    if sys.stdin.isatty():
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # the terminal also tells the prompt, which decides
    return run_session(Path(args.problem), shape, _prompt, args.manager, False if args.userspace else None)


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
        print("`sh vnfctl status --switches` lists the switches by their names.")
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
