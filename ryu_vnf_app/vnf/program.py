"""Runs a user's program or container for an instance, under a keeper that outlives the controller."""

from __future__ import annotations

import os
import signal
import socket
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from ryu_vnf_app.model.config.programs import Command, Container, ContainerLimits
from ryu_vnf_app.vnf.containers import InstanceContainer
from ryu_vnf_app.vnf.driver import PROBE_ETH_TYPE, DriverError
from ryu_vnf_app.vnf.fence import require_mandate
from ryu_vnf_app.vnf.namespace import Namespace
from ryu_vnf_app.vnf.processes import last_words, locate, run, wait_until

MOST_LOG_BYTES = 1 << 20  # in each of two files
# Takes the ports down the moment that the program ends. All that users wrote reaches it as arguments.
# If the log cannot be written, the output is thrown away, so that the program goes on.
_KEEPER = """
cd "$1" || exit
pid_file=$2 ip=$3 first=$4 last=$5 most=$6
shift 6
{
    "$@" 2>&1 &
    echo $! >"$pid_file"
    wait $!
    "$ip" link set "$first" down
    "$ip" link set "$last" down
} | {
    while
        mv -f output.log output.log.1 2>/dev/null
        stdbuf -o0 head -c "$most" >output.log && [ "$(wc -c <output.log)" -ge "$most" ]
    do :; done
    cat >/dev/null
    : >"$pid_file.logged"
}
"""
# A program that cannot be probed counts as started once it has opened an interface, or has lived this long.
_GRACE_S = 1.0


class KeptProgram:
    """With a `container`, what is kept is its engine's `run` command, which stays outside the namespace."""

    def __init__(
        self, namespace: Namespace, pid_file: Path, container: InstanceContainer | None = None
    ) -> None:
        self._namespace, self._pid_file, self._container = namespace, pid_file, container
        self._first, self._last = namespace.interfaces[0], namespace.interfaces[-1]

    def start(
        self,
        program: Command | Container,
        instance: str,
        folder: Path,
        probed: bool,
        timeout_s: float,
        limits: ContainerLimits,
    ) -> None:
        """Return once it works. Its log is in `folder`, and `probed` says that it passes probes on."""
        ports = self._namespace.ports
        name = program.argv[0] if isinstance(program, Command) else f"the container of {program.image}"
        command = self._command(program, instance, limits)
        folder.mkdir(parents=True, exist_ok=True)
        folder.parent.chmod(0o700)  # it may record users' traffic, and may give up root to do that
        keeper = ["sh", "-c", _KEEPER, "vnf-keeper", str(folder), str(self._pid_file), locate("ip") or "ip"]
        run(["setsid", "--fork", *keeper, ports[0], ports[-1], str(MOST_LOG_BYTES), *command], name=name)
        if not wait_until(self._pid, 5):
            raise DriverError(f"{name} could not be started in {folder}")
        inside, entered_at = 0, 0.0

        def works() -> bool:
            nonlocal inside, entered_at
            if not Path(f"/proc/{self._pid()}").exists():
                wait_until(Path(f"{self._pid_file}.logged").exists, 1)
                raise DriverError(f"{name} ended at once: {last_words((folder / 'output.log').read_bytes())}")
            if probed:
                return _passes_probe(ports[0], ports[-1]) and _passes_probe(ports[-1], ports[0])
            if not (inside := inside or self._process_inside()):
                return False
            entered_at = entered_at or time.monotonic()
            return _listens(inside) or time.monotonic() - entered_at > min(_GRACE_S, timeout_s / 2)

        if not wait_until(works, timeout_s):
            if not self._process_inside():
                raise DriverError(f"{name} did not begin to run within {timeout_s:g} s")
            raise DriverError(
                f"{name} passed no frame between {self._first} and {self._last} within {timeout_s:g} s; "
                "set `forward: true` if it only watches, or `probe: false` if it passes only IP"
            )

    def alive(self) -> bool:
        if self._container is None:
            return self._namespace.holds(self._pid())
        with suppress(OSError):
            return self._container.name.encode() in Path(f"/proc/{self._pid()}/cmdline").read_bytes()
        return False

    def remove_container(self) -> None:
        """Once its namespace is gone. An engine that was still starting it could otherwise make it later."""
        if self._container is not None:
            if not wait_until(lambda: not self.alive(), 5):
                require_mandate()
                with suppress(ProcessLookupError):
                    os.kill(self._pid(), signal.SIGKILL)
            self._container.remove()

    def _command(self, program: Command | Container, instance: str, limits: ContainerLimits) -> list[str]:
        variables = {"VNF_INSTANCE": instance, "VNF_IN": self._first, "VNF_OUT": self._last}
        if isinstance(program, Container):
            assert self._container is not None
            argv = program.argv and self._filled_in(program.argv)
            return self._container.command(program, argv, variables, limits, self._namespace.path)
        argv = self._filled_in(program.argv)
        executable = locate(argv[0])
        if executable is None:
            raise DriverError(f"there is no executable {argv[0]!r}")
        inside = self._namespace.entering(os.path.abspath(executable), *argv[1:])
        return ["env", *(f"{name}={value}" for name, value in variables.items()), *inside]

    def _filled_in(self, argv: Sequence[str]) -> list[str]:
        return [word.replace("{in}", self._first).replace("{out}", self._last) for word in argv]

    def _pid(self) -> int:
        with suppress(OSError, ValueError):
            return int(self._pid_file.read_text())
        return 0

    def _process_inside(self) -> int:
        """0 until the program has entered the namespace."""
        pid = self._pid() if self._container is None else self._container.pid()
        return pid if self._namespace.holds(pid) else 0


def _listens(pid: int) -> bool:
    with suppress(OSError):
        rows = [line.split() for line in Path(f"/proc/{pid}/net/packet").read_text().splitlines()]
        return any(row[5] == "1" for row in rows[1:])  # the column of sockets that are receiving
    return False


def _passes_probe(entry: str, exit: str) -> bool:
    frame = (b"\x02\x76\0\0\0\x01" + b"\x02\x76\0\0\0\x02" + PROBE_ETH_TYPE.to_bytes(2, "big")).ljust(
        60, b"\0"
    )
    with socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0) as wire, suppress(OSError):
        wire.settimeout(0.05)
        wire.bind((exit, PROBE_ETH_TYPE))
        wire.sendto(frame, (entry, PROBE_ETH_TYPE))
        return wire.recv(100) == frame
    return False
