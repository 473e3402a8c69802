"""Topologies for `mn --custom mininet_topos/custom.py --topo NAME`.

NAME is linear,N[,HOSTS], ring,N[,HOSTS], tree,DEPTH,FANOUT, fat-tree,K, backbone,NAME or graph,FILE.
"""

import json
import os
import runpy
import subprocess
import sys
from functools import partial
from pathlib import Path
from typing import Any

from mininet.link import Intf
from mininet.topo import Topo

# `mn` runs this file's text without a `__file__`, and this package is not on its path.
_HERE = Path(sys._getframe().f_code.co_filename).resolve().parent
_SHAPES = runpy.run_path(str(_HERE / "shapes.py"))


class _Trunk(Intf):  # type: ignore[misc]
    def config(self, **params: Any) -> Any:
        self.cmd(f"ip link set {self.name} mtu 1600")  # room for a label
        return super().config(**params)


class _HostPort(Intf):  # type: ignore[misc]
    def config(self, **params: Any) -> Any:
        self.cmd(f"ethtool -K {self.name} tx off")  # or TCP hangs on the userspace datapath
        return super().config(**params)


class ShapeTopo(Topo):  # type: ignore[misc]
    def build(self, shape: dict[str, Any]) -> None:
        for number in range(1, shape["switches"] + 1):
            self.addSwitch(f"s{number}", protocols="OpenFlow13")
        for number, switch in enumerate(shape["hosts"], 1):
            self.addLink(self.addHost(f"h{number}"), f"s{switch}", cls1=_HostPort)
        for a, b in shape["links"]:
            self.addLink(f"s{a}", f"s{b}", cls1=_Trunk, cls2=_Trunk)


def _generated(name: str, *numbers: int, **named: int) -> ShapeTopo:
    try:
        return ShapeTopo(vars(_SHAPES["GENERATORS"][name](*numbers, **named)))
    except (TypeError, ValueError) as error:
        sys.exit(f"{name}: {error}")


def _project_python() -> str:
    """That of the checkout's .venv/, or of the virtual environment that this file is installed in."""
    for folder in (_HERE.parent / ".venv", *_HERE.parents):
        if (folder / "pyvenv.cfg").exists():
            return str(folder / "bin" / "python")
    return sys.executable


def _read(name: str = "abilene") -> ShapeTopo:
    python = os.environ.get("VNF_PYTHON") or _project_python()
    answer = subprocess.run([python, "-m", "mininet_topos.graphs", str(name)], stdout=subprocess.PIPE)
    if answer.returncode:
        sys.exit(f"{python} could not read {name}")
    return ShapeTopo(json.loads(answer.stdout))


topos = {
    "backbone": _read,
    "graph": _read,
    **{name: partial(_generated, name) for name in _SHAPES["GENERATORS"]},
}
