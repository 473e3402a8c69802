"""Flows, the instances that process them, and the rounds that extend the paper to chains."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Callable

from ryu_vnf_app.model import Demand, Function, Instance, Plan, Route, Stop
from ryu_vnf_app.placement.adaptation import adapt
from ryu_vnf_app.placement.narrowing.fixed_paths import Course, FixedPaths, earliest_hops
from ryu_vnf_app.placement.narrowing.sites import Opened

CRUMB = 1e-9  # of a flow; less than this is rounding error


@dataclass(eq=False)
class Flow:
    """A share of a demand that waits for its next function."""

    course: Course
    share: float = 1.0  # falls to 0 as it is processed
    stops: tuple[Stop, ...] = ()
    hops: dict[str, int] = field(default_factory=dict)  # the nodes that may process it

    @property
    def rate(self) -> float:
        return self.share * self.course.demand.load_mbps


class _Running:
    def __init__(self, instance: Instance, terms: Function) -> None:
        self.instance = instance
        self.mbps = math.inf if terms.capacity_mbps is None else terms.capacity_mbps
        self.flows = math.inf if terms.max_flows is None else terms.max_flows

    def share_that_fits(self, demand: Demand) -> float:
        return min(self.flows, self.mbps / demand.load_mbps if demand.load_mbps else math.inf)


class Allocation:
    """The instances of one function."""

    def __init__(self, function: str, sites: dict[str, Function], opened: Opened) -> None:
        self._function, self._sites, self._opened = function, sites, opened
        self._running: dict[str, list[_Running]] = defaultdict(list)
        self.processed: list[Flow] = []

    def use_spare(self, flow: Flow, node: str) -> None:
        """Process as much of the flow as the instances at the node have room for."""
        for running in reversed(self._running[node]):
            if not flow.share:
                return
            self._take(flow, running)

    def process(self, flow: Flow, node: str) -> None:
        """Process all that is left of the flow, with as few new instances as that takes."""
        self.use_spare(flow, node)
        while flow.share:
            running = _Running(self._opened.add(self._function, node), self._sites[node])
            self._running[node].append(running)
            self._take(flow, running, empty=True)

    def _take(self, flow: Flow, running: _Running, empty: bool = False) -> None:
        demand, instance = flow.course.demand, running.instance
        share = running.share_that_fits(demand)
        if share >= flow.share - CRUMB or (empty and not demand.splittable):
            share = flow.share
        elif share <= CRUMB or not demand.splittable:
            return
        if demand.distinct and any(stop.instance == instance.id for stop in flow.stops):
            return
        running.mbps -= share * demand.load_mbps
        running.flows -= share
        flow.share -= share
        stop = Stop(instance=instance.id, hop=flow.hops[instance.node])
        self.processed.append(Flow(flow.course, share, (*flow.stops, stop)))


def _open_hops(paths: FixedPaths, flow: Flow) -> dict[str, int]:
    """The nodes after the flow's last stop that can apply its next function and leave room for the rest."""

    walk, ahead = flow.course.walk, flow.course.chain[len(flow.stops) :]
    serving = {function: paths.serving(flow.course.demand, function) for function in ahead}
    from_end = earliest_hops(walk[::-1], ahead[::-1], lambda node, function: node in serving[function])
    assert from_end is not None  # or the demand would have no course
    window = range(flow.stops[-1].hop if flow.stops else 0, len(walk) - from_end[-1])
    return {walk[hop]: hop for hop in reversed(window) if walk[hop] in serving[ahead[0]]}


def _notes(paths: FixedPaths) -> list[str]:
    courses = [course for course in paths.courses if course.chain]
    terms = [list(paths.sites[name].values()) for name in {f for course in courses for f in course.chain}]
    notes = paths.notes()
    if len(terms) > 1 or any(len(course.chain) > 1 for course in courses):
        notes.append("the paper has one function: it was run for each function and chain position in turn")
    if whole := sum(not course.demand.splittable for course in courses):
        notes.append(f"the paper splits flows at will: {whole} unsplittable demand(s) were packed whole")
    if any(len({(x.cost, x.capacity_mbps, x.max_flows) for x in sites}) > 1 for sites in terms):
        notes.append(
            "the paper has one cost and capacity: differences between sites did not steer the placement"
        )
    return notes


def solve_in_rounds(paths: FixedPaths, place: Callable[[list[Flow], Allocation], None], *notes: str) -> Plan:
    """Let `place` process every flow, once for each function at each position of the chains."""
    opened = Opened()
    allocations = {name: Allocation(name, sites, opened) for name, sites in paths.sites.items()}
    flows, routes = [Flow(course) for course in paths.courses], []
    while flows:
        waiting = defaultdict(list)
        for flow in flows:
            course, stops = flow.course, list(flow.stops)
            if len(stops) == len(course.chain):
                routes.append(
                    Route(demand=course.demand.id, share=flow.share, walk=list(course.walk), stops=stops)
                )
            else:
                flow.hops = _open_hops(paths, flow)
                waiting[course.chain[len(stops)]].append(flow)
        flows = []
        for function, group in waiting.items():
            allocation = allocations[function]
            allocation.processed = []
            place(group, allocation)
            flows += allocation.processed
    details = {"raw_instances": float(len(opened.instances))}
    return adapt(paths.problem, opened.instances, routes, [*_notes(paths), *notes], details)
