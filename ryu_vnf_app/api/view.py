"""What the page draws, for a live network and an offline plan alike. Only the page reads it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ryu_vnf_app.model import Route
from ryu_vnf_app.model.status import Alarm, Event, InstanceStatus, PlanSample


@dataclass
class NodeView:
    id: str
    label: str
    latitude: float | None
    longitude: float | None
    site: bool
    up: bool = True
    bridge: str | None = None


@dataclass
class LinkView:
    a: str
    b: str
    delay_ms: float
    bandwidth_mbps: float | None
    load_mbps: float  # in the busier direction
    up: bool = True


@dataclass
class FlowView:
    id: str
    title: str
    src: str
    dst: str
    chain: Sequence[str]
    rate_mbps: float  # with its replies
    state: str
    reason: str | None
    routes: Sequence[Route]
    skipped: Sequence[str] = ()


@dataclass
class View:
    caption: str
    cost: float | None
    lower_bound: float | None
    figures: Mapping[str, Any]
    nodes: Sequence[NodeView]
    links: Sequence[LinkView]
    instances: Sequence[InstanceStatus]
    flows: Sequence[FlowView]
    matching_flows: int
    state: str = ""
    selected: FlowView | None = None
    history: Sequence[PlanSample] = field(default_factory=list)
    alarms: Sequence[Alarm] = field(default_factory=list)
    events: Sequence[Event] = field(default_factory=list)
    terms: Mapping[str, float] = field(default_factory=dict)  # of the cost, weighted
    notes: Sequence[str] = field(default_factory=list)


def busier_direction(loads: Mapping[tuple[str, str], float], a: str, b: str) -> float:
    return round(max(loads.get((a, b), 0), loads.get((b, a), 0)), 3)
