"""Runs an experiment: a file with a function `run(lab)`."""

from __future__ import annotations

import subprocess
import sys
import time
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import quote, urlencode

from mininet_topos.lab.session import Session
from mininet_topos.user_code import names_of, own_part
from ryu_vnf_app.model.errors import InputError, RunError
from ryu_vnf_app.vnf.processes import run

T = TypeVar("T")
_POLL_S = 0.05
_NOTICING_S = 0.3  # for the controller to hear of a port that has just gone down


def _set_interfaces(names: list[str], up: bool) -> None:
    run(["ip", "-batch", "-"], "".join(f"link set {name} {'up' if up else 'down'}\n" for name in names))


class Lab:
    """What a script is given. docs/python.md lists its names."""

    def __init__(self, session: Session) -> None:
        self._session, self._controller = session, session.controller
        self.net, self.url = session.network.net, session.url

    # Waiting.

    def wait_until(self, condition: Callable[[], T], timeout_s: float = 30) -> T:
        deadline = time.monotonic() + timeout_s
        while not (value := condition()):
            if time.monotonic() > deadline:
                raise TimeoutError(f"the condition did not come true within {timeout_s:g} s")
            time.sleep(_POLL_S)
        return value

    def wait_until_settled(self, timeout_s: float = 60) -> None:
        time.sleep(_NOTICING_S)
        if not self._controller.wait_until_ready(0, 0, timeout_s):
            raise TimeoutError(f"the controller has not settled within {timeout_s:g} s")

    # Asking.

    def get(self, path: str, **query: object) -> Any:
        return self.send("GET", f"{path}?{urlencode(query)}" if query else path)

    def send(self, method: str, path: str, body: object = None) -> Any:
        if self.url is None:
            raise RunError("the configuration turns the API off, so the controller cannot be asked")
        self._controller.require_running()
        return self._controller.ask(path if path.startswith("/") else f"/v1/{path}", method, body)

    def vnfctl(self, *arguments: object) -> str:
        words = list(map(str, arguments))
        done = subprocess.run(
            [sys.executable, "-m", "ryu_vnf_app.cli", *words], capture_output=True, text=True
        )
        if done.returncode:
            raise RunError(f"`vnfctl {' '.join(words)}` failed:\n{done.stdout}{done.stderr}")
        return done.stdout

    def set_policy(self, name: str, **keys: object) -> None:
        self.send("PUT", f"policies/{quote(name, safe='')}", {"name": name, **keys})

    def remove_policy(self, name: str) -> None:
        self.send("DELETE", f"policies/{quote(name, safe='')}")

    # Failing.

    def fail_link(self, one: str, other: str) -> None:
        self._set_link(one, other, up=False)

    def restore_link(self, one: str, other: str) -> None:
        self._set_link(one, other, up=True)

    def fail_switch(self, name: str) -> None:
        bridge = self._switch(name)
        run(["ovs-vsctl", "del-controller", bridge])
        _set_interfaces(run(["ovs-vsctl", "list-ports", bridge]).split(), up=False)

    def restore_switch(self, name: str) -> None:
        bridge, (remote,) = self._switch(name), self.net.controllers
        _set_interfaces(run(["ovs-vsctl", "list-ports", bridge]).split(), up=True)
        run(["ovs-vsctl", "set-controller", bridge, f"tcp:{remote.ip}:{remote.port}"])

    def fail_instance(self, name: str) -> None:
        _set_interfaces(self._interfaces_of(name), up=False)

    def restore_instance(self, name: str) -> None:
        _set_interfaces(self._interfaces_of(name), up=True)

    def kill_controller(self) -> None:
        self._controller.process.kill()
        self._controller.process.wait()

    def start_controller(self) -> None:
        if self._controller.process.poll() is None:
            raise RunError("the controller is running already")
        self._controller.start()
        self.wait_until_settled()

    def _node(self, name: str) -> Any:
        if name not in self.net:
            raise InputError(f"there is no host or switch {name!r}")
        return self.net[name]

    def _switch(self, name: str) -> str:
        if self._node(name) not in self.net.switches:
            raise InputError(f"{name} is no switch")
        return str(self._node(name).name)

    def _set_link(self, one: str, other: str, up: bool) -> None:
        cables = self._node(one).connectionsTo(self._node(other))
        if not cables:
            raise InputError(f"no link joins {one} and {other}")
        for end in (end for cable in cables for end in cable):
            end.cmd(f"ip link set {end} {'up' if up else 'down'}")

    def _interfaces_of(self, name: str) -> list[str]:
        instance = next((each for each in self.get("instances") if each["id"] == name), None)
        if instance is None:
            raise InputError(f"there is no instance {name!r}")
        switches = (each for each in self.get("topology")["switches"] if each["id"] == instance["switch"])
        return [
            port["name"] for each in switches for port in each["ports"] if port["number"] in instance["ports"]
        ]


def run_script(file: Path, session: Session) -> int:
    """Returns the exit status."""
    if not session.wait_until_ready():
        raise RunError("the controller has not learned the whole network within a minute")
    sys.stdout.reconfigure(line_buffering=True)  # type: ignore[union-attr]
    try:
        experiment = names_of(file).get("run")
        if not callable(experiment):
            raise InputError("it needs a function `run(lab)`", str(file))
        experiment(Lab(session))
    except SystemExit as wish:
        if not isinstance(wish.code, (int, type(None))):
            raise RunError(str(wish.code)) from None
        return wish.code or 0
    except Exception as error:
        if (steps := own_part(error, file)) is None:
            raise
        traceback.print_exception(type(error), error, steps)
        return 1
    return 0
