"""A Linux router in a namespace, as the stand-in for a routed appliance."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from ryu_vnf_app.model.config.programs import Command
from ryu_vnf_app.model.config.values import Address
from ryu_vnf_app.vnf.namespace import Namespace
from ryu_vnf_app.vnf.processes import run

_NEXT_HOPS = {4: "169.254.0.1", 6: "fe80::1"}  # nobody has these, but the controller answers for any
_SPARE_ADDRESS = "169.254.0.2"
_ONLY_COUNTS = Command(kind="command", argv=["true"])  # its frames are left to the kernel


def create_router(namespace: Namespace, addresses: Sequence[Address], mtu: int) -> None:
    """Whatever its address, a packet leaves by the leg that it did not come in by, if there are two."""
    namespace.create(_ONLY_COUNTS, False, [], mtu)
    legs, versions = namespace.interfaces, [4, 6] if Path("/proc/sys/net/ipv6").exists() else [4]
    settings = ["ipv4.ip_forward=1"]
    for name in ("all", *legs):
        settings += [f"ipv4.conf.{name}.{key}=0" for key in ("rp_filter", "send_redirects")]
        if 6 in versions:
            settings += [
                f"ipv6.conf.{name}.{key}" for key in ("accept_dad=0", "forwarding=1", "disable_ipv6=0")
            ]
    run(namespace.entering("sysctl", "-q", "-w", *(f"net.{each}" for each in settings)), name="sysctl")
    for version in versions:
        steps = [f"route add default via {_NEXT_HOPS[version]} dev {legs[0]} onlink"]
        if version == 4:  # without any, it could not ask for a next hop
            steps.append(f"address add {_SPARE_ADDRESS} dev lo")
        for table, (leg, other, address) in enumerate(zip(legs, legs[::-1], addresses), 1):
            steps.append(f"route add default via {_NEXT_HOPS[version]} dev {leg} onlink table {table}")
            steps.append(f"rule add iif {other} table {table}")
            if address.version == version:
                steps += [f"address add {address} dev {leg}", f"rule add iif lo from {address} table {table}"]
        run(namespace.entering("ip", f"-{version}", "-batch", "-"), "\n".join(steps), name="ip")
