"""The Python examples of the manual run as they are printed."""

import re
from pathlib import Path

from ryu_vnf_app.model import validate

ROOT = Path(__file__).parents[2]


def run_examples(page):
    names = {}
    for example in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        exec(example, names)
    return names


def test_the_example_of_admission_runs(monkeypatch):
    monkeypatch.chdir(ROOT)
    names = run_examples(ROOT / "docs" / "admission.md")
    assert names["outcome"][0].walk[-1] == "milan" and not names["admission"].instances


def test_the_examples_run(monkeypatch):
    monkeypatch.chdir(ROOT)
    names = run_examples(ROOT / "docs" / "python.md")
    assert [len(run.steps) for run in names["report"].runs] == [3, 3]
    plan = names["first_site"](names["problem"], None)
    assert validate(names["problem"], plan).unserved == 0
    assert names["quick"] in names["front"].front
