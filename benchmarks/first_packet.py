"""How long the first packet of a new flow takes, beside Ryu's simple_switch_13. Needs root and Mininet.

    python -m benchmarks.first_packet [--pairs 40] [--switches 10]

Each case gets a new line of switches with `pairs` hosts at each end. In every case the hosts have static
ARP entries and have announced themselves, so the controller knows where they are. Each host then takes
part in one flow: a UDP datagram across the line, and its answer. A steered flow and its answer cross a
running `counter` instance at the middle switch.
"""

import argparse
import socket
import statistics
import subprocess
import sys
import time
from pathlib import Path

from mininet_topos.shapes import Shape, linear
from tests.live import faults
from tests.live.harness import wait_for

PORT = 7
CASES = ("simple_switch_13", "plain", "steered")


def start_simple_switch(switches):
    manager = Path(sys.executable).with_name("ryu-manager")
    command = [manager, "--default-log-level", "30", "ryu.app.simple_switch_13"]  # it would log each packet
    subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    wait_for(lambda: all(faults.rules(n) for n in range(1, switches + 1)), "simple_switch_13")


def start_ours(lab, switches):
    del lab.config["optimizer"]  # the defaults
    lab.config["functions"]["count"] = {"run": {"kind": "counter"}}
    lab.config["sites"] = [{"switch": (switches + 1) // 2}]
    lab.policy("echo", ["count"], symmetric=True, proto="udp", dst_port=PORT)
    lab.start_controller()


def first_exchange(client, server, port):
    """Milliseconds until the datagram arrives, and until its answer is back. None if either is lost."""
    with client.socket() as sender, server.socket() as listener:
        listener.bind((server.ip, port))
        for each in (sender, listener):
            each.settimeout(2)
        began = time.perf_counter()
        sender.sendto(b"first", (server.ip, port))
        try:
            data, origin = listener.recvfrom(100)
            arrived = time.perf_counter()
            listener.sendto(data, origin)
            sender.recv(100)
        except socket.timeout:
            return None
        return 1000 * (arrived - began), 1000 * (time.perf_counter() - began)


def measure(lab, case, pairs, switches):
    lab.build(Shape(switches, linear(switches).links, [1, switches] * (pairs + 1)))
    hosts = list(lab.hosts.values())
    couples = list(zip(hosts[::2], hosts[1::2]))
    for couple in couples:
        for host, peer in (couple, couple[::-1]):
            host.node.cmd(
                f"sysctl -w net.ipv6.conf.all.disable_ipv6=1; "
                f"ip neighbour replace {peer.ip} lladdr {peer.mac} dev {host.interface} nud permanent"
            )
    if case == "simple_switch_13":
        start_simple_switch(switches)
    else:
        start_ours(lab, switches)
    time.sleep(1)
    for host in hosts:
        with host.wire() as wire:
            wire.send(faults.announcement(host.mac, host.ip))
        time.sleep(0.03)
    port = PORT if case == "steered" else PORT + 1
    wait_for(lambda: first_exchange(*couples[0], port), "the flow that warms up")
    time.sleep(2)
    samples = []
    for couple in couples[1:]:
        samples.append(first_exchange(*couple, port))
        time.sleep(0.15)
    if case == "steered":
        (instance,) = lab.api("/v1/instances")
        assert instance["flows"] == len(couples), instance
    return samples


def figures(values):
    return f"{statistics.median(values):8.1f} {statistics.quantiles(values, n=10)[-1]:8.1f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--pairs", type=int, default=40, choices=range(2, 101), metavar="2..100")
    parser.add_argument("--switches", type=int, default=10, choices=range(2, 101), metavar="2..100")
    args = parser.parse_args()
    print(f"{args.pairs} new pairs of hosts across {args.switches} switches, in ms")
    print(f"{'':18}{'first packet':>17} {'with its answer':>17}")
    print(f"{'':18}{'median':>8} {'90 %':>8} {'median':>8} {'90 %':>8} {'lost':>6}")
    for case in CASES:
        samples = faults.in_new_lab(measure, case, args.pairs, args.switches)
        one_way, both_ways = zip(*filter(None, samples))
        print(f"{case:18}{figures(one_way)} {figures(both_ways)} {samples.count(None):6}", flush=True)


if __name__ == "__main__":
    main()
