"""The controller's process, started as a service manager starts it."""

import json
import os
import signal
import socket
import stat
import subprocess
import sys
import uuid
from contextlib import contextmanager
from pathlib import Path

import pytest

from ryu_vnf_app.cli.main import main
from ryu_vnf_app.controller.store import Store
from tests.lab.commands import VNFCTL
from tests.live.harness import wait_for


@pytest.fixture
def file(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as placeholder:
        openflow = {"listen": "127.0.0.1", "port": placeholder.getsockname()[1]}
    (tmp_path / "config.yaml").write_text(json.dumps({"openflow": openflow, "api": {"enabled": False}}))
    return tmp_path / "config.yaml"


@contextmanager
def service(command, log, **variables):
    """The process, and a function that waits until it has said that it is ready."""
    name = uuid.uuid4().hex
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd, log.open("w") as output:
        systemd.bind(f"\0{name}")
        systemd.settimeout(60)
        environment = {**os.environ, **variables, "NOTIFY_SOCKET": f"@{name}"}
        with subprocess.Popen(command, env=environment, stderr=output, start_new_session=True) as process:
            try:
                yield process, lambda: systemd.recv(100) == b"READY=1"
            finally:
                os.killpg(process.pid, signal.SIGKILL)


def test_a_reload_during_the_start_does_not_end_it(file, tmp_path):
    log = tmp_path / "log"
    with service([*VNFCTL, "run", file], log) as (process, is_ready):
        wait_for(lambda: b"cmd.manager" in Path(f"/proc/{process.pid}/cmdline").read_bytes(), "the manager")
        process.send_signal(signal.SIGHUP)
        assert is_ready()
        file.write_text("functions: 1")
        process.send_signal(signal.SIGHUP)
        wait_for(lambda: f"{file}:1" in log.read_text(), "the reload")


def test_ryu_manager_starts_without_its_libraries_warnings(file, tmp_path):
    command = [Path(sys.executable).with_name("ryu-manager"), "ryu_vnf_app.app"]
    with service(command, tmp_path / "log", VNF_CONFIG=str(file)) as (_, is_ready):
        assert is_ready()
    assert "Warning" not in (tmp_path / "log").read_text()


@pytest.mark.parametrize(
    "words", ["my.yaml --manager osken -- --verbose", "--manager osken my.yaml -- --verbose"]
)
def test_the_manager_gets_its_own_flags(words, monkeypatch):
    commands = []
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    monkeypatch.setattr(os, "execve", lambda _, command, __: commands.append(command) or sys.exit())
    with pytest.raises(SystemExit):
        main(["run", *words.split()])
    assert [command[-2:] for command in commands] == [["--verbose", "ryu_vnf_app.app"]]


def test_a_flag_that_is_not_set_apart_is_refused(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["run", "my.yaml", "--verbose"])
    assert "unrecognized arguments: --verbose" in capsys.readouterr().err


def test_the_state_is_private_in_a_folder_that_is_not(tmp_path):
    tmp_path.chmod(0o755)
    store = Store(tmp_path)
    store.update(switches=[1])
    store.keep_bindings("{}")
    store.close()
    assert [stat.S_IMODE(file.stat().st_mode) for file in tmp_path.glob("*.json")] == [0o600, 0o600]
