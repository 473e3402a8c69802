"""The sections of a configuration that tune the controller."""

from __future__ import annotations

import ipaddress
from pathlib import Path
from typing import Any, Literal, Optional

from pydantic import Field, IPvAnyAddress, model_validator

from ryu_vnf_app.model.base import Amount, Name, Record, require_unique
from ryu_vnf_app.model.config.values import PortRef, Seconds, SwitchRef, Vlans
from ryu_vnf_app.model.errors import FieldError
from ryu_vnf_app.model.problem import Objective


class Optimizer(Record):
    algorithm: Name = "auto"
    period_s: Seconds = 5
    time_limit_s: Seconds = 1
    objective: Optional[Objective] = Field(
        None, description="Absent: weights that suit the functions' capacities."
    )
    move_cost: Amount = Field(2, description="The price of moving one flow.")
    start_cost: Amount = Field(10, description="The price of starting one instance.")
    state_cost: Amount = Field(
        1, description="The price of moving a client's state, and again for each 1,000 of its connections."
    )
    headroom: Amount = Field(0.1, description="Flows are planned at this much over their measured rate.")
    hold_s: Amount = Field(
        10, description="A flow's rate must stay low for this long before it is planned so."
    )
    calm_s: Amount = Field(
        120,
        description="For this long after a rising load has moved flows, a move costs eight times as much.",
    )
    seed: int = Field(0, ge=0)
    parameters: dict[str, Any] = Field(default_factory=dict, description="The algorithm's own settings.")
    front_weights: Optional[dict[Literal["delay", "hops", "instances", "cpu"], Amount]] = Field(
        None, description="Picks one plan from a front. Absent: the knee."
    )


class PortSettings(Record):
    port: PortRef
    role: Literal["auto", "host", "uplink", "unmanaged"] = "auto"
    mbps: Optional[Amount] = Field(None, description="Overrides the speed that the switch reports.")
    vlans: Optional[Vlans] = Field(
        None, description="Those that its hosts may use; 0 is untagged. Absent: all."
    )


class SwitchSettings(Record):
    """Overrides of what a switch says of itself. Absent: believe the switch."""

    switch: SwitchRef
    managed: bool = True
    table: Optional[int] = Field(None, ge=0, le=254)
    groups: Optional[bool] = None
    meters: Optional[bool] = None
    port_masks: Optional[bool] = Field(None, description="Whether it matches TCP and UDP ports under a mask.")
    icmpv6_type: Optional[bool] = Field(None, description="Whether it matches neighbour discovery.")
    max_rules: Optional[int] = Field(None, gt=0)
    counter_refresh_s: Optional[Seconds] = Field(
        None, description="Between its updates of a rule's counters."
    )
    ports: list[PortSettings] = Field(default_factory=list)

    @model_validator(mode="after")
    def _check_ports(self) -> SwitchSettings:
        require_unique((port.port for port in self.ports), "port", "ports", "port")
        return self


class Labels(Record):
    kind: Literal["vlan", "mpls"] = "vlan"
    range: Optional[tuple[int, int]] = Field(None, description="The first and the last label to use.")

    @property
    def bounds(self) -> tuple[int, int]:
        return self.range or ((1024, 4094) if self.kind == "vlan" else (1024, 1048575))

    @model_validator(mode="after")
    def _check_range(self) -> Labels:
        least, most = (1, 4094) if self.kind == "vlan" else (16, 1048575)
        if not least <= self.bounds[0] <= self.bounds[1] <= most:
            raise FieldError(f"{self.kind} labels run from {least} to {most}, the smaller first", "range")
        return self


class Tls(Record):
    key: Path
    certificate: Path
    ca: Path = Field(description="Signs the switches' certificates.")


class OpenFlow(Record):
    """`listen`, `port` and `tls` stand in for the manager's flags; a flag that is given wins."""

    listen: Optional[IPvAnyAddress] = None
    port: Optional[int] = Field(None, ge=1, le=65535)
    tls: Optional[Tls] = None
    allowed_switches: Optional[list[SwitchRef]] = Field(None, description="Datapath ids. Absent: any.")

    @model_validator(mode="after")
    def _check_allowed(self) -> OpenFlow:
        for index, switch in enumerate(self.allowed_switches or []):
            if isinstance(switch, str):
                raise FieldError(
                    f"{switch!r} is a name; this list takes datapath ids", "allowed_switches", index
                )
        return self


class Api(Record):
    enabled: bool = True
    listen: IPvAnyAddress = ipaddress.ip_address("127.0.0.1")
    port: int = Field(8780, ge=1, le=65535)
    token: Optional[str] = Field(None, min_length=16, repr=False)
    read_token: Optional[str] = Field(None, min_length=16, repr=False, description="It allows only GET.")

    @model_validator(mode="after")
    def _check_token(self) -> Api:
        if self.enabled and self.token is None and not self.listen.is_loopback:
            raise FieldError(f"listening on {self.listen}, which is not loopback, needs a `token`", "listen")
        if self.read_token is not None and self.token is None:
            raise FieldError("without a `token` too, everyone could make changes", "read_token")
        if self.read_token is not None and self.read_token.strip() == (self.token or "").strip():
            raise FieldError("it must differ from `token`", "read_token")
        return self


class Timers(Record):
    stats_s: Seconds = Field(1, description="Between readings of the flow counters.")
    flow_idle_s: Seconds = Field(30, description="A flow without packets for this long expires.")
    host_idle_s: Seconds = Field(
        60, description="A host that is quiet for this long is asked if it is there."
    )
    probe_s: Seconds = Field(0.5, description="Between probes. Silence is noticed in about three periods.")
    in_flight_s: Seconds = Field(
        0.5,
        description="The longest that a packet takes through a chain, plus a switch's lag after a change.",
    )
    answer_s: Seconds = Field(5, description="The longest that a switch takes to answer.")
    instance_idle_s: Seconds = Field(5, description="An instance without flows for this long is stopped.")
    audit_s: Seconds = Field(5, description="Between comparisons of a switch's rules with the desired ones.")


class Limits(Record):
    hosts: int = Field(10_000, gt=0)
    hosts_per_port: int = Field(256, gt=0)
    flows: int = Field(50_000, gt=0)
    flows_per_port: int = Field(2_000, gt=0)
    clients: int = Field(1_000, ge=0, description="Behind one router, that have a flow each to one host.")
    bindings: int = Field(100_000, gt=0, description="Pairs of a client and a stateful function.")
    resolution_lanes: int = Field(
        1_000, ge=0, description="Pairs of a switch and a host that it can ask by ARP."
    )
    packets_per_port: int = Field(300, gt=0, description="A second, from one port to the controller.")
    host_mtu: int = Field(1500, ge=512, le=9216, description="The size that links are tried with.")
