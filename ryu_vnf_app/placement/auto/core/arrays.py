"""A problem and a search as flat arrays of records, and the terms that the whole planner uses.

Sites are the first nodes. A *facility* is one function at one site, numbered `function * sites + site`, and a
*slot* is room for one instance of it. A *request* is one step of one demand's chain. A *place* is where a
demand may stop: any site, or a site on its pinned path. Link `i` has the arcs `2 * i` and `2 * i + 1`.

A *part* is one share of a demand with its route, and a *segment* is the path between two stops, or a stop and
an end. For example, a demand from A to D that stops at B and C has the segments A-B, B-C and C-D. To *book* a
part is to add its load to its instances, links and switches.

A demand's *incumbent route* is the one that it has in the running plan. The best solution that the search has
found is called *best*, never incumbent.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Row = Any  # one record of an array


def _constants(count: int, first: int = 0) -> list[Any]:
    # Numba compiles a callee again for each plain int that it is called with, but not for NumPy's.
    return list(np.arange(first, first + count, dtype=np.int64))


def _record(whole: str = "", real: str = "", flags: str = "") -> np.dtype[Any]:
    kinds = ((whole, np.int64), (real, np.float64), (flags, np.bool_))
    return np.dtype([(name, kind) for names, kind in kinds for name in names.split()], align=True)


INF = np.inf
PADDING = 1e-11  # limits are this much wider than given, against rounding
STOP_HERE, SKIP, NONE, ZERO, ONE = _constants(5, first=-3)

# LOOSE: any order, where the order cannot change the cost, so each step is chosen alone.
IN_ORDER, ANY_ORDER, LOOSE = _constants(3)

# The versions of the routes: as they are, before this move, the best seen, and the incumbent ones.
CURRENT, SAVED, BEST, INCUMBENT = _constants(4)

# What `entries.advance` can be asked to do.
PLACE, ADOPT, RETURN_TO_BEST, ANNEAL, POLISH = _constants(5)

# `cost` is what it costs every demand. `length` is its link's own cost, on which the `traffic` term is paid.
ARC = _record("tail head", "cost delay length")
# A path is a node of a trie: its last arc, and the path before that. Path `i` is node `i` alone.
PATH = _record("node arc parent child sibling", "cost delay length")
REACHED = _record("arc path", "distance")
HEAP_ITEM = _record("item", "key")

DEMAND = _record(
    "src dst length order relaxed_order rules path width most_parts table"
    " first_request first_place first_part first_stop first_multiplier",
    # `slack`: the delay left for free segments and optional functions. `direct`: its cost with no stop.
    # `least_cost`: its cost if every instance were free. `penalty`: the cost of rejecting it.
    # `scale`: times the distances of its `table`, a lower bound on its own. `per_length`: for `traffic`.
    "rate reply load slack direct least_cost penalty move_cost scale per_length",
    "pinned splittable best_effort distinct must_route keep",
)
REQUEST = _record("demand function")
# A `cover` is the number of instances that a function's load needs; see `pricing._set_covers`.
FUNCTION = _record("licences first_requester requesters", "delay cost cover cover_per_mbps cover_per_flow")
FACILITY = _record("function site first_slot slots most", "cost capacity max_flows")
# The scalars of a model.
# `unit` is a typical price of an instance. `tie` is a price too small to matter, for breaking ties.
TERMS = _record("sites", "unserved start_cost unit tie", "network_limited")


class Network(NamedTuple):
    """The directed graph, with the limits of its links and switches."""

    arcs: Array
    first_out: Array  # by node, into `out`
    out: Array  # arcs, grouped by tail
    limits: Array  # the bandwidth of each arc, then the rules of each node


class Paths(NamedTuple):
    """A trie of paths, in which a path is one number, and scratch space to find more."""

    trie: Array
    size: Array  # one number: how much of the trie is in use
    reached: Array  # by node, for Dijkstra's algorithm
    heap: Array


class Model(NamedTuple):
    """A problem under one set of weights. Kernels only read it, so searches can share it."""

    terms: Array
    demands: Array
    requests: Array
    requesters: Array  # demands, grouped by the functions that they ask for
    functions: Array
    facilities: Array
    needs: Array  # [facility, kind of resource]; each site numbers its own kinds
    room: Array  # [site, kind of resource]
    places: Array  # the site of each place
    detour_cost: Array  # [demand, site]: of a stop there; infinite if the site is out of reach
    distance: Array  # [table, root, node]: the least cost of a path. Roots are the sites and some sources
    fastest: Array  # [root, node]: the least delay
    choices: Array  # [table, root, node, i]: paths from the cheapest to the fastest
    network: Network


class Layers(NamedTuple):
    """Scratch space for the layered graph of one demand."""

    price: Array  # [step, place]
    skip: Array  # [step]: the price of leaving it out
    delay: Array  # [step]: what it takes from the slack of a best-effort demand
    to_go: Array  # [state, place]; the column after the last place is the source
    arrive: Array  # [place]
    frames: Array  # the depth-first search through it


class Walks(NamedTuple):
    """Scratch space for the cheapest walk of one demand over the links themselves; see `walks`."""

    arc_price: Array
    stop_price: Array  # [step, site]
    skip: Array  # [step]: the price of leaving it out
    reached: Array  # [steps done, node]
    heap: Array
    trail: Array  # the walk that was found, from its end: arcs, and STOP_HERE or SKIP for each step


# Where the search stands at one depth, and the choice (`step`, `target`) that it tried last from there.
FRAME = _record("state place step target", "spent slack value")
VISIT = _record("facility place depth", "", "overloaded")

# By demand. `partial`: it is rejected, or a step of its chain is left out.
PLACED = _record("parts", "cost", "on_incumbent partial")
# A part's `segment` leads backwards, from the first stop to the source. A stop's leads onwards.
PART = _record("stops segment", "share cost")
STOP = _record("slot place segment")


class Routes(NamedTuple):
    """The routes of all demands, in four versions: CURRENT, SAVED, BEST and INCUMBENT."""

    placed: Array  # [version, demand]
    parts: Array  # [version, part]
    stops: Array  # [version, stop]


# `ejections` counts the demands ejected from it during move `ejections_move`.
SLOT = _record("facility users first_user position ejections ejections_move", "load flows", "running")
USER = _record("demand before after")  # by stop: a linked list for each slot
# `span`: how many slots were ever used. During move `move`, copies below `free_below` cost nothing to open,
# and those from `barred_from` may not be opened. `guide` is the copies that the relaxation opens.
FACILITY_STATE = _record("copies span move free_below barred_from", "guide")
# `blocker`: the limit that its route last ran into. `frozen`: no move may remove it.
DEMAND_STATE = _record("move blocker", "", "waiting frozen unsaved")
# The counters and costs of a search, and the parameters that `annealing` draws for each move.
STATUS = _record(
    "random move open waiting touched unsaved noise_offset ejections_left effort effort_factor",
    "cost best waiting_least_cost discount noise guide_weight ejection_price",
    "reopen_free largest_first whole_first spread",
)


class Search(NamedTuple):
    """The state of one search: its routes, what they use, and the move in progress."""

    status: Array
    routes: Routes
    slots: Array
    open_slots: Array
    users: Array
    facility_states: Array
    taken: Array  # [site, kind of resource]
    licences: Array  # by function: how many are in use
    used: Array  # as `Network.limits`
    probe: Array  # likewise, and zero between uses
    demand_states: Array
    queue: Array  # a heap of the demands that wait to be routed
    touched: Array  # the demands that this move changed
    unsaved: Array  # the demands that changed since the best routes were saved
    visits: Array
    kept: Array  # the frames of the best route so far
    noise_table: Array  # random numbers from 0 to 1
    layers: Layers
    paths: Paths


# A relaxed limit: its multiplier in the best and the trial point, its excess now, and its mean excess.
PRICED = _record("", "best trial excess mean")
# By facility: its limits and their prices, what the multipliers pay for it, the copies that this opens, and
# means over the iterations. If it cannot be opened, its `max_flows` are negative.
OPENING = _record("", "capacity max_flows per_mbps per_flow income copies mean_copies mean_open")
ITEM = _record("facility most count best_count", "profit weight")
# `bound`: the value at the point that it steps from. `mixing`: 0 leaves that to `relaxation._mixing`.
ASCENT = _record("iterations failures best_row", "bound target step_factor norm mixing", "on_network")


class Relaxation(NamedTuple):
    """The state of the Lagrangian relaxation: its multipliers, and the means of its solutions."""

    status: Array
    multipliers: Array  # [best or trial, request and place]
    mean_use: Array  # [request and place]
    chosen: Array  # by request: its place in the last iteration
    openings: Array
    rows: Array  # capacity and flows by facility, cover and licences by function, `Network.limits`, crossings
    items: Array  # the knapsack of one site
    left: Array  # the resources that it has left
    layers: Layers
    walks: Walks
    limit_price: Array  # as `Network.limits`: for each Mbit/s or rule, at the trial point
    arc_profits: Array  # [items considered, room]: the knapsack of one arc. Empty if crossings are not priced
    arc_items: Array  # their demands


# A limit that may be exceeded, at `weight` for each `scale` of excess. `position`: in `exceeded`, or NONE.
SOFT_LIMIT = _record("position", "most used scale weight")
# `count`: the steps of its route, or NONE if it is rejected. `move`: the last one that took it.
MOVER = _record("count saved_count best_count incumbent_count move", "", "movable")
# `first_*` and `allowance` say where each kind of limit begins. `change`: what this move has cost so far.
NEGOTIATION_STATUS = _record(
    "random move exceeded moved first_slot first_resource first_licence first_delay allowance",
    "cost best change temperature growth decay least_weight most_weight",
)


class Negotiation(NamedTuple):
    """The state of a search in which limits are priced instead of enforced; see `negotiation`."""

    status: Array
    limits: Array
    exceeded: Array  # the numbers of the limits that are
    holders: Array  # [limit, demand]: how often its route uses the limit
    movers: Array  # by demand
    movable: Array  # the numbers of the demands that are
    moved: Array  # the demands that this move has taken
    steps: Array  # [version, demand, i]: an arc, or the complement of a slot. INCUMBENT: as at the start
    slots: Array
    spans: Array  # by facility: how many of its slots were ever used
    order: Array  # the functions of the demand that is being routed
    walks: Walks


# A site at which a demand may stop, and what it pays there beyond the cost of its cheapest option.
OPTION = _record("site", "cost")
# `least` and `most` are the copies of the function that it may have; `copies` are those of the trial point.
# `room` is the capacity of one, and `units` is the same in the whole numbers of the cover.
SITE = _record(
    "first_bid bids units least most copies suggested", "cost room asked net_cost saving mean_copies"
)
COPY = _record("site number units", "net_cost", "taken chosen")
# `needed`: the units that cover the whole load. A branch whose bound is above `cutoff` is of no interest.
SITING_STATUS = _record(
    "iterations failures needed lacking free", "bound cutoff step_factor norm mixing unit"
)


class Siting(NamedTuple):
    """The demands for one function and its sites, with the state of their relaxation; see `siting`."""

    status: Array
    sizes: Array  # by demand: what it takes of a site's `room`
    first_option: Array  # by demand
    options: Array  # grouped by demand, the cheapest first
    prices: Array  # by demand
    sites: Array
    bids: Array  # grouped by site: a demand, and what it offers
    free: Array  # the copies that may be open or closed
    ranked: Array  # those of them that do not pay
    heap: Array


SEATED_STOP = _record("seat best_seat", "load flows")
# `column`: of `Seating.costs`. `price`: for each unit of load or flow over its limits.
SEATING_INSTANCE = _record("column last_drawn", "capacity max_flows load flows price")
SEATING_STATUS = _record("random overfilled", "cost best first_price")


class Seating(NamedTuple):
    """Stops, and the instances that they are to be seated on; see `seating`."""

    status: Array
    stops: Array
    instances: Array
    costs: Array  # [stop, column]: infinite where it cannot sit
    crowded: Array  # the stops on overfilled instances
