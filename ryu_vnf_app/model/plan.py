"""A plan: which instances run where, and the route of each demand."""

from __future__ import annotations

from typing import Literal, Optional, Union

from pydantic import Field

from ryu_vnf_app.model.base import Record

REPAIRED_SHARE = "repaired_share"  # a key of `Plan.details`


class Instance(Record):
    id: str
    function: str
    node: str


class Stop(Record):
    instance: str
    hop: int = Field(description="An index into the walk.")


class Route(Record):
    demand: str
    share: float = 1.0
    walk: list[str]
    stops: list[Stop] = Field(default_factory=list)


class Rejection(Record):
    demand: str
    reason: str


class Plan(Record):
    version: Literal[1] = 1
    algorithm: str = "auto"
    cost: float = 0
    lower_bound: Optional[float] = Field(None, description="A proven bound on the cost of any plan.")
    solve_seconds: float = 0
    instances: list[Instance] = Field(default_factory=list)
    routes: list[Route] = Field(default_factory=list)
    rejected: list[Rejection] = Field(default_factory=list)
    notes: list[str] = Field(default_factory=list, description="How the result was adapted or repaired.")
    details: dict[str, Union[float, str]] = Field(
        default_factory=dict, description="The algorithm's figures."
    )

    @property
    def repaired_share(self) -> float:
        """Of the demands: those for which the shared repair had to decide, and not the algorithm."""
        return float(self.details.get(REPAIRED_SHARE, 0))

    @property
    def gap(self) -> Optional[float]:
        """The share of the cost that a better plan could save at most."""
        if self.lower_bound is None:
            return None
        return max(0.0, 1 - self.lower_bound / self.cost) if self.cost else 0.0


class Front(Record):
    """Plans of which none beats another in all of total delay, total hops, instances and cpu."""

    version: Literal[1] = 1
    front: list[Plan]
