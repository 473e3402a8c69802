"""Carries the bookings of a ledger over to a changed network, without making them again."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from math import inf
from typing import NamedTuple

from ryu_vnf_app.model import Demand, Problem
from ryu_vnf_app.placement.fitting.ledger import Booking, Ledger, Slot
from ryu_vnf_app.placement.fitting.routing import delay_left

Bookings = Mapping[str, list[Booking]]


class Aligned(NamedTuple):
    """A problem whose nodes and links have the numbers that they had in another. What has gone is listed."""

    problem: Problem
    dead_nodes: set[str]
    dead_links: set[int]


def align(problem: Problem, former: Problem) -> Aligned:
    nodes = {node.id: node for node in problem.nodes}
    dead_nodes = {node.id for node in former.nodes} - nodes.keys()
    in_order = [
        node.model_copy(update={"resources": None}) if node.id in dead_nodes else nodes.pop(node.id)
        for node in former.nodes
    ]
    links = {frozenset((link.a, link.b)): link for link in problem.links}
    kept, dead_links = [], set()
    for number, old in enumerate(former.links):
        new = links.pop(frozenset((old.a, old.b)), None)
        if new is None:
            dead_links.add(number)
        elif new.a != old.a:  # its arcs keep their directions
            new = new.model_copy(update={"a": old.a, "b": old.b})
        kept.append(new or old)
    update = {"nodes": [*in_order, *nodes.values()], "links": [*kept, *links.values()], "demands": []}
    return Aligned(problem.model_copy(update=update), dead_nodes, dead_links)


def carry_instances(old: Ledger, new: Ledger, closing: Collection[str]) -> set[Slot]:
    """Returns those that there is no place for. Where only some fit, the busiest stay."""
    new.retired_ids = old.retired_ids
    ranked = sorted(old.slots.values(), key=lambda slot: -slot.users)
    lost = {slot for slot in ranked if slot.id in closing or not new.take_over(slot)}
    for slot in lost:
        del old.instances[slot.id]
        new.retired_ids.add(slot.id)
    new.instances = old.instances  # callers hold it as a live view
    return lost


def carry_usage(old: Ledger, new: Ledger, demands: Mapping[str, Demand], bookings: Bookings) -> None:
    """Of links and tables. A ledger does not know how much is used of what has no limit."""
    kinds = (old.all_bandwidth, old.bandwidth, new.bandwidth), (old.all_rules, old.rules, new.rules)
    if any(was == inf > now for limits, _, fresh in kinds for was, now in zip(limits, fresh)):
        for name, parts in bookings.items():
            for booking in parts:
                new.charge_network(demands[name], booking, 1)
        return
    for limits, left, fresh in kinds:
        for number, limit in enumerate(limits):
            if limit < inf:
                fresh[number] -= limit - left[number]


def misfits(
    old: Ledger,
    new: Ledger,
    demands: Mapping[str, Demand],
    bookings: Bookings,
    dead_arcs: set[int],
    lost: set[Slot],
) -> Iterator[str]:
    """The demands that must give up their routes. Release each before taking the next."""
    slower = {arc for arc, delay in enumerate(old.topology.delay) if new.topology.delay[arc] > delay}

    def is_broken(name: str, booking: Booking) -> bool:
        if not (dead_arcs.isdisjoint(booking.arcs) and lost.isdisjoint(booking.slots)):
            return True
        if not slower or demands[name].max_delay_ms is None:
            return False
        delay = sum(map(new.topology.delay.__getitem__, booking.arcs))
        return delay > delay_left(new, demands[name], booking.slots)

    if dead_arcs or lost or slower:
        yield from {name: None for name, parts in bookings.items() for each in parts if is_broken(name, each)}
    full_arcs = {arc for arc, left in enumerate(new.bandwidth) if left < 0}
    full_nodes = {node for node, left in enumerate(new.rules) if left < 0}
    head, index = new.topology.head, new.topology.index
    for name in reversed(list(bookings)):  # the latest give way
        if not (full_arcs or full_nodes):
            return
        demand, arcs = demands[name], {arc for booking in bookings[name] for arc in booking.arcs}
        loaded = (arcs if demand.rate_mbps else set()) | {arc ^ 1 for arc in arcs if demand.reply_mbps}
        if full_arcs & loaded or full_nodes & {index[demand.src], *(head[arc] for arc in arcs)}:
            yield name
            full_arcs = {arc for arc in full_arcs if new.bandwidth[arc] < 0}
            full_nodes = {node for node in full_nodes if new.rules[node] < 0}
