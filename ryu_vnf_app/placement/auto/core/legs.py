"""The paths between the chosen stops of a part: cheap, within the delay bound, and around full links."""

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
from ryu_vnf_app.placement.auto.core.ledger import first_stop, leg_count, leg_of, load_leg
from ryu_vnf_app.placement.auto.core.paths import detour, load_path, traffic_of

DETOUR_EFFORT = 8  # in steps of the depth-first search


@inline
def _set_leg(routes: Routes, demand: Row, part: int, leg: int, path: int) -> None:
    if leg == 0:
        routes.parts[CURRENT, demand.first_part + part].leg = path
    else:
        routes.stops[CURRENT, first_stop(demand, part) + leg - 1].leg = path


@kernel
def _ends(routes: Routes, demand: Row, part: int, leg: int) -> tuple[int, int]:
    """The root and the far end of a leg. Only sites have tables, so the first leg leads backwards."""
    stops, first = routes.parts[CURRENT, demand.first_part + part].stops, first_stop(demand, part)
    if stops == 0:
        return demand.src, demand.dst
    if leg == 0:
        return routes.stops[CURRENT, first].place, demand.src
    end = demand.dst if leg == stops else routes.stops[CURRENT, first + leg].place
    return routes.stops[CURRENT, first + leg - 1].place, end


@kernel
def _choose(choices: Array, trie: Array, routes: Routes, demand: Row, part: int, slack: float) -> float:
    """Takes the cheapest path for each leg, then buys speed where it is cheapest. Returns the slack left."""
    legs = leg_count(routes, demand, part)
    for leg in range(legs):
        root, end = _ends(routes, demand, part, leg)
        path = choices[root, end, 0]
        _set_leg(routes, demand, part, leg, path)
        if path == NONE:
            return -INF
        slack -= trie[path].delay
    while slack < 0:
        best, best_leg, best_path = INF, NONE, NONE
        for leg in range(legs):
            root, end = _ends(routes, demand, part, leg)
            now = trie[leg_of(routes, demand, part, leg)]
            for choice in range(1, choices.shape[2]):
                path = choices[root, end, choice]
                gain = min(now.delay - trie[path].delay, -slack)
                if gain > 0 and (trie[path].cost - now.cost) / gain < best:
                    best, best_leg, best_path = (trie[path].cost - now.cost) / gain, leg, path
        if best_leg == NONE:
            break
        slack += trie[leg_of(routes, demand, part, best_leg)].delay - trie[best_path].delay
        _set_leg(routes, demand, part, best_leg, best_path)
    return slack


@inline
def _go_around(model: Model, search: Search, demand: Row, part: int, leg: int, allowed: float) -> int:
    """The cheapest path with room or, if that takes longer than `allowed`, the fastest."""
    record, terms = search.routes.parts[CURRENT, demand.first_part + part], model.terms[0]
    traffic = traffic_of(demand, record.share, leg == 0 and record.stops > 0)
    ends = _ends(search.routes, demand, part, leg)
    for per_ms in (0.0, terms.unit * 1e6):
        search.status[0].effort += DETOUR_EFFORT
        path = detour(model.network, search.paths, search.used, ends, traffic, per_ms, terms.tie)
        if path == NONE or search.paths.trie[path].delay <= allowed:
            return path
    return int(NONE)


@kernel
def lay_legs(model: Model, search: Search, number: int, part: int) -> tuple[int, float]:
    """Books legs for a part whose stops are booked.

    Returns how many it booked, and the cost of all for a whole share, which is infinite if one is missing.
    """
    demand, routes, trie = model.demands[number], search.routes, search.paths.trie
    record, slack, cost = routes.parts[CURRENT, demand.first_part + part], demand.slack, 0.0
    for stop in range(record.stops if demand.best_effort else 0):
        slot = search.slots[routes.stops[CURRENT, first_stop(demand, part) + stop].slot]
        slack -= model.functions[model.facilities[slot.facility].function].delay
    if demand.pinned:
        record.leg = demand.path
    else:
        slack = _choose(model.choices, trie, routes, demand, part, slack)
    if not slack >= 0:
        return 0, INF
    for leg in range(leg_count(routes, demand, part)):
        attempts = 2 if model.terms[0].network_limited else 0
        while attempts:
            exceeded = load_leg(model, search, demand, part, leg, record.share)
            if exceeded == NONE:
                break
            load_leg(model, search, demand, part, leg, -record.share)
            search.tracks[number].blocker = exceeded
            attempts -= 1
            if demand.pinned or attempts == 0:
                return leg, INF
            slack += trie[leg_of(routes, demand, part, leg)].delay
            path = _go_around(model, search, demand, part, leg, slack)
            if path == NONE:
                return leg, INF
            slack -= trie[path].delay
            _set_leg(routes, demand, part, leg, path)
        cost += trie[leg_of(routes, demand, part, leg)].cost
    return leg_count(routes, demand, part), cost


@kernel
def spare_share(model: Model, search: Search, demand: Row, part: int) -> float:
    """How much more of the demand the links of a booked part could carry."""
    network, trie, spare = model.network, search.paths.trie, INF
    legs = leg_count(search.routes, demand, part)
    for leg in range(legs):
        there, back, _ = traffic_of(demand, 1.0, leg == 0 and legs > 1)
        load_path(network, trie, search.probe, leg_of(search.routes, demand, part, leg), (there, back, 0.0))
    for leg in range(legs):
        path = leg_of(search.routes, demand, part, leg)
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
        for leg in range(leg_count(search.routes, demand, part)):
            path = leg_of(search.routes, demand, part, leg)
            while path != NONE:
                if trie[path].arc >> 1 == limit >> 1 or len(model.network.arcs) + trie[path].node == limit:
                    return True
                path = trie[path].parent
    return False
