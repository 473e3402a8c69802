"""What the current routes take from instances, sites, links and switches, and what they cost."""

from __future__ import annotations

from ryu_vnf_app.placement.auto.core.arrays import CURRENT, NONE, Model, Routes, Row, Search
from ryu_vnf_app.placement.auto.core.jit import inline, kernel
from ryu_vnf_app.placement.auto.core.paths import load_path, traffic_of


@inline
def first_stop(demand: Row, part: int) -> int:
    """The index of a part's first stop in `Routes.stops`."""
    return int(demand.first_stop + part * demand.length)


@inline
def segment_of(routes: Routes, demand: Row, part: int, segment: int) -> int:
    """The path of one segment of a part, as its number in the trie."""
    if segment == 0:
        return int(routes.parts[CURRENT, demand.first_part + part].segment)
    return int(routes.stops[CURRENT, first_stop(demand, part) + segment - 1].segment)


@inline
def has_resources(model: Model, search: Search, facility: int, copies: int) -> bool:
    """Whether the site has the resources for `copies` more instances."""
    site = model.facilities[facility].site
    for kind in range(model.room.shape[1]):
        if search.taken[site, kind] + copies * model.needs[facility, kind] > model.room[site, kind]:
            return False
    return True


@inline
def _count_instance(model: Model, search: Search, slot: Row, change: int) -> None:
    facility = model.facilities[slot.facility]
    search.facility_states[slot.facility].copies += change
    search.licences[facility.function] += change
    for kind in range(model.room.shape[1]):
        search.taken[facility.site, kind] += change * model.needs[slot.facility, kind]
    search.status[0].cost += change * (facility.cost + (0.0 if slot.running else model.terms[0].start_cost))


@kernel
def take_stop(model: Model, search: Search, demand: Row, stop: int, share: float) -> None:
    """Adds a share of a demand to the instance of a stop, and opens the instance if it was unused."""
    number = search.routes.stops[CURRENT, stop].slot
    slot, status = search.slots[number], search.status[0]
    facility = model.facilities[slot.facility]
    if slot.users == 0:
        _count_instance(model, search, slot, 1)
        state = search.facility_states[slot.facility]
        state.span = max(state.span, number - facility.first_slot + 1)
        slot.position, search.open_slots[status.open] = status.open, number
        status.open += 1
    else:
        search.users[slot.first_user].before = stop
    search.users[stop].before, search.users[stop].after, slot.first_user = NONE, slot.first_user, stop
    slot.users += 1
    slot.load += share * demand.load
    slot.flows += share
    search.used[len(model.network.arcs) + facility.site] += demand.rules


@inline
def release_stop(model: Model, search: Search, demand: Row, stop: int, share: float) -> None:
    """Undoes `take_stop`, and closes the instance if that was its last user."""
    slot, user = search.slots[search.routes.stops[CURRENT, stop].slot], search.users[stop]
    if user.before == NONE:
        slot.first_user = user.after
    else:
        search.users[user.before].after = user.after
    if user.after != NONE:
        search.users[user.after].before = user.before
    slot.users -= 1
    slot.load -= share * demand.load
    slot.flows -= share
    search.used[len(model.network.arcs) + model.facilities[slot.facility].site] -= demand.rules
    if slot.users == 0:
        slot.load = slot.flows = 0.0
        _count_instance(model, search, slot, -1)
        search.status[0].open -= 1
        last = search.open_slots[search.status[0].open]
        search.open_slots[slot.position], search.slots[last].position = last, slot.position


@inline
def anchor_of(model: Model, search: Search, demand: Row, part: int) -> int:
    """The node that a part's first segment is rooted at. No segment counts its visit."""
    if demand.pinned or search.routes.parts[CURRENT, demand.first_part + part].stops == 0:
        return int(demand.src)
    return int(search.routes.stops[CURRENT, first_stop(demand, part)].place)


@kernel
def load_segment(model: Model, search: Search, demand: Row, part: int, segment: int, share: float) -> int:
    """Adds a share of a demand to a segment's links and switches. A negative share takes it off.

    Returns a limit that is now exceeded, or NONE.
    """
    stops = search.routes.parts[CURRENT, demand.first_part + part].stops
    traffic = traffic_of(demand, share, segment == 0 and stops > 0 and not demand.pinned)
    path = segment_of(search.routes, demand, part, segment)
    exceeded = load_path(model.network, search.paths.trie, search.used, path, traffic)
    if segment == 0:
        anchor = len(model.network.arcs) + anchor_of(model, search, demand, part)
        search.used[anchor] += traffic[2]
        if search.used[anchor] > model.network.limits[anchor]:
            exceeded = anchor
    return exceeded


@inline
def segment_count(routes: Routes, demand: Row, part: int) -> int:
    """The number of segments of a part. A pinned path is one segment, whatever its stops."""
    return 1 if demand.pinned else int(routes.parts[CURRENT, demand.first_part + part].stops) + 1


@kernel
def take_part(model: Model, search: Search, demand: Row, part: int) -> bool:
    """Books a part, whether it fits or not. Returns whether the links and switches have room for it."""
    record, fits = search.routes.parts[CURRENT, demand.first_part + part], True
    for stop in range(record.stops):
        take_stop(model, search, demand, first_stop(demand, part) + stop, record.share)
    if model.terms[0].network_limited:
        for segment in range(segment_count(search.routes, demand, part)):
            fits &= load_segment(model, search, demand, part, segment, record.share) == NONE
    return fits


@kernel
def release_part(model: Model, search: Search, demand: Row, part: int, stops: int, segments: int) -> None:
    """Frees the first `stops` stops and `segments` segments of a part."""
    share = search.routes.parts[CURRENT, demand.first_part + part].share
    for stop in range(stops):
        release_stop(model, search, demand, first_stop(demand, part) + stop, share)
    for segment in range(segments if model.terms[0].network_limited else 0):
        load_segment(model, search, demand, part, segment, -share)


@inline
def release_whole(model: Model, search: Search, demand: Row, part: int) -> None:
    """Frees all stops and segments of a part."""
    stops = search.routes.parts[CURRENT, demand.first_part + part].stops
    release_part(model, search, demand, part, stops, segment_count(search.routes, demand, part))


@kernel
def release_demand(model: Model, search: Search, number: int) -> None:
    """Takes a demand off the network and out of the cost."""
    placed = search.routes.placed[CURRENT, number]
    for part in range(placed.parts):
        release_whole(model, search, model.demands[number], part)
    search.status[0].cost -= placed.cost
    placed.parts, placed.cost = 0, 0.0


@kernel
def copy_routes(routes: Routes, demand: Row, number: int, source: int, target: int) -> None:
    """Copies a demand's routes from one version to another, without booking them."""
    routes.placed[target, number] = routes.placed[source, number]
    parts = routes.placed[source, number].parts
    for part in range(demand.first_part, demand.first_part + parts):
        routes.parts[target, part] = routes.parts[source, part]
    for stop in range(demand.first_stop, first_stop(demand, parts)):
        routes.stops[target, stop] = routes.stops[source, stop]


@kernel
def restore(model: Model, search: Search, number: int, version: int) -> bool:
    """Gives a released demand its routes of another version. Returns whether links and switches have room."""
    copy_routes(search.routes, model.demands[number], number, version, CURRENT)
    placed, fits = search.routes.placed[CURRENT, number], True
    for part in range(placed.parts):
        fits &= take_part(model, search, model.demands[number], part)
    search.status[0].cost += placed.cost
    return fits


@inline
def is_overloaded(model: Model, slot: Row) -> bool:
    facility = model.facilities[slot.facility]
    return bool(slot.load > facility.capacity or slot.flows > facility.max_flows)
