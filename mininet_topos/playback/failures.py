"""Takes the lab's links and sites down, and brings them back."""

from __future__ import annotations

import shutil
from contextlib import suppress

from mininet_topos.lab.network import Network
from mininet_topos.playback.tracks import instance_entrances
from ryu_vnf_app.model.wiring import switch_id
from ryu_vnf_app.vnf.driver import DriverError
from ryu_vnf_app.vnf.netns import RUN_DIR
from ryu_vnf_app.vnf.processes import run


class Failures:
    """The controller is told nothing: it sees ports go down, and starts fail."""

    def __init__(self, network: Network) -> None:
        self._trunks = dict(zip(map(frozenset, network.shape.links), network.trunks))
        self._failed: set[frozenset[int]] = set()
        self._cut_off: set[str] = set()  # the ports of dead instances

    def make(self, failed: set[frozenset[int]]) -> None:
        """Makes these the only failures. Call it again and again: a start may have been under way."""
        for part in failed ^ self._failed:
            if part in self._trunks:
                trunk = self._trunks[part]
                _set_ports([trunk.intf1.name, trunk.intf2.name], "down" if part in failed else "up")
            else:
                _bar_starts(min(part), part in failed)
        self._failed = failed
        if sites := {min(part) for part in failed if len(part) == 1}:
            ports = dict(instance_entrances(lambda switch, _: switch in sites)).keys() - self._cut_off
            self._cut_off |= ports
            with suppress(DriverError):  # the controller may just have removed one
                _set_ports(sorted(ports), "down")


def _set_ports(names: list[str], state: str) -> None:
    if names:
        run(["ip", "-force", "-batch", "-"], "".join(f"link set {name} {state}\n" for name in names))


def _bar_starts(switch: int, barred: bool) -> None:
    """The driver first notes an instance in its site's folder, and gives up if it cannot."""
    folder = RUN_DIR / switch_id(switch)
    if barred:
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(exist_ok=True)
    run(
        ["mount", "-t", "tmpfs", "-o", "ro", "tmpfs", str(folder)]
        if barred
        else ["umount", "-l", str(folder)]
    )
