"""Runs vnfctl as users do, and looks for what it leaves behind."""

import os
import re
import socket
import subprocess
import sys
import urllib.request
import uuid
from contextlib import contextmanager, suppress
from pathlib import Path

from tests.live.harness import wait_for

VNFCTL = [sys.executable, "-m", "ryu_vnf_app.cli"]


def fetch(url):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=20) as answer:
        return answer.read().decode()


def _marked_processes(mark):
    found = []
    for entry in Path("/proc").glob("[0-9]*/environ"):
        with suppress(OSError):
            found += [entry.parent.name] if mark.encode() in entry.read_bytes() else []
    return found


def _machine():
    return (
        socket.if_nameindex(),
        sorted(Path("/run/netns").glob("*")),
        sorted(Path("/run/ryu-vnf-app").glob("*")),
    )


@contextmanager
def started(command, **options):
    """The process, with piped input and output. Afterwards, nothing that it started may be left."""
    mark, before = uuid.uuid4().hex, _machine()
    environment = {**os.environ, "LAB_TEST_MARK": mark}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    options = {**pipes, "start_new_session": True, **options}
    with subprocess.Popen(command, env=environment, text=True, **options) as process:
        try:
            yield process
        finally:
            process.kill()
    wait_for(lambda: not _marked_processes(mark), "its processes to end", 10)
    assert _machine() == before


def read_until(process, pattern):
    """The first match in its output."""
    seen = []
    for line in process.stdout:
        seen.append(line)
        if found := re.search(pattern, line):
            return found
    raise AssertionError(f"it ended without printing {pattern!r}:\n{''.join(seen)}")


def expect_whole_demo(process):
    """Reads the dashboard while the demo runs, and then its report."""
    url = read_until(process, r"Dashboard: (\S+)")[1]
    read_until(process, r"19 switches and 33 links")
    assert "<html" in fetch(url).lower()
    report = process.stdout.read()
    assert process.wait() == 0, report
    walks = [
        re.findall(r"\[([a-z]+)", line) for line in report.splitlines() if "captured on the wires" in line
    ]
    assert walks == [["firewall", "counter", "limiter"]] * 5, report
    assert "port 23: no connection" in report and "Added after" in report, report
    assert re.search(r"quiet TCP session .* moved from firewall\S+ to firewall", report), report
    assert len(re.findall(r"firewall\S* in .* packets passed", report)) == 2, report
    return report
