"""The alarms that follow from the state of switches, links and instances."""

from __future__ import annotations

from collections.abc import Iterator

from ryu_vnf_app.controller.inventory.discovery import TRIES, Discovery
from ryu_vnf_app.controller.world import World
from ryu_vnf_app.model.wiring import LABELS_ROOM, VLAN_PRESENT

_FULL_FRAME_TRIES = 5  # by both ends together
_MUTE_S = 12  # more than two rounds of self-tests
_KINDS = (
    "instance-down",
    "probes-lost",
    "link-down",
    "link-flapping",
    "mtu",
    "switch-down",
    "in-band",
    "cabling",
    "switch-setting",
    "ingress",
    "unknown-port",
    "upgrade",
)
_Found = Iterator[tuple[str, str, str]]  # kind, subject and message

IN_BAND = (
    "hidden rules, as of Open vSwitch's in-band control, take packets before any policy does. Run "
    "`ovs-vsctl set Bridge {name} other_config:disable-in-band=true`"
)


def _switches(world: World) -> _Found:
    for switch in (each for each in world.topology.switches.values() if each.managed):
        name = switch.name
        if not switch.connected:
            yield "switch-down", name, f"switch {name} is not connected"
        elif switch.usable and world.now > switch.packet_in_at + _MUTE_S:
            yield (
                "switch-setting",
                f"packet-ins of {name}",
                (
                    f"switch {name} hands no packet to the controller, not even its test frames, so new "
                    "flows there are dropped. Check its packet-in settings and its log, or restart it"
                ),
            )
        if switch.in_band:
            yield "in-band", name, f"on switch {name}, {IN_BAND.format(name=switch.bridge)}"
        if switch.packet_in_tag:
            yield (
                "switch-setting",
                f"tags of {name}",
                (
                    f"switch {name} puts VLAN id {switch.packet_in_tag & ~VLAN_PRESENT} on the packets that "
                    "it hands over, so hosts cannot use that VLAN. On Aruba, set `packet-in vlan-tagging "
                    "input-form`"
                ),
            )
        if not switch.counts_bytes:
            yield (
                "switch-setting",
                f"counters of {name}",
                (
                    f"switch {name} counts no bytes for its rules, so its flows' rates are estimated from "
                    "packets, if it counts those. Turn byte counters on, or set the policies' "
                    "`initial_mbps`"
                ),
            )


def _too_narrow(world: World, name: str, carried: int) -> str:
    label, wanted = (
        "an MPLS label" if world.config.labels.kind == "mpls" else "a VLAN tag",
        world.config.limits.host_mtu,
    )
    message = f"link {name} drops packets of {wanted} bytes that carry {label}. "
    message += f"Raise its MTU to {wanted + LABELS_ROOM}"
    if not carried:
        return message
    return (
        f"{message}; or give the hosts an MTU of {carried - LABELS_ROOM}, and set `limits.host_mtu` to that"
    )


def _links(world: World) -> _Found:
    for link in world.topology.all_links():
        name = "-".join(map(world.port_name, link.ends))
        if not link.up and link.failed_at:
            yield "link-down", name, f"link {name} is down"
        if link.damped:
            yield "link-flapping", name, f"link {name} keeps failing and is avoided"
        if (
            link.up
            and link.full_frames_tried >= _FULL_FRAME_TRIES
            and link.largest_packet < world.config.limits.host_mtu
        ):
            yield "mtu", name, _too_narrow(world, name, link.largest_packet)
        if link.up and link.circular_probes_tried >= TRIES and not link.is_cable:
            yield (
                "cabling",
                name,
                (
                    f"link {name} leads through an ordinary learning switch. That drops packets which cross "
                    "it there and back, and its own hosts cannot be reached. Cable the two OpenFlow "
                    "switches directly"
                ),
            )


def _loops(world: World, discovery: Discovery) -> _Found:
    for end, (other, since) in discovery.loops.items():
        # A loop that is younger may be an instance that is starting.
        if end < other and world.now > since + world.config.timers.answer_s:
            ports = f"{world.port_name(end)} and {world.port_name(other)}"
            yield (
                "cabling",
                ports,
                (
                    f"ports {ports} are wired together, and all frames at both are dropped. Unplug one, or "
                    "name what is between them under `appliances`"
                ),
            )


def _instances(world: World, discovery: Discovery) -> _Found:
    for each in world.instances.values():
        if each.fault and each.phase == "running" and not each.retired:
            yield "instance-down", each.id, f"instance {each.id} is down: {each.fault}"
        if each.upgrade_fault:
            message = f"instance {each.id} goes on with the former settings of {each.function}, since the new"
            yield "upgrade", each.id, f"{message} ones do not start: {each.upgrade_fault}"
    for each in discovery.watches.unprobed():
        if each.achieved_mbps is None:
            message = (
                f"instance {each.id} still forwards and stays in use, but its probes are lost. Check its "
                "load, and let them through or set `probe: false`"
            )
            yield "probes-lost", each.id, message


def _unknown_name(world: World, switch: int | str, port: int | str | None) -> str | None:
    """Says which of the two is a name that nothing has. A switch that is away may have any port."""
    found = world.topology.find(switch)
    if found is None:
        return f"no switch is called {switch!r}" if isinstance(switch, str) else None
    if port is not None and found.connected and found.port_called(port) is None:
        return f"no port of {found.name} is called {port!r}"
    return None


def _misspelt_places(world: World) -> _Found:
    """These, or a label of a layout that is gone, would quietly leave traffic unchecked."""
    for policy in world.config.policies if world.ready else ():
        ingress = policy.match.ingress
        if ingress and (cause := _unknown_name(world, ingress.switch, ingress.port)):
            yield "ingress", policy.name, f"policy {policy.name} matches nothing: {cause}"
    for settings in world.config.switches if world.ready else ():
        for port in (each for each in settings.ports if each.vlans is not None):
            if cause := _unknown_name(world, settings.switch, port.port):
                yield "unknown-port", cause, f"a port's `vlans` limit nothing: {cause}"


def check_equipment(world: World, discovery: Discovery) -> None:
    """Raises the alarms that hold now, and clears the others of their kinds."""
    alarms: dict[str, dict[str, str]] = {kind: {} for kind in _KINDS}
    checks = (
        _switches(world),
        _links(world),
        _loops(world, discovery),
        _instances(world, discovery),
        _misspelt_places(world),
    )
    for found in checks:
        for kind, subject, message in found:
            alarms[kind][subject] = message
    for kind, messages in alarms.items():
        world.journal.set_alarms(kind, messages)
