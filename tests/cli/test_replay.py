import csv
import json
from pathlib import Path

import pytest

from ryu_vnf_app.cli.main import main
from ryu_vnf_app.model.replay import Replay

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("links.csv").write_text("a,b,delay_ms\nwest,hub,1\nhub,east,2\nwest,east,9\n")
    Path("fw.yaml").write_text("functions: {fw: {capacity_mbps: 100}}\n")
    Path("day.csv").write_text("time_s,src,dst,rate_mbps\n0,west,east,30\n3600,west,east,75\n")
    return ["replay", "links.csv", "--traffic", "day.csv", "--functions", "fw.yaml", "--sites", "hub"]


def test_the_example_gives_a_table_a_csv_file_and_a_page(tmp_path, capfd):
    files = {"--traffic": EXAMPLES / "day.csv", "--csv": tmp_path / "r.csv", "--html": tmp_path / "r.html"}
    words = [str(word) for pair in files.items() for word in pair]
    assert (
        main(["replay", str(EXAMPLES / "day.yaml"), "--chain", "fw,ids", "--iterations", "50", *words]) == 0
    )
    heading, _, header, *lines = capfd.readouterr().out.splitlines()
    assert heading.startswith("24 steps in 24 h") and header.split()[0] == "instance-hours"
    hours = {line[:18].strip(): float(line[18:].split()[0]) for line in lines}
    assert hours["fresh at each step"] <= hours["auto"] < 0.8 * hours["fixed for the peak"]
    rows = list(csv.DictReader(files["--csv"].read_text().splitlines()))
    assert len(rows) == 3 * 24
    assert sum(float(row["instances"]) for row in rows[:24]) == pytest.approx(hours["auto"], abs=0.1)
    assert "fixed for the peak" in files["--html"].read_text()


def test_json_has_the_algorithms_side_by_side_with_the_scale_and_the_failures(command, capfd, caplog):
    more = ["--algorithm", "auto,viterbi", "--scale", "2", "--fail-link", "hub", "East", "0.5-1h", "--json"]
    assert main([*command, "--chain", "fw", *more]) == 0
    replay = Replay.model_validate_json(capfd.readouterr().out)
    assert [run.name for run in replay.runs] == [
        "auto",
        "viterbi",
        "fixed for the peak",
        "fresh at each step",
    ]
    steps = [(step.time_s, step.offered_mbps, len(step.placement)) for step in replay.runs[0].steps]
    assert steps == [(0, 60, 1), (1800, 60, 1), (3600, 150, 2)]
    assert [step.delay_ms for step in replay.runs[1].steps[:2]] == [3, 11]
    assert "--demands" not in caplog.text


def test_a_configuration_gives_the_settings_and_a_flag_wins(command, capfd):
    Path("live.yaml").write_text(
        "optimizer: {headroom: 0.5}\nfunctions: {fw: {capacity_mbps: 100}}\n"
        "policies: [{name: all, match: {}, chain: [fw]}]\n"
    )
    Path("day.csv").write_text("time_s,src,dst,rate_mbps\n0,west,east,85\n")
    for flags, instances in (([], 2), (["--headroom", "0.1"], 1)):
        assert main([*command[:4], "--config", "live.yaml", "--json", *flags]) == 0
        assert len(json.loads(capfd.readouterr().out)["runs"][0]["steps"][0]["placement"]) == instances


def test_the_only_policy_gives_its_chain_to_the_networks_own_demands(command, capfd):
    Path("live.yaml").write_text("functions: {fw: {}}\npolicies: [{name: all, match: {}, chain: [fw]}]\n")
    Path("demands.csv").write_text("src,dst,rate_mbps\nwest,east,5\n")
    assert main([*command[:4], "--demands", "demands.csv", "--config", "live.yaml", "--json"]) == 0
    assert len(json.loads(capfd.readouterr().out)["runs"][0]["steps"][0]["placement"]) == 1


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("", "from west to east has no chain: give --chain, from fw"),
        ("--chain fv", "unknown function 'fv'"),
        ("--chain fw --algorithm best", "unknown algorithm 'best'"),
        ("--chain fw --fail-site west 1h", "west is no site"),
        ("--chain fw --fail-site hib 1h", "unknown node 'hib'"),
        ("--chain fw --fail-link hub hub 1h", "no link joins hub and hub"),
        ("--chain fw --fail-site hub noon", "'noon' is neither a time"),
        ("--chain fw --fail-site hub 1h-5m", "must end after it begins"),
        ("--chain fw --fail-site hub 2h", "the trace ends after 7200 s"),
        ("--chain fw --period 0", "period_s"),
        ("--chain fw --csv no/such.csv", "a directory that exists"),
    ],
)
def test_bad_arguments_are_named(command, capfd, words, cause):
    assert main([*command, *words.split()]) == 2
    assert cause in capfd.readouterr().err


def test_a_window_and_a_stride_choose_the_steps(command, capfd):
    rows = "".join(f"{hour},west,east,{10 + hour}\n" for hour in range(10))
    Path("day.csv").write_text(f"hours,src,dst,rate_mbps\n{rows}")
    flags = "--chain fw --window 2.5-8h --stride 2 --no-yardsticks --settled --json"
    assert main([*command, *flags.split()]) == 0
    (run,) = Replay.model_validate_json(capfd.readouterr().out).runs
    steps = [(step.time_s / 3600, step.duration_s / 3600, step.offered_mbps) for step in run.steps]
    assert steps == [(0, 1.5, 12), (1.5, 2, 14), (3.5, 2, 16)]


REQUESTS = """\
id,time_s,lifetime_min,src,dst,rate_mbps
first,0,1,west,east,60
=late,30,1,west,east,90
heir,60,1,west,east,50
"""


@pytest.fixture
def admitting(command):
    Path("fw.yaml").write_text("functions: {fw: {capacity_mbps: 100, max_instances: 1}}\n")
    Path("requests.csv").write_text(REQUESTS)
    return [*command[:2], *command[4:], "--chain", "fw"]


def test_requests_are_accepted_by_count_and_by_rate(admitting, capfd):
    assert main([*admitting, "--requests", "requests.csv", "--csv", "out.csv"]) == 0
    _, _, _, row, _, reason = capfd.readouterr().out.splitlines()
    assert row.split()[2:4] == ["66.67%", "55.00%"] and "1 refused: every fw in reach is at" in reason
    rows = csv.DictReader(Path("out.csv").read_text().splitlines())
    assert [(row["demand"], bool(row["refusal"])) for row in rows] == [
        ("first", False),
        ("'=late", True),
        ("heir", False),
    ]


def test_a_seed_repeats_drawn_requests_and_they_meet_erlangs_loss_formula(admitting, capfd):
    """Two servers that are offered 2 erlangs refuse 40%."""
    flags, answers = "--draw 2000 --lifetime 2s --scale 50 --json --seed", []
    for seed in "112":
        assert main([*admitting, *flags.split(), seed]) == 0
        answers.append(json.loads(capfd.readouterr().out)["runs"][0])
    first, again, other = answers
    assert first["decisions"] == again["decisions"] != other["decisions"]
    assert (first["accepted_share"], first["most_running"]) == (pytest.approx(0.6, abs=0.04), 2)


def test_reoptimising_gets_a_row_of_its_own(command, capfd):
    flags = "--chain fw --draw 150 --lifetime 20s --scale 30 --reoptimize 10s --iterations 50 --json"
    assert main([*command[:2], *command[4:], *flags.split()]) == 0
    alone, helped = json.loads(capfd.readouterr().out)["runs"]
    assert (alone["moves"], helped["name"]) == (0, "auto")
    assert helped["moves"] and helped["instances"] < alone["instances"]


@pytest.mark.parametrize(
    ("words", "change", "cause"),
    [
        ("", None, "give one of --traffic, --requests and --draw"),
        ("--draw 5 --stride 2", None, "--stride needs --traffic"),
        ("--draw 5 --algorithm exact", None, "--algorithm needs --reoptimize"),
        ("--traffic day.csv --reoptimize 1h", None, "--reoptimize needs --requests"),
        ("--traffic day.csv --window 3h", None, "the window holds nothing"),
        ("--requests requests.csv", ("heir", "first"), "requests.csv:4: line 2 already has the id"),
        ("--requests requests.csv", ("60,1,", "60,-1,"), "requests.csv:4: `lifetime_s` must be"),
        ("--requests requests.csv", ("east,90", "eest,90"), "requests.csv:3: unknown node 'eest'"),
    ],
)
def test_bad_requests_are_named(admitting, capfd, words, change, cause):
    Path("requests.csv").write_text(REQUESTS.replace(*change or ("", "")))
    assert main([*admitting, *words.split()]) == 2
    assert cause in capfd.readouterr().err
