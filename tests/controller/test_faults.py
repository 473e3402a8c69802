"""Thousands of random faults. The simulation judges every delivered packet, after every change to a table."""

import gc
import logging
import os
from logging.handlers import BufferingHandler
from math import inf

import pytest

from ryu_vnf_app.controller.planning.jobs import Answer
from ryu_vnf_app.model.config.nat_addresses import confusable
from ryu_vnf_app.steering.entries import Kind, Priority, Rule
from tests.controller import fence_steps
from tests.controller.havoc import FUNCTIONS, SOURCE_PORTS, Havoc
from tests.controller.oracle import Violation, duties, duty, may_use
from tests.controller.storm import Storm

SEEDS = range(*map(int, os.environ.get("FAULT_SEEDS", "0 8").split()))
STEPS, STORM_STEPS = 300, 5
pytestmark = pytest.mark.usefixtures("repeatable_sets")


def is_shadowed(config, reply, owed):
    """Whether a reply that leaves a NAT looks like a request of a higher rank. The switch then drops it."""
    looks = duty(config, reply._replace(to_alias=None))
    match, one_port = owed.policy.match, {each.function for each in config.appliances if len(each.ports) == 1}
    ranks_apart = match.dst_port or match.ingress or (one_port - {"tap"}) & set(owed.chain)
    return looks != owed and (looks.policy is not owed.policy or bool(ranks_apart))


def needs_its_ports(config, policy):
    """Whether only ports tell its packets, behind its NAT, from those of a policy that goes on otherwise."""
    crossing = (each for each in config.policies if "nat" in each.chain)
    return any(
        confusable(policy, o, "nat", by_port=False) and not confusable(policy, o, "nat") for o in crossing
    )


def shares_its_server_with_another_vlan(havoc, config, datagram):
    """Its client may then share a NAT address too, and two addresses talk in one VLAN at a time."""
    server = datagram.sender if datagram.to_alias else datagram.receiver
    rivals = (each for each in havoc.talks if each.receiver is server and each.vlan_vid != datagram.vlan_vid)
    return any(each.version == 4 and "nat" in duty(config, each).chain for each in rivals)


def is_owed(havoc, config, datagram):
    """Whether a sound network must deliver it."""
    owed = duty(config, datagram)
    if owed.is_denied or not all(may_use(config, end.at, datagram.vlan_vid) for end in datagram[:2]):
        return False
    routed = {each.function for each in config.appliances if each.routed}
    if not routed.union(["nat"]).isdisjoint(owed.chain) and havoc.is_contested(datagram):
        return False
    possible = list(duties(config, datagram._replace(to_alias=None), any_ports=True))[:-1]
    if datagram.fragment and possible not in ([], [owed]):
        return False
    if "nat" not in owed.chain:
        return not datagram.to_alias
    if shares_its_server_with_another_vlan(havoc, config, datagram):
        return False
    if datagram.fragment and needs_its_ports(config, owed.policy):
        return False
    if datagram.to_alias and is_shadowed(config, datagram, owed):
        return False
    return datagram.version == 4 and owed.reply == bool(datagram.to_alias)


def crossings(net, datagram):
    return net.deliveries(datagram).get(datagram.receiver.attached.number)


def undelivered(havoc):
    """Sends each talk both ways, whole and in fragments."""
    net, config, missing = havoc.net, havoc.net.read_config(), []
    for talk in havoc.talks:
        for fragment in (None, "first", "later"):
            for way in (lambda talk: talk, lambda talk: talk.answer(net.aliases.get(talk))):
                datagram = way(talk)._replace(fragment=fragment)
                if is_owed(havoc, config, datagram) and crossings(net, datagram) is None:
                    missing.append(datagram)
    return missing


def is_whole(net):
    """A switch that refused rules is left out for a while longer, and no talk may need it."""
    topology = net.controller.world.topology
    usable = all(dpid in topology.switches and topology.switches[dpid].usable for dpid in net.switches)
    return usable and all(end in topology.links and topology.links[end].up for end, _ in net.trunks)


def is_at_rest(net):
    controller, world = net.controller, net.controller.world
    changing = controller.world.fence.is_up or world.bindings.in_transit or world.addresses.clashes
    # Flows stay on such an instance until their new rules may be written.
    leaving = any(each.flow_count and each.is_overdue(net.now) for each in world.instances.values())
    return controller.settled and not (changing or leaving) and is_whole(net)


def calm_down(havoc):
    net = havoc.net
    havoc.mend()
    for switch in net.switches.values():
        switch.cache = None
    for appliance in net.config["appliances"]:
        appliance["drain"] = False
    for name in ("ids", "dpi"):
        net.config["functions"][name]["run"] = {"kind": "counter"}
    net.planner = lambda job: Answer("idle", 0, None, 0, [])
    net.on_change = lambda: None
    # Connections that a fragment opened may have another policy's address, a limit with a test of its own.
    translated = (each for box in net.boxes.values() for each in box.connections.items())
    net.ledger.close({request for request, (_, by_fragment) in translated if by_fragment})
    net.aliases.clear()  # or else a request that is no longer sent would be answered at a former NAT
    net.reload()
    net.until(lambda: not undelivered(havoc) and is_at_rest(net), 100)


def way_of(net, datagram, policy):
    """A translated connection may have an older address than its client, and then waits for a flow."""
    net.ways.pop(datagram, None)
    if crossings(net, datagram) is None and "nat" in policy.chain:
        net.until(lambda: datagram in net.ways, 1)
    assert datagram in net.ways, datagram
    return net.ways[datagram]


def check_connections_meet_the_same_instances_both_ways(havoc):
    net, config = havoc.net, havoc.net.read_config()
    for request in (talk._replace(src_port=port) for talk in havoc.talks for port in SOURCE_PORTS):
        policy = duty(config, request).policy
        if policy is not None and policy.symmetric and is_owed(havoc, config, request):
            there = way_of(net, request, policy)
            answer = request.answer(net.aliases[request])
            if duty(config, answer).policy is policy and is_owed(havoc, config, answer):
                back = way_of(net, answer, policy)
                opposed = duty(config, answer).reply != duty(config, request).reply
                assert back == (there[::-1] if opposed else there), request
                net.oracle.delivered["both ways"] += bool(there)


def send_and_settle(net, datagram, times):
    for _ in range(times):
        net.post(datagram)
        net.tick()
        net.until(lambda: net.controller.settled)


def check_multicast_reaches_all_without_the_controller(havoc):
    net, config, controller = havoc.net, havoc.net.read_config(), havoc.net.controller
    net.until(lambda: controller.settled)
    # A tree that was refused is tried again at the first tick after its back-off, of 30 s at most.
    retry_at = max((flow.path.retry_at for flow in controller.world.flows.multicast), default=0)
    net.until(lambda: net.now > retry_at, 31)
    next_tick_at = controller.tick_at
    net.until(lambda: controller.tick_at > next_tick_at)
    for datagram in havoc.multicasts:
        members = [
            number for number, host in net.hosts.items() if may_use(config, host.at, datagram.vlan_vid)
        ]
        if duty(config, datagram).is_free and datagram.sender.number in members:
            others = {number: [] for number in members if number != datagram.sender.number}
            trees = list(controller.world.flows.multicast)
            send_and_settle(net, datagram, times=2)  # the second gets its rules
            if not all(each in controller.world.flows for each in trees):  # one was idle, and took the first
                send_and_settle(net, datagram, times=2)
            assert net.deliveries(datagram) == others, datagram


def check_nothing_leaks(net):
    world, net.streams = net.controller.world, []
    net.until(lambda: not world.flows.by_id, 60)
    net.ledger.close_all()
    for function in net.config["functions"].values():
        function.update(connection_idle_s=1, standby=False)
    net.reload()
    net.until(lambda: not world.flows.by_id and not net.managed and net.controller.settled, 60)
    net.until(
        lambda: not (world.flows.pairs or world.flows.divided or world.bindings.all or world.addresses.uses)
    )
    assert not (world.bindings.held_by or world.bindings.in_transit or world.addresses.leases)
    net.until(lambda: not world.addresses.vlans)
    for host in net.hosts.values():
        net.set_port(host.at, False)
    net.until(lambda: len(net.controller.dataplane.labels) == 0 and net.controller.settled)
    for switch in net.switches.values():
        assert switch.entries == net.controller.dataplane.desired.tables[switch.dpid]
        for entry in switch.entries.values():
            assert isinstance(entry, Rule) and (entry.kind == Kind.PUNT or entry.priority == Priority.LEG_ARP)
    assert [each.flow_count for each in world.instances.values()] == [0] * 2 * len(FUNCTIONS)
    assert not (net.controller.provisioning.desired.counted or net.controller.planning.running.fitter.routes)


def weather_a_storm(seed, state_dir):
    storm = Storm(seed, state_dir)
    storm.run(1)
    for _ in range(STORM_STEPS):
        storm.step()


def run_seed(seed, state_dir):
    havoc, log = Havoc(seed, state_dir), BufferingHandler(inf)
    if seed % 11 % 2:  # half of the seeds, whatever else a seed decides
        havoc.lag()
    usual = gc.get_threshold()
    gc.set_threshold(200_000)
    logging.root.addHandler(log)
    try:
        weather_a_storm(seed, state_dir / "storm")
        for _ in range(STEPS):
            havoc.step()
        calm_down(havoc)
        check_connections_meet_the_same_instances_both_ways(havoc)
        check_multicast_reaches_all_without_the_controller(havoc)
        check_nothing_leaks(havoc.net)
    finally:
        logging.root.removeHandler(log)
        gc.set_threshold(*usual)
    assert not [each.getMessage() for each in log.buffer if "None" in each.getMessage()]


@pytest.mark.parametrize("seed", SEEDS)
def test_no_fault_breaks_the_promise_or_leaks(seed, tmp_path):
    run_seed(seed, tmp_path)


@pytest.mark.parametrize("step", fence_steps.STEPS)
def test_it_fails_without_any_one_step_of_the_fence(step, tmp_path, monkeypatch):
    fence_steps.switch_off(step, monkeypatch)
    with pytest.raises(Violation, match="did not cross its chain"):
        for seed in range(6, 60):
            weather_a_storm(seed, tmp_path / str(seed))
