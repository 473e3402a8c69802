"""vnfctl demo"""

from __future__ import annotations

import argparse
import signal
import time

from mininet_topos.graphs import find_shape
from mininet_topos.lab.demo import TOPOLOGY, Demo
from mininet_topos.lab.examples import example
from mininet_topos.lab.session import Session, run_session


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--manager", choices=("ryu", "osken"), help="default: Ryu if it is installed")
    parser.add_argument("--stay", action="store_true", help="afterwards, keep traffic flowing until Ctrl-C")


def run(args: argparse.Namespace) -> int:
    file, began = example("demo.yaml"), time.monotonic()

    def show(session: Session) -> int:
        print(f"Dashboard: {session.url}/", flush=True)
        demo = Demo(session)
        demo.tell()
        if args.stay:
            demo.start_load()
            print(f"\nTraffic goes on; see {session.url}/ and end with Ctrl-C.", flush=True)
            signal.pause()
        return 0

    print(f"Emulating a network for {file}", flush=True)
    status = run_session(file, find_shape(TOPOLOGY), show, args.manager)
    if status == 0:
        print(f"\nDone in {time.monotonic() - began:.0f} s. The network and its instances are gone.")
    return status
