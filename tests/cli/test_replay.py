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
