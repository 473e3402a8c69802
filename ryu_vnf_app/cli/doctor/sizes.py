"""Finds local interfaces whose MTU is too small for the frames that will reach them."""

from __future__ import annotations

import shlex
from collections.abc import Iterator

from ryu_vnf_app.cli.doctor.finding import Finding, fault, warning
from ryu_vnf_app.cli.doctor.interfaces import End
from ryu_vnf_app.cli.doctor.names import Learned, names_of
from ryu_vnf_app.model.config import Config
from ryu_vnf_app.model.wiring import LABELS_ROOM
from ryu_vnf_app.vnf import ovsdb

_MPLS_LABEL_BYTES = 4


def examine(
    config: Config, bridges: list[ovsdb.Bridge], ends: dict[str, End], topology: Learned | None
) -> Iterator[Finding]:
    """A fault where no host's full-size packet fits, and a warning where only some hosts' do."""
    sizes = {port.name: port.mtu for bridge in bridges for port in bridge.ports if port.mtu}
    roles = _roles(config, bridges, ends, topology)
    hosts = {
        name: ends[name].mtu if name in ends else size for name, size in sizes.items() if name not in roles
    }
    smallest = min(hosts.values(), default=1500)
    # Only the controller knows whether a network card leads to a host, or to a switch and is wider for that.
    certain = {name: size for name, size in hosts.items() if name in ends or topology is not None}
    widest = max(certain, key=certain.__getitem__, default=None)
    # Linux lets one VLAN tag exceed the MTU, but not an MPLS label.
    label = _MPLS_LABEL_BYTES if config.labels.kind == "mpls" else 0
    for name, size in sizes.items():
        role = roles.get(name, "host")
        if role == "unmanaged":
            continue
        extra, spare = (label, LABELS_ROOM - label) if role == "trunk" else (0, 0)
        places = [End(name, size, None)]
        if (end := ends.get(name)) and (end.namespace or end.name not in sizes):  # or it has its own turn
            places.append(end)
        for place in places:
            title = name if place is places[0] else f"{place.name}, behind {name},"
            least = hosts[name] if role == "host" else smallest + extra
            if place.mtu < least:
                senders = "its host's" if role == "host" else "the hosts'"
                cause = f"{title} has an MTU of {place.mtu}, but {senders} largest packets need {least} there"
                yield fault("mtu", cause, _remedy(name, place, least + spare))
            elif widest is not None and place.mtu < (most := hosts[widest] + extra):
                cause = (
                    f"{title} has an MTU of {place.mtu}, "
                    f"but the largest packets of the host at {widest} need {most} there"
                )
                yield warning("mtu", cause, _remedy(name, place, most + spare))


def _roles(
    config: Config, bridges: list[ovsdb.Bridge], ends: dict[str, End], topology: Learned | None
) -> dict[str, str]:
    """Of the ports that lead to no host: `trunk`, `instance` or `unmanaged`."""
    names = {port.name for bridge in bridges for port in bridge.ports}
    roles = {name: "trunk" for name, end in ends.items() if end.namespace is None and end.name in names}
    roles.update({name: "instance" for name in names if name.startswith("vnf")})
    local = {bridge.dpid for bridge in bridges}
    for switch in topology.switches if topology else []:
        if switch.connected and int(switch.id, 16) in local:
            roles.update({p.name: p.role for p in switch.ports if p.role in ("trunk", "instance")})
    declared = [(a.switch, port, "instance") for a in config.appliances for port in a.ports]
    declared += [
        (s.switch, p.port, p.role) for s in config.switches for p in s.ports if p.role == "unmanaged"
    ]
    for bridge in bridges:
        called = names_of(bridge.dpid, bridge.name, topology)
        for place, written, role in declared:
            if place in called:
                roles.update({p.name: role for p in bridge.ports if written in (p.number, p.name)})
    return roles


def _remedy(port: str, place: End, mtu: int) -> str:
    if port.startswith("vnf"):
        return "run the controller, which widens its instances within seconds"
    return shlex.join(place.command("ip", "link", "set", place.name, "mtu", str(mtu)))
