"""The tutorial works as it is written."""

import pytest

from tests.lab.commands import VNFCTL
from tests.lab.tutorial import follow, pattern


def test_each_command_prints_what_the_tutorial_shows(can_emulate, pytestconfig, tmp_path):
    text = (pytestconfig.rootpath / "docs/tutorial.md").read_text()
    assert follow(text, VNFCTL, tmp_path) == text.count("\nmininet> ") + text.count("\n$ ")


@pytest.mark.parametrize(
    "shown, printed",
    [
        ("s1 [fw-s1-1] > s2", "s1 > s2"),
        ("s1 [fw-s1-1] > s2", "s1 [fw-s1-2] > s2"),
        ("10.0.0.1 0.001", "10.0.0.2 0.001"),
        ("3 received, 0% packet loss", "0 received, 100% packet loss"),
        ("alarms none", "alarms none\nmore"),
    ],
)
def test_only_measured_figures_may_differ(shown, printed):
    assert not pattern(shown).fullmatch(printed + "\n")
    assert pattern(f"...\n{shown} 5.9  17:15:04").fullmatch(f"first\n{shown} 12 0:00:01\n")
