"""What TCP connections notice when they move between two instances. Needs root and Mininet.

    python -m benchmarks.handover [--connections 10000] [--trials 1] [CASE ...]

Four clients have connections to one server, and their instance is drained. The move lasts until that has
stopped. The timers are the default ones, and the NAT has one address, so it must change some ports.

quiet    All but a few. In turn, 1,000 a second, the server sends a message and the client answers, before
         and during the move, and once more on every one after it. The pause is that round trip. The server
         is first because Linux would pick a lost connection up again from its client's packet.
busy     Eight more carry a message every 5 ms throughout, half of them each way. The pause is the longest
         time between two arrivals.
opened   Twenty a second are opened during the move, and from then on the server sends a message every
         50 ms. The pause is the time to connect, or the longest between two arrivals.

A connection is lost if it is reset, or if a message takes over 10 s. The status is 1 if one is lost, or if
a quiet or a busy one pauses for over 250 ms.
"""

import argparse
import asyncio
import gc
import math
import multiprocessing
import socket
import sys
import time
from collections import defaultdict
from itertools import cycle

from mininet_topos.shapes import Shape
from tests.live import faults
from tests.live.connections import firewall, holders, nat
from tests.live.harness import wait_for

CLIENTS, PORT = 4, 5000
TURNS_PER_S, OPENED_PER_S = 1000, 20
BUSY_S, OPENED_S, LOST_S, TARGET_S, BEFORE_S = 0.005, 0.05, 10, 0.25, 3
CASES = {"firewall": firewall(f"{PORT}-{PORT + CLIENTS}"), "nat": nat(1)}
KINDS = ("quiet", "busy", "opened")
BEFORE, MOVING, AFTER = range(3)


def listen(server, port):
    listener = server.socket(socket.SOCK_STREAM)
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    listener.bind(("", port))
    listener.listen(128)
    return listener


class Pair:
    """The two ends of a connection, and its longest pauses before the move and since that began."""

    def __init__(self, client_end, server_end, phase):
        self.client_end, self.server_end, self._phase = client_end, server_end, phase
        self.before_s = self.pause_s = 0

    def note(self, seconds):
        if self._phase.value == BEFORE:
            self.before_s = max(self.before_s, seconds)
        else:
            self.pause_s = max(self.pause_s, seconds)

    async def _hear(self, end):
        if not await asyncio.wait_for(asyncio.get_running_loop().sock_recv(end, 1 << 16), LOST_S):
            raise ConnectionError

    async def exchange(self):
        began = time.monotonic()
        try:
            self.server_end.send(b"?")
            await self._hear(self.client_end)
            self.client_end.send(b"!")
            await self._hear(self.server_end)
            self.note(time.monotonic() - began)
        except (OSError, asyncio.TimeoutError):
            self.pause_s = math.inf

    async def stream(self, period_s, to_client=True):
        """Until a message arrives after the move."""
        sender, receiver = (self.server_end, self.client_end)[:: 1 if to_client else -1]

        async def send():
            while not sender.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
                sender.send(b".")
                await asyncio.sleep(period_s)

        sending, last, over = asyncio.create_task(send()), time.monotonic(), False
        try:
            while not over:
                over = self._phase.value == AFTER
                await self._hear(receiver)
                self.note(time.monotonic() - last)
                last = time.monotonic()
        except (OSError, asyncio.TimeoutError):
            self.pause_s = math.inf
        sending.cancel()


class Client:
    """One host's connections. Each has a process, since one may not have enough file descriptors for all."""

    def __init__(self, number, host, server, listener, count, phase):
        self._number, self._host, self._server, self._phase = number, host, server, phase
        pairs = [Pair(host.connect(server.ip, PORT), listener.accept()[0], phase) for _ in range(count + 2)]
        self.pairs = {"quiet": pairs[2:], "busy": pairs[:2], "opened": []}
        self.ends = [end for pair in pairs for end in (pair.client_end, pair.server_end)]
        for end in self.ends:
            end.setblocking(False)

    def run(self, results):
        gc.disable()  # its pauses would count as the network's

        async def all_kinds():
            down, up = self.pairs["busy"]
            await asyncio.gather(
                self._take_turns(), self._open(), down.stream(BUSY_S), up.stream(BUSY_S, False)
            )

        asyncio.run(all_kinds())
        results.put({kind: [(p.before_s, p.pause_s) for p in pairs] for kind, pairs in self.pairs.items()})

    async def _take_turns(self):
        quiet, tasks, due, left = self.pairs["quiet"], {}, time.monotonic(), len(self.pairs["quiet"])
        for pair in cycle(quiet):
            due += CLIENTS / TURNS_PER_S
            await asyncio.sleep(due - time.monotonic())
            if pair in tasks:
                await tasks[pair]
            left -= self._phase.value == AFTER
            tasks[pair] = asyncio.create_task(pair.exchange())
            if not left:
                break
        await asyncio.gather(*tasks.values())

    async def _open(self):
        tasks, period_s = [], CLIENTS / OPENED_PER_S
        await asyncio.sleep(period_s * self._number / CLIENTS)
        port, accepted = PORT + 1 + self._number, defaultdict(asyncio.Future)
        with listen(self._server, port) as listener:
            listener.setblocking(False)
            accepting = asyncio.create_task(self._accept(listener, accepted))
            while self._phase.value != AFTER:
                if self._phase.value == MOVING:
                    tasks.append(asyncio.create_task(self._open_one(port, len(tasks), accepted)))
                await asyncio.sleep(period_s)
            await asyncio.gather(*tasks)
            accepting.cancel()

    @staticmethod
    async def _accept(listener, accepted):
        """Behind a NAT, only a client's first words tell which connection it is."""
        loop, tasks = asyncio.get_running_loop(), []

        async def name(end):
            accepted[int.from_bytes(await loop.sock_recv(end, 4), "big")].set_result(end)

        while True:
            tasks.append(asyncio.create_task(name((await loop.sock_accept(listener))[0])))

    async def _open_one(self, port, number, accepted):
        pair, began = Pair(self._host.socket(socket.SOCK_STREAM), None, self._phase), time.monotonic()
        self.pairs["opened"].append(pair)
        pair.client_end.setblocking(False)
        try:
            connecting = asyncio.get_running_loop().sock_connect(pair.client_end, (self._server.ip, port))
            await asyncio.wait_for(connecting, LOST_S)
            pair.client_end.send(number.to_bytes(4, "big"))
            pair.server_end = await asyncio.wait_for(accepted[number], LOST_S)
        except (OSError, asyncio.TimeoutError):
            pair.pause_s = math.inf
            return
        pair.note(time.monotonic() - began)
        await pair.stream(OPENED_S)


def move(lab, case, connections):
    """How long it took, and for each kind the two pauses of each connection."""
    lab.build(Shape(2, [(1, 2)], [1] * CLIENTS + [2]))
    *hosts, server = lab.hosts.values()
    del lab.config["optimizer"]
    lab.config["functions"]["f"] = {"run": CASES[case]}
    lab.config["sites"] = [{"switch": 1}, {"switch": 2}]
    lab.policy("out", ["f"], symmetric=True, dst=server.ip, proto="tcp")
    lab.start_controller()

    context = multiprocessing.get_context("fork")
    phase, results, all_open = context.RawValue("i", BEFORE), context.Queue(), context.Event()
    with listen(server, PORT) as listener:
        for number, host in enumerate(hosts):
            client = Client(number, host, server, listener, len(range(number, connections, CLIENTS)), phase)
            context.Process(target=lambda each=client: (all_open.wait(), each.run(results))).start()
            for end in client.ends:
                end.close()

    def counted():
        return sum(each["connections"] or 0 for each in lab.api("/v1/bindings"))

    wait_for(lambda: counted() >= connections, "the instance to report all connections", 90)
    (source,) = holders(lab, "f")
    all_open.set()
    time.sleep(BEFORE_S)
    phase.value, began = MOVING, time.monotonic()
    lab.api(f"/v1/instances/{source}/drain", "POST")
    wait_for(lambda: not any(name.endswith(source) for name in faults.namespaces()), "its stop", 90)
    phase.value, seconds = AFTER, time.monotonic() - began
    found = [results.get(timeout=connections / TURNS_PER_S + 10 * LOST_S) for _ in hosts]
    return seconds, {kind: [pauses for each in found for pauses in each[kind]] for kind in KINDS}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"{', '.join(CASES)}; default: all")
    parser.add_argument("--connections", type=int, default=10_000, help="quiet ones, 100 to 25,000")
    parser.add_argument("--trials", type=int, default=1, choices=range(1, 101), metavar="1..100")
    args = parser.parse_args()
    if unknown := set(args.cases) - CASES.keys():
        parser.error(f"unknown case {min(unknown)!r}")
    if not 100 <= args.connections <= 25_000:
        parser.error("--connections runs from 100 to 25,000")
    print(f"{'':46}{'Longest pause, ms':>20}")
    print(f"{'':26}{'connections':>12}{'lost':>8}{'before':>10}{'since':>10}{'over 250 ms':>13}")
    missed = False
    for case in args.cases or CASES:
        for _ in range(args.trials):
            seconds, found = faults.in_new_lab(move, case, args.connections)
            print(f"{case}, moved in {seconds:.1f} s")
            for kind, pairs in found.items():
                pauses = [since for _, since in pairs if since != math.inf]
                lost, slow = len(pairs) - len(pauses), sum(each > TARGET_S for each in pauses)
                before = "" if kind == "opened" else f"{1000 * max(each for each, _ in pairs):.0f}"
                longest_ms = 1000 * max(pauses, default=math.nan)
                print(
                    f"  {kind:24}{len(pairs):12,}{lost:8,}{before:>10}{longest_ms:10.0f}{slow:13,}",
                    flush=True,
                )
                missed |= bool(lost or (slow and kind != "opened"))
    sys.exit(int(missed))


if __name__ == "__main__":
    main()
