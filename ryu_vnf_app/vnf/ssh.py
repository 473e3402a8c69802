"""A site on another machine: the command driver's protocol, with ssh in front of the command."""

from __future__ import annotations

import shlex
from collections import Counter
from pathlib import Path

from ryu_vnf_app.model.config import Site
from ryu_vnf_app.vnf.command import CommandDriver
from ryu_vnf_app.vnf.driver import Unreachable
from ryu_vnf_app.vnf.fence import Mandate
from ryu_vnf_app.vnf.processes import ExitError, run, wait_until

_SSH_FAILED = 255
_MOST_CALLS = 8  # to one host at once: sshd begins to turn connections away at ten
_SLACK_S = 10  # so that our own driver there gives up first, and says why
# They come before ssh's own configuration, and so cannot be loosened there.
_OPTIONS = {
    "BatchMode": "yes",
    "StrictHostKeyChecking": "yes",
    "NoHostAuthenticationForLocalhost": "no",
    "ConnectTimeout": "3",
    "ServerAliveInterval": "2",
    "ServerAliveCountMax": "3",
    "LogLevel": "ERROR",
}
_calls: Counter[str] = Counter()


class SshDriver(CommandDriver):
    def __init__(self, site: Site, dpid: int, state_dir: Path | None, mandate: Mandate | None = None) -> None:
        assert site.host is not None
        self._host, self._ssh = site.host, _ssh_command(site)
        if site.command is not None:
            super().__init__(site.command, dpid, site.timeout_s, mandate)
            return
        flags = {"timeout": f"{site.timeout_s:g}", "engine": site.engine, "state-dir": state_dir}
        own = [*site.ssh.vnfctl, "driver", *(f"--{key}={value}" for key, value in flags.items() if value)]
        super().__init__(own, dpid, site.timeout_s + _SLACK_S, mandate)

    def _name(self, action: str) -> str:
        return f"{action} on {self._host}"

    def _run(self, action: str, request: str, most: int) -> str:
        wait_until(lambda: _calls[self._host] < _MOST_CALLS, float("inf"))
        _calls[self._host] += 1
        try:
            command = [*self._ssh, "--", self._host, shlex.join([*self._command, action])]
            return run(command, request, self._timeout_s, self._name(action), most)
        except ExitError as error:
            if error.status == _SSH_FAILED:
                raise Unreachable(f"{self._host} cannot be reached by SSH: {error.reason}") from None
            raise
        finally:
            _calls[self._host] -= 1


def _ssh_command(site: Site) -> list[str]:
    options = dict(_OPTIONS)
    if site.ssh.port is not None:
        options["Port"] = str(site.ssh.port)
    if site.ssh.key is not None:
        options.update(IdentityFile=_quoted(site.ssh.key), IdentitiesOnly="yes")
    if site.ssh.known_hosts is not None:
        options.update(UserKnownHostsFile=_quoted(site.ssh.known_hosts), GlobalKnownHostsFile="none")
    return ["ssh", "-T", *(f"-o{key}={value}" for key, value in options.items())]


def _quoted(path: Path) -> str:
    """ssh splits a value at spaces, and expands %."""
    text = str(path).replace("\\", "\\\\").replace('"', '\\"').replace("%", "%%")
    return f'"{text}"'
