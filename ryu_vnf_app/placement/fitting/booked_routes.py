"""Between the routes of a plan and the bookings of a ledger."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Callable, Optional

from ryu_vnf_app.model import Demand, Instance, Route, Stop
from ryu_vnf_app.model.validation import TOLERANCE
from ryu_vnf_app.placement.fitting.ledger import Booking, Call, Ledger, Step, function_of
from ryu_vnf_app.placement.fitting.routing import delay_left
from ryu_vnf_app.placement.fitting.topology import Topology

Memory = list[tuple[float, Sequence[Step]]]  # each share of a demand, and the instances that it crossed
Outline = tuple[float, Sequence[str], Sequence[tuple[str, int]]]  # a route's share, walk and stops
Lookup = Callable[[str], Optional[Instance]]


class RouteView(Mapping[str, list[Route]]):
    """The bookings as routes. Those are built when they are read: that costs more than finding them."""

    def __init__(self, topology: Topology, demands: Mapping[str, Demand], caching: bool) -> None:
        self.topology, self._demands, self._caching = topology, demands, caching
        self.bookings: dict[str, list[Booking]] = {}
        self._built: dict[str, list[Route]] = {}

    def __getitem__(self, name: str) -> list[Route]:
        routes = self._built.get(name)
        if routes is None:
            routes = [
                Route(demand=name, share=share, walk=walk, stops=[Stop(instance=i, hop=h) for i, h in stops])
                for share, walk, stops in self.outlines(name)
            ]
            self.note(name, routes)
        return routes

    def outlines(self, name: str) -> list[Outline]:
        """A demand's routes in a form that is quick to make."""
        src, walk_along = self._demands[name].src, self.topology.walk_along
        return [
            (share, walk_along(src, arcs), [(slot.id, hop) for slot, hop in zip(slots, hops)])
            for share, arcs, slots, hops in self.bookings[name]
        ]

    def note(self, name: str, routes: list[Route]) -> None:
        """Takes the routes that a demand's bookings stand for."""
        if self._caching:
            self._built[name] = routes

    def pop(self, name: str) -> list[Booking] | None:
        self._built.pop(name, None)
        return self.bookings.pop(name, None)

    def copy(self) -> RouteView:
        """The routes as they are now."""
        view = RouteView(self.topology, dict(self._demands), caching=False)
        view.bookings, view._built = dict(self.bookings), dict(self._built)
        return view

    def __contains__(self, name: object) -> bool:
        return name in self.bookings

    def __iter__(self) -> Iterator[str]:
        return iter(self.bookings)

    def __len__(self) -> int:
        return len(self.bookings)


def suits(demand: Demand, memory: Memory) -> bool:
    """Whether these shares are the whole demand, and each has its chain."""
    if abs(sum([share for share, _ in memory]) - 1) > TOLERANCE or (
        len(memory) > 1 and not demand.splittable
    ):
        return False
    for share, steps in memory:
        served = [function_of(step) for step in steps]
        if not share > 0 or not demand.is_served_by(served):
            return False
    return True


def book_walk(
    ledger: Ledger, demand: Demand, route: Route, steps: Sequence[Step], lookup: Lookup
) -> Booking | None:
    """Books just this walk, with its stops where they are, if it is sound and fits."""
    topology, walk = ledger.topology, route.walk
    if not walk or walk[0] != demand.src or walk[-1] != demand.dst:
        return None
    arcs = topology.arcs_along(walk)
    if arcs is None or (demand.pinned and walk != demand.path):
        return None
    if sum(map(topology.delay.__getitem__, arcs)) > delay_left(ledger, demand, steps):
        return None
    calls: list[Call] = []
    hop = 0
    for stop, step in zip(route.stops, steps):
        instance = lookup(stop.instance)
        if instance is None or not hop <= stop.hop < len(walk) or walk[stop.hop] != instance.node:
            return None
        hop = stop.hop
        calls.append((step, topology.index[walk[hop]], hop))
    outcome = ledger.book(demand, route.share, arcs, calls)
    return outcome if isinstance(outcome, Booking) else None
