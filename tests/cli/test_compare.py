"""Fair comparisons: what the shared repair or `auto` did is never taken for an algorithm's own work."""

import csv
import sys
from pathlib import Path

import pytest

from ryu_vnf_app.cli.main import main
from tests.placement.sketches import demand, sketch

PLUG_INS = """
from ryu_vnf_app.placement import solve
from ryu_vnf_app.placement.adaptation import adapt

def idle(problem, options):
    return adapt(problem, [], [])

def brittle(problem, options):
    if options.seed or options.time_s:
        raise KeyError("oops")
    return solve(problem, "fitter")
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("rivals.py").write_text(PLUG_INS)
    Path("rivals-1.dist-info").mkdir()
    Path("rivals-1.dist-info/METADATA").write_text("Name: rivals\nVersion: 1\n")
    points = "[ryu_vnf_app.algorithms]\nidle = rivals:idle\nbrittle = rivals:brittle\n"
    Path("rivals-1.dist-info/entry_points.txt").write_text(points)
    monkeypatch.syspath_prepend(tmp_path)
    demands = [demand(f"d{n}", "ab", "f", rate_mbps=mbps) for n, mbps in enumerate([4, 4, 6, 6])]
    problem = sketch({"ab": {"cost": 0}}, "a", {"f": {"capacity_mbps": 10}}, demands)
    Path("four.json").write_text(problem.model_dump_json())
    Path("=two.json").write_text(problem.model_copy(update={"demands": demands[:2]}).model_dump_json())
    yield
    sys.modules.pop("rivals", None)


def test_a_sweep_gives_a_table_a_row_for_each_run_and_a_plot(capfd):
    flags = "--algorithm exact,fitter,idle,chain-tree --seeds 2 --csv runs.csv --plot runs.svg"
    assert main(["compare", "four.json", "=two.json", *flags.split()]) == 0
    rows = [line.split() for line in capfd.readouterr().out.splitlines()[1:4]]
    assert [row[1:4] + row[6:7] for row in rows] == [
        ["exact", "2", "0", "0"],
        ["fitter", "3", "50.00%", "0"],
        ["idle", "3", "50.00%", "100.00%"],
    ]
    runs = list(csv.DictReader(Path("runs.csv").read_text().splitlines()))
    assert len(runs) == 16 and runs[-1]["problem"] == "'=two.json"
    assert "Demands left to the shared repair" in Path("runs.svg").read_text()


@pytest.mark.parametrize(
    ("flags", "plans", "cause"),
    [
        ("brittle", "1 of 2", "brittle crashed: KeyError('oops')"),
        ("idle --strict", "0 of 2", "100.0% of the"),
    ],
)
def test_a_failure_is_shown_and_is_the_status(capfd, flags, plans, cause):
    assert main(["compare", "four.json", "--seeds", "2", "--algorithm", *flags.split()]) == 1
    out = capfd.readouterr().out
    assert plans in out and cause in out


def test_solve_shows_the_share_of_repairs_and_refuses_it_if_strict(capfd):
    assert main(["solve", "four.json", "--algorithm", "idle"]) == 0
    assert "repaired   100.00% of the demands" in capfd.readouterr().out
    assert main(["solve", "four.json", "--algorithm", "idle", "--strict"]) == 1


def test_a_crash_in_a_replay_is_shown_and_is_the_status(capfd):
    """It plans at time 0 twice, since the warm-up is at that time too."""
    Path("day.csv").write_text("time_s,src,dst,rate_mbps\n0,a,b,3\n60,a,b,8\n")
    flags = "--traffic day.csv --algorithm brittle --no-yardsticks --settled"
    assert main(["replay", "four.json", *flags.split()]) == 1
    header, row, _, note = capfd.readouterr().out.splitlines()[2:]
    assert (header.split()[-1], row.split()[-1]) == ("fallbacks", "33.33%") and "KeyError" in note
