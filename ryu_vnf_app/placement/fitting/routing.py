"""Books one demand: by a short cut where one works, else by search, else in shares."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from math import inf, nan
from operator import add

from ryu_vnf_app.model import Demand
from ryu_vnf_app.placement.fitting.ledger import Booking, Ledger, Slot, Step, function_of, padded
from ryu_vnf_app.placement.fitting.search import Search
from ryu_vnf_app.placement.fitting.topology import Paths

SMALLEST_SHARE = 1e-6
_MOST_SHARES = 1000


def delay_left(ledger: Ledger, demand: Demand, steps: Sequence[Step]) -> float:
    """What the links may take of the demand's delay bound."""
    if demand.max_delay_ms is None:
        return inf
    functions = ledger.problem.functions
    return padded(demand.max_delay_ms) - sum([functions[function_of(step)].delay_ms for step in steps])


def _join(paths: Paths, here: int, nodes: Sequence[int]) -> tuple[tuple[int, ...], list[int], float]:
    """The arcs through `nodes`, the hop of each but the last, and the delay, which is NaN without a path."""
    arcs: tuple[int, ...] = ()
    hops, delay = [], 0.0
    for node in nodes:
        if node != here:
            segment = paths.segment(here, node) or ((), nan)
            arcs, delay, here = arcs + segment[0], delay + segment[1], node
        hops.append(len(arcs))
    return arcs, hops[:-1], delay


def _book_via(
    ledger: Ledger,
    demand: Demand,
    share: float,
    stops: Sequence[tuple[Step, int]],
    allowed: float,
    hurry: bool,
) -> Booking | None:
    """Joins the stops by cheapest paths, or in a hurry also by quickest paths."""
    topology = ledger.topology
    nodes = [*[node for _, node in stops], topology.index[demand.dst]]
    for quick in (False, True) if hurry else (False,):
        paths = topology.quickest if quick else topology.metric(demand.load_mbps).paths
        arcs, hops, delay = _join(paths, topology.index[demand.src], nodes)
        if delay <= allowed:
            outcome = ledger.book(demand, share, arcs, [(*stop, hop) for stop, hop in zip(stops, hops)])
            if isinstance(outcome, Booking):
                return outcome
    return None


def _open_ends(ledger: Ledger, demand: Demand, steps: Sequence[Step]) -> tuple[list[int], float]:
    """The nodes before and after each run of steps that have no instance, and the least delay elsewhere."""
    topology = ledger.topology
    ends: list[int] = []
    here, in_run, delay = topology.index[demand.src], False, 0.0
    for node in (
        *[step.node if isinstance(step, Slot) else None for step in steps],
        topology.index[demand.dst],
    ):
        if node is None:
            in_run = True
            continue
        if in_run:
            ends += here, node
        elif node != here and demand.max_delay_ms is not None:
            segment = topology.quickest.segment(here, node)
            delay += inf if segment is None else segment[1]
        here, in_run = node, False
    return ends, delay


def _book_at_one_site(
    ledger: Ledger, demand: Demand, share: float, steps: Sequence[Step], allowed: float, hurry: bool
) -> Booking | bool:
    """All steps without an instance at open ones of a site that none can beat, or in a hurry of the best.

    Without a booking, says whether any site is within the delay bound.
    """
    topology = ledger.topology
    ends, elsewhere = _open_ends(ledger, demand, steps)
    metric = topology.metric(demand.load_mbps)
    through = metric.scale * reduce(add, [metric.paths.to_sites[end] for end in ends])
    if allowed < inf:
        through[reduce(add, [topology.quickest.to_sites[end] for end in ends]) > allowed - elsewhere] = inf
    functions = [step for step in steps if isinstance(step, str)]
    costs, rows, mbps = through.tolist(), through.argsort(kind="stable").tolist(), share * demand.load_mbps
    if not rows or costs[rows[0]] == inf:
        return False
    # No route is cheaper than the way through any one of its sites. So a site is unbeaten until the sites
    # before it offer every function between them, or until the way round costs more than a new instance.
    limit = inf if hurry else costs[rows[0]] + min([ledger.least_setup[name] for name in functions])
    missing = [] if hurry else functions
    for row in rows:
        if costs[row] == inf or costs[row] > limit + 1e-9:
            break
        node = topology.sites[row]
        if ledger.has_room(functions, node, mbps, share):
            stops = [(step, node if isinstance(step, str) else step.node) for step in steps]
            booking = _book_via(ledger, demand, share, stops, allowed, hurry)
            if booking is not None:
                return booking
        if missing:
            missing = [name for name in missing if not ledger.has_room((name,), node, mbps, share)]
            limit = limit if missing else costs[row]
    return True


def book_steps(ledger: Ledger, demand: Demand, share: float, steps: Sequence[Step]) -> Booking | None:
    """A good route over these steps in this order, with none left out."""
    if not demand.pinned:
        allowed = delay_left(ledger, demand, steps)
        stops = [(step, step.node) for step in steps if isinstance(step, Slot)]
        if len(stops) == len(steps):
            booking = _book_via(ledger, demand, share, stops, allowed, hurry=True)
            if booking is not None or _open_ends(ledger, demand, steps)[1] > allowed:
                return booking
        elif isinstance(shortcut := _book_at_one_site(ledger, demand, share, steps, allowed, True), Booking):
            return shortcut
    strict = demand.model_copy(update={"best_effort": False}) if demand.best_effort else demand
    return Search(ledger, strict, share, steps, ordered=True).book()


def _search(ledger: Ledger, demand: Demand, share: float) -> Booking | None:
    return Search(ledger, demand, share, demand.chain, demand.ordered).book()


def _book_in_shares(ledger: Ledger, demand: Demand) -> list[Booking] | None:
    """Halves the share until a route takes it, fills that route, and goes on with the rest."""
    before = set(ledger.slots)
    bookings: list[Booking] = []
    left, share = 1.0, 0.5
    while left > 1e-9 and len(bookings) < _MOST_SHARES:
        booking = _search(ledger, demand, share)
        if booking is not None:
            bookings.append(ledger.widen(demand, booking, left))
            left -= bookings[-1].share
            share = min(left, bookings[-1].share)
        elif share > SMALLEST_SHARE:
            share /= 2 if share > 0.01 else 16
        else:
            break
    if left <= 1e-9:
        return bookings
    for booking in bookings:
        ledger.release(demand, booking)
    for slot in [slot for slot in ledger.slots.values() if slot.id not in before]:
        ledger.close(slot)
    return None


def book_demand(ledger: Ledger, demand: Demand, hurry: bool = False) -> list[Booking] | None:
    """The cheapest route given what is open. In a hurry, any good one that opens nothing will do."""
    if (
        not demand.pinned
        and not demand.best_effort
        and (hurry or ledger.topology.metric(demand.load_mbps).exact)
    ):
        allowed = delay_left(ledger, demand, demand.chain)
        shortcut: Booking | bool | None = None
        if not demand.chain:
            shortcut = _book_via(ledger, demand, 1.0, (), allowed, hurry)
        elif hurry or not ledger.problem.objective.detour:
            shortcut = _book_at_one_site(ledger, demand, 1.0, demand.chain, allowed, hurry)
        if isinstance(shortcut, Booking):
            return [shortcut]
        if shortcut is False:
            return None
    booking = _search(ledger, demand, 1.0)
    if booking is not None and len(booking.slots) < len(demand.chain) and demand.splittable:
        return _serve_more_in_shares(ledger, demand, booking)
    if booking is None and demand.best_effort:
        booking = book_steps(ledger, demand, 1.0, ())
    if booking is not None:
        return [booking]
    return _book_in_shares(ledger, demand) if demand.splittable else None


def _serve_more_in_shares(ledger: Ledger, demand: Demand, partial: Booking) -> list[Booking] | None:
    """A best-effort demand that lacks a function as a whole may get its full chain in shares."""
    ledger.release(demand, partial)
    bookings = _book_in_shares(ledger, demand.model_copy(update={"best_effort": False}))
    if bookings is not None:
        return bookings
    calls = [(slot, slot.node, hop) for slot, hop in zip(partial.slots, partial.hops)]
    again = ledger.book(demand, 1.0, partial.arcs, calls)
    return [again] if isinstance(again, Booking) else None
