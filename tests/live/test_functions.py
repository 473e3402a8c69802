"""Chains with translation, state, taps and split flows."""

import os
import threading
import time
from collections import Counter

from tests.live.harness import wait_for
from tests.live.hosts import exchange

POOL = [f"10.0.9.{n}" for n in range(1, 5)]


def test_two_clients_behind_one_nat_keep_their_own_chains(lab):
    lab.build("ring,4")
    clients, server = (lab.hosts[1], lab.hosts[2]), lab.hosts[3]
    before, ids, dpi = (lab.appliance(f"{name}-a", name, 4) for name in ("log", "ids", "dpi"))
    lab.config["functions"]["fw"] = {"run": {"kind": "stateful-firewall"}}
    lab.config["functions"]["nat"] = {"max_instances": 1, "run": {"kind": "nat", "addresses": POOL}}
    lab.config["sites"] = [{"switch": 2}]
    for client, last in zip(clients, ("ids", "dpi")):
        lab.policy(last, ["log", "fw", "nat", last], symmetric=True, src=client.ip, dst=server.ip)
    streams = [lab.stream(client, server, 7 + n, size=1472) for n, client in enumerate(clients)]
    unasked = lab.stream(server, clients[0], 9)
    lab.start_controller()
    lab.wait_for_answers(*streams)

    peers = server.serve_tcp(80)
    for client, stream, after in zip(clients, streams, (ids, dpi)):
        exchange(client.connect(server.ip, 80), 100_000)
        wait_for(lambda client=client: client.ping(server.ip), "a ping")
        (public,) = stream.senders
        assert public in POOL and peers[-1][0] == public
        assert {header.src for header in after.headers(0)} == {public}
        assert (server.ip, public, 6, 80, peers[-1][1]) in after.headers(1)
        lab.expect_chain(stream, ["log", after.function], symmetric=True)
    assert {header.src for header in before.headers(0)} == {client.ip for client in clients}
    assert unasked.sent and not unasked.arrived


class Transfer(threading.Thread):
    """One TCP connection that sends checked data at about `mbps`, until `finish`."""

    def __init__(self, client, server, mbps):
        super().__init__(daemon=True)
        self.connection, self.mbps = client.connect(server.ip, 80), mbps
        self.rounds, self.error, self._finished = 0, None, threading.Event()
        self.start()

    def run(self):
        try:
            while not self._finished.wait(0.1):
                exchange(self.connection, round(self.mbps * 1e6 / 8 * 0.1))
                self.rounds += 1
        except (AssertionError, OSError) as error:
            self.error = error

    def finish(self):
        self._finished.set()
        self.join()
        self.connection.close()
        assert self.error is None and self.rounds


def test_twenty_transfers_through_firewall_and_nat_survive_scaling(lab):
    lab.build("linear,3,2")
    server = lab.hosts[6]
    lab.config["functions"] = {
        "fw": {"capacity_mbps": 10, "run": {"kind": "stateful-firewall"}},
        "nat": {"capacity_mbps": 10, "run": {"kind": "nat", "addresses": POOL}},
    }
    lab.config["sites"] = [{"switch": 1}, {"switch": 2}]
    lab.config["timers"] = {"stats_s": 0.5, "instance_idle_s": 0.5, "flow_idle_s": 2}
    late = lab.policy("late", ["fw", "nat"], symmetric=True, src=lab.hosts[3].ip, dst=server.ip, proto="tcp")
    late["initial_mbps"] = 7
    lab.policy("out", ["fw", "nat"], symmetric=True, dst=server.ip, proto="tcp")
    peers = server.serve_tcp(80)
    lab.start_controller()

    def planned_mbps():
        return sum(d["rate_mbps"] + d["reply_mbps"] for d in lab.api("/v1/problem")["demands"] if d["chain"])

    def all_go_on(transfers):
        marks = [transfer.rounds + 2 for transfer in transfers]
        wait_for(lambda: all(t.rounds >= mark or t.error for t, mark in zip(transfers, marks)), "progress")
        assert [transfer.error for transfer in transfers] == [None] * len(transfers)

    lasting = [Transfer(lab.hosts[1 + n % 2], server, 0.2) for n in range(20)]
    # With the echoes that is up to 8 Mbit/s. Once the plan knows of half, the late flow finds no room.
    wait_for(lambda: planned_mbps() > 4, "the load to be measured")
    assert len(os.listdir("/run/netns")) == 2
    assert len({address for address, _ in peers}) == 2  # one for each client, so that they can move apart

    newcomers = [Transfer(lab.hosts[3], server, 1.5)]
    all_go_on(lasting + newcomers)
    assert len(os.listdir("/run/netns")) == 4 and peers[-1][0] not in (peers[0][0], peers[1][0])

    # One instance of each would do now. Whether or not a move is worth its price, all must go on.
    for transfer in lasting + newcomers:
        transfer.mbps = 0.02
    wait_for(lambda: planned_mbps() < 8, "the load to fall")
    planned = len(lab.api("/v1/history"))
    wait_for(lambda: len(lab.api("/v1/history")) >= planned + 2, "two more plans")
    all_go_on(lasting + newcomers)

    newcomers[0].finish()
    wait_for(lambda: len(os.listdir("/run/netns")) == 2, "the empty instances to be stopped")
    all_go_on(lasting)
    for transfer in lasting:
        transfer.finish()
    assert len(peers) == 21


def test_a_draining_stateful_instance_keeps_its_flow_until_the_stated_time(lab):
    lab.build("linear,3")
    lab.config["functions"]["fw"] = {"stateful": True, "drain_timeout_s": 2}
    for switch in (1, 2):
        lab.appliance(f"fw-{switch}", "fw", switch)
    lab.policy("all", ["fw"], symmetric=True, proto="udp", dst=lab.hosts[3].ip)
    old = lab.stream(lab.hosts[1], lab.hosts[3], 7)
    lab.start_controller()
    lab.wait_for_answers(old)
    first = old.instances()
    with lab.no_loss(old):
        began = time.monotonic()
        lab.api(f"/v1/instances/{first[0]}/drain", "POST")
        new = lab.stream(lab.hosts[2], lab.hosts[3], 8)
        wait_for(lambda: old.instances() != first, "the flow to be moved")
        assert time.monotonic() - began > 1.9
    lab.expect_chain(new, ["fw"], symmetric=True)
    assert (f"{first[0]}>",) not in new.arrived


def test_a_tap_gets_copies_and_cannot_stop_the_flow_and_one_port_is_enough(lab):
    lab.build("ring,4")
    client, server = lab.hosts[1], lab.hosts[3]
    tap = lab.appliance("ids-a", "ids", 4, ports=1, tap=True)
    lab.appliance("fw-a", "fw", 2, ports=1)
    lab.appliance("dpi-a", "dpi", 2)
    lab.policy("all", ["fw", "ids", "dpi"], symmetric=True, proto="udp", dst_port=7)
    stream = lab.stream(client, server, 7)
    lab.start_controller()
    lab.wait_for_answers(stream, count=20)
    stream.per_second = 0

    def copies():
        return Counter({header.src: count for header, count in dict(tap.seen[0]).items()})

    wait_for(lambda: copies()[client.ip] >= sum(stream.arrived.values()), "a copy of each request")
    wait_for(lambda: copies()[server.ip] >= len(stream.answered), "a copy of each reply")
    stream.per_second = 100
    with lab.no_loss(stream):
        tap.hung = True
        lab.wait_for_answers(stream, count=200)  # longer than it takes to give up on an inline function
    lab.expect_chain(stream, ["fw", "dpi"], symmetric=True)


def test_200_connections_are_split_near_the_planned_shares(lab):
    lab.build("linear,3")
    client, server = lab.hosts[1], lab.hosts[3]
    boxes = [lab.appliance(f"fw-{switch}", "fw", switch) for switch in (1, 2)]
    lab.config["functions"]["fw"] = {"capacity_mbps": 4}
    lab.config["timers"] = {"stats_s": 0.5}
    lab.policy("all", ["fw"], symmetric=True, src=client.ip, dst=server.ip)
    load = lab.stream(client, server, 7, per_second=260, size=1208)  # 5.2 Mbit/s with the echoes
    server.serve_tcp(80)
    lab.start_controller()

    def shares():
        routes = [route for flow in lab.api("/v1/flows") if flow["policy"] for route in flow["routes"]]
        return {route["stops"][0]["instance"]: route["share"] for route in routes}

    def rules_sent():
        return lab.api("/v1/status")["counters"]["rules_sent"]

    def measure():
        """The planned shares and the connections' ports, if no class changed its route meanwhile."""
        before, planned = rules_sent(), shares()
        if len(planned) < 2 or not lab.api("/v1/status")["settled"]:
            return None
        connections = [client.connect(server.ip, 80) for _ in range(200)]
        for connection in connections * 2:
            exchange(connection, 10)
        ports = {connection.getsockname()[1] for connection in connections}
        return rules_sent() == before and (planned, ports)

    planned, ports = wait_for(measure, "a split that lasts")
    taken = [{h.src_port for h in box.headers(0) if h.proto == 6} & ports for box in boxes]
    assert taken[0] | taken[1] == ports and not taken[0] & taken[1]
    for box, own in zip(boxes, taken):
        assert {h.dst_port for h in box.headers(1) if h.proto == 6} & ports == own
        print(f"{box.id}: planned {planned[box.id]:.3f}, measured {len(own) / 200:.3f}")
        assert abs(len(own) / 200 - planned[box.id]) < 0.14  # four standard deviations of a fair hash
    lab.expect_chain(load, ["fw"], symmetric=True)
