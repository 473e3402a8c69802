"""This machine's network interfaces, and the far ends of its veth pairs."""

from __future__ import annotations

import json
import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ryu_vnf_app.vnf.driver import DriverError
from ryu_vnf_app.vnf.processes import locate, run


@dataclass(frozen=True)
class End:
    name: str
    mtu: int
    namespace: Path | None  # absent: our own

    def command(self, program: str, *arguments: str) -> list[str]:
        return [*(["nsenter", f"--net={self.namespace}"] if self.namespace else []), program, *arguments]

    def offloads(self) -> set[str]:
        with suppress(DriverError):
            lines = run(self.command(locate("ethtool") or "ethtool", "-k", self.name)).splitlines()
            return {line.split(":")[0] for line in lines if line.endswith(": on")}
        return set()


def far_ends() -> dict[str, End]:
    """By the name of the end that is here. Other namespaces are open only to root."""
    here = _veths(None)
    ends = {link["link"]: End(link["ifname"], link["mtu"], None) for link in here if link.get("link")}
    names = {(link["ifindex"], link.get("link_index")): link["ifname"] for link in here}
    for namespace in _other_namespaces() if len(ends) < len(here) else []:
        for link in _veths(namespace):
            if name := names.get((link.get("link_index"), link["ifindex"])):
                ends[name] = End(link["ifname"], link["mtu"], namespace)
    return ends


def _veths(namespace: Path | None) -> list[dict[str, Any]]:
    with suppress(DriverError):
        command = End("", 0, namespace).command(locate("ip") or "ip", "-json", "link", "show", "type", "veth")
        return [link for link in json.loads(run(command)) if link]
    return []


def _other_namespaces() -> list[Path]:
    found: dict[int, Path | None] = {os.stat("/proc/self/ns/net").st_ino: None}
    processes = [Path("/proc", name, "ns/net") for name in os.listdir("/proc") if name.isdigit()]
    for path in [*Path("/run/netns").glob("*"), *processes]:
        with suppress(OSError):
            found.setdefault(path.stat().st_ino, path)
    return [path for path in found.values() if path is not None]
