"""The loop over a trace, against figures that can be worked out by hand."""

import random

import pytest

from ryu_vnf_app.model import InputError, Problem
from ryu_vnf_app.model.config import Config
from ryu_vnf_app.model.trace import Failure, Matrix, Trace
from ryu_vnf_app.placement import Algorithm, Refused, auto, solve
from ryu_vnf_app.placement.adaptation import adapt
from ryu_vnf_app.replay.loop import Loop
from ryu_vnf_app.replay.runs import FRESH, PEAK, Settings, make_run
from ryu_vnf_app.replay.scenario import Scenario

HOUR = 3600
AB, CB = ("a", "b"), ("c", "b")


@pytest.fixture(autouse=True)
def core():
    assert auto.prepare_core(wait=True) is None


def network(sites="m", most=None, bandwidth=None, demands=()):
    """a and c reach b over m in 3 ms, and a also over x in 12 ms."""
    delays = {"am": 1, "cm": 1, "mb": 2, "ax": 6, "xb": 6}
    return Problem.model_validate(
        {
            "objective": {"setup": 100, "links": 1},
            "nodes": [{"id": name, "resources": {} if name in sites else None} for name in "abcmx"],
            "links": [
                {"a": a, "b": b, "delay_ms": ms, "bandwidth_mbps": bandwidth} for (a, b), ms in delays.items()
            ],
            "functions": {"fw": {"capacity_mbps": 100, "delay_ms": 0.5, "max_instances": most}, "ids": {}},
            "demands": list(demands),
        }
    )


def scenario(matrices, problem=None, failures=(), step_s=HOUR, **settings):
    trace = Trace(tuple(Matrix(n * step_s, each) for n, each in enumerate(matrices)), len(matrices) * step_s)
    return Scenario(problem or network(), trace, Config.model_validate(settings), ["fw"], failures)


def run(scenario, way="auto", **settings):
    return make_run(scenario, way, Settings(200, **settings), lambda: None)


def counts(result):
    return [len(step.placement) for step in result.steps]


DAY = [{AB: 30, CB: 30}, {AB: 70, CB: 70}, {AB: 30, CB: 30}]


def test_the_loop_follows_the_load_and_is_late_by_seconds():
    result = run(scenario(DAY))
    assert counts(result) == [1, 2, 1]
    assert [(step.moves, step.starts) for step in result.steps] == [(0, 0), (1, 1), (1, 0)]
    assert [step.offered_mbps for step in result.steps] == [60, 140, 60]
    seconds_over = result.steps[1].over_mbps * HOUR / 40
    seconds_held = (result.steps[2].instances - 1) * HOUR
    assert seconds_over == pytest.approx(2.2) and 10 <= seconds_held <= 20  # two rounds, and a hasty plan
    summary = result.summary
    assert summary.instance_hours == pytest.approx(4, abs=0.01)
    assert summary.cost == pytest.approx((104 + 204 + 104) / 3, abs=0.3)
    assert (summary.delay_ms, summary.dropped_share) == (pytest.approx(3.5), 0)
    assert summary.moved_share == pytest.approx((70 + 30) / 260)


def test_the_yardsticks_are_never_late():
    peak, fresh = (run(scenario(DAY), name) for name in (PEAK, FRESH))
    assert (counts(peak), peak.summary.moves, peak.summary.instance_hours) == ([2, 2, 2], 0, 6)
    assert (counts(fresh), fresh.summary.moves, fresh.summary.instance_hours) == ([1, 2, 1], 2, 4)
    assert peak.summary.over_share == fresh.summary.over_share == 0


@pytest.mark.parametrize(("headroom", "instances"), [(0, 1), (0.1, 2)])
def test_the_controllers_headroom_counts(headroom, instances):
    assert counts(run(scenario([{AB: 49, CB: 49}], optimizer={"headroom": headroom}))) == [instances]


def test_the_controllers_price_of_moving_counts():
    assert counts(run(scenario(DAY, optimizer={"move_cost": 150}))) == [1, 2, 2]


def test_a_stateful_function_keeps_its_flows():
    result = run(scenario(DAY, functions={"fw": {"stateful": True}}))
    assert (counts(result), result.summary.moves) == ([1, 1, 1], 0)
    assert result.steps[1].over_mbps == pytest.approx(40)


@pytest.mark.parametrize(("state_cost", "instances"), [(1, [1, 2, 1]), (150, [1, 2, 2])])
def test_a_firewall_that_hands_over_moves_its_clients_for_a_price(state_cost, instances):
    firewall = {"fw": {"run": {"kind": "stateful-firewall"}}}
    assert counts(run(scenario(DAY, functions=firewall, optimizer={"state_cost": state_cost}))) == instances


def test_a_flow_larger_than_an_instance_is_split():
    (step,) = run(scenario([{AB: 150}])).steps
    assert len(step.placement) == 2 and sum(each.load_mbps for each in step.placement) == pytest.approx(150)
    assert step.over_mbps == step.dropped_mbps == 0


@pytest.mark.parametrize(("limits", "over"), [({"most": 1}, 40), ({"most": 1, "bandwidth": 70}, 70)])
def test_what_has_no_room_is_carried_and_counted_once_as_over_capacity(limits, over):
    problem = network(**limits)
    problem = problem.model_copy(update={"links": problem.links[:3]})
    (step,) = run(scenario([{AB: 70, CB: 70}], problem)).steps
    assert (step.over_mbps, step.dropped_mbps) == (pytest.approx(over), 0)


def test_the_loop_goes_round_a_failed_link_and_the_fixed_plan_drops():
    cut = scenario([{AB: 10}] * 2, failures=[Failure(nodes=("b", "m"), from_s=1800, until_s=HOUR)])
    looped, fixed = run(cut), run(cut, PEAK)
    assert [step.time_s for step in looped.steps] == [0, 1800, HOUR]
    assert [step.delay_ms for step in looped.steps[:2]] == [3.5, 14.5]
    assert looped.steps[1].link_mbps == [10, 0, 0, 10, 10]
    assert (looped.summary.dropped_share, fixed.summary.dropped_share) == (0, 0.25)


@pytest.mark.parametrize(("sites", "nodes", "dropped"), [("mx", ["x"], 0), ("m", [], 10)])
def test_a_failed_site_hosts_nothing_until_it_is_back(sites, nodes, dropped):
    failures = [Failure(nodes=("m",), from_s=HOUR, until_s=2 * HOUR)]
    before, during, after = run(scenario([{CB: 10}] * 3, network(sites), failures)).steps
    assert [each.node for each in before.placement] == ["m"]
    assert [each.node for each in during.placement] == nodes
    assert (during.dropped_mbps, after.dropped_mbps) == (pytest.approx(dropped), 0)


def test_a_silent_flow_expires_and_comes_back():
    result = run(scenario([{AB: 10}, {}, {AB: 10}]))
    assert counts(result) == [1, 0, 1]
    assert result.steps[1].instances * HOUR == pytest.approx(30, abs=2)
    assert (result.steps[1].delay_ms, result.summary.dropped_share) == (None, 0)


def test_a_pairs_rate_is_divided_among_its_demands():
    demands = [
        {"id": "web", "src": "a", "dst": "b", "chain": ["fw"], "rate_mbps": 3, "reply_mbps": 6},
        {"id": "mail", "src": "a", "dst": "b", "chain": ["ids"], "rate_mbps": 1, "distinct": True},
    ]
    made = scenario([{AB: 20, CB: 4}], network(demands=demands))
    (step,) = run(made).steps
    assert {each.function: each.load_mbps for each in step.placement} == {"fw": 15 + 30 + 4, "ids": 5}
    assert ["`distinct`" in note for note in made.notes] == [True]


def test_an_algorithm_that_does_not_fit_says_why_in_the_networks_names():
    ring = dict.fromkeys([("a", "m"), ("m", "b"), ("b", "x"), ("x", "a")], 10)
    result = run(scenario([ring], network("mx")), "onpath-tree")
    assert result.summary is None and not result.steps
    assert len(result.notes) == 1 and "0000" not in result.notes[0] and "onpath-tree" not in result.notes[0]


def test_a_trace_without_traffic_is_refused():
    with pytest.raises(InputError, match="every rate is 0"):
        scenario([{}])


@pytest.mark.parametrize("seed", range(4))
def test_skipping_quiet_time_changes_no_plan(seed, monkeypatch):
    rng = random.Random(seed)
    pairs = [AB, CB, ("x", "c"), ("b", "a")]
    matrices = [{pair: rng.choice([0, 20, 45, 70]) for pair in pairs} for _ in range(4)]
    made = scenario(matrices, network("mx"), step_s=200)
    skipping = run(made)
    monkeypatch.setattr(Loop, "_quiet_until", lambda loop, rates: loop.world.now)
    ticking = run(made)
    assert skipping.steps == ticking.steps


def test_flows_wait_on_their_old_instance_while_a_new_one_starts():
    at_once, slow = (run(scenario(DAY), startup_s=seconds).steps[1] for seconds in (0, 90))
    assert (slow.over_mbps - at_once.over_mbps) * HOUR / 40 == pytest.approx(90)
    assert slow.dropped_mbps == 0


@pytest.mark.parametrize("settled", [False, True])
def test_a_new_flow_is_dropped_until_its_first_instance_runs(settled):
    steps = run(scenario([{AB: 10}, {}, {AB: 10}]), startup_s=90, settled=settled).steps
    assert [step.dropped_mbps * HOUR / 10 for step in steps] == pytest.approx([0, 0, 90])


def test_a_settled_replay_has_the_same_instances_and_is_never_late():
    result = run(scenario(DAY), settled=True)
    assert (counts(result), result.summary.over_share, result.summary.moves) == ([1, 2, 1], 0, 2)
    assert counts(run(scenario([{AB: 49, CB: 49}]), settled=True)) == [2]
    assert counts(run(scenario(DAY, optimizer={"move_cost": 150}), settled=True)) == [1, 2, 2]


def test_an_algorithm_sees_the_time_and_the_nodes_own_names():
    seen = []

    def watching(problem, options):
        ends = {(each.src, each.dst) for each in problem.demands}
        walked = {node for route in options.previous.routes for node in route.walk}
        seen.append((options.time_s // HOUR, ends, walked, set(problem.hosting["fw"])))
        return solve(problem, "fitter")

    assert counts(run(scenario(DAY), Algorithm("watching", watching))) == [1, 2, 1]
    assert {hour for hour, *_ in seen} == {0, 1, 2}
    assert seen[-1][1:] == ({AB, CB}, set("abcm"), {"m"})


IDLE = Algorithm("idle", lambda problem, _: adapt(problem, [], []))


def breaking_later(error):
    def algorithm(problem, options):
        if options.time_s >= HOUR:
            raise error
        return solve(problem, "fitter")

    return Algorithm("brittle", algorithm)


def test_what_the_repair_did_for_an_algorithm_is_counted():
    idle, own = (run(scenario(DAY), way).summary for way in (IDLE, "fitter"))
    assert (idle.repaired_share, own.repaired_share, idle.cost) == (1, 0, own.cost)


@pytest.mark.parametrize(("error", "failed"), [(KeyError("x"), True), (Refused("too late"), False)])
def test_what_auto_did_for_an_algorithm_is_counted(error, failed):
    result = run(scenario(DAY), breaking_later(error))
    assert 0.3 < result.summary.fallback_share < 1 and result.failed == failed


@pytest.mark.parametrize(
    ("way", "cause"), [(IDLE, "100.0% of the demands"), (breaking_later(Refused("too late")), "too late")]
)
def test_a_strict_replay_gives_no_figures_that_are_not_the_algorithms_own(way, cause):
    result = run(scenario(DAY), way, strict=True)
    assert (result.summary, result.failed) == (None, True) and cause in result.notes[0]


@pytest.mark.parametrize("settled", [False, True])
@pytest.mark.parametrize(("step_s", "mbps"), [(1e-9, 30), (1e-6, 30), (HOUR, 1e-320), (HOUR, 1e15)])
def test_the_shortest_steps_and_the_most_extreme_rates_get_a_report(step_s, mbps, settled):
    result = run(scenario([{AB: mbps}, {AB: mbps / 2, CB: mbps}], step_s=step_s), settled=settled)
    assert [step.offered_mbps for step in result.steps] == pytest.approx([mbps, 1.5 * mbps], rel=1e-3)
    assert result.summary.dropped_share == 0


def test_a_rate_that_would_overflow_is_refused():
    with pytest.raises(InputError, match="from a to b, or its replies, must be at most 1e"):
        scenario([{AB: 1e308}])
