"""`vnfctl lab --traffic`."""

import json
import subprocess
from pathlib import Path

import pytest
from pytest import approx

from mininet_topos.playback.history import History
from mininet_topos.playback.hosts import PACKET_MBIT, Packet
from mininet_topos.playback.measuring import outcome_of
from mininet_topos.playback.staging import config_of, left_out
from mininet_topos.playback.tally import Tally
from mininet_topos.playback.tracks import Entrance, Track, track_of
from ryu_vnf_app.cli.main import main
from ryu_vnf_app.controller.routes import LiveRoute, LiveStop
from ryu_vnf_app.model import Problem
from ryu_vnf_app.model.config import Config
from ryu_vnf_app.model.trace import Failure, Matrix, Trace
from ryu_vnf_app.replay.nearness import gaps
from ryu_vnf_app.replay.scenario import Scenario
from tests.lab.commands import VNFCTL, started

ROOT = Path(__file__).parents[2]
DAY = [str(ROOT / "examples/day.yaml"), "--traffic", str(ROOT / "examples/day.csv"), "--chain", "fw"]
TRIANGLE = {
    "objective": {"setup": 100, "links": 1, "traffic": 0.25},
    "nodes": [{"id": "a", "resources": {}}, {"id": "b", "resources": {}}, {"id": "c"}],
    "links": [
        {"a": "a", "b": "b"},
        {"a": "b", "b": "c", "cost": 2},
        {"a": "a", "b": "c", "bandwidth_mbps": 500, "delay_ms": 3},
    ],
    "functions": {"fw": {"capacity_mbps": 100, "at": {"b": {"cost": 2}}}},
    "demands": [{"id": "d", "src": "a", "dst": "c", "chain": ["fw"], "rate_mbps": 2, "reply_mbps": 1}],
}
AT_A = LiveRoute(1, (1, 3), (LiveStop("fw-a", "fw", 0),))
AT_B = LiveRoute(1, (1, 2, 3), (LiveStop("fw-b", "fw", 1),))


def triangle(*rates, failures=()):
    """From a to c, for a second at each rate."""
    trace = Trace(tuple(Matrix(n, {("a", "c"): mbps}) for n, mbps in enumerate(rates)), len(rates))
    return Scenario(Problem.model_validate(TRIANGLE), trace, Config(), failures=failures)


def test_real_packets_show_a_rise_and_failures(can_emulate, tmp_path):
    (tmp_path / "net.json").write_text(json.dumps(TRIANGLE))
    rows = ["0,a,c,20", "0,b,c,20", *(f"{at},{x}" for at in (3600, 32400) for x in ("a,c,40", "b,c,60"))]
    (tmp_path / "trace.csv").write_text("\n".join(["time_s,src,dst,rate_mbps", *rows]))
    words = "lab net.json --traffic trace.csv --chain fw --fail-site a 1h --fail-link b c 1-4h"
    command = [*VNFCTL, *words.split(), "--duration", "10", "--shrink", "20", "--json"]
    with started(command, cwd=tmp_path, stderr=subprocess.PIPE) as process:
        printed, said = process.communicate()
    assert process.returncode == 0, said
    report = json.loads(printed)
    assert [run["kind"] for run in report["runs"]] == ["measured", "loop", "yardstick", "yardstick"]
    assert report["notes"][0].startswith("measured against simulated: offered ")
    for run in report["runs"][:2]:
        first, broken, *_, last = run["steps"]
        assert [step["time_s"] for step in run["steps"]] == [0, 3600, 14400, 32400]
        assert [(each["node"], each["flows"]) for each in first["placement"]] == [("a", 2)]
        assert broken["link_mbps"][1] == 0
        assert [each["node"] for each in last["placement"]] == ["b", "b"]
        assert last["offered_mbps"] == approx(120, rel=0.1)  # with the replies
        assert run["summary"]["starts"] == 2 and run["summary"]["moves"] >= 3
    assert report["runs"][0]["steps"][1]["dropped_mbps"] > 0  # only real instances take time to replace


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["any.yaml", "--json"], "--json needs --traffic"),
        (["any.yaml", "--fail-site", "a", "1h"], "--fail-site needs --traffic"),
        (["any.yaml", "--seed", "0"], "--seed needs --traffic"),
        ([*DAY, "--duration", "0"], "must be above 0"),
        ([*DAY, "--shrink", "1e9"], "leaves 0 packets"),
        ([*DAY, "--topology", "geant", "--config", "any.yaml"], "leave out --config"),
        ([str(ROOT / "configs/netns.yaml"), "--topology", "ring,3", *DAY[1:]], "amsterdam"),
    ],
)
def test_arguments_that_do_not_go_together_are_refused(words, cause, capsys):
    assert main(["lab", *words]) == 2
    assert cause in capsys.readouterr().err


def test_speeding_up_keeps_the_steps_and_failures():
    fast = triangle(10, 20, failures=[Failure(nodes=("a",), from_s=0.5, until_s=1)]).sped_up(4)
    periods = [(p.time_s, p.duration_s, p.mbps, len(p.failures)) for p in fast.periods()]
    assert periods == [(0, 0.125, [10], 0), (0.125, 0.125, [10], 1), (0.25, 0.25, [20], 0)]


def test_the_controller_is_told_smaller_capacities_and_dearer_traffic():
    config = config_of(triangle(10), shrink=20)
    assert (config.functions["fw"].capacity_mbps, config.objective().traffic) == (5, 5)
    assert [(s.switch, p.port, p.mbps) for s in config.switches for p in s.ports] == [(1, 3, 25), (3, 3, 25)]
    assert [site.switch for site in config.sites] == [1, 2]
    assert list(left_out(triangle(10), has_netem=False)) == [
        "the controller cannot be told the links' costs, and plans with 1 for each",
        "this kernel has no netem, so the links have no delay",
    ]


@pytest.mark.parametrize(
    ("is_reply", "ports", "track"),
    [
        (False, "ha ab fw bc", Track(AT_B)),
        (True, "hc cb fw ba", Track(AT_B)),
        (False, "ha ab bc", Track(None, skips=True)),
        (False, "ha ab fw fw bc", Track(None, skips=True)),
        (False, "ha fw bc", Track(None)),
        (False, "ha ab gone bc", Track(None)),
    ],
)
def test_a_route_is_read_from_the_ports_that_a_packet_entered(is_reply, ports, track):
    entrances = {"ha": Entrance(1), "hc": Entrance(3), "fw": Entrance(2, instance=("fw-b", "fw"))}
    entrances.update(ab=Entrance(2, 1), ba=Entrance(1, 2), bc=Entrance(3, 2), cb=Entrance(2, 3))
    assert track_of(triangle(10).flows[0], is_reply, ports.split(), entrances) == track


def test_a_flow_keeps_its_route_through_a_short_loss_but_not_a_long_one_or_silence():
    history = History(connections=1, idle_s=30)
    for second, route in enumerate([AT_A, None, None, AT_B, *[None] * 7, AT_A]):
        history.lost(second) if route is None else history.arrived(second, route)
    history.arrived(50, AT_A)
    held = [history.at(second) for second in (2.5, 3.5, 4.5, 40, 42, 51, 81)]
    assert held == [(AT_A,), (AT_B,), (), (AT_A,), (), (AT_A,), ()]


def test_a_move_in_the_middle_of_a_turn_over_the_connections_is_no_split():
    history = History(connections=2, idle_s=30)
    for second, route in enumerate([AT_A] * 5 + [AT_B] * 5 + [AT_A, AT_B] * 2):
        history.arrived(second, route)
    halves = AT_B._replace(share=0.5), AT_A._replace(share=0.5)
    assert [history.at(second) for second in (6, 8, 12)] == [(AT_A,), (AT_B,), halves]


def measured(scenario, tracks):
    """Of packets that stand for 1 Mbit each. `tracks` has a list of them for each half second."""
    tally = Tally(scenario, packet_mbit=1)
    for half, own in enumerate(tracks):
        for number, track in enumerate(own):
            tally.add(Packet(0, False, (half + number / len(own)) / 2, 0, delay_s=track and 0.002), track)
    return outcome_of(scenario, 1 / PACKET_MBIT, tally, has_netem=True, seconds=0)


def test_the_figures_come_from_the_packets_and_not_from_the_trace():
    a, b = Track(AT_A), Track(AT_B)
    outcome = measured(triangle(10, 10), [[a] * 40, [a] * 60, [None] * 10 + [b] * 30, [b] * 40])
    one, two = outcome.run.steps
    assert (one.offered_mbps, one.over_mbps, one.dropped_mbps, one.delay_ms) == (100, 10, 0, 2)
    assert (one.cost, one.link_mbps) == (100 + 1 + 0.25 * 100, [0, 0, 120])
    assert (two.offered_mbps, two.dropped_mbps, two.instances, two.moves, two.starts) == (80, 10, 1, 1, 1)
    assert [(each.id, each.node, each.load_mbps) for each in two.placement] == [("fw-b", "b", 80)]
    assert outcome.error is None and not any("packets arrived" in note for note in outcome.run.notes)

    calm = measured(triangle(10, 10), [[a] * 40] * 4).run
    apart = {gap.figure: gap[1:] for gap in gaps(outcome.run, calm)}
    assert apart["offered"] == ("+12.5%", "12.5%")
    assert (apart["dropped"], apart["starts"]) == (("+5.56 points", ""), ("+1", ""))


def test_slow_senders_missed_packets_and_skipped_chains_are_told():
    outcome = measured(triangle(100), [[Track(AT_A)] * 70, [Track(None)] * 3 + [Track(None, skips=True)] * 2])
    assert outcome.error.startswith("2 packets arrived without having crossed their chain")
    assert "sent 50.0% of the trace" in outcome.run.notes[1]
    assert outcome.run.notes[2].startswith("3 of 75 packets arrived but were not seen")
