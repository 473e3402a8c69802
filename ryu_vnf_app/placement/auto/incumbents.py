"""Encodes the incumbent routes: those that the demands have in the running plan.

A search may keep a demand on its incumbent route for free, and pays `move_cost` for any other.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from ryu_vnf_app.model import Route
from ryu_vnf_app.model.validation import TOLERANCE
from ryu_vnf_app.placement.auto.core.arrays import INCUMBENT, INF, Array, Routes
from ryu_vnf_app.placement.auto.graph import Walk, record
from ryu_vnf_app.placement.auto.pricing import MOVE_TIES, Priced
from ryu_vnf_app.placement.auto.searcher import new_routes
from ryu_vnf_app.placement.options import Options


def with_incumbents(priced: Priced, options: Options) -> tuple[Priced, Routes]:
    """The priced problem with the incumbent routes' paths added, and routes to start a search from.

    Also sets the price of moving each demand. Even if that is 0, a demand moves only for a gain.
    """
    encoding, demands = priced.encoding, priced.model.demands
    names = [demand.id for demand in encoding.problem.demands]
    move_cost = max(options.move_cost, MOVE_TIES * priced.model.terms["tie"][0])
    prices = (move_cost + options.move_surcharges.get(name, 0) for name in names)
    demands["move_cost"] = [price * (name in encoding.previous_routes) for name, price in zip(names, prices)]
    demands["keep"] = [name in options.keep for name in names]
    incumbents = _Incumbents(priced)
    for number, name in enumerate(names):
        if name in encoding.previous_routes:
            incumbents.add(number, encoding.previous_routes[name])
    paths, segments = record(priced.model.network, priced.paths, incumbents.walks)
    for holder, index, path in zip(incumbents.holders, incumbents.indices, segments.tolist()):
        holder[index] = path
    return replace(priced, paths=paths), incumbents.routes


class _Incumbents:
    """Builds the INCUMBENT version of the routes.

    A demand's instances are noted if they can still serve it. It is `on_incumbent` if its walks hold too.
    """

    def __init__(self, priced: Priced) -> None:
        self.encoding, self.model = priced.encoding, priced.model
        self.routes = new_routes(priced.model)
        self.slot_of = {instance.id: slot for slot, instance in self.encoding.running.items()}
        self.arc_costs = self.model.network.arcs["cost"].tolist()
        self.arc_lengths: list[float] = self.model.network.arcs["length"].tolist()
        self.per_length: list[float] = self.model.demands["per_length"].tolist()
        self.arc_delays = self.model.network.arcs["delay"].tolist()
        self.function_costs = dict(zip(self.encoding.function_names, self.model.functions["cost"].tolist()))
        self.layouts = self.model.demands[["first_part", "first_stop", "first_place", "width"]].tolist()
        self.unserved = float(self.model.terms["unserved"][0])
        self.placed, self.parts, self.stops = (array[INCUMBENT] for array in self.routes)
        self.part_segments, self.stop_segments = self.parts["segment"], self.stops["segment"]
        # The segments, and where their numbers go once they are in the trie.
        self.walks: list[Walk] = []
        self.holders: list[Array] = []
        self.indices: list[int] = []

    def add(self, number: int, routes: Sequence[Route]) -> None:
        demand = self.encoding.problem.demands[number]
        if (
            abs(sum(route.share for route in routes) - 1) > TOLERANCE
            or min(route.share for route in routes) <= 0
        ):
            return
        if len(routes) > 1 and not demand.splittable:
            return
        if all(self._add_stops(number, part, route) for part, route in enumerate(routes)):
            cost = sum(route.share * self._add_walk(number, part, route) for part, route in enumerate(routes))
            partial = any(len(route.stops) < len(demand.chain) for route in routes)
            self.placed[number] = (len(routes), cost, cost < INF, partial)

    def _add_stops(self, number: int, part: int, route: Route) -> bool:
        demand, encoding = self.encoding.problem.demands[number], self.encoding
        slots = [self.slot_of.get(stop.instance, -1) for stop in route.stops]
        if -1 in slots or (demand.distinct and len(set(slots)) < len(slots)):
            return False
        if not demand.is_served_by([encoding.running[slot].function for slot in slots]):
            return False
        _, first_stop, first_place, width = self.layouts[number]
        place = 0
        for at, (slot, stop) in enumerate(zip(slots, route.stops)):
            site = encoding.graph.index[encoding.running[slot].node]
            if demand.pinned:
                earliest = stop.hop if route.walk == demand.path else 0
                ahead = range(first_place + place, first_place + width)
                found = [
                    at for at in ahead if encoding.places[at] == site and encoding.place_hops[at] >= earliest
                ]
                if not found:
                    return False
                place = found[0] - first_place
            self.stops[first_stop + part * len(demand.chain) + at] = (
                slot,
                place if demand.pinned else site,
                0,
            )
        self.parts[self.layouts[number][0] + part] = (len(slots), 0, route.share, 0.0)
        return True

    def _add_walk(self, number: int, part: int, route: Route) -> float:
        """Returns its cost for a whole share, which is infinite if it no longer holds."""
        demand, graph, walk = self.encoding.problem.demands[number], self.encoding.graph, route.walk
        arcs, hops = graph.arcs_along(walk), [stop.hop for stop in route.stops]
        instances = [self.encoding.running[self.slot_of[stop.instance]] for stop in route.stops]
        if (
            arcs is None
            or walk[:1] + walk[-1:] != [demand.src, demand.dst]
            or (demand.pinned and walk != demand.path)
        ):
            return INF
        if hops != sorted(hops) or any(not 0 <= hop < len(walk) for hop in hops):
            return INF
        if any(walk[hop] != instance.node for hop, instance in zip(hops, instances)):
            return INF
        functions = self.encoding.problem.functions
        delay = sum(self.arc_delays[arc] for arc in arcs) + sum(
            functions[each.function].delay_ms for each in instances
        )
        if demand.max_delay_ms is not None and delay > demand.max_delay_ms * (1 + TOLERANCE / 2):
            return INF
        self._add_segments(number, part, walk, arcs, [] if demand.pinned else hops)
        cost: float = sum(self.arc_costs[arc] for arc in arcs) + self.unserved * (
            len(demand.chain) - len(hops)
        )
        cost += self.per_length[number] * sum(self.arc_lengths[arc] for arc in arcs)
        for instance in instances:
            cost += (
                self.model.detour_cost[number, graph.index[instance.node]]
                + self.function_costs[instance.function]
            )
        self.parts["cost"][self.layouts[number][0] + part] = cost
        return cost

    def _add_segments(
        self, number: int, part: int, walk: list[str], arcs: list[int], hops: list[int]
    ) -> None:
        first_part, first_stop, _, _ = self.layouts[number]
        index, length = self.encoding.graph.index, len(self.encoding.problem.demands[number].chain)
        backwards = [arc ^ 1 for arc in reversed(arcs[: hops[0]])] if hops else arcs
        self.walks.append((index[walk[hops[0] if hops else 0]], backwards))
        self.holders.append(self.part_segments)
        self.indices.append(first_part + part)
        for at, (start, end) in enumerate(zip(hops, [*hops[1:], len(arcs)])):
            self.walks.append((index[walk[start]], arcs[start:end]))
            self.holders.append(self.stop_segments)
            self.indices.append(first_stop + part * length + at)
