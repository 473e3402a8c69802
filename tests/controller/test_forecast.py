"""When the controller acts on a changing load, on modelled switches and with the real planner."""

import pytest

from tests.controller.test_behaviour import crossed, ring, site, steering, talk


@pytest.fixture
def net(tmp_path):
    return ring(tmp_path)


def started(net):
    return net.operations.summary().counters["instances_started"]


def moved(net):
    return net.operations.summary().counters.get("flows_moved", 0)


def test_a_slowly_rising_load_is_spread_before_it_is_over_capacity(net):
    site(net)
    net.config["optimizer"]["period_s"] = 600
    steering(net, 3, 3)
    net.run(5)
    mbps = 3
    while len(net.managed) == 1:
        mbps += 0.025
        talk(net, mbps, mbps)
        net.run(1)
    assert 9 < 2 * mbps <= 10
    assert not [event for event in net.controller.world.journal.events if event.kind == "overload"]


def test_a_flow_that_outgrows_its_booking_moves_nothing_while_its_instance_copes(net):
    site(net)
    steering(net, 4.4, 4.4)
    net.run(10)
    talk(net, 4.8, 4.2)  # the second is still booked at 4.84, so the first has no room for its headroom
    net.run(15)
    assert (started(net), moved(net)) == (1, 0)


def test_rule_counters_that_jump_start_nothing_that_the_ports_do_not_bear_out(net):
    site(net)
    steering(net, 4, 4)
    net.run(10)
    for flow in net.controller.world.flows.by_id.values():
        flow.load.rates[0].add(500_000, net.controller.world.now)  # a second's worth comes late
    net.run(15)
    assert (started(net), moved(net)) == (1, 0)


@pytest.mark.parametrize(("stateful", "instances"), [(False, 1), (True, 2)])
def test_a_guess_at_a_new_flow_starts_an_instance_only_if_it_could_not_move_later(net, stateful, instances):
    site(net, stateful=stateful)
    steering(net, 7)
    net.run(5)
    talk(net, 7, 0.1)
    net.run(5)
    assert started(net) == instances


def test_a_short_lull_gathers_nothing_and_a_long_one_does(net):
    site(net)
    steering(net, 7, 7)
    net.until(lambda: len(net.managed) == 2 and net.controller.settled)
    net.run(5)
    before = crossed(net)
    talk(net, 1, 1)
    net.run(5)
    talk(net, 7, 7)
    net.run(15)
    assert (crossed(net), started(net)) == (before, 2)
    talk(net, 1, 1)
    assert net.until(lambda: len(net.managed) == 1) > 10


def test_moves_are_dear_after_a_rise_until_the_load_is_calm_or_an_operator_asks(net):
    site(net)
    net.config["optimizer"].update(move_cost=20, hold_s=1, calm_s=20)
    steering(net, 1, 1)
    for operator_asks in (False, True):
        talk(net, 7, 7)
        net.until(lambda: len(net.managed) == 2 and net.controller.settled)
        talk(net, 1, 1)
        net.run(12)
        assert len(net.managed) == 2
        if operator_asks:
            net.operations.reoptimize()
        assert (net.until(lambda: len(net.managed) == 1) < 4) == operator_asks


@pytest.mark.parametrize("spare_runs", [True, False])
def test_a_surging_flow_is_moved_without_the_planner_but_starts_no_instance(net, spare_runs):
    if spare_runs:
        for name in "ab":
            net.appliance(name, "fw", 2, capacity_mbps=10)
    else:
        site(net)
    steering(net, 4, 4)
    net.run(5)
    net.controller.optimising.hold_off(600)
    before = crossed(net)
    talk(net, 4, 8)
    net.run(5)
    assert before[0] == before[1] == crossed(net)[0]
    assert (crossed(net)[1] != before[1]) == spare_runs
    running = net.controller.planning.running.fitter
    assert len(running.instances) == len(running.used_instances())  # an idle one would be free to any flow


def test_the_cost_of_an_empty_network_is_not_shown_for_its_first_flow(net):
    site(net)
    net.config["optimizer"]["period_s"] = 600
    steering(net)
    assert net.operations.summary().cost == 0
    talk(net, 1)
    net.settle()
    assert net.operations.summary().cost is None
    net.operations.reoptimize()
    net.until(lambda: net.operations.summary().cost)
    assert net.operations.summary().cost == net.operations.plan().cost
