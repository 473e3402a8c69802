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
Lookup = Callable[[str], Optional[Instance]]


class RouteView(Mapping[str, list[Route]]):
    """The bookings as routes. Those are built when first read: that costs more than finding them."""

    def __init__(self, topology: Topology, demands: Mapping[str, Demand]) -> None:
        self.topology, self._demands = topology, demands
        self.bookings: dict[str, list[Booking]] = {}
        self.built: dict[str, list[Route]] = {}

    def __getitem__(self, name: str) -> list[Route]:
        if name not in self.built:
            self.built[name] = [self._build(name, booking) for booking in self.bookings[name]]
        return self.built[name]

    def _build(self, name: str, booking: Booking) -> Route:
        walk = self.topology.walk_along(self._demands[name].src, booking.arcs)
        stops = [Stop(instance=slot.id, hop=hop) for slot, hop in zip(booking.slots, booking.hops)]
        return Route(demand=name, share=booking.share, walk=walk, stops=stops)

    def copy(self) -> RouteView:
        """The routes as they are now. What is built for the copy goes with it."""
        view = RouteView(self.topology, dict(self._demands))
        view.bookings = dict(self.bookings)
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
