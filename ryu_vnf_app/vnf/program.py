"""Runs a user's program in an instance's namespace, under a keeper that outlives the controller."""

from __future__ import annotations

import os
import socket
import time
from contextlib import suppress
from pathlib import Path

from ryu_vnf_app.model.config.programs import Command
from ryu_vnf_app.vnf.driver import PROBE_ETH_TYPE, DriverError
from ryu_vnf_app.vnf.namespace import Namespace
from ryu_vnf_app.vnf.processes import last_words, locate, run, wait_until

# Takes the ports down the moment that the program ends. All that users wrote reaches it as arguments.
_KEEPER = """
cd "$1" || exit
pid_file=$2 ip=$3 first=$4 last=$5
shift 5
"$@" >output.log 2>&1 &
echo $! >"$pid_file"
wait $!
"$ip" link set "$first" down
"$ip" link set "$last" down
"""
# A program that cannot be probed counts as started once it has opened an interface, or has lived this long.
_GRACE_S = 1.0


class KeptProgram:
    def __init__(self, namespace: Namespace, pid_file: Path) -> None:
        self._namespace, self._pid_file = namespace, pid_file

    def start(self, command: Command, instance: str, folder: Path, probed: bool, timeout_s: float) -> None:
        """Return once it works. It runs in `folder`, and `probed` says that it passes probes on."""
        interfaces, ports = self._namespace.interfaces, self._namespace.ports
        first, last = interfaces[0], interfaces[-1]
        argv = [word.replace("{in}", first).replace("{out}", last) for word in command.argv]
        executable = locate(argv[0])
        if executable is None:
            raise DriverError(f"there is no executable {argv[0]!r}")
        folder.mkdir(parents=True, exist_ok=True)
        environment = [f"VNF_INSTANCE={instance}", f"VNF_IN={first}", f"VNF_OUT={last}"]
        keeper = ["sh", "-c", _KEEPER, "vnf-keeper", str(folder), str(self._pid_file), locate("ip") or "ip"]
        inside = self._namespace.entering(os.path.abspath(executable), *argv[1:])
        run(["setsid", "--fork", "env", *environment, *keeper, ports[0], ports[-1], *inside], name=argv[0])
        if not wait_until(self._pid, 5):
            raise DriverError(f"{argv[0]} could not be started in {folder}")
        began = time.monotonic()

        def works() -> bool:
            if not Path(f"/proc/{self._pid()}").exists():
                raise DriverError(
                    f"{argv[0]} ended at once: {last_words((folder / 'output.log').read_bytes())}"
                )
            if probed:
                return _passes_probe(ports[0], ports[-1]) and _passes_probe(ports[-1], ports[0])
            return self.alive() and (
                self._listens() or time.monotonic() - began > min(_GRACE_S, timeout_s / 2)
            )

        if not wait_until(works, timeout_s):
            raise DriverError(
                f"{argv[0]} passed no frame between {first} and {last} within {timeout_s:g} s; "
                "set `forward: true` if it only watches, or `probe: false` if it passes only IP"
            )

    def alive(self) -> bool:
        return self._namespace.holds(self._pid())

    def _pid(self) -> int:
        with suppress(OSError, ValueError):
            return int(self._pid_file.read_text())
        return 0

    def _listens(self) -> bool:
        with suppress(OSError):
            rows = [line.split() for line in Path(f"/proc/{self._pid()}/net/packet").read_text().splitlines()]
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
