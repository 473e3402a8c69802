"""What a running controller tells its operators. Switches go by the ids of the live problem's nodes."""

from __future__ import annotations

from typing import Literal, Optional, Protocol

from pydantic import Field

from ryu_vnf_app.model.base import Record
from ryu_vnf_app.model.config import Policy
from ryu_vnf_app.model.config.values import Protocol as IpProtocol
from ryu_vnf_app.model.plan import Plan, Route
from ryu_vnf_app.model.problem import Problem


class NotFound(Exception):
    """No policy, instance or host has that name."""


class Conflict(Exception):
    """The request is well formed, but the present state forbids it."""


class PortStatus(Record):
    number: int
    name: str
    up: bool
    mbps: Optional[float]
    role: Literal["new", "edge", "trunk", "instance", "unmanaged"]


class SwitchStatus(Record):
    id: str = Field(description="The datapath id as 16 hex digits.")
    name: str = Field(description="The bridge's name, or else the id.")
    connected: bool
    table: int
    rules: int
    max_rules: Optional[int]
    groups: bool
    meters: bool
    site: bool
    ports: list[PortStatus]


class LinkStatus(Record):
    a: str
    a_port: int
    b: str
    b_port: int
    up: bool
    delay_ms: float
    bandwidth_mbps: Optional[float]
    protected: bool = Field(description="Both switches hold a detour for it.")
    a_to_b_mbps: Optional[float] = Field(None, description="Absent: its port's counters do not tell.")
    b_to_a_mbps: Optional[float] = None


class TopologyStatus(Record):
    switches: list[SwitchStatus]
    links: list[LinkStatus]


class HostStatus(Record):
    mac: str
    vlan: Optional[int]
    addresses: list[str]
    switch: str
    port: int


FlowState = Literal["steered", "pending", "dropped", "denied"]


class FlowStatus(Record):
    id: str = Field(description="Also its demand's id in the live problem.")
    policy: Optional[str] = Field(description="Absent: no policy matches it.")
    src: str
    dst: str
    chain: list[str]
    rate_mbps: float
    reply_mbps: float
    state: FlowState = Field(description="`denied`: its policy drops it. `dropped`: it has no way.")
    reason: Optional[str] = Field(description="Why it is dropped, or what is wrong with its route.")
    routes: list[Route] = Field(description="Walks over switch ids.")
    src_router: Optional[str] = Field(
        None, description="That `src` is behind. Others there may share the flow."
    )
    dst_router: Optional[str] = None
    addresses: list[str] = Field(default_factory=list, description="All that its two ends are known to have.")
    skipped: list[str] = Field(
        default_factory=list, description="The functions of its chain that it bypasses."
    )
    blocked_by: Optional[str] = Field(
        None, description="The instance that none of its requests comes out of."
    )


class InstanceStatus(Record):
    id: str
    function: str
    switch: Optional[str] = Field(description="Absent while its switch is unknown.")
    ports: list[int]
    managed: bool = Field(description="A driver started it.")
    state: Literal["starting", "up", "draining", "down", "stopping"]
    reason: Optional[str]
    flows: int
    load_mbps: float
    capacity_mbps: Optional[float]
    clients: int = Field(0, description="Whose state it holds, or has yet to hand over.")
    standby: Optional[str] = Field(None, description="The instance that takes its flows if it fails.")
    change: Optional[Literal["pending", "draining", "failed"]] = Field(
        None, description="How far it has followed the configuration. Absent: all the way."
    )


class BindingStatus(Record):
    client: str = Field(description="An address or a prefix; or a MAC address, for all behind a router.")
    function: str
    instances: list[str] = Field(description="One, unless its flow is split.")
    moving_to: Optional[str]
    addresses: list[str] = Field(description="Those that a NAT translates it to.")
    connections: Optional[int] = Field(description="As last reported. Absent: its instance does not say.")
    flows: int


class ConnectionStatus(Record):
    """Those from one client to one port of one server."""

    client: str
    server: str
    proto: Optional[str] = Field(description="A name, or else a number. Absent: the driver does not say.")
    port: Optional[int]
    translated_to: Optional[str] = Field(description="The address that a NAT gives the client.")
    number: int


class SiteStatus(Record):
    switch: str
    draining: bool


class PolicyStatus(Record):
    policy: Policy
    source: Literal["file", "api"]
    flows: int
    denied_packets: Optional[int] = Field(None, description="Since the start. Absent: it does not drop.")
    steered_bytes: int = Field(0, description="That its flows have sent since the start, both ways.")


class Alarm(Record):
    kind: str
    subject: str
    message: str
    since: float = Field(description="Unix time.")


class Event(Record):
    number: int
    time: float = Field(description="Unix time.")
    level: Literal["info", "warning"]
    kind: str
    message: str


class PlanSample(Record):
    time: float
    cost: float
    lower_bound: Optional[float]
    penalty: float = Field(0, description="The part of the cost that is for flows without room or a way.")


class Summary(Record):
    version: str
    manager: str
    uptime_s: float
    ready: bool = Field(description="False while it adopts what an earlier controller left in the switches.")
    settled: bool = Field(description="The switches hold just the desired rules.")
    algorithm: str = Field(description="The one that made the running plan.")
    cost: Optional[float]
    lower_bound: Optional[float]
    solve_seconds: Optional[float]
    switches: int
    links: int
    hosts: int
    flows: int
    instances: int
    rules: int
    alarms: int
    counters: dict[str, float] = Field(description="Totals since the start, such as `rules_sent`.")
    role: Optional[Literal["leader", "standby"]] = Field(None, description="Absent: there is no `cluster`.")
    leader: Optional[str] = Field(None, description="The address of the leader's API, if there is a leader.")


class TraceQuery(Record):
    src: str = Field(description="An IP address.")
    dst: str
    proto: Optional[IpProtocol] = Field(None, description="Absent: TCP with a port, ICMP without.")
    port: Optional[int] = Field(None, ge=0, le=65535)
    src_port: int = Field(49152, ge=0, le=65535)
    vlan: Optional[int] = Field(None, ge=0, le=4094, description="0 is untagged. Absent: the sender's.")


class TraceStep(Record):
    switch: str
    in_port: int
    rule: str
    instances: list[str] = Field(description="Those that this rule sends the packet, or a copy, to.")


class Verdict(Record):
    function: str
    instance: Optional[str] = Field(description="Absent: the flow has yet to be set up.")
    verdict: Literal["passes", "drops", "unknown"]
    reason: Optional[str]


class Trace(Record):
    policy: Optional[str]
    chain: list[str]
    steps: list[TraceStep]
    instances: list[str]
    outcome: Literal["delivered", "controller", "dropped", "loop"]
    detail: str
    verdicts: list[Verdict] = Field(default_factory=list, description="Of the functions, but for taps.")


class Violation(Record):
    policy: Optional[str]
    switch: str
    rule: str
    message: str


class Verification(Record):
    switches: int
    rules: int
    packets: int = Field(description="How many classes of packets were followed.")
    unread: list[str] = Field(description="Switches that did not answer.")
    violations: list[Violation]


class WhatIfQuery(Record):
    fail_links: list[tuple[str, str]] = Field(default_factory=list, description="Switch ids or names.")
    fail_sites: list[str] = Field(default_factory=list)
    scale: float = Field(1, ge=0, allow_inf_nan=False)
    algorithm: Optional[str] = None
    time_limit_s: float = Field(2, gt=0, le=120)


class WhatIf(Record):
    plan: Plan
    cost_now: float
    started: list[str]
    stopped: list[str]
    moved: list[str]
    newly_rejected: list[str]
    degraded: dict[str, str] = Field(
        default_factory=dict, description="Flows that would be carried with an alarm, and why."
    )


class NextPolicy(Record):
    policy: Optional[str] = Field(description="Absent: no policy would match.")
    chain: list[str]
    action: Optional[Literal["drop"]] = None


class FlowChange(Record):
    id: str
    policy: Optional[str]
    src: str
    dst: str
    chain: list[str]
    action: Optional[Literal["drop"]] = None
    then: list[NextPolicy] = Field(description="Several, if its packets' ports or addresses would decide.")


class InstanceChange(Record):
    id: Optional[str] = Field(description="Absent: it has yet to be started.")
    function: str
    effect: str


class RuleChanges(Record):
    punt_added: int = Field(description="The policies' own rules, in each of `switches`.")
    punt_removed: int
    switches: int = Field(description="How many have hosts or instances.")
    of_flows: int = Field(description="The rules of the flows that would change. They may be rewritten.")


class Preview(Record):
    changes: list[str] = Field(description="How the file differs from the configuration in use.")
    warnings: list[str]
    flows: list[FlowChange]
    instances: list[InstanceChange]
    rules: RuleChanges


class Operations(Protocol):
    """What the API may ask of the controller. Bad input raises InputError, and a failure RunError."""

    def summary(self) -> Summary: ...
    def topology(self) -> TopologyStatus: ...
    def labels(self) -> dict[str, str]: ...
    def hosts(self) -> list[HostStatus]: ...
    def flows(self) -> list[FlowStatus]: ...

    def some_flows(
        self, policy: str | None, instance: str | None, part: slice
    ) -> tuple[list[FlowStatus], int]:
        """A part of the flows that have this policy and cross this instance, and how many those are."""

    def instances(self) -> list[InstanceStatus]: ...
    def bindings(self) -> list[BindingStatus]: ...
    def instance_counters(self, instance: str) -> dict[str, float]: ...
    def instance_connections(self, instance: str) -> list[ConnectionStatus]: ...
    def policies(self) -> list[PolicyStatus]: ...
    def alarms(self) -> list[Alarm]: ...
    def events(self, after: int = 0) -> list[Event]: ...
    def history(self) -> list[PlanSample]: ...
    def problem(self) -> Problem: ...
    def plan(self) -> Plan: ...

    def put_policy(self, policy: Policy) -> bool:
        """Add or replace; True if added. These come first, and a name of the file is a Conflict."""

    def remove_policy(self, name: str) -> None: ...
    def drain(self, instance: str, draining: bool = True) -> None: ...
    def drain_site(self, switch: str, draining: bool = True) -> SiteStatus: ...
    def reoptimize(self) -> None: ...
    def reload(self) -> None: ...
    def preview_reload(self) -> Preview: ...
    def trace(self, query: TraceQuery) -> Trace: ...
    def verify(self) -> Verification: ...
    def what_if(self, query: WhatIfQuery) -> WhatIf: ...
