"""Today's controller takes over what a released one left in the switches, the sites and `state_dir`.

The scripts in `recordings` made the recordings, and describe their format.
"""

import json
from ipaddress import IPv4Address
from pathlib import Path

import pytest

from ryu_vnf_app.model.wiring import VLAN_PRESENT
from ryu_vnf_app.network import frames
from ryu_vnf_app.steering.entries import Bucket, Group, Rule
from ryu_vnf_app.steering.oxm import EXACT, rule_key
from ryu_vnf_app.vnf.driver import HANDOVER, Running
from tests.controller.connections import Key, Life
from tests.controller.simulation import Network
from tests.controller.traffic import UDP, Alias, Datagram

RECORDINGS = Path(__file__).with_name("recordings")
WATCH_S = 12  # the wait for former switches, or two runs of the planner and an idle instance's stop
QUIET_S = 6  # another run of the planner, and an audit


def tag(vlan):
    return vlan and VLAN_PRESENT | vlan


def terms(text):
    for term in text.split():
        name, numbers = term.split("=")
        yield name, *(int(number, 16) for number in numbers.split("/"))


def entries(recording):
    for dpid, number, kind, buckets in recording["groups"]:
        yield dpid, Group(number, kind, tuple(Bucket(tuple(terms(text)), *rest) for text, *rest in buckets))
    for dpid, priority, match, actions, cookie in recording["rules"]:
        fields = tuple((*term, EXACT)[:3] for term in terms(match))
        yield dpid, Rule(rule_key(priority, fields), tuple(terms(actions)), int(cookie, 16))


class Upgrade(Network):
    """The network as the release left it, with no controller yet."""

    def __init__(self, name, state_dir, seed=0):
        self.recording = recording = json.loads((RECORDINGS / f"{name}.json").read_text())
        assert recording["format"] == 1
        links = [(a[0], b[0]) for a, b in recording["trunks"]]
        super().__init__(seed, links, [host[1] for host in recording["hosts"]], state_dir)
        assert [[list(a), list(b)] for a, b in self.trunks] == recording["trunks"]
        for number, dpid, port, vlans in recording["hosts"]:
            assert self.hosts[number].at == (dpid, port)
            self.hosts[number].vlans = tuple(map(tag, vlans))
        self.config = recording["config"]
        self.hands_over = self.ledger.judging = "connections" in recording
        (state_dir / "state.json").write_text(json.dumps(recording["state"]))
        for instance in recording["instances"]:
            self.plug_in(**instance)
        for dpid, entry in entries(recording):
            self.switches[dpid].change(entry.key, entry)
        self.former_boxes, self.arp_answers = dict(self.boxes), set()
        self.checked_at = self.now

    def plug_in(self, id, function, switch, ports, addresses=(), revision=None):
        tap = self.config["functions"][function].get("tap", False)
        box = self.add_box(id, function, switch, tap, one_port=len(ports) == 1)
        assert [end.port for end in box.ends] == ports
        box.addresses = tuple(map(IPv4Address, addresses))
        actions = frozenset()
        if self.hands_over:  # today's driver reaches the table of an instance that an earlier one started
            box.hands_over, box.kind = True, self.config["functions"][function]["run"]["kind"]
            actions = HANDOVER | {"update"}
        if revision is not None:
            self.managed[id] = Running(
                id, function, switch, tuple(ports), revision, box.addresses, True, actions
            )

    def start(self):
        super().start()
        self.connections = dict(map(self.track, self.recording.get("connections", ())))

    def track(self, connection):
        """Gives its instances its state. Returns its request, and whom the server takes for the client."""
        client, alias = self.hosts[connection["src"]], None
        request = Datagram(client, self.hosts[connection["dst"]], connection["port"])
        for box in (self.boxes[name] for name in connection["crossed"]):
            key = Key(request, box.function, alias=alias)
            box.state[key] = self.ledger.lives[key] = Life(self.ledger._duties(request), box, self.now)
            if box.addresses:
                alias = Alias(IPv4Address(connection["seen_as"]), request.src_port + 1000 * client.number)
                box.connections[request] = alias, False
        return request, alias

    def check_connections(self):
        """The server speaks first. The ledger raises if a packet does not find its state."""
        for request, alias in self.connections.items():
            for datagram in (request.answer(alias), request):
                datagram.receiver.received = []
                self.post(datagram)
                self.until(lambda receiver=datagram.receiver: receiver.received, 3)
            assert self.aliases[request] == alias

    def deliver(self, packet, host):
        if packet.headers.get("arp_op") == frames.ARP_REPLY:
            self.arp_answers.add((host, packet.headers["arp_spa"]))
        super().deliver(packet, host)

    def way(self, datagram, weight=100):
        datagram.receiver.received = []
        self.post(datagram, weight)
        return next(iter(datagram.receiver.received), None)

    def check_flow(self, flow, seconds):
        request = Datagram(
            self.hosts[flow["src"]],
            self.hosts[flow["dst"]],
            flow["port"],
            proto=flow.get("proto", UDP),
            version=flow.get("version", 4),
            vlan_vid=tag(flow.get("vlan", 0)),
            fragment=flow.get("fragment"),
        )
        # The recorded rate goes on, or a split flow would rightly be joined.
        ways = {"crossed": self.way(request, 100 + int(flow.get("mbps", 0) * 1e6 / 8 * seconds))}
        alias = self.aliases.get(request)
        if "crossed_back" in flow:
            ways["crossed_back"] = self.way(request.answer(alias))
        assert None not in ways.values(), f"lost: {flow} went {ways}"
        assert (alias and str(alias.ip)) == flow.get("seen_as")
        # A select group's connections are dealt again. The oracle has seen to their chain.
        assert flow.get("split") or ways.items() <= flow.items(), f"moved: {flow} went {ways}"

    def check_question(self, asker, target, vlan):
        self.arp_answers.clear()
        question = asker.mac, int(asker.ip), frames.BROADCAST, int(target.ip), tag(vlan)
        self.inject(asker.at, frames.arp(frames.ARP_REQUEST, *question))
        assert (asker, int(target.ip)) in self.arp_answers, f"{asker} got no answer from {target}"

    def check(self):
        """Nothing here lets the controller act, so the switches alone must carry each packet."""
        seconds, self.checked_at = self.now - self.checked_at, self.now
        assert self.boxes == self.former_boxes, "an instance was started or stopped"
        for flow in self.recording["flows"]:
            self.check_flow(flow, seconds)
        for asker, target, vlan in self.recording["questions"]:
            self.check_question(self.hosts[asker], self.hosts[target], vlan)

    def check_detours(self):
        """Each trunk fails in turn, and the controller is not told."""
        for ends in self.trunks:
            for up in (False, True):
                for end in ends:
                    self.switches[end.dpid].ports[end.port] = up
                for flow in self.recording["flows"]:
                    self.check_flow(flow, 0)

    def watch(self, seconds):
        end = self.now + seconds
        while self.now < end:
            self.run(0.2)
            self.check()


@pytest.mark.parametrize("name", sorted(file.stem for file in RECORDINGS.glob("*.json")))
def test_no_change_of_an_upgrade_loses_or_moves_a_flow(name, tmp_path):
    net = Upgrade(name, tmp_path)
    net.start()
    net.check()
    net.on_change = net.check
    net.watch(WATCH_S)
    changes = net.changes
    net.watch(QUIET_S)
    assert net.changes == changes and net.operations.summary().settled
    assert net.operations.alarms() == [] and net.operations.verify().violations == []
    assert {flow.state for flow in net.operations.flows()} == {"steered"}


@pytest.mark.parametrize("name", ["0.1.0-vlan", "0.1.0-mpls"])
def test_detours_work_throughout_an_upgrade(name, tmp_path):
    net = Upgrade(name, tmp_path)
    net.start()
    net.on_change = net.check_detours
    net.check_detours()
    net.settle()
    assert net.changes


def test_a_policy_and_a_drain_of_the_api_still_hold_for_new_flows(tmp_path):
    net = Upgrade("0.1.0-operated", tmp_path)
    net.start()
    net.settle()
    assert [each.policy.name for each in net.operations.policies() if each.source == "api"] == ["look"]
    assert [each.id for each in net.operations.instances() if each.state == "draining"] == ["fw-a"]
    net.until(lambda: net.reach(net.hosts[2], net.hosts[4], 80) == ["fw-b"])
    net.until(lambda: net.reach(net.hosts[1], net.hosts[3], 80) == ["fw-a"])  # a client that it has
    net.until(lambda: net.reach(net.hosts[4], net.hosts[1], 80) == ["ids-a"])


@pytest.mark.parametrize("quiet_until", ["the upgrade", "the drain"])
def test_connections_outlive_an_upgrade_and_then_leave_the_adopted_instances(quiet_until, tmp_path):
    net = Upgrade("10c2b77-connections", tmp_path)
    net.start()
    net.watch(WATCH_S)
    clients = {str(request.sender.ip) for request in net.connections}
    assert {each.client for each in net.operations.bindings()} >= clients
    if quiet_until == "the upgrade":
        net.check_connections()
    for name in net.former_boxes:
        net.operations.drain(name)
    net.until(lambda: net.former_boxes.keys().isdisjoint(net.boxes))
    net.check_connections()
    assert net.ledger.counts["moved"] == sum(len(each["crossed"]) for each in net.recording["connections"])
    assert [each for each in net.operations.events() if each.kind == "cut"] == net.operations.alarms() == []
