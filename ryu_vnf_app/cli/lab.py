"""vnfctl lab"""

from __future__ import annotations

import argparse
import shutil
import signal
import sys
from pathlib import Path

from mininet_topos.graphs import find_shape
from mininet_topos.lab.controller import LOG
from mininet_topos.lab.script import run_script
from mininet_topos.lab.session import Session, run_session
from mininet_topos.topo_file import CustomShape, is_topo_file, load_shape
from mininet_topos.user_code import require_python
from ryu_vnf_app.cli.problem_arguments import add_problem_arguments, attribute_options
from ryu_vnf_app.cli.replay_output import add_output_arguments
from ryu_vnf_app.cli.scenario_arguments import add_scenario_arguments
from ryu_vnf_app.cli.values import amount, refuse_flags
from ryu_vnf_app.model.errors import InputError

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
        f"a graph file, or FILE.py[,NAME] with Mininet's `topos` (default: {_TOPOLOGY})",
    )
    parser.add_argument(
        "--script", type=Path, metavar="FILE.py", help="call its run(lab) in place of the prompt"
    )
    parser.add_argument("--manager", choices=("ryu", "osken"), help="default: Ryu if it is installed")
    parser.add_argument("--userspace", action="store_true", help="never use the kernel's datapath")


def run(args: argparse.Namespace) -> int:
    topology = _TOPOLOGY if args.topology is None else args.topology
    if args.traffic is not None:
        if args.script is not None or is_topo_file(topology):
            raise InputError("--traffic makes its own hosts and experiment, so it takes no Python file")
        from ryu_vnf_app.cli import lab_traffic  # it loads the planners

        return lab_traffic.run(args)
    refuse_flags(args, _add_traffic_arguments, "needs --traffic", but=("node_attribute", "link_attribute"))
    if is_topo_file(topology) and any(attribute_options(args).values()):
        raise InputError("a Python file has no attributes: those are for a graph's file")
    shape = (
        load_shape(topology) if is_topo_file(topology) else find_shape(topology, **attribute_options(args))
    )
    if args.script is not None:
        require_python(args.script)
    elif sys.stdin.isatty():
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # the terminal also tells the prompt, which decides

    def work(session: Session) -> int:
        for each in session.network.shortcomings():
            print(f"vnfctl: note: {each}", file=sys.stderr)
        return _prompt(session) if args.script is None else run_script(args.script, session)

    return run_session(Path(args.problem), shape, work, args.manager, False if args.userspace else None)


def _introduce(session: Session) -> None:
    shape, hosts = session.network.shape, session.network.net.hosts
    if isinstance(shape, CustomShape):
        print(f"{shape.switches} switches and {len(hosts)} hosts; `dump` lists them.")
    else:
        print(f"Switches s1 to s{shape.switches}, hosts h1 to h{len(hosts)}; hN is 10.0.0.N and fd00::N.")
    if session.config.appliances:
        print("Stand-ins are wired for the file's appliances; `sh ip netns` lists them.")
    if session.url is not None:
        print(f"Dashboard and API: {session.url}/")
        if hosts:
            print(f"Try `{hosts[0]} ping -c 3 {hosts[-1]}`, then `sh vnfctl flows`.")
        print("`sh vnfctl status --switches` lists the switches by their names.")
        print(f"From another terminal: {shutil.which('vnfctl') or 'vnfctl'} status --url {session.url}")
    print(f"The controller's log: `sh tail {LOG}`. `exit` or Ctrl-D removes everything.", flush=True)


def _prompt(session: Session) -> int:
    from mininet.cli import CLI
    from mininet.log import setLogLevel

    from mininet_topos.lab.piped import run_commands

    if not session.wait_until_ready():
        print("The controller has not learned the whole network yet; see its log.", file=sys.stderr)
    _introduce(session)
    setLogLevel("output")
    if sys.stdin.isatty():
        CLI(session.network.net)
    else:
        run_commands(session.network.net, sys.stdin)
    session.controller.require_running()
    return 0
