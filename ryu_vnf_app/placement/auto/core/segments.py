"""Segments, the paths between the stops of a part: cheap, within the delay bound, and around full links."""

from __future__ import annotations

from ryu_vnf_app.placement.auto.core.arrays import (
    CURRENT,
    INF,
    NONE,
    PADDING,
    Array,
    Model,
    Routes,
    Row,
    Search,
)
from ryu_vnf_app.placement.auto.core.jit import inline, kernel
from ryu_vnf_app.placement.auto.core.paths import cost_for, detour, load_path, traffic_of
from ryu_vnf_app.placement.auto.core.usage import first_stop, load_segment, segment_count, segment_of

DETOUR_EFFORT = 8  # in steps of the depth-first search


@inline
def _set_segment(routes: Routes, demand: Row, part: int, segment: int, path: int) -> None:
    if segment == 0:
        routes.parts[CURRENT, demand.first_part + part].segment = path
    else:
        routes.stops[CURRENT, first_stop(demand, part) + segment - 1].segment = path


@kernel
def _ends(routes: Routes, demand: Row, part: int, segment: int) -> tuple[int, int]:
    """The root and the far end of a segment. Only sites have tables, so the first segment leads backwards."""
    stops, first = routes.parts[CURRENT, demand.first_part + part].stops, first_stop(demand, part)
    if stops == 0:
        return demand.src, demand.dst
    if segment == 0:
        return routes.stops[CURRENT, first].place, demand.src
    end = demand.dst if segment == stops else routes.stops[CURRENT, first + segment].place
    return routes.stops[CURRENT, first + segment - 1].place, end


@kernel
def _choose(choices: Array, trie: Array, routes: Routes, demand: Row, part: int, slack: float) -> float:
    """Takes each segment's cheapest path, then buys speed where it is cheapest. Returns the slack left."""
    segments = segment_count(routes, demand, part)
    for segment in range(segments):
        root, end = _ends(routes, demand, part, segment)
        path = choices[root, end, 0]
        _set_segment(routes, demand, part, segment, path)
        if path == NONE:
            return -INF
        slack -= trie[path].delay
    while slack < 0:
        best, best_segment, best_path = INF, NONE, NONE
        for segment in range(segments):
            root, end = _ends(routes, demand, part, segment)
            now = trie[segment_of(routes, demand, part, segment)]
            for choice in range(1, choices.shape[2]):
                path = choices[root, end, choice]
                gain = min(now.delay - trie[path].delay, -slack)
                extra = cost_for(demand, trie[path]) - cost_for(demand, now)
                if gain > 0 and extra / gain < best:
                    best, best_segment, best_path = extra / gain, segment, path
        if best_segment == NONE:
            break
        slack += trie[segment_of(routes, demand, part, best_segment)].delay - trie[best_path].delay
        _set_segment(routes, demand, part, best_segment, best_path)
    return slack


@inline
def _go_around(model: Model, search: Search, demand: Row, part: int, segment: int, allowed: float) -> int:
    """The cheapest path with room or, if that takes longer than `allowed`, the fastest."""
    record, terms = search.routes.parts[CURRENT, demand.first_part + part], model.terms[0]
    traffic = traffic_of(demand, record.share, segment == 0 and record.stops > 0)
    ends = _ends(search.routes, demand, part, segment)
    for per_ms in (0.0, terms.unit * 1e6):
        search.status[0].effort += DETOUR_EFFORT
        path = detour(model.network, search.paths, search.used, demand, ends, traffic, per_ms, terms.tie)
        if path == NONE or search.paths.trie[path].delay <= allowed:
            return path
    return int(NONE)


@kernel
def route_segments(model: Model, search: Search, number: int, part: int) -> tuple[int, float]:
    """Finds and books the segments of a part whose stops are booked.

    Returns how many it booked, and the cost of all for a whole share, which is infinite if one is missing.
    """
    demand, routes, trie = model.demands[number], search.routes, search.paths.trie
    record, slack, cost = routes.parts[CURRENT, demand.first_part + part], demand.slack, 0.0
    for stop in range(record.stops if demand.best_effort else 0):
        slot = search.slots[routes.stops[CURRENT, first_stop(demand, part) + stop].slot]
        slack -= model.functions[model.facilities[slot.facility].function].delay
    if demand.pinned:
        record.segment = demand.path
    else:
        slack = _choose(model.choices[demand.table], trie, routes, demand, part, slack)
    if not slack >= 0:
        return 0, INF
    for segment in range(segment_count(routes, demand, part)):
        attempts = 2 if model.terms[0].network_limited else 0
        while attempts:
            exceeded = load_segment(model, search, demand, part, segment, record.share)
            if exceeded == NONE:
                break
            load_segment(model, search, demand, part, segment, -record.share)
            search.demand_states[number].blocker = exceeded
            attempts -= 1
            if demand.pinned or attempts == 0:
                return segment, INF
            slack += trie[segment_of(routes, demand, part, segment)].delay
            path = _go_around(model, search, demand, part, segment, slack)
            if path == NONE:
                return segment, INF
            slack -= trie[path].delay
            _set_segment(routes, demand, part, segment, path)
        cost += cost_for(demand, trie[segment_of(routes, demand, part, segment)])
    return segment_count(routes, demand, part), cost


@kernel
def spare_share(model: Model, search: Search, demand: Row, part: int) -> float:
    """How much more of the demand the links of a booked part could carry."""
    network, trie, spare = model.network, search.paths.trie, INF
    segments = segment_count(search.routes, demand, part)
    for segment in range(segments):
        there, back, _ = traffic_of(demand, 1.0, segment == 0 and segments > 1)
        load_path(
            network, trie, search.probe, segment_of(search.routes, demand, part, segment), (there, back, 0.0)
        )
    for segment in range(segments):
        path = segment_of(search.routes, demand, part, segment)
        while trie[path].parent != NONE:
            for arc in (trie[path].arc, trie[path].arc ^ 1):
                if search.probe[arc] > 0:
                    spare = min(
                        spare, (network.limits[arc] * (1 - PADDING) - search.used[arc]) / search.probe[arc]
                    )
                search.probe[arc] = 0.0
            path = trie[path].parent
    return spare


@kernel
def crosses(model: Model, search: Search, number: int, limit: int) -> bool:
    """Whether a demand uses the link or the switch that has this limit."""
    demand, trie = model.demands[number], search.paths.trie
    for part in range(search.routes.placed[CURRENT, number].parts):
        for segment in range(segment_count(search.routes, demand, part)):
            path = segment_of(search.routes, demand, part, segment)
            while path != NONE:
                if trie[path].arc >> 1 == limit >> 1 or len(model.network.arcs) + trie[path].node == limit:
                    return True
                path = trie[path].parent
    return False
