"""A plan that changes one demand at a time."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

from ryu_vnf_app.model import Demand, InputError, Instance, Plan, Problem, Rejection, Route, make_plan
from ryu_vnf_app.placement.fitting import rebasing
from ryu_vnf_app.placement.fitting.booked_routes import Memory, RouteView, book_walk, suits
from ryu_vnf_app.placement.fitting.ledger import Booking, Ledger, Slot, Step
from ryu_vnf_app.placement.fitting.reasons import out_of_reach, why_not
from ryu_vnf_app.placement.fitting.routing import book_demand, book_steps, delay_left
from ryu_vnf_app.placement.fitting.topology import Topology

_CROWD = 2000  # so many demands are always fitted in a hurry, or the time limits would not hold


class Fitter:
    """Adopts all of `plan` that is valid under `problem`, and keeps it valid through every change.

    `instances`, `routes` and `rejected` are live views. An instance that carries nothing stays open and
    free to use, is left out of `plan()`, and is closed only when a demand cannot be served otherwise.
    """

    def __init__(self, problem: Problem, plan: Plan | None = None, keep_routes: bool = True) -> None:
        """Without `keep_routes`, routes are built each time that they are read, which saves much memory."""
        self._base = problem
        self._problem: Problem | None = problem
        self._topology = Topology(problem)
        self._ledger = Ledger(problem, self._topology)
        self._demands = dict(problem.demand_by_id)
        self._routes = RouteView(self._topology, self._demands, keep_routes)
        self._rejected: dict[str, Rejection] = {}
        self._memories: dict[str, Memory] = {}
        self._offered: dict[str, Instance] = {}  # given to `open`, whether or not there was room
        self._dead_links: set[int] = set()
        self._dead_nodes: set[str] = set()
        self.instances: Mapping[str, Instance] = self._ledger.instances
        self.routes = self._routes
        self.rejected: Mapping[str, Rejection] = self._rejected
        if plan is not None:
            self._adopt_plan(plan)

    def _adopt_plan(self, plan: Plan) -> None:
        routes: dict[str, list[Route]] = defaultdict(list)
        for route in plan.routes:
            if route.demand in self._demands and route.share > 0:
                routes[route.demand].append(route)
        uses = Counter([stop.instance for parts in routes.values() for part in parts for stop in part.stops])
        for instance in sorted(plan.instances, key=lambda instance: -uses[instance.id]):
            self.open(instance)
        for name, parts in routes.items():
            self._adopt(self._demands[name], parts)

    def open(self, instance: Instance) -> bool:
        """Opens an instance under its id, if its site and its licences have room. True if it is open."""
        if instance.id in self.instances:
            return self.instances[instance.id] == instance
        self._offered[instance.id] = instance
        self._ledger.retired_ids.add(instance.id)
        node = self._topology.index.get(instance.node, -1)
        return self._ledger.open(instance.function, node, instance.id) is not None

    def close(self, name: str) -> None:
        """Closes an instance that carries nothing. No new one gets its id."""
        slot = self._ledger.slots[name]
        assert not slot.users
        self._ledger.close(slot)
        self._ledger.retired_ids.add(name)

    def close_idle(self, names: Iterable[str]) -> None:
        """Closes those of these instances that carry nothing. New ones may get their ids."""
        for slot in filter(None, map(self._ledger.slots.get, names)):
            if not slot.users:
                self._ledger.close(slot)

    def adopt(self, demand: Demand, routes: Sequence[Route]) -> bool:
        """Adds or replaces a demand, on exactly these routes.

        If they do not fit, it is left without a route, and `fit` will try their instances first.
        """
        self._enter(demand)
        self._memories.pop(demand.id, None)
        return self._adopt(demand, routes)

    def _adopt(self, demand: Demand, routes: Sequence[Route]) -> bool:
        slots = self._ledger.slots
        memory: Memory = [
            (route.share, [slots.get(stop.instance) or self._function(stop.instance) for stop in route.stops])
            for route in routes
        ]
        if not suits(demand, memory):
            return False
        all_open = all(stop.instance in slots for route in routes for stop in route.stops)
        if all_open and self._retrace(demand, routes, memory):
            if all(route.demand == demand.id for route in routes):
                self._routes.note(demand.id, list(routes))
            return True
        self._memories[demand.id] = memory
        return False

    def follow(self, demand: Demand, routes: Sequence[Route]) -> bool:
        """Books an unrouted demand on just these walks and nodes, on any instance there or a new one."""
        memory: Memory = [
            (route.share, [self._function(stop.instance) for stop in route.stops]) for route in routes
        ]
        return (
            demand.id not in self._routes and suits(demand, memory) and self._retrace(demand, routes, memory)
        )

    def _instance(self, name: str) -> Instance | None:
        return self.instances.get(name) or self._offered.get(name)

    def _function(self, name: str) -> Step:
        instance = self._instance(name)
        return "" if instance is None else instance.function

    def _retrace(self, demand: Demand, routes: Sequence[Route], memory: Memory) -> bool:
        pairs = zip(routes, memory)
        attempts = (
            book_walk(self._ledger, demand, route, steps, self._instance) for route, (_, steps) in pairs
        )
        return self._book_all(demand, attempts)

    def _book_all(self, demand: Demand, attempts: Iterable[Booking | None]) -> bool:
        bookings: list[Booking] = []
        for booking in attempts:
            if booking is None:
                for made in bookings:
                    self._ledger.release(demand, made)
                return False
            bookings.append(booking)
        self._routes.bookings[demand.id] = bookings
        self._rejected.pop(demand.id, None)
        self._memories.pop(demand.id, None)
        return True

    def _release(self, name: str) -> None:
        """Frees what a demand holds, and remembers its instances."""
        bookings = self._routes.pop(name)
        if bookings is not None:
            for booking in bookings:
                self._ledger.release(self._demands[name], booking)
            self._memories[name] = [(booking.share, booking.slots) for booking in bookings]

    def _restore(self, demand: Demand) -> bool:
        """Routes a demand over those of its former instances that live and have room, if there are any."""
        memory = self._memories.pop(demand.id, None)
        if memory is None:
            return False
        slots, load, kept = self._ledger.slots, demand.load_mbps, False
        wishes: Memory = []
        for share, steps in memory:
            wish = list(steps)
            for at, step in enumerate(steps):
                if isinstance(step, Slot):
                    live = slots.get(step.id)
                    if live is not None and live.mbps >= share * load and live.flows >= share:
                        wish[at], kept = live, True
                    else:
                        wish[at] = step.function
            wishes.append((share, wish))
        attempts = (book_steps(self._ledger, demand, share, steps) for share, steps in wishes)
        return kept and self._book_all(demand, attempts)

    def _book_over_idle(self, demand: Demand) -> list[Booking] | None:
        """Tries again with the resources and licences that idle instances hold."""
        ledger = self._ledger
        idle = [slot for slot in ledger.slots.values() if not slot.users]
        if not idle:
            return None
        for slot in idle:
            ledger.close(slot)
            ledger.retired_ids.add(slot.id)
        bookings = book_demand(ledger, demand)
        for slot in idle:
            ledger.open(slot.function, slot.node, slot.id)
        return bookings

    def _place(self, demand: Demand, hurry: bool = False) -> None:
        ledger = self._ledger
        bookings = book_demand(ledger, demand, hurry)
        if bookings is None and (reason := out_of_reach(ledger, demand)) is None:
            bookings = self._book_over_idle(demand)
        if bookings is not None:
            self._book_all(demand, bookings)
        else:
            reason = reason or why_not(ledger, demand) or "no route was found"
            self._rejected[demand.id] = Rejection(demand=demand.id, reason=reason)

    def _place_all(self, demands: Sequence[Demand], hurry: bool) -> None:
        for demand in [demand for demand in demands if not self._restore(demand)]:
            self._place(demand, hurry)

    def fit(self, demand: Demand) -> list[Route] | Rejection:
        """Adds a demand, or replaces the one with its id, keeping its routes or instances if it can."""
        return self.place(demand) or self._routes[demand.id]

    def place(self, demand: Demand) -> Rejection | None:
        """Likewise, without building the routes."""
        name, former = demand.id, self._routes.get(demand.id)
        self._enter(demand)
        if name in self._memories and not suits(demand, self._memories[name]):
            del self._memories[name]
        if former is None or not self._adopt(demand, former):
            self._place_all([demand], hurry=False)
        return self._rejected.get(name)

    def place_over(self, demand: Demand, shares: Sequence[tuple[float, Sequence[str | None]]]) -> bool:
        """Adds or replaces a demand, and books each share over just these open instances. None is any."""
        self._enter(demand)
        self._memories.pop(demand.id, None)
        slots = self._ledger.slots
        if any(name is not None and name not in slots for _, names in shares for name in names):
            return False
        wishes: Memory = [
            (
                share,
                [function if name is None else slots[name] for function, name in zip(demand.chain, names)],
            )
            for share, names in shares
        ]
        attempts = (book_steps(self._ledger, demand, share, steps) for share, steps in wishes)
        return suits(demand, wishes) and self._book_all(demand, attempts)

    def rewalk(self, demand_id: str, walks: Sequence[Sequence[str]]) -> bool:
        """Moves a demand's routes to walks with their stops at the same hops. False changes nothing."""
        ledger, demand, former = self._ledger, self._demands[demand_id], self._routes.bookings[demand_id]
        ways = [self._topology.arcs_along(walk) for walk in walks]
        if None in ways:
            return False

        def book(old: Booking, arcs: tuple[int, ...] | None) -> Booking | None:
            calls = [(slot, slot.node, hop) for slot, hop in zip(old.slots, old.hops)]
            if arcs is None or sum([self._topology.delay[arc] for arc in arcs]) > delay_left(
                ledger, demand, old.slots
            ):
                return None
            outcome = ledger.book(demand, old.share, arcs, calls)
            return outcome if isinstance(outcome, Booking) else None

        self._release(demand_id)
        moved = self._book_all(demand, map(book, former, ways))
        if not moved:
            self._book_all(demand, (book(old, old.arcs) for old in former))
        return moved

    def remembers(self, demand_id: str) -> bool:
        """Whether it has lost its routes, and `fit` will try their instances first."""
        return demand_id in self._memories

    def _enter(self, demand: Demand) -> None:
        self._check(demand)
        self._release(demand.id)
        self._rejected.pop(demand.id, None)
        if self._demands.get(demand.id) is not demand:
            self._demands[demand.id], self._problem = demand, None

    def prepare(self) -> None:
        """Finds all shortest paths now, so that no later fit waits for its own."""
        for node in range(len(self._topology.names)):
            self._topology.metric(load_mbps=1).paths.distances(node)
            self._topology.cheapest.distances(node)
            self._topology.quickest.distances(node)

    def _check(self, demand: Demand) -> None:
        for node in (demand.src, demand.dst, *(demand.path or ())):
            if node not in self._topology.index or node in self._dead_nodes:
                raise InputError(f"demand {demand.id}: unknown node {node!r}")
        for function in demand.chain:
            if function not in self._base.functions:
                raise InputError(f"demand {demand.id}: unknown function {function!r}")
        if demand.pinned and (
            not demand.path or (demand.path[0], demand.path[-1]) != (demand.src, demand.dst)
        ):
            raise InputError(f"demand {demand.id}: pinned, but it has no path between its ends")

    def remove(self, demand_id: str) -> None:
        self._release(demand_id)
        self._memories.pop(demand_id, None)
        self._rejected.pop(demand_id, None)
        if self._demands.pop(demand_id, None) is not None:
            self._problem = None

    def complete(self, hurry: bool = False) -> None:
        """Fits every demand that has no route. In a hurry, a good route that opens nothing will do."""
        waiting = [demand for demand in self._demands.values() if demand.id not in self._routes]
        self._place_all(waiting, hurry or len(waiting) > _CROWD)

    def rebase(self, problem: Problem, closing: Collection[str] = ()) -> list[str]:
        """Takes the nodes, links and sites of `problem`, which must have the same functions.

        The instances in `closing` go. Every booking that still keeps all limits stays as it is. Returns the
        demands that lost their routes, for `fit` or `complete`; those at a node that has gone are removed.
        """
        old, (base, dead_nodes, dead_links) = self._ledger, rebasing.align(problem, self._base)
        topology = Topology(base)
        for link in map(base.links.__getitem__, dead_links):
            topology.cut(topology.index[link.a], topology.index[link.b])
        ledger, bookings = Ledger(base, topology), self._routes.bookings
        lost = rebasing.carry_instances(old, ledger, closing)
        rebasing.carry_usage(old, ledger, self._demands, bookings)
        dead_arcs = {2 * number + way for number in dead_links - self._dead_links for way in (0, 1)}
        gone = dead_nodes - self._dead_nodes
        self._base, self._problem, self._ledger = base, None, ledger
        self._topology = self._routes.topology = topology
        self._dead_nodes, self._dead_links = dead_nodes, dead_links
        displaced = (
            [name for name, each in self._demands.items() if {each.src, each.dst} & gone] if gone else []
        )
        for name in displaced:
            self.remove(name)
        for name in rebasing.misfits(old, ledger, self._demands, bookings, dead_arcs, lost):
            self._release(name)
            displaced.append(name)
        return displaced

    def explain(self, demand: Demand) -> str:
        """Which limit stops a demand that has no route."""
        self._check(demand)
        reason = out_of_reach(self._ledger, demand) or why_not(self._ledger, demand)
        return reason or "it fits, but the plan puts less weight on `unserved` than it would cost to serve"

    def _with_live_path(self, demand: Demand) -> Demand:
        if demand.path is None or self._topology.arcs_along(demand.path) is not None:
            return demand
        if demand.pinned:  # it has no route left, not even a best-effort one
            return demand.model_copy(update={"best_effort": False})
        return demand.model_copy(update={"path": self._topology.path(demand.src, demand.dst)})

    @property
    def problem(self) -> Problem:
        """The problem with the demands added and removed, and without what has failed."""
        if self._problem is None:
            base, demands = self._base, list(self._demands.values())
            nodes = [node for node in base.nodes if node.id not in self._dead_nodes]
            links = [link for number, link in enumerate(base.links) if number not in self._dead_links]
            if self._dead_links:
                demands = [self._with_live_path(demand) for demand in demands]
            self._problem = base.model_copy(update={"nodes": nodes, "links": links, "demands": demands})
        return self._problem

    def used_instances(self) -> list[Instance]:
        return [self.instances[name] for name, slot in self._ledger.slots.items() if slot.users]

    def outcomes(self) -> Iterator[list[Route] | Rejection]:
        """For each demand as it is at this call, however slowly they are read."""
        routes, rejected = self._routes.copy(), dict(self._rejected)
        return (
            routes[name]
            if name in routes
            else rejected.get(name) or Rejection(demand=name, reason="it has not been fitted yet")
            for name in list(self._demands)
        )

    def plan(self) -> Plan:
        """The present state, validated. A demand that was never fitted counts as rejected."""
        outcomes = list(self.outcomes())
        routes = [route for each in outcomes if isinstance(each, list) for route in each]
        rejected = [each for each in outcomes if isinstance(each, Rejection)]
        return make_plan(self.problem, self.used_instances(), routes, rejected)


def repair(problem: Problem, plan: Plan | None) -> Plan:
    """All of `plan` that is valid under `problem`, with the other demands fitted in."""
    fitter = Fitter(problem, plan)
    fitter.complete()
    return fitter.plan()


def explain(problem: Problem, plan: Plan, demand: Demand) -> str:
    """Which limit keeps `demand` out of `plan`. For many demands, ask one `Fitter`."""
    return Fitter(problem, plan).explain(demand)
