"""Imports point inward, and the planners can be used without a controller."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import ryu_vnf_app

MAY_IMPORT = {
    "model": set(),
    "placement": {"model"},
    "network": {"model"},
    "steering": {"model"},
    "vnf": {"model"},
    "formats": {"model", "placement"},
    "experiments": {"model", "placement", "formats"},
    "api": {"model", "placement", "formats", "eventlet"},
    "controller": {"model", "placement", "network", "steering", "vnf", "formats"},
}
OUTER = {"openflow", "cli", "app", "ryu", "os_ken", "eventlet"}


def imported_by(package):
    for file in (Path(ryu_vnf_app.__file__).parent / package).rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, (ast.Import, ast.ImportFrom)):
                stem = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from (
                    (stem + alias.name).removeprefix("ryu_vnf_app.").split(".")[0] for alias in node.names
                )


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_a_package_imports_only_what_lies_further_in(package):
    assert set(imported_by(package)) & (MAY_IMPORT.keys() | OUTER) <= MAY_IMPORT[package] | {package}


def test_placement_loads_no_manager():
    program = (
        "import sys, ryu_vnf_app.placement; print(sorted({'ryu', 'os_ken', 'eventlet'} & sys.modules.keys()))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "[]\n"
