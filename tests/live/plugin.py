"""The fixtures and hooks behind harness.py. A folder's conftest.py imports them all."""

import functools
import gc
import os
import subprocess
import sys
import tempfile
import traceback

import pytest

from mininet_topos.lab.isolation import run_isolated
from mininet_topos.lab.system import require_lab
from ryu_vnf_app.model.errors import RunError
from ryu_vnf_app.placement.auto.compilation import is_compiled
from tests.live.harness import Lab

__all__ = ["can_emulate", "lab", "pytest_itemcollected", "pytest_pyfunc_call"]


@functools.cache
def _compile_planner():
    """Or each test's controller would begin to, and be ended before it is done."""
    if not is_compiled():
        subprocess.run([sys.executable, "-m", "ryu_vnf_app.placement.auto"], check=True)


@pytest.fixture
def can_emulate():
    try:
        require_lab()
    except RunError as error:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(str(error))
    _compile_planner()


@pytest.fixture
def lab(can_emulate):
    return Lab()


def pytest_itemcollected(item):
    if "can_emulate" in item.fixturenames:
        item.add_marker("mininet")


def pytest_pyfunc_call(pyfuncitem):
    lab = pyfuncitem.funcargs.get("lab")
    if lab is None:
        return None
    arguments = {name: pyfuncitem.funcargs[name] for name in pyfuncitem._fixtureinfo.argnames}
    with tempfile.TemporaryFile("w+") as report:

        def inside():
            # Collecting what earlier tests left would stop the hosts and appliances, which run in this
            # process, for about as long as the controller's `in_flight_s`.
            gc.freeze()
            try:
                pyfuncitem.obj(**arguments)
                assert "Traceback (most recent call last)" not in lab.log(), (
                    "the controller logged a traceback"
                )
            except BaseException:
                log = "".join(lab.log().splitlines(keepends=True)[-80:])
                report.write(
                    traceback.format_exc() + (f"\nThe end of the controller's log:\n{log}" if log else "")
                )
                report.flush()
                return 1
            return 0

        status = run_isolated(inside)
        report.seek(0)
        if status:
            pytest.fail(report.read() or f"the lab ended with status {status}", pytrace=False)
    return True
