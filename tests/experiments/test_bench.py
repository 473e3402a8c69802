import csv

import pytest
from matplotlib.image import imread

from ryu_vnf_app.cli.main import main
from ryu_vnf_app.experiments import PAPERS
from ryu_vnf_app.experiments.form import mean_row


def bench(paper, folder, seed=0):
    """The rows of each table that a quick run writes."""
    assert main(["bench", paper, "--quick", "--seed", str(seed), "--output", str(folder)]) == 0
    return {path.stem: list(csv.DictReader(path.read_text().splitlines())) for path in folder.glob("*.csv")}


@pytest.mark.parametrize("paper", PAPERS)
def test_each_paper_writes_tables_and_a_plot(paper, tmp_path, capsys):
    tables = bench(paper, tmp_path)
    shown = capsys.readouterr().out
    assert tables
    for rows in tables.values():
        assert all(column in shown for column in rows[0])
        assert all(float(row[key]) >= 1 - 1e-6 for row in rows for key in row if key.endswith("/ bound"))
    pixels = imread(tmp_path / f"{paper}.png")
    assert (pixels[..., 0] != pixels[..., 2]).any(), "no coloured series was drawn"


def test_the_seed_decides_the_tables(tmp_path):
    first = bench("cohen", tmp_path, seed=1)
    assert bench("cohen", tmp_path, seed=1) == first
    assert bench("cohen", tmp_path, seed=2) != first


def test_a_run_that_was_not_measured_leaves_a_gap_in_the_mean():
    runs = [{"name": "x", "cost": 1, "optimum": 1}, {"name": "x", "cost": 2, "optimum": None}]
    assert mean_row(runs) == {"name": "x", "cost": 1.5, "optimum": None}


def test_an_unknown_paper_is_a_usage_error(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["bench", "cohn"])
    assert "choose from cohen" in capsys.readouterr().err


def test_an_unusable_directory_is_reported_before_the_run(tmp_path, capsys):
    (tmp_path / "file").touch()
    assert main(["bench", "--output", str(tmp_path / "file")]) == 2
    assert "cannot make this directory" in capsys.readouterr().err
