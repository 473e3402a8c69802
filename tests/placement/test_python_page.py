"""The examples of docs/python.md run as they are printed."""

import re
from pathlib import Path

from ryu_vnf_app.model import validate

PAGE = Path(__file__).parents[2] / "docs" / "python.md"


def test_the_examples_run():
    names = {}
    for example in re.findall(r"```python\n(.*?)```", PAGE.read_text(), re.DOTALL):
        exec(example, names)
    plan = names["first_site"](names["problem"], None)
    assert validate(names["problem"], plan).unserved == 0
    assert names["quick"] in names["front"].front
