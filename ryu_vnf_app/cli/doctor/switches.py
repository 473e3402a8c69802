"""The settings of the local Open vSwitch, and whether the configured ports exist."""

from __future__ import annotations

import shlex
from collections.abc import Iterator
from dataclasses import dataclass

from ryu_vnf_app.cli.doctor import sizes
from ryu_vnf_app.cli.doctor.finding import Finding, fault, fine, warning
from ryu_vnf_app.cli.doctor.interfaces import End, far_ends
from ryu_vnf_app.cli.doctor.names import Learned, names_of
from ryu_vnf_app.model.config import Config
from ryu_vnf_app.vnf import ovsdb
from ryu_vnf_app.vnf.driver import DriverError


@dataclass(frozen=True)
class _Known:
    """A switch, as the local database or the controller sees it."""

    names: set[int | str]
    ports_up: dict[int | str, bool]  # by number and by name


def examine(config: Config, topology: Learned | None) -> Iterator[Finding]:
    sites = [site for site in config.sites if site.driver == "netns" and site.host is None]
    try:
        local = ovsdb.bridges()
    except DriverError as error:
        local = []
        yield (fault if sites else warning)(
            "switches", str(error), "start it, and run this as root" if sites else None
        )
    called = {b.name: names_of(b.dpid, b.name, topology) for b in local}
    known = [
        _Known(called[b.name], {key: p.up for p in b.ports if p.number for key in (p.number, p.name)})
        for b in local
    ]
    for switch in topology.switches if topology else []:
        if switch.connected:
            ports_up: dict[int | str, bool] = {}
            for port in switch.ports:
                ports_up[port.number] = ports_up[port.name] = port.up
            known.append(_Known(names_of(int(switch.id, 16), switch.name, topology), ports_up))
    yield from _appliances(config, known, topology is not None)
    for site in sites:
        if local and not any(site.switch in called[b.name] for b in local):
            yield fault("sites", f"switch {site.switch} is a netns site, but is no bridge of this machine")

    named = {entry.switch for entry in config.appliances} | {site.switch for site in config.sites}
    unmanaged = {entry.switch for entry in config.switches if not entry.managed}
    ours = [b for b in local if (b.controllers or named & called[b.name]) and not unmanaged & called[b.name]]
    if ours:
        ends = far_ends()
        findings = [finding for bridge in ours for finding in (*_settings(bridge), *_offloads(bridge, ends))]
        findings += sizes.examine(config, ours, ends, topology)
        yield from findings or [
            fine(
                "switches",
                f"version, fail mode, in-band control, offloads and MTUs of {len(ours)} local bridges",
            )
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
    if bridge.in_band:
        cause = (
            f"{bridge.name} has in-band control on for {', '.join(bridge.in_band)}: "
            "hidden rules outrank ours, and take traffic with that address and port past the chains"
        )
        yield fault("in-band", cause, f"ovs-vsctl set Bridge {name} other_config:disable-in-band=true")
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
