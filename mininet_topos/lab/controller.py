"""The controller as a process of the lab, and its API."""

from __future__ import annotations

import http.client
import json
import os
import subprocess
import sys
from collections.abc import Mapping, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from mininet_topos.lab.isolation import LAB_DIR
from mininet_topos.shapes import Shape
from ryu_vnf_app.model.config import Api
from ryu_vnf_app.model.errors import RunError
from ryu_vnf_app.vnf.processes import wait_until

LOG = LAB_DIR / "controller.log"
STATE_DIR = LAB_DIR / "state"


def api_address(api: Api) -> tuple[str, int]:
    """Where the API answers inside the lab."""
    loopback = "127.0.0.1" if api.listen.version == 4 else "::1"
    return (loopback if api.listen.is_unspecified else str(api.listen), api.port)


def ask(api: Api, path: str, method: str = "GET", body: object = None) -> Any:
    """The API's answer. A refusal raises RunError, and no answer OSError."""
    headers = {"Content-Type": "application/json"}
    if api.token:
        headers["Authorization"] = f"Bearer {api.token}"
    with closing(http.client.HTTPConnection(*api_address(api), timeout=30)) as connection:
        connection.request(method, path, None if method == "GET" else json.dumps(body or {}), headers)
        response = connection.getresponse()
        text = response.read().decode()
    if response.status >= 400:
        raise RunError(f"{method} {path} gave {response.status}: {text}")
    return json.loads(text) if text and "json" in response.getheader("Content-Type", "") else text


class Controller:
    def __init__(
        self,
        file: Path,
        api: Api,
        shape: Shape,
        command: Sequence[str] | None = None,
        port_mbps: Mapping[int, Mapping[int, float]] = {},
    ) -> None:
        """Starts `command`, or else `vnfctl run`. What it stores stays in the lab, apart from real state."""
        places = {n: {**shape.places.get(n, {}), "port_mbps": port_mbps.get(n, {})} for n in shape.bridges}
        layout = LAB_DIR / "layout.json"
        layout.write_text(json.dumps({f"{number:016x}": place for number, place in places.items()}))
        variables = {"VNF_CONFIG": str(file), "VNF_LAYOUT": str(layout), "VNF_STATE_DIR": str(STATE_DIR)}
        self._api, self._command, self._variables = api, command or run_command(file), variables
        self.start()

    def start(self) -> None:
        with LOG.open("a") as log:
            self.process = subprocess.Popen(
                self._command,
                env={**os.environ, **self._variables},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,  # Ctrl-C at Mininet's prompt is not for it
            )

    def ask(self, path: str, method: str = "GET", body: object = None) -> Any:
        return ask(self._api, path, method, body)

    def require_running(self) -> None:
        if self.process.poll() is not None:
            ending = "".join(LOG.read_text(errors="replace").splitlines(keepends=True)[-15:])
            raise RunError(f"the controller ended with status {self.process.returncode}:\n{ending}")

    def wait_until_ready(self, switches: int, links: int, seconds: float = 60) -> bool:
        """Whether it learned that many switches and links in time."""

        def ready() -> bool:
            self.require_running()
            with suppress(OSError, RunError):
                status = self.ask("/v1/status")
                known = status["switches"] >= switches and status["links"] >= links
                return bool(known and status["ready"] and status["settled"])
            return False

        return wait_until(ready, seconds)


def run_command(file: Path, manager: str | None = None) -> list[str]:
    return [
        sys.executable,
        "-m",
        "ryu_vnf_app.cli",
        "run",
        str(file),
        *(["--manager", manager] if manager else []),
    ]
