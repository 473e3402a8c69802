"""What is open and how much is left of every limit. Nothing is booked that would break one."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import count
from math import inf
from typing import NamedTuple, Optional, Union

import numpy as np

from ryu_vnf_app.model import Demand, Function, Instance, Problem
from ryu_vnf_app.model.validation import TOLERANCE
from ryu_vnf_app.placement.fitting.topology import Floats, Topology

# Inside the validator's tolerance, so that the order of a sum cannot tip a plan over it.
_SLACK = 0.9 * TOLERANCE


def padded(limit: float | None) -> float:
    return inf if limit is None else limit * (1 + _SLACK) + _SLACK


def _padding(limit: float | None) -> float:
    return 0.0 if limit is None else padded(limit) - limit


def _size(terms: Function) -> object:
    return terms.capacity_mbps, terms.max_flows, terms.delay_ms


class Slot:
    """An open instance, and what it can still take."""

    __slots__ = ("flows", "function", "id", "mbps", "node", "row", "terms", "users")

    def __init__(self, name: str, function: str, node: int, row: int, terms: Function) -> None:
        self.id, self.function, self.node, self.row, self.terms = name, function, node, row, terms
        self.mbps, self.flows, self.users = padded(terms.capacity_mbps), padded(terms.max_flows), 0


Step = Union[str, Slot]  # any instance of a function, or just this one
Call = tuple[Step, int, int]  # a step, its node and its hop


def function_of(step: Step) -> str:
    return step if isinstance(step, str) else step.function


class Booking(NamedTuple):
    share: float
    arcs: tuple[int, ...]
    slots: list[Slot]
    hops: list[int]


class Conflict(NamedTuple):
    """Why a route was not booked: an arc's bandwidth, a node's rules, or no room for a function at a node."""

    arc: Optional[int] = None
    node: Optional[int] = None
    function: Optional[str] = None


class Ledger:
    def __init__(self, problem: Problem, topology: Topology) -> None:
        self.problem, self.topology = problem, topology
        self.all_bandwidth = [padded(link.bandwidth_mbps) for link in problem.links for _ in range(2)]
        self.all_rules = [inf if node.max_rules is None else node.max_rules for node in problem.nodes]
        self.bandwidth, self.rules = list(self.all_bandwidth), list(self.all_rules)
        self.counts_bandwidth = any(link.bandwidth_mbps is not None for link in problem.links)
        self.counts_rules = any(node.max_rules is not None for node in problem.nodes)
        self.resources = [
            {kind: padded(amount) for kind, amount in (node.resources or {}).items()}
            for node in problem.nodes
        ]
        self.hosts = {
            function: {topology.index[site]: terms for site, terms in sites.items()}
            for function, sites in problem.hosting.items()
        }
        self.least_setup = {
            function: problem.objective.setup * min((terms.cost for terms in sites.values()), default=0)
            for function, sites in self.hosts.items()
        }
        self.instances: dict[str, Instance] = {}
        self.slots: dict[str, Slot] = {}
        self.pools: dict[str, list[Slot]] = {function: [] for function in problem.functions}
        self.slots_at: list[dict[str, list[Slot]]] = [{} for _ in problem.nodes]
        self.retired_ids: set[str] = set()  # never given to a new instance
        self._openings: dict[str, Floats] = {}  # price, capacity and flows of one more instance, by site

    def lacking(self, function: str, node: int) -> str | None:
        """The resource kind that keeps another instance off a site that may host it."""
        left = self.resources[node]
        for kind, amount in self.hosts[function][node].resources.items():
            if amount > left.get(kind, inf):
                return kind
        return None

    def licensed(self, function: str) -> bool:
        limit = self.problem.functions[function].max_instances
        return limit is None or len(self.pools[function]) < limit

    def _terms_of_another(self, function: str, node: int) -> Function | None:
        """None if there is no room or no licence for one more instance there."""
        terms = self.hosts.get(function, {}).get(node)
        return terms if terms and self.licensed(function) and self.lacking(function, node) is None else None

    def open(self, function: str, node: int, name: str | None = None) -> Slot | None:
        terms = self._terms_of_another(function, node)
        if terms is None:
            return None
        site = self.topology.names[node]
        here = self.slots_at[node].setdefault(function, [])
        if name is None:
            names = (f"{function}-{site}-{number}" for number in count(len(here) + 1))
            name = next(name for name in names if name not in self.slots and name not in self.retired_ids)
        slot = Slot(name, function, node, self.topology.site_row[node], terms)
        self.instances[name] = Instance(id=name, function=function, node=site)
        self._enter(slot)
        return slot

    def take_over(self, slot: Slot) -> bool:
        """Opens another ledger's instance, with its load, if its site has room for one of the same size."""
        terms = self._terms_of_another(slot.function, slot.node)
        if terms is None or _size(terms) != _size(slot.terms):
            return False
        slot.terms, slot.row = terms, self.topology.site_row[slot.node]
        self._enter(slot)
        return True

    def _enter(self, slot: Slot) -> None:
        self.slots[slot.id] = slot
        self.pools[slot.function].append(slot)
        self.slots_at[slot.node].setdefault(slot.function, []).append(slot)
        self._charge_site(slot, 1)

    def close(self, slot: Slot) -> None:
        del self.slots[slot.id], self.instances[slot.id]
        self.pools[slot.function].remove(slot)
        self.slots_at[slot.node][slot.function].remove(slot)
        self._charge_site(slot, -1)

    def _charge_site(self, slot: Slot, sign: int) -> None:
        left = self.resources[slot.node]
        if left:
            for kind in left.keys() & slot.terms.resources:
                left[kind] -= sign * slot.terms.resources[kind]
            for function, table in self._openings.items():
                table[:, slot.row] = self._opening(function, slot.node)

    def _opening(self, function: str, node: int) -> tuple[float, float, float]:
        terms = self.hosts[function].get(node)
        if terms is None or self.lacking(function, node) is not None:
            return inf, 0, 0
        return self.problem.objective.setup * terms.cost, padded(terms.capacity_mbps), padded(terms.max_flows)

    def prices(self, step: Step, mbps: float, share: float) -> Floats:
        """For each site, the set-up cost of serving one stop there: 0, that of an instance, or infinite."""
        if isinstance(step, str) and self.licensed(step):
            if step not in self._openings:
                columns = [self._opening(step, node) for node in self.topology.sites]
                self._openings[step] = np.array(columns, dtype=float).reshape(-1, 3).T.copy()
            price, capacity, flows = self._openings[step]
            prices = np.where((capacity >= mbps) & (flows >= share), price, inf)
        else:
            prices = np.full(len(self.topology.sites), inf)
        slots = self.pools[step] if isinstance(step, str) else [step]
        prices[[slot.row for slot in slots if slot.mbps >= mbps and slot.flows >= share]] = 0
        return prices

    def has_room(self, functions: Sequence[str], node: int, mbps: float, share: float) -> bool:
        """Whether each of the functions has an open instance here that could take one stop."""
        here = self.slots_at[node]
        for function in functions:
            for slot in here.get(function, ()):
                if slot.mbps >= mbps and slot.flows >= share:
                    break
            else:
                return False
        return True

    def _seat(self, step: Step, node: int, mbps: float, share: float, taken: Sequence[Slot]) -> Slot | None:
        """The first open instance with room; an idle one only if no busy one has any."""
        idle = None
        for slot in self.slots_at[node].get(step, ()) if isinstance(step, str) else (step,):
            if slot.mbps >= mbps and slot.flows >= share and slot not in taken:
                if slot.users:
                    return slot
                idle = idle or slot
        return idle

    def _seat_all(
        self, demand: Demand, share: float, calls: Sequence[Call], slots: list[Slot], opened: list[Slot]
    ) -> Conflict | None:
        mbps, taken = share * demand.load_mbps, slots if demand.distinct else ()
        named = [step for step, _, _ in calls if isinstance(step, Slot)] if demand.distinct else ()
        for step, node, _ in calls:
            slot = self._seat(
                step, node, mbps, share, [*taken, *named] if named and isinstance(step, str) else taken
            )
            if slot is None and isinstance(step, str):
                slot = self.open(step, node)
                opened += [slot] if slot else []
            if slot is None or slot.mbps < mbps or slot.flows < share:
                return Conflict(node=node, function=function_of(step))
            slot.mbps -= mbps
            slot.flows -= share
            slot.users += 1
            slots.append(slot)
        return None

    def _unseat(self, demand: Demand, share: float, slots: Sequence[Slot]) -> None:
        mbps = share * demand.load_mbps
        for slot in slots:
            slot.mbps += mbps
            slot.flows += share
            slot.users -= 1

    def can_seat(self, demand: Demand, share: float, calls: Sequence[Call]) -> bool:
        """Whether these stops fit all at once. Books nothing."""
        slots: list[Slot] = []
        opened: list[Slot] = []
        conflict = self._seat_all(demand, share, calls, slots, opened)
        self._unseat(demand, share, slots)
        for slot in opened:
            self.close(slot)
        return conflict is None

    def charge_network(self, demand: Demand, booking: Booking, sign: int) -> Conflict | None:
        """Charges the whole route even if it does not fit, so that one call undoes it."""
        conflict = None
        if self.counts_bandwidth:
            left, there = self.bandwidth, sign * booking.share * demand.rate_mbps
            if demand.reply_mbps:
                back = sign * booking.share * demand.reply_mbps
                for arc in booking.arcs:
                    left[arc ^ 1] -= back
                    if left[arc ^ 1] < 0:
                        conflict = Conflict(arc=arc ^ 1)
            for arc in booking.arcs:
                left[arc] = spare = left[arc] - there
                if spare < 0:
                    conflict = Conflict(arc=arc)
        if self.counts_rules:
            head = self.topology.head
            start, stops = self.topology.index[demand.src], [slot.node for slot in booking.slots]
            for node in (start, *[head[arc] for arc in booking.arcs], *stops):
                self.rules[node] -= sign * demand.rules
                if self.rules[node] < 0:
                    conflict = Conflict(node=node)
        return conflict

    def book(
        self, demand: Demand, share: float, arcs: tuple[int, ...], calls: Sequence[Call]
    ) -> Booking | Conflict:
        """Books a route and opens what it needs, or changes nothing. The caller has checked its delay."""
        booking = Booking(share, arcs, [], [call[2] for call in calls])
        opened: list[Slot] = []
        conflict = self._seat_all(demand, share, calls, booking.slots, opened)
        if conflict is None:
            conflict = self.charge_network(demand, booking, 1)
            if conflict is None:
                return booking
            self.charge_network(demand, booking, -1)
        self._unseat(demand, share, booking.slots)
        for slot in opened:
            self.close(slot)
        return conflict

    def release(self, demand: Demand, booking: Booking) -> None:
        self._unseat(demand, booking.share, booking.slots)
        self.charge_network(demand, booking, -1)

    def widen(self, demand: Demand, booking: Booking, most: float) -> Booking:
        """Raises a booking's share as far as its links and instances allow, up to `most`."""
        limits = []  # what is left without the padding, and what the whole demand would take
        for slot in booking.slots:
            stops = booking.slots.count(slot)
            limits.append((slot.mbps - _padding(slot.terms.capacity_mbps), stops * demand.load_mbps))
            limits.append((slot.flows - _padding(slot.terms.max_flows), stops))
        for arc in {used ^ back for used in booking.arcs for back in (0, 1)}:
            load = (
                booking.arcs.count(arc) * demand.rate_mbps + booking.arcs.count(arc ^ 1) * demand.reply_mbps
            )
            limits.append((self.bandwidth[arc] - _padding(self.problem.links[arc // 2].bandwidth_mbps), load))
        share = min([most, *(booking.share + max(0, left) / load for left, load in limits if load)])
        self.release(demand, booking)
        calls = [(slot, slot.node, hop) for slot, hop in zip(booking.slots, booking.hops)]
        wider = self.book(demand, share, booking.arcs, calls)
        assert isinstance(wider, Booking)
        return wider
