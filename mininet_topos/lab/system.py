"""What the lab needs from the machine."""

from __future__ import annotations

import importlib.machinery
import importlib.util
import os
import sys
from glob import glob

from ryu_vnf_app.model.errors import RunError
from ryu_vnf_app.vnf.processes import locate
from ryu_vnf_app.vnf.readiness import TOOLS

PACKAGES = {
    **TOOLS,
    "ifconfig": "net-tools",
    "iperf3": "iperf3",
    "mnexec": "mininet",
    "ovs-vswitchd": "openvswitch-switch",
    "ping": "iputils-ping",
}
# Where Debian puts Mininet, and where its own installer does.
_SYSTEM_PACKAGES = ["/usr/lib/python3/dist-packages", *glob("/usr/local/lib/python3*/dist-packages")]


def _find_mininet() -> importlib.machinery.ModuleSpec | None:
    own = importlib.util.find_spec("mininet")
    return own or importlib.machinery.PathFinder.find_spec("mininet", _SYSTEM_PACKAGES)


def missing_packages() -> list[str]:
    missing = {package for program, package in PACKAGES.items() if locate(program) is None}
    return sorted(missing if _find_mininet() else {*missing, "mininet"})


def require_lab() -> None:
    """Raises RunError, saying what to do, unless this process can run a lab."""
    if os.geteuid() != 0:
        raise RunError("emulating a network needs root: run this with sudo")
    if missing := missing_packages():
        raise RunError(f"emulating a network needs more packages: apt-get install {' '.join(missing)}")


def require_mininet() -> None:
    if _find_mininet() is None:
        raise RunError("this needs Mininet: apt-get install mininet")


def import_mininet() -> None:
    """Takes this one package from the system, whose others would shadow ours."""
    spec = _find_mininet()
    if "mininet" not in sys.modules and spec is not None and spec.loader is not None:
        sys.modules["mininet"] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(sys.modules["mininet"])
