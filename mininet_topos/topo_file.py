"""A Mininet `Topo` from a Python file, as `mn --custom` takes it."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mininet_topos.lab.system import import_mininet, require_mininet
from mininet_topos.shapes import MOST_SWITCHES, Shape
from mininet_topos.user_code import fault_in, names_of, require_python
from ryu_vnf_app.model.errors import InputError


@dataclass
class CustomShape(Shape):
    """The lab builds its `topo`. The other fields say what the controller will find, by datapath id."""

    topo: Any = None
    names: dict[int, str] = field(default_factory=dict)
    used_ports: set[tuple[int, int]] = field(default_factory=set)

    @property
    def bridges(self) -> dict[int, str]:
        return self.names


def is_topo_file(name: str) -> bool:
    return name.endswith(".py") or ".py," in name


def load_shape(name: str) -> CustomShape:
    """From FILE.py, or FILE.py,NAME,ARGUMENT,... with what `mn --topo` takes."""
    path, _, choice = f"{name},".partition(".py,")
    file = Path(f"{path}.py")
    require_python(file)
    require_mininet()
    import_mininet()
    from mininet.topo import Topo
    from mininet.util import splitArgs

    chosen, arguments, keywords = splitArgs(choice.removesuffix(","))
    try:
        topo = _choose(names_of(file).get("topos"), chosen, file)(*arguments, **keywords)
    except InputError:
        raise
    except Exception as error:
        raise fault_in(file, error) from None
    if not isinstance(topo, Topo):
        raise InputError(
            f"its `topos` gives a {type(topo).__name__}, where a Mininet Topo is needed", str(file)
        )
    return _shape_of(topo, file)


def _choose(topos: object, name: str, file: Path) -> Any:
    if not isinstance(topos, dict) or not topos:
        raise InputError('it needs a dictionary such as `topos = {"mine": MyTopo}`', str(file))
    if name in topos or (not name and len(topos) == 1):
        return topos[name or next(iter(topos))]
    names = ", ".join(map(str, topos))
    raise InputError(f"choose one of its topologies, as {file.name},NAME. It has {names}", str(file))


def _has_a_controller(options: dict[str, Any]) -> bool:
    from mininet.node import OVSBridge, OVSSwitch

    kind = options.get("cls") or OVSSwitch
    return not isinstance(kind, type) or (issubclass(kind, OVSSwitch) and not issubclass(kind, OVSBridge))


def _datapath_id(name: str, options: dict[str, Any], file: Path) -> int:
    """By Mininet's own rule."""
    if given := str(options.get("dpid") or "").replace(":", ""):
        if re.fullmatch(r"[0-9a-fA-F]{1,16}", given):
            return int(given, 16)
    elif number := re.search(r"[0-9]+", name):
        return int(number[0])
    raise InputError(
        f"switch {name} needs a number in its name, or a `dpid` of up to 16 hex digits", str(file)
    )


def _shape_of(topo: Any, file: Path) -> CustomShape:
    shape, dpids = CustomShape(0, [], [], topo=topo), dict[str, int]()
    for name in (each for each in topo.switches() if _has_a_controller(topo.nodeInfo(each))):
        dpid = dpids[name] = _datapath_id(name, topo.nodeInfo(name), file)
        if not dpid or shape.names.setdefault(dpid, name) != name:
            cause = f"switch {name} has the datapath id {dpid}, which must be above 0 and no other switch's"
            raise InputError(cause, str(file))
    shape.switches = len(dpids)
    if not 1 <= shape.switches <= MOST_SWITCHES:
        raise InputError(
            f"it has {shape.switches} switches, and the lab takes 1 to {MOST_SWITCHES}", str(file)
        )
    for *_, link in topo.links(sort=True, withInfo=True):
        if unknown := {link["node1"], link["node2"]} - {*topo.hosts(), *topo.switches()}:
            raise InputError(f"a link leads to {min(unknown)}, which is no host or switch", str(file))
        ends = [(dpids[link[f"node{n}"]], link[f"port{n}"]) for n in "12" if link[f"node{n}"] in dpids]
        shape.used_ports.update(ends)
        if len(ends) == 2:
            shape.links.append((ends[0][0], ends[1][0]))
        else:
            shape.hosts += [dpid for dpid, _ in ends]
    return shape
