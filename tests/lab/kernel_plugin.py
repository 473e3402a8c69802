"""The pytest plugin of `make test-kernel`: only Mininet tests, one shard of them, and no other datapath."""

import platform
import time

import pytest

from mininet_topos.lab.isolation import run_isolated
from mininet_topos.lab.network import has_kernel_datapath
from ryu_vnf_app.vnf.processes import run


def pytest_addoption(parser):
    parser.addoption("--shard", default="1/1", metavar="K/N", help="run every Nth test, from the Kth")


def pytest_sessionstart(session):
    # Started in a machine's first ten seconds, Open vSwitch 3.1.0 counts no processor and handles no packet.
    time.sleep(max(0, 10.1 - time.monotonic()))
    if not session.config.option.collectonly and run_isolated(lambda: int(not has_kernel_datapath())):
        pytest.exit(f"Linux {platform.release()} has no Open vSwitch datapath", pytest.ExitCode.USAGE_ERROR)


def pytest_terminal_summary(terminalreporter, config):
    if not config.option.collectonly:
        version = run(["ovs-vswitchd", "--version"]).splitlines()[0].split()[-1]
        terminalreporter.write_line(f"Linux {platform.release()}, Open vSwitch {version}, kernel datapath")


@pytest.hookimpl(trylast=True)  # after -k and -m
def pytest_collection_modifyitems(config, items):
    shard, shards = map(int, config.getoption("--shard").split("/"))
    chosen = [item for item in items if item.get_closest_marker("mininet")][shard - 1 :: shards]
    config.hook.pytest_deselected(items=[item for item in items if item not in chosen])
    items[:] = chosen
