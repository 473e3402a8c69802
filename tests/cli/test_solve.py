import ctypes
import json
import os
import pty
import subprocess
import sys
from contextlib import suppress

import pytest

from ryu_vnf_app.cli.main import main
from ryu_vnf_app.model import Front, Plan, validate
from ryu_vnf_app.placement import algorithms, exact
from tests.placement.sketches import demand, sketch

PROBLEM = sketch(
    "ab bc",
    "b",
    {"f": {"capacity_mbps": 10}},
    [demand("small", "ac", "f", rate_mbps=4), demand("large", "ac", "f", rate_mbps=40)],
    unserved=100,
)


@pytest.fixture
def command(tmp_path):
    path = tmp_path / "problem.json"
    path.write_text(PROBLEM.model_dump_json())
    return ["solve", str(path), "--algorithm"]


def test_text_shows_cost_gap_routes_and_rejections(command, capfd):
    assert main([*command, "exact"]) == 0
    text = capfd.readouterr().out
    assert "103 = setup 1 + links 2 + unserved 1 x 100" in text
    assert "0%: optimal" in text
    assert "a > b [f-1] > c" in text
    assert "4 of 10" in text
    assert "over the capacity_mbps of one f" in text


def test_text_shows_notes_and_a_front(command, capfd):
    assert main([*command, "joint-greedy"]) == main([*command, "pareto-annealing", "--iterations", "5"]) == 0
    text = capfd.readouterr().out
    assert "note       adapted: placed without regard to capacity_mbps" in text
    assert "1 (knee)" in text


def test_json_is_alone_on_standard_output_whatever_the_solver_prints(command, capfd, monkeypatch):
    def noisy(problem, options, solve=exact.solve):
        ctypes.CDLL(None).puts(b"from C")
        print("from Python")
        return solve(problem, options)

    monkeypatch.setattr(exact, "solve", noisy)
    assert main([*command, "exact", "--json"]) == 0
    out, err = capfd.readouterr()
    assert validate(PROBLEM, Plan.model_validate_json(out)).cost == 103
    assert "from C" in err
    assert "from Python" in err


def test_parameters_reach_the_algorithm(command, capfd):
    settings = ["--set", "start=random", "--set", "front_size=1", "--iterations", "5", "--json"]
    assert main([*command, "pareto-annealing", *settings]) == 0
    assert len(Front.model_validate_json(capfd.readouterr().out).front) == 1
    assert main([*command, "pareto-annealing", "--set", "cooling=2"]) == 2
    assert "parameter cooling" in capfd.readouterr().err


def test_the_previous_plan_and_the_prices_reach_the_algorithm(command, capfd, tmp_path, monkeypatch):
    main([*command, "exact", "--json"])
    (tmp_path / "plan.json").write_text(capfd.readouterr().out)
    seen = []
    monkeypatch.setattr(exact, "solve", lambda problem, options: seen.append(options) or options.previous)
    again = [
        "--previous",
        str(tmp_path / "plan.json"),
        "--move-cost",
        "2",
        "--start-cost",
        "3",
        "--seed",
        "4",
    ]
    assert main([*command, "exact", *again]) == 0
    assert (seen[0].previous.cost, seen[0].move_cost, seen[0].start_cost, seen[0].seed) == (103, 2, 3, 4)
    assert "exact plans from scratch" in capfd.readouterr().err


def test_html(command, tmp_path):
    assert main([*command, "exact", "--html", str(tmp_path / "report.html")]) == 0
    assert "f-1" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["best"], "unknown algorithm"),
        (["exact", "--time-limit", "-1"], "time limit"),
        (["exact", "--set", "speed=1"], "no parameter 'speed'"),
        (["exact", "--move-cost", "1"], "need --previous"),
        (["exact", "--previous", "absent.json"], "absent.json"),
        (["exact", "--html", "absent/report.html"], "directory that exists"),
    ],
)
def test_bad_usage(command, capfd, words, cause):
    assert main([*command, *words]) == 2
    out, err = capfd.readouterr()
    assert (out, cause in err) == ("", True)


def test_a_terminal_sees_progress_beside_clean_json(command):
    ours, theirs = pty.openpty()
    words = [
        sys.executable,
        "-m",
        "ryu_vnf_app.cli",
        *command,
        "pareto-annealing",
        "--iterations=5",
        "--json",
    ]
    with subprocess.Popen(
        words, stdout=subprocess.PIPE, stderr=theirs, env={**os.environ, "TERM": "xterm"}
    ) as run:
        os.close(theirs)
        shown = b""
        with suppress(OSError):  # how a terminal ends
            while chunk := os.read(ours, 4096):
                shown += chunk
        assert "front" in json.load(run.stdout)
    os.close(ours)
    assert b"pareto-annealing: level" in shown


def test_algorithms_lists_model_guarantee_and_source(capsys):
    assert main(["algorithms"]) == 0
    text = capsys.readouterr().out
    assert all(text.count(f"  {field} ") == len(algorithms()) for field in ("model", "guarantee", "source"))
    assert main(["algorithms", "--json"]) == 0
    assert [each["name"] for each in json.loads(capsys.readouterr().out)["algorithms"]] == list(algorithms())
