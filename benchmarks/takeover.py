"""How long a new flow waits when a cluster's leader fails, on Mininet and a three-member etcd. Needs root.

    python -m benchmarks.takeover [--trials 3] [--policies 0] [CASE ...]

A host that has never spoken begins to send 100 datagrams a second at the moment of the fault. Its wait
includes ARP, which Linux repeats once a second. An established flow sends 1,000 a second throughout.
"""

import argparse
import signal
import statistics
import time

from benchmarks.policies import server_policies
from tests.cluster.servers import EtcdServers, Member, connect_switches, leader_of
from tests.live import faults
from tests.live.harness import wait_for

CASES = {
    "term": "the leader gets SIGTERM",
    "kill": "the leader is killed",
    "pause": "the leader is paused",
    "machine": "it is killed, and etcd's leader hangs",
}


def wait_and_loss(lab, case, policies):
    lab.build("linear,2,2")
    lab.config["functions"]["fw"] = {"run": {"kind": "counter"}}
    lab.config["sites"] = [{"switch": 2}]
    lab.policy("all", ["fw"], symmetric=True, dst=lab.hosts[4].ip)
    lab.config["policies"] += server_policies(policies)
    etcd = EtcdServers(3)
    members = [Member(lab, number, etcd.settings()).start() for number in (1, 2)]
    connect_switches(lab, *members, logged=False)
    established = lab.stream(lab.hosts[1], lab.hosts[4], 7, per_second=1000)
    lab.wait_for_answers(established, count=3000)
    leader, first = leader_of(*members), established.sent
    if case == "machine":
        etcd.processes[etcd.raft_leader()].send_signal(signal.SIGSTOP)
    leader.process.send_signal({"term": signal.SIGTERM, "pause": signal.SIGSTOP}.get(case, signal.SIGKILL))
    began = time.monotonic()
    if case == "term":
        leader.process.wait()  # or it might still set the flow up itself
    new = lab.stream(lab.hosts[2], lab.hosts[4], 8, per_second=100)
    wait_for(lambda: new.answered, "the new flow")
    waited_s, last = time.monotonic() - began, established.sent
    lab.wait_for_answers(established, count=250)
    return waited_s, len(established.lost(first, last))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"{', '.join(CASES)}; default: all")
    parser.add_argument("--trials", type=int, default=3, choices=range(1, 101), metavar="1..100")
    parser.add_argument("--policies", type=int, default=0, help="further ones, each for one server")
    args = parser.parse_args()
    if unknown := set(args.cases) - CASES.keys():
        parser.error(f"unknown case {min(unknown)!r}")
    print(f"{'Seconds until the new flow is answered':40}{'least':>8}{'median':>8}{'most':>8}  lost")
    for case in args.cases or CASES:
        waits, losses = zip(
            *(faults.in_new_lab(wait_and_loss, case, args.policies) for _ in range(args.trials))
        )
        figures = "".join(f"{each(waits):8.1f}" for each in (min, statistics.median, max))
        print(f"{CASES[case]:40}{figures}  {sum(losses)}", flush=True)


if __name__ == "__main__":
    main()
