"""The kernels that Python calls."""

from __future__ import annotations

from ryu_vnf_app.placement.auto.core.annealing import adopt, anneal, reroute, return_to_best
from ryu_vnf_app.placement.auto.core.arrays import (
    ADOPT,
    ANNEAL,
    INF,
    POLISH,
    RETURN_TO_BEST,
    Array,
    Model,
    Negotiation,
    Network,
    Paths,
    Relaxation,
    Search,
    Seating,
    Siting,
)
from ryu_vnf_app.placement.auto.core.jit import entry
from ryu_vnf_app.placement.auto.core.negotiation import negotiate
from ryu_vnf_app.placement.auto.core.paths import extend, grow_tree
from ryu_vnf_app.placement.auto.core.reference import by_reference
from ryu_vnf_app.placement.auto.core.relaxation import ascend, route_alone
from ryu_vnf_app.placement.auto.core.seating import anneal_seats
from ryu_vnf_app.placement.auto.core.siting import ascend_siting, complete_suggestion


@entry
def shortest_paths(network: Network, paths: Paths, weights: Array, distance: Array, found: Array) -> None:
    """Fills `distance` from each of the first nodes to every node. `found`, if it has rows, gets paths."""
    for root in range(len(distance)):
        grow_tree(by_reference(network), by_reference(paths), weights, root, len(found) > 0)
        for node in range(distance.shape[1]):
            distance[root, node] = paths.reached[node].distance
            if len(found) > 0:
                found[root, node] = paths.reached[node].path


@entry
def record_walks(network: Network, paths: Paths, arcs: Array, ends: Array, found: Array) -> None:
    """Enters walks into the trie. `found` holds their first nodes, and takes their paths."""
    at = 0
    for walk in range(len(ends)):
        while at < ends[walk]:
            found[walk] = extend(network.arcs, by_reference(paths), found[walk], arcs[at])
            at += 1


@entry
def advance(model: Model, search: Search, task: int, numbers: Array, moves: int, temperature: float) -> None:
    """Does one task of a search, such as ANNEAL for `moves` moves or PLACE for the demands `numbers`.

    All tasks share this entry, because each entry is compiled with its own copy of what it calls.
    """
    model, search = by_reference(model), by_reference(search)
    if task == ANNEAL:
        anneal(model, search, moves, temperature)
    elif task == RETURN_TO_BEST:
        return_to_best(model, search)
    elif task == ADOPT:
        adopt(model, search, numbers)
    else:
        reroute(model, search, numbers, task == POLISH)


@entry
def go_on_negotiating(model: Model, state: Negotiation, moves: int) -> None:
    negotiate(by_reference(model), by_reference(state), moves)


@entry
def raise_bound(model: Model, relaxation: Relaxation, iterations: int, least_costs: Array) -> None:
    """Runs iterations of the volume algorithm.

    First fills `least_costs`, if it has rows, with what each demand costs at the present prices.
    """
    model, relaxation = by_reference(model), by_reference(relaxation)
    for number in range(len(least_costs)):
        least_costs[number] = route_alone(model, relaxation, number, 0.0)
    ascend(model, relaxation, iterations)


@entry
def bound_siting(siting: Siting, iterations: int) -> float:
    """Raises `status.bound`. Returns what a plan on the suggested instances costs at least."""
    siting = by_reference(siting)
    ascend_siting(siting, iterations)
    return complete_suggestion(siting) if siting.status[0].bound <= siting.status[0].cutoff else INF


@entry
def go_on_seating(seating: Seating, sweeps: int, temperature: float) -> None:
    anneal_seats(by_reference(seating), sweeps, temperature)
