"""Routes over real switches and instances, and what the planning and path stages record for each flow."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum
from ipaddress import IPv4Address
from typing import Literal, NamedTuple, Optional

from ryu_vnf_app.model.wiring import Endpoint
from ryu_vnf_app.steering.classes import Split
from ryu_vnf_app.steering.oxm import Match
from ryu_vnf_app.steering.rendered_paths import Direction, Path


class LiveStop(NamedTuple):
    instance: str
    function: str
    hop: int  # where in the walk


class LiveRoute(NamedTuple):
    """Like a plan's route, but with datapath ids and the names of real instances."""

    share: float
    walk: tuple[int, ...]
    stops: tuple[LiveStop, ...] = ()


LiveRoutes = tuple[LiveRoute, ...]


def instances_of(routes: LiveRoutes) -> set[str]:
    return {stop.instance for route in routes for stop in route.stops}


class NotYet(Exception):
    """A part of the route is not there. The message says which."""


class Urgency(IntEnum):
    """Why a flow needs new rules. The lowest goes first."""

    REPAIR = 0  # a failure has hit it
    SETUP = 1  # its packets are being held
    REVIEW = 2  # it works meanwhile


class Role(NamedTuple):
    """A function in a chain. One that is there twice has two roles, and two instances."""

    function: str
    occurrence: int = 0


def roles_in(functions: Iterable[str]) -> list[Role]:
    roles: list[Role] = []
    for name in functions:
        roles.append(Role(name, sum(each.function == name for each in roles)))
    return roles


class FlowPlan(NamedTuple):
    """Written by the planning stage, for flows with a chain or a delay bound."""

    routes: Optional[LiveRoutes] = None  # None: not planned yet, and empty: there is no way
    admitted: float = 1  # the part of its planned rate that there was room for
    remark: Optional[str] = None  # why there is no way, or which limit the flow is over


class Rendering(NamedTuple):
    """What a flow's rendered path was made from."""

    directions: tuple[Direction, ...] = ()
    routes: LiveRoutes = ()
    paths: tuple[Path, ...] = ()
    split: Optional[Split] = None
    opposite: tuple[Path, ...] = ()  # of the requests that its second host sends
    standbys: frozenset[str] = frozenset()  # the instances that it fails over to


@dataclass
class FlowPath:
    """Written by the path stage."""

    rendering: Rendering = Rendering()  # noqa: RUF009 (it is a tuple)
    confirmed_revision: Optional[int] = None  # of the flow, that the switches hold rules for
    obstacle: Optional[str] = None  # why it is not rendered as planned
    retry_at: float = 0
    refusals: int = 0
    class_routes: LiveRoutes = ()  # where it is split, the route of each class of connections
    # Behind a NAT, the most delay that a client has used up. Two-way: what the opposite requests take more.
    spent_ms: float = 0
    cables: frozenset[Endpoint] = frozenset()  # both ends of its links, where there are parallel ones
    kept_walk: tuple[int, ...] = ()  # of a plain flow that was moved off a full link
    # What an earlier controller had for it.
    inherited: LiveRoutes = ()  # the routes behind the NAT
    inherited_fragments: tuple[tuple[int, Match], ...] = ()  # those of its rules, until it has others
    inherited_address: Optional[IPv4Address] = None  # that it had the NAT use

    @property
    def state(self) -> Literal["steered", "pending", "dropped"]:
        return "steered" if self.rendering.paths else "dropped" if self.rendering.directions else "pending"
