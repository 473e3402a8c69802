"""With `standby: true`, a second instance has a copy of the connections, and the switches fail over to it."""

import pytest

from ryu_vnf_app.controller.planning.stage import Planning
from ryu_vnf_app.model.config import Config
from tests.controller.simulation import Network
from tests.controller.traffic import Datagram

RUNS = {"firewall": {"kind": "stateful-firewall"}, "nat": {"kind": "nat", "addresses": ["10.0.9.1"]}}


class Pair(Network):
    def __init__(self, tmp_path, kind, sites=(2, 4)):
        super().__init__(0, [(1, 2), (2, 3), (3, 4), (4, 1)], [1, 1, 3], tmp_path)
        self.hands_over = self.ledger.judging = True
        self.config["functions"]["f"] = {"standby": True, "run": dict(RUNS[kind])}
        self.config["sites"] = [{"switch": dpid} for dpid in sites]
        self.policy("out", ["f"], {"dst": "10.0.0.3"}, symmetric=True)
        self.start()
        self.requests = [Datagram(self.hosts[number], self.hosts[3], 443) for number in (1, 2)]
        for request in self.requests:
            self.until(lambda request=request: self.deliveries(request))
        self.until(
            lambda: all(each.standby for each in self.operations.instances()) and len(self.managed) == 2
        )
        self.settle()
        self.active = self.boxes[self.ways[self.requests[0]][0]]
        (self.standby,) = (box for box in self.boxes.values() if box is not self.active)

    def holds_all(self, box):
        return self.active.state.keys() <= box.state.keys()

    def answers(self):
        """The instances that the server's packets cross. It knows a translated client by its old address."""
        replies = (each.answer(self.aliases[each]) for each in self.requests)
        return [self.deliveries(each).get(each.receiver.number) for each in replies]

    def destroy(self, box):
        """Nothing can be read from it afterwards."""
        box.state.clear()
        box.connections.clear()
        for end in box.ends:
            self.set_port(end, False)

    def messages(self, kind):
        return [each.message for each in self.operations.events() if each.kind == kind]


@pytest.mark.parametrize("kind", RUNS)
def test_the_switches_alone_fail_over_to_a_standby_that_has_the_connections(tmp_path, kind):
    net = Pair(tmp_path, kind)
    assert net.standby.ends[0].dpid != net.active.ends[0].dpid and net.holds_all(net.standby)
    net.kill()
    net.destroy(net.active)
    assert net.answers() == [[net.standby.id]] * 2


@pytest.mark.parametrize("kind", RUNS)
def test_the_standby_takes_over_without_a_loss_and_gets_a_standby_itself(tmp_path, kind):
    net = Pair(tmp_path, kind)
    net.destroy(net.active)
    net.on_change = lambda: net.answers() == [[net.standby.id]] * 2 or pytest.fail("a packet is lost")
    net.until(lambda: net.active.id not in net.managed or net.boxes[net.active.id] is not net.active)
    net.active = net.standby
    net.until(lambda: any(net.holds_all(box) for box in net.boxes.values() if box is not net.active))
    assert not net.messages("cut") and len(net.messages("handover")) == 1
    assert f"{net.standby.id} takes over " in net.messages("handover")[0]


@pytest.mark.parametrize("kind", RUNS)
def test_a_connection_is_in_the_standby_after_a_second(tmp_path, kind):
    net = Pair(tmp_path, kind)
    for port in range(40000, 40005):
        assert net.deliveries(net.requests[0]._replace(src_port=port))
        assert not net.holds_all(net.standby)
        assert net.until(lambda: net.holds_all(net.standby)) < 1


@pytest.mark.parametrize("stays_the_standby", [True, False])
def test_a_connection_that_began_at_the_standby_follows_its_flow_back(
    tmp_path, monkeypatch, stays_the_standby
):
    net = Pair(tmp_path, "firewall")
    links = [n for n, ends in enumerate(net.trunks) if any(e.dpid == net.active.ends[0].dpid for e in ends)]
    monkeypatch.setattr(Planning, "advance", lambda _: None)  # as if thousands of other flows came first
    for link in links:
        net.set_trunk(link, False)
    net.until(lambda: net.answers() == [[net.standby.id]] * 2)
    net.chores_stall, known = True, set(net.standby.state)
    assert net.deliveries(net.requests[0]._replace(src_port=40000))
    (young,) = net.standby.state.keys() - known
    for link in links:
        net.set_trunk(link, True)
    net.config["functions"]["f"].update(standby=stays_the_standby, min_instances=2)
    net.reload()
    net.run(0.5)
    monkeypatch.undo()
    net.chores_stall = False
    net.until(lambda: young in net.active.state and net.answers() == [[net.active.id]] * 2)


def test_with_one_site_the_standby_runs_beside_its_instance(tmp_path):
    net = Pair(tmp_path, "firewall", sites=[2])
    assert net.holds_all(net.standby) and net.operations.alarms() == []


def test_a_former_standby_forgets_the_copy(tmp_path):
    net = Pair(tmp_path, "firewall")
    net.config["functions"]["f"].update(standby=False, min_instances=2)
    net.reload()
    net.until(lambda: not net.standby.state)
    assert net.answers() == [[net.active.id]] * 2


def test_a_restart_leaves_the_connections_where_they_are_and_copies_them_again(tmp_path):
    net = Pair(tmp_path, "nat")
    net.kill()
    net.start()
    net.run(5)
    assert net.answers() == [[net.active.id]] * 2 and net.holds_all(net.standby)


def test_a_copy_that_fails_raises_an_alarm(tmp_path):
    net = Pair(tmp_path, "firewall")
    net.driver_faults = 1
    net.until(lambda: net.alarms("handover"))
    assert f"from {net.active.id} to its standby {net.standby.id}: it fails" in net.alarms("handover")[0]


def test_no_room_for_a_standby_raises_an_alarm(tmp_path):
    net = Network(0, [(1, 2)], [1, 2], tmp_path)
    net.config["functions"]["f"] = {"standby": True, "run": {"kind": "counter"}, "resources": {"cpu": 1}}
    net.config["sites"] = [{"switch": 1, "resources": {"cpu": 1}}]
    net.start()
    net.until(lambda: net.alarms("min-instances") and net.managed)
    assert "room for only 1 of its 2 instances, so it has no `standby`" in net.alarms("min-instances")[0]


def test_a_standby_needs_a_second_licence():
    with pytest.raises(ValueError, match="it needs a second instance, but `max_instances` is 1"):
        Config.model_validate({"functions": {"f": {"standby": True, "max_instances": 1}}})
