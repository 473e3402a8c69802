import csv

import pytest
from matplotlib.image import imread

from ryu_vnf_app.cli.main import main
from ryu_vnf_app.experiments import PAPERS
from ryu_vnf_app.experiments.form import Spread, Table, over_draws
from ryu_vnf_app.experiments.output import write_csv


def bench(paper, folder, seed=0, *flags):
    """The rows of each table that a quick run writes."""
    assert main(["bench", paper, "--quick", "--seed", str(seed), "--output", str(folder), *flags]) == 0
    return {path.stem: list(csv.DictReader(path.read_text().splitlines())) for path in folder.glob("*.csv")}


@pytest.mark.parametrize("paper", PAPERS)
def test_each_paper_writes_tables_and_a_plot(paper, tmp_path, capsys):
    tables = bench(paper, tmp_path)
    shown = capsys.readouterr().out
    assert tables
    for rows in tables.values():
        assert all(column.partition(" (")[0] in shown for column in rows[0]) and "±" in shown
        assert all(float(row[key]) >= 1 - 1e-6 for row in rows for key in row if key.endswith("/ bound"))
    pixels = imread(tmp_path / f"{paper}.png")
    assert (pixels[..., 0] != pixels[..., 2]).any(), "no coloured series was drawn"


def test_the_seed_decides_the_tables(tmp_path):
    first = bench("cohen", tmp_path, seed=1)
    assert bench("cohen", tmp_path, seed=1) == first
    assert bench("cohen", tmp_path, seed=2) != first


def test_draws_give_a_spread_and_one_that_was_not_measured_leaves_a_gap(tmp_path):
    row = over_draws([{"cost": 1, "optimum": 1}, {"cost": 2, "optimum": None}, {"cost": 6, "optimum": 6}])
    assert row == {"cost": pytest.approx(Spread(3, 7**0.5, 1, 2, 6)), "optimum": None, "draws": 3}
    write_csv(Table("t", "", [row, {**row, "cost": None}]), tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text().splitlines() == [
        "cost,optimum,draws,cost (deviation),cost (least),cost (median),cost (most)",
        "3,,3,2.64575,1,2,6",
        ",,3,,,,",
    ]


def test_the_number_of_draws_can_be_chosen(tmp_path, capsys):
    assert {row["draws"] for rows in bench("sang", tmp_path, 0, "--draws", "3").values() for row in rows} == {
        "3"
    }
    with pytest.raises(SystemExit, match="2"):
        main(["bench", "--draws", "0"])
    assert "from 1 up" in capsys.readouterr().err


def test_an_unknown_paper_is_a_usage_error(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["bench", "cohn"])
    assert "choose from cohen" in capsys.readouterr().err


def test_an_unusable_directory_is_reported_before_the_run(tmp_path, capsys):
    (tmp_path / "file").touch()
    assert main(["bench", "--output", str(tmp_path / "file")]) == 2
    assert "cannot make this directory" in capsys.readouterr().err
