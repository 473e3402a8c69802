"""Stand-ins for the appliances of a configuration, so that it runs in the lab as it is written."""

from __future__ import annotations

import re
from ipaddress import IPv4Address
from pathlib import Path

from mininet_topos.lab.isolation import LAB_DIR
from mininet_topos.lab.network import TRUNK_MTU, Network, names_in
from mininet_topos.lab.routers import create_router
from mininet_topos.shapes import Shape
from mininet_topos.topo_file import CustomShape
from ryu_vnf_app.model.config import Appliance, Config
from ryu_vnf_app.model.config.programs import Command, Container, ContainerLimits, Counter, Nat, Program
from ryu_vnf_app.model.errors import InputError
from ryu_vnf_app.vnf.containers import InstanceContainer
from ryu_vnf_app.vnf.namespace import Namespace
from ryu_vnf_app.vnf.program import KeptProgram

_START_S = 30


def switch_number(switch: int | str, shape: Shape) -> int | None:
    return next((n for n, names in names_in(shape).items() if switch == n or switch in names.accepted), None)


def check_fit(config: Config, shape: Shape, file: Path) -> None:
    """Raises InputError unless the topology has all that the configuration needs."""
    users = [(f"appliance {appliance.id!r}", appliance.switch) for appliance in config.appliances]
    for user, switch in [*users, *(("a site", site.switch) for site in config.sites)]:
        if switch_number(switch, shape) is None:
            have = (
                ", ".join(shape.bridges.values())
                if isinstance(shape, CustomShape)
                else f"1 to {shape.switches}"
            )
            raise InputError(f"{user} is at switch {switch}, but the topology has switches {have}", str(file))
    for dpid, port in (
        shape.used_ports.intersection(reserved_ports(config, shape)) if isinstance(shape, CustomShape) else ()
    ):
        cause = f"an appliance has port {port} of {shape.bridges[dpid]}, which the topology uses for a link"
        raise InputError(f"{cause}. The lab wires appliances itself, so give it free ports", str(file))
    names = [port for appliance in config.appliances for port in appliance.ports if isinstance(port, str)]
    for name in names:
        if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,14}", name) or names.count(name) > 1:
            cause = (
                f"the lab cannot make a port {name!r}: names are unique, of up to 15 letters, digits and _.-"
            )
            raise InputError(cause, str(file))
    if config.openflow.tls is not None:
        raise InputError("the lab's switches have no certificates: leave out `openflow.tls`", str(file))


def reserved_ports(config: Config, shape: Shape) -> list[tuple[int, int]]:
    return [
        (switch, number)
        for appliance in config.appliances
        if (switch := switch_number(appliance.switch, shape))
        for port in appliance.ports
        if (number := _written_number(port, shape.bridges[switch]))
    ]


def _written_number(port: int | str, bridge: str) -> int | None:
    if isinstance(port, int):
        return port
    named = re.fullmatch(rf"{re.escape(bridge)}-eth([1-9][0-9]*)", port)
    return int(named[1]) if named else None


def wire_stand_ins(config: Config, network: Network) -> dict[str, Namespace]:
    """Each is a router, or runs its function's `run`, or counts. Its namespace has the appliance's name."""
    made = {}
    for index, appliance in enumerate(config.appliances):
        switch = switch_number(appliance.switch, network.shape) or 0
        bridge = network.shape.bridges[switch]
        ports = [
            (port if isinstance(port, str) else f"{bridge}-eth{port}", number)
            for port in appliance.ports
            for number in [_written_number(port, bridge) or network.free_port(switch)]
        ]
        name = (
            appliance.id if re.fullmatch(r"\w[\w.-]{0,60}", appliance.id, re.ASCII) else f"appliance+{index}"
        )
        made[appliance.id] = namespace = Namespace(name, tuple(interface for interface, _ in ports))
        function = config.functions[appliance.function]
        program = _program(appliance, function.run)
        addresses: list[IPv4Address] = program.addresses if isinstance(program, Nat) else []
        if appliance.routed is not None:
            create_router(namespace, appliance.leg_addresses, TRUNK_MTU)
        else:
            namespace.create(program, function.tap, addresses, TRUNK_MTU)
        if appliance.routed is None and isinstance(program, (Command, Container)):
            engine = InstanceContainer("podman", f"appliance-{index}", _START_S)
            kept = KeptProgram(
                namespace, LAB_DIR / f"{name}.pid", engine if program.kind == "container" else None
            )
            folder, limits = LAB_DIR / "appliances" / name, ContainerLimits.of(function.resources)
            kept.start(program, appliance.id, folder, probed=False, timeout_s=_START_S, limits=limits)
        network.attach(switch, ports)
    return made


def _program(appliance: Appliance, wanted: Program | None) -> Program:
    if appliance.rewrites is not None:
        addresses = [appliance.rewrites.src, *appliance.rewrites.by_policy.values()]
        return Nat(kind="nat", addresses=list(dict.fromkeys(addresses)))
    return wanted or Counter(kind="counter")
