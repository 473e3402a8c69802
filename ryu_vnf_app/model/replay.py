"""The report of a replay: how each way of planning fared over a trace."""

from __future__ import annotations

from typing import Literal, Optional

from pydantic import Field

from ryu_vnf_app.model.base import Record
from ryu_vnf_app.model.problem import Link, Node
from ryu_vnf_app.model.trace import Failure


class InstanceLoad(Record):
    id: str
    function: str
    node: str
    load_mbps: float
    capacity_mbps: Optional[float]
    flows: int


class Step(Record):
    """From one change of the trace to the next. Figures are means over it, or counts."""

    time_s: float
    duration_s: float
    offered_mbps: float
    over_mbps: float = Field(description="Beyond the capacity of an instance or of a link.")
    dropped_mbps: float = Field(description="Without a route.")
    instances: float
    cost: float = Field(description="By the objective, without the penalty for what is dropped.")
    delay_ms: Optional[float] = Field(description="The mean over the traffic that is carried.")
    moves: int = Field(description="Of flows to other instances.")
    moved_mbps: float
    starts: int
    placement: list[InstanceLoad] = Field(description="At the end of the step.")
    link_mbps: list[float] = Field(description="Likewise, for each link, in its busier direction.")


class Summary(Record):
    instance_hours: float
    cost: float = Field(description="The mean over time.")
    over_share: float = Field(description="Of all traffic.")
    dropped_share: float
    delay_ms: Optional[float]
    moves: int
    moved_share: float = Field(description="Of the traffic, in a mean step.")
    starts: int
    repaired_share: float = Field(0, description="Of the flows in a mean plan: left to the shared repair.")
    fallback_share: float = Field(0, description="Of the plans: made by `auto` in the algorithm's place.")


class Run(Record):
    name: str
    kind: Literal["loop", "yardstick", "measured"]
    summary: Optional[Summary] = Field(description="Absent if the algorithm does not fit; a note says why.")
    steps: list[Step]
    notes: list[str] = Field(default_factory=list)
    seconds: float = Field(description="That the run took.")
    failed: bool = Field(False, description="The algorithm crashed, made an invalid plan, or was not strict.")


class Replay(Record):
    """All runs that have steps have them at the same times."""

    version: Literal[1] = 1
    nodes: list[Node]
    links: list[Link]
    failures: list[Failure]
    runs: list[Run]
    notes: list[str] = Field(default_factory=list)


class Decision(Record):
    demand: str
    time_s: float
    mbps: float
    refusal: Optional[str] = Field(description="The reason. Absent if it was admitted.")


class AdmissionRun(Record):
    name: str
    accepted_share: float = Field(description="Of the requests.")
    accepted_rate_share: Optional[float] = Field(description="Of their rates, replies included.")
    most_running: int
    instances: float = Field(description="The mean over the time up to the last arrival.")
    moves: int = Field(description="Of demands, by re-optimising.")
    repaired_share: float = Field(description="Of the demands in a mean plan: left to the shared repair.")
    ms_per_request: float = Field(description="That a decision took, as a mean.")
    decisions: list[Decision]


class AdmissionReplay(Record):
    """The report of a replay of requests."""

    version: Literal[1] = 1
    runs: list[AdmissionRun]
