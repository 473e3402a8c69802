"""How long a steered flow is out after a fault. Needs root and Mininet.

    python -m benchmarks.failover [--trials 5] [--topology abilene] [CASE ...]

A host sends 1,000 datagrams a second through a firewall to the farthest host, which sends each back the
same way. Each datagram that gets no answer, from the fault until the network is at rest again, counts as
1 ms. Each trial has a new network and a new controller with the default timers.
"""

import argparse
import statistics
import time

import networkx as nx

from tests.live import faults
from tests.live.harness import wait_for

PER_SECOND = 1000
CASES = {
    "link": "link cut, with failover groups",
    "link-no-groups": "link cut, without groups",
    "port": "an instance's port down",
    "hang": "an instance hangs",
    "silent": "a link goes silent",
}


def trunk_to_break(lab, trial):
    """One on the flow's way that the network can do without; another in each trial."""
    (flow,) = (flow for flow in lab.api("/v1/flows") if flow["policy"])
    walk = [int(switch, 16) for switch in flow["routes"][0]["walk"]]
    links = lab.network.shape.links
    spare = set(map(frozenset, zip(walk, walk[1:]))) - set(map(frozenset, nx.bridges(nx.Graph(links))))
    choices = [index for index, ends in enumerate(links) if frozenset(ends) in spare]
    assert choices, "this topology has no way round any link of the flow"
    return choices[trial % len(choices)]


def outage_ms(lab, topology, case, trial):
    lab.build(topology)
    shape = lab.network.shape
    ways = nx.shortest_path(nx.Graph(shape.links), shape.hosts[0])
    far = max(lab.hosts, key=lambda number: len(ways[shape.hosts[number - 1]]))
    way = ways[shape.hosts[far - 1]]
    for name, switch in (("fw-a", way[len(way) // 2]), ("fw-b", way[len(way) // 2 - 1])):
        lab.appliance(name, "fw", switch)
    lab.policy("probes", ["fw"], symmetric=True, proto="udp", dst_port=7)
    del lab.config["optimizer"]
    if case == "link-no-groups":
        lab.config["switches"] = [{"switch": n, "groups": False} for n in range(1, shape.switches + 1)]
    lab.start_controller()
    stream = lab.stream(lab.hosts[1], lab.hosts[far], 7, per_second=PER_SECOND)
    lab.wait_for_answers(stream)
    faults.wait_for_more(lab, "plans")
    time.sleep(1 + 0.07 * trial)  # at another point between two probes each time
    faults.wait_until_settled(lab)

    firewall = lab.appliances[stream.instances()[0]]
    trunk = None if case in ("port", "hang") else trunk_to_break(lab, trial)
    first = stream.sent
    if case == "port":
        firewall.set_ports("down")
    elif case == "hang":
        firewall.hung = True
    elif case == "silent":
        faults.set_silent(lab, trunk, True)
    else:
        lab.set_trunk(trunk, "down")
    lab.wait_for_answers(stream, count=PER_SECOND)
    faults.wait_for_alarm(lab, "instance-down" if trunk is None else "link-down")
    wait_for(lambda: lab.api("/v1/status")["settled"], "the repair")
    last = stream.sent
    lab.wait_for_answers(stream, count=PER_SECOND // 4)
    lab.expect_chain(stream, ["fw"], symmetric=True)
    return len(stream.lost(first, last)) * 1000 / PER_SECOND


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"{', '.join(CASES)}; default: all")
    parser.add_argument("--trials", type=int, default=5, choices=range(1, 101), metavar="1..100")
    parser.add_argument("--topology", default="abilene")
    args = parser.parse_args()
    if unknown := set(args.cases) - CASES.keys():
        parser.error(f"unknown case {min(unknown)!r}")
    print(f"Outage in ms on {args.topology}, {args.trials} trials each")
    print(f"{'':32}{'least':>8}{'median':>8}{'most':>8}")
    for case in args.cases or CASES:
        found = [faults.in_new_lab(outage_ms, args.topology, case, trial) for trial in range(args.trials)]
        print(
            f"{CASES[case]:32}{min(found):8.0f}{statistics.median(found):8.0f}{max(found):8.0f}", flush=True
        )


if __name__ == "__main__":
    main()
