"""The shared parts of the fabric, and the ids of those that are groups."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Optional, Union

from ryu_vnf_app.model.wiring import Endpoint
from ryu_vnf_app.steering.entries import FAILOVER_IDS, digest
from ryu_vnf_app.steering.grace import Grace
from ryu_vnf_app.steering.labels import Hop, Label

_PORT_BITS = 12
_NEXT_HOP_IDS = FAILOVER_IDS | 1 << 23  # below these, an id holds two port numbers
_NEXT_HOP_BITS = (1 << 23) - 1


def is_next_hop(group_id: int) -> bool:
    return group_id & ~_NEXT_HOP_BITS == _NEXT_HOP_IDS


class Arrival(NamedTuple):
    """A label rule."""

    label: Label
    in_port: int


class Crossing(NamedTuple):
    """A label sent over a link: it needs a rule at the link's far end, and at the end of its detour."""

    link: Endpoint
    label: Label
    in_port: int
    protected: bool


class Failover(NamedTuple):
    """A link's group. It depends on the way in, because a packet that turns back must leave by IN_PORT."""

    link: Endpoint
    in_port: int
    name: str = "failover"

    @property
    def id(self) -> int:
        return FAILOVER_IDS | self.in_port << _PORT_BITS | self.link.port

    @property
    def has_an_id(self) -> bool:
        return not (self.link.port >> _PORT_BITS or self.in_port >> _PORT_BITS - 1)


class NextHop:
    """A group for the first hop of a segment, or for a last hop that has a standby."""

    __slots__ = ("hop", "id", "in_port")

    def __init__(self, hop: Hop, in_port: Optional[int]) -> None:
        self.hop, self.in_port = hop, in_port
        self.id = _NEXT_HOP_IDS | digest(hop.meaning(), in_port) & _NEXT_HOP_BITS


Part = Union[Arrival, Crossing, Failover, NextHop]


class NextHopBook:
    """Gives each next hop an id that is free in its switch, and frees it when no rule can name it.

    The id follows from the goal, so a later controller finds the group again. `is_taken` says whether a
    switch has a group with a next hop's id that may lead to another goal.
    """

    def __init__(self, grace: Grace, is_taken: Callable[[NextHop], bool]) -> None:
        self._grace, self._is_taken = grace, is_taken
        self._next_hops: dict[tuple[Hop, Optional[int]], NextHop] = {}
        self._ids: set[tuple[int, int]] = set()  # each after its switch
        self._idle: dict[NextHop, float] = {}

    def __len__(self) -> int:
        return len(self._next_hops)

    def get(self, hop: Hop, in_port: int | None) -> NextHop:
        found = self._next_hops.get((hop, in_port))
        if found is None:
            found = self._next_hops[hop, in_port] = NextHop(hop, in_port)
            while (hop.dpid, found.id) in self._ids or self._is_taken(found):
                found.id = _NEXT_HOP_IDS | (found.id + 1) & _NEXT_HOP_BITS
            self._ids.add((hop.dpid, found.id))
            self._idle[found] = self._grace.now
        return found

    def use(self, next_hop: NextHop, in_use: bool) -> None:
        self._idle.pop(next_hop, None)
        if not in_use:
            self._idle[next_hop] = self._grace.now

    def collect(self, clean_before: float) -> None:
        while self._idle:
            next_hop, since = next(iter(self._idle.items()))
            if since >= clean_before:
                break
            del self._idle[next_hop], self._next_hops[next_hop.hop, next_hop.in_port]
            self._ids.remove((next_hop.hop.dpid, next_hop.id))
