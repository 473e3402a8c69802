"""Switches and their ports."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, Optional, Union

from ryu_vnf_app.model.config import SwitchSettings
from ryu_vnf_app.model.config.ranges import Ranges, holds
from ryu_vnf_app.model.wiring import LOCAL_PORT, Abilities, switch_id, vlan_id
from ryu_vnf_app.network.counters import Freshness

# A trunk port is an end of an inter-switch link.
Role = Literal["new", "edge", "trunk", "instance", "unmanaged"]
_NO_OVERRIDES = SwitchSettings(switch=0)


class PortDescription(NamedTuple):
    number: int
    name: str
    mac: int
    up: bool
    mbps: Optional[float]


@dataclass
class Port:
    description: PortDescription
    # What probes have shown. A port is `new` until it has had the time to turn out a trunk port.
    learned: Literal["new", "edge", "trunk"] = "new"
    first_probed_at: Optional[float] = None
    was_trunk: bool = False
    former_mac: int = 0  # a port whose interface has been deleted shows none
    declared: str = "auto"  # the configuration's role, or `instance`
    declared_mbps: Optional[float] = None
    vlans: Optional[Ranges] = None  # that its hosts may use. None: all
    described_at: float = 0
    carries: bool = False  # frames have come from it, although it is out of the switch's sight
    probe_at: float = 0  # when a probe last came through it, either way

    @property
    def up(self) -> bool:
        return self.description.up or self.carries

    @property
    def is_out_of_sight(self) -> bool:
        """Open vSwitch calls an internal port in another network namespace down, and gives it no address."""
        return not self.description.up and not self.description.mac

    @property
    def mbps(self) -> float | None:
        return self.description.mbps if self.declared_mbps is None else self.declared_mbps

    @property
    def role(self) -> Role:
        if self.declared == "auto":
            return self.learned
        if self.declared in ("host", "uplink"):
            return "edge"
        return "instance" if self.declared == "instance" else "unmanaged"

    def carries_vlan(self, vlan_vid: int) -> bool:
        return self.vlans is None or holds(self.vlans, vlan_id(vlan_vid))

    def is_replaced_by(self, description: PortDescription) -> bool:
        """Whether another interface has its number now, so that nothing is known of its cable.

        A switch's own interface takes the address of one of its ports, and changes it with them.
        """
        known = self.description.mac or self.former_mac
        return (
            description.number != LOCAL_PORT
            and 0 not in (known, description.mac)
            and known != description.mac
        )

    def relearn(self) -> None:
        self.learned, self.first_probed_at = "new", None


@dataclass
class Switch:
    dpid: int
    name: str  # the one that it is shown by
    reported: Abilities
    bridge: str = ""
    accepted_names: frozenset[str] = frozenset()
    ports: dict[int, Port] = field(default_factory=dict)
    settings: Optional[SwitchSettings] = None
    port_mbps: dict[int, float] = field(default_factory=dict)  # by the layout
    # What it has refused to do although it claimed it could.
    refused: dict[str, Union[bool, int]] = field(default_factory=dict)
    connected: bool = False  # and its table has been read
    usable: bool = False  # rendered paths may cross it
    stalled: bool = False  # an echo is overdue, so more questions would only bury it
    answered_at: float = 0  # when the latest echo that it answered was sent
    packet_in_at: float = 0  # or when it connected
    round_trips: deque[float] = field(default_factory=lambda: deque(maxlen=8))
    round_trip_s: float = 0  # the least of those
    # What tests and counters have shown since it connected.
    has_table_port: bool = True  # it takes a packet-out to OFPP_TABLE
    has_many_outputs: bool = False  # it runs every output of a packet-out, and not just the first
    packet_in_tag: int = 0  # what it puts on untagged frames that it hands over, as `vlan_vid`
    keeps_arp: bool = False  # some rule that is not ours takes ARP replies to its own interface
    lists_that_rule: bool = False
    counts_bytes: bool = True
    freshness: Freshness = field(default_factory=Freshness)

    @property
    def id(self) -> str:
        return switch_id(self.dpid)

    @property
    def managed(self) -> bool:
        return self.settings is None or self.settings.managed

    @property
    def abilities(self) -> Abilities:
        found, settings = self.reported, self.settings or _NO_OVERRIDES
        if settings.groups is not None:
            found = found._replace(failover=settings.groups, select=settings.groups)
        keys = ("table", "meters", "port_masks", "icmpv6_type", "max_rules")
        given = {key: getattr(settings, key) for key in keys}
        given = {key: value for key, value in given.items() if value is not None}
        return found._replace(**{**given, **self.refused})

    @property
    def in_band(self) -> bool:
        """Whether hidden rules outrank ours."""
        return self.keeps_arp and not self.lists_that_rule

    @property
    def counter_refresh_s(self) -> float:
        """0 if its counters are up to date whenever they are read."""
        return (self.settings and self.settings.counter_refresh_s) or self.freshness.refresh_s

    def is_called(self, reference: Union[int, str]) -> bool:
        return reference == self.dpid or reference in self.accepted_names

    def port_called(self, reference: Union[int, str]) -> int | None:
        if isinstance(reference, int):
            return reference
        if reference == "LOCAL":
            return LOCAL_PORT
        return next(
            (number for number, port in self.ports.items() if port.description.name == reference), None
        )

    def flood_ports(self, vlan_vid: int) -> list[int]:
        """Also those that may have a host, which would then answer."""
        return [
            number
            for number, port in self.ports.items()
            if (port.role == "edge" if port.up else port.is_out_of_sight and port.role in ("new", "edge"))
            if port.carries_vlan(vlan_vid)
        ]

    def edge_ports(self) -> list[int]:
        return [number for number, port in self.ports.items() if port.up and port.role == "edge"]
