"""Connections outlive flows, moves, restarts and upgrades. The ledger raises if one is cut."""

from ipaddress import ip_network

import pytest

from ryu_vnf_app.controller.bindings import bundles
from ryu_vnf_app.controller.bindings.lookup import known_binding
from ryu_vnf_app.controller.bindings.table import Bundle, Holder
from ryu_vnf_app.controller.planning.jobs import Answer
from ryu_vnf_app.controller.routes import Role, instances_of
from ryu_vnf_app.controller.traffic.flow import FlowKey
from ryu_vnf_app.model.status import WhatIfQuery
from ryu_vnf_app.model.wiring import ETH_IPV4, TCP, VLAN_PRESENT
from ryu_vnf_app.network import frames
from ryu_vnf_app.network.hosts import HostKey
from ryu_vnf_app.steering.entries import PUNT, Kind
from tests.controller.connections import Cut
from tests.controller.simulation import Network
from tests.controller.traffic import Client, Datagram

FIREWALL = {"kind": "stateful-firewall"}
NAT = {"kind": "nat", "addresses": [f"10.0.9.{number}" for number in (1, 2, 3, 4)]}
PROGRAM = {"kind": "command", "argv": ["ids"]}
ALL_KINDS = pytest.mark.parametrize("run", [FIREWALL, NAT, PROGRAM], ids=lambda run: run["kind"])
HANDING_OVER = pytest.mark.parametrize("run", [FIREWALL, NAT], ids=lambda run: run["kind"])


class Campus(Network):
    """Hosts 1 to 4 are clients, and 5 and 6 servers. There is a site at each end."""

    def __init__(self, state_dir, run, match=None, hands_over=True, initial_mbps=0, **function):
        super().__init__(0, [(1, 2), (2, 3)], [1, 1, 1, 1, 3, 3], state_dir)
        self.hands_over, self.ledger.judging = hands_over, True
        *self.clients, self.server, self.other_server = self.hosts.values()
        self.function = {"run": dict(run), "stateful": True, "capacity_mbps": 10, **function}
        self.config["functions"] = {"f": self.function, "tap": {"tap": True, "run": {"kind": "counter"}}}
        self.config["sites"] = [{"switch": 1}, {"switch": 3}]
        self.config["timers"] = {"flow_idle_s": 3, "instance_idle_s": 1}
        self.config["optimizer"] = {"period_s": 1, "hold_s": 1, "calm_s": 1, "time_limit_s": 0.1}
        match = {"src": "10.0.0.0/29", "proto": "udp", "dst_port": "80-90"} if match is None else match
        self.policy("out", ["f"], match, symmetric=True, initial_mbps=initial_mbps)

    def begin(self):
        self.start()
        self.until(lambda: self.controller.settled)
        for host in self.hosts.values():
            for vlan_vid in host.vlans:
                self.inject(
                    host.at, frames.arp(1, host.mac, int(host.ip), frames.BROADCAST, int(host.ip), vlan_vid)
                )
        self.run(0.5)
        return self

    def say(self, datagram, seconds=3):
        """Sends it once, and returns the instances that it crosses."""
        receiver = datagram.receiver.attached
        receiver.received = []
        self.post(datagram)
        self.until(lambda: receiver.received, seconds)
        return receiver.received[0]

    def connect_all(self, clients=None, port=80):
        requests = [Datagram(client, self.server, port) for client in clients or self.clients]
        for request in requests:
            self.say(request)
        return {request: self.aliases[request] for request in requests}

    def check(self, connections):
        """The server speaks first, and the client keeps its address."""
        for request, alias in connections.items():
            self.say(request.answer(alias))
            self.say(request)
            assert self.aliases[request] == alias

    def fall_silent(self):
        self.streams = []
        self.until(lambda: not self.operations.flows())
        self.run(3)

    def restart(self):
        self.kill()
        self.start()
        self.until(lambda: self.controller.settled)

    def cuts(self):
        return [each.message for each in self.operations.events() if each.kind == "cut"]

    def busiest(self):
        return max(each.load_mbps for each in self.operations.instances())


def test_the_ledger_notices_a_connection_that_loses_its_state(tmp_path):
    net = Campus(tmp_path, PROGRAM, connection_idle_s=1).begin()
    net.connect_all()
    with pytest.raises(Cut, match="was stopped"):
        net.run(10)


@pytest.mark.parametrize(
    ("former", "run", "cause"),
    [
        (NAT, FIREWALL, "its function translates no more"),
        (FIREWALL, NAT, "its function now translates"),
        (PROGRAM, NAT, "its function has changed in kind"),
        ({"kind": "counter"}, FIREWALL, "f now keeps state"),
    ],
)
def test_a_function_that_becomes_another_kind_has_its_cuts_told_once(tmp_path, former, run, cause):
    net = Campus(tmp_path, former, stateful=former is PROGRAM).begin()
    net.connect_all()
    net.function["run"], net.ledger.judging = run, False
    net.reload()
    net.run(3)
    (told,) = net.cuts()
    assert told.endswith(cause) and all(str(client.ip) in told for client in net.clients)


@ALL_KINDS
@pytest.mark.parametrize("then", ["nothing", "a restart"])
def test_quiet_connections_outlive_their_rules(tmp_path, run, then):
    net = Campus(tmp_path, run, initial_mbps=6).begin()
    connections = net.connect_all()
    assert len(net.managed) == 4
    net.fall_silent()
    if then == "a restart":
        net.restart()
    net.check(connections)
    assert net.cuts() == []


@HANDING_OVER
def test_without_a_store_the_instances_say_who_their_clients_are(run):
    net = Campus(None, run, initial_mbps=6, min_instances=2).begin()
    connections = net.connect_all()
    net.fall_silent()
    net.restart()
    assert {each.client for each in net.operations.bindings()} == {str(each.ip) for each in net.clients}
    net.check(connections)


@ALL_KINDS
def test_an_instance_stops_once_its_clients_have_no_connections(tmp_path, run):
    net = Campus(tmp_path, run, connection_idle_s=8).begin()
    net.connect_all()
    net.fall_silent()
    net.ledger.close_all()
    net.until(lambda: not net.managed and not net.operations.bindings())


@ALL_KINDS
def test_a_client_that_moves_keeps_its_instance(tmp_path, run):
    net = Campus(tmp_path, run, initial_mbps=6).begin()
    connections, client = net.connect_all(), net.clients[0]
    net.set_port(client.at, False)
    client.at = net.new_port(3)
    net.run(1)
    net.inject(client.at, frames.arp(1, client.mac, int(client.ip), frames.BROADCAST, int(client.ip)))
    net.run(1)
    net.check(connections)


@ALL_KINDS
def test_either_of_two_clients_may_speak_first(tmp_path, run):
    net = Campus(tmp_path, run, match={}, initial_mbps=6).begin()
    net.say(Datagram(net.server, net.other_server, 80))
    connections = net.connect_all()
    net.fall_silent()
    net.check(connections)


@ALL_KINDS
def test_replies_from_another_mac_address_meet_the_same_instance(tmp_path, run):
    net = Campus(tmp_path, run, {"dst": "10.0.0.100"}, initial_mbps=6).begin()
    service = Client(100, net.server, sending_mac=net.other_server.mac)
    service.at = net.other_server.at
    for client in net.clients:
        request = Datagram(client, Client(100, net.server), 80)
        there = net.say(request)
        net.ledger.judging = False  # it takes the two for different servers
        for box in net.boxes.values():
            if request in box.connections:
                box.connections[request._replace(receiver=service)] = box.connections[request]
        assert net.say(request._replace(receiver=service).answer(net.aliases[request])) == there


def test_a_restart_keeps_a_quiet_main_binding_beside_a_busy_further_one(tmp_path):
    net = Campus(tmp_path, PROGRAM, initial_mbps=6).begin()
    client = net.clients[0]
    quiet = net.connect_all([client])
    assert net.say(Datagram(client, net.other_server, 80)) != net.say(*quiet)
    net.streams = [(client, net.other_server, 80, 6)]
    net.until(lambda: len(net.operations.flows()) == 1)
    net.run(3)
    net.restart()
    net.streams = []
    net.check(quiet)


def test_a_host_that_fills_an_instance_gets_another_for_its_next_server(tmp_path):
    net = Campus(tmp_path, PROGRAM, initial_mbps=8).begin()
    requests = [Datagram(net.clients[0], server, 80) for server in (net.server, net.other_server)]
    assert net.say(requests[0]) != net.say(requests[1])
    net.fall_silent()
    net.check(dict.fromkeys(reversed(requests)))


@HANDING_OVER
@pytest.mark.parametrize("servers", [1, 2])
def test_clients_are_spread_and_gathered_with_their_connections(tmp_path, run, servers):
    net = Campus(tmp_path, run).begin()
    connections = net.connect_all()
    assert len(net.managed) == 1
    ends = [(client, server) for client in net.clients for server in (net.server, net.other_server)[:servers]]
    net.streams = [(*each, 81, 4 / servers) for each in ends]
    net.until(lambda: len(net.managed) == 2 and 7 < net.busiest() < 10)
    net.check(connections)
    net.streams = [(*each, 81, 0.1) for each in ends]
    net.until(lambda: len(net.managed) == 1, 40)
    net.check(connections)
    assert net.ledger.counts["moved"] >= 4 and net.cuts() == []


def test_a_high_price_for_state_keeps_clients_apart(tmp_path):
    net = Campus(tmp_path, FIREWALL, initial_mbps=6)
    net.config["optimizer"]["state_cost"] = 1000
    net.begin().connect_all(net.clients[:2])
    net.streams = [(client, net.server, 80, 0.1) for client in net.clients[:2]]
    net.run(8)
    assert len(net.managed) == 2 and net.operations.what_if(WhatIfQuery()).moved == []
    net.config["optimizer"]["state_cost"] = 1
    net.reload()
    net.until(lambda: len(net.managed) == 1)


@ALL_KINDS
def test_what_if_moves_only_state_that_can_move(tmp_path, run):
    net = Campus(tmp_path, run).begin()
    net.streams = [(client, net.server, 80, 1) for client in net.clients]
    net.run(5)
    answer = net.operations.what_if(WhatIfQuery(scale=4))
    assert (bool(answer.started), bool(answer.degraded)) == (run is not PROGRAM, run is PROGRAM)
    assert len(net.managed) == 1


@HANDING_OVER
@pytest.mark.parametrize("quiet", [False, True])
def test_a_drained_instance_hands_its_clients_over_and_stops(tmp_path, run, quiet):
    net = Campus(tmp_path, run, max_instances=1).begin()
    connections = net.connect_all()
    if quiet:
        net.fall_silent()
    (old,) = net.managed
    net.operations.drain(old)
    net.until(lambda: old not in net.managed, 3)
    net.check(connections)


@HANDING_OVER
@pytest.mark.parametrize("ticks", range(2, 20, 3))
def test_a_controller_that_is_killed_in_a_move_loses_nothing(tmp_path, run, ticks):
    net = Campus(tmp_path, run).begin()
    connections, (old,) = net.connect_all(), net.managed
    net.operations.drain(old)
    for number in range(ticks):  # each opens one more, which only a later copy can bring
        request = Datagram(net.clients[0], net.server, 80, 40000 + number)
        net.post(request)
        net.tick()
        if request in net.aliases:
            connections[request] = net.aliases[request]
    net.restart()
    net.until(lambda: old not in net.managed)
    net.check(connections)


@HANDING_OVER
def test_a_move_that_fails_leaves_the_clients_where_they_are(tmp_path, run):
    net = Campus(tmp_path, run).begin()
    connections, (old,) = net.connect_all(), net.managed
    net.driver_faults = 1
    net.operations.drain(old)
    net.until(lambda: net.alarms("handover"))
    net.check(connections)
    assert f"could not be copied from {old}" in net.alarms("handover")[0]
    net.driver_faults = 0
    net.until(lambda: old not in net.managed)
    net.check(connections)


@ALL_KINDS
@pytest.mark.parametrize("how", ["drained", "removed"])
def test_a_site_goes_without_cutting_a_connection(tmp_path, run, how):
    net = Campus(tmp_path, run, connection_idle_s=10).begin()
    connections, (old,) = net.connect_all(net.clients[:2]), net.managed.values()
    if how == "drained":
        net.operations.drain_site(f"s{old.dpid}")
    else:
        net.config["sites"].remove({"switch": old.dpid})
        net.reload()
    net.run(3)
    net.check(connections)
    assert (old.id in net.managed) == (run is PROGRAM)
    assert old.id not in net.say(Datagram(net.clients[2], net.server, 80))
    net.ledger.close_all()
    net.until(lambda: all(each.dpid != old.dpid for each in net.managed.values()))


def test_a_drain_that_runs_out_of_time_says_whose_connections_it_cuts(tmp_path):
    net = Campus(tmp_path, PROGRAM, drain_timeout_s=2).begin()
    net.connect_all(net.clients[:2])
    net.operations.drain(*net.managed)
    net.until(net.cuts)
    (message,) = net.cuts()
    assert "any connections of 10.0.0.1, 10.0.0.2" in message and "`drain_timeout_s` of 2" in message


def test_a_failure_says_how_many_connections_it_cuts(tmp_path):
    net = Campus(tmp_path, FIREWALL).begin()
    net.streams = [(net.clients[0], net.server, port, 0.1) for port in (80, 81, 82)]
    net.run(7)
    net.driver_faults, (box,) = 1, net.boxes.values()
    net.set_port(box.ends[0], False)
    net.until(net.cuts)
    assert f"{box.id}: 3 connections of 10.0.0.1 (3), because it is down" in net.cuts()[0]


def test_a_cut_is_reported_once_although_the_first_replacement_does_not_start(tmp_path):
    net = Campus(tmp_path, PROGRAM).begin()
    net.streams = [(net.clients[0], net.server, 80, 0.1)]
    net.settle()
    (old,) = net.managed
    net.is_broken = lambda spec: True
    net.set_port(net.boxes[old].ends[0], False)
    net.until(lambda: len(net.alarms("start-failed")) == 2)
    assert [old in each for each in net.cuts()] == [True]


@ALL_KINDS
def test_a_switch_that_is_out_of_sight_for_a_while_keeps_its_instances(tmp_path, run):
    net = Campus(tmp_path, run)
    net.config["sites"] = [{"switch": 2}]
    connections = net.begin().connect_all()
    net.switches[2].reachable = False
    net.close(2)
    net.run(6)
    net.switches[2].reachable = True
    net.run(6)
    net.check(connections)
    assert len(net.starts) == 1


def test_new_rules_change_a_firewall_in_place(tmp_path):
    net = Campus(tmp_path, FIREWALL).begin()
    connections, (old,) = net.connect_all(), net.managed.values()
    net.function["run"]["rules"] = [{"action": "drop", "proto": "tcp"}]
    net.reload()
    net.until(lambda: net.managed[old.id].revision != old.revision)
    net.check(connections)
    assert len(net.starts) == 1 and [each.change for each in net.operations.instances()] == [None]


@pytest.mark.parametrize("fault", ["does not start", "passes no probe", "dies at once"])
def test_an_old_revision_serves_until_a_new_one_works(tmp_path, fault):
    net = Campus(tmp_path, PROGRAM).begin()
    connections, (old,) = net.connect_all(net.clients[:2]), net.managed
    net.run(1)
    net.is_broken, net.function["run"]["argv"] = lambda spec: fault == "does not start", ["ids", "2"]
    net.reload()
    for _ in range(400):
        net.tick()
        for box in (each for each in net.boxes.values() if each.id != old):
            box.hung = fault == "passes no probe"
            if fault == "dies at once" and net.controller.world.instances[old].superseded:
                net.set_port(box.ends[0], False)
        if net.alarms("upgrade"):
            break
    assert "goes on with the former settings" in net.alarms("upgrade")[0]
    assert net.say(Datagram(net.clients[2], net.server, 80)) == [old]
    assert [each.change for each in net.operations.instances() if each.id == old] == ["failed"]
    net.is_broken = lambda spec: False
    net.until(
        lambda: [each.change for each in net.operations.instances() if each.id == old] == ["draining"], 40
    )
    net.check(connections)
    assert net.say(Datagram(net.clients[3], net.server, 80)) != [old]
    net.until(lambda: not net.alarms("upgrade"))


def test_a_mended_revision_is_not_reported_with_the_fault_of_the_last(tmp_path):
    net = Campus(tmp_path, PROGRAM).begin()
    net.connect_all()
    net.is_broken, net.function["run"]["argv"] = lambda spec: "bad" in spec.settings.run.argv, ["bad"]
    net.reload()
    net.until(lambda: "failed" in [each.change for each in net.operations.instances()])
    net.function["run"]["argv"] = ["good"]
    net.reload()
    while "draining" not in (changes := [each.change for each in net.operations.instances()]):
        assert "pending" in changes and "failed" not in changes
        net.tick()


def test_new_clients_take_the_old_revision_where_there_is_no_room_for_both(tmp_path):
    net = Campus(tmp_path, PROGRAM, max_instances=1).begin()
    connections, (old,) = net.connect_all(net.clients[:1]), net.managed
    net.function["run"]["argv"] = ["ids", "2"]
    net.reload()
    net.run(8)
    assert net.say(Datagram(net.clients[1], net.server, 80)) == [old]
    net.check(connections)


def test_min_instances_run_at_different_sites_and_within_the_limits(tmp_path):
    net = Campus(tmp_path, PROGRAM, min_instances=3, resources={"cpu": 1})
    net.config["sites"] = [{"switch": 1, "resources": {"cpu": 1}}, {"switch": 3, "resources": {"cpu": 2}}]
    net.begin().run(3)
    assert sorted(each.dpid for each in net.managed.values()) == [1, 3, 3]
    net.connect_all()
    net.set_port(next(iter(net.boxes.values())).ends[0], False)
    net.ledger.excuse()
    net.until(lambda: len(net.starts) == 4 and len(net.managed) == 3)
    net.function["min_instances"] = 4
    net.reload()
    net.until(lambda: net.alarms("min-instances"))
    assert "only 3 of its 4" in net.alarms("min-instances")[0] and len(net.managed) == 3


def test_repeated_replacement_raises_an_alarm(tmp_path):
    net = Campus(tmp_path, {"kind": "counter"}, stateful=False, min_instances=1).begin()
    for number in range(1, 4):
        assert not net.alarms("replaced")
        net.until(lambda number=number: len(net.starts) == number and len(net.boxes) == 1)
        net.run(1)
        net.set_port(next(iter(net.boxes.values())).ends[0], False)
        net.run(0.1)
    assert "replaced 3 times" in net.alarms("replaced")[0]


def test_over_the_limit_the_longest_quiet_client_goes(tmp_path):
    net = Campus(tmp_path, PROGRAM)
    net.config["limits"], net.ledger.judging = {"bindings": 3}, False
    net.begin().connect_all(net.clients[:1])
    net.fall_silent()
    net.connect_all(net.clients[1:])
    net.until(net.cuts)
    assert "of 10.0.0.1, because `limits.bindings`" in net.cuts()[0]


def test_damaged_records_raise_an_alarm_and_the_instance_is_kept(tmp_path):
    net = Campus(tmp_path, PROGRAM).begin()
    connections = net.connect_all()
    net.fall_silent()
    net.kill()
    (tmp_path / "bindings.json").write_text('{"version": 1, "bundles": [')
    net.start()
    net.run(4)
    assert "bindings are damaged" in net.alarms("store")[0]
    net.check(connections)


def tapped(net, chain, **match):
    net.config["policies"].insert(0, {"name": "watch", "match": match, "chain": chain, "symmetric": True})
    net.reload()
    net.settle()
    net.run(2)


@pytest.mark.parametrize("addresses", [2, 4])
@pytest.mark.parametrize(
    "match", [{"src": "10.0.0.1"}, {"proto": "udp", "dst_port": 80}], ids=["client", "port"]
)
def test_a_tap_behind_a_nat_comes_and_goes_and_no_address_changes(tmp_path, addresses, match):
    net = Campus(tmp_path, {**NAT, "addresses": NAT["addresses"][:addresses]}).begin()
    connections = {**net.connect_all(), **net.connect_all(port=81)}
    tapped(net, ["f", "tap"], **match)
    net.check(connections)
    assert len(net.say(Datagram(net.clients[0], net.server, 80, 40000))) == 2
    del net.config["policies"][0]
    net.reload()
    net.run(3)
    net.check(connections)
    assert len(net.say(Datagram(net.clients[0], net.server, 80))) == 1 and net.cuts() == []


def test_a_stream_to_a_client_s_older_address_follows_its_nat(tmp_path):
    net = Campus(tmp_path, NAT).begin()
    ((request, alias),) = net.connect_all(net.clients[:1]).items()
    net.connect_all(net.clients[:1], port=81)
    tapped(net, ["f", "tap"], proto="udp", dst_port=80)
    net.fall_silent()
    old, newer = net.say(request.answer(alias))[-1], request._replace(src_port=40000)
    net.say(newer)
    assert net.aliases[newer].ip != alias.ip
    net.operations.drain(old)
    net.until(lambda: net.post(request.answer(alias)) or old not in net.managed)
    assert net.say(request.answer(alias))[-1] != old and net.cuts() == []


def test_a_flow_that_an_earlier_policy_comes_to_hide_takes_no_address(tmp_path):
    net = Campus(tmp_path, {**NAT, "addresses": NAT["addresses"][:2]})
    net.config["functions"]["ids"] = {"run": {"kind": "counter"}}
    net.begin().connect_all(net.clients[:1])
    others = net.connect_all(net.clients[1:])
    hiding = {"name": "first", "match": {"src": "10.0.0.1"}, "chain": ["f", "ids"], "symmetric": True}
    net.config["policies"].insert(0, hiding)
    net.reload()
    net.tick(most=500)
    assert not net.controller.busy
    net.check(others)


def test_only_the_connections_that_gain_a_function_behind_a_shared_address_are_cut(tmp_path):
    net = Campus(tmp_path, NAT)
    net.config["functions"]["ids"] = {"run": {"kind": "counter"}}
    net.begin()
    changed, others = net.connect_all(net.clients[:1]), net.connect_all(net.clients[:2], port=81)
    tapped(net, ["f", "ids"], proto="udp", dst_port=80)
    net.check(others)
    (message,) = net.cuts()
    assert "1 connection of 10.0.0.1 (1), because policy watch now takes them" in message
    ((request, alias),) = changed.items()
    assert len(net.say(request)) == 2 and net.aliases[request] != alias


def test_an_address_stays_with_its_policy_when_another_was_added_while_no_controller_ran(tmp_path):
    net = Campus(tmp_path, NAT)
    net.config["functions"]["ids"] = {"run": {"kind": "counter"}}
    net.begin().connect_all(net.clients[:1])
    kept = net.connect_all(net.clients[:1], port=81)
    net.fall_silent()
    match = {"proto": "udp", "dst_port": 80}
    net.config["policies"].insert(
        0, {"name": "new", "match": match, "chain": ["f", "ids"], "symmetric": True}
    )
    net.restart()
    net.until(lambda: net.cuts() and not net.controller.world.addresses.clashes)
    net.check(kept)


@pytest.mark.parametrize("restarts", [1, 2])
def test_an_address_stays_with_a_policy_that_goes_by_a_port_which_a_restart_forgets(tmp_path, restarts):
    net = Campus(tmp_path, NAT, {"proto": "udp", "dst_port": "80-81", "ingress": {"switch": 1}})
    net.config["functions"]["ids"] = {"run": {"kind": "counter"}}
    net.begin().connect_all(net.clients[:1])
    kept = net.connect_all(net.clients[:1], port=81)
    net.fall_silent()
    new = {"name": "new", "match": {"proto": "udp", "dst_port": 80}, "chain": ["f", "ids"], "symmetric": True}
    net.config["policies"].insert(0, new)
    for _ in range(restarts):
        net.restart()
        net.run(2)
    net.post(*kept)
    net.until(lambda: net.cuts() and not net.controller.world.addresses.clashes)
    net.check(kept)


def test_a_change_behind_a_nat_that_is_undone_in_time_cuts_nothing(tmp_path):
    net = Campus(tmp_path, NAT)
    net.config["functions"]["ids"] = {"run": {"kind": "counter"}}
    connections = {**net.begin().connect_all(net.clients[:1]), **net.connect_all(net.clients[:1], port=81)}
    match, policies = {"proto": "udp", "dst_port": 80}, net.config["policies"]
    policies.insert(0, {"name": "mistake", "match": match, "chain": ["f", "ids"], "symmetric": True})
    net.reload()
    net.tick()
    assert net.controller.world.addresses.clashes
    del policies[0]
    net.reload()
    net.run(4)
    net.check(connections)
    assert net.cuts() == []


def test_a_nat_policy_that_is_removed_says_whose_connections_end(tmp_path):
    net = Campus(tmp_path, NAT)
    net.policy("other", ["f"], {"src": "10.0.0.0/29", "proto": "udp", "dst_port": 99}, symmetric=True)
    kept = net.begin().connect_all(net.clients[:2], port=99)
    net.connect_all(net.clients[1:3])
    net.fall_silent()
    net.config["policies"] = [each for each in net.config["policies"] if each["name"] != "out"]
    net.reload()
    net.check(kept)
    [cut] = net.cuts()
    assert "policy out: any connections of 10.0.0.2, 10.0.0.3, because no policy takes them" in cut


def test_a_record_from_before_a_move_still_finds_a_client_behind_a_router(tmp_path):
    net = Campus(tmp_path, NAT, {"src": "10.0.0.8/29", "proto": "udp", "dst_port": 80}).begin()
    connections = net.connect_all([Client(9, net.clients[0])])
    net.fall_silent()
    (old,), record = net.managed, (tmp_path / "bindings.json").read_bytes()
    net.operations.drain(old)
    net.until(lambda: old not in net.managed)
    net.kill()
    (tmp_path / "bindings.json").write_bytes(record)
    net.start()
    net.until(lambda: net.controller.settled)
    net.check(connections)


@pytest.mark.parametrize("chain", [["f"], ["first", "f"]], ids=["at the edge", "behind an instance"])
def test_a_split_connection_keeps_its_instance_while_its_rules_change_their_priority(tmp_path, chain):
    net = Campus(tmp_path, PROGRAM, {"proto": "tcp", "dst_port": 80}, initial_mbps=15)
    net.config["functions"]["first"] = {"run": {"kind": "counter"}}
    policies = net.config["policies"]
    policies[0]["chain"] = chain
    requests = [Datagram(net.clients[0], net.server, 80, port, proto=TCP) for port in range(50000, 50016, 2)]
    net.begin().on_change = lambda: [net.post(each) for each in requests]
    net.say(requests[0])
    net.run(1)
    assert len({net.say(each)[-1] for each in requests}) == 2
    net.lingering, seen = 0.3, set()
    policies.append({"name": "other", "match": {"proto": "tcp", "src_port": 7}, "chain": []})
    for _ in range(4):
        policies.reverse()
        net.reload()
        net.run(2)
        seen.add(net.controller.world.book.classifier.terms_of("out", ETH_IPV4)[0].level)
    for dpid in (1, 3):  # which leaves the flow nothing but a rule that drops it
        net.config["switches"] = [{"switch": dpid, "max_rules": 10}]
        net.reload()
        net.run(1)
    assert len(seen) > 1 and net.ledger.counts["went on"] > 100 and net.cuts() == []


def test_a_split_with_connections_goes_on_although_another_switch_lacks_port_masks(tmp_path):
    net = Campus(tmp_path, PROGRAM, {"proto": "tcp", "dst_port": 80}, initial_mbps=15).begin()
    requests = [Datagram(net.clients[0], net.server, 80, port, proto=TCP) for port in range(50000, 50016, 2)]
    ways = [net.say(each) for each in requests]
    assert len(set(map(tuple, ways))) == 2
    net.config["switches"] = [{"switch": 2, "port_masks": False}]
    net.reload()
    net.run(1)
    assert [net.say(each) for each in requests] == ways


def test_two_hosts_have_one_flow_although_another_policy_takes_the_first_answers(tmp_path):
    net = Campus(tmp_path, PROGRAM, {"proto": "udp"})
    net.appliance("one-port", "other", 2, one_port=True)
    net.config["policies"][0].update(chain=["f", "other"], split=False)
    net.config["policies"].insert(0, {"name": "web", "match": {"proto": "udp", "dst_port": 80}, "chain": []})
    ends = net.clients[0], net.server
    answers = [Datagram(*each, 50000, 80) for each in (ends, ends[::-1])]
    net.begin().say(answers[0])
    net.fall_silent()
    for each in answers[::-1]:  # the second comes before the first one's flow has its instances
        net.controller.on_packet(each.sender.at, net.frame(each), 0)
    net.settle()
    assert [flow.two_way for flow in net.controller.world.flows.by_id.values() if flow.is_planned] == [True]


def test_the_second_stop_of_a_chain_stays_when_the_first_of_the_same_function_fails(tmp_path):
    net = Campus(tmp_path, PROGRAM)
    net.config["policies"][0]["chain"], net.config["sites"] = ["f", "f"], [{"switch": 1}]
    request = Datagram(net.clients[0], net.server, 80)
    first, second = net.begin().say(request)
    net.set_port(net.boxes[first].ends[0], False)
    net.run(1)
    assert net.say(request)[1] == second and [second in each for each in net.cuts()] == [False]


def test_two_hosts_find_their_own_policy_s_instances_whichever_speaks_first(tmp_path):
    net = Campus(tmp_path, PROGRAM, {"proto": "tcp"}, initial_mbps=15).begin()
    client, server = net.clients[0], net.server
    net.say(Datagram(server, client, 22, proto=TCP))
    net.fall_silent()
    net.config["policies"][0].update(name="renamed", initial_mbps=35)
    net.reload()
    requests = [Datagram(client, server, 80, port, proto=TCP) for port in range(50000, 50016, 2)]
    ways = [net.say(each) for each in requests]
    net.fall_silent()
    assert [net.say(each.answer()) for each in requests] == ways


def test_a_renamed_policy_s_split_binding_is_found_from_the_server_s_end(tmp_path):
    net = Campus(tmp_path, PROGRAM, {"proto": "tcp"}, initial_mbps=15).begin()
    requests = [Datagram(net.clients[0], net.server, 80, port, proto=TCP) for port in range(50000, 50016, 2)]
    net.say(requests[0])
    net.fall_silent()
    net.config["policies"][0]["name"] = "renamed"
    net.reload()
    ways = [net.say(each) for each in requests]
    net.fall_silent()
    assert [net.say(each.answer()) for each in requests] == ways
    assert {each.client for each in net.operations.bindings()} == {str(net.clients[0].ip)}


def test_a_client_with_connections_is_not_split_once_its_flow_stands_for_its_whole_host(tmp_path):
    net = Campus(tmp_path, PROGRAM, {"proto": "tcp", "dst_port": 80}).begin()
    requests = [Datagram(net.clients[0], net.server, 80, port, proto=TCP) for port in range(50000, 50016, 2)]
    ways = [net.say(each) for each in requests]
    net.fall_silent()
    net.config["policies"][0]["initial_mbps"] = 15
    net.reload()
    assert [net.say(each) for each in requests] == ways


def test_a_packet_that_no_rule_ever_takes_is_given_up(tmp_path):
    net = Campus(tmp_path, FIREWALL).begin()
    request = Datagram(net.clients[0], net.server, 80)
    net.say(request)
    switch = net.switches[1]
    switch.best_rules = lambda *packet, find=switch.best_rules: [
        each if each.kind != Kind.CLASSIFIER else each._replace(actions=PUNT) for each in find(*packet)
    ]
    net.post(request)
    net.until(lambda: not net.controller.world.flows.by_id)


def test_a_full_table_on_the_way_does_not_take_a_client_from_its_instance(tmp_path):
    net = Campus(tmp_path, PROGRAM)
    net.config["sites"] = [{"switch": 3}]
    request = Datagram(net.clients[0], net.clients[1], 80)
    way = net.begin().say(request)
    net.fall_silent()
    net.config["sites"].append({"switch": 1})
    net.config["switches"] = [{"switch": 2, "max_rules": len(net.switches[2].entries)}]
    net.reload()
    net.post(request)
    net.until(lambda: any("table on the way" in each.message for each in net.operations.alarms()))
    del net.config["switches"]
    net.reload()
    net.settle()
    assert net.say(request) == way and net.cuts() == []


def test_a_guest_that_has_talked_to_many_addresses_is_not_locked_out(tmp_path):
    net = Campus(tmp_path, NAT, {"src": "10.0.0.1"})
    net.config["limits"] = {"flows_per_port": 20}
    net.begin()
    requests = [Datagram(net.clients[0], Client(number, net.server), 80) for number in range(10, 55)]
    for number, request in enumerate(requests):
        if number % 15 == 0:
            net.fall_silent()
        net.say(request)
    net.check({requests[0]: net.aliases[requests[0]]})


@pytest.mark.parametrize("hands_over", [False, True])
def test_a_nat_takes_clients_on_a_vlan(tmp_path, hands_over):
    net, vlan_vid = Campus(tmp_path, NAT, hands_over=hands_over), VLAN_PRESENT | 30
    net.clients[0].vlans = net.server.vlans = (vlan_vid,)
    request = Datagram(net.clients[0], net.server, 80, vlan_vid=vlan_vid)
    net.begin().say(request)
    connections = {request: net.aliases[request]}
    net.say(request.answer(connections[request])._replace(is_error=True))
    net.settle()
    rules = net.rules()
    net.restart()
    assert net.rules() == rules
    net.fall_silent()
    net.check(connections)
    assert net.operations.alarms() == [] and net.operations.verify().violations == []


def test_a_connection_that_is_found_with_another_vlan_s_address_does_not_leak_into_that_vlan(tmp_path):
    net, vlan_vid = Campus(tmp_path, NAT), VLAN_PRESENT | 30
    net.clients[1].vlans, net.server.vlans = (vlan_vid,), (0, vlan_vid)
    ((untagged, alias),) = net.begin().connect_all(net.clients[:1]).items()
    tagged = Datagram(net.clients[1], net.server, 80, vlan_vid=vlan_vid)
    (nat,) = net.say(tagged)
    older = tagged._replace(src_port=40000)
    net.boxes[nat].connections[older] = alias._replace(port=42000), False
    net.streams = [(untagged.sender, net.server, 80, 1)]
    net.until(lambda: net.reach(tagged.sender, net.server, 80, vlan_vid=vlan_vid) is None)
    net.post(older)
    net.run(1)
    assert older not in net.aliases


@HANDING_OVER
def test_quiet_clients_are_not_stranded_when_the_target_of_their_move_dies(tmp_path, run):
    net = Campus(tmp_path, run).begin()
    connections, (old,) = net.connect_all(), net.managed
    net.fall_silent()
    net.operations.drain(old)
    table = net.controller.world.bindings
    net.until(lambda: old not in table.held_by)
    (target,) = table.held_by
    net.ledger.lose(net.boxes[target], list(net.boxes[target].state), "died")
    net.broken_sites.update(site["switch"] for site in net.config["sites"])
    del net.managed[target]
    net.set_port(net.boxes[target].ends[0], False)
    net.until(lambda: target not in net.controller.world.instances, 60)
    net.broken_sites.clear()
    net.until(lambda: old not in net.managed, 200)
    net.check(connections)
    assert net.cuts() == []


def test_no_connection_is_opened_through_an_instance_that_its_client_has_left(tmp_path):
    net = Campus(tmp_path, PROGRAM)
    box = net.appliance("box", "f", 1)
    request = Datagram(net.clients[0], net.server, 80)
    net.config["sites"] = []
    net.begin().say(request)
    net.config["sites"] = [{"switch": 3}]
    net.reload()
    net.settle()
    net.chores_stall = True
    net.set_port(box.ends[0], False)
    net.ledger.excuse()
    net.run(0.1)
    net.set_port(box.ends[0], True)
    net.run(1)
    assert net.reach(request.sender, net.server, 80) is None
    net.chores_stall = False
    assert net.say(request) != ["box"]


def test_a_drain_needs_no_planner(tmp_path):
    net = Campus(tmp_path, FIREWALL).begin()
    net.planner = lambda job: Answer("idle", 0, None, 0, [])
    connections, (old,) = net.connect_all(), net.managed
    net.operations.drain(old)
    net.until(lambda: old not in net.managed)
    net.check(connections)


def test_a_nat_that_cannot_report_after_a_restart_has_none_of_its_addresses_given_away(tmp_path):
    net = Campus(tmp_path, NAT, capacity_mbps=None).begin()
    net.planner = lambda job: Answer("idle", 0, None, 0, [])
    quiet, busy = net.connect_all(net.clients[:1]), net.connect_all(net.clients[1:2])
    net.streams = [(net.clients[1], net.server, 80, 1)]
    net.until(lambda: len(net.controller.world.bindings.dormant) == 1)
    net.run(3)
    net.driver_faults, net.streams = 1, []
    net.restart()
    newcomer = Datagram(net.clients[2], net.server, 80)
    net.post(newcomer)
    net.run(0.5)
    assert newcomer not in net.aliases and net.alarms("driver")
    net.check(busy)
    net.driver_faults = 0
    net.say(newcomer)
    net.check({**quiet, **busy})


@pytest.mark.parametrize("site", [3, 2], ids=["at a site", "where there is no site"])
def test_state_does_not_wait_for_a_holder_that_no_flow_starts(tmp_path, site):
    net = Campus(tmp_path, FIREWALL).begin()
    connections, world = net.connect_all(), net.controller.world
    net.fall_silent()
    bundles.rebind(world, next(iter(world.bindings.all)).bundle, (Holder("f-new", site),))
    net.until(lambda: not world.bindings.in_transit)
    net.check(connections)


def test_a_host_finds_the_binding_that_took_its_address_as_a_caller(tmp_path):
    net = Campus(tmp_path, PROGRAM, {"proto": "udp"}, capacity_mbps=None).begin()
    request = Datagram(net.server, net.clients[0], 80)
    way = net.say(request)
    net.fall_silent()
    for binding in net.controller.world.bindings.all:  # as after a flow of just that address
        binding.peers, binding.callers = set(), {ip_network(request.receiver.ip)}
        binding.talks = {("out/4", each) for each in binding.callers}
    assert net.say(request.answer()) == way
    assert {each.client for each in net.operations.bindings()} == {str(net.server.ip)}


def test_a_failed_move_clears_nothing_from_a_target_that_has_yet_to_report(tmp_path):
    net = Campus(tmp_path, FIREWALL, min_instances=2).begin()
    connections = net.connect_all(net.clients[:1])
    (holder,), world = net.say(*connections), net.controller.world
    (other,) = (each for each in world.instances.values() if each.id != holder)
    # As if the last controller had died in a move, with a connection still to fetch.
    net.boxes[other.id].state, net.boxes[holder].state = net.boxes[holder].state, {}
    other.unsurveyed, net.driver_faults = True, 1
    net.run(0.1)
    bundle = next(iter(world.bindings.all)).bundle
    bundles.begin_move(world, bundle, bundle.holders[0], Holder(other.id, other.dpid))
    bundles.abandon_move(world, bundle)
    net.driver_faults = 0
    net.until(lambda: not world.bindings.in_transit)
    net.check(connections)


def test_a_flow_that_is_no_longer_split_has_one_binding_after_a_restart(tmp_path):
    net = Campus(tmp_path, PROGRAM, {"proto": "tcp", "dst_port": 80}, initial_mbps=15).begin()
    request = Datagram(net.clients[0], net.server, 80, proto=TCP)
    (kept,) = net.say(request)
    (lost,) = set(net.managed) - {kept}
    net.ledger.lose(net.boxes[lost], list(net.boxes[lost].state), "died")
    net.broken_sites.update(site["switch"] for site in net.config["sites"])
    net.set_port(net.boxes[lost].ends[0], False)
    net.until(lambda: lost not in net.managed)
    net.say(request)
    net.run(1)
    net.restart()
    assert [each.flows for each in net.operations.bindings()] == [1]


def test_a_flow_without_addresses_finds_the_binding_that_it_has_called(tmp_path):
    net = Campus(tmp_path, PROGRAM, {"proto": "udp"}, capacity_mbps=None).begin()
    request, world = Datagram(net.clients[0], net.server, 80), net.controller.world
    net.say(request)
    (flow,) = world.bindings.of_flow
    for binding in list(world.bindings.all):
        for role in list(world.bindings.of_flow.get(flow, ())):
            world.bindings.detach(flow, role, net.now)
        bundles.end(world, binding)
    tagged = flow.key.dst._replace(vlan_vid=VLAN_PRESENT | 7)
    called = world.bindings.add(ip_network(net.server.ip), Bundle(Role("f")), net.now, tagged)
    called.talks.add((flow.key.subject, flow.key.src))
    world.bindings.add_caller(called, flow.key.src)
    flow.first_addresses = None
    assert known_binding(world, flow, Role("f")) is called


@pytest.mark.parametrize("drained", [0, 1])
def test_a_drain_moves_only_its_own_part_of_a_split_flow(tmp_path, drained):
    net = Campus(tmp_path, FIREWALL, {"proto": "tcp", "dst_port": 80}, initial_mbps=13)
    net.config["functions"]["ids"] = {"run": PROGRAM, "stateful": True, "capacity_mbps": 10}
    net.config["policies"][0]["chain"] = ["f", "ids"]
    net.planner = lambda job: Answer("idle", 0, None, 0, [])
    requests = [Datagram(net.clients[0], net.server, 80, port, proto=TCP) for port in range(50000, 50016, 2)]
    net.begin()
    before = [net.say(each) for each in requests]
    old = sorted({way[0] for way in before})[drained]
    net.operations.drain(old)
    net.until(lambda: old not in net.managed)
    after = [net.say(each) for each in requests]
    moved = {one for was, now in zip(before, after) for one, other in zip(was, now) if one != other}
    assert moved == {old} and net.cuts() == []


def test_a_server_that_calls_one_address_of_a_host_leaves_the_others_their_instances(tmp_path):
    net = Campus(tmp_path, PROGRAM, {"proto": "udp", "dst_port": 80}, initial_mbps=6).begin()
    host = net.clients[0]
    callers = [Client(number, host) for number in (9, 10)]
    connections = net.connect_all(callers)
    assert len(net.managed) == 2
    net.fall_silent()
    for each in callers:
        net.inject(host.at, frames.arp(1, host.mac, int(each.ip), frames.BROADCAST, int(each.ip)))
    net.run(0.2)
    net.say(Datagram(net.server, callers[0], 80))
    net.check(connections)


def test_a_holder_that_cannot_start_costs_a_client_none_of_its_other_instances(tmp_path):
    dear = {"s1": {"cost": 1000}}
    net = Campus(tmp_path, PROGRAM, at=dear)
    net.config["functions"]["ids"] = {"run": PROGRAM, "stateful": True, "at": dear}
    net.config["policies"][0]["chain"] = ["ids", "f"]
    net.begin()
    for client in net.clients[:2]:
        assert net.say(Datagram(client, net.server, 80)) == ["ids-s3-1", "f-s3-1"]
    net.settle()
    world, running = net.controller.world, net.controller.planning.running
    flow, _ = world.bindings.of_flow
    elsewhere = Holder("f-elsewhere", 1)
    pins = ((1.0, {Role("ids"): Holder("ids-nowhere", 2), Role("f"): elsewhere}),)
    plan = running.admit(net.controller.planning.booked[flow.id], (), pins)
    assert [route.stops[1].instance for route in plan.routes] == [elsewhere.instance]


def test_behind_a_nat_the_rules_outrank_an_older_record(tmp_path):
    net = Campus(tmp_path, NAT)
    net.config["functions"]["ids"] = {"stateful": True}
    boxes = {name: net.appliance(name, "ids", 2) for name in ("ids-a", "ids-b")}
    net.config["policies"][0]["chain"] = ["f", "ids"]
    request = Datagram(net.clients[0], net.server, 80)
    _, first = net.begin().say(request)
    net.streams = [(request.sender, net.server, 80, 1)]
    net.run(1)
    record = (tmp_path / "bindings.json").read_bytes()
    net.set_port(boxes[first].ends[0], False)
    net.ledger.excuse()
    net.settle()
    net.set_port(boxes[first].ends[0], True)
    net.settle()
    way = net.say(request)
    net.kill()
    (tmp_path / "bindings.json").write_bytes(record)
    net.start()
    net.settle()
    assert net.say(request) == way and first not in way


def test_a_host_s_further_instance_is_found_once_its_flows_stand_for_one_address(tmp_path):
    net = Campus(tmp_path, PROGRAM, initial_mbps=8)
    net.config["policies"][0]["split"] = False
    requests = [Datagram(net.clients[0], server, 80) for server in (net.server, net.other_server)]
    net.begin()
    ways = [net.say(each) for each in requests]
    net.fall_silent()
    net.config["policies"][0]["split"] = True
    net.reload()
    assert net.say(requests[1]) == ways[1] != ways[0]


def test_two_hosts_that_have_shared_a_flow_fail_over_to_one_instance(tmp_path):
    net = Campus(tmp_path, PROGRAM, {"proto": "udp", "dst_port": 80}, initial_mbps=4)
    net.config["policies"][0]["split"] = False
    call = Datagram(net.clients[0], net.server, 80)
    call_back = Datagram(net.server, net.clients[0], 80, 50001)
    net.begin()
    assert net.say(call) == net.say(call_back)
    net.fall_silent()
    world = net.controller.world
    (first,) = (each for each in world.bindings.all if each.client == HostKey(0, call.sender.mac))
    second = world.bindings.add(HostKey(0, net.server.mac), Bundle(Role("f"), has_state=True), net.now)
    world.bindings.set_host(second, second.client)  # as if the server had once had a flow of its own
    world.bindings.set_holders(second.bundle, first.bundle.holders)
    world.bindings.add_peers(second, [first.client])
    assert net.say(call) == net.say(call_back)
    assert first.bundle is second.bundle


def test_a_talk_in_one_ip_version_does_not_claim_the_other(tmp_path):
    net = Campus(tmp_path, PROGRAM, {"proto": "udp", "dst_port": 80}, initial_mbps=6)
    net.config["policies"][0]["split"] = False
    host, server = net.clients[0], net.server
    net.begin()
    net.say(Datagram(host, net.other_server, 80))
    net.say(Datagram(server, host, 80, version=6))
    call = Datagram(host, server, 80, 50001, version=6)
    way = net.say(call)
    net.fall_silent()
    (own,) = (each for each in net.controller.world.bindings.all if each.client == HostKey(0, host.mac))
    own.talks.add((FlowKey("out", ETH_IPV4, own.client, own.client).subject, HostKey(0, server.mac)))
    assert net.say(call.answer()) == way


def test_a_refused_path_does_not_go_back_to_an_instance_that_was_given_up(tmp_path):
    net = Campus(tmp_path, PROGRAM, at={"s3": {"cost": 1000}}).begin()
    request = Datagram(net.clients[0], net.server, 80)
    (old,) = net.say(request)
    net.streams = [(request.sender, net.server, 80, 1)]
    net.run(0.5)
    net.switches[1].refuses = lambda entry: False
    net.set_port(net.boxes[old].ends[0], False)
    net.ledger.excuse()
    net.until(lambda: net.controller.world.instances[old].retired)
    net.set_port(net.boxes[old].ends[0], True)
    (flow,) = net.controller.world.bindings.of_flow
    net.until(lambda: flow.path.refusals)
    assert old not in instances_of(flow.path.rendering.routes)


@pytest.mark.parametrize("behind_a_router", [False, True])
def test_a_whole_host_s_move_that_was_cut_short_is_finished(tmp_path, behind_a_router):
    net = Campus(tmp_path, FIREWALL, {"proto": "udp", "dst_port": 80}, capacity_mbps=None, min_instances=2)
    host = net.clients[0]
    connections = net.begin().connect_all([Client(9, host) if behind_a_router else host])
    (holder,) = net.say(*connections)
    (other,) = set(net.managed) - {holder}
    net.kill()
    # The rules already lead to the target, and this connection was opened after the first copy.
    net.boxes[other].state, net.boxes[holder].state = net.boxes[holder].state, {}
    net.start()
    net.until(lambda: net.controller.settled and not net.controller.world.bindings.in_transit)
    net.check(connections)


def test_a_move_that_was_cut_short_is_finished_although_the_switches_lost_its_rules(tmp_path):
    match = {"proto": "udp", "dst_port": 80}
    net = Campus(tmp_path, FIREWALL, match, capacity_mbps=10, initial_mbps=13, min_instances=3)
    connections = net.begin().connect_all(net.clients[:1])
    net.run(2)
    (holder,) = net.say(*connections)
    other = min(set(net.managed) - set(net.controller.world.bindings.held_by))
    net.kill()
    net.boxes[other].state, net.boxes[holder].state = net.boxes[holder].state, {}
    for switch in net.switches.values():
        for key in list(switch.entries):
            switch.change(key, None)
    net.start()
    net.until(lambda: net.controller.settled and not net.controller.world.bindings.in_transit)
    net.check(connections)


def test_connections_stay_with_a_function_after_a_nat_that_is_cut_off_and_moves(tmp_path):
    net = Campus(tmp_path, NAT, {"src": "10.0.0.1", "proto": "udp"}, capacity_mbps=None)
    for name, dpid in (("near", 1), ("far", 3)):
        net.appliance(name, "ids", dpid, stateful=True)
    net.config["policies"][0]["chain"] = ["f", "ids"]
    net.config["optimizer"]["state_cost"] = 1e6
    held_back = net.config["sites"][0], net.config["appliances"][1]
    for each in held_back:
        each["drain"] = True
    client, beside_it = net.begin().clients[:2]
    net.streams = [(client, net.server, 80, 1)]
    request = Datagram(client, beside_it, 81)
    assert net.say(request) == ["f-s3-1", "near"]
    for each in held_back:
        each["drain"] = False
    net.reload()
    net.settle()
    net.run(5)
    net.set_trunk(1, False)
    net.run(3)
    assert net.controller.world.bindings.on("near")
    assert net.say(request) == ["f-s1-1", "near"]


def test_a_call_to_one_address_of_a_host_is_found_from_its_other_addresses(tmp_path):
    net = Campus(tmp_path, PROGRAM, {"proto": "udp", "dst_port": 80}, initial_mbps=6).begin()
    host, caller = net.clients[0], net.server
    first, second = (Client(number, host) for number in (9, 10))
    net.connect_all([first])
    net.fall_silent()
    for each in (first, second):
        net.inject(host.at, frames.arp(1, host.mac, int(each.ip), frames.BROADCAST, int(each.ip)))
    net.run(0.2)
    flow = net.controller.world.flows.add(
        FlowKey("out", ETH_IPV4, HostKey(0, caller.mac), HostKey(0, host.mac), clients=ip_network(caller.ip)),
        net.controller.world.book.policies["out"],
        *(caller.at, host.at, net.now, caller.at),
    )
    flow.first_addresses = caller.ip, first.ip
    call = Datagram(caller, second, 80, 50001)
    way = net.say(call)
    net.fall_silent()
    net.say(Datagram(net.clients[1], net.other_server, 80))
    net.inject(host.at, frames.arp(1, host.mac, int(second.ip), frames.BROADCAST, int(second.ip)))
    assert net.say(call) == way
    assert known_binding(net.controller.world, flow, Role("f")).client == ip_network(caller.ip)


@pytest.mark.parametrize("behind_a_router", [False, True])
def test_a_client_that_only_its_instance_knows_is_found_when_its_server_calls(tmp_path, behind_a_router):
    net = Campus(tmp_path, FIREWALL, {}, initial_mbps=6)
    net.config["policies"][0]["split"] = False
    host, server = net.begin().clients[0], net.server
    first, second = (Client(number, host) for number in (9, 10)) if behind_a_router else (host, host)
    connections = net.connect_all([first])
    net.fall_silent()
    net.kill()
    (tmp_path / "bindings.json").unlink()
    net.begin()
    filler = Datagram(net.clients[1], net.other_server, 80)  # a new binding would get another instance
    net.say(filler)
    net.check(connections)
    call = Datagram(second, server, 81)
    net.say(call)
    net.fall_silent()
    net.say(filler)
    net.say(call)
    assert net.ledger.counts["went on"] >= 3 and not net.cuts()


def test_a_host_s_flow_finds_the_binding_of_its_address_that_had_this_talk(tmp_path):
    """The host's own binding knows the server only from another policy, and could not fetch the state."""
    net = Campus(tmp_path, PROGRAM, {"proto": "udp", "dst_port": 80}).begin()
    host, world = net.clients[0], net.controller.world
    table, own, server = world.bindings, HostKey(0, host.mac), HostKey(0, net.server.mac)
    found = {}
    for client, instance, subject in ((own, "f-s1-1", "other/6"), (ip_network(host.ip), "f-s3-1", "out/4")):
        binding = found[instance] = table.add(client, Bundle(Role("f"), has_state=True), net.now, own)
        table.set_holders(binding.bundle, (Holder(instance, int(instance[3])),))
        table.add_peers(binding, [server])
        binding.talks.add((subject, server))
    key, policy = FlowKey("out", ETH_IPV4, own, server), world.book.policies["out"]
    flow = world.flows.add(key, policy, host.at, net.server.at, net.now, host.at)
    assert known_binding(world, flow, Role("f")) is found["f-s3-1"]


def test_a_cut_names_a_host_that_has_just_left_by_its_mac_address(tmp_path):
    net = Campus(tmp_path, FIREWALL)
    policy = net.config["policies"][0]
    policy["chain"] = ["tap"]
    net.begin().connect_all(net.clients[:1])
    world = net.controller.world
    world.hosts.remove(world.hosts.by_key[HostKey(0, net.clients[0].mac)])
    policy["chain"] = ["f"]
    net.reload()
    net.until(net.cuts)
    assert "of 00:00:00:00:00:01, because its chain now has f" in net.cuts()[0]
