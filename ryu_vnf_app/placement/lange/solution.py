"""A placement that keeps its objectives up to date, and can take back the last move."""

from __future__ import annotations

from collections.abc import Sequence
from math import inf
from typing import NamedTuple, Optional

from ryu_vnf_app.model import Instance, Route, Stop
from ryu_vnf_app.placement.lange.setting import PoolTerms, Setting

Item = tuple[int, int]  # a request and a position in its chain
Point = tuple[float, float, float, float, float]  # unserved, then the four objectives


class Bin:
    """An instance."""

    __slots__ = ("items", "mbps")

    def __init__(self, items: dict[Item, float], mbps: float) -> None:
        self.items, self.mbps = items, mbps


class Assignment(NamedTuple):
    sites: Sequence[int]
    arcs: tuple[int, ...]
    hops: list[int]  # of each stop
    delay: float  # of the links


class Snapshot(NamedTuple):
    assignments: list[Optional[Assignment]]
    pools: list[list[Bin]]


class Solution:
    """Always within every limit; a request that does not fit is unserved.

    A move copies each pool that it touches, so that undoing it and taking a snapshot are both cheap.
    """

    def __init__(self, setting: Setting, snapshot: Snapshot | None = None) -> None:
        self.setting = setting
        self.assignments: list[Assignment | None] = [None] * len(setting.requests)
        self.pools: list[list[Bin]] = [[] for _ in setting.terms]
        self.stocks, self.bandwidth = list(setting.stocks), list(setting.bandwidth)
        self.unserved = sum(max(1, len(request.pools)) for request in setting.requests)
        self.delay, self.hops, self.instances, self.cpu = 0.0, 0, 0, 0.0
        self.opened: list[int] = []  # the pools that gained an instance in this move
        self._old_pools: dict[int, list[Bin]] = {}
        self._old_assignments: dict[int, Assignment | None] = {}
        if snapshot is not None:
            for number, assignment in enumerate(snapshot.assignments):
                self._route(number, assignment)
            for pool, bins in enumerate(snapshot.pools):
                self._replace(pool, bins)
            self.keep()

    @property
    def point(self) -> Point:
        # Rounded, so that what adding and subtracting leaves over does not look like progress.
        return self.unserved, round(self.delay, 6), self.hops, self.instances, round(self.cpu, 6)

    def snapshot(self) -> Snapshot:
        return Snapshot(list(self.assignments), list(self.pools))

    def keep(self) -> None:
        self._old_pools, self._old_assignments, self.opened = {}, {}, []

    def undo(self) -> None:
        for number, assignment in self._old_assignments.items():
            self._route(number, assignment)
        for pool, bins in self._old_pools.items():
            self._replace(pool, bins)
        self.keep()

    def _count(self, terms: PoolTerms, more: int) -> None:
        self.instances += more
        self.cpu += more * terms.cpu
        for stock, amount in terms.needs:
            self.stocks[stock] -= more * amount

    def _replace(self, pool: int, bins: list[Bin]) -> None:
        if len(bins) != len(self.pools[pool]):
            self._count(self.setting.terms[pool], len(bins) - len(self.pools[pool]))
        self.pools[pool] = bins

    def _own(self, pool: int) -> list[Bin]:
        if pool not in self._old_pools:
            old = self._old_pools[pool] = self.pools[pool]
            self.pools[pool] = [Bin(each.items.copy(), each.mbps) for each in old]
        return self.pools[pool]

    def _route(self, number: int, new: Assignment | None) -> bool:
        """Changes a request's route. False if that overloads a link."""
        request, old, fits = self.setting.requests[number], self.assignments[number], True
        self._old_assignments.setdefault(number, old)
        self.assignments[number] = new
        for assignment, sign in ((old, -1), (new, 1)):
            if assignment is None:
                continue
            self.unserved -= sign * (len(request.pools) or 1)
            self.delay += sign * (assignment.delay + request.processing)
            self.hops += sign * len(assignment.arcs)
            if self.setting.counts_bandwidth:
                left, demand = self.bandwidth, request.demand
                for back, mbps in ((0, sign * demand.rate_mbps), (1, sign * demand.reply_mbps)):
                    for arc in assignment.arcs if mbps else ():
                        left[arc ^ back] = spare = left[arc ^ back] - mbps
                        if spare < 0 < sign:
                            fits = False
        return fits

    def has_room(self, pool: int, mbps: float) -> bool:
        terms = self.setting.terms[pool]
        for each in self.pools[pool]:
            if each.mbps + mbps <= terms.mbps and len(each.items) + 1 <= terms.flows:
                return True
        return False

    def can_open(self, pool: int, mbps: float) -> bool:
        terms = self.setting.terms[pool]
        for stock, amount in terms.needs:
            if amount > self.stocks[stock]:
                return False
        return mbps <= terms.mbps and terms.flows >= 1

    def _first_fit(self, bins: list[Bin], terms: PoolTerms, item: Item, mbps: float) -> bool:
        request = self.setting.requests[item[0]]
        for each in bins:
            if each.mbps + mbps <= terms.mbps and len(each.items) + 1 <= terms.flows:
                if request.demand.distinct and any(
                    (item[0], at) in each.items for at in range(len(request.pools))
                ):
                    continue
                each.items[item] = mbps
                each.mbps += mbps
                return True
        return False

    def _unpack(self, number: int, sites: Sequence[int]) -> None:
        for position, (first, site) in enumerate(zip(self.setting.requests[number].pools, sites)):
            bins = self._own(first + site)
            for each in bins:
                if (number, position) in each.items:
                    each.mbps -= each.items.pop((number, position))
                    if not each.items:
                        bins.remove(each)
                        self._count(self.setting.terms[first + site], -1)
                    break

    def unassign(self, number: int) -> None:
        assignment = self.assignments[number]
        if assignment is not None:
            self._unpack(number, assignment.sites)
            self._route(number, None)

    def _trace(self, number: int, sites: Sequence[int]) -> Assignment | None:
        setting, request = self.setting, self.setting.requests[number]
        arcs: tuple[int, ...] = ()
        here, delay, hops = request.start, 0.0, []
        for node in (*[setting.nodes[site] for site in sites], request.goal):
            if node != here:
                leg = setting.paths.segment(here, node)
                if leg is None:
                    return None
                arcs, delay, here = arcs + leg[0], delay + leg[1], node
            hops.append(len(arcs))
        return Assignment(sites, arcs, hops[:-1], delay) if delay <= request.allowed else None

    def assign(self, number: int, sites: Sequence[int]) -> bool:
        """Serves an unserved request at these sites. If that would break a limit, it stays unserved."""
        request, assignment = self.setting.requests[number], self._trace(number, sites)
        if assignment is None:
            return False
        fits, opened = self._route(number, assignment), []
        for position, (first, site) in enumerate(zip(request.pools, sites)):
            pool, item = first + site, (number, position)
            terms, bins = self.setting.terms[pool], self._own(pool)
            if fits and not self._first_fit(bins, terms, item, request.mbps):
                fits = self.can_open(pool, request.mbps)
                if fits:
                    bins.append(Bin({item: request.mbps}, request.mbps))
                    self._count(terms, 1)
                    opened.append(pool)
        if fits:
            self.opened += opened
        else:
            self.unassign(number)
        return fits

    def repack(self) -> None:
        """Packs anew, largest first, each touched pool whose load might fit into one instance fewer."""
        for pool in self._old_pools:
            bins, terms = self.pools[pool], self.setting.terms[pool]
            fewer = len(bins) - 1
            if fewer < 1 or sum([each.mbps for each in bins]) > fewer * terms.mbps:
                continue
            if terms.flows < inf and sum(len(each.items) for each in bins) > fewer * int(terms.flows):
                continue
            packed: list[Bin] = []
            items = [entry for each in bins for entry in each.items.items()]
            for item, mbps in sorted(items, key=lambda entry: -entry[1]):
                if not self._first_fit(packed, terms, item, mbps):
                    packed.append(Bin({item: mbps}, mbps))
            if len(packed) < len(bins):
                self._replace(pool, packed)


def spell_out(setting: Setting, snapshot: Snapshot) -> tuple[list[Instance], list[Route]]:
    topology = setting.topology
    instances: list[Instance] = []
    serving = {}
    for terms, bins in zip(setting.terms, snapshot.pools):
        for each in bins:
            function, node = setting.functions[terms.function], topology.names[setting.nodes[terms.site]]
            instances.append(Instance(id=f"{function}-{len(instances) + 1}", function=function, node=node))
            serving.update(dict.fromkeys(each.items, instances[-1].id))
    routes = [
        Route(
            demand=request.demand.id,
            walk=topology.walk_along(request.demand.src, assignment.arcs),
            stops=[Stop(instance=serving[number, at], hop=hop) for at, hop in enumerate(assignment.hops)],
        )
        for number, (request, assignment) in enumerate(zip(setting.requests, snapshot.assignments))
        if assignment is not None
    ]
    return instances, routes
