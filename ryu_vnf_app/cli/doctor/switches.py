"""The settings of the local Open vSwitch, and whether the configured ports exist."""

from __future__ import annotations

import shlex
from collections.abc import Iterator
from dataclasses import dataclass

from ryu_vnf_app.cli.doctor.finding import Finding, fault, fine, warning
from ryu_vnf_app.cli.doctor.interfaces import End, far_ends
from ryu_vnf_app.model.config import Config
from ryu_vnf_app.model.status import TopologyStatus
from ryu_vnf_app.vnf import ovsdb
from ryu_vnf_app.vnf.driver import DriverError

_MPLS_LABEL_BYTES = 4


@dataclass(frozen=True)
class _Known:
    """A switch, as the local database or the controller sees it."""

    names: tuple[int | str | None, ...]
    ports_up: dict[int | str, bool]  # by number and by name
    trunks: frozenset[str] = frozenset()


def examine(config: Config, topology: TopologyStatus | None) -> Iterator[Finding]:
    try:
        local = ovsdb.bridges()
    except DriverError as error:
        local = []
        needed = any(site.driver == "netns" for site in config.sites)
        yield (fault if needed else warning)(
            "switches", str(error), "start it, and run this as root" if needed else None
        )
    known = [
        _Known((b.dpid, b.name), {key: p.up for p in b.ports if p.number for key in (p.number, p.name)})
        for b in local
    ]
    for switch in topology.switches if topology else []:
        if switch.connected:
            ports_up: dict[int | str, bool] = {}
            for port in switch.ports:
                ports_up[port.number] = ports_up[port.name] = port.up
            trunks = frozenset(port.name for port in switch.ports if port.role == "trunk")
            known.append(_Known((int(switch.id, 16), switch.name), ports_up, trunks))
    yield from _appliances(config, known, topology is not None)
    for site in config.sites:
        if local and site.driver == "netns" and not any(site.switch in (b.dpid, b.name) for b in local):
            yield fault("sites", f"switch {site.switch} is a netns site, but is no bridge of this machine")

    named = {entry.switch for entry in config.appliances} | {site.switch for site in config.sites}
    unmanaged = {entry.switch for entry in config.switches if not entry.managed}
    ours = [
        b for b in local if (b.controllers or named & {b.dpid, b.name}) and not unmanaged & {b.dpid, b.name}
    ]
    if ours:
        ends = far_ends()
        findings = [finding for bridge in ours for finding in (*_settings(bridge), *_offloads(bridge, ends))]
        findings += _sizes(config, ours, ends, {name for switch in known for name in switch.trunks})
        yield from findings or [
            fine("switches", f"version, fail mode, offloads and MTUs of {len(ours)} local bridges")
        ]


def _appliances(config: Config, known: list[_Known], complete: bool) -> Iterator[Finding]:
    for appliance in config.appliances:
        subject = f"appliance {appliance.id!r}"
        switch = next((switch for switch in known if appliance.switch in switch.names), None)
        if switch is None and complete:
            yield fault("appliances", f"{subject} is at switch {appliance.switch}, which is not connected")
        elif switch is None:
            yield warning(
                "appliances", f"{subject} is not checked: switch {appliance.switch} is not a local one"
            )
        elif bad := [port for port in appliance.ports if not switch.ports_up.get(port)]:
            for port in bad:
                state = "is down" if port in switch.ports_up else "does not exist"
                yield fault(
                    "appliances", f"{subject} is on port {port} of switch {appliance.switch}, which {state}"
                )
        else:
            yield fine("appliances", f"{subject} has its ports")


def _settings(bridge: ovsdb.Bridge) -> Iterator[Finding]:
    name = shlex.quote(bridge.name)
    if bridge.protocols and "OpenFlow13" not in bridge.protocols:
        cause = f"{bridge.name} speaks only {', '.join(bridge.protocols)}"
        yield fault("openflow", cause, f"ovs-vsctl set Bridge {name} protocols=OpenFlow13")
    if not bridge.controllers:
        yield fault(
            "openflow",
            f"{bridge.name} has no controller",
            f"ovs-vsctl set-controller {name} tcp:127.0.0.1:6653",
        )
    if not bridge.secure:
        cause = f"{bridge.name} becomes a learning switch when the controller is away, and skips the chains"
        yield fault("fail mode", cause, f"ovs-vsctl set-fail-mode {name} secure")
    for port in bridge.ports:
        if port.error:
            yield warning("ports", f"{bridge.name}: {port.error}")


def _offloads(bridge: ovsdb.Bridge, ends: dict[str, End]) -> Iterator[Finding]:
    """The userspace datapath neither finishes checksums nor splits merged packets."""
    for port in bridge.ports if bridge.userspace else []:
        end = ends.get(port.name)
        if end is None and End(port.name, 0, None).offloads() & {
            "generic-receive-offload",
            "large-receive-offload",
        }:
            cause = f"{port.name} merges packets, which the userspace datapath of {bridge.name} then drops"
            yield warning("offload", cause, f"ethtool -K {shlex.quote(port.name)} gro off lro off")
        elif end is not None and end.namespace and "tx-checksumming" in end.offloads():
            cause = (
                f"{end.name}, behind {port.name}, leaves checksums unfinished: ping will work, and TCP hang"
            )
            yield fault("offload", cause, shlex.join(end.command("ethtool", "-K", end.name, "tx", "off")))


def _sizes(
    config: Config, bridges: list[ovsdb.Bridge], ends: dict[str, End], trunks: set[str]
) -> Iterator[Finding]:
    sizes = {port.name: port.mtu for bridge in bridges for port in bridge.ports if port.mtu}
    trunks = trunks | {name for name, end in ends.items() if end.namespace is None and end.name in sizes}
    wired = {
        port.name
        for appliance in config.appliances
        for bridge in bridges
        for port in bridge.ports
        if appliance.switch in (bridge.dpid, bridge.name) and {port.number, port.name} & {*appliance.ports}
    }
    edges = [
        size for name, size in sizes.items() if name not in trunks | wired and not name.startswith("vnf")
    ]
    packet = min(edges, default=1500)
    # Linux lets one VLAN tag exceed the MTU, but not an MPLS label.
    labelled = packet + (_MPLS_LABEL_BYTES if config.labels.kind == "mpls" else 0)
    for name, size in sizes.items():
        needed = labelled if name in trunks else packet if name in wired else 0
        if size < needed:
            cause = f"{name} has an MTU of {size}, but the hosts' largest packets need {needed} there"
            yield fault("mtu", cause, f"ip link set {shlex.quote(name)} mtu {needed}")
